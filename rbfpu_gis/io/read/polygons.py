"""Read the polygons of a boundary or of lakes."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from ...core.geometry.features import Polygon
from ...core.ingest.heights.source import listed
from ...core.ingest.polygons import PolygonLayer, PolygonReprojection
from ...core.options.reading import ReadOptions
from ...core.runtime.errors import InputError
from ..crs import is_local, stated_crs
from ..files import as_path, kind_of, require_file
from .archive import unpacked
from .gdal import open_dataset
from .geometry import from_wkb, raw_layer
from .memory import frame_fields
from .reprojection import ProjCrs, ProjSystems, parse_source

if TYPE_CHECKING:
    from pyproj import CRS

_Layer = tuple[np.ndarray, dict[str, np.ndarray], Any]


def read_polygons(source: Any, crs: CRS | None, options: ReadOptions, with_heights: bool) -> tuple[Polygon, ...]:
    path = as_path(source)
    name = path.name if path else "The polygons' input"
    layers = _from_file(require_file(path), options) if path else [_from_memory(source)]
    given = options.source_crs
    reprojection = PolygonReprojection(ProjCrs.of(crs), ProjSystems(), parse_source(given), is_local(given))
    return reprojection.reproject(name, (_shapes(name, *layer) for layer in layers), options if with_heights else None)


def _shapes(name: str, geometries: np.ndarray, fields: dict[str, np.ndarray], crs: Any) -> PolygonLayer[ProjCrs]:
    return PolygonLayer(
        raw_layer(name, geometries, np.arange(len(geometries)), fields), ProjCrs.of(stated_crs(crs, name))
    )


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
