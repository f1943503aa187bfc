"""From a request to a plan: the layers read, given heights, and brought into the DEM's CRS."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from qgis.core import QgsWkbTypes

from rbfpu_gis.core.crs.datums import is_nominally_3d, unit_name
from rbfpu_gis.core.crs.systems import unit_symbol
from rbfpu_gis.core.dem.derivatives import z_factor_of
from rbfpu_gis.core.dem.plan import DemPlan, plan_dem
from rbfpu_gis.core.dem.water import describe_drainage
from rbfpu_gis.core.geometry.features import Features, Polygon
from rbfpu_gis.core.geometry.grid import Bounds, Grid, grid_like
from rbfpu_gis.core.ingest.drawings import drawing_notices
from rbfpu_gis.core.ingest.guesses import without_implausible
from rbfpu_gis.core.ingest.heights import RawLayer, require_named_field
from rbfpu_gis.core.ingest.heights.names import find_name
from rbfpu_gis.core.ingest.polygons import PolygonLayer, PolygonReprojection
from rbfpu_gis.core.ingest.reprojection import LayerWithCrs, Reprojection
from rbfpu_gis.core.ingest.roles import describe_roles, polygon_role, read_layer
from rbfpu_gis.core.ingest.vertical import HeightSystem
from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.core.options.inputs import LINE_ROLES, MAIN_ROLES, InputOptions, options_for
from rbfpu_gis.core.runtime.errors import InputError, OptionError
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.runtime.messages import Message
from rbfpu_gis.core.validation.accuracy import Validation, validate_plan
from rbfpu_gis.core.validation.checkpoints import checkpoint_error_message, checkpoint_notices

from . import style
from .crs import Crs, Transforms
from .destinations import Destinations
from .features import read_features
from .layers import write_layer
from .loading import Level, Look
from .log import Log
from .request import Raster, Request
from .sources import Source
from .wording import CHECKPOINT_KEYS, for_layer

#: The share of a job's loading that reading the heights takes; reprojection and polygons are the rest.
READING_SHARE = 0.8
#: Points along each side of an extent that is reprojected, since its sides bend.
EXTENT_STEPS = 21


def check_request(request: Request) -> None:
    """Refuse, before the run, a field that does not exist and a grid that cannot be made."""
    for source in request.sources.values():
        options = _options_of(source, request, request.options.read)
        if source.field is not None or "z_field" in options.own:
            names = dict.fromkeys(source.features.fields().names(), ())
            outline = RawLayer(source.features.sourceName(), np.empty((0, 3)), np.empty(0), fields=names)
            with _about(source, options):
                require_named_field([outline], options.z_field)
    if request.like is not None:
        _grid_of(request.like)
    crs, cell = request.extent_crs, request.options.grid.resolution
    if request.extent is None or not cell:
        return
    dem_crs = request.target_crs or request.source_crs or request.sources["INPUT"].features.sourceCrs()
    if crs is None or (crs == dem_crs and not crs.isGeographic()):
        Grid.within(_bounds(request.extent), cell)


class Reader:
    """Reads layers for a DEM in `crs` and `heights`. Notices go to the `log` as they arise."""

    def __init__(
        self,
        request: Request,
        log: Log,
        feedback: Feedback,
        crs: Crs | None = None,
        heights: HeightSystem[Crs] | None = None,
    ) -> None:
        self.request, self.log = request, log
        self._transforms = Transforms(request.transform_context, request.wgs84, feedback)
        self.crs, self._input_crs, self._heights = crs, crs, heights
        #: What each input was taken for, once the DEM is planned.
        self.roles: list[dict[str, Any]] = []

    def state_units(self) -> None:
        """Give the log its units, and say where that of the heights is only assumed."""
        length = "units" if self.crs is None else "m" if self.crs.is_geographic else unit_symbol(self.crs.unit_name)
        metres = None if self._heights is None else self._heights.metres
        height = length if metres is None else unit_name(metres) or "units"
        self.log.units = {"length": length, "height": height}
        if metres is None and self.crs is not None:
            self.log.info(f"The heights state no unit, and are taken to be in {height}.")

    @property
    def z_factor(self) -> float:
        """The length of one unit of height, in the unit of the DEM's CRS."""
        height_metres = None if self._heights is None else self._heights.metres
        map_metres = None if self.crs is None else self.crs.osr.GetLinearUnits()
        return self.request.options.output.z_factor or z_factor_of(height_metres, map_metres)

    def write_warnings(self, destinations: Destinations, feedback: Feedback) -> None:
        if "WARNINGS" in destinations:
            places = self.log.warning_places()
            write_layer(destinations, "WARNINGS", places, self.crs, feedback)
            destinations.looks["WARNINGS"] = Look(Level.WARNINGS, style.warnings) if len(places["x"]) else None

    def checkpoints(self, feedback: Feedback) -> list[Features]:
        """The checkpoints, read as the inputs are wherever the request does not say otherwise."""
        own, read = self.request.checkpoints, self.request.options.read
        if own.checkpoints is None:
            return []
        depth = read.depth if own.checkpoint_depth is None else own.checkpoint_depth
        offset = read.z_offset if own.checkpoint_z_offset is None else own.checkpoint_z_offset
        read = replace(read, depth=depth, z_scale=own.checkpoint_z_scale or read.z_scale, z_offset=offset)
        try:
            item = self._locate(own.checkpoints, read, feedback)
            given = Crs.stated(own.checkpoint_crs) or (None if item.crs else self._input_crs)
            reprojection = Reprojection([item], self.crs, self._transforms, self._heights)
            layers = reprojection.reproject(given, self.request.local_grid and given is None)
        except InputError as error:
            raise InputError(checkpoint_error_message(error, CHECKPOINT_KEYS)) from None
        only_ones_with_crs = self.crs is None and reprojection.target is not None
        self.log.report(checkpoint_notices(layers[0].name, reprojection.notices, CHECKPOINT_KEYS, only_ones_with_crs))
        return layers

    def _locate(self, source: Source, read: ReadOptions, feedback: Feedback) -> LayerWithCrs[Crs]:
        options = _options_of(source, self.request, read)
        raw, crs = _read(source, options, feedback), _crs_of(source)
        path = Path(source.layer_uri[1].split("|")[0])
        if is_drawing := path.suffix.lower() == ".dxf":
            self.log.report(drawing_notices(path, raw.name))
        with _about(source, options):
            reading = read_layer(replace(raw, cad=is_drawing), options)
        notices = tuple(replace(item, message=_worded(item.message, source, options)) for item in reading.notices)
        return LayerWithCrs(replace(reading, notices=notices), crs, has_own_crs="source_crs" in options.own)


