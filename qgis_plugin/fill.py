"""rbfpu:fill, which fills the voids of an existing DEM."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qgis.core import QgsProcessingParameterRasterLayer

from rbfpu_gis.core.options.fill import FillOptions
from rbfpu_gis.core.runtime.errors import OptionError
from rbfpu_gis.core.runtime.messages import Message

from .algorithm import DATA_SETTINGS, PRODUCT_SETTINGS, THREADS, Algorithm
from .destinations import Destinations
from .inputs_table import InputsTable
from .log import Log
from .parameters import (
    BREAKLINES,
    CLIFFS,
    LAKES,
    LINES,
    POLYGONS,
    SHORELINE,
    SPOT_HEIGHTS,
    STREAMS,
    Role,
    Setting,
    described,
    settings,
)
from .request import Request
from .wording import LABELS

HELP = """\
<p>Fills the holes in an existing elevation model (DEM), and carries ridges and valleys across them. Every other cell \
keeps its exact value, and the grid stays as it is.</p>
<p><b>Cut out and refill</b> removes buildings, bridges or clouds too.</p>
<p>Under <b>More layers</b>, add any contours, points or streams that should guide the fill.</p>"""

#: Where the progress stands after reading the layers, and after finding the voids.
READ, PLANNED = 0.05, 0.2

_REPLACE = Role(
    "REPLACE",
    None,
    (POLYGONS, LINES),
    "Polygons whose cells are cut out and filled too.",
    "boundary",
    is_advanced=False,
)
_GUIDES = (SPOT_HEIGHTS, BREAKLINES, CLIFFS, STREAMS, SHORELINE, LAKES)
_REACH = (
    Setting("EXTRAPOLATE", help="Also fill the holes that touch the raster's edge."),
    Setting("MAX_DISTANCE", help="Leave the cells that are farther than this from any height empty."),
)
_GUIDE_SETTINGS = settings("WATER_LEVEL DEPTH")


class Fill(Algorithm):
    ROLES = (_REPLACE, *_GUIDES)
    SETTINGS = (*_REACH, *_GUIDE_SETTINGS, *DATA_SETTINGS, *PRODUCT_SETTINGS, THREADS)

    def name(self) -> str:
        return "fill"

    def displayName(self) -> str:
        return "Fill holes in a DEM"

    def shortDescription(self) -> str:
        return "Fills the voids of a raster DEM, and cuts out and refills polygons."

    def shortHelpString(self) -> str:
        return HELP.replace("\n", "")

    def tags(self) -> list[str]:
        return ["buildings", "dem", "dtm", "elevation", "fill", "gaps", "nodata", "voids"]

    def initAlgorithm(self, config: Any = None) -> None:
        dem = QgsProcessingParameterRasterLayer("INPUT", "DEM with holes")
        self.addParameter(described(dem, "A raster with one band of heights. It is never changed."))
        self.add(_REPLACE)
        self.addParameter(InputsTable())
        self.add(*_REACH, *_GUIDES, *_GUIDE_SETTINGS)
        self.add_reading()
        self.add(*PRODUCT_SETTINGS, THREADS)
        self.add_dem_outputs("Filled DEM")

    def check(self, request: Request) -> None:
        for name, source in request.sources.items():
            if source.item.role in ("sinks", "boundary") and name != _REPLACE.name:
                message = Message(
                    "[[input]] {name}: A fill takes no layer with the role {role}. To cut polygons out, use {cure}.",
                    name=name,
                    role=source.item.role,
                    cure=f"“{LABELS['REPLACE']}”",
                )
                raise OptionError(message)

    def work(self, destinations: Destinations, log: Log) -> dict[str, Any]:
        from rbfpu_gis.core.dem.derivatives import DERIVATIVES
        from rbfpu_gis.core.ingest.roles import describe_roles
        from rbfpu_gis.core.voids.fill import plan_fill

        from .job import Job
        from .products import Layout, write_dem
        from .provenance import fill_tags
        from .stored_dem import open_dem

        options = self.request.options
        options = replace(options, output=replace(options.output, uncertainty="UNCERTAINTY" in destinations))
        dem = open_dem(self.request.rasters["INPUT"], options.read.nodata)
        z_factor = dem.z_factor([name for name in DERIVATIVES if name.upper() in destinations])
        job = Job(self.request, log, log.progress.part(0, READ), filled=dem)
        log.step("Finding the holes")
        fill = FillOptions(extrapolate=options.grid.extrapolate, max_distance=options.grid.max_distance)
        step = log.progress.part(READ, PLANNED)
        plan = plan_fill(
            dem, fill, options, job.transforms, replaced=job.boundary, layers=job.layers, lakes=job.lakes, feedback=step
        )
        log.report(plan.notices)
        for text in describe_roles(plan.summary["roles"]):
            log.info(text)
        voids = plan.summary["voids"]
        log.step(f"Filling {voids:,} hole{'s' * (voids != 1)}")
        tags = fill_tags(self.request, dem.name) | dict(dem.tags)
        layout = Layout(plan.grid, dem.crs, tags, options.output.z_factor or z_factor, plan.dtype, dem)
        count = write_dem(plan.tiles, layout, job, destinations, log.progress.part(PLANNED, 0.99))
        log.info(f"Cells filled: {count - plan.summary['cells_kept']:,}. Still empty: {dem.rows * dem.cols - count:,}.")
        job.write_warnings(destinations, log.progress.part(0.99, 1))
        return {}
