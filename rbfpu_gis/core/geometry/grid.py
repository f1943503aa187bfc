"""The grid of a DEM's cells, and the tiles in which it is computed and written."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.errors import InputError, LimitError
from ..runtime.feedback import Feedback
from ..runtime.messages import Message, as_length
from .boxes import Bounds
from .places import Cells

#: The most cells that a grid may have. This is 40 GB of float32 before compression, or a 100 km square at 1 m.
MAX_CELLS = 10**10
#: The most cells along one side of a grid. GDAL allows 2 ** 31, but a row of tiles must stay small enough to hold.
MAX_SIDE = 10**6
#: The side of a tile, in cells. With larger tiles, fewer patches are fitted twice along the tiles' edges; smaller
#: tiles share out more evenly among workers and can be cancelled sooner.
TILE = 512
#: The fraction of a cell by which an extent may exceed a whole number of cells, through rounding, without gaining one.
_ROUNDING_TOLERANCE = 1e-6
#: The fraction of a cell by which another raster's south edge may move when its nearly square cells are made square.
_SQUARE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Grid:
    """A north-up grid of square cells of side `cell`, whose north-west corner is at (`west`, `north`).

    Each cell holds the height at its centre.
    """

    west: float
    north: float
    cell: float
    cols: int
    rows: int

    @classmethod
    def within(cls, bounds: Bounds, cell: float) -> Grid:
        """Return the smallest grid that starts at the north-west corner of `bounds` and covers them."""
        west, south, east, north = bounds
        _check_size(bounds, cell)
        cols, rows = (max(1, math.ceil(length / cell - _ROUNDING_TOLERANCE)) for length in (east - west, north - south))
        return cls(float(west), float(north), float(cell), cols, rows)

    @classmethod
    def around(cls, bounds: Bounds, cell: float) -> Grid:
        """Return the grid that covers `bounds` with edges on multiples of `cell`, so neighbouring DEMs line up."""
        _check_size(bounds, cell)
        west, south = (math.floor(edge / cell + _ROUNDING_TOLERANCE) for edge in bounds[:2])
        east, north = (math.ceil(edge / cell - _ROUNDING_TOLERANCE) for edge in bounds[2:])
        return cls(west * float(cell), north * float(cell), float(cell), max(1, east - west), max(1, north - south))

    @property
    def bounds(self) -> Bounds:
        """The grid's outer edges, as west, south, east and north."""
        return self.west, self.north - self.rows * self.cell, self.west + self.cols * self.cell, self.north

    @property
    def geotransform(self) -> tuple[float, float, float, float, float, float]:
        """The affine transform from column and row to x and y, as six numbers in GDAL's order."""
        return self.west, self.cell, 0.0, self.north, 0.0, -self.cell

    def axes(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the x of each column's centre and the y of each row's, for `window` or else the whole grid."""
        window = window or self.whole
        return (
            self.west + (np.arange(window.col, window.col + window.cols) + 0.5) * self.cell,
            self.north - (np.arange(window.row, window.row + window.rows) + 0.5) * self.cell,
        )

    def cells_at(self, window: Window) -> Cells:
        """Return the centres of the cells in a `window`, which may reach beyond the grid."""
        return Cells(*self.axes(window))

    def position(self, xy: np.ndarray) -> np.ndarray:
        """Return the column and the row (k, 2) of the points `xy`. Cells have their corners at whole numbers."""
        return (xy[:, :2] - (self.west, self.north)) / (self.cell, -self.cell)

    def centres(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return the x and y (k, 2) of the centres of cells."""
        return np.column_stack([self.west + (cols + 0.5) * self.cell, self.north - (rows + 0.5) * self.cell])

    def part(self, window: Window) -> Grid:
        """Return the grid of the cells in a `window`."""
        west, north = self.west + window.col * self.cell, self.north - window.row * self.cell
        return Grid(west, north, self.cell, window.cols, window.rows)

    @property
    def whole(self) -> Window:
        """The window of all the cells."""
        return Window(0, 0, self.rows, self.cols)

    def windows(self, size: int = TILE) -> Iterator[Window]:
        """Yield the window of each tile, row by row from the north-west."""
        return self.whole.tiles(size)

    def cells_in(self, bounds: Bounds) -> Window:
        """Return the window of the cells whose centres lie in `bounds`. It may be empty."""
        col, right = (math.ceil((x - self.west) / self.cell - 0.5) for x in bounds[::2])
        bottom, row = (math.ceil((self.north - y) / self.cell - 0.5) for y in bounds[1::2])
        return Window(row, col, bottom - row, right - col).common(self.whole)


@dataclass(frozen=True)
class Window:
    """A rectangle of a grid's cells: its first `row` and `col`, and its size in `rows` and `cols`."""

    row: int
    col: int
    rows: int
    cols: int

    @property
    def slices(self) -> tuple[slice, slice]:
        """The index that selects this window from an array of the whole grid."""
        return slice(self.row, self.row + self.rows), slice(self.col, self.col + self.cols)

    @property
    def is_empty(self) -> bool:
        """Whether it holds no cell."""
        return min(self.rows, self.cols) <= 0

    def moved(self, rows: int, cols: int) -> Window:
        """Return the window that lies so many `rows` further down, and `cols` further right."""
        return Window(self.row + rows, self.col + cols, self.rows, self.cols)

    def widened(self, cells: int) -> Window:
        """Return the window with so many more `cells` on every side."""
        return Window(self.row - cells, self.col - cells, self.rows + 2 * cells, self.cols + 2 * cells)

    def tiles(self, size: int = TILE) -> Iterator[Window]:
        """Yield its parts of at most `size` cells a side, row by row from the north-west."""
        for row in range(0, self.rows, size):
            for col in range(0, self.cols, size):
                yield Window(self.row + row, self.col + col, min(size, self.rows - row), min(size, self.cols - col))

    def common(self, other: Window) -> Window:
        """Return the part that lies in the `other` window too. It may be empty."""
        row, col = max(self.row, other.row), max(self.col, other.col)
        bottom = min(self.row + self.rows, other.row + other.rows)
        right = min(self.col + self.cols, other.col + other.cols)
        return Window(row, col, bottom - row, right - col)

    def within(self, outer: Window) -> tuple[slice, slice]:
        """Return the index that selects this window from an array of the window `outer`."""
        return self.moved(-outer.row, -outer.col).slices


@dataclass(frozen=True)
class Tile:
    """The float32 heights `z` of a window, and their standard errors `sigma` if asked for. NaN is nodata."""

    window: Window
    z: np.ndarray
    sigma: np.ndarray | None = None


def cells_around(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and rows (4, k, 2) of the cells around each `position`, and their bilinear weights (4, k).

    A position is a column and a row, as `Grid.position` gives them.
    """
    first, beyond = np.divmod(position - 0.5, 1)
    steps = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])[:, None]
    return first.astype(np.int64) + steps, np.where(steps, beyond, 1 - beyond).prod(axis=2)


def read_between_cells(
    position: np.ndarray, whole: Window, read: Callable[[Window], np.ndarray], bands: int, feedback: Feedback
) -> np.ndarray:
    """Return the values (bands, k) of a raster at each `position`, bilinear between cells, and NaN beyond the `whole`.

    `read` returns the values (bands, rows, cols) in a window, with NaN for nodata and beyond the raster. It is asked
    for a tile at a time, and only where there are positions. Beside NaN, a position gets the cell in which it lies.
    """
    values = np.full((bands, len(position)), np.nan)
    inside = np.flatnonzero(((position >= 0) & (position < (whole.cols, whole.rows))).all(axis=1))
    tiles = position[inside].astype(np.int64) // TILE @ (1, whole.cols)
    order = np.argsort(tiles, kind="stable")
    groups = np.split(inside[order], np.flatnonzero(np.diff(tiles[order])) + 1) if len(order) else []
    for group, step in feedback.each(groups):
        step.report(0.0)
        cells, weights = cells_around(position[group])
        (col, row), (last_col, last_row) = cells[0].min(axis=0).tolist(), cells[3].max(axis=0).tolist()
        tile = read(Window(row, col, last_row - row + 1, last_col - col + 1))
        between = (tile[:, cells[..., 1] - row, cells[..., 0] - col] * weights).sum(axis=1)
        own_cols, own_rows = position[group].astype(np.int64).T
        values[:, group] = np.where(np.isnan(between), tile[:, own_rows - row, own_cols - col], between)
    return values


def grid_like(name: str, geotransform: Sequence[float], cols: int, rows: int, geographic_crs: str | None) -> Grid:
    """Return the grid of the existing raster `name`, or raise `InputError` if a DEM cannot have that grid.

    `geotransform` is in GDAL's order. `geographic_crs` is the name of the raster's CRS if that is in degrees.
    """
    west, cell, row_skew, north, column_skew, y_step = geotransform
    if tuple(geotransform) == (0, 1, 0, 0, 0, 1):  # what GDAL reports for a plain picture
        fault = "has no position on a map"
    elif geographic_crs is not None:
        fault = f"is in degrees ({geographic_crs}), and a DEM is made in lengths"
    elif row_skew or column_skew or cell <= 0 or y_step >= 0:
        fault = "is rotated or flipped, and a DEM is north-up"
    elif not abs(cell + y_step) * rows <= _SQUARE_TOLERANCE * cell:
        fault = f"has cells of {cell:.10g} x {-y_step:.10g}, and a DEM's are square"
    else:
        grid = Grid(west, north, cell, cols, rows)
        _check_size(grid.bounds, cell)
        return grid
    cure = Message("Give [[bounds]] and [[resolution]], then gdalwarp the DEM if need be.")
    raise InputError(Message("[[like]] {name} {fault}. {cure}", name=name, fault=fault, cure=cure))


def require_size(name: str, grid: Grid, cure: str) -> None:
    """Raise `LimitError` if the `grid` of the raster `name` exceeds `MAX_CELLS` or `MAX_SIDE`."""
    if grid.cols * grid.rows > MAX_CELLS or max(grid.cols, grid.rows) > MAX_SIDE:
        size = f"{name} has {grid.cols:,} x {grid.rows:,} cells"
        raise LimitError(f"{size}; the limit is {MAX_CELLS:.0e} cells, and {MAX_SIDE:,} a side. " + cure)


def _check_size(bounds: Bounds, cell: float) -> None:
    """Raise `LimitError` if cells of this size over `bounds` would exceed `MAX_CELLS` or `MAX_SIDE`."""
    width, height = bounds[2] - bounds[0], bounds[3] - bounds[1]
    cols, rows = max(1.0, width / cell), max(1.0, height / cell)
    if cols * rows > MAX_CELLS or max(cols, rows) > MAX_SIDE:
        least = as_length(1.05 * max(math.sqrt(width * height / MAX_CELLS), max(width, height) / MAX_SIDE), ".2g")
        raise LimitError(
            Message("A cell size of {cell} over {x:.6g} x {y}", cell=as_length(cell), x=width, y=as_length(height))
            + f" means {cols:.4g} x {rows:.4g} = {cols * rows:.3g} cells; "
            + f"the limit is {MAX_CELLS:.0e} cells, and {MAX_SIDE:,} a side. "
            + Message("Give a [[resolution]] of {least} or more, or smaller [[bounds]].", least=least)
        )
