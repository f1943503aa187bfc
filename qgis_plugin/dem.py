"""rbfpu:dem, which makes a DEM from contours and points."""

from __future__ import annotations

import math
from contextlib import ExitStack, closing
from dataclasses import asdict
from typing import Any

from qgis.core import (
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
)

from rbfpu_gis import __version__
from rbfpu_gis.core.runtime.errors import InputError
from rbfpu_gis.core.runtime.messages import Message

from .algorithm import DRAINAGE, SHARED_SETTINGS, WATER_LEVEL, Algorithm
from .destinations import Destinations
from .parameters import (
    BOUNDARY,
    BREAKLINES,
    CLIFFS,
    INPUT,
    LAKES,
    LINES,
    POLYGONS,
    SHORELINE,
    SINKS,
    SPOT_HEIGHTS,
    STREAMS,
    described,
    option_help,
    settings,
)
from .style import LAND, STANDARD_ERROR, WATER, Ramp
from .wording import LABELS

HELP = """\
<p>Makes a smooth elevation model from contour lines, survey points or soundings. Choose a layer and press Run: \
everything else is optional.</p>
<p>Heights come from the <b>Height field</b>, or else from the geometry's Z, or else from the only field that can \
hold them. Features without a height are skipped and counted, never read as zero.</p>
<p>The <b>Cell size</b> follows the spacing of the data, unless you give one in the unit of the DEM's CRS. Layers \
may be in different CRSs; data in degrees gets a local projection.</p>
<p>The surface may crease at <b>Breaklines</b> and jump at <b>Cliffs</b>; neither needs heights. It meets the \
<b>Shoreline</b> at the water level, is flat in <b>Lakes</b>, and ends at the <b>Boundary</b> or at the outermost \
data.</p>
<p>The ground falls along <b>Streams</b>. <b>Clear false sinks</b> makes the rest of the DEM drain too, except for \
the hollows that the data shows and the <b>Sinks to keep</b>.</p>
<p>To join depths to heights, or to weight a layer by its error, use <b>Layers with their own settings</b>, under \
Advanced.</p>
<p><b>Standard error</b> maps how far each cell may be off.</p>
<p>Read the Log afterwards: it names likely blunders, crossing contours and strays, and says where they are. \
<b>Places of the warnings</b> puts them on the map.</p>"""

#: Where the progress stands after reading, after planning, after the tiles, once the rasters are whole, and after what
#: is derived from them.
READ, PLANNED, DRAWN, FINISHED, DERIVED = 0.1, 0.3, 0.85, 0.9, 0.96
#: A DEM is drawn in blues if this share of its range lies below zero.
WATER_SHARE = 0.9
RASTERS = ("OUTPUT", "UNCERTAINTY")
DERIVED_RASTERS = ("HILLSHADE", "SLOPE", "ASPECT", "CURVATURE")

_RESOLUTION, _DEPTH = settings("RESOLUTION DEPTH", advanced=False)
_ADVANCED = settings("SMOOTHING MAX_DISTANCE EXTRAPOLATE HULL INTERVAL Z_FACTOR")


