"""Contours that arrive as loose vertices: telling them from a survey, and chaining them into lines again."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.features import Features
from ..geometry.lines import Lines
from ..geometry.merge import join_ends
from ..rbf.sites import Frame, Sites, snap
from ..runtime.arrays import bounding_box

#: Contours have at least this many vertices to a level, and to a line, on average.
_VERTICES_PER_LEVEL, _VERTICES_PER_LINE = 12, 6
#: Neighbours at the same height among which a vertex looks for the next one.
_NEIGHBOURS = 8
#: A link is at most this many times as long as the usual one.
_LONGEST_LINK = 8.0
#: The share of the vertices whose nearest neighbour is at their height, which rounded heights on a slope fall short of.
_SAME_AS_NEAREST = 0.7
#: Five neighbours at one height are thin below this width over length, which rounded heights on a flat exceed.
_THINNESS = 0.25
#: What the two shares add up to at least. Rounded surveys gave up to 1.2, and most contours over 1.3.
_BOTH_SHARES = 1.27
#: The share of the line ends that run straight on into another height, which rounded soundings along tracks exceed.
_RUNNING_ON = 0.4
#: Points looked at for these statistics.
_PROBES = 20_000


def chain_contours(points: Features, mode: str = "auto") -> tuple[Features | None, Features]:
    """Split a layer of points into contour lines, if it holds any, and the remaining points.

    With the `mode` "yes" the points are chained whatever they look like, and with "no" never. A line gets the id of
    one of its vertices.
    """
    xyz, guessing = points.xyz, mode == "auto"
    if mode == "no" or len(xyz) < 2 * _VERTICES_PER_LINE or (guessing and not _has_few_levels(xyz)):
        return None, points
    frame = Frame.around(*bounding_box(xyz[:, :2]))
    # The third coordinate puts each level far from all others. Sorting makes the links independent of the rows' order.
    lifted = np.column_stack([snap(frame.to_unit(xyz[:, :2])), 4.0 * np.unique(xyz[:, 2], return_inverse=True)[1]])
    order = np.lexsort(lifted.T)
    new = np.concatenate([[True], np.diff(lifted[order], axis=0).any(axis=1)])
    rows, vertex = order[new], np.empty(len(xyz), int)
    vertex[order] = np.cumsum(new) - 1
    tree = cKDTree(lifted[rows], balanced_tree=False)
    flat = Sites.merge(lifted[rows, :2], lifted[rows, 2]) if guessing else None
    if flat is not None and not _lies_along_curves(tree, flat):
        return None, points
    links = _links(tree)
    if not len(links):
        return None, points
    by_vertex = np.argsort(links.ravel(), kind="stable")
    shared = np.flatnonzero(np.diff(links.ravel()[by_vertex]) == 0)
    partner = np.full(links.size, -1)
    partner[by_vertex[shared]], partner[by_vertex[shared + 1]] = by_vertex[shared + 1], by_vertex[shared]
    lines = join_ends(Lines.of_sizes(xyz[rows[links.ravel()]], np.full(len(links), 2), rows[links[:, 0]]), partner)
    if flat is not None and (len(rows) < _VERTICES_PER_LINE * len(lines) or _runs_on(lines, frame, flat)):
        return None, points
    chained = Features(points.name, lines.xyz, points.ids[lines.origins], lines.offsets, points.id_label)
    return chained, points.select(~np.isin(vertex, links))


def _has_few_levels(xyz: np.ndarray) -> bool:
    """And is no lattice, whose rounded heights would pass for contours on any slope."""
    most = min(len(xyz) / _VERTICES_PER_LEVEL, 2000)
    if len(np.unique(xyz[:: len(xyz) // 50_000 + 1, 2])) > most:
        return False
    if len(xyz) > 5 * _PROBES and _same_as_nearest_in_the_middle(xyz) < _SAME_AS_NEAREST / 2:
        return False
    xs, ys, levels = (len(np.unique(column)) for column in xyz.T)
    return 2 <= levels <= most and xs * ys > 3 * len(xyz)


def _same_as_nearest_in_the_middle(xyz: np.ndarray) -> float:
    """A quick look, which spares LiDAR in whole centimetres the search through all its points."""
    apart = np.maximum(*(np.abs(axis - np.median(axis)) for axis in xyz.T[:2]))
    middle = xyz[apart <= np.partition(apart, _PROBES)[_PROBES]]
    nearest = cKDTree(middle[:, :2]).query(middle[:, :2], [2])[1][:, 0]
    return float(np.mean(middle[nearest, 2] == middle[:, 2]))


def _lies_along_curves(tree: cKDTree, flat: Sites) -> bool:
    probes = tree.data[:: tree.n // _PROBES + 1]
    distances, found = tree.query(probes, min(5, tree.n))
    nearest_of_all = flat.tree.query(probes[:, :2], [2])[0][:, 0]
    same = np.mean(distances[:, 1] <= nearest_of_all * (1 + 1e-9))
    around = tree.data[found, :2] - tree.data[found, :2].mean(axis=1, keepdims=True)
    across, along = np.linalg.eigvalsh(around.transpose(0, 2, 1) @ around).T
    thin = np.mean((across < _THINNESS**2 * along) & (distances[:, -1] < 2))
    return bool(same >= _SAME_AS_NEAREST and same + thin >= _BOTH_SHARES)


def _links(tree: cKDTree) -> np.ndarray:
    """Pairs (k, 2) that choose each other, where each vertex chooses its nearest, and its nearest on the far side."""
    own = np.arange(tree.n)
    distances, found = (array[:, 1:] for array in tree.query(tree.data, _NEIGHBOURS + 1, distance_upper_bound=2.0))
    found = np.where(np.isfinite(distances), found, own[:, None])
    dx, dy = (tree.data[found, axis] - tree.data[:, axis, None] for axis in (0, 1))
    behind = dx * dx[:, :1] + dy * dy[:, :1] < 0
    chosen = np.column_stack([found[:, 0], np.where(behind.any(axis=1), found[own, behind.argmax(axis=1)], own)])
    start, stop = np.repeat(own, 2), chosen.ravel()
    links = np.column_stack([start, stop])[(start < stop) & (chosen[stop] == start[:, None]).any(axis=1)]
    lengths = np.linalg.norm(tree.data[links[:, 0]] - tree.data[links[:, 1]], axis=1)
    return links[lengths <= _LONGEST_LINK * np.median(lengths)] if len(links) else links


def _runs_on(lines: Lines, frame: Frame, flat: Sites) -> bool:
    tips = np.concatenate([lines.first, lines.last])
    ends, before = (frame.to_unit(lines.xyz[tips + step, :2]) for step in (0, np.repeat([1, -1], len(lines))))
    distances, found = flat.tree.query(2 * ends - before)
    other_height = flat.values[found] != flat.values[flat.tree.query(ends)[1]]
    return bool(np.mean(other_height & (distances < 0.5 * np.linalg.norm(ends - before, axis=1))) > _RUNNING_ON)
