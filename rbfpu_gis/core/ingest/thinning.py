"""Averaging points: those that are far denser than the grid, such as LiDAR's, and those that share a position."""

from __future__ import annotations

import numpy as np

#: The least number of points that are thinned. Fewer are quick to use as they are.
_MIN_POINTS = 50_000
#: Points are thinned if their spacing is under this fraction of a cell, which is two points to a cell.
_DENSE = 0.7


def is_dense(count: int, spacing: float, cell: float) -> bool:
    """Return whether so many points that lie about `spacing` apart should be averaged for cells of this size."""
    return count >= _MIN_POINTS and spacing <= _DENSE * cell


def square_of_each(points: np.ndarray, cell: float) -> np.ndarray:
    """Return a number (n,) for the square of side `cell` in which each point lies.

    The squares lie on multiples of `cell`, wherever the grid does, so that heights do not depend on its extent.
    """
    col, row = (np.floor(points[:, axis] / cell + 1e-6).astype(np.int64) for axis in (0, 1))
    col -= col.min()
    row -= row.min()
    squares = row * (col.max() + 1) + col
    return np.unique(squares, return_inverse=True)[1] if squares.max() > 4 * len(points) else squares


def position_of_each(points: np.ndarray) -> np.ndarray:
    """Return a number (n,) for each point, which points at exactly the same position share."""
    return np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)[1]


def averaged(points: np.ndarray, sets: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean (k, 3) of the `points` with each number in `sets` (n,), and the total of their `weights` (k,)."""
    totals = np.bincount(sets, weights)
    filled = np.flatnonzero(totals)
    means = []
    for column in points.T:
        above = column - column.min()
        means.append(
            np.bincount(sets, above if weights is None else above * weights)[filled] / totals[filled] + column.min()
        )
    return np.column_stack(means), totals[filled]
