"""What the user asked for, taken from the parameters on the main thread, where the project may be touched."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

from qgis.core import QgsCoordinateReferenceSystem, QgsRectangle, QgsReferencedRectangle, QgsWkbTypes

from rbfpu_gis.core.crs.systems import WGS84
from rbfpu_gis.core.options import Options, ReadOptions
from rbfpu_gis.core.options.inputs import InputOptions, options_for
from rbfpu_gis.core.runtime.errors import InputError, OptionError
from rbfpu_gis.core.runtime.messages import Message

from .inputs_table import rows_of
from .loading import Level
from .sources import Source, read_sources
from .wording import LABELS

_BARE_EXTENT = re.compile(r"(?:[\s\d.eE+-]+,){3}[\s\d.eE+-]+(?:\[\s*\])?")


@dataclass(frozen=True)
class Raster:
    """A raster layer: one whose grid the DEM takes, or an existing DEM. `nodata` is that of the layer's properties."""

    name: str
    layer_uri: tuple[str, str]
    layer_id: str
    crs: Any
    extent: Any
    cols: int
    rows: int
    nodata: tuple[float, ...]


@dataclass(frozen=True)
class Request:
    """All that a job needs, but for its outputs.

    The CRSs are QGIS's, or None. `extent` is in `extent_crs`, or without one in the DEM's, which may not be known
    before the data is read. `wgs84` is here because only the main thread may make a CRS of QGIS's. `script` is
    the call that repeats the run.
    """

    command: str
    options: Options
    sources: dict[str, Source]
    use_z: bool
    local_grid: bool
    source_crs: Any
    target_crs: Any
    extent: Any
    extent_crs: Any
    rasters: dict[str, Raster]
    transform_context: Any
    wgs84: Any
    script: str

    @property
    def like(self) -> Raster | None:
        return self.rasters.get("LIKE")

    def options_of(self, source: Source, read: ReadOptions) -> InputOptions:
        """Return how a layer is read. One without a height field of its own tries the main layer's."""
        from rbfpu_gis.core.ingest.heights.names import find_name

        options = options_for(source.item, replace(read, z_field=()))
        shared = "Z" if self.use_z else self.sources.get("INPUT", source).field
        if source.field_parameter == "BREAKLINES_Z_FIELD" and shared is not None:
            # Saved models rely on this for their breaklines, which may now also do without heights.
            has_z = self.use_z and QgsWkbTypes.hasZ(source.features.wkbType())
            shared = shared if has_z or find_name(shared, source.features.fields().names()) else None
        elif not options.follows("z_field"):
            shared = None
        wanted = source.field or shared
        return options if "z_field" in options.own or wanted is None else replace(options, z_field=(wanted,))

    @property
    def levels(self) -> dict[str, Level]:
        """Where each input layer belongs among the outputs, by its id. A filled boundary would hide the DEM."""
        vectors = (source.layer_id for source in self.sources.values() if source.item.role != "boundary")
        rasters = (raster.layer_id for raster in self.rasters.values())
        return dict.fromkeys(vectors, Level.VECTOR_INPUT) | dict.fromkeys(rasters, Level.RASTER_INPUT)


def read_request(algorithm: Any, parameters: dict[str, Any], context: Any) -> Request:
    """Raises an `RbfpuError` for whatever can be known to be wrong without reading a feature."""

    def is_given(name: str) -> bool:
        return algorithm.parameterDefinition(name) is not None and parameters.get(name) not in (None, "")

    def crs(name: str) -> Any:
        value = algorithm.parameterAsCrs(parameters, name, context) if is_given(name) else None
        if value is not None and not value.isValid() and isinstance(parameters[name], str):
            raise OptionError(f"“{LABELS[name]}” {parameters[name]} is not a known CRS. Give one such as EPSG:32633.")
        return value if value is not None and value.isValid() else None

    keywords = {item.option.name: item.value(algorithm, parameters, context) for item in algorithm.SETTINGS}
    if algorithm.parameterDefinition("SHAPE_MIN") is not None:
        keywords["shape_range"] = [
            algorithm.parameterAsDouble(parameters, f"SHAPE_{end}", context) for end in ("MIN", "MAX")
        ]
    keywords["nodata"] = re.findall(
        r"[^\s;]+", re.sub(r",(?!\d)", " ", algorithm.parameterAsString(parameters, "NODATA", context))
    )
    ends = [
        algorithm.parameterAsDouble(parameters, name, context)
        if algorithm.parameterAsString(parameters, name, context)
        else None
        for name in ("Z_MIN", "Z_MAX")
    ]
    keywords["z_range"] = None if ends == [None, None] else ends
    sources = read_sources(algorithm, parameters, context)
    extent, extent_crs = _extent(algorithm, parameters, context) if is_given("EXTENT") else (None, None)
    keywords["contour_lines"] = is_given("CONTOUR_LINES") or None
    keywords["checkpoint_crs"] = crs("CHECKPOINT_CRS")
    keywords["checkpoints"] = sources.get("CHECKPOINTS")
    request = Request(
        command=algorithm.COMMAND,
        options=Options.from_keywords(algorithm.COMMAND, **keywords),
        sources=sources,
        use_z=algorithm.parameterAsBoolean(parameters, "USE_Z", context),
        local_grid=algorithm.parameterAsBoolean(parameters, "LOCAL_GRID", context),
        source_crs=crs("SOURCE_CRS"),
        target_crs=crs("TARGET_CRS"),
        extent=extent,
        extent_crs=extent_crs,
        rasters={
            item.name(): _raster(item.description(), algorithm.parameterAsRasterLayer(parameters, item.name(), context))
            for item in algorithm.parameterDefinitions()
            if item.type() == "raster" and is_given(item.name())
        },
        transform_context=context.transformContext(),
        wgs84=QgsCoordinateReferenceSystem(WGS84),
        script=_script(algorithm, parameters, sources, context),
    )
    _require_consistent(request)
    return request


