"""The polygons of a boundary or of lakes, in the DEM's CRS."""

from __future__ import annotations

import numpy as np

from rbfpu_gis.errors import InputError
from rbfpu_gis.terrain import geography
from rbfpu_gis.terrain.features import Polygon
from rbfpu_gis.terrain.heights import RawLayer

from .crs import Crs, Transform
from .features import HOLE, OUTLINE

#: Before reprojection an outline gets at least this many pieces, since its straight edges become curves.
OUTLINE_PIECES = 200


def polygon_crs(raw: RawLayer, stated: Crs | None, given: Crs | None, target: Crs | None, is_local: bool) -> Crs | None:
    """The CRS that the polygons state, if their coordinates bear it out; else the inputs'; else None for the DEM's."""
    may_be_degrees = geography.in_degree_range(raw.xyz).all()
    own = next((crs for crs in (stated, given) if crs and (may_be_degrees or not crs.is_geographic)), None)
    is_unplaced = target is None and own is not None and own.is_geographic and not is_local and len(raw.xyz) > 0
    if is_unplaced and geography.looks_like_degrees(np.column_stack([raw.xyz[:, :2], np.zeros(len(raw.xyz))])):
        raise InputError(f"{raw.name} is in degrees, but the data states no CRS. Give the data's with --source-crs.")
    return own


def as_polygons(
    raw: RawLayer, kinds: np.ndarray, levels: list[float | None] | None, transform: Transform | None
) -> tuple[Polygon, ...]:
    """Closed lines count as polygons, since CAD has no others. `levels` has a height, or None, for each feature."""
    parts = [] if raw.sizes is None else np.split(raw.xyz[:, :2], np.cumsum(raw.sizes)[:-1])
    owners = np.arange(len(parts)) if raw.owners is None else raw.owners
    found: list[tuple[list[np.ndarray], int]] = []
    for ring, kind, owner in zip(parts, kinds, owners, strict=False):
        if kind == HOLE and found:
            found[-1][0].append(ring)
        elif kind == OUTLINE or (len(ring) > 3 and (ring[0] == ring[-1]).all()):
            found.append(([ring], int(owner)))
    if not found:
        raise InputError(f"{raw.name} holds no polygons and no closed lines.")
    polygons = []
    for rings, owner in found:
        if transform is not None:
            step = max(sum(_lengths(ring).sum() for ring in rings) / OUTLINE_PIECES, 1e-12)
            rings = [transform(_densified(ring, step)) for ring in rings]
        if not all(np.isfinite(ring).all() for ring in rings):
            raise InputError(f"{raw.name} lies outside the DEM's CRS. Check the CRS that it states.")
        polygons.append(Polygon(tuple(map(np.ascontiguousarray, rings)), levels[owner] if levels else None))
    return tuple(polygons)


def _lengths(ring: np.ndarray) -> np.ndarray:
    return np.hypot(*np.diff(ring, axis=0).T)


def _densified(ring: np.ndarray, step: float) -> np.ndarray:
    """Cut each edge into equal pieces no longer than `step`."""
    ends = np.concatenate([[0], np.cumsum(np.maximum(np.ceil(_lengths(ring) / step), 1))])
    return np.column_stack([np.interp(np.arange(ends[-1] + 1), ends, axis) for axis in ring.T])