class Job(Reader):
    """The data of one DEM, all in its CRS."""

    def __init__(self, request: Request, log: Log, feedback: Feedback) -> None:
        super().__init__(request, log, feedback)
        self._source_crs = Crs.stated(request.source_crs)
        read = request.options.read
        self._polygon_roles: list[dict[str, Any]] = []
        # In the order in which the command reads them: the main inputs, then each supporting role.
        sources = [source for roles in (MAIN_ROLES, *zip(LINE_ROLES)) for source in self._with_role(roles)]
        log.step("Reading the layers")
        step = READING_SHARE / len(sources)
        inputs = [
            self._locate(item, read, feedback.part(at * step, (at + 1) * step)) for at, item in enumerate(sources)
        ]
        reprojection = Reprojection(
            inputs, Crs.stated(request.like.crs if request.like else request.target_crs), self._transforms
        )
        layers = reprojection.reproject(self._source_crs, request.local_grid)
        self.layers, _ = without_implausible([item.reading for item in inputs], layers)
        self.crs, self._input_crs = reprojection.target, inputs[0].crs
        self._heights = reprojection.heights
        self.state_units()
        self.log.report(reprojection.notices)
        self.lakes = self._polygons("lakes", feedback.part(0.9, 0.95))
        self.boundary = self._polygons("boundary", feedback.part(0.95, 1))
        self.options = replace(request.options, grid=replace(request.options.grid, bounds=self._extent()))

    def plan(self, feedback: Feedback) -> DemPlan:
        self.log.step("Checking the data and preparing the surface")
        grid = _grid_of(self.request.like) if self.request.like else None
        plan = plan_dem(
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

    def _with_role(self, roles: Sequence[str]) -> list[Source]:
        sources = self.request.sources
        return [source for name, source in sources.items() if source.item.role in roles and name != "CHECKPOINTS"]

    def _polygons(self, role: str, feedback: Feedback) -> tuple[Polygon, ...]:
        polygons: tuple[Polygon, ...] = ()
        sources = self._with_role([role])
        for at, source in enumerate(sources):
            options = _options_of(source, self.request, self.request.options.read)
            raw = _read(source, options, feedback.part(at / len(sources), (at + 1) / len(sources)))
            given, is_local = self._source_crs, self.request.local_grid
            if "source_crs" in options.own:
                given, is_local = None, source.own_crs is None
            reprojection = PolygonReprojection(self.crs, self._transforms, given, is_local, self._heights)
            with _about(source, options):
                found = reprojection.reproject(
                    raw.name, [PolygonLayer(raw, _crs_of(source))], options if role == "lakes" else None
                )
            self._polygon_roles.append(polygon_role(raw.name, role, found))
            polygons += found
        return polygons

    def _extent(self) -> Bounds | None:
        if self.request.extent is None:
            return None
        west, south, east, north = bounds = _bounds(self.request.extent)
        if (transform := self._transforms.between(Crs.stated(self.request.extent_crs), self.crs)) is None:
            return bounds
        x, y = np.meshgrid(np.linspace(west, east, EXTENT_STEPS), np.linspace(south, north, EXTENT_STEPS))
        x, y = transform(np.column_stack([x.ravel(), y.ravel()])).T
        if not np.isfinite(x).all():
            raise OptionError(Message("[[bounds]] lies outside {crs}. Give one that is nearer the data.", crs=self.crs))
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def _options_of(source: Source, request: Request, read: ReadOptions) -> InputOptions:
    """How a layer is read. One without a height field of its own tries the main layer's."""
    options = options_for(source.item, read)
    shared = "Z" if request.use_z else request.sources.get("INPUT", source).field
    if source.field_parameter == "BREAKLINES_Z_FIELD" and shared is not None:
        # Saved models rely on this for their breaklines, which may now also do without heights.
        has_z = request.use_z and QgsWkbTypes.hasZ(source.features.wkbType())
        shared = shared if has_z or find_name(shared, source.features.fields().names()) else None
    elif not options.follows("z_field"):
        shared = None
    wanted = source.field or shared
    return options if "z_field" in options.own or wanted is None else replace(options, z_field=(wanted,))


def _read(source: Source, options: InputOptions, feedback: Feedback) -> RawLayer:
    """Read a layer with only those fields that may be needed."""
    uses_z = options.z_field == ("Z",) and source.field is None and "z_field" not in options.own
    names = needed = source.features.fields().names()
    if options.role in ("shoreline", "boundary") or uses_z:
        needed = []
    elif QgsWkbTypes.geometryType(source.features.wkbType()) == QgsWkbTypes.GeometryType.PolygonGeometry:
        needed = names  # A filled contour has a second field, with its other limit.
    elif chosen := [name for wanted in options.z_field if (name := find_name(wanted, names))]:
        needed = [*chosen, *(f"{name}_uom" for name in chosen)]
    if options.error_field is not None:
        needed = [*needed, field] if (field := find_name(options.error_field, names)) else names
    raw = read_features(source.features, [name for name in names if name in needed], options.where, feedback)
    if options.where is not None and not len(raw.ids):
        raise InputError(f"where={options.where} matches nothing in {raw.name}.")
    return raw


def _crs_of(source: Source) -> Crs | None:
    if "source_crs" in source.item.settings:
        return Crs.stated(source.own_crs)
    crs = Crs.stated(source.features.sourceCrs())
    return crs.horizontal if crs and is_nominally_3d(source.layer_uri[1]) and not crs.osr.IsCompound() else crs


def _worded(message: object, source: Source, options: InputOptions) -> Message:
    """A message about one layer, naming its own field parameter and settings instead of the job's options."""
    if source.field_parameter is not None and "z_field" not in options.own:
        message = for_layer(message, source.field_parameter)
    return options.reworded(message)


@contextmanager
def _about(source: Source, options: InputOptions) -> Iterator[None]:
    """Errors from this block are worded for the layer `source`."""
    try:
        yield
    except InputError as error:
        raise InputError(_worded(error, source, options)) from None


def _bounds(extent: Any) -> Bounds:
    return extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()


def _grid_of(like: Raster) -> Grid:
    west, north = like.extent.xMinimum(), like.extent.yMaximum()
    geotransform = west, like.extent.width() / like.cols, 0, north, 0, -like.extent.height() / like.rows
    geographic_crs = like.crs.description() if like.crs is not None and like.crs.isGeographic() else None
    return grid_like(like.name, geotransform, like.cols, like.rows, geographic_crs)
