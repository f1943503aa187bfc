"""Read the polygons of a boundary or of lakes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from ...core.geometry.features import Polygon
from ...core.ingest.heights.names import find_name
from ...core.ingest.heights.source import listed
from ...core.ingest.polygons import PolygonLayer, PolygonReprojection
from ...core.ingest.vertical import HeightSystem
from ...core.options.inputs import InputOptions
from ...core.runtime.errors import InputError
from ...core.runtime.messages import Message
from ..crs import ProjCrs, ProjSystems, is_local, parse_source, stated_crs
from ..files import as_path, kind_of, require_file
from .archive import unpacked
from .cad.drawing import chosen_entities
from .gdal import open_dataset
from .geometry import from_wkb, raw_layer
from .memory import bare_geometries, frame_fields
from .source_layer import wanted_titles
from .where import matching

if TYPE_CHECKING:
    from pyproj import CRS

_Layer = tuple[np.ndarray, dict[str, np.ndarray], Any]


def read_polygons(
    source: Any, crs: CRS | None, options: InputOptions, system: HeightSystem[ProjCrs] | None
) -> tuple[Polygon, ...]:
    """Read an input with the role lakes or boundary into the DEM's `crs`, and its levels into the `system`."""
    path, given = as_path(source), options.source_crs
    name = path.name if path else "The polygons' input"
    layers = _from_file(require_file(path), options) if path else [_from_memory(source, name, options)]
    if "source_crs" in options.own:  # it overrules the CRS that the layers state
        layers = [(geometries, fields, None) for geometries, fields, _ in layers]
    reprojection = PolygonReprojection(ProjCrs.of(crs), ProjSystems(), parse_source(given), is_local(given), system)
    heights = options if options.role == "lakes" else None
    return reprojection.reproject(name, (_shapes(name, *layer) for layer in layers), heights)


def _shapes(name: str, geometries: np.ndarray, fields: dict[str, np.ndarray], crs: Any) -> PolygonLayer[ProjCrs]:
    return PolygonLayer(
        raw_layer(name, geometries, np.arange(len(geometries)), fields), ProjCrs.of(stated_crs(crs, name))
    )


def _from_file(path: Path, options: InputOptions) -> Iterator[_Layer]:
    if kind_of(path) == "archive":
        with unpacked(path, path.name) as (members, _):
            members = [member for member in members if kind_of(member) in ("vector", "drawing")] or members
            named = [member for member in members if find_name(member.stem, options.layer)]
            for member in named or members:
                yield from _from_file(member, replace(options, layer=()) if named else options)
        return
    if kind_of(path) == "landxml":
        raise InputError(f"{path.name} is LandXML, from which no polygons are read. Export the outline as DXF.")
    if kind_of(path) == "drawing":
        table = chosen_entities(path, path.name, options)
        yield from_wkb(table.wkb), table.fields, table.crs
        return
    with open_dataset(path, path.name, options.encoding) as dataset:
        titles = wanted_titles(dataset.titles(), options.layer, path.name)
        tables = {title: dataset.read(title, options.where) for title in titles}
    if options.layer and not any(find_name(wanted, titles) for wanted in options.layer):
        raise InputError(f"{path.name} has no layer {' or '.join(options.layer)}, only {listed(titles)}.")
    layers = {title: (from_wkb(table.wkb), table.fields, table.crs) for title, table in tables.items()}
    # Beside real polygons, closed lines are contours.
    with_areas = [title for title in layers if (shapely.get_dimensions(layers[title][0]) == 2).any()]
    if len(with_areas) > 1 and not options.layer and path.suffix.lower() != ".kml":  # KML's layers are mere folders
        raise InputError(
            Message(
                "{name} has several layers of polygons: {titles}. Choose with [[layer]].",
                name=path.name,
                titles=listed(with_areas),
            )
        )
    yield from (layers[title] for title in (layers if options.layer else with_areas or layers))


def _from_memory(source: Any, name: str, options: InputOptions) -> _Layer:
    if hasattr(source, "geom_type") and hasattr(source, "index"):
        if options.where is not None:
            source = source[matching(options.where, frame_fields(source), len(source), name)]
        return np.asarray(source.geometry.array), frame_fields(source), source.crs
    if (geometries := bare_geometries(source)) is None:
        raise InputError(f"Polygons must be a path, a GeoDataFrame or Shapely geometry, not {type(source).__name__}.")
    return geometries, {}, None
