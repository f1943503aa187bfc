"""GeoTIFFs, written tile by tile in bounded memory, and read back before they are trusted."""

from __future__ import annotations

import math
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError  # GDAL's errors have no public base, and some calls let them through
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window as Block

from ...core.dem.raster_format import (
    DEFLATE_LEVEL,
    NODATA,
    USUAL_STORAGE,
    BandStatistics,
    Storage,
    creation_options,
    overview_factors,
    with_nodata,
)
from ...core.geometry.grid import TILE, Grid, Window
from ...core.runtime.feedback import SILENT, Feedback
from ...core.runtime.parallel import ordered_map, thread_count
from ...core.runtime.staging import WriteFailed
from ..gdal_data import CACHE, gdal_environment

if TYPE_CHECKING:
    from pyproj import CRS

_LOST = "part of it did not reach the disk"
_GDAL_ERRORS = (RasterioError, CPLE_BaseError)


class Band:
    """The one band of a raster that is being written, and its running statistics."""

    def __init__(self, raster: Any, grid: Grid) -> None:
        self._raster = raster
        self.statistics = BandStatistics(grid)
        self.checksums: dict[tuple[int, int], int] = {}

    def write(self, window: Window, values: np.ndarray) -> None:
        """Write one of the grid's windows: floats with NaN for nodata, or uint8 with 0."""
        if values.dtype != np.uint8:
            self.statistics.add(values)
            values = with_nodata(values, self._raster.dtypes[0])
        values = np.ascontiguousarray(values, self._raster.dtypes[0])
        self.checksums[window.row, window.col] = zlib.crc32(values.data)
        with _failures(Path(self._raster.name)):
            self._raster.write(values, 1, window=_block(window))


@contextmanager
def new_raster(
    path: Path,
    grid: Grid,
    crs: CRS | None,
    title: str,
    tags: Mapping[str, str],
    *,
    dtype: str = "float32",
    unit: str = "",
    storage: Storage = USUAL_STORAGE,
    threads: int | None = None,
    feedback: Feedback = SILENT,
) -> Iterator[Band]:
    """Yield the band of a new GeoTIFF. On leaving, add its overviews and check that all of it reached the disk."""
    is_float, threads = dtype.startswith("float"), thread_count(threads)
    with _environment(GDAL_NUM_THREADS=threads, ZLEVEL_OVERVIEW=DEFLATE_LEVEL, GDAL_TIFF_OVR_BLOCKSIZE=TILE):
        with _failures(path), warnings.catch_warnings():
            # Unit cells that start at (0, 0) are a proper grid, though rasterio takes them for a missing one.
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            raster = rasterio.open(
                path,
                "w",
                driver="GTiff",
                width=grid.cols,
                height=grid.rows,
                count=1,
                dtype=dtype,
                nodata=NODATA if is_float else 0,
                crs=_for_gdal(crs),
                transform=rasterio.Affine.from_gdal(*grid.geotransform),
                **creation_options(grid, dtype, storage),
            )
        try:
            raster.update_tags(**tags)
            raster.set_band_description(1, title)
            if unit:
                raster.set_band_unit(1, unit)
            band = Band(raster, grid)
            yield band
            with _failures(path):
                raster.update_tags(1, **band.statistics.tags())
                if factors := overview_factors(grid, storage):
                    raster.build_overviews(factors, Resampling.average)
        finally:
            with _failures(path):
                raster.close()
    feedback.check()
    if not {*tags, *band.statistics.tags()} <= (tags_if_whole(path) or {}).keys():
        raise WriteFailed(path, _LOST)
    _read_back(path, band.checksums, len(factors), threads, feedback)


def read_window(raster: Any, window: Window) -> np.ndarray:
    """Heights from an open raster, with NaN for nodata."""
    values = raster.read(1, window=_block(window))
    values[values == NODATA] = np.nan
    return values


@contextmanager
def open_raster(path: Path, **options: Any) -> Iterator[Any]:
    with _environment(), rasterio.open(path.absolute(), **options) as raster:
        yield raster


def tags_if_whole(path: Path) -> dict[str, str] | None:
    """The tags of a GeoTIFF and of its band; None if it is missing, not a GeoTIFF, or cut short."""
    try:
        with open_raster(path, driver="GTiff") as raster:
            size, levels = path.stat().st_size, (None, *range(len(raster.overviews(1))))
            is_whole = all(_has_every_tile(raster, level, size) for level in levels)
            tags = raster.tags() | raster.tags(1)
            # GDAL opens a file whose last tags are cut off. In ours, the very last is the nodata value.
            is_cut = raster.nodata is None and tags.get("TIFFTAG_SOFTWARE", "").startswith("rbfpu")
            return tags if is_whole and not is_cut else None
    except (*_GDAL_ERRORS, OSError, UnicodeError):
        return None


def _read_back(
    path: Path, checksums: Mapping[tuple[int, int], int], overviews: int, threads: int, feedback: Feedback
) -> None:
    """GDAL can lose tiles to a full disk without a word. Each must decode, and to the very cells that were written."""
    lost = WriteFailed(path, _LOST)

    def decode(share: int) -> None:
        for level in range(-1, overviews):
            with rasterio.Env(), rasterio.open(path, **({"overview_level": level} if level >= 0 else {})) as raster:
                for _, block in islice(raster.block_windows(1), share, None, threads):
                    feedback.check()
                    cells = raster.read(1, window=block)
                    if level < 0 and zlib.crc32(cells) != checksums.get((block.row_off, block.col_off)):
                        raise lost

    try:
        with _environment():
            list(ordered_map(decode, range(threads), threads))
    except _GDAL_ERRORS:
        raise lost from None


def _has_every_tile(raster: Any, level: int | None, file_size: int) -> bool:
    """A tile that was never written reads as nodata, so only the file's index tells."""
    halvings = 0 if level is None else level + 1
    rows, cols = (
        math.ceil(n / 2**halvings / side) for n, side in zip(raster.shape, raster.block_shapes[0], strict=True)
    )
    for row, col in np.ndindex(rows, cols):
        offset, size = (
            int(raster.get_tag_item(f"BLOCK_{item}_{col}_{row}", "TIFF", 1, level) or 0) for item in ("OFFSET", "SIZE")
        )
        if not size or offset + size > file_size:
            return False
    return True


def _for_gdal(crs: CRS | None) -> Any:
    if crs is None:
        return None
    if crs.is_compound:  # its WKT leaves out the codes of its parts, without which GeoTIFF loses the vertical datum
        codes = [part.to_epsg(min_confidence=100) for part in crs.sub_crs_list]
        if all(codes):
            return rasterio.crs.CRS.from_user_input(f"EPSG:{'+'.join(map(str, codes))}")
    return rasterio.crs.CRS.from_wkt(crs.to_wkt())


def _block(window: Window) -> Block:
    return Block(window.col, window.row, window.cols, window.rows)


def _environment(**settings: Any) -> AbstractContextManager[None]:
    return gdal_environment(GDAL_CACHEMAX=CACHE, **settings)


@contextmanager
def _failures(path: Path) -> Iterator[None]:
    try:
        yield
    except _GDAL_ERRORS as error:
        raise WriteFailed(path, error.__cause__ or error) from None
