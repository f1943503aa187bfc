"""Rasters through QGIS's own GDAL: writing GeoTIFFs like the command line's, and opening an existing DEM."""

from __future__ import annotations

import errno
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal, ogr

from rbfpu_gis.core.dem.contour_lines import contour_columns
from rbfpu_gis.core.dem.derivatives import ReadHeights
from rbfpu_gis.core.dem.raster_format import NODATA, Band, RasterSpec, Storage, creation_options, overview_factors
from rbfpu_gis.core.dem.stored import StoredDem, choose_band, damaged, require_heights, require_whole
from rbfpu_gis.core.geometry.grid import Window
from rbfpu_gis.core.runtime.errors import Cancelled, InputError
from rbfpu_gis.core.runtime.feedback import SILENT, Feedback

from .crs import Crs
from .request import Raster

_TYPES = {"uint8": gdal.GDT_Byte, "float32": gdal.GDT_Float32, "float64": gdal.GDT_Float64}


class _GeoTiff(Band):
    """A new GeoTIFF at `path`. Failures are `OSError`s that carry that path."""

    def __init__(self, path: Path, spec: RasterSpec) -> None:
        super().__init__(spec)
        self._path, grid = path, spec.grid
        options = [
            f"{name}={value}".upper() for name, value in creation_options(grid, spec.dtype, spec.storage).items()
        ]
        with gdal_failures(path):
            driver = gdal.GetDriverByName("GTiff")
            self._raster = driver.Create(str(path), grid.cols, grid.rows, 1, _TYPES[spec.dtype], options)
        with gdal_failures(path):
            self._raster.SetGeoTransform(grid.geotransform)
            if spec.crs is not None:
                self._raster.SetProjection(spec.crs.wkt)
            self._raster.GetRasterBand(1).SetNoDataValue(spec.nodata)
            self._raster.GetRasterBand(1).SetDescription(spec.title)
            if spec.unit:
                self._raster.GetRasterBand(1).SetUnitType(spec.unit)

    def put(self, window: Window, cells: np.ndarray) -> None:
        with gdal_failures(self._path):
            self._raster.WriteRaster(window.col, window.row, window.cols, window.rows, cells.tobytes())
            self._raster.FlushCache()  # or tiles would pile up in the cache that the map shares

    def finish(self, feedback: Feedback) -> None:
        """Add the statistics and the overviews, close the file, and check that all of it reached the disk."""
        factors = overview_factors(self.spec.grid, self.spec.storage)
        reducing, checking = feedback.split(reducing=4 * bool(factors), checking=1)
        with gdal_failures(self._path, feedback):
            self._raster.SetMetadata({**self.spec.tags, **self.late_tags})
            self._raster.GetRasterBand(1).SetMetadata(self.statistics.tags())
            if factors:
                self._raster.BuildOverviews("AVERAGE", factors, gdal_progress(reducing))
            self._raster = None
        # GDAL can lose tiles to a full disk without a word, so each is read again.
        with gdal_failures(self._path):
            self._raster = gdal.Open(str(self._path))
        is_whole = self._raster.GetRasterBand(1).GetOverviewCount() == len(factors)
        for window, step in checking.each(self.checksums):
            step.report(0.0)
            is_whole &= zlib.crc32(_stored_cells(self._raster, self._path, window)) == self.checksums[window]
        if not is_whole:
            raise OSError(errno.EIO, "part of it did not reach the disk", str(self._path))

    def close(self) -> None:
        """Let go of the file, which Windows can neither rename nor remove while it is open."""
        with suppress(OSError), gdal_failures(self._path):
            self._raster = None


@contextmanager
def new_raster(path: Path, spec: RasterSpec, feedback: Feedback) -> Iterator[Band]:
    """Yield the band of a new GeoTIFF. On leaving, add its overviews and check that all of it reached the disk."""
    with closing(_GeoTiff(path, spec)) as raster:
        yield raster
        raster.finish(feedback)


@contextmanager
def open_written(path: Path) -> Iterator[ReadHeights]:
    """Yield what reads a window of the heights that `new_raster` wrote, with NaN for nodata."""
    with _opened(path) as held:
        dtype = gdal.GetDataTypeName(held[0].GetRasterBand(1).DataType).lower()

        def read(window: Window) -> np.ndarray:
            cells = np.frombuffer(_stored_cells(held[0], path, window), dtype).reshape(window.rows, window.cols)
            return np.where(cells == NODATA, np.float32(np.nan), cells)

        yield read


