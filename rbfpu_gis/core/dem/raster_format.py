"""The layout, compression and metadata of the GeoTIFFs that this program writes.

Two writers follow these rules: the package's, which uses rasterio, and the plugin's, which uses QGIS's own GDAL.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.grid import TILE, Grid

#: The value of a floating-point cell that has no height.
NODATA = -9999.0
#: The version of the layout of the RBFPU_ tags. It rises when a tag changes its meaning.
TAG_FORMAT = 1
#: The description of each raster's band, by the key of the option that asks for the raster.
BAND_TITLES = {
    "output": "elevation",
    "uncertainty": "standard error",
    "hillshade": "hillshade",
    "slope": "slope in degrees",
    "aspect": "aspect in degrees",
    "curvature": "curvature",
}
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


def with_nodata(heights: np.ndarray, dtype: str = "float32") -> np.ndarray:
    """Return `heights` as the file stores them: as `dtype`, with `NODATA` in place of NaN."""
    if heights.min(initial=np.inf) > NODATA + 1 and heights.max(initial=0) < np.inf:  # Both fail if there is a NaN.
        return heights.astype(dtype, copy=False)
    cells = np.where(np.abs(heights - NODATA) < _NODATA_MARGIN, NODATA + _NODATA_MARGIN, heights)
    return np.where(np.isfinite(cells), cells, NODATA).astype(dtype, copy=False)


def provenance_tags(
    software: str, input_names: Sequence[str], settings: Mapping[str, Any], records: Sequence[Mapping[str, Any]]
) -> dict[str, str]:
    """Return the tags that record which program made a raster, from which inputs and with which settings.

    `records` holds the name, role and own settings of every input, the supporting ones included.
    """
    return {
        "TIFFTAG_SOFTWARE": software,
        "RBFPU_FORMAT": str(TAG_FORMAT),
        "RBFPU_INPUTS": json.dumps(list(input_names)),
        "RBFPU_SETTINGS": json.dumps(settings),
        "RBFPU_INPUT_SETTINGS": json.dumps(list(records)),
    }


def model_tags(summary: Mapping[str, Any]) -> dict[str, str]:
    """Return the tag that names the learned model which corrected a DEM with this `summary`, or says "none"."""
    return {"RBFPU_REFINEMENT": summary["refinement"] or "none"}


class BandStatistics:
    """The `count`, `least` and `greatest` value, mean and standard deviation of a band, gathered tile by tile."""

    def __init__(self, grid: Grid) -> None:
        self.count, self.least, self.greatest = 0, math.inf, -math.inf
        self._cells = grid.cols * grid.rows
        self._mean = self._squared_deviations = 0.0

    def add(self, tile: np.ndarray) -> None:
        """Include the finite values of `tile`, by Chan's update, which stays accurate on high, flat ground."""
        values = tile[np.isfinite(tile)]
        if values.size:
            mean, total = float(values.mean(dtype=float)), self.count + values.size
            step = mean - self._mean
            self._squared_deviations += float(np.square(values - mean).sum(dtype=float))
            self._squared_deviations += step**2 * self.count * values.size / total
            self._mean, self.count = self._mean + step * values.size / total, total
            self.least, self.greatest = min(self.least, float(values.min())), max(self.greatest, float(values.max()))

    def tags(self) -> dict[str, str]:
        """Return the figures as GDAL's band tags, which spare a GIS a pass over the file and a sidecar to keep them."""
        figures = {
            "MINIMUM": self.least,
            "MAXIMUM": self.greatest,
            "MEAN": self._mean,
            "STDDEV": math.sqrt(self._squared_deviations / max(self.count, 1)),
            "VALID_PERCENT": 100 * self.count / self._cells,
        }
        return {f"STATISTICS_{name}": str(value) for name, value in figures.items()} if self.count else {}