class Dem(Algorithm):
    ROLES = (INPUT, SPOT_HEIGHTS, BREAKLINES, CLIFFS, STREAMS, SINKS, SHORELINE, LAKES, BOUNDARY)
    SETTINGS = (_RESOLUTION, _DEPTH, *_ADVANCED, *SHARED_SETTINGS)
    ramps: dict[str, tuple[tuple[str, ...], float, float]]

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
        self.add(INPUT, _DEPTH, _RESOLUTION, SPOT_HEIGHTS, BREAKLINES, CLIFFS, SHORELINE, WATER_LEVEL, LAKES, BOUNDARY)
        self.add(STREAMS, DRAINAGE, SINKS)
        self.add_place(advanced=False)
        self.add(*_ADVANCED)
        like = QgsProcessingParameterRasterLayer("LIKE", LABELS["LIKE"], optional=True)
        self.addParameter(described(like, option_help("like"), advanced=True))
        self.add_advanced()
        dem = QgsProcessingParameterRasterDestination("OUTPUT", LABELS["OUTPUT"])
        self.addParameter(described(dem, "A GeoTIFF. An earlier file is replaced only once the new one is whole."))
        extra = {"optional": True, "createByDefault": False}
        sigma = QgsProcessingParameterRasterDestination("UNCERTAINTY", LABELS["UNCERTAINTY"], **extra)
        self.addParameter(described(sigma, option_help("uncertainty")))
        for name in DERIVED_RASTERS:
            raster = QgsProcessingParameterRasterDestination(name, LABELS[name], **extra)
            self.addParameter(described(raster, option_help(name.lower())))
        lines = QgsProcessingParameterFeatureSink("CONTOUR_LINES", LABELS["CONTOUR_LINES"], LINES, **extra)
        self.addParameter(described(lines, "The DEM's contour lines, with the fields height and is_index."))
        patches = QgsProcessingParameterFeatureSink("PATCHES", LABELS["PATCHES"], POLYGONS, **extra)
        self.addParameter(described(patches, option_help("patches")))
        self.add_warnings()

    def work(self, destinations: Destinations, log: Any) -> dict[str, Any]:
        from rbfpu_gis.core.dem.raster_format import BAND_TITLES

        from .geotiff import GeoTiff
        from .job import Job, as_feedback
        from .layers import write_layer

        feedback = as_feedback(log)
        job = Job(self.request, log, feedback.part(0, READ))
        plan = job.plan(feedback.part(READ, PLANNED))
        grid, tags = plan.grid, self._tags(job)
        log.setProgressText(f"Interpolating {grid.cols:,} x {grid.rows:,} cells of {grid.cell:g}")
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
            self._derive(dem, job, destinations, log, feedback.part(FINISHED, DERIVED))
        if "PATCHES" in destinations:
            patches = plan.patches(feedback.part(DERIVED, 0.98))
            write_layer(destinations, "PATCHES", patches, job.crs, feedback.part(0.98, 0.99))
        if "WARNINGS" in destinations:
            write_layer(destinations, "WARNINGS", job.warning_places(), job.crs, feedback.part(0.99, 1))
        is_water = self.request.options.read.depth or heights.least < -WATER_SHARE * (heights.greatest - heights.least)
        self.ramps = {"OUTPUT": (WATER if is_water else LAND, heights.least, heights.greatest)}
        if sigma is not None:
            self.ramps["UNCERTAINTY"] = (STANDARD_ERROR, 0.0, sigma.statistics.greatest)
        filled = heights.count / (grid.cols * grid.rows)
        log.pushInfo(
            f"Heights from {heights.least:.6g} to {heights.greatest:.6g} in {filled:.0%} of the "
            f"cells, by the method {job.options.method.method}. CRS: {job.crs or 'none'}."
        )
        return {}

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, Any]:
        for name, ramp in self.ramps.items():
            Ramp(*ramp).attach(self.results[name], context)
        return super().postProcessAlgorithm(context, feedback)

    def _derive(self, dem: Any, job: Any, destinations: Destinations, log: Any, feedback: Any) -> None:
        """Write the outputs that are made from the finished `dem`."""
        from rbfpu_gis.core.dem.contour_lines import choose_interval

        from .layers import write_layer
        from .products import contour_lines, write_derivatives

        if paths := {name.lower(): path for name in DERIVED_RASTERS if (path := destinations.stage(name))}:
            log.pushInfo(f"Slopes are made with a z-factor of {job.z_factor:.6g}.")
            write_derivatives(dem, paths, job.crs, self._tags(job), job.z_factor, feedback.part(0, 0.5))
        if "CONTOUR_LINES" in destinations:
            interval = choose_interval(job.options.output.interval, dem.statistics.least, dem.statistics.greatest)
            log.pushInfo(f"The contour lines have an interval of {interval:g}.")
            columns = contour_lines(dem, interval, feedback.part(0.5, 0.8))
            write_layer(destinations, "CONTOUR_LINES", columns, job.crs, feedback.part(0.8, 1))

    def _tags(self, job: Any) -> dict[str, str]:
        """How the raster was made. Layers go by their names, since a source may hold a database's password."""
        from rbfpu_gis.core.dem.raster_format import provenance_tags
        from rbfpu_gis.core.options.inputs import MAIN_ROLES, input_record, names_by_role

        options, request = job.options, self.request
        records = [input_record(source.item, source.features.sourceName()) for source in request.sources.values()]
        chosen = asdict(options.read) | asdict(options.terrain) | asdict(options.grid) | asdict(options.method)
        chosen |= {
            "z_field": ["Z"] if request.use_z else [item.field for item in request.sources.values() if item.field],
            "source_crs": "local" if request.local_grid else _text(request.source_crs),
            "crs": _text(request.target_crs),
            "like": request.like and request.like.name,
            "z_range": options.terrain.z_range
            and [end if math.isfinite(end) else None for end in options.terrain.z_range],
            **names_by_role([(record["role"], record["name"]) for record in records]),
        }
        names = [record["name"] for record in records if record["role"] in (*MAIN_ROLES, "breaklines")]
        return provenance_tags(f"rbfpu-gis {__version__} in QGIS", names, chosen, records)


def _text(crs: Any) -> str | None:
    return None if crs is None else crs.authid() or crs.toProj()
