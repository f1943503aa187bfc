"""Hold data out so that predicting it is about as hard as predicting the DEM's cells."""

from .schemes import FOLDS, Holdout, choose_holdout

__all__ = ["FOLDS", "Holdout", "choose_holdout"]
