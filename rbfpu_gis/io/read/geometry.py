"""Shapely geometries as plain arrays."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from ...core.geometry.features import HOLE, OPEN, OUTLINE
from ...core.ingest.heights import RawLayer

_MISSING, _POINT, _POLYGON, _FIRST_MULTI, _MULTI_POLYGON = -1, 0, 3, 4, 6
#: Types in well-known binary, to which Z adds 1000.
_WKB_POLYGON, _WKB_MULTI_POLYGON, _WKB_MESHES = 3, 6, (15, 16)
#: By its length, how a little-endian point starts: in 2D, and in 3D as GDAL and as ISO mark it.
_POINT_HEADS = {21: [b"\x01\x01\0\0\0"], 29: [b"\x01\x01\0\0\x80", b"\x01\xe9\x03\0\0"]}


def from_wkb(wkb: np.ndarray) -> np.ndarray:
    """Geometries from well-known binary; None for those that are beyond repair, such as a line of one vertex."""
    geometries = shapely.from_wkb(wkb, on_invalid="ignore")
    failed = shapely.is_missing(geometries)
    for index in np.flatnonzero(failed):
        geometries[index] = shapely.from_wkb(_mesh_as_polygons(wkb[index]), on_invalid="ignore")
    failed = shapely.is_missing(geometries)
    with contextlib.suppress(ValueError):  # Shapely before 2.1 cannot close an open ring
        geometries[failed] = shapely.from_wkb(wkb[failed], on_invalid="fix")
    return geometries


def _mesh_as_polygons(wkb: bytes | None) -> bytes | None:
    """A TIN or a polyhedral surface, which Shapely lacks, as the multipolygon that has the same layout."""
    variant, kind = divmod(struct.unpack_from("<I", wkb, 1)[0], 1000) if wkb else (0, 0)
    if wkb is None or kind not in _WKB_MESHES or variant > 1:
        return None
    data, at = bytearray(wkb), 9
    struct.pack_into("<I", data, 1, 1000 * variant + _WKB_MULTI_POLYGON)
    for _ in range(struct.unpack_from("<I", data, 5)[0]):
        struct.pack_into("<I", data, at + 1, 1000 * variant + _WKB_POLYGON)
        rings, at = struct.unpack_from("<I", data, at + 5)[0], at + 9
        for _ in range(rings):
            at += 4 + 8 * (2 + variant) * struct.unpack_from("<I", data, at)[0]
    return bytes(data)


def points_from_wkb(wkb: np.ndarray) -> np.ndarray | None:
    """The (n, 3) coordinates if all are plain points, or else None. A million points as objects cost seconds."""
    size = len(wkb[0] or b"") if len(wkb) else 0
    if size not in _POINT_HEADS or not all(wkb) or set(map(len, wkb)) != {size}:
        return None
    records = np.frombuffer(b"".join(wkb), dtype=[("head", "S5"), ("position", "<f8", (size // 8,))])
    if not np.isin(records["head"], _POINT_HEADS[size]).all():
        return None
    xyz = np.full((len(wkb), 3), np.nan)
    xyz[:, : size // 8] = records["position"]
    return xyz


def all_polygons(geometries: np.ndarray) -> bool:
    return bool(np.isin(shapely.get_type_id(geometries), (_MISSING, _POLYGON, _MULTI_POLYGON)).all())


def simple_parts(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points, lines and polygons within `geometries`, however nested, and the index of the one each is from."""
    owners = np.flatnonzero(~(shapely.is_missing(geometries) | shapely.is_empty(geometries)))
    parts = geometries[owners]
    while (shapely.get_type_id(parts) >= _FIRST_MULTI).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owners = owners[index]
    present = ~shapely.is_empty(parts)
    return parts[present], owners[present]


def raw_layer(name: str, geometries: np.ndarray, ids: np.ndarray, fields: Mapping[str, Any]) -> RawLayer:
    """Return the layer whose features have these `geometries`. Points and lines come before the polygons' rings."""
    parts, owners = simple_parts(geometries)
    types, kinds = shapely.get_type_id(parts), None
    if (polygons := types == _POLYGON).any():
        rings, index = shapely.get_rings(parts[polygons], return_index=True)
        ring_kinds = np.where(np.diff(index, prepend=-1), OUTLINE, HOLE)
        kinds = np.concatenate([np.full(np.count_nonzero(~polygons), OPEN), ring_kinds])
        parts = np.concatenate([parts[~polygons], rings])
        owners = np.concatenate([owners[~polygons], owners[polygons][index]])
    sizes = None if (types == _POINT).all() else shapely.get_num_coordinates(parts).astype(np.int64)
    return RawLayer(name, shapely.get_coordinates(parts, include_z=True), ids, sizes, owners, fields, kinds=kinds)
