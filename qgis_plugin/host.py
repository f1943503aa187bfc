"""The pipeline's host in QGIS: sources are layers, and targets are the algorithm's destinations."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rbfpu_gis import __version__
from rbfpu_gis.core.crs.datums import is_nominally_3d, unit_name
from rbfpu_gis.core.crs.systems import unit_symbol
from rbfpu_gis.core.dem.contour_lines import trace_contours
from rbfpu_gis.core.dem.derivatives import ReadHeights
from rbfpu_gis.core.dem.raster_format import Band, RasterSpec
from rbfpu_gis.core.dem.stored import StoredDem
from rbfpu_gis.core.dem.terrain import Columns
from rbfpu_gis.core.geometry.boxes import Bounds, bounds_of
from rbfpu_gis.core.geometry.features import Features, Polygon
from rbfpu_gis.core.geometry.grid import Grid, grid_like
from rbfpu_gis.core.ingest.drawings import drawing_notices
from rbfpu_gis.core.ingest.heights import RawLayer, require_named_field
from rbfpu_gis.core.ingest.polygons import PolygonLayer, PolygonReprojection
from rbfpu_gis.core.ingest.reprojection import LayerWithCrs, Reprojection
from rbfpu_gis.core.ingest.roles import read_layer
from rbfpu_gis.core.options import OUTPUTS, Options, ReadOptions
from rbfpu_gis.core.options.inputs import Input, InputOptions
from rbfpu_gis.core.options.roles import MAIN_ROLES
from rbfpu_gis.core.runtime.errors import InputError, OptionError
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.runtime.messages import Message
from rbfpu_gis.core.runtime.notices import Notice
from rbfpu_gis.core.validation.tables import checkpoint_error_message, checkpoint_notices
from rbfpu_gis.pipeline import host
from rbfpu_gis.pipeline.host import Host, Inputs, Reference, Size
from rbfpu_gis.pipeline.job import Job

from . import geotiff
from .crs import Crs, Transforms
from .destinations import Destinations
from .features import count_features, read_source
from .geotiff import open_dem
from .layers import write_layer
from .log import Log
from .request import Raster, Request
from .sources import Source
from .wording import CHECKPOINT_KEYS

#: Points along each side of an extent that is reprojected, since its sides bend.
EXTENT_STEPS = 21


def job_of(request: Request, destinations: Destinations, log: Log) -> Job:
    """Return the job that a `request` asks for, with the outputs among the `destinations`."""
    sources, rasters = dict(request.sources), request.rasters
    checkpoints, replaced = sources.pop("CHECKPOINTS", None), sources.pop("REPLACE", None)
    fields = dict.fromkeys(source.field for source in sources.values() if source.field)
    options = request.options.changed(
        z_field=("Z",) if request.use_z else tuple(fields),
        source_crs="local" if request.local_grid else Crs.stated(request.source_crs),
        crs=Crs.stated(request.target_crs),
        like=rasters.get("LIKE"),
        base=rasters.get("BASE"),
        dem=rasters.get("DEM"),
        checkpoints=checkpoints and [checkpoints],
        checkpoint_crs=Crs.stated(request.options.checks.checkpoint_crs),
        replace=replaced and [replaced.as_input()],
        **{key: key.upper() in destinations or None for key in OUTPUTS if key != "output"},
    )
    inputs, qgis = [source.as_input() for source in sources.values()], QgisHost(request, destinations, log)
    return Job.of(request.command, inputs, options, qgis, raster=rasters.get("INPUT"), script=request.script)


def check_request(request: Request) -> None:
    """Refuse, before the run, a field that does not exist and a grid that cannot be made."""
    for source in request.sources.values():
        options = request.options_of(source, request.options.read)
        if source.field is not None or "z_field" in options.own:
            names = dict.fromkeys(source.features.fields().names(), ())
            outline = RawLayer(source.name, np.empty((0, 3)), np.empty(0), fields=names)
            with source.errors_worded(options):
                require_named_field([outline], options.z_field)
    if request.like is not None:
        _grid_of(request.like)
    crs, cell = request.extent_crs, request.options.grid.resolution
    if request.extent is None or not cell:
        return
    dem_crs = request.target_crs or request.source_crs or request.sources["INPUT"].features.sourceCrs()
    if crs is None or (crs == dem_crs and not crs.isGeographic()):
        Grid.within(_bounds(request.extent), cell)


class QgisHost(Host):
    """Reads the layers of a `request` and writes to the `destinations`, through QGIS and its own GDAL."""

    software = f"rbfpu-gis {__version__} in QGIS"

    def __init__(self, request: Request, destinations: Destinations, log: Log) -> None:
        self._request, self._destinations, self._log = request, destinations, log
        self.systems = Transforms(request.transform_context, request.wgs84, log.progress)
        #: The CRS of the first layer that was read, which checkpoints without one are taken to have.
        self._first_crs: list[Crs | None] = []

    def name_of(self, source: Any) -> str:
        return str((source.source if isinstance(source, Input) else source).name)

    def names_in_messages(self, inputs: Sequence[Input]) -> list[str]:
        return [self.name_of(item) for item in inputs]

    def format_of(self, item: Input) -> Hashable:
        return item.source.layer_uri[0]

    def size_of(self, item: Input, options: Options, is_rough: bool) -> Size:
        return Size(*count_features(item.source.features))

    def asked_grid(self, options: Options) -> tuple[Grid | None, Any]:
        like = options.grid.like
        return (None, options.grid.crs) if like is None else (_grid_of(like), Crs.stated(like.crs))

    def read(
        self, inputs: Sequence[Input], options: Options, into: Reference, feedback: Feedback, only_start: bool = False
    ) -> Inputs:
        located = []
        for item, step in feedback.each(inputs):
            own = self._request.options_of(item.source, options.read)
            most = host.START_POINTS if only_start and item.role in MAIN_ROLES else None
            located.append(_located(item.source, next(read_source(item.source, own, step, most)), own))
        return self._reprojected(located, options.read, into)

    def read_in_parts(
        self, inputs: Sequence[Input], names: Sequence[str], options: Options, into: Reference, feedback: Feedback
    ) -> Iterator[Inputs]:
        (source,) = (item.source for item in inputs)
        own = self._request.options_of(source, options.read)

        def read(raw: RawLayer, into: Reference) -> Inputs:
            return self._reprojected([_located(source, raw, own)], options.read, into)

        return host.in_one_reference(read_source(source, own, feedback, host.PART_POINTS), read, into)

    def read_polygons(self, item: Input, options: Options, into: Reference, feedback: Feedback) -> tuple[Polygon, ...]:
        source = item.source
        own, (given, is_local) = self._request.options_of(source, options.read), _source_crs(options.read)
        raw = next(read_source(source, own, feedback))
        if "source_crs" in own.own:
            given, is_local = None, source.own_crs is None
        reprojection = PolygonReprojection(into.crs, self.systems, given, is_local, into.heights)
        with source.errors_worded(own):
            layers = [PolygonLayer(raw, _crs_of(source))]
            return reprojection.reproject(raw.name, layers, own if item.role == "lakes" else None)

    def read_checkpoints(
        self, options: Options, into: Reference, near: Bounds, feedback: Feedback
    ) -> tuple[list[Features], list[Notice]]:
        checks, (source,) = options.checks, options.checks.checkpoints
        stated = {key: getattr(checks, f"checkpoint_{key}") for key in ("depth", "z_scale", "z_offset")}
        read = replace(options.read, **{key: value for key, value in stated.items() if value is not None})
        own = self._request.options_of(source, read)
        try:
            item = _located(source, next(read_source(source, own, feedback)), own)
            given = checks.checkpoint_crs or (None if item.crs else [*self._first_crs, into.crs][0])
            reprojection = Reprojection([item], into.crs, self.systems, into.heights)
            layers = reprojection.reproject(given, self._request.local_grid and given is None)
        except InputError as error:
            raise InputError(checkpoint_error_message(error, CHECKPOINT_KEYS)) from None
        only_ones_with_crs = into.crs is None and reprojection.target is not None
        return layers, checkpoint_notices(source.name, reprojection.notices, CHECKPOINT_KEYS, only_ones_with_crs)

    def open_dem(self, source: Any, key: str, options: Options) -> AbstractContextManager[StoredDem]:
        return nullcontext(open_dem(source, options.read.nodata, options.read.band))

    def use_reference(self, reference: Reference, options: Options) -> Options:
        crs, metres = reference.crs, reference.height_metres
        length = "units" if crs is None else "m" if crs.is_geographic else unit_symbol(crs.unit_name)
        height = length if metres is None else unit_name(metres) or "units"
        if metres is None and crs is not None and not self._log.units:
            self._log.info(f"The heights state no unit, and are taken to be in {height}.")
        self._log.units = {"length": length, "height": height}
        return options if self._request.extent is None else options.changed(bounds=self._extent_in(crs))

    def new_raster(
        self, path: Path, spec: RasterSpec, threads: int | None, feedback: Feedback
    ) -> AbstractContextManager[Band]:
        return geotiff.new_raster(path, spec, feedback)

    def open_written(self, path: Path) -> AbstractContextManager[ReadHeights]:
        return geotiff.open_written(path)

    def trace_contours(
        self, target: Any, grid: Grid, read: ReadHeights, interval: float, feedback: Feedback
    ) -> Iterable[Columns]:
        try:
            from contourpy import contour_generator
        except ImportError:
            return [geotiff.traced_by_gdal(target, interval, feedback)]
        return trace_contours(grid, read, interval, contour_generator, feedback)

    def write_layer(self, key: str, target: Any, parts: Iterable[Columns], crs: Any, feedback: Feedback) -> None:
        tables = list(parts)
        columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        write_layer(self._destinations, key.upper(), target, columns, crs, feedback)

    def worded(self, message: str) -> str:
        return self._log.worded(message)

    def _reprojected(self, located: Sequence[LayerWithCrs[Crs]], read: ReadOptions, into: Reference) -> Inputs:
        """Return the layers that were `located` in one CRS."""
        lacking = [item for item in located if item.crs is None]
        reprojection = Reprojection(located, into.crs, self.systems, into.heights)
        layers = reprojection.reproject(*_source_crs(read))
        self._first_crs = self._first_crs or [located[0].crs]
        assumed = next((item.crs for item in lacking if item.crs is not None), None)
        return Inputs(tuple(layers), reprojection.target, tuple(reprojection.notices), reprojection.heights, assumed)

    def _extent_in(self, crs: Crs | None) -> Bounds:
        """Return the extent that is asked for, in the DEM's `crs`."""
        west, south, east, north = bounds = _bounds(self._request.extent)
        if (transform := self.systems.between(Crs.stated(self._request.extent_crs), crs)) is None:
            return bounds
        x, y = np.meshgrid(np.linspace(west, east, EXTENT_STEPS), np.linspace(south, north, EXTENT_STEPS))
        xy = transform(np.column_stack([x.ravel(), y.ravel()]))
        if not np.isfinite(xy).all():
            raise OptionError(Message("[[bounds]] lies outside {crs}. Give one that is nearer the data.", crs=crs))
        return bounds_of([xy])


