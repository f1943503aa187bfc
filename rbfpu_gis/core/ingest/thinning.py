"""Thinning of points that are much denser than the grid, such as LiDAR, so that the cost follows the cell count."""

from __future__ import annotations

import numpy as np

#: Least number of points that are thinned. Fewer are quick to fit as they are.
_MIN_POINTS = 50_000
#: Greatest spacing, in cells, of points that are thinned. It equals about two points in each cell.
_MAX_SPACING_IN_CELLS = 0.7


def thin(points: np.ndarray, spacing: float, cell: float) -> np.ndarray:
    """Return the centroid of the (n, 3) `points` in each square of side `cell`, or the points if they are not dense.

    `spacing` is the typical distance between neighbouring points. The squares lie on multiples of `cell`, wherever the
    DEM's grid lies, so that heights do not depend on the grid's extent.
    """
    if len(points) < _MIN_POINTS or spacing > _MAX_SPACING_IN_CELLS * cell:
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
