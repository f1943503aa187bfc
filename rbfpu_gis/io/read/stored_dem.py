"""An existing DEM, opened to be tested."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from ...core.geometry.grid import Window
from ...core.runtime.errors import InputError, OptionError
from ...core.validation.stored import StoredDem, require_heights
from ..crs import stated_crs
from ..files import as_path
from ..gdal_data import gdal_environment
from .reprojection import ProjCrs

#: Bytes of GDAL's block cache, which by default grows to 5% of the machine's memory.
CACHE = 64 * 2**20


@contextmanager
def open_dem(source: Any) -> Iterator[StoredDem]:
    """Yield the DEM in any single-band raster that GDAL reads, at the path `source`."""
    path = as_path(source)
    if path is None:
        raise OptionError(f"dem must be the path of a raster, not a {type(source).__name__}.")
    with gdal_environment(GDAL_CACHEMAX=CACHE), _opened(path) as raster:
        geotransform = raster.transform.to_gdal()
        bands = raster.count - (ColorInterp.alpha in raster.colorinterp)
        require_heights(path.name, bands, ColorInterp.palette in raster.colorinterp, geotransform)

        def read(window: Window) -> np.ndarray:
            block = tuple((part.start, part.stop) for part in window.slices)
            try:
                cells = raster.read(1, window=block, masked=True)
            except RasterioError:
                raise InputError(f"{path} is damaged or cut short. Copy or download it again.") from None
            return cells.astype(float).filled(np.nan) * raster.scales[0] + raster.offsets[0]

        crs = stated_crs(raster.crs.to_wkt(version="WKT2_2019") if raster.crs else None, path.name)
        unit = raster.units[0] or ""
        yield StoredDem(path.name, geotransform, raster.width, raster.height, read, ProjCrs.of(crs), unit)


def _opened(path: Path) -> Any:
    try:
        if not path.exists():
            raise InputError(f"--dem {path} does not exist. Check the name and the folder.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            return rasterio.open(path.absolute())
    except (RasterioError, OSError, UnicodeError):
        raise InputError(f"--dem {path} cannot be read as a raster. Give a GeoTIFF, or another grid.") from None
