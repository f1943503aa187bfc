"""The polygons of a boundary or of lakes."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from ..errors import InputError
from ..options.reading import ReadOptions
from ..terrain import geography
from ..terrain.features import Polygon
from ..terrain.heights import RawLayer, lake_levels
from ..terrain.heights.source import listed
from . import crs as systems
from .archive import unpacked
from .files import as_path, kind_of, require_file
from .gdal import open_dataset
from .geometry import flatten, from_wkb, polygon_parts
from .memory import frame_fields

if TYPE_CHECKING:
    from pyproj import CRS

#: Before reprojection an outline gets at least this many pieces, since its straight edges become curves.
OUTLINE_PIECES = 200

_Layer = tuple[np.ndarray, dict[str, np.ndarray], Any]


def read_polygons(source: Any, crs: CRS | None, options: ReadOptions, with_heights: bool) -> tuple[Polygon, ...]:
    path = as_path(source)
    name = path.name if path else "The polygons' input"
    polygons: list[Polygon] = []
    for geometries, fields, stated in _from_file(require_file(path), options) if path else [_from_memory(source)]:
        parts, owners = polygon_parts(geometries)
        if not len(parts):
            continue
        levels: list[float | None] = [None] * len(parts)
        if with_heights:
            xyz, sizes, rings = flatten(parts)
            fields = {title: values[owners] for title, values in fields.items()}
            levels = lake_levels(RawLayer(name, xyz, owners, sizes, rings, fields), options)
        own = _own_crs(name, parts, systems.stated_crs(stated, name), crs, options)
        if (how := systems.transformer(own, crs)) is not None:
            parts = shapely.segmentize(parts, np.maximum(shapely.length(parts) / OUTLINE_PIECES, 1e-12))
        for part, level in zip(parts, levels, strict=True):
            outlines = tuple(
                systems.transform_in_place(shapely.get_coordinates(ring), how) for ring in shapely.get_rings(part)
            )
            if not all(np.isfinite(ring).all() for ring in outlines):
                raise InputError(f"{name} lies outside the DEM's CRS. Check the CRS that it states.")
            polygons.append(Polygon(outlines, level))
    if not polygons:
        raise InputError(f"{name} holds no polygons and no closed lines.")
    return tuple(polygons)


def _from_file(path: Path, options: ReadOptions) -> Iterator[_Layer]:
    if kind_of(path) == "archive":
        with unpacked(path, path.name) as members:
            for member in members:
                yield from _from_file(member, options)
        return
    with open_dataset(path, path.name, options.encoding) as dataset:
        tables = {title: dataset.read(title, None) for title in dataset.titles()}
    layers = {title: (from_wkb(table.wkb), table.fields, table.crs) for title, table in tables.items()}
    # Beside real polygons, closed lines are contours.
    with_areas = [title for title in layers if (shapely.get_dimensions(layers[title][0]) == 2).any()]
    if len(with_areas) > 1 and path.suffix.lower() != ".kml":  # KML's layers are mere folders
        raise InputError(
            f"{path.name} has several layers of polygons: {listed(with_areas)}. Save the right one on its own."
        )
    yield from (layers[title] for title in with_areas or layers)


def _from_memory(source: Any) -> _Layer:
    if hasattr(source, "geom_type") and hasattr(source, "index"):
        return np.asarray(source.geometry.array), frame_fields(source), source.crs
    items = list(source) if isinstance(source, (list, tuple, np.ndarray)) else [source]
    if not all(isinstance(item, shapely.Geometry) for item in items):
        raise InputError(f"Polygons must be a path, a GeoDataFrame or Shapely geometry, not {type(source).__name__}.")
    return np.array(items, dtype=object), {}, None


def _own_crs(name: str, parts: np.ndarray, stated: CRS | None, target: CRS | None, options: ReadOptions) -> CRS | None:
    """The CRS that the polygons state, if their coordinates bear it out; else --source-crs; else the DEM's."""
    xy = shapely.get_coordinates(parts)
    given = options.source_crs
    given = None if given is None or systems.is_local(given) else systems.parse_crs(given, "--source-crs")
    may_be_degrees = bool(geography.in_degree_range(xy).all())
    own = next((crs for crs in (stated, given) if crs is not None and (may_be_degrees or not crs.is_geographic)), None)
    # GeoJSON is in degrees by definition, but on a small site grid it is also a handy format for a boundary.
    is_unplaced = target is None and own is not None and own.is_geographic and not systems.is_local(options.source_crs)
    if is_unplaced and geography.looks_like_degrees(np.column_stack([xy, np.zeros(len(xy))])):
        raise InputError(f"{name} is in degrees, but the data states no CRS. Give the data's with --source-crs.")
    return own
