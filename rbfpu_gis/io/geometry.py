"""Shapely geometries as plain arrays."""

from __future__ import annotations

import numpy as np
import shapely

_POINT, _POLYGON, _FIRST_MULTI = 0, 3, 4


def simple_parts(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points, lines and polygons within `geometries`, however nested, and the index of the one each is from."""
    owners = np.flatnonzero(~(shapely.is_missing(geometries) | shapely.is_empty(geometries)))
    parts = geometries[owners]
    while (shapely.get_type_id(parts) >= _FIRST_MULTI).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owners = owners[index]
    present = ~shapely.is_empty(parts)
    return parts[present], owners[present]


def polygon_parts(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `simple_parts`, but only polygons; closed lines count as polygons, since CAD has no others."""
    parts, owners = simple_parts(geometries)
    closed = shapely.is_closed(parts) & (shapely.get_num_points(parts) > 3)
    for index in np.flatnonzero(closed):
        parts[index] = shapely.Polygon(parts[index].coords)
    wanted = shapely.get_type_id(parts) == _POLYGON
    return parts[wanted], owners[wanted]


def flatten(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The `xyz`, `sizes` and `owners` of a `RawLayer`. A polygon gives its rings."""
    parts, owners = simple_parts(geometries)
    kinds = shapely.get_type_id(parts)
    if (polygons := kinds == _POLYGON).any():
        rings, index = shapely.get_rings(parts[polygons], return_index=True)
        parts = np.concatenate([parts[~polygons], rings])
        owners = np.concatenate([owners[~polygons], owners[polygons][index]])
    sizes = None if (kinds == _POINT).all() else shapely.get_num_coordinates(parts).astype(np.int64)
    return shapely.get_coordinates(parts, include_z=True), sizes, owners
