"""What makes a GeoTIFF ours, for the two writers: the package's on rasterio, and the plugin's on QGIS's GDAL."""

from __future__ import annotations

import math

import numpy as np

from ..geometry.grid import TILE, Grid

NODATA = -9999.0
#: Readers compare with nodata loosely, so a true height nearer to it than this is moved this far off.
_NODATA_MARGIN = 0.01
#: A raster with more cells a side than this gets overviews: below it, a GIS draws the whole at once anyway.
_OVERVIEWS_FROM = 2048


def stored(heights: np.ndarray) -> np.ndarray:
    """The float32 cells of the file, for `heights` with NaN where there is none."""
    cells = np.where(np.abs(heights - NODATA) < _NODATA_MARGIN, NODATA + _NODATA_MARGIN, heights)
    return np.where(np.isfinite(cells), cells, NODATA).astype(np.float32, copy=False)


def block_side(grid: Grid) -> int:
    """TIFF wants a multiple of 16."""
    return min(TILE, 16 * math.ceil(max(grid.cols, grid.rows) / 16))


def overview_factors(grid: Grid) -> list[int]:
    """Halvings, until one tile holds the whole."""
    side = max(grid.cols, grid.rows)
    return [2**level for level in range(1, math.ceil(math.log2(side / TILE)) + 1)] if side > _OVERVIEWS_FROM else []
