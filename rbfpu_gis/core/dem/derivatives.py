"""The rasters that are derived from a DEM's cells: hillshade, slope, aspect and curvature.

Each cell's value depends on its eight neighbours alone, so a tile that is read with a rim of one cell gets the same
values as the whole raster would. The *z-factor* is the length of one unit of height, in the unit of x and y.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..crs.datums import same_unit
from ..geometry.grid import Grid, Window
from ..runtime.feedback import Feedback
from .hillshade import CellSize, gradient, hillshade, steps_of

#: A function that returns the heights in a window of the grid, with NaN for nodata.
ReadHeights = Callable[[Window], np.ndarray]


def slope(z: np.ndarray, cell: CellSize) -> np.ndarray:
    """Return the slope in degrees, by Horn's method, of the north-up heights `z` whose cells have the side `cell`."""
    return np.where(np.isnan(z), np.nan, np.degrees(np.arctan(np.hypot(*gradient(z, cell))))).astype(np.float32)


def aspect(z: np.ndarray, cell: CellSize) -> np.ndarray:
    """Return the direction in which the ground falls, in degrees clockwise from grid north. Level cells get NaN."""
    east, north = gradient(z, cell)
    degrees = (np.degrees(np.arctan2(east, north)) + 180) % 360
    return np.where(np.isnan(z) | ((east == 0) & (north == 0)), np.nan, degrees).astype(np.float32)


def curvature(z: np.ndarray, cell: CellSize) -> np.ndarray:
    """Return Zevenbergen and Thorne's curvature times 100: positive on ridges and summits, negative in valleys.

    It is -100 times the Laplacian, and NaN where a cell lacks one of the four neighbours that share a side with it.
    """
    padded = np.pad(np.asarray(z, float), 1, constant_values=np.nan)
    across, down = steps_of(cell)
    laplacian = np.diff(padded[1:-1], 2, axis=1) / across**2 + np.diff(padded[:, 1:-1], 2, axis=0) / down**2
    return (0 - 100 * laplacian).astype(np.float32)


#: The function that makes each derived raster, and the type of its cells, by the key of the option that asks for it.
DERIVATIVES: dict[str, tuple[Callable[[np.ndarray, CellSize], np.ndarray], str]] = {
    "hillshade": (hillshade, "uint8"),
    "slope": (slope, "float32"),
    "aspect": (aspect, "float32"),
    "curvature": (curvature, "float32"),
}


def z_factor_of(height_metres: float | None, map_metres: float | None) -> float:
    """Return the z-factor from the lengths in metres of the two units. It is 1 if either is unknown."""
    if height_metres is None or map_metres is None or same_unit(height_metres, map_metres):
        return 1.0
    return height_metres / map_metres


def derived_tiles(
    names: Sequence[str],
    grid: Grid,
    read: ReadHeights,
    z_factor: float,
    feedback: Feedback,
    beyond: Callable[[np.ndarray], np.ndarray] | None = None,
    cell_steps: Callable[[np.ndarray], CellSize] | None = None,
) -> Iterator[tuple[str, Window, np.ndarray]]:
    """Yield the name, window and cells of each tile of the `DERIVATIVES` that have these `names`.

    `beyond` gives the heights at (k, 2) points just outside the grid, for a map sheet that has neighbours.
    `cell_steps` gives the size of the cells in some rows (rows, 1), if they are not squares of the grid's size.
    """
    windows = list(grid.windows())
    for done, window in enumerate(windows, 1):
        z = _with_rim(grid, window, read, beyond)
        rows = np.arange(window.row - 1, window.row + window.rows + 1)[:, None]
        across, down = steps_of(grid.cell if cell_steps is None else cell_steps(rows))
        for name in names:
            # Scaling the cell and not the heights keeps their digits. Curvature is per length squared.
            values = DERIVATIVES[name][0](z, (across / z_factor, down / z_factor))[1:-1, 1:-1]
            yield name, window, values / np.float32(z_factor) if name == "curvature" else values
        feedback.report(done / len(windows))


def _with_rim(
    grid: Grid, window: Window, read: ReadHeights, beyond: Callable[[np.ndarray], np.ndarray] | None
) -> np.ndarray:
    """Return the heights of a window and of one more cell on every side."""
    wide = Window(window.row - 1, window.col - 1, window.rows + 2, window.cols + 2)
    row, col = max(wide.row, 0), max(wide.col, 0)
    rows, cols = min(wide.row + wide.rows, grid.rows) - row, min(wide.col + wide.cols, grid.cols) - col
    inside = Window(row - wide.row, col - wide.col, rows, cols).slices
    z, outside = np.full((wide.rows, wide.cols), np.nan, np.float32), np.ones((wide.rows, wide.cols), bool)
    z[inside], outside[inside] = read(Window(row, col, rows, cols)), False
    if beyond is not None and outside.any():
        (x, y), (down, across) = grid.axes(wide), np.nonzero(outside)
        z[outside] = beyond(np.column_stack([x[across], y[down]]))
    return z