def _located(source: Source, raw: RawLayer, options: InputOptions) -> LayerWithCrs[Crs]:
    """Return the features of a layer with their heights and their CRS."""
    path = Path(source.layer_uri[1].split("|")[0])
    is_drawing = path.suffix.lower() == ".dxf"
    with source.errors_worded(options):
        reading = read_layer(replace(raw, cad=is_drawing), options)
    notices = [replace(notice, message=source.worded(notice.message, options)) for notice in reading.notices]
    reading = replace(reading, notices=(*(drawing_notices(path, raw.name) if is_drawing else ()), *notices))
    return LayerWithCrs(reading, _crs_of(source), has_own_crs="source_crs" in options.own)


def _source_crs(read: ReadOptions) -> tuple[Crs | None, bool]:
    """Return the CRS that is given for the inputs, and whether they are on a site grid instead."""
    return (None, True) if read.source_crs == "local" else (read.source_crs, False)


def _crs_of(source: Source) -> Crs | None:
    if "source_crs" in source.item.settings:
        return Crs.stated(source.own_crs)
    crs = Crs.stated(source.features.sourceCrs())
    return crs.horizontal if crs and is_nominally_3d(source.layer_uri[1]) and not crs.osr.IsCompound() else crs


def _bounds(extent: Any) -> Bounds:
    return extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()


def _grid_of(like: Raster) -> Grid:
    west, north = like.extent.xMinimum(), like.extent.yMaximum()
    geotransform = west, like.extent.width() / like.cols, 0, north, 0, -like.extent.height() / like.rows
    geographic_crs = like.crs.description() if like.crs is not None and like.crs.isGeographic() else None
    return grid_like(like.name, geotransform, like.cols, like.rows, geographic_crs)
