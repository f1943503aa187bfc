"""An existing DEM, opened through QGIS's own GDAL to be tested, filled or updated."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal

from rbfpu_gis.core.dem.raster_format import Storage
from rbfpu_gis.core.dem.stored import StoredDem, require_heights
from rbfpu_gis.core.geometry.grid import Window
from rbfpu_gis.core.runtime.errors import InputError

from .crs import Crs
from .geotiff import gdal_failures
from .request import Raster

#: GDAL's types of which float32 holds every value.
_WITHIN_FLOAT32 = ("Byte", "Int8", "Int16", "UInt16", "Float16", "Float32")


def open_dem(layer: Raster, nodata: Sequence[float] = ()) -> StoredDem:
    """Return the DEM of a raster layer, in the CRS that the layer has in QGIS. `nodata` adds to its own."""
    provider, source = layer.layer_uri
    with _reading(layer.name):
        raster = gdal.Open(source) if provider == "gdal" else None
    if raster is None:
        raise InputError(f"{layer.name} is no raster file. Export it as a GeoTIFF.")
    kinds = [raster.GetRasterBand(at + 1).GetColorInterpretation() for at in range(raster.RasterCount)]
    geotransform, bands = raster.GetGeoTransform(), len(kinds) - (gdal.GCI_AlphaBand in kinds)
    require_heights(layer.name, bands, gdal.GCI_PaletteIndex in kinds, geotransform)
    band, size = raster.GetRasterBand(1), (raster.RasterXSize, raster.RasterYSize)
    if gdal.DataTypeIsComplex(band.DataType):
        raise InputError(f"{layer.name} holds complex numbers, and a DEM holds heights. Choose another layer.")
    if raster.GetDriver().ShortName == "ENVI" and raster.GetMetadata("ENVI").get("file_compression", "0") == "0":
        with _reading(layer.name):  # GDAL takes a short file of this format for a sparse one, and reads zeros.
            if gdal.VSIStatL(source).size < size[0] * size[1] * gdal.GetDataTypeSize(band.DataType) // 8:
                raise OSError
    scaling = band.GetScale() or 1.0, band.GetOffset() or 0.0
    tags = {key: value for key, value in raster.GetMetadata().items() if key == "AREA_OR_POINT"}
    read, crs = partial(_read, raster, layer.name, scaling), Crs.stated(layer.crs)
    is_compressed = raster.GetDriver().ShortName != "GTiff" or "COMPRESSION" in raster.GetMetadata("IMAGE_STRUCTURE")
    storage, nodata = Storage(is_compressed, band.GetOverviewCount() > 0), (*nodata, *layer.nodata)
    return StoredDem(layer.name, geotransform, *size, read, crs, band.GetUnitType(), scaling, nodata, tags, storage)


def raster_files(source: str) -> list[Path]:
    """Return every file that a raster consists of, such as its header, its mask or the tiles of a mosaic."""
    names = [source]
    for name in names:  # The list grows as it is read, since a mosaic may be made of mosaics.
        if name == source or name.lower().endswith(".vrt"):
            with suppress(InputError), _reading(name):
                raster = gdal.Open(name)
                names += [part for part in (raster and raster.GetFileList()) or () if part not in names]
    return [Path(name) for name in names]


def _read(raster: Any, name: str, scaling: tuple[float, float], window: Window) -> np.ndarray:
    """Return the heights in a window, as float32 if that holds every value of the raster's type."""
    band, block = raster.GetRasterBand(1), (window.col, window.row, window.cols, window.rows)
    is_short = gdal.GetDataTypeName(band.DataType) in _WITHIN_FLOAT32 and scaling == (1, 0)
    kind, dtype = (gdal.GDT_Float32, np.float32) if is_short else (gdal.GDT_Float64, np.float64)
    with _reading(name):
        cells = band.ReadRaster(*block, buf_type=kind)
        mask = band.GetMaskBand().ReadRaster(*block, buf_type=gdal.GDT_Byte)
    z = np.where(np.frombuffer(mask, np.uint8), np.frombuffer(cells, dtype), dtype(np.nan))
    return (z if is_short else z * scaling[0] + scaling[1]).reshape(window.rows, window.cols)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with gdal_failures(Path(name)):
            yield
    except OSError:
        raise InputError(f"{name} is damaged or cut short. Copy or download it again.") from None
