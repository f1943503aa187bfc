"""From a request to a plan: the layers read, given heights, and brought into the DEM's CRS."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from rbfpu_gis.core.dem.plan import DemPlan, plan_dem
from rbfpu_gis.core.geometry.features import Features, Polygon
from rbfpu_gis.core.geometry.grid import Bounds, Grid, grid_like
from rbfpu_gis.core.ingest.heights import RawLayer, read_heights, require_named_field
from rbfpu_gis.core.ingest.heights.names import find_name
from rbfpu_gis.core.ingest.polygons import PolygonLayer, PolygonReprojection
from rbfpu_gis.core.ingest.reprojection import LayerWithCrs, Reprojection
from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.core.runtime.errors import InputError, OptionError
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.runtime.messages import Message
from rbfpu_gis.core.runtime.notices import Notice
from rbfpu_gis.core.validation.checkpoints import checkpoint_error_message, checkpoint_notices

from .crs import Crs, Transforms
from .features import read_features
from .request import Like, Request, Source
from .wording import CHECKPOINT_KEYS, for_layer, in_dialog_terms

#: The share of a job's loading that reading the heights takes; reprojection and polygons are the rest.
READING_SHARE = 0.8
#: Points along each side of an extent that is reprojected, since its sides bend.
EXTENT_STEPS = 21


def check_request(request: Request) -> None:
    """Refuse, before the run, a field that does not exist and a grid that cannot be made."""
    for source in request.sources.values():
        if source.field is not None:
            names = dict.fromkeys(source.features.fields().names(), ())
            outline = RawLayer(source.features.sourceName(), np.empty((0, 3)), np.empty(0), fields=names)
            with _as_field_of(source):
                require_named_field([outline], [source.field])
    if request.like is not None:
        _grid_of(request.like)
    crs, cell = request.extent_crs, request.options.grid.resolution
    dem_crs = request.target_crs or request.source_crs or request.sources["INPUT"].features.sourceCrs()
    if request.extent is not None and cell and (crs is None or (crs == dem_crs and not crs.isGeographic())):
        Grid.within(_bounds(request.extent), cell)


def as_feedback(log: Any) -> Feedback:
    return Feedback(lambda done: log.setProgress(100 * done), log.isCanceled)


def report(notices: Iterable[Notice], log: Any) -> None:
    for notice in notices:
        (log.pushWarning if notice.warning else log.pushInfo)(in_dialog_terms(notice))


class Job:
    """The data of one DEM, all in its CRS. Notices go to `log`, QGIS's feedback, as soon as they are known."""

    def __init__(self, request: Request, log: Any, feedback: Feedback) -> None:
        self._request, self._log = request, log
        self._transforms = Transforms(request.transform_context, feedback)
        self._source_crs = Crs.stated(request.source_crs)
        read = request.options.read
        sources = [request.sources[name] for name in ("INPUT", "SPOT_HEIGHTS", "BREAKLINES") if name in request.sources]
        log.setProgressText("Reading the layers")
        step = READING_SHARE / len(sources)
        inputs = [
            self._locate(item, read, feedback.part(at * step, (at + 1) * step)) for at, item in enumerate(sources)
        ]
        reprojection = Reprojection(
            inputs, Crs.stated(request.like.crs if request.like else request.target_crs), self._transforms
        )
        self.layers = reprojection.reproject(self._source_crs, request.local_grid, read.depth or read.z_scale != 1)
        self.crs, self._input_crs = reprojection.target, inputs[0].crs
        report(reprojection.notices, log)
        self.lakes = self._polygons("LAKES", feedback.part(0.9, 0.95))
        self.boundary = self._polygons("BOUNDARY", feedback.part(0.95, 1))
        self.options = replace(request.options, grid=replace(request.options.grid, bounds=self._extent()))

    def plan(self, feedback: Feedback) -> DemPlan:
        self._log.setProgressText("Checking the data and preparing the surface")
        grid = _grid_of(self._request.like) if self._request.like else None
        plan = plan_dem(
            self.layers, self.options, lakes=self.lakes, boundary=self.boundary, grid=grid, feedback=feedback
        )
        report(plan.notices, self._log)
        return plan

    def checkpoints(self, feedback: Feedback) -> list[Features]:
        """The checkpoints, read as the inputs are wherever the request does not say otherwise."""
        own, read = self._request.checkpoints, self._request.options.read
        if own.checkpoints is None:
            return []
        depth = read.depth if own.checkpoint_depth is None else own.checkpoint_depth
        read = replace(read, depth=depth, z_scale=own.checkpoint_z_scale or read.z_scale)
        try:
            item = self._locate(own.checkpoints, read, feedback)
            given = Crs.stated(own.checkpoint_crs) or (None if item.crs else self._input_crs)
            reprojection = Reprojection([item], self.crs, self._transforms)
            layers = reprojection.reproject(given, self._request.local_grid and given is None, is_rescaled=False)
        except InputError as error:
            raise InputError(checkpoint_error_message(error, CHECKPOINT_KEYS)) from None
        only_ones_with_crs = self.crs is None and reprojection.target is not None
        report(checkpoint_notices(layers[0].name, reprojection.notices, CHECKPOINT_KEYS, only_ones_with_crs), self._log)
        return layers

    def _read(self, source: Source, read: ReadOptions, feedback: Feedback) -> tuple[RawLayer, ReadOptions]:
        """A layer without a field of its own tries the main layer's, as every input tries --z-field."""
        names, request = source.features.fields().names(), self._request
        wanted = source.field or ("Z" if request.use_z else request.sources["INPUT"].field)
        if source.role.field is None or (request.use_z and source.field is None):
            names = []
        elif wanted and (name := find_name(wanted, names)):
            names = [other for other in names if other in (name, f"{name}_uom")]
        raw = read_features(source.features, names, feedback)
        return raw, replace(read, z_field=(wanted,) if wanted else ())

    def _locate(self, source: Source, read: ReadOptions, feedback: Feedback) -> LayerWithCrs[Crs]:
        raw, read = self._read(source, read, feedback)
        crs = Crs.stated(source.features.sourceCrs())
        is_drawing = source.layer_uri[1].split("|")[0].lower().endswith(".dxf")
        with _as_field_of(source):
            reading = read_heights(replace(raw, unit=crs.vertical_unit if crs else None, cad=is_drawing), read)
        notices = (replace(item, message=for_layer(item.message, source.role.field)) for item in reading.notices)
        is_break = source.role.name == "BREAKLINES"
        layers = (
            replace(item, role="breaklines") if is_break and item.offsets is not None else item
            for item in reading.layers
        )
        return LayerWithCrs(replace(reading, layers=tuple(layers), notices=tuple(notices)), crs)

    def _polygons(self, name: str, feedback: Feedback) -> tuple[Polygon, ...]:
        if (source := self._request.sources.get(name)) is None:
            return ()
        raw, read = self._read(source, self._request.options.read, feedback)
        shapes = PolygonLayer(raw, Crs.stated(source.features.sourceCrs()))
        reprojection = PolygonReprojection(self.crs, self._transforms, self._source_crs, self._request.local_grid)
        with _as_field_of(source):
            return reprojection.reproject(raw.name, [shapes], read if source.role.field else None)

    def _extent(self) -> Bounds | None:
        if self._request.extent is None:
            return None
        west, south, east, north = bounds = _bounds(self._request.extent)
        if (transform := self._transforms.between(Crs.stated(self._request.extent_crs), self.crs)) is None:
            return bounds
        x, y = np.meshgrid(np.linspace(west, east, EXTENT_STEPS), np.linspace(south, north, EXTENT_STEPS))
        x, y = transform(np.column_stack([x.ravel(), y.ravel()])).T
        if not np.isfinite(x).all():
            raise OptionError(Message("[[bounds]] lies outside {crs}. Give one that is nearer the data.", crs=self.crs))
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())


@contextmanager
def _as_field_of(source: Source) -> Iterator[None]:
    """In errors from this block, the option z_field means the field parameter of `source`."""
    try:
        yield
    except InputError as error:
        raise InputError(for_layer(error, source.role.field)) from None


def _bounds(extent: Any) -> Bounds:
    return extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()


def _grid_of(like: Like) -> Grid:
    west, north = like.extent.xMinimum(), like.extent.yMaximum()
    geotransform = west, like.extent.width() / like.cols, 0, north, 0, -like.extent.height() / like.rows
    geographic_crs = like.crs.description() if like.crs is not None and like.crs.isGeographic() else None
    return grid_like(like.name, geotransform, like.cols, like.rows, geographic_crs)
