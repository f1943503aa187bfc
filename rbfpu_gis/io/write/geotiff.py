"""GeoTIFFs, written tile by tile in bounded memory and read back before they are trusted, and mosaics of them."""

from __future__ import annotations

import math
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError  # GDAL's errors have no public base, and some calls let them through
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window as Block

from ...core.dem.raster_format import (
    DEFLATE_LEVEL,
    NODATA,
    Band,
    RasterSpec,
    creation_options,
    overview_factors,
)
from ...core.geometry.grid import TILE, Window
from ...core.runtime.feedback import SILENT, Feedback
from ...core.runtime.parallel import ordered_map, thread_count
from ...core.runtime.staging import WriteFailed
from ..gdal_data import CACHE, gdal_environment

if TYPE_CHECKING:
    from pyproj import CRS


_LOST = "part of it did not reach the disk"
GDAL_ERRORS = (RasterioError, CPLE_BaseError)


class _Band(Band):
    """The band of an open `raster`."""

    def __init__(self, raster: Any, spec: RasterSpec) -> None:
        super().__init__(spec)
        self._raster = raster

    def put(self, window: Window, cells: np.ndarray) -> None:
        with _failures(Path(self._raster.name)):
            self._raster.write(cells, 1, window=_block(window))


@contextmanager
def new_raster(path: Path, spec: RasterSpec, threads: int | None = None, feedback: Feedback = SILENT) -> Iterator[Band]:
    """Yield the band of a new GeoTIFF. On leaving, add its overviews and check that all of it reached the disk."""
    grid, tags, threads = spec.grid, spec.tags, thread_count(threads)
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
                dtype=spec.dtype,
                nodata=spec.nodata,
                crs=spec.crs and _for_gdal(spec.crs.proj),
                transform=rasterio.Affine.from_gdal(*grid.geotransform),
                **creation_options(grid, spec.dtype, spec.storage),
            )
        try:
            raster.update_tags(**tags)
            raster.set_band_description(1, spec.title)
            if spec.unit:
                raster.set_band_unit(1, spec.unit)
            band = _Band(raster, spec)
            yield band
            with _failures(path):
                raster.update_tags(**band.late_tags)
                raster.update_tags(1, **band.statistics.tags())
                if factors := overview_factors(grid, spec.storage):
                    raster.build_overviews(factors, Resampling.average)
        finally:
            with _failures(path):
                raster.close()
    feedback.check()
    if not {*tags, *band.late_tags, *band.statistics.tags()} <= (tags_if_whole(path) or {}).keys():
        raise WriteFailed(path, _LOST)
    _read_back(path, band.checksums, len(factors), threads, feedback)
    feedback.report(1.0)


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
    except (*GDAL_ERRORS, OSError, UnicodeError):
        return None


def _read_back(path: Path, checksums: Mapping[Window, int], overviews: int, threads: int, feedback: Feedback) -> None:
    """GDAL can lose tiles to a full disk without a word. Each must decode, and to the very cells that were written."""
    lost = WriteFailed(path, _LOST)

    def decode(share: int) -> None:
        for level in range(-1, overviews):
            with rasterio.Env(), rasterio.open(path, **({"overview_level": level} if level >= 0 else {})) as raster:
                for _, block in islice(raster.block_windows(1), share, None, threads):
                    feedback.check()
                    cells = raster.read(1, window=block)
                    if level < 0 and zlib.crc32(cells) != checksums.get(
                        Window(block.row_off, block.col_off, *cells.shape)
                    ):
                        raise lost

    try:
        with _environment():
            list(ordered_map(decode, range(threads), threads))
    except GDAL_ERRORS:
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


def _for_gdal(crs: CRS) -> Any:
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
    except GDAL_ERRORS as error:
        raise WriteFailed(path, error.__cause__ or error) from None


# A virtual mosaic of rasters that share one grid.

_GDAL_TYPES = {"float32": "Float32", "uint8": "Byte"}


def write_vrt(path: Path, sheets: Sequence[Path], tags: Mapping[str, str], *, is_beside: bool = True) -> None:
    """Write the mosaic of `sheets`. If it `is_beside` them, in their folder, it refers to them by name alone."""
    boxes = []
    for sheet in sheets:
        with open_raster(sheet) as raster:
            boxes.append((raster.transform.c, raster.transform.f, raster.width, raster.height))
            cell, crs, dtype, nodata = raster.transform.a, raster.crs, raster.dtypes[0], f"{raster.nodata:g}"
            unit = raster.units[0]
    west, north = min(box[0] for box in boxes), max(box[1] for box in boxes)
    places = [(round((x - west) / cell), round((north - y) / cell), cols, rows) for x, y, cols, rows in boxes]
    width, height = (max(place[axis] + place[axis + 2] for place in places) for axis in (0, 1))

    root = Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    if crs:
        SubElement(root, "SRS").text = crs.to_wkt()
    SubElement(root, "GeoTransform").text = ", ".join(map(repr, (west, cell, 0.0, north, 0.0, -cell)))
    metadata = SubElement(root, "Metadata")
    for key, text in tags.items():
        SubElement(metadata, "MDI", key=key).text = text
    band = SubElement(root, "VRTRasterBand", dataType=_GDAL_TYPES[dtype], band="1")
    SubElement(band, "NoDataValue").text = nodata
    if unit:
        SubElement(band, "UnitType").text = unit
    for sheet, (col, row, cols, rows) in zip(sheets, places, strict=True):
        source = SubElement(band, "ComplexSource")
        name = sheet.name if is_beside else str(sheet.absolute())
        SubElement(source, "SourceFilename", relativeToVRT=str(int(is_beside))).text = name
        SubElement(source, "SourceBand").text = "1"
        SubElement(source, "SrcRect", xOff="0", yOff="0", xSize=str(cols), ySize=str(rows))
        SubElement(source, "DstRect", xOff=str(col), yOff=str(row), xSize=str(cols), ySize=str(rows))
        SubElement(source, "NODATA").text = nodata
    indent(root)
    ElementTree(root).write(path, encoding="utf-8")
