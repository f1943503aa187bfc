"""Finding the stated errors of samples again, after other constraints have removed some of them or moved a few."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree


def nearest_values(samples: np.ndarray, values: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Return, for each place `xy` (k, 2), the entry of `values` (n,) for the nearest of the `samples` (n, 3)."""
    if np.array_equal(samples[:, :2], xy):
        return values
    return values[cKDTree(samples[:, :2], balanced_tree=False).query(xy)[1]]
