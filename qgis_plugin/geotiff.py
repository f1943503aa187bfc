"""GeoTIFFs like the command line's, through QGIS's own GDAL."""

from __future__ import annotations

import errno
import os
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal, ogr

from rbfpu_gis.core.dem.contour_lines import contour_columns
from rbfpu_gis.core.dem.derivatives import ReadHeights
from rbfpu_gis.core.dem.raster_format import NODATA, Band, RasterSpec, creation_options, overview_factors
from rbfpu_gis.core.geometry.grid import Window
from rbfpu_gis.core.runtime.errors import Cancelled
from rbfpu_gis.core.runtime.feedback import SILENT, Feedback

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
            self._raster.SetMetadata(dict(spec.tags))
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
