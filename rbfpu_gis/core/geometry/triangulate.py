"""Splitting the faces of a mesh into triangles, whatever the first vertex and the direction of each face.

Faces with more than three corners are split by ear clipping. An ear is a corner that can be cut off along a diagonal
that stays inside the face.
"""

from __future__ import annotations

import numpy as np

from ..runtime.parallel import chunks
from .lines import Lines

#: Greatest number of corners of a face. The time to split a face grows with the cube of its corners.
MAX_CORNERS = 200
#: Number of tests of a corner against an ear that are made at once. It bounds the memory.
_TESTS_AT_ONCE = 2_000_000


def cross(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the cross product on the map of vectors whose last axis starts with x and y."""
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]


def triangulate(faces: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners (t, 3, 3) of the triangles of the rings `faces`, and the origin of each triangle.

    Each triangle starts at its westernmost corner and runs anticlockwise. Repeated vertices are passed over.
    """
    following = np.arange(1, len(faces.xyz) + 1)
    following[faces.last] = faces.first
    x, y, z = faces.xyz.T
    faces = faces.with_vertices((x != x[following]) | (y != y[following]) | (z != z[following]))
    triangles, origins = [np.empty((0, 3, 3))], [faces.origins[:0]]
    for size in np.unique(faces.sizes[faces.sizes > 2]):
        alike = np.flatnonzero(faces.sizes == size)
        for part in chunks(len(alike), _TESTS_AT_ONCE // size**2):
            rings = _canonical(faces.xyz[faces.first[alike[part], None] + np.arange(size)])
            while rings.shape[1] > 3:
                ears, rings = _clip_ear(rings)
                triangles.append(_canonical(ears))
            triangles.append(rings if size == 3 else _canonical(rings))
            origins += [faces.origins[alike[part]]] * (size - 2)
    return np.concatenate(triangles), np.concatenate(origins)


def _canonical(rings: np.ndarray) -> np.ndarray:
    """Return the `rings` (f, k, 3), each starting at its westernmost corner and running anticlockwise."""
    x, y = rings[:, :, 0], rings[:, :, 1]
    start = np.where(x == x.min(axis=1, keepdims=True), y, np.inf).argmin(axis=1)
    spokes = rings[:, 1:, :2] - rings[:, :1, :2]
    direction = np.where(cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1) < 0, -1, 1)
    order = (start[:, None] + direction[:, None] * np.arange(rings.shape[1])) % rings.shape[1]
    return rings[np.arange(len(rings))[:, None], order]


def _clip_ear(rings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut from each of the `rings` (f, k, 3) the ear with the shortest diagonal. Return the ears and what is left."""
    count, size = rings.shape[:2]
    tip = rings[:, :, :2] - rings[:, :1, :2]
    before, after = np.roll(tip, 1, axis=1), np.roll(tip, -1, axis=1)
    # These are the corners other than each ear's own three.
    others = tip[:, (np.arange(size)[:, None] + np.arange(2, size - 1)) % size]
    inside = np.ones(others.shape[:3], bool)
    for start, end in ((before, tip), (tip, after), (after, before)):
        inside &= cross((end - start)[:, :, None], others - start[:, :, None]) >= 0
    is_ear = (cross(tip - before, after - tip) > 0) & ~inside.any(axis=2)
    diagonal = np.linalg.norm(after - before, axis=2)
    # The rounding keeps the choice between the equal diagonals of a rectangle from depending on round-off.
    diagonal = np.round(diagonal / np.maximum(diagonal.max(axis=1, keepdims=True), 1e-300), 6)
    ear = np.where(is_ear, diagonal, 2.0).argmin(axis=1)
    rings = rings[np.arange(count)[:, None], (ear[:, None] - 1 + np.arange(size)) % size]
    return rings[:, :3], np.delete(rings, 1, axis=1)
