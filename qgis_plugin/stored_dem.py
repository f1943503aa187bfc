"""An existing DEM, opened through QGIS's own GDAL to be tested."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from osgeo import gdal

from rbfpu_gis.core.geometry.grid import Window
from rbfpu_gis.core.runtime.errors import InputError
from rbfpu_gis.core.validation.stored import StoredDem, require_heights

from .crs import Crs
from .geotiff import gdal_failures
from .request import Raster


def open_dem(layer: Raster) -> StoredDem:
    """Return the DEM of a raster layer, in the CRS that the layer has in QGIS."""
    provider, source = layer.layer_uri
    with _reading(layer.name):
        raster = gdal.Open(source) if provider == "gdal" else None
    if raster is None:
        raise InputError(f"{layer.name} is no raster file. Export it as a GeoTIFF.")
    kinds = [raster.GetRasterBand(at + 1).GetColorInterpretation() for at in range(raster.RasterCount)]
    geotransform = raster.GetGeoTransform()
    require_heights(
        layer.name, len(kinds) - (gdal.GCI_AlphaBand in kinds), gdal.GCI_PaletteIndex in kinds, geotransform
    )

    def read(window: Window) -> np.ndarray:
        band, block = raster.GetRasterBand(1), (window.col, window.row, window.cols, window.rows)
        with _reading(layer.name):
            cells = band.ReadRaster(*block, buf_type=gdal.GDT_Float64)
            mask = band.GetMaskBand().ReadRaster(*block, buf_type=gdal.GDT_Byte)
        z = np.where(np.frombuffer(mask, np.uint8), np.frombuffer(cells), np.nan)
        return z.reshape(window.rows, window.cols) * (band.GetScale() or 1) + (band.GetOffset() or 0)

    size, unit = (raster.RasterXSize, raster.RasterYSize), raster.GetRasterBand(1).GetUnitType()
    return StoredDem(layer.name, geotransform, *size, read, Crs.stated(layer.crs), unit)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with gdal_failures(Path(name)):
            yield
    except OSError:
        raise InputError(f"{name} is damaged or cut short. Copy or download it again.") from None
