"""Recognising points that are the vertices of contours, and chaining them into lines again.

Contours are sometimes exported as a plain list of x, y and z. A survey whose heights were rounded also has many points
at each level (distinct height), and the tests here tell the two apart. A link is a segment between two vertices at one
level, and chaining joins the links into lines.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.features import Features
from ..geometry.lines import Lines
from ..geometry.merge import join_ends
from ..rbf.sites import Frame, Sites, snap
from ..runtime.arrays import bounding_box

#: Least mean number of vertices at each level for points to be taken for contours.
_MIN_VERTICES_PER_LEVEL = 12
#: Least mean number of vertices in each chained line for points to be taken for contours.
_MIN_VERTICES_PER_LINE = 6
#: Number of nearest vertices at the same level among which a vertex looks for its links.
_NEIGHBOURS = 8
#: Greatest length of a link, as a multiple of the median length.
_MAX_LINK_RATIO = 8.0
#: Least fraction of the points whose nearest neighbour must have the same height. A survey of a slope with rounded
#: heights has fewer.
_MIN_SAME_HEIGHT_SHARE = 0.7
#: Greatest ratio of width to length at which five neighbours at one level count as lying along a curve. In a survey of
#: flat ground with rounded heights they spread in all directions.
_MAX_WIDTH_RATIO = 0.25
#: Least sum of two fractions of the points: those whose nearest neighbour has the same height, and those that lie along
#: a curve. It separates surveys with rounded heights, which reach about 1.2, from most contours.
_MIN_SUM_OF_SHARES = 1.27
#: Greatest fraction of the line ends that may continue straight on into a point of another height. Rounded soundings
#: along a ship's track have more.
_MAX_CONTINUING_SHARE = 0.4
#: Number of points from which these fractions are estimated.
_SAMPLE_SIZE = 20_000
#: The greatest number of distinct heights that points guessed to be contours may have.
_MAX_LEVELS = 2000
#: Points are searched in the unit square, with the levels twice this far apart in a third coordinate. Two points
#: nearer than this are therefore at the same level.
_SAME_LEVEL = 2.0


def chain_contours(points: Features, mode: str = "auto") -> tuple[Features | None, Features]:
    """Split a layer of points into contour lines, or None if it holds none, and the remaining points.

    With the `mode` "auto" the points are chained if they look like contours, with "yes" whatever they look like, and
    with "no" never. A line gets the id and the standard error of one of its vertices.
    """
    xyz, guessing = points.xyz, mode == "auto"
    if mode == "no" or len(xyz) < 2 * _MIN_VERTICES_PER_LINE or (guessing and not _passes_quick_tests(xyz)):
        return None, points
    frame = Frame.around(*bounding_box(xyz[:, :2]))
    # Sorting makes the links independent of the rows' order.
    level = np.unique(xyz[:, 2], return_inverse=True)[1]
    by_level = np.column_stack([snap(frame.to_unit(xyz[:, :2])), 2 * _SAME_LEVEL * level])
    order = np.lexsort(by_level.T)
    new = np.concatenate([[True], np.diff(by_level[order], axis=0).any(axis=1)])
    rows, vertex = order[new], np.empty(len(xyz), int)
    vertex[order] = np.cumsum(new) - 1
    tree = cKDTree(by_level[rows], balanced_tree=False)
    by_position = Sites.merge(by_level[rows, :2], by_level[rows, 2]) if guessing else None
    if by_position is not None and not _lies_along_curves(tree, by_position):
        return None, points
    links = _links(tree)
    if not len(links):
        return None, points
    # The partner of a link's end is the end of the other link at that vertex, or -1.
    by_vertex = np.argsort(links.ravel(), kind="stable")
    shared = np.flatnonzero(np.diff(links.ravel()[by_vertex]) == 0)
    partner = np.full(links.size, -1)
    partner[by_vertex[shared]], partner[by_vertex[shared + 1]] = by_vertex[shared + 1], by_vertex[shared]
    lines = join_ends(Lines.of_sizes(xyz[rows[links.ravel()]], np.full(len(links), 2), rows[links[:, 0]]), partner)
    if by_position is not None and (
        len(rows) < _MIN_VERTICES_PER_LINE * len(lines) or _ends_continue(lines, frame, by_position)
    ):
        return None, points
    errors = None if points.errors is None else points.errors[lines.origins]
    chained = replace(points, xyz=lines.xyz, ids=points.ids[lines.origins], offsets=lines.offsets, errors=errors)
    return chained, points.select(~np.isin(vertex, links))


def _passes_quick_tests(xyz: np.ndarray) -> bool:
    """Return whether the points pass the quick tests for contours: they have few levels, and are not a lattice.

    A regular lattice is excluded because its rounded heights would pass for contours on any slope.
    """
    most = min(len(xyz) / _MIN_VERTICES_PER_LEVEL, _MAX_LEVELS)
    if len(np.unique(xyz[:: len(xyz) // 50_000 + 1, 2])) > most:
        return False
    if len(xyz) > 5 * _SAMPLE_SIZE and _central_same_height_share(xyz) < _MIN_SAME_HEIGHT_SHARE / 2:
        return False
    xs, ys, levels = (len(np.unique(column)) for column in xyz.T)
    is_lattice = xs * ys <= 3 * len(xyz)
    return 2 <= levels <= most and not is_lattice


def _central_same_height_share(xyz: np.ndarray) -> float:
    """Return the fraction of the points near the centre whose nearest neighbour has the same height.

    This rejects LiDAR with heights in whole centimetres without indexing all its points.
    """
    apart = np.maximum(*(np.abs(axis - np.median(axis)) for axis in xyz.T[:2]))
    middle = xyz[apart <= np.partition(apart, _SAMPLE_SIZE)[_SAMPLE_SIZE]]
    nearest = cKDTree(middle[:, :2]).query(middle[:, :2], [2])[1][:, 0]
    return float(np.mean(middle[nearest, 2] == middle[:, 2]))


def _lies_along_curves(tree: cKDTree, by_position: Sites) -> bool:
    """Return whether the points of each level lie along curves, as the vertices of contours do.

    `tree` holds the points with their levels set far apart in a third coordinate. `by_position` holds them by x and y
    alone.
    """
    sample = tree.data[:: tree.n // _SAMPLE_SIZE + 1]
    distances, found = tree.query(sample, min(5, tree.n))
    nearest_of_all = by_position.tree.query(sample[:, :2], [2])[0][:, 0]
    same = np.mean(distances[:, 1] <= nearest_of_all * (1 + 1e-9))
    around = tree.data[found, :2] - tree.data[found, :2].mean(axis=1, keepdims=True)
    across, along = np.linalg.eigvalsh(around.transpose(0, 2, 1) @ around).T
    thin = np.mean((across < _MAX_WIDTH_RATIO**2 * along) & (distances[:, -1] < _SAME_LEVEL))
    return bool(same >= _MIN_SAME_HEIGHT_SHARE and same + thin >= _MIN_SUM_OF_SHARES)


def _links(tree: cKDTree) -> np.ndarray:
    """Return the links, as a (k, 2) array of indices into `tree`.

    Each vertex chooses two neighbours at its level: the nearest, and the nearest in the opposite direction. Two
    vertices are linked if each chooses the other.
    """
    own = np.arange(tree.n)
    distances, found = (
        array[:, 1:] for array in tree.query(tree.data, _NEIGHBOURS + 1, distance_upper_bound=_SAME_LEVEL)
    )
    found = np.where(np.isfinite(distances), found, own[:, None])
    dx, dy = (tree.data[found, axis] - tree.data[:, axis, None] for axis in (0, 1))
    behind = dx * dx[:, :1] + dy * dy[:, :1] < 0
    chosen = np.column_stack([found[:, 0], np.where(behind.any(axis=1), found[own, behind.argmax(axis=1)], own)])
    start, stop = np.repeat(own, 2), chosen.ravel()
    links = np.column_stack([start, stop])[(start < stop) & (chosen[stop] == start[:, None]).any(axis=1)]
    lengths = np.linalg.norm(tree.data[links[:, 0]] - tree.data[links[:, 1]], axis=1)
    return links[lengths <= _MAX_LINK_RATIO * np.median(lengths)] if len(links) else links


def _ends_continue(lines: Lines, frame: Frame, by_position: Sites) -> bool:
    """Return whether too many lines continue straight on into a point of another height, as survey tracks do."""
    end_rows = np.concatenate([lines.first, lines.last])
    ends, before = (frame.to_unit(lines.xyz[end_rows + step, :2]) for step in (0, np.repeat([1, -1], len(lines))))
    distances, found = by_position.tree.query(2 * ends - before)
    other_height = by_position.values[found] != by_position.values[by_position.tree.query(ends)[1]]
    return bool(
        np.mean(other_height & (distances < 0.5 * np.linalg.norm(ends - before, axis=1))) > _MAX_CONTINUING_SHARE
    )
