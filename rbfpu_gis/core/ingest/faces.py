"""Finding the faces of a triangulated irregular network (TIN) among the parts of a layer.

A face is a closed ring of three or four corners that all have a Z, as a DXF's 3DFACE, a polyface mesh, a multipatch
or a TIN geometry gives it.
"""

from __future__ import annotations

import numpy as np

from ..geometry.features import HOLE, OUTLINE
from ..geometry.lines import Lines
from .heights import RawLayer

#: Least fraction of a layer's polygons that must be faces for it to be taken for a TIN. Less would take the odd
#: triangle among contour polygons or buildings. It does not apply to a CAD drawing, which holds all kinds of things.
FACE_SHARE = 0.9
#: Least fraction of the faces that must share an edge with another. More would miss a TIN with loose triangles.
JOINED_SHARE = 0.5
#: Least fraction of the edges shared on the map whose heights must agree on both sides. The cells of a vectorised
#: raster, and terraced houses, share their edges on the map but not in height.
CONTINUOUS_SHARE = 0.9


def declared_faces(raw: RawLayer) -> np.ndarray:
    """Return a mask of the parts that can be faces, in a layer that is said to be a TIN. Closed lines count too."""
    if raw.sizes is None:
        return np.zeros(len(raw.xyz), bool)
    rings = Lines.of_sizes(raw.xyz, raw.sizes, np.arange(len(raw.sizes)))
    moves = (raw.xyz[rings.segments] != raw.xyz[rings.segments + 1]).any(axis=1)
    corners = np.bincount(rings.line[rings.segments[moves]], minlength=len(rings))
    is_finite = np.bincount(rings.line, ~np.isfinite(raw.xyz).all(axis=1), len(rings)) == 0
    faces = rings.closed & is_finite & (corners >= 3) & (corners <= 4)
    if raw.kinds is not None:
        is_hole = raw.kinds == HOLE
        faces &= ~is_hole & ~np.append(is_hole[1:], False)
    return faces


def guessed_faces(raw: RawLayer) -> np.ndarray | None:
    """Return a mask of the parts that are the faces of a TIN, or None if the layer does not seem to hold one."""
    if raw.kinds is None or raw.sizes is None:
        return None
    is_outline = raw.kinds == OUTLINE
    faces = declared_faces(raw) & is_outline
    if not faces.any() or (not raw.cad and faces.sum() < FACE_SHARE * is_outline.sum()):
        return None
    rings = Lines.of_sizes(raw.xyz, raw.sizes, np.arange(len(raw.sizes))).take(faces)
    face, other, agrees = _shared_edges(rings)
    if not agrees.any() or agrees.mean() < CONTINUOUS_SHARE:
        return None
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    links = coo_matrix((np.ones(agrees.sum()), (face[agrees], other[agrees])), shape=(len(rings), len(rings)))
    mesh = connected_components(links, directed=False)[1]
    # A mesh that lies wholly at Z = 0 was drawn without heights, as arrowheads and solid fills are.
    has_heights = np.isin(mesh, mesh[rings.line[rings.xyz[:, 2] != 0]])
    is_joined = np.bincount(mesh)[mesh] > 1
    # Level quadrilaterals that adjoin are plots, floors or roofs.
    slopes = (rings.xyz[:, 2] != rings.levels[rings.line]).any()
    if not has_heights.any() or is_joined[has_heights].mean() < JOINED_SHARE or not (slopes or 4 in rings.sizes):
        return None
    faces[faces] = has_heights
    return faces


def _shared_edges(rings: Lines) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two faces at each edge that is shared on the map, and whether their heights agree along it."""
    start, end, face = rings.xyz[rings.segments], rings.xyz[rings.segments + 1], rings.line[rings.segments]
    is_reversed = (start[:, 0] > end[:, 0]) | ((start[:, 0] == end[:, 0]) & (start[:, 1] > end[:, 1]))
    start[is_reversed], end[is_reversed] = end[is_reversed], start[is_reversed]
    order = np.flatnonzero(rings.lengths > 0)
    edges = np.column_stack([start[:, :2], end[:, :2], start[:, 2], end[:, 2]])
    order = order[np.lexsort(edges[order].T[::-1])]
    edges, face = edges[order], face[order]
    same = edges[1:] == edges[:-1]
    shared = np.flatnonzero(same[:, :4].all(axis=1))
    return face[shared], face[shared + 1], same[shared, 4:].all(axis=1)
