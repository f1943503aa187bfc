"""rbfpu:dem, which makes a DEM from contours and points."""

from __future__ import annotations

from contextlib import ExitStack, closing
from typing import Any

from qgis.core import QgsProcessingParameterRasterLayer

from rbfpu_gis.core.runtime.errors import InputError
from rbfpu_gis.core.runtime.messages import Message, as_length
from rbfpu_gis.core.runtime.notices import Notice

from . import style
from .algorithm import SURFACE_ROLES, SURFACE_SETTINGS, Algorithm
from .destinations import Destinations
from .inputs_table import InputsTable
from .loading import Level, Look
from .log import Log
from .parameters import DEPTH, INPUT, LINES, POLYGONS, Setting, described, option_help, settings
from .wording import LABELS

HELP = """\
<p>Makes an elevation model (DEM) from contour lines, survey points or soundings. Choose a layer and press Run: \
everything else is optional.</p>
<p>Under <b>More layers</b>, add spot heights, streams, lakes, cliffs or a boundary, and say what each one is.</p>
<p>Read the Log afterwards. It names heights that look wrong, and <b>Places of the warnings</b> shows them on the \
map.</p>
<p>Scroll down for an error map, slopes, contour lines and a report. <b>Help</b> has a short tutorial.</p>"""

#: Where the progress stands after reading, after planning, after the tiles, once the rasters are whole, and after what
#: is derived from them.
READ, PLANNED, DRAWN, FINISHED, DERIVED = 0.1, 0.3, 0.85, 0.9, 0.96
#: The share of the progress that the DEM takes when it is tested too, which takes several more fits.
SHARE_WITH_TEST = 0.4
RASTERS = ("OUTPUT", "UNCERTAINTY")

_RESOLUTION = Setting("RESOLUTION", advanced=False)
_PRODUCT_SETTINGS = settings("INTERVAL Z_FACTOR")


class Dem(Algorithm):
    ROLES = (INPUT, *SURFACE_ROLES)
    SETTINGS = (_RESOLUTION, DEPTH, *_PRODUCT_SETTINGS, *SURFACE_SETTINGS)

    def name(self) -> str:
        return "dem"

    def displayName(self) -> str:
        return "DEM from contours or points"

    def shortDescription(self) -> str:
        return "Interpolates contours, spot heights and soundings to a GeoTIFF elevation model."

    def shortHelpString(self) -> str:
        return HELP.replace("\n", "")

    def tags(self) -> list[str]:
        return ["bathymetry", "contours", "dtm", "elevation", "grid", "interpolation", "rbf", "terrain", "tin"]

    def initAlgorithm(self, config: Any = None) -> None:
        self.add(INPUT, DEPTH, _RESOLUTION)
        self.addParameter(InputsTable())
        like = QgsProcessingParameterRasterLayer("LIKE", LABELS["LIKE"], optional=True)
        self.add_surface(described(like, option_help("like"), advanced=True))
        self.add(*_PRODUCT_SETTINGS)
        self.add_dem_outputs()
        self.add_warnings()
        for name in ("HILLSHADE", "SLOPE", "ASPECT", "CURVATURE"):
            self.add_raster_output(name)
        self.add_layer_output("CONTOUR_LINES", LINES, "The DEM's contour lines, with the fields height and is_index.")
        self.add_test_outputs(with_residuals=False)
        self.add_layer_output("PATCHES", POLYGONS, option_help("patches"))

    def work(self, destinations: Destinations, log: Log) -> dict[str, Any]:
        from .job import Job
        from .layers import write_layer

        share = SHARE_WITH_TEST if "REPORT" in destinations or "RESIDUALS" in destinations else 0.99
        feedback = log.progress.part(0, share)
        job = Job(self.request, log, feedback.part(0, READ))
        plan = job.plan(feedback.part(READ, PLANNED))
        _write_rasters(job, plan, destinations, feedback)
        if "PATCHES" in destinations:
            patches = plan.patches(feedback.part(DERIVED, 0.98))
            write_layer(destinations, "PATCHES", patches, job.crs, feedback.part(0.98, 1))
            destinations.looks["PATCHES"] = Look(Level.VECTOR_OUTPUT, style.outlines)
        if share == SHARE_WITH_TEST:
            _test(job, plan, destinations, log.progress.part(share, 0.99))
        job.write_warnings(destinations, log.progress.part(0.99, 1))
        return {}


def _write_rasters(job: Any, plan: Any, destinations: Destinations, feedback: Any) -> None:
    """Write the DEM and its error map tile by tile, and then what is derived from the DEM."""
    from rbfpu_gis.core.dem.raster_format import BAND_TITLES

    from .geotiff import GeoTiff
    from .products import describe_dem, write_products
    from .provenance import tags_of

    grid, tags = plan.grid, tags_of(job.request, job.options)
    job.log.step(f"Interpolating {grid.cols:,} x {grid.rows:,} cells of " + as_length(grid.cell))
    paths = {name: path for name in RASTERS if (path := destinations.stage(name))}
    with ExitStack() as stack:
        rasters = {
            name: stack.enter_context(closing(GeoTiff(path, grid, job.crs, BAND_TITLES[name.lower()], tags)))
            for name, path in paths.items()
        }
        dem, sigma = rasters["OUTPUT"], rasters.get("UNCERTAINTY")
        for tile in plan.tiles(sigma is not None, feedback.part(PLANNED, DRAWN)):
            dem.write(tile.window, tile.z)
            if sigma is not None and tile.sigma is not None:
                sigma.write(tile.window, tile.sigma)
        if not dem.statistics.count:
            raise InputError(
                Message(
                    "No cell of the DEM has a height. Check that [[bounds]], [[boundary]] and [[like]] cover the "
                    "data, and that [[resolution]] and [[max_distance]] suit it."
                )
            )
        step = (FINISHED - DRAWN) / len(rasters)
        for at, raster in enumerate(rasters.values()):
            raster.finish(feedback.part(DRAWN + at * step, DRAWN + (at + 1) * step))
        describe_dem(dem, sigma, job, destinations)
        write_products(dem, job, tags, destinations, feedback.part(FINISHED, DERIVED))


def _test(job: Any, plan: Any, destinations: Destinations, feedback: Any) -> None:
    """Hold data out, for the residuals and the report. Too little data gets a report without figures."""
    from .provenance import settings_of
    from .testing import deliver

    result = None
    try:
        result = job.validate(plan, (), feedback.part(0, 0.7))
    except InputError as error:
        reason = job.log.worded(error).partition(f" Give “{LABELS['CHECKPOINTS']}”")[0]
        reason += " “Validate DEM” can test it with checkpoints."
        if "RESIDUALS" in destinations:
            raise InputError(f"There are no “{LABELS['RESIDUALS']}” to write. {reason}") from None
        job.log.report([Notice("not_validated", f"The DEM was not tested. {reason}")])
    deliver(result, job, plan, job.layers, settings_of(job.request, job.options), destinations, feedback.part(0.7, 1))
