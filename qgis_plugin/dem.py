"""rbfpu:dem, which makes a DEM from contours and points."""

from __future__ import annotations

from functools import partial
from typing import Any

from qgis.core import QgsProcessingParameterRasterLayer

from rbfpu_gis.core.runtime.errors import InputError
from rbfpu_gis.core.runtime.messages import as_length
from rbfpu_gis.core.runtime.notices import Notice

from . import style
from .algorithm import PRODUCT_SETTINGS, SURFACE_ROLES, SURFACE_SETTINGS, Algorithm
from .destinations import Destinations
from .inputs_table import InputsTable
from .loading import Level, Look
from .log import Log
from .parameters import DEPTH, INPUT, POLYGONS, Setting, described, option_help
from .wording import LABELS

HELP = """\
<p>Makes an elevation model (DEM) from contour lines, survey points or soundings. Choose a layer and press Run: \
everything else is optional.</p>
<p>Under <b>More layers</b>, add spot heights, streams, lakes, cliffs or a boundary, and say what each one is.</p>
<p>Read the Log afterwards. It names heights that look wrong, and <b>Places of the warnings</b> shows them on the \
map.</p>
<p>Scroll down for an error map, slopes, contour lines and a report. <b>Help</b> has a short tutorial.</p>"""

#: Where the progress stands after reading, after planning, and once the rasters are written.
READ, PLANNED, WRITTEN = 0.1, 0.3, 0.96
#: The share of the progress that the DEM takes when it is tested too, which takes several more fits.
SHARE_WITH_TEST = 0.4

_RESOLUTION = Setting("RESOLUTION", advanced=False)


class Dem(Algorithm):
    ROLES = (INPUT, *SURFACE_ROLES)
    SETTINGS = (_RESOLUTION, DEPTH, *PRODUCT_SETTINGS, *SURFACE_SETTINGS)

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
        self.add(*PRODUCT_SETTINGS)
        self.add_dem_outputs(LABELS["OUTPUT"])
        self.add_test_outputs(with_residuals=False)
        self.add_layer_output("PATCHES", POLYGONS, option_help("patches"))

    def work(self, destinations: Destinations, log: Log) -> dict[str, Any]:
        from rbfpu_gis.core.dem.raster_format import model_tags

        from .job import Job
        from .layers import write_layer
        from .products import Layout, write_dem
        from .provenance import tags_of

        share = SHARE_WITH_TEST if "REPORT" in destinations or "RESIDUALS" in destinations else 0.99
        feedback = log.progress.part(0, share)
        job = Job(self.request, log, feedback.part(0, READ))
        plan = job.plan(feedback.part(READ, PLANNED))
        log.step(f"Interpolating {plan.grid.cols:,} x {plan.grid.rows:,} cells of " + as_length(plan.grid.cell))
        layout = Layout(plan.grid, job.crs, tags_of(self.request, job.options) | model_tags(plan.summary), job.z_factor)
        tiles = partial(plan.tiles, "UNCERTAINTY" in destinations)
        write_dem(tiles, layout, job, destinations, feedback.part(PLANNED, WRITTEN))
        if "PATCHES" in destinations:
            patches = plan.patches(feedback.part(WRITTEN, 0.98))
            write_layer(destinations, "PATCHES", patches, job.crs, feedback.part(0.98, 1))
            destinations.looks["PATCHES"] = Look(Level.VECTOR_OUTPUT, style.outlines)
        if share == SHARE_WITH_TEST:
            _test(job, plan, destinations, log.progress.part(share, 0.99))
        job.write_warnings(destinations, log.progress.part(0.99, 1))
        return {}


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
