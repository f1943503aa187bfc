"""Checks of the data. Those named here only report what they find, and `agreement` removes impossible heights."""

from .contours import crossings, misfit_contours
from .finding import Finding
from .points import blunders, conflicts, strays

__all__ = ["Finding", "blunders", "conflicts", "crossings", "misfit_contours", "strays"]
