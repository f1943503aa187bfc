"""Reading a DEM between its cells, as a user of the raster would."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..geometry.grid import Grid


def read_cells(surface: Callable[[np.ndarray], np.ndarray], grid: Grid, xy: np.ndarray) -> np.ndarray:
    """Return the values (m, k) at the points `xy` (k, 2), interpolated bilinearly from the cells of the `grid`.

    `surface` returns m values for each of some points, the first of which is the height or NaN. Beside nodata and the
    grid's edge, where a point lacks one of its four cells, it is read at the point itself.
    """
    position = np.column_stack([xy[:, 0] - grid.west, grid.north - xy[:, 1]]) / grid.cell - 0.5
    first = np.floor(position)
    offsets = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])[:, None]
    cells, weights = first + offsets, np.where(offsets, position - first, 1 - (position - first)).prod(axis=2)
    distinct, index = np.unique(cells.reshape(-1, 2), axis=0, return_inverse=True)
    centres = (grid.west, grid.north) + (distinct + 0.5) * grid.cell * np.array([1, -1])
    values = surface(np.concatenate([xy, centres]))
    read = (values[:, len(xy) + index.reshape(4, -1)] * weights).sum(axis=1)
    on_grid = ((first >= 0) & (first + 1 < (grid.cols, grid.rows))).all(axis=1)
    return np.where(on_grid & ~np.isnan(read[0]), read, values[:, : len(xy)])
