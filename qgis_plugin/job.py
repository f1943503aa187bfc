"""From a request to a plan: the layers read, given heights, and brought into the DEM's CRS."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rbfpu_gis.core.dem.derivatives import z_factor_of
from rbfpu_gis.core.dem.plan import DemPlan, plan_dem
from rbfpu_gis.core.dem.stored import StoredDem
from rbfpu_gis.core.dem.update import Base, plan_update
from rbfpu_gis.core.dem.water import describe_drainage
from rbfpu_gis.core.geometry.features import Features, Polygon
from rbfpu_gis.core.geometry.grid import Bounds, Grid, grid_like
from rbfpu_gis.core.ingest.guesses import without_implausible
from rbfpu_gis.core.ingest.heights import RawLayer, require_named_field
from rbfpu_gis.core.ingest.polygons import PolygonLayer, PolygonReprojection
from rbfpu_gis.core.ingest.reprojection import Reprojection
from rbfpu_gis.core.ingest.roles import describe_roles, polygon_role
from rbfpu_gis.core.options.inputs import LINE_ROLES, MAIN_ROLES
from rbfpu_gis.core.runtime.errors import OptionError
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.runtime.messages import Message
from rbfpu_gis.core.runtime.notices import Notice
from rbfpu_gis.core.validation.accuracy import Validation, validate_plan
from rbfpu_gis.core.voids.frame import working_crs

from .crs import Crs
from .log import Log
from .reader import Reader, about, crs_of, options_of, read_source
from .request import Raster, Request
from .sources import Source
from .stored_dem import open_dem

#: The share of a job's loading that reading the heights takes; reprojection and polygons are the rest.
READING_SHARE = 0.8
#: Points along each side of an extent that is reprojected, since its sides bend.
EXTENT_STEPS = 21


def check_request(request: Request) -> None:
    """Refuse, before the run, a field that does not exist and a grid that cannot be made."""
    for source in request.sources.values():
        options = options_of(source, request, request.options.read)
        if source.field is not None or "z_field" in options.own:
            names = dict.fromkeys(source.features.fields().names(), ())
            outline = RawLayer(source.features.sourceName(), np.empty((0, 3)), np.empty(0), fields=names)
            with about(source, options):
                require_named_field([outline], options.z_field)
    if request.like is not None:
        _grid_of(request.like)
    crs, cell = request.extent_crs, request.options.grid.resolution
    if request.extent is None or not cell:
        return
    dem_crs = request.target_crs or request.source_crs or request.sources["INPUT"].features.sourceCrs()
    if crs is None or (crs == dem_crs and not crs.isGeographic()):
        Grid.within(_bounds(request.extent), cell)


class Job(Reader):
    """The data of one DEM, all in its CRS.

    If the DEM is one that is `filled`, they are in its working CRS, there may be none, and the polygons that are cut
    out take the place of the `boundary`.
    """

    def __init__(self, request: Request, log: Log, feedback: Feedback, filled: StoredDem | None = None) -> None:
        super().__init__(request, log, feedback, Crs.stated(request.like.crs if request.like else request.target_crs))
        self._source_crs = Crs.stated(request.source_crs)
        self._polygon_roles: list[dict[str, Any]] = []
        base = open_dem(request.rasters["BASE"], request.options.read.nodata) if "BASE" in request.rasters else None
        if filled is not None:
            self.crs, self._heights = working_crs(filled, self.transforms), filled.height_system
        elif base is not None:
            self.crs, self._heights = self.crs or Base.crs_for(base), Base.heights_for(base)
        self.layers, notices = self._read_layers(feedback.part(0, READING_SHARE))
        self.state_units()
        log.report(notice for notice in notices if filled is None or notice.code != "no_crs")
        self.lakes = self._polygons("lakes", feedback.part(0.9, 0.95))
        self.boundary = self._polygons("boundary", feedback.part(0.95, 1))
        self.options = replace(request.options, grid=replace(request.options.grid, bounds=self._extent()))
        self._base = None if base is None else Base(base, self.crs, self.transforms)

    @property
    def z_factor(self) -> float:
        """The length of one unit of height, in the unit of the DEM's CRS."""
        height_metres = None if self._heights is None else self._heights.metres
        map_metres = None if self.crs is None else self.crs.osr.GetLinearUnits()
        return self.request.options.output.z_factor or z_factor_of(height_metres, map_metres)

    def plan(self, feedback: Feedback) -> DemPlan:
        self.log.step("Checking the data and preparing the surface")
        grid = _grid_of(self.request.like) if self.request.like else None
        planner = plan_dem if self._base is None else partial(plan_update, self._base)
        plan = planner(
            self.layers, self.options, lakes=self.lakes, boundary=self.boundary, grid=grid, feedback=feedback
        )
        self.log.report(plan.notices)
        self.roles = [*plan.summary["roles"], *self._polygon_roles]
        for text in describe_roles(self.roles):
            self.log.info(text)
        if drainage := describe_drainage(plan.summary):
            self.log.info("Drainage: " + drainage + ".")
        return plan

    def validate(self, plan: DemPlan, checkpoints: Sequence[Features], feedback: Feedback) -> Validation:
        """Test the planned DEM at the `checkpoints`, or without any at data that is held out."""
        self.log.step("Testing")
        return validate_plan(
            plan,
            self.layers,
            self.options,
            self.request.validation,
            checkpoints=checkpoints,
            lakes=self.lakes,
            boundary=self.boundary,
            feedback=feedback,
        )

    def _read_layers(self, feedback: Feedback) -> tuple[Sequence[Features], list[Notice]]:
        """Return the layers that are not polygons, with their notices, and settle the DEM's CRS and heights."""
        # In the order in which the command reads them: the main inputs, then each supporting role.
        sources = [source for roles in (MAIN_ROLES, *zip(LINE_ROLES)) for source in self._with_role(roles)]
        if not sources:
            return (), []
        self.log.step("Reading the layers")
        read, step = self.request.options.read, 1 / len(sources)
        inputs = [
            self._locate(item, read, feedback.part(at * step, (at + 1) * step)) for at, item in enumerate(sources)
        ]
        reprojection = Reprojection(inputs, self.crs, self.transforms, self._heights)
        layers = reprojection.reproject(self._source_crs, self.request.local_grid)
        self.crs, self._input_crs, self._heights = reprojection.target, inputs[0].crs, reprojection.heights
        return without_implausible([item.reading for item in inputs], layers)[0], reprojection.notices

    def _with_role(self, roles: Sequence[str]) -> list[Source]:
        sources = self.request.sources
        return [source for name, source in sources.items() if source.item.role in roles and name != "CHECKPOINTS"]

    def _polygons(self, role: str, feedback: Feedback) -> tuple[Polygon, ...]:
        polygons: tuple[Polygon, ...] = ()
        sources = self._with_role([role])
        for at, source in enumerate(sources):
            options = options_of(source, self.request, self.request.options.read)
            raw = read_source(source, options, feedback.part(at / len(sources), (at + 1) / len(sources)))
            given, is_local = self._source_crs, self.request.local_grid
            if "source_crs" in options.own:
                given, is_local = None, source.own_crs is None
            reprojection = PolygonReprojection(self.crs, self.transforms, given, is_local, self._heights)
            with about(source, options):
                found = reprojection.reproject(
                    raw.name, [PolygonLayer(raw, crs_of(source))], options if role == "lakes" else None
                )
            self._polygon_roles.append(polygon_role(raw.name, role, found))
            polygons += found
        return polygons

    def _extent(self) -> Bounds | None:
        if self.request.extent is None:
            return None
        west, south, east, north = bounds = _bounds(self.request.extent)
        if (transform := self.transforms.between(Crs.stated(self.request.extent_crs), self.crs)) is None:
            return bounds
        x, y = np.meshgrid(np.linspace(west, east, EXTENT_STEPS), np.linspace(south, north, EXTENT_STEPS))
        x, y = transform(np.column_stack([x.ravel(), y.ravel()])).T
        if not np.isfinite(x).all():
            raise OptionError(Message("[[bounds]] lies outside {crs}. Give one that is nearer the data.", crs=self.crs))
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def _bounds(extent: Any) -> Bounds:
    return extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()


def _grid_of(like: Raster) -> Grid:
    west, north = like.extent.xMinimum(), like.extent.yMaximum()
    geotransform = west, like.extent.width() / like.cols, 0, north, 0, -like.extent.height() / like.rows
    geographic_crs = like.crs.description() if like.crs is not None and like.crs.isGeographic() else None
    return grid_like(like.name, geotransform, like.cols, like.rows, geographic_crs)
