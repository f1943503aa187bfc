"""The grid of an existing raster, for --like."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from ...core.geometry.grid import Grid, grid_like
from ...core.runtime.errors import InputError, OptionError
from ..crs import describe, stated_crs
from ..files import as_path
from ..gdal_data import gdal_environment

if TYPE_CHECKING:
    from pyproj import CRS


def read_like(source: Any) -> tuple[Grid, CRS | None]:
    """The cells and the CRS of the raster at the path `source`."""
    path = as_path(source)
    if path is None:
        raise OptionError(f"like must be the path of a raster, not a {type(source).__name__}.")
    try:
        if not path.exists():
            raise InputError(f"--like {path} does not exist. Check the name and the folder.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with gdal_environment(), rasterio.open(path.absolute()) as raster:
                transform, (rows, cols), stated = raster.transform, raster.shape, raster.crs
    except (RasterioError, OSError, UnicodeError):
        raise InputError(f"--like {path} cannot be read as a raster. Give a GeoTIFF, or another grid.") from None
    crs = stated_crs(stated.to_wkt(version="WKT2_2019") if stated else None, path.name)
    geographic_crs = describe(crs) if crs is not None and crs.is_geographic else None
    return grid_like(str(path), transform.to_gdal(), cols, rows, geographic_crs), crs
