"""Splitting the data for cross-validation, so that held-out data is about as hard to predict as the DEM's cells."""

from .folds import FOLDS, Holdout
from .schemes import choose_holdout

__all__ = ["FOLDS", "Holdout", "choose_holdout"]
