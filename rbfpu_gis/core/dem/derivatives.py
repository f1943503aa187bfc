"""The rasters that are derived from a DEM's cells: hillshade, slope, aspect and curvature.

Each cell's value depends on its eight neighbours alone, so a tile that is read with a rim of one cell gets the same
values as the whole raster would. The *z-factor* is the length of one unit of height, in the unit of x and y.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..crs.datums import same_unit
from ..geometry.grid import Grid, Window
from ..runtime.feedback import Feedback
from .terrain import padded

#: The unit vector (east, north, up) towards the sun. By cartographic convention it is 45 degrees high in the
#: north-west.
SUN = (-0.5, 0.5, math.sqrt(0.5))
#: The side of square cells, or the distances from a cell to the next towards the east and towards the south. Each of
#: those may be a column (rows, 1), and is negative if the raster is flipped.
CellSize = float | tuple[Any, Any]
#: A function that returns the heights in a window of the grid, with NaN for nodata.
ReadHeights = Callable[[Window], np.ndarray]


def hillshade(z: np.ndarray, cell: CellSize) -> np.ndarray:
    """Return the hillshade of the north-up heights `z` (rows, cols), whose cells have the side `cell`.

    The result is uint8, from 1 to 255 on the scale of ``gdaldem hillshade``, and 0 where `z` is NaN. Slopes are Horn's,
    from a cell's eight neighbours alone, so a block with a border of one cell is shaded as the whole raster is. Beside
    an edge or a hole, slopes come from the neighbours that remain.
    """
    east, north = gradient(z, cell)
    light = (SUN[2] - SUN[0] * east - SUN[1] * north) / np.sqrt(1 + east**2 + north**2)
    return np.where(np.isnan(z), 0, np.rint(1 + 254 * np.clip(light, 0, 1))).astype(np.uint8)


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
    bordered = np.pad(np.asarray(z, float), 1, constant_values=np.nan)
    across, down = steps_of(cell)
    laplacian = np.diff(bordered[1:-1], 2, axis=1) / across**2 + np.diff(bordered[:, 1:-1], 2, axis=0) / down**2
    return (0 - 100 * laplacian).astype(np.float32)


#: The function that makes each derived raster, by the key of its output.
DERIVATIVES = {"hillshade": hillshade, "slope": slope, "aspect": aspect, "curvature": curvature}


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
            values = DERIVATIVES[name](z, (across / z_factor, down / z_factor))[1:-1, 1:-1]
            yield name, window, values / np.float32(z_factor) if name == "curvature" else values
        feedback.report(done / len(windows))


def _with_rim(
    grid: Grid, window: Window, read: ReadHeights, beyond: Callable[[np.ndarray], np.ndarray] | None
) -> np.ndarray:
    """Return the heights of a window and of one more cell on every side."""
    wide = window.widened(1)
    z = padded(read, grid.whole, wide, np.float32)
    outside = np.ones(z.shape, bool)
    outside[wide.common(grid.whole).within(wide)] = False
    if beyond is not None and outside.any():
        z[outside] = beyond(grid.cells_at(wide).where(outside))
    return z


def steps_of(cell: CellSize) -> tuple[Any, Any]:
    """Return the distances to the next column and to the next row."""
    return cell if isinstance(cell, tuple) else (float(cell), float(cell))


def gradient(z: np.ndarray, cell: CellSize) -> tuple[np.ndarray, np.ndarray]:
    """Return the rise per length towards the east and towards the north at each cell, by Horn's method."""
    bordered = np.pad(np.asarray(z, dtype=np.float32), 1, constant_values=np.nan)
    across, down = steps_of(cell)
    return _rise_per_column(bordered) / across, -_rise_per_column(bordered.T).T / down


def _rise_per_column(bordered: np.ndarray) -> np.ndarray:
    """Return the change in height per column at each cell inside a border of one cell.

    It is the weighted mean of the six differences between columns around the cell, leaving out those that are NaN.
    """
    steps = np.diff(bordered, axis=1)
    known = np.isfinite(steps)

    def around(values: np.ndarray) -> np.ndarray:
        pairs = values[:, :-1] + values[:, 1:]
        return pairs[:-2] + 2 * pairs[1:-1] + pairs[2:]

    return around(np.where(known, steps, np.float32(0))) / np.maximum(around(known.astype(np.uint8)), 1)
