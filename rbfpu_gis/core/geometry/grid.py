"""The raster's cells, and its tiles."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..runtime.errors import LimitError

Bounds = tuple[float, float, float, float]

#: 40 GB of float32 before compression: a 100 km square at 1 m.
MAX_CELLS = 10**10
#: GDAL's own limit is 2 ** 31; a row of tiles must also stay small enough to hold.
MAX_SIDE = 10**6
#: Cells a side. Larger tiles refit fewer patches along their edges; smaller ones share out and cancel sooner.
TILE = 512
#: Part of a cell by which an extent may exceed a whole number of cells, through rounding, without gaining one.
_SLACK = 1e-6
#: Part of a cell by which the far edge may move when cells that are square but for rounding are taken as square.
_SQUARE_SLACK = 0.01


@dataclass(frozen=True)
class Grid:
    """North-up square cells, each holding the height at its centre."""

    west: float
    north: float
    cell: float
    cols: int
    rows: int

    @classmethod
    def within(cls, bounds: Bounds, cell: float) -> Grid:
        """The grid that starts at the north-west corner of `bounds` and covers them."""
        west, south, east, north = bounds
        _check_size(bounds, cell)
        cols, rows = (max(1, math.ceil(length / cell - _SLACK)) for length in (east - west, north - south))
        return cls(float(west), float(north), float(cell), cols, rows)

    @classmethod
    def around(cls, bounds: Bounds, cell: float) -> Grid:
        """The grid that covers `bounds` with edges on multiples of `cell`, so that neighbouring DEMs line up."""
        _check_size(bounds, cell)
        west, south = (math.floor(edge / cell + _SLACK) for edge in bounds[:2])
        east, north = (math.ceil(edge / cell - _SLACK) for edge in bounds[2:])
        return cls(west * float(cell), north * float(cell), float(cell), max(1, east - west), max(1, north - south))

    @property
    def bounds(self) -> Bounds:
        return self.west, self.north - self.rows * self.cell, self.west + self.cols * self.cell, self.north

    @property
    def geotransform(self) -> tuple[float, float, float, float, float, float]:
        """The six numbers in GDAL's order."""
        return self.west, self.cell, 0.0, self.north, 0.0, -self.cell

    def axes(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The x of each column's centre, west to east, and the y of each row's, north to south."""
        window = window or Window(0, 0, self.rows, self.cols)
        return (
            self.west + (np.arange(window.col, window.col + window.cols) + 0.5) * self.cell,
            self.north - (np.arange(window.row, window.row + window.rows) + 0.5) * self.cell,
        )

    def windows(self, size: int = TILE) -> Iterator[Window]:
        """The tiles, row by row from the north-west."""
        for row in range(0, self.rows, size):
            for col in range(0, self.cols, size):
                yield Window(row, col, min(size, self.rows - row), min(size, self.cols - col))


@dataclass(frozen=True)
class Window:
    """A block of a grid's cells."""

    row: int
    col: int
    rows: int
    cols: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.row, self.row + self.rows), slice(self.col, self.col + self.cols)


@dataclass(frozen=True)
class Tile:
    """The float32 heights of a window, and their standard errors if asked for. NaN is nodata."""

    window: Window
    z: np.ndarray
    sigma: np.ndarray | None = None


def is_square(width: float, height: float, rows: int) -> bool:
    """Whether another raster's cells can be taken for square."""
    return abs(width - height) * rows <= _SQUARE_SLACK * width


def _check_size(bounds: Bounds, cell: float) -> None:
    width, height = bounds[2] - bounds[0], bounds[3] - bounds[1]
    cols, rows = max(1.0, width / cell), max(1.0, height / cell)
    if cols * rows > MAX_CELLS or max(cols, rows) > MAX_SIDE:
        least = max(math.sqrt(width * height / MAX_CELLS), max(width, height) / MAX_SIDE)
        raise LimitError(
            f"A cell size of {cell:g} over {width:.6g} x {height:.6g} means {cols:.4g} x {rows:.4g} = "
            f"{cols * rows:.3g} cells; the limit is {MAX_CELLS:.0e} cells, and {MAX_SIDE:,} a side. "
            f"Give a --resolution of {least * 1.05:.2g} or more, or smaller --bounds."
        )
