"""GeoTIFFs like the command line's, through QGIS's own GDAL."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal

from rbfpu_gis.core.dem.raster_format import NODATA, BandStatistics, creation_options, overview_factors, with_nodata
from rbfpu_gis.core.geometry.grid import Grid, Window
from rbfpu_gis.core.runtime.errors import Cancelled
from rbfpu_gis.core.runtime.feedback import SILENT, Feedback

from .crs import Crs


class GeoTiff:
    """A float32 raster that is written tile by tile. Failures are `OSError`s that carry its path."""

    def __init__(self, path: Path, grid: Grid, crs: Crs | None, title: str, tags: Mapping[str, str]) -> None:
        self._path, self._grid = path, grid
        self.statistics = BandStatistics(grid)
        options = [f"{name}={value}".upper() for name, value in creation_options(grid).items()]
        with gdal_failures(self._path):
            self._raster = gdal.GetDriverByName("GTiff").Create(
                str(path), grid.cols, grid.rows, 1, gdal.GDT_Float32, options
            )
        with gdal_failures(self._path):
            self._raster.SetGeoTransform(grid.geotransform)
            self._raster.SetMetadata(dict(tags))
            if crs is not None:
                self._raster.SetProjection(crs.wkt)
            self._raster.GetRasterBand(1).SetNoDataValue(NODATA)
            self._raster.GetRasterBand(1).SetDescription(title)

    def write(self, window: Window, values: np.ndarray) -> None:
        """Write one of the grid's windows. NaN in `values` is nodata."""
        self.statistics.add(values)
        with gdal_failures(self._path):
            self._raster.WriteRaster(window.col, window.row, window.cols, window.rows, with_nodata(values).tobytes())
            self._raster.FlushCache()  # or tiles would pile up in the cache that the map shares

    def finish(self, feedback: Feedback) -> None:
        """Add the statistics and the overviews, close the file, and check that all of it reached the disk."""
        factors = overview_factors(self._grid)
        with gdal_failures(self._path, feedback):
            self._raster.GetRasterBand(1).SetMetadata(self.statistics.tags())
            if factors:
                self._raster.BuildOverviews("AVERAGE", factors, _progress(feedback.part(0, 0.8)))
            self._raster = None
        # GDAL can lose tiles to a full disk without a word. Decoding each proves it, as DEFLATE has a checksum.
        count = 0
        with gdal_failures(self._path):
            self._raster = gdal.Open(str(self._path))
        for window in self._grid.windows():
            feedback.report(0.8 + 0.2 * window.row / self._grid.rows)
            with gdal_failures(self._path):
                cells = self._raster.ReadRaster(window.col, window.row, window.cols, window.rows)
            count += int(np.count_nonzero(np.frombuffer(cells, np.float32) != NODATA))
        if count != self.statistics.count or self._raster.GetRasterBand(1).GetOverviewCount() != len(factors):
            raise OSError(errno.EIO, "part of it did not reach the disk", str(self._path))

    def close(self) -> None:
        """Let go of the file, which Windows can neither rename nor remove while it is open."""
        with suppress(OSError), gdal_failures(self._path):
            self._raster = None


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


def _progress(feedback: Feedback) -> Any:
    """A callback for GDAL, which stops when it returns 0."""

    def callback(done: float, *_: object) -> int:
        try:
            feedback.report(done)
        except Cancelled:
            return 0
        return 1

    return callback