def traced_by_gdal(path: Path, interval: float, feedback: Feedback) -> dict[str, np.ndarray]:
    """Return the `contour_columns` of the heights at `path`, for a QGIS whose Python lacks contourpy."""
    with _opened(path) as held, gdal_failures(path, feedback):
        store = (ogr.GetDriverByName("Memory") or ogr.GetDriverByName("MEM")).CreateDataSource("")
        layer = store.CreateLayer("lines", None, ogr.wkbLineString)
        layer.CreateField(ogr.FieldDefn("height", ogr.OFTReal))
        options = [f"LEVEL_INTERVAL={interval!r}", f"NODATA={NODATA}", "ELEV_FIELD=0"]
        gdal.ContourGenerateEx(held[0].GetRasterBand(1), layer, options=options, callback=gdal_progress(feedback))
    levels = [round(feature.GetField(0) / interval) for feature in layer]
    lines = [np.array(feature.GetGeometryRef().GetPoints())[:, :2] for feature in layer]
    return contour_columns(levels, lines, interval)


@contextmanager
def _opened(path: Path) -> Iterator[list[Any]]:
    """Yield a list that holds the open raster. It is emptied on leaving, since GDAL closes a file once it is unused."""
    with gdal_failures(path):
        held = [gdal.Open(str(path))]
    try:
        yield held
    finally:
        held.clear()


def _stored_cells(raster: Any, path: Path, window: Window) -> bytes:
    with gdal_failures(path):
        return bytes(raster.ReadRaster(window.col, window.row, window.cols, window.rows) or b"")


@contextmanager
def gdal_failures(path: Path, feedback: Feedback = SILENT) -> Iterator[list[str]]:
    """Gather GDAL's errors in writing `path`, and raise the first as an `OSError`.

    Whether GDAL raises them itself is a setting of the whole of QGIS, and not ours to change, so both ways are taken.
    """
    errors: list[str] = []
    gdal.PushErrorHandler(lambda level, _, text: errors.append(text) if level >= gdal.CE_Failure else None)
    try:
        yield errors
    except RuntimeError as error:
        errors.append(str(error))
    finally:
        gdal.PopErrorHandler()
    feedback.check()
    if errors:
        raise OSError(errno.EIO, errors[0].replace(f"{path.parent}{os.sep}", ""), str(path))


def gdal_progress(feedback: Feedback) -> Any:
    """A callback for GDAL, which stops when it returns 0."""

    def callback(done: float, *_: object) -> int:
        try:
            feedback.report(done)
        except Cancelled:
            return 0
        return 1

    return callback


# An existing DEM, opened through QGIS's own GDAL to be tested, filled or updated.

#: GDAL's types of which float32 holds every value.
_WITHIN_FLOAT32 = ("Byte", "Int8", "Int16", "UInt16", "Float16", "Float32")


def open_dem(layer: Raster, nodata: Sequence[float], wanted_band: int | None) -> StoredDem:
    """Return the DEM of a raster layer, in the CRS that the layer has in QGIS. `nodata` adds to its own."""
    provider, source = layer.layer_uri
    with _reading(layer.name):
        raster = gdal.Open(source) if provider == "gdal" else None
    if raster is None:
        raise InputError(f"{layer.name} is no raster file. Export it as a GeoTIFF.")
    bands = [raster.GetRasterBand(at + 1) for at in range(raster.RasterCount)]
    titles = [band.GetDescription() for band in bands if band.GetColorInterpretation() != gdal.GCI_AlphaBand]
    number, geotransform = choose_band(layer.name, titles, wanted_band), raster.GetGeoTransform()
    band, size = bands[number - 1], (raster.RasterXSize, raster.RasterYSize)
    has_palette = band.GetColorInterpretation() == gdal.GCI_PaletteIndex
    require_heights(layer.name, gdal.DataTypeIsComplex(band.DataType), has_palette, geotransform)
    cell_bytes = size[0] * size[1] * len(bands) * gdal.GetDataTypeSize(band.DataType) // 8
    files = [Path(file) for file in raster.GetFileList() or ()]
    require_whole(layer.name, raster.GetDriver().ShortName, files, cell_bytes)
    scaling = band.GetScale() or 1.0, band.GetOffset() or 0.0
    tags = {key: value for key, value in raster.GetMetadata().items() if key == "AREA_OR_POINT"}
    read, crs = partial(_read, raster, number, layer.name, scaling), Crs.stated(layer.crs)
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


def _read(raster: Any, number: int, name: str, scaling: tuple[float, float], window: Window) -> np.ndarray:
    """Return the heights in a window, as float32 if that holds every value of the raster's type."""
    band, block = raster.GetRasterBand(number), (window.col, window.row, window.cols, window.rows)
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
        raise damaged(name) from None