def _script(algorithm: Any, parameters: dict[str, Any], sources: dict[str, Source], context: Any) -> str:
    """The Python that repeats the run. Layers go by their names, since a source may hold a database's password."""
    values = {}
    for definition in algorithm.parameterDefinitions():
        name, value = definition.name(), parameters.get(definition.name())
        if value is None or value == "" or value == definition.defaultValue():
            continue
        if name in sources:
            values[name] = repr(sources[name].name)
        elif definition.type() == "raster":
            values[name] = repr(algorithm.parameterAsRasterLayer(parameters, name, context).name())
        elif definition.isDestination():
            values[name] = repr("TEMPORARY_OUTPUT")
        elif name == "INPUTS":
            rows = rows_of(algorithm.parameterAsMatrix(parameters, name, context))
            for number, row in enumerate(rows, 1):
                row[0] = sources[key].name if (key := f"row {number}") in sources else row[0]
            values[name] = repr(rows)
        else:
            values[name] = definition.valueAsPythonString(value, context)
    items = ", ".join(f"{name!r}: {text}" for name, text in values.items())
    return f"processing.run({algorithm.id()!r}, {{{items}}})"


def _extent(algorithm: Any, parameters: dict[str, Any], context: Any) -> tuple[Any, Any]:
    given = parameters["EXTENT"]
    extent = algorithm.parameterAsExtent(parameters, "EXTENT", context)
    if isinstance(given, QgsRectangle) and given.isNull():
        return None, None
    if extent.isEmpty() or not extent.isFinite():
        raise OptionError(Message("[[bounds]] has no area. Give it as west, east, south, north, or leave it empty."))
    # QGIS would read bare numbers in the project's CRS, which a script knows nothing of.
    is_bare = isinstance(given, QgsRectangle) and not isinstance(given, QgsReferencedRectangle)
    if is_bare or (isinstance(given, str) and _BARE_EXTENT.fullmatch(given)):
        return extent, None
    crs = algorithm.parameterAsExtentCrs(parameters, "EXTENT", context)
    return extent, crs if crs.isValid() else None


def _raster(label: str, layer: Any) -> Raster:
    if layer is None or not layer.width():
        raise InputError(f"“{label}” needs a raster with cells of its own, such as a GeoTIFF.")
    crs = layer.crs() if layer.crs().isValid() else None
    return Raster(
        layer.name(),
        (layer.providerType(), layer.source()),
        layer.id(),
        crs,
        layer.extent(),
        layer.width(),
        layer.height(),
        tuple(item.min() for item in layer.dataProvider().userNoDataValues(1) if item.min() == item.max()),
    )


def _require_consistent(request: Request) -> None:
    if request.target_crs is not None and request.target_crs.isGeographic():
        raise OptionError(
            Message(
                "[[crs]] ({description}) is in degrees, and a DEM is made in lengths. Leave it empty for a local "
                "projection, or choose a projected CRS; “Warp (reproject)” can take the finished DEM to degrees. To "
                "say that the inputs are in degrees, use [[source_crs]].",
                description=request.target_crs.description(),
            )
        )
    if request.local_grid and request.source_crs is not None:
        raise OptionError(Message("Give [[source_crs]] or [[source_crs local]], not both."))
    if request.use_z and "INPUT" in request.sources and request.sources["INPUT"].field not in (None, "Z"):
        raise OptionError(Message("Give [[z_field]] or [[z_field Z]], not both."))
    holds_out = request.options.test.holdout != "auto" or request.options.test.block_size is not None
    if holds_out and "CHECKPOINTS" in request.sources:
        raise OptionError(
            Message("With [[checkpoints]] nothing is held out, so leave [[holdout]] and [[block_size]] as they were.")
        )
    chosen = (request.target_crs, request.extent, request.options.grid.resolution)
    if request.like is not None and any(value is not None for value in chosen):
        raise OptionError(Message("[[like]] sets [[crs]], [[resolution]] and [[bounds]]: give it or them, not both."))
