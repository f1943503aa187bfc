"""An existing DEM, opened to be tested, filled or updated, or to give its grid to another."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from ...core.dem.raster_format import Storage
from ...core.dem.stored import StoredDem, require_heights
from ...core.geometry.grid import Grid, Window, grid_like
from ...core.runtime.errors import InputError, OptionError
from ..crs import ProjCrs, stated_crs
from ..files import as_path
from ..gdal_data import CACHE, gdal_environment


@contextmanager
def open_dem(source: Any, flag: str = "--dem", nodata: Sequence[float] = (), threads: int = 1) -> Iterator[StoredDem]:
    """Yield the DEM in any single-band raster that GDAL reads, at the path `source`, which messages call `flag`.

    The stored values in `nodata` are nodata too. So many `threads` may decode the file.
    """
    with gdal_environment(GDAL_CACHEMAX=CACHE, GDAL_NUM_THREADS=threads), _opened(source, flag) as raster:
        yield _as_dem(raster, nodata)


def read_like(source: Any) -> tuple[Grid, ProjCrs | None]:
    """Return the cells and the CRS of the raster at the path `source`, for --like."""
    with gdal_environment(), _opened(source, "--like") as raster:
        geotransform, (rows, cols), crs = raster.transform.to_gdal(), raster.shape, _crs_of(raster)
    geographic_crs = str(crs) if crs is not None and crs.is_geographic else None
    return grid_like(str(as_path(source)), geotransform, cols, rows, geographic_crs), crs


def raster_files(source: Any) -> list[Path]:
    """Return every file that a raster consists of, such as its header, its mask or the tiles of a mosaic."""
    path = as_path(source)
    files = [] if path is None else [path.absolute()]
    for file in files:  # The list grows as it is read, since a mosaic may be made of mosaics.
        if file is files[0] or file.suffix.lower() == ".vrt":
            with suppress(InputError), gdal_environment(), _opened(file, "") as raster:
                parts = dict.fromkeys(Path(name).resolve() for name in raster.files)
                files += [part for part in parts.keys() - {*files, file.resolve()} if part.is_file()]
    return files[:1] + sorted(files[1:])


def _opened(source: Any, flag: str) -> Any:
    path = as_path(source)
    if path is None:
        raise OptionError(f"{flag.removeprefix('--')} must be the path of a raster, not a {type(source).__name__}.")
    try:
        if not path.exists():
            raise InputError(f"{flag} {path} does not exist. Check the name and the folder.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            return rasterio.open(path.absolute())
    except (RasterioError, CPLE_BaseError, OSError, UnicodeError):
        raise InputError(f"{flag} {path} cannot be read as a raster. Give a GeoTIFF, or another grid.") from None


def _as_dem(raster: Any, nodata: Sequence[float]) -> StoredDem:
    name, geotransform = Path(raster.name).name, raster.transform.to_gdal()
    bands = raster.count - (ColorInterp.alpha in raster.colorinterp)
    require_heights(name, bands, ColorInterp.palette in raster.colorinterp, geotransform)
    if raster.dtypes[0].startswith("complex"):
        raise InputError(f"{name} holds complex numbers, and a DEM holds heights. Check that it is the right file.")
    if raster.driver == "ENVI":  # GDAL takes a short file of this format for a sparse one, and reads zeros.
        size = raster.width * raster.height * np.dtype(raster.dtypes[0]).itemsize
        header = raster.tags(ns="ENVI")
        if header.get("file_compression", "0") == "0" and Path(raster.name).stat().st_size < size:
            raise _damaged(raster)
    return StoredDem(
        name,
        geotransform,
        raster.width,
        raster.height,
        partial(_read, raster),
        _crs_of(raster),
        raster.units[0] or "",
        (raster.scales[0], raster.offsets[0]),
        nodata,
        {key: value for key, value in raster.tags().items() if key == "AREA_OR_POINT"},
        Storage(raster.driver != "GTiff" or raster.compression is not None, bool(raster.overviews(1))),
    )


def _crs_of(raster: Any) -> ProjCrs | None:
    return ProjCrs.of(stated_crs(raster.crs and raster.crs.to_wkt(version="WKT2_2019"), Path(raster.name).name))


def _read(raster: Any, window: Window) -> np.ndarray:
    """Return the heights in a window, as float32 if that holds every value of the raster's type."""
    block, flags = tuple((part.start, part.stop) for part in window.slices), raster.mask_flag_enums[0]
    is_scaled = (raster.scales[0], raster.offsets[0]) != (1, 0)
    try:
        with gdal_environment(GDAL_CACHEMAX=CACHE):
            z = raster.read(1, window=block, out_dtype=np.promote_types(raster.dtypes[0], "f8" if is_scaled else "f4"))
            if MaskFlags.all_valid not in flags and MaskFlags.nodata not in flags:
                z[raster.read_masks(1, window=block) == 0] = np.nan
    except (RasterioError, CPLE_BaseError):
        raise _damaged(raster) from None
    if raster.nodata is not None:
        with np.errstate(over="ignore"):
            z[z == (np.float32 if raster.dtypes[0] == "float32" else float)(raster.nodata)] = np.nan
    return z * raster.scales[0] + raster.offsets[0] if is_scaled else z


def _damaged(raster: Any) -> InputError:
    return InputError(f"{raster.name} is damaged or cut short. Copy or download it again.")
