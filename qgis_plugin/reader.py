"""Reading one layer at a time: its heights, its CRS, and messages in the terms of its own parameters."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from qgis.core import QgsWkbTypes

from rbfpu_gis.core.crs.datums import is_nominally_3d, unit_name
from rbfpu_gis.core.crs.systems import unit_symbol
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.ingest.drawings import drawing_notices
from rbfpu_gis.core.ingest.heights import RawLayer
from rbfpu_gis.core.ingest.heights.names import find_name
from rbfpu_gis.core.ingest.reprojection import LayerWithCrs, Reprojection
from rbfpu_gis.core.ingest.roles import read_layer
from rbfpu_gis.core.ingest.vertical import HeightSystem
from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.core.options.inputs import InputOptions, options_for
from rbfpu_gis.core.runtime.errors import InputError
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.runtime.messages import Message
from rbfpu_gis.core.validation.checkpoints import checkpoint_error_message, checkpoint_notices

from . import style
from .crs import Crs, Transforms
from .destinations import Destinations
from .features import read_features
from .layers import write_layer
from .loading import Level, Look
from .log import Log
from .request import Request
from .sources import Source
from .wording import CHECKPOINT_KEYS, for_layer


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
        self.transforms = Transforms(request.transform_context, request.wgs84, feedback)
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
            reprojection = Reprojection([item], self.crs, self.transforms, self._heights)
            layers = reprojection.reproject(given, self.request.local_grid and given is None)
        except InputError as error:
            raise InputError(checkpoint_error_message(error, CHECKPOINT_KEYS)) from None
        only_ones_with_crs = self.crs is None and reprojection.target is not None
        self.log.report(checkpoint_notices(layers[0].name, reprojection.notices, CHECKPOINT_KEYS, only_ones_with_crs))
        return layers

    def _locate(self, source: Source, read: ReadOptions, feedback: Feedback) -> LayerWithCrs[Crs]:
        options = options_of(source, self.request, read)
        raw, crs = read_source(source, options, feedback), crs_of(source)
        path = Path(source.layer_uri[1].split("|")[0])
        if is_drawing := path.suffix.lower() == ".dxf":
            self.log.report(drawing_notices(path, raw.name))
        with about(source, options):
            reading = read_layer(replace(raw, cad=is_drawing), options)
        notices = tuple(replace(item, message=_worded(item.message, source, options)) for item in reading.notices)
        return LayerWithCrs(replace(reading, notices=notices), crs, has_own_crs="source_crs" in options.own)


def options_of(source: Source, request: Request, read: ReadOptions) -> InputOptions:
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


def read_source(source: Source, options: InputOptions, feedback: Feedback) -> RawLayer:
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


def crs_of(source: Source) -> Crs | None:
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
def about(source: Source, options: InputOptions) -> Iterator[None]:
    """Errors from this block are worded for the layer `source`."""
    try:
        yield
    except InputError as error:
        raise InputError(_worded(error, source, options)) from None
