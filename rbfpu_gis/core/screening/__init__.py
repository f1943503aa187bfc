"""Naming what is suspicious in the data. Nothing here leaves anything out."""

from .contours import crossings, misfit_contours
from .finding import Finding
from .points import blunders, conflicts, strays

__all__ = ["Finding", "blunders", "conflicts", "crossings", "misfit_contours", "strays"]
