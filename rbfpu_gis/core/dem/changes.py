"""The changes that streams and drainage make to cells after the fit, and how tiles and points get them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..geometry.grid import Grid, Window

#: The fraction of a cell by which the cells of two grids may be apart and still count as the same.
_SAME_CELLS = 1e-4


@dataclass(frozen=True)
class SetCells:
    """The correction that gives the cells of a tile at `index` the `heights`."""

    index: Any
    heights: np.ndarray

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None) -> None:
        z[self.index] = self.heights


@dataclass(frozen=True)
class AddToCells:
    """The correction that adds `amounts` (rows, cols) to the heights of a tile."""

    amounts: np.ndarray

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None) -> None:
        z += self.amounts


@dataclass(frozen=True)
class Changes:
    """The cells of `grid` that were changed.

    Attributes
    ----------
    rows, cols : (k,) int
        The cells, row by row. They may lie beyond the grid.
    heights, amounts : (k,)
        Their new heights, and those less the old ones.
    raster : (rows, cols) float32, or None
        All the new heights of the grid, if they have been computed.
    """

    grid: Grid
    rows: np.ndarray
    cols: np.ndarray
    heights: np.ndarray
    amounts: np.ndarray
    raster: np.ndarray | None = None

    def whole_tile(self, grid: Grid, window: Window) -> SetCells | None:
        """Return the correction that sets every height of the tile at `window` of `grid`, if all are known."""
        own = self._own_window(grid, window)
        if self.raster is None or own is None or min(own.row, own.col) < 0:
            return None
        heights = self.raster[own.slices]
        return SetCells(..., heights) if heights.shape == (own.rows, own.cols) else None

    def on_tile(self, grid: Grid, window: Window, fixed: np.ndarray) -> SetCells | AddToCells:
        """Return the correction of the tile at `window` of `grid`, whose `fixed` (rows, cols) cells do not change."""
        own = self._own_window(grid, window)
        if own is None:
            xy = np.stack(np.meshgrid(*grid.axes(window)), axis=-1).reshape(-1, 2)
            return AddToCells(self.at_points(xy).reshape(fixed.shape) * ~fixed)
        near = slice(*np.searchsorted(self.rows, (own.row, own.row + own.rows)))
        rows, cols = self.rows[near] - own.row, self.cols[near] - own.col
        inside = (cols >= 0) & (cols < own.cols)
        return SetCells((rows[inside], cols[inside]), self.heights[near][inside])

    def at_points(self, xy: np.ndarray) -> np.ndarray:
        """Return the change at the points `xy` (k, 2), interpolated bilinearly between the cells' centres."""
        total, grid = np.zeros(len(xy)), self.grid
        position = (xy - (grid.west, grid.north)) / (grid.cell, -grid.cell) - 0.5
        for corner in ((0, 0), (0, 1), (1, 0), (1, 1)) if len(self.rows) else ():
            cells = np.floor(position) + corner
            keys = cells[:, 1] + 1j * cells[:, 0]
            found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
            weights = (1 - np.abs(position - cells)).prod(axis=1)
            total += np.where(self._keys[found] == keys, weights * self.amounts[found], 0.0)
        return total

    @cached_property
    def _keys(self) -> np.ndarray:
        """The cells as complex numbers, which sort by their real part, the row, first."""
        return self.rows + 1j * self.cols

    def _own_window(self, grid: Grid, window: Window) -> Window | None:
        """Return the `window` of `grid` as one of this grid, or None if the two do not have the same cells."""
        shift = np.array([self.grid.north - grid.north, grid.west - self.grid.west]) / grid.cell
        if grid.cell != self.grid.cell or np.abs(shift - np.rint(shift)).max() > _SAME_CELLS:
            return None
        return Window(window.row + round(shift[0]), window.col + round(shift[1]), window.rows, window.cols)
