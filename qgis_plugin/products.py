"""Writing a DEM with its error map and what is derived from it, and choosing how each is drawn."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from osgeo import gdal, ogr

from rbfpu_gis.core.dem.contour_lines import choose_interval, contour_columns, trace_contours
from rbfpu_gis.core.dem.derivatives import DERIVATIVES, derived_tiles
from rbfpu_gis.core.dem.raster_format import BAND_TITLES, NODATA, BandStatistics
from rbfpu_gis.core.dem.stored import StoredDem
from rbfpu_gis.core.geometry.grid import Grid, Tile
from rbfpu_gis.core.runtime.errors import InputError
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.runtime.messages import Message, as_height

from . import style
from .crs import Crs
from .destinations import Destinations
from .geotiff import GeoTiff, gdal_failures, gdal_progress
from .layers import write_layer
from .loading import Level, Look
from .reader import Reader

#: Where the progress of the writing stands after the tiles, and once the DEM and its error map are whole.
DRAWN, FINISHED = 0.85, 0.92
#: A DEM is drawn in blues if this share of its range lies below zero.
WATER_SHARE = 0.9
#: The shading raises a DEM's relief to this share of its longer side, or flat and wide ground would show no forms.
SHADED_RELIEF = 0.02
#: The greatest exaggeration of the shading. More would show the noise of a survey as ground.
MAX_EXAGGERATION = 10
#: A ramp ends this many standard deviations from the mean, so that a few extreme cells do not wash it out.
RAMP_DEVIATIONS = 3


@dataclass(frozen=True)
class Layout:
    """What the rasters of one run share. `stored` is the DEM that is filled, whose cells need not be square lengths."""

    grid: Grid
    crs: Crs | None
    tags: Mapping[str, str]
    z_factor: float
    dtype: str = "float32"
    stored: StoredDem | None = None

    def create(self, name: str, path: Path, dtype: str) -> closing[GeoTiff]:
        """Return the new raster of the output `name`, for use in ``with``."""
        unit = self.stored.unit if self.stored is not None and name in ("OUTPUT", "UNCERTAINTY") else ""
        return closing(GeoTiff(path, self.grid, self.crs, BAND_TITLES[name.lower()], self.tags, dtype, unit))


def write_dem(
    tiles: Callable[[Feedback], Iterable[Tile]],
    layout: Layout,
    reader: Reader,
    destinations: Destinations,
    feedback: Feedback,
) -> int:
    """Write the DEM and its error map tile by tile, then what is derived from it. Return its number of heights."""
    with ExitStack() as stack:
        rasters = {
            name: stack.enter_context(layout.create(name, path, dtype))
            for name, dtype in (("OUTPUT", layout.dtype), ("UNCERTAINTY", "float32"))
            if (path := destinations.stage(name))
        }
        dem, sigma = rasters["OUTPUT"], rasters.get("UNCERTAINTY")
        for tile in tiles(feedback.part(0, DRAWN)):
            dem.write(tile.window, tile.z)
            if sigma is not None and tile.sigma is not None:
                sigma.write(tile.window, tile.sigma)
        heights = dem.statistics
        if not heights.count:
            raise InputError(
                Message(
                    "No cell of the DEM has a height. Check that [[bounds]], [[boundary]] and [[like]] cover the "
                    "data, and that [[resolution]] and [[max_distance]] suit it."
                )
            )
        step = (FINISHED - DRAWN) / len(rasters)
        for at, raster in enumerate(rasters.values()):
            raster.finish(feedback.part(DRAWN + at * step, DRAWN + (at + 1) * step))
        share = heights.count / (layout.grid.cols * layout.grid.rows)
        span = f"{heights.least:.6g} to " + as_height(heights.greatest)
        reader.log.info("Heights from " + span + f" in {share:.0%} of the cells. CRS: {layout.crs or 'none'}.")
        destinations.looks["OUTPUT"] = _look_of(heights, layout, reader)
        if sigma is not None:
            high = (
                sigma.statistics.greatest if layout.stored else _usual_size(sigma.statistics)
            )  # A fill's is mostly 0.
            paint = partial(style.ramp, colours=style.LOW_TO_HIGH, low=0.0, high=high, unit=reader.log.units["height"])
            destinations.looks["UNCERTAINTY"] = Look(Level.RASTER_OUTPUT, paint)
        if any(name.upper() in destinations for name in DERIVATIVES):
            reader.log.info(f"Slopes are made with a z-factor of {layout.z_factor:.6g}.")
            _write_derivatives(dem, layout, destinations, feedback.part(FINISHED, 1).part(0, 0.5))
        if "CONTOUR_LINES" in destinations:
            interval = choose_interval(reader.request.options.output.interval, heights.least, heights.greatest)
            reader.log.info("The contour lines have an interval of " + as_height(interval) + ".")
            columns = contour_lines(dem, interval, feedback.part(FINISHED, 1).part(0.5, 0.8))
            write_layer(destinations, "CONTOUR_LINES", columns, layout.crs, feedback.part(FINISHED, 1).part(0.8, 1))
            destinations.looks["CONTOUR_LINES"] = Look(Level.VECTOR_OUTPUT, style.contour_lines)
    return heights.count


def _look_of(heights: BandStatistics, layout: Layout, reader: Reader) -> Look:
    """Return the ramp and the shading of a DEM."""
    low, high, grid, z_factor = heights.least, heights.greatest, layout.grid, layout.z_factor
    is_water = reader.request.options.read.depth or low < -WATER_SHARE * (high - low)
    if layout.stored is not None:  # QGIS shades a DEM in degrees as if those were its lengths.
        z_factor *= layout.stored.cell_sides[1] / layout.stored.cell_lengths()[1]
    relief = z_factor * (high - low or 1) / (grid.cell * max(grid.cols, grid.rows))
    exaggeration = np.clip(SHADED_RELIEF / relief, 1, MAX_EXAGGERATION)
    colours, unit = style.WATER if is_water else style.LAND, reader.log.units["height"]
    paint = partial(style.ramp, colours=colours, low=low, high=high, unit=unit)
    return Look(Level.DEM, paint, partial(style.shading, z_factor=float(z_factor * exaggeration)))


def _write_derivatives(dem: GeoTiff, layout: Layout, destinations: Destinations, feedback: Feedback) -> None:
    with ExitStack() as stack:
        rasters = {
            name: stack.enter_context(layout.create(name.upper(), path, dtype))
            for name, (_, dtype) in DERIVATIVES.items()
            if (path := destinations.stage(name.upper()))
        }
        steps = None if layout.stored is None else layout.stored.cell_steps
        tiles = derived_tiles(list(rasters), dem.grid, dem.read, layout.z_factor, feedback.part(0, 0.8), None, steps)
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
