"""Points far denser than the grid, such as LiDAR's, are averaged, so that they cost what the grid needs."""

from __future__ import annotations

import numpy as np

#: Fewer points than this are quick to use as they are.
_LEAST_POINTS = 50_000
#: Thinning starts where points are closer than this share of a cell: at two points a cell.
_DENSE = 0.7


def thin(points: np.ndarray, spacing: float, cell: float) -> np.ndarray:
    """The centroid of the points in each square of side `cell`, or the `points` themselves if they are not dense.

    The squares lie on multiples of `cell`, wherever the grid does, so that heights do not depend on its extent.
    """
    if len(points) < _LEAST_POINTS or spacing > _DENSE * cell:
        return points
    col, row = (np.floor(points[:, axis] / cell + 1e-6).astype(np.int64) for axis in (0, 1))
    col -= col.min()
    row -= row.min()
    squares = row * (col.max() + 1) + col
    if squares.max() > 4 * len(points):
        squares = np.unique(squares, return_inverse=True)[1]
    counts = np.bincount(squares)
    filled = np.flatnonzero(counts)
    means = [np.bincount(squares, column - column.min())[filled] / counts[filled] + column.min() for column in points.T]
    return np.column_stack(means)
