"""What is made of the finished DEM: its look in the project, hillshade, slope, aspect, curvature and contour lines."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import partial

import numpy as np
from osgeo import gdal, ogr

from rbfpu_gis.core.dem.contour_lines import choose_interval, contour_columns, trace_contours
from rbfpu_gis.core.dem.derivatives import DERIVATIVES, derived_tiles
from rbfpu_gis.core.dem.raster_format import BAND_TITLES, NODATA, BandStatistics
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.runtime.messages import as_height

from . import style
from .destinations import Destinations
from .geotiff import GeoTiff, gdal_failures, gdal_progress
from .job import Reader
from .layers import write_layer
from .loading import Level, Look

#: A DEM is drawn in blues if this share of its range lies below zero.
WATER_SHARE = 0.9
#: The shading raises a DEM's relief to this share of its longer side, or flat and wide ground would show no forms.
SHADED_RELIEF = 0.02
#: The greatest exaggeration of the shading. More would show the noise of a survey as ground.
MAX_EXAGGERATION = 10
#: A ramp ends this many standard deviations from the mean, so that a few extreme cells do not wash it out.
RAMP_DEVIATIONS = 3


def describe_dem(dem: GeoTiff, sigma: GeoTiff | None, reader: Reader, destinations: Destinations) -> None:
    """Log the range of a finished DEM, and choose how it and its error map `sigma` are drawn."""
    heights, grid = dem.statistics, dem.grid
    filled = heights.count / (grid.cols * grid.rows)
    reader.log.info(
        f"Heights from {heights.least:.6g} to "
        + as_height(heights.greatest)
        + f" in {filled:.0%} of the cells. CRS: {reader.crs or 'none'}."
    )
    side = grid.cell * max(grid.cols, grid.rows)
    choose_looks(heights, None if sigma is None else sigma.statistics, side, reader.z_factor, reader, destinations)


def choose_looks(
    heights: BandStatistics,
    errors: BandStatistics | None,
    side: float,
    z_factor: float,
    reader: Reader,
    destinations: Destinations,
) -> None:
    """Choose the ramps of a DEM and of its error map, and its shading. `side` is its longer side, in map units."""
    low, high, unit = heights.least, heights.greatest, reader.log.units["height"]
    is_water = reader.request.options.read.depth or low < -WATER_SHARE * (high - low)
    exaggeration = np.clip(SHADED_RELIEF * side / z_factor / (high - low or 1), 1, MAX_EXAGGERATION)
    destinations.looks["OUTPUT"] = Look(
        Level.DEM,
        partial(style.ramp, colours=style.WATER if is_water else style.LAND, low=low, high=high, unit=unit),
        partial(style.shading, z_factor=float(z_factor * exaggeration)),
    )
    if errors is not None:
        paint = partial(style.ramp, colours=style.LOW_TO_HIGH, low=0.0, high=_usual_size(errors), unit=unit)
        destinations.looks["UNCERTAINTY"] = Look(Level.RASTER_OUTPUT, paint)


def write_products(
    dem: GeoTiff, reader: Reader, tags: Mapping[str, str], destinations: Destinations, feedback: Feedback
) -> None:
    """Write those of the outputs that are made from the finished `dem` and are wanted."""
    if any(name.upper() in destinations for name in DERIVATIVES):
        reader.log.info(f"Slopes are made with a z-factor of {reader.z_factor:.6g}.")
        _write_derivatives(dem, reader, tags, destinations, feedback.part(0, 0.5))
    if "CONTOUR_LINES" in destinations:
        given = reader.request.options.output.interval
        interval = choose_interval(given, dem.statistics.least, dem.statistics.greatest)
        reader.log.info("The contour lines have an interval of " + as_height(interval) + ".")
        columns = contour_lines(dem, interval, feedback.part(0.5, 0.8))
        write_layer(destinations, "CONTOUR_LINES", columns, reader.crs, feedback.part(0.8, 1))
        destinations.looks["CONTOUR_LINES"] = Look(Level.VECTOR_OUTPUT, style.contour_lines)


def _write_derivatives(
    dem: GeoTiff, reader: Reader, tags: Mapping[str, str], destinations: Destinations, feedback: Feedback
) -> None:
    with ExitStack() as stack:
        rasters = {
            name: stack.enter_context(closing(GeoTiff(path, dem.grid, reader.crs, BAND_TITLES[name], tags, dtype)))
            for name, (_, dtype) in DERIVATIVES.items()
            if (path := destinations.stage(name.upper()))
        }
        tiles = derived_tiles(list(rasters), dem.grid, dem.read, reader.z_factor, feedback.part(0, 0.8))
        for name, window, values in tiles:
            rasters[name].write(window, values)
        for at, (name, raster) in enumerate(rasters.items()):
            raster.finish(feedback.part(0.8, 1).part(at / len(rasters), (at + 1) / len(rasters)))
            size = _usual_size(raster.statistics)
            paint = {
                "slope": partial(style.ramp, colours=style.LOW_TO_HIGH, low=0.0, high=size, unit="°"),
                "aspect": partial(style.ramp, colours=style.COMPASS, low=0.0, high=360.0, unit="°"),
                "curvature": partial(style.ramp, colours=style.BELOW_AND_ABOVE, low=-size, high=size),
            }.get(name)
            destinations.looks[name.upper()] = Look(Level.RASTER_OUTPUT, paint)


def _usual_size(statistics: BandStatistics) -> float:
    """Return the absolute value that few cells of a band exceed, or 1 if it has none."""
    if not (tags := statistics.tags()):
        return 1.0
    usual = abs(float(tags["STATISTICS_MEAN"])) + RAMP_DEVIATIONS * float(tags["STATISTICS_STDDEV"])
    return min(usual, max(-statistics.least, statistics.greatest))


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
