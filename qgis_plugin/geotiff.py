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

_TYPES = {"uint8": gdal.GDT_Byte, "float32": gdal.GDT_Float32, "float64": gdal.GDT_Float64}


class GeoTiff:
    """A raster of floats or of uint8 that is written tile by tile. Failures are `OSError`s that carry its path."""

    def __init__(
        self,
        path: Path,
        grid: Grid,
        crs: Crs | None,
        title: str,
        tags: Mapping[str, str],
        dtype: str = "float32",
        unit: str = "",
    ) -> None:
        self.path, self.grid = path, grid
        self._dtype, self._nodata = dtype, 0 if dtype == "uint8" else NODATA
        self.statistics = BandStatistics(grid)
        options = [f"{name}={value}".upper() for name, value in creation_options(grid, dtype).items()]
        with gdal_failures(self.path):
            self._raster = gdal.GetDriverByName("GTiff").Create(
                str(path), grid.cols, grid.rows, 1, _TYPES[dtype], options
            )
        with gdal_failures(self.path):
            self._raster.SetGeoTransform(grid.geotransform)
            self._raster.SetMetadata(dict(tags))
            if crs is not None:
                self._raster.SetProjection(crs.wkt)
            self._raster.GetRasterBand(1).SetNoDataValue(self._nodata)
            self._raster.GetRasterBand(1).SetDescription(title)
            if unit:
                self._raster.GetRasterBand(1).SetUnitType(unit)

    def write(self, window: Window, values: np.ndarray) -> None:
        """Write one of the grid's windows. NaN in `values` is nodata, or 0 if they are uint8."""
        is_float = values.dtype != np.uint8
        self.statistics.add(values if is_float else values[values > 0].astype(np.float32))
        cells = with_nodata(values, self._dtype) if is_float else values
        with gdal_failures(self.path):
            self._raster.WriteRaster(window.col, window.row, window.cols, window.rows, cells.tobytes())
            self._raster.FlushCache()  # or tiles would pile up in the cache that the map shares

    def finish(self, feedback: Feedback) -> None:
        """Add the statistics and the overviews, close the file, and check that all of it reached the disk."""
        factors = overview_factors(self.grid)
        with gdal_failures(self.path, feedback):
            self._raster.GetRasterBand(1).SetMetadata(self.statistics.tags())
            if factors:
                self._raster.BuildOverviews("AVERAGE", factors, gdal_progress(feedback.part(0, 0.8)))
            self._raster = None
        # GDAL can lose tiles to a full disk without a word. Decoding each proves it, as DEFLATE has a checksum.
        count = 0
        with gdal_failures(self.path):
            self._raster = gdal.Open(str(self.path))
        for window in self.grid.windows():
            feedback.report(0.8 + 0.2 * window.row / self.grid.rows)
            count += int(np.count_nonzero(~np.isnan(self.read(window))))
        if count != self.statistics.count or self._raster.GetRasterBand(1).GetOverviewCount() != len(factors):
            raise OSError(errno.EIO, "part of it did not reach the disk", str(self.path))

    def read(self, window: Window) -> np.ndarray:
        """Return the cells of a window of the finished raster, with NaN for nodata."""
        with gdal_failures(self.path):
            data = self._raster.ReadRaster(window.col, window.row, window.cols, window.rows)
        cells = np.frombuffer(data, self._dtype).reshape(window.rows, window.cols)
        return np.where(cells == self._nodata, np.float32(np.nan), cells)

    @property
    def band(self) -> Any:
        """GDAL's band of the finished raster, which is valid until `close`."""
        return self._raster.GetRasterBand(1)

    def close(self) -> None:
        """Let go of the file, which Windows can neither rename nor remove while it is open."""
        with suppress(OSError), gdal_failures(self.path):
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


def gdal_progress(feedback: Feedback) -> Any:
    """A callback for GDAL, which stops when it returns 0."""

    def callback(done: float, *_: object) -> int:
        try:
            feedback.report(done)
        except Cancelled:
            return 0
        return 1

    return callback
