"""The grid of an existing raster, for --like."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from ...core.geometry.grid import Grid, is_square
from ...core.runtime.errors import InputError, OptionError
from ..crs import describe, stated_crs
from ..files import as_path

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
            with rasterio.open(path.absolute()) as raster:
                transform, (rows, cols), stated = raster.transform, raster.shape, raster.crs
    except (RasterioError, OSError, UnicodeError):
        raise InputError(f"--like {path} cannot be read as a raster. Give a GeoTIFF, or another grid.") from None
    crs = stated_crs(stated.to_wkt(version="WKT2_2019") if stated else None, path.name)
    cell = transform.a
    if transform.is_identity:
        fault = "has no position on a map"
    elif crs is not None and crs.is_geographic:
        fault = f"is in degrees ({describe(crs)}), and a DEM is made in lengths"
    elif transform.b or transform.d or cell <= 0 or transform.e >= 0:
        fault = "is rotated or flipped, and a DEM is north-up"
    elif not is_square(cell, -transform.e, rows):
        fault = f"has cells of {cell:.10g} x {-transform.e:.10g}, and a DEM's are square"
    else:
        grid = Grid(transform.c, transform.f, cell, cols, rows)
        Grid.within(grid.bounds, cell)  # for the limit on its size
        return grid, crs
    raise InputError(f"--like {path} {fault}. Give --bounds and --resolution, then gdalwarp the DEM if need be.")
