"""Checks that find suspicious points and contours. They report what they find, and remove nothing themselves."""

from .contours import crossings, misfit_contours
from .finding import Finding
from .points import blunders, conflicts, strays

__all__ = ["Finding", "blunders", "conflicts", "crossings", "misfit_contours", "strays"]
