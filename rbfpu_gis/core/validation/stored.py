"""Testing a DEM that exists already, as a raster in any CRS, against checkpoints."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..crs.datums import METRES_PER_UNIT, vertical_of
from ..crs.systems import length_unit
from ..dem.derivatives import ReadHeights
from ..geometry.features import Features
from ..geometry.grid import TILE, Bounds, Grid, Window
from ..ingest.vertical import HeightSystem
from ..runtime.errors import InputError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.notices import Notice, due_notices
from .cells import read_cells
from .scores import Validation
from .tables import CHECKPOINT_INTERPRETATION, checkpoint_warnings, table_of, validation_of

#: The name under which the figures of a stored DEM appear, in place of a method's.
METHOD = "raster"
#: Values that stand for nodata in many DEMs, and that are taken so even where the raster does not declare them.
_USUAL_NODATA = (-9999, -32767, -32768, -99999)
#: A value beyond this size is no height either. Such are the limits of float32, which many programs use for nodata.
_HUGE = 1e30
#: The length of a degree of latitude, roughly.
_METRES_PER_DEGREE = 111_000


def require_heights(name: str, bands: int, has_palette: bool, geotransform: Sequence[float]) -> None:
    """Raise `InputError` unless the raster `name` is one band of numbers that has a position on a map."""
    if bands != 1 or has_palette:
        fault = "has a table of colours" if has_palette else f"has {bands} bands"
        raise InputError(
            f"{name} {fault}, and a DEM is one band of heights. If it holds one, extract that with gdal_translate."
        )
    _, a, b, _, c, d = geotransform
    if tuple(geotransform) == (0, 1, 0, 0, 0, 1) or not abs(a * d - b * c) > 0:
        raise InputError(f"{name} has no position on a map. Georeference it, or restore its world file.")


@dataclass(frozen=True)
class StoredDem:
    """A raster of heights. Its cells need be neither square nor north-up.

    Attributes
    ----------
    geotransform
        From column and row to x and y, in GDAL's order.
    read
        Returns the heights in a window, with the raster's scale and offset applied and NaN for nodata.
    crs
        The CRS, as `core.crs.systems` describes it, or None.
    unit
        The unit that the band states for its heights, if any.
    undeclared
        The values that were met and taken for nodata, though the raster does not declare them.
    """

    name: str
    geotransform: Sequence[float]
    cols: int
    rows: int
    read: ReadHeights
    crs: Any
    unit: str = ""
    undeclared: set[float] = field(default_factory=set)

    @property
    def bounds(self) -> Bounds:
        west, a, b, north, c, d = self.geotransform
        cols, rows = np.array([[0, 0, self.cols, self.cols], [0, self.rows, 0, self.rows]])
        x, y = west + a * cols + b * rows, north + c * cols + d * rows
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    @property
    def cell_sides(self) -> tuple[float, float]:
        """The width and the height of a cell."""
        _, a, b, _, c, d = self.geotransform
        return math.hypot(a, c), math.hypot(b, d)

    @property
    def grid(self) -> Grid:
        """A north-up grid of square cells that covers the raster, for drawing it."""
        (west, south, east, north), cell = self.bounds, min(self.cell_sides)
        return Grid(west, north, cell, round((east - west) / cell), round((north - south) / cell))

    @property
    def height_system(self) -> HeightSystem[Any]:
        """The unit and the vertical datum that the raster states, to which checkpoints are converted."""
        vertical = None if self.crs is None else vertical_of(self.crs.projjson)
        metres = METRES_PER_UNIT.get(length_unit(self.unit) or self.unit.lower())
        return HeightSystem(metres) if vertical is None else HeightSystem(metres or vertical.metres, self.crs)

    def heights(self, xy: np.ndarray, feedback: Feedback = SILENT) -> np.ndarray:
        """Return the heights at the points `xy` (k, 2), bilinear between cells, and NaN outside the DEM.

        Beside nodata and the edge, a point gets the height of the cell in which it lies.
        """
        west, a, b, north, c, d = self.geotransform
        if self.crs is not None and self.crs.is_geographic:  # Longitudes may run from 0 to 360.
            xy = np.column_stack([(xy[:, 0] - self.bounds[0]) % 360 + self.bounds[0], xy[:, 1]])
        position = np.linalg.solve([[a, b], [c, d]], (xy - (west, north)).T).T
        in_cells = Grid(0, 0, 1, self.cols, self.rows)
        return read_cells(lambda at: self._cells(at * (1, -1), feedback)[None], in_cells, position * (1, -1))[0]

    def _cells(self, position: np.ndarray, feedback: Feedback) -> np.ndarray:
        """Return the cell at each (column, row) `position`. The raster is read a tile at a time, and only there."""
        z = np.full(len(position), np.nan)
        inside = np.flatnonzero(((position >= 0) & (position < (self.cols, self.rows))).all(axis=1))
        cols, rows = position[inside].astype(np.int64).T
        tiles = rows // TILE * self.cols + cols // TILE
        order = np.argsort(tiles, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1) if len(order) else []
        for done, group in enumerate(groups):
            feedback.report(done / len(groups))
            row, col = int(rows[group].min()), int(cols[group].min())
            down, across = rows[group] - row, cols[group] - col
            z[inside[group]] = self.read(Window(row, col, int(down.max()) + 1, int(across.max()) + 1))[down, across]
        missing = np.isin(z, _USUAL_NODATA) | (np.abs(z) > _HUGE)
        self.undeclared.update(np.unique(z[missing]).tolist())
        return np.where(missing, np.nan, z)


def validate_stored(dem: StoredDem, checkpoints: Sequence[Features], feedback: Feedback = SILENT) -> Validation:
    """Test the `dem` against `checkpoints` in its own CRS. Raises `InputError` if none of them lies on it."""
    columns = table_of(checkpoints)
    z = dem.heights(np.column_stack([columns["x"], columns["y"]]), feedback)
    columns |= {f"dem_{METHOD}": z, f"sigma_{METHOD}": np.full(len(z), np.nan)}
    cell = dem.grid.cell * (_METRES_PER_DEGREE if dem.crs is not None and dem.crs.is_geographic else 1)
    notices = due_notices((caveat for layer in checkpoints for caveat in layer.caveats), cell)
    notices += checkpoint_warnings(columns, (), dem.grid)
    if dem.undeclared:
        values = " and ".join(f"{value:g}" for value in sorted(dem.undeclared))
        message = f"{dem.name} has cells of {values}, which it does not declare as nodata. They are taken as nodata."
        notices.append(Notice("undeclared_nodata", message))
    names = ", ".join(dict.fromkeys(layer.name for layer in checkpoints))
    description = f"The DEM {dem.name} was compared with the checkpoints in {names}."
    return validation_of(columns, METHOD, "checkpoints", description, CHECKPOINT_INTERPRETATION, notices)
