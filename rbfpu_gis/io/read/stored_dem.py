"""An existing DEM, opened to be tested, filled or updated, or to give its grid to another."""

from __future__ import annotations

import re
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
from ...core.dem.stored import StoredDem, choose_band, damaged, require_heights, require_whole
from ...core.geometry.grid import Grid, Window, grid_like
from ...core.runtime.errors import InputError, OptionError
from ..crs import ProjCrs, stated_crs
from ..files import as_path
from ..gdal_data import CACHE, gdal_environment


@contextmanager
def open_dem(
    source: Any, flag: str = "--dem", nodata: Sequence[float] = (), threads: int = 1, band: int | None = None
) -> Iterator[StoredDem]:
    """Yield the DEM in any raster that GDAL reads, at the path `source`, which messages call `flag`.

    The stored values in `nodata` are nodata too. So many `threads` may decode the file. `band` is the option.
    """
    with gdal_environment(GDAL_CACHEMAX=CACHE, GDAL_NUM_THREADS=threads), _opened(source, flag) as raster:
        yield _as_dem(raster, nodata, band)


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


def _as_dem(raster: Any, nodata: Sequence[float], wanted_band: int | None) -> StoredDem:
    name, geotransform = Path(raster.name).name, raster.transform.to_gdal()
    band = choose_band(
        name, raster.descriptions[: raster.count - (ColorInterp.alpha in raster.colorinterp)], wanted_band
    )
    dtype = raster.dtypes[band - 1]
    require_heights(
        name, dtype.startswith("complex"), raster.colorinterp[band - 1] == ColorInterp.palette, geotransform
    )
    cell_bytes = raster.width * raster.height * raster.count * np.dtype(dtype).itemsize
    require_whole(raster.name, raster.driver, [Path(file) for file in raster.files], cell_bytes)
    return StoredDem(
        name,
        geotransform,
        raster.width,
        raster.height,
        partial(_read, raster, band),
        _crs_of(raster),
        raster.units[band - 1] or "",
        (raster.scales[band - 1], raster.offsets[band - 1]),
        nodata,
        {key: value for key, value in raster.tags().items() if key == "AREA_OR_POINT"},
        Storage(raster.driver != "GTiff" or raster.compression is not None, bool(raster.overviews(band))),
    )


def _crs_of(raster: Any) -> ProjCrs | None:
    wkt = raster.crs and raster.crs.to_wkt(version="WKT2_2019")
    if wkt and wkt.startswith("COMPOUNDCRS"):
        # Only the older dialect keeps the EPSG codes of the parts. A code for the whole may be too new for pyproj.
        wkt = re.sub(r",AUTHORITY\[[^]]*]]$", "]", raster.crs.to_wkt())
    return ProjCrs.of(stated_crs(wkt, Path(raster.name).name))


def _read(raster: Any, band: int, window: Window) -> np.ndarray:
    """Return the heights in a window of a `band`, as float32 if that holds every value of the band's type."""
    block, flags = tuple((part.start, part.stop) for part in window.slices), raster.mask_flag_enums[band - 1]
    dtype, nodata = raster.dtypes[band - 1], raster.nodatavals[band - 1]
    scale, offset = raster.scales[band - 1], raster.offsets[band - 1]
    is_scaled = (scale, offset) != (1, 0)
    try:
        with gdal_environment(GDAL_CACHEMAX=CACHE):
            z = raster.read(band, window=block, out_dtype=np.promote_types(dtype, "f8" if is_scaled else "f4"))
            if MaskFlags.all_valid not in flags and MaskFlags.nodata not in flags:
                z[raster.read_masks(band, window=block) == 0] = np.nan
    except (RasterioError, CPLE_BaseError):
        raise damaged(raster.name) from None
    if nodata is not None:
        with np.errstate(over="ignore"):
            z[z == (np.float32 if dtype == "float32" else float)(nodata)] = np.nan
    return z * scale + offset if is_scaled else z
