"""Helpers for the constraints whose samples have standard errors of their own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.places import Places
from .base import Constraint, Correction


class AddsError(Constraint, ABC):
    """A constraint whose samples share an error, which the fit cannot average out and the error map must add."""

    @abstractmethod
    def added_error(self, xy: np.ndarray) -> np.ndarray:
        """Return the standard error (k,) to add at the places `xy` (k, 2)."""

    def correction(self, places: Places) -> Correction | None:
        errors = self.added_error(places.xy)
        return _AddedError(errors.reshape(places.shape)) if errors.any() else None


@dataclass(frozen=True)
class _AddedError:
    """The correction that adds the standard `errors` to those of some places, as independent errors add."""

    errors: np.ndarray

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None) -> None:
        if sigma is not None:
            np.hypot(sigma, self.errors, out=sigma)


def nearest_values(samples: np.ndarray, values: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Return, for each place `xy` (k, 2), the entry of `values` (n,) for the nearest of the `samples` (n, 3).

    This finds the errors of samples again after other constraints have removed some of them, or moved a few.
    """
    if np.array_equal(samples[:, :2], xy):
        return values
    return values[cKDTree(samples[:, :2], balanced_tree=False).query(xy)[1]]
