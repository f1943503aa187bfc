"""A DEM that exists already, as a raster in any CRS. A front end opens the file, and hands it over as a `StoredDem`."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..crs.datums import METRES_PER_UNIT, vertical_of
from ..crs.systems import length_unit
from ..geometry.grid import Bounds, Grid, Window, read_between_cells
from ..ingest.vertical import HeightSystem
from ..runtime.errors import InputError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Mention, Message
from ..runtime.notices import Notice
from .derivatives import CellSize, ReadHeights, z_factor_of
from .raster_format import USUAL_STORAGE, Storage
from .terrain import padded

#: Values that stand for nodata in many DEMs, and that are taken so even where the raster does not declare them.
_USUAL_NODATA = (-9999, -32767, -32768, -99999)
#: A value beyond this size is no height either. Such are the limits of float32, which many programs use for nodata.
_HUGE = 1e30
#: The semi-major axis of the WGS 84 ellipsoid in metres, and its squared eccentricity.
_EARTH_RADIUS, _EARTH_ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438
#: The fraction of a cell by which the far edge may move when cells that are square but for rounding are made so.
_SQUARE_TOLERANCE = 1e-4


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
class AffineGrid(Grid):
    """The cells of a stored DEM, which the six numbers `affine` place on the map. `cell` is their width."""

    affine: tuple[float, float, float, float, float, float]

    @property
    def geotransform(self) -> tuple[float, float, float, float, float, float]:
        return self.affine

    @property
    def bounds(self) -> Bounds:
        x, y = self.to_map(np.array([(0, 0), (0, self.rows), (self.cols, 0), (self.cols, self.rows)])).T
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    @property
    def is_rotated(self) -> bool:
        return bool(self.affine[2] or self.affine[4])

    def axes(self, window: Window | None = None) -> tuple[np.ndarray, np.ndarray]:
        if self.is_rotated:
            raise InputError("The DEM is rotated, so its columns have no x and its rows no y. Use its transform.")
        rows, cols = (
            np.arange(at.start, at.stop) + 0.5 for at in (window or Window(0, 0, self.rows, self.cols)).slices
        )
        return self.west + cols * self.affine[1], self.north + rows * self.affine[5]

    def to_map(self, position: np.ndarray) -> np.ndarray:
        """Return x and y (k, 2) of each `position`, which is a column and a row. Cells have corners at whole ones."""
        west, a, b, north, c, d = self.affine
        return position @ np.array([[a, c], [b, d]], float) + (west, north)


@dataclass(frozen=True)
class StoredDem:
    """A raster of heights. Its cells need be neither square nor north-up.

    Attributes
    ----------
    geotransform
        From column and row to x and y, in GDAL's order.
    read
        Returns a new float32 or float64 array of the heights in a window, with the raster's scale and offset applied
        and NaN for nodata. It is called from one thread only.
    crs
        The CRS, as `core.crs.systems` describes it, or None.
    unit
        The unit that the band states for its heights, if any.
    scaling
        The scale and the offset that `read` applies.
    nodata
        Stored values that the user says are nodata, besides that which the raster declares.
    tags
        The raster's tags that a copy of it must keep.
    storage
        How the raster is stored, and so how a copy of it is.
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
    scaling: tuple[float, float] = (1.0, 0.0)
    nodata: Sequence[float] = ()
    tags: Mapping[str, str] = field(default_factory=dict)
    storage: Storage = USUAL_STORAGE
    undeclared: set[float] = field(default_factory=set)

    @property
    def cells(self) -> AffineGrid:
        """The raster's own grid."""
        west, a, b, north, c, d = self.geotransform
        return AffineGrid(west, north, self.cell_sides[0], self.cols, self.rows, (west, a, b, north, c, d))

    @property
    def bounds(self) -> Bounds:
        return self.cells.bounds

    @property
    def cell_sides(self) -> tuple[float, float]:
        """The width and the height of a cell."""
        _, a, b, _, c, d = self.geotransform
        return math.hypot(a, c), math.hypot(b, d)

    @property
    def is_in_degrees(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def is_plain(self) -> bool:
        """Whether it is north-up with square cells, in a CRS of lengths, so that `grid` has its very cells."""
        _, a, b, _, c, d = self.geotransform
        return not (self.is_in_degrees or b or c) and a > 0 and abs(a + d) * self.rows <= _SQUARE_TOLERANCE * a

    @property
    def grid(self) -> Grid:
        """A north-up grid of square cells that covers the raster."""
        if self.is_plain:
            return Grid(self.geotransform[0], self.geotransform[3], self.geotransform[1], self.cols, self.rows)
        (west, south, east, north), cell = self.bounds, min(self.cell_sides)
        return Grid(west, north, cell, round((east - west) / cell), round((north - south) / cell))

    @property
    def height_system(self) -> HeightSystem[Any]:
        """The unit and the vertical datum that the raster states, to which other heights are converted."""
        vertical = None if self.crs is None else vertical_of(self.crs.projjson)
        metres = METRES_PER_UNIT.get(length_unit(self.unit) or self.unit.lower())
        return HeightSystem(metres) if vertical is None else HeightSystem(metres or vertical.metres, self.crs)

    def cell_lengths(self, row: Any = None) -> tuple[Any, Any]:
        """Return the width and the height of the cells in a `row`, by default the middle one.

        They are in the unit of the CRS, or in metres if that is degrees. `row` may be an array.
        """
        if not self.is_in_degrees:
            return self.cell_sides
        _, a, b, north, c, d = self.geotransform
        latitude = np.radians(north + c * self.cols / 2 + d * (self.rows / 2 if row is None else row + 0.5))
        squeeze = 1 - _EARTH_ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
        east = math.radians(_EARTH_RADIUS) * np.maximum(np.cos(latitude), 1e-6) / squeeze**0.5
        up = math.radians(_EARTH_RADIUS) * (1 - _EARTH_ECCENTRICITY_SQUARED) / squeeze**1.5
        return np.hypot(a * east, c * up), np.hypot(b * east, d * up)

    def cell_steps(self, rows: np.ndarray) -> CellSize:
        """Return the `cell_lengths` in some `rows`, for `derived_tiles`. They are negative along a flipped axis."""
        width, height = self.cell_lengths(rows)
        return width * math.copysign(1, self.geotransform[1]), height * math.copysign(1, -self.geotransform[5])

    def require_north(self, outputs: Collection[str]) -> None:
        """Refuse those of the `outputs` that need to know where north is, if the raster is rotated."""
        for key in ("hillshade", "aspect"):
            if self.cells.is_rotated and key in outputs:
                message = "{name} is rotated, and {option} needs to know where north is. Use gdalwarp on it first."
                raise InputError(Message(message, name=self.name, option=Mention(key)))

    @property
    def z_factor(self) -> float:
        """The length of one unit of its heights, in the unit of its `cell_lengths`."""
        unit = None if self.crs is None else "m" if self.is_in_degrees else self.crs.map_unit
        return z_factor_of(self.height_system.metres, METRES_PER_UNIT.get(unit or ""))

    def position(self, xy: np.ndarray) -> np.ndarray:
        """Return the column and the row (k, 2) of the points `xy`. Cells have their corners at whole numbers."""
        west, a, b, north, c, d = self.geotransform
        x, y = xy[:, 0] - west, xy[:, 1] - north
        if self.is_in_degrees:  # Longitudes may run from 0 to 360, so each is taken in the turn nearest to the middle.
            x = x - 360 * np.round((x - (a * self.cols + b * self.rows) / 2) / 360)
        return np.column_stack([d * x - b * y, a * y - c * x]) / (a * d - b * c)

    def window(self, window: Window) -> np.ndarray:
        """Return the heights in a `window` as `read` does, but with NaN also for nodata that is not declared."""
        z, (scale, offset) = self.read(window), self.scaling
        low, high = float(np.fmin.reduce(z, axis=None)), float(np.fmax.reduce(z, axis=None))
        for value in (*self.nodata, *_USUAL_NODATA):
            with np.errstate(over="ignore"):
                # A number that the user copied from gdalinfo may stand for the float32 nearest to it.
                stored = {float(z.dtype.type(each * scale + offset)) for each in (value, float(np.float32(value)))}
            for height in stored:
                if low <= height <= high and (is_missing := z == height).any():
                    z[is_missing] = np.nan
                    self.undeclared.update(() if value in self.nodata else (value,))
        if (low < -_HUGE or high > _HUGE) and (is_missing := np.abs(z) > _HUGE).any():
            self.undeclared.update(float(f"{end:g}") for end in (low, high) if abs(end) > _HUGE)
            z[is_missing] = np.nan
        return z

    def nodata_notices(self) -> list[Notice]:
        """Return the warning on the `undeclared` values, if any have been met."""
        values = " and ".join(f"{value:g}" for value in sorted(self.undeclared))
        message = f"{self.name} has cells of {values}, which it does not declare as nodata. They are taken as nodata."
        return [Notice("undeclared_nodata", message)] if values else []

    def heights(self, xy: np.ndarray, feedback: Feedback = SILENT) -> np.ndarray:
        """Return the heights at the points `xy` (k, 2), bilinear between cells, and NaN outside the DEM.

        Beside nodata and the edge, a point gets the height of the cell in which it lies. The raster is read a tile at
        a time, and only where there are points.
        """
        with np.errstate(invalid="ignore"):
            position = self.position(xy)
        return read_between_cells(position, self.cells.whole, lambda at: self.padded(at)[None], 1, feedback)[0]

    def padded(self, window: Window) -> np.ndarray:
        """Return the heights in a `window` that may reach beyond the raster, where they are NaN."""
        return padded(self.window, self.cells.whole, window)
