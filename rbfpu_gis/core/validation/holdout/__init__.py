"""Splitting the data for cross-validation, so that held-out data is about as hard to predict as the DEM's cells."""

from .schemes import FOLDS, Holdout, choose_holdout

__all__ = ["FOLDS", "Holdout", "choose_holdout"]
