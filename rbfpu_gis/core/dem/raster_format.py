"""The layout, compression and metadata of the GeoTIFFs that this program writes.

Two writers follow these rules: the package's, which uses rasterio, and the plugin's, which uses QGIS's own GDAL.
"""

from __future__ import annotations

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.grid import TILE, Grid, Window

#: The value of a floating-point cell that has no height.
NODATA = -9999.0
#: The level of DEFLATE compression. Higher levels take much longer and save little on floating-point heights.
DEFLATE_LEVEL = 1
#: The uncompressed size in bytes from which BigTIFF is used. Classic TIFF ends at 4 GiB, and overviews add a third.
BIGTIFF_FROM = 3 * 10**9
#: The least distance between a stored height and `NODATA`. Readers compare with nodata loosely, so a true height
#: that is nearer is moved to this distance.
_NODATA_MARGIN = 0.01
#: The number of cells a side above which a raster gets overviews. A GIS draws a smaller raster quickly without them.
_OVERVIEWS_FROM = 2048


@dataclass(frozen=True)
class Storage:
    """Whether a large raster is compressed, and whether it has overviews. A small one is compressed, and has none."""

    is_compressed: bool = True
    has_overviews: bool = True


#: How a raster is stored, unless it is a copy of one that is stored otherwise.
USUAL_STORAGE = Storage()


@dataclass(frozen=True)
class RasterSpec:
    """A raster to be written: its `grid`, `crs` and `tags`, and the `title`, `dtype` and `unit` of its band."""

    grid: Grid
    crs: Any
    title: str
    tags: Mapping[str, str]
    dtype: str = "float32"
    unit: str = ""
    storage: Storage = USUAL_STORAGE

    @property
    def nodata(self) -> float:
        """The value of a cell that has none."""
        return NODATA if self.dtype.startswith("float") else 0


class Band(ABC):
    """The one band of a raster that is being written, with its running `statistics`.

    `checksums` has one for the stored cells of each window, by which a writer proves that they reached the disk.
    `late_tags` are those of the raster that are known only once its cells are written.
    """

    def __init__(self, spec: RasterSpec) -> None:
        self.spec, self.statistics = spec, BandStatistics(spec.grid)
        self.checksums: dict[Window, int] = {}
        self.late_tags: Mapping[str, str] = {}

    def write(self, window: Window, values: np.ndarray) -> None:
        """Write one of the grid's windows: floats with NaN for nodata, or uint8 with 0."""
        self.statistics.add(values[values > 0] if values.dtype == np.uint8 else values)
        cells = as_stored(values, self.spec.dtype)
        self.checksums[window] = zlib.crc32(cells.data)
        self.put(window, cells)

    @abstractmethod
    def put(self, window: Window, cells: np.ndarray) -> None:
        """Store the `cells` of a window as they are."""


def creation_options(grid: Grid, dtype: str = "float32", storage: Storage = USUAL_STORAGE) -> dict[str, str | int]:
    """Return the options of GDAL's GTiff driver for a tiled raster of `grid`."""
    side = min(TILE, 16 * math.ceil(max(grid.cols, grid.rows) / 16))  # TIFF requires a multiple of 16
    compression: dict[str, str | int] = {
        "compress": "deflate",
        "zlevel": DEFLATE_LEVEL,
        "predictor": 3 if dtype.startswith("float") else 2,  # TIFF's differencing for floats, or for integers
    }
    return {
        "tiled": "yes",
        "blockxsize": side,
        "blockysize": side,
        **(compression if storage.is_compressed or max(grid.cols, grid.rows) <= _OVERVIEWS_FROM else {}),
        "bigtiff": "yes" if grid.cols * grid.rows * np.dtype(dtype).itemsize >= BIGTIFF_FROM else "no",
    }


def overview_factors(grid: Grid, storage: Storage = USUAL_STORAGE) -> list[int]:
    """Return the overviews' reduction factors: 2, 4, 8 and so on until one tile holds the raster, or none at all."""
    side = max(grid.cols, grid.rows)
    if side <= _OVERVIEWS_FROM or not storage.has_overviews:
        return []
    return [2**level for level in range(1, math.ceil(math.log2(side / TILE)) + 1)]


def as_stored(values: np.ndarray, dtype: str) -> np.ndarray:
    """Return `values` as the file stores them: as a contiguous array of `dtype`, with `NODATA` in place of NaN."""
    # Both comparisons fail if there is a NaN.
    if not (values.min() > NODATA + 1 and values.max() < np.inf):
        values = np.where(np.abs(values - NODATA) < _NODATA_MARGIN, NODATA + _NODATA_MARGIN, values)
        values = np.where(np.isfinite(values), values, NODATA)
    return np.ascontiguousarray(values, dtype)


class BandStatistics:
    """The `count`, `least` and `greatest` value, mean and standard deviation of a band, gathered tile by tile."""

    def __init__(self, grid: Grid) -> None:
        self.count, self.least, self.greatest = 0, math.inf, -math.inf
        self._cells = grid.cols * grid.rows
        self.mean = self._squared_deviations = 0.0

    def add(self, tile: np.ndarray) -> None:
        """Include the finite values of `tile`, by Chan's update, which stays accurate on high, flat ground."""
        values = tile[np.isfinite(tile)]
        if values.size:
            mean, total = float(values.mean(dtype=float)), self.count + values.size
            step = mean - self.mean
            self._squared_deviations += float(np.square(values - mean).sum(dtype=float))
            self._squared_deviations += step**2 * self.count * values.size / total
            self.mean, self.count = self.mean + step * values.size / total, total
            self.least, self.greatest = min(self.least, float(values.min())), max(self.greatest, float(values.max()))

    @property
    def deviation(self) -> float:
        """The standard deviation."""
        return math.sqrt(self._squared_deviations / max(self.count, 1))

    def tags(self) -> dict[str, str]:
        """Return the figures as GDAL's band tags, which spare a GIS a pass over the file and a sidecar to keep them."""
        figures = {
            "MINIMUM": self.least,
            "MAXIMUM": self.greatest,
            "MEAN": self.mean,
            "STDDEV": self.deviation,
            "VALID_PERCENT": 100 * self.count / self._cells,
        }
        return {f"STATISTICS_{name}": str(value) for name, value in figures.items()} if self.count else {}
