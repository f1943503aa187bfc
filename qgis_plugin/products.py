"""What is derived from the finished DEM: hillshade, slope, aspect, curvature and contour lines."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from osgeo import gdal, ogr

from rbfpu_gis.core.dem.contour_lines import contour_columns, trace_contours
from rbfpu_gis.core.dem.derivatives import DERIVATIVES, derived_tiles
from rbfpu_gis.core.dem.raster_format import BAND_TITLES, NODATA
from rbfpu_gis.core.runtime.feedback import Feedback

from .crs import Crs
from .geotiff import GeoTiff, gdal_failures, gdal_progress


def write_derivatives(
    dem: GeoTiff,
    paths: Mapping[str, Path],
    crs: Crs | None,
    tags: Mapping[str, str],
    z_factor: float,
    feedback: Feedback,
) -> None:
    """Write each of the `DERIVATIVES` that has one of the `paths`."""
    with ExitStack() as stack:
        rasters = {
            name: stack.enter_context(
                closing(GeoTiff(path, dem.grid, crs, BAND_TITLES[name], tags, DERIVATIVES[name][1]))
            )
            for name, path in paths.items()
        }
        for name, window, values in derived_tiles(list(paths), dem.grid, dem.read, z_factor, feedback.part(0, 0.8)):
            rasters[name].write(window, values)
        for at, raster in enumerate(rasters.values()):
            raster.finish(feedback.part(0.8, 1).part(at / len(rasters), (at + 1) / len(rasters)))


def contour_lines(dem: GeoTiff, interval: float, feedback: Feedback) -> dict[str, np.ndarray]:
    """Return the columns of the layer of contour lines. GDAL traces them where QGIS's Python lacks contourpy."""
    try:
        from contourpy import contour_generator
    except ImportError:
        return _traced_by_gdal(dem, interval, feedback)
    batches = list(trace_contours(dem.grid, dem.read, interval, contour_generator, feedback))
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def _traced_by_gdal(dem: GeoTiff, interval: float, feedback: Feedback) -> dict[str, np.ndarray]:
    with gdal_failures(dem.path, feedback):
        store = (ogr.GetDriverByName("Memory") or ogr.GetDriverByName("MEM")).CreateDataSource("")
        layer = store.CreateLayer("lines", None, ogr.wkbLineString)
        layer.CreateField(ogr.FieldDefn("height", ogr.OFTReal))
        options = [f"LEVEL_INTERVAL={interval!r}", f"NODATA={NODATA}", "ELEV_FIELD=0"]
        gdal.ContourGenerateEx(dem.band, layer, options=options, callback=gdal_progress(feedback))
    levels = [round(feature.GetField(0) / interval) for feature in layer]
    lines = [np.array(feature.GetGeometryRef().GetPoints())[:, :2] for feature in layer]
    return contour_columns(levels, lines, interval)
