"""A DEM that exists already, as a raster in any CRS. A front end opens the file, and hands it over as a `StoredDem`."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # scipy.io loads on first use, which spares most jobs its import time

from ..crs.datums import METRES_PER_UNIT, vertical_of
from ..geometry.grid import TILE, Bounds, Grid, Window, read_between_cells
from ..ingest.heights.names import is_height_name, unit_in
from ..ingest.heights.source import listed
from ..ingest.vertical import HeightSystem
from ..runtime.errors import InputError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Mention, Message
from ..runtime.notices import Notice
from .derivatives import CellSize, ReadHeights, z_factor_of
from .raster_format import USUAL_STORAGE, Storage
from .terrain import padded
from .void_codes import HUGE, RIM, VoidCodes

#: The number of tiles along each side of a raster from which its codes for voids are found. More take longer to read.
_SAMPLED_TILES = 3
#: GDAL's drivers of plain arrays. It takes a short file of theirs for a sparse one, and reads zeros.
_RAW_DRIVERS = ("ENVI", "EHdr", "GenBin", "ERS", "RRASTER", "RST", "SAGA")
#: The semi-major axis of the WGS 84 ellipsoid in metres, and its squared eccentricity.
_EARTH_RADIUS, _EARTH_ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438
#: The fraction of a cell by which the far edge may move when cells that are square but for rounding are made so.
_SQUARE_TOLERANCE = 1e-4


def choose_band(name: str, titles: Sequence[str | None], wanted: int | None) -> int:
    """Return the number, from 1, of the band of heights in a raster whose bands have these `titles`.

    It is the band that is `wanted`, or the only one, or the only one that is named as a height.
    """
    if not titles:
        raise InputError(f"{name} holds several grids. Extract the one with the heights with gdal_translate -sds.")
    named = [number for number, title in enumerate(titles, 1) if len(titles) == 1 or is_height_name(title or "")]
    if wanted is None and len(named) == 1:
        return named[0]
    if wanted is not None and wanted <= len(titles):
        return wanted
    raise InputError(
        Message(
            "{name} has {count} band{s}: {bands}. Give the number of the one with the heights as [[band]].",
            name=name,
            count=len(titles),
            s="s" * (len(titles) > 1),
            bands=listed(f"{number} ({title or 'no name'})" for number, title in enumerate(titles, 1)),
        )
    )


def require_whole(name: str, driver: str, files: Sequence[Path], cell_bytes: int) -> None:
    """Refuse a raster that is cut short, in the formats for which GDAL does not. Its cells take so many bytes."""
    if not (files := [file for file in files if file.is_file()]):
        return
    largest = max(files, key=lambda file: file.stat().st_size)
    with largest.open("rb") as file:
        start = file.read(4)
    is_whole = driver not in _RAW_DRIVERS or largest.stat().st_size >= cell_bytes or start.startswith(b"\x1f\x8b")
    if driver == "netCDF" and start in (b"CDF\x01", b"CDF\x02"):
        try:
            with largest.open("rb") as file:
                scipy.io.netcdf_file(file, mmap=True).close()
        except (ValueError, IndexError, TypeError):
            is_whole = False
    if not is_whole:
        raise damaged(name)


def damaged(name: str) -> InputError:
    return InputError(f"{name} is damaged or cut short. Copy or download it again.")


def require_heights(name: str, is_complex: bool, has_palette: bool, geotransform: Sequence[float]) -> None:
    """Raise `InputError` unless a band of the raster `name` holds plain numbers, and has a position on a map."""
    if is_complex or has_palette:
        fault = "has a table of colours" if has_palette else "holds complex numbers"
        raise InputError(f"{name} {fault}, and a DEM is one band of heights. Check that it is the right file.")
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
        metres = METRES_PER_UNIT.get(unit_in(self.unit) or "")
        return HeightSystem(metres) if vertical is None else HeightSystem(metres or vertical.metres, self.crs)

    @property
    def holds_depths(self) -> bool:
        """Whether its CRS says that its values are positive down."""
        vertical = None if self.crs is None else vertical_of(self.crs.projjson)
        return vertical is not None and vertical.is_down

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

    @cached_property
    def _void_codes(self) -> VoidCodes:
        """The values that mark its voids, found from a few tiles that are spread over it."""
        rows, cols = (
            np.unique((np.linspace(0.5, _SAMPLED_TILES - 0.5, _SAMPLED_TILES) * side / _SAMPLED_TILES) // TILE) * TILE
            for side in (self.rows, self.cols)
        )
        windows = (Window(int(row), int(col), TILE, TILE).common(self.cells.whole) for row in rows for col in cols)
        return VoidCodes.of([self._without(self.nodata, window) for window in windows], *self.scaling)

    def window(self, window: Window) -> np.ndarray:
        """Return the heights in a `window` as `read` does, but with NaN also for nodata that is not declared."""
        found = self._void_codes
        if not found.is_smeared:
            return self._without((*self.nodata, *found.codes), window)
        wide = window.widened(2 * RIM).common(self.cells.whole)
        return found.without_rims(self._without((*self.nodata, *found.codes), wide))[window.within(wide)]

    def _without(self, codes: Sequence[float], window: Window) -> np.ndarray:
        """Return the heights in a `window`, with NaN for the stored values in `codes`, and for huge ones."""
        z, (scale, offset) = self.read(window), self.scaling
        low, high = float(np.fmin.reduce(z, axis=None)), float(np.fmax.reduce(z, axis=None))
        for value in (code for code in codes if code in self.nodata or low - 1 <= code * scale + offset <= high + 1):
            with np.errstate(over="ignore"):
                # A number that the user copied from gdalinfo may stand for the float32 nearest to it.
                stored = {float(z.dtype.type(each * scale + offset)) for each in (value, float(np.float32(value)))}
            for height in stored:
                if low <= height <= high and (is_missing := z == height).any():
                    z[is_missing] = np.nan
                    self.undeclared.update(() if value in self.nodata else (value,))
        if (low < -HUGE or high > HUGE) and (is_missing := np.abs(z) > HUGE).any():
            self.undeclared.update(float(f"{end:g}") for end in (low, high) if abs(end) > HUGE)
            z[is_missing] = np.nan
        return z

    def nodata_notices(self) -> list[Notice]:
        """Return the warnings on the `undeclared` values that have been met, and on smeared voids."""
        values = " and ".join(f"{value:g}" for value in sorted(self.undeclared))
        message = f"{self.name} has cells of {values}, which it does not declare as nodata. They are taken as nodata."
        notices = [Notice("undeclared_nodata", message)] if values else []
        if self._void_codes.is_smeared:
            message = (
                f"{self.name} has cells with impossible heights, as if it was resampled with its voids for ground. "
                f"They and a rim of {RIM} cells around each void are taken as nodata. Better, resample it again with "
                "its nodata value declared."
            )
            notices.append(Notice("undeclared_nodata", message))
        return notices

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
