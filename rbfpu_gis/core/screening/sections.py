"""Recognising points that were surveyed in cross-sections, as of a river, a ditch or a road."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial import cKDTree, distance_matrix

from ..geometry.lines import NO_LINES, Lines
from ..geometry.triangles import cross
from ..ingest.dataset import Dataset
from ..runtime.arrays import connected_groups
from ..runtime.messages import Message
from ..runtime.notices import Notice

#: The number of points, a point's own included, that show whether it lies in a row.
_NEIGHBOURS = 4
#: Points lie in a row if they spread across it by less than this fraction of their spread along it.
_THINNESS = 0.2
#: The most points that are examined. A survey in cross-sections has fewer.
_MAX_POINTS = 50_000
#: If under this fraction of the points lie in a row with their neighbours, the data has no cross-sections.
FEW_IN_ROWS = 0.3
#: The number of nearest points, its own included, that belong to a point's section.
_LINKED = 5
#: The least fraction of the points that must lie close to the straight line through their section.
_IN_ROWS = 0.9
#: The least and the most rows that are taken for cross-sections.
_SECTION_COUNT = (4, 1000)
#: The rows must follow each other over this many times their own length. Tracks across a lake cover less.
_CORRIDOR = 2.0
#: The least sine of the angle between a section and the way to it from the one before.
_CROSSWISE = 0.7


def rows_of_points(points: cKDTree, which: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return whether each of the `points` with the indices `which` lies in a row with its neighbours, that row's unit
    direction (k, 2), and the spacing (k,) of the points along it.
    """
    distances, found = points.query(points.data[which], _NEIGHBOURS)
    around = points.data[found] - points.data[found].mean(axis=1, keepdims=True)
    spreads, axes = np.linalg.eigh(around.transpose(0, 2, 1) @ around)
    return spreads[:, 0] < _THINNESS**2 * spreads[:, 1], axes[:, :, 1], distances[:, 1:3].mean(axis=1)


@dataclass(frozen=True)
class Sections:
    """So many cross-sections, as a `count`.

    If they form one chain, `middles` is the line through them, and `edges` are the two lines through their ends.
    """

    count: int = 0
    middles: Lines = NO_LINES
    edges: Lines = NO_LINES


def cross_sections(points: np.ndarray) -> Sections:
    """Return the cross-sections of the `points` (n, 3), which have some only if they lie in a series of short rows."""
    if not 20 <= len(points) <= _MAX_POINTS:
        return Sections()
    xy = points[:, :2] - points[0, :2]
    tree = cKDTree(xy, balanced_tree=False)
    if rows_of_points(tree, np.arange(0, len(xy), len(xy) // 500 + 1))[0].mean() < FEW_IN_ROWS:
        return Sections()
    found = tree.query(xy, _LINKED)[1]
    row = connected_groups(np.repeat(np.arange(len(xy)), _LINKED), found.ravel(), len(xy))
    count = int(row.max()) + 1
    if not _SECTION_COUNT[0] <= count <= _SECTION_COUNT[1]:
        return Sections()
    ends = np.array([_ends_of(xy[row == number]) for number in range(count)])
    middles, across = ends.mean(axis=1), ends[:, 1] - ends[:, 0]
    lengths = np.hypot(*across.T)
    is_in_row = np.abs(cross(xy - middles[row], across[row])) < _THINNESS / 2 * lengths[row] ** 2
    links = minimum_spanning_tree(distance_matrix(middles, middles))
    if is_in_row.mean() < _IN_ROWS or links.sum() < _CORRIDOR * np.median(lengths):
        return Sections()
    outermost = np.flatnonzero(((links + links.T) > 0).sum(axis=1) == 1)
    if len(outermost) != 2:
        return Sections(count)
    order = breadth_first_order(links, outermost[0], directed=False)[0]
    return _chain(ends[order] + points[0, :2])


def _ends_of(xy: np.ndarray) -> np.ndarray:
    """Return the two outermost (2, 2) of the points `xy` (k, 2) of one row."""
    one = xy[np.linalg.norm(xy - xy.mean(axis=0), axis=1).argmax()]
    return np.array([one, xy[np.linalg.norm(xy - one, axis=1).argmax()]])


def _chain(ends: np.ndarray) -> Sections:
    """Return the sections with these `ends` (s, 2, 2), in order. They form a chain if each lies across its course."""
    middles, across = ends.mean(axis=1), ends[:, 1] - ends[:, 0]
    steps = np.diff(middles, axis=0)
    before, after = (cross(along, across) for along in (np.vstack([steps[:1], steps]), np.vstack([steps, steps[-1:]])))
    least = _CROSSWISE * np.hypot(*steps.T) * np.hypot(*across[1:].T)
    if (np.abs(before[1:]) <= least).any() or (before * after <= 0).any():
        return Sections(len(ends))
    ends = np.where(before[:, None, None] > 0, ends, ends[:, ::-1])
    xy = np.vstack([middles, ends[:, 0], ends[:, 1]])
    lines = Lines.of_sizes(np.insert(xy, 2, 0.0, axis=1), np.full(3, len(ends)), np.zeros(3, int))
    return Sections(len(ends), lines.take(np.array([0])), lines.take(np.array([1, 2])))


def unguided_sections(data: Dataset) -> Sections:
    """Return the cross-sections of the `data`, unless it has lines that say how they join."""
    has_lines = len(data.streams) or len(data.breaklines) or len(data.breaklines_2d) or len(data.contours)
    return Sections() if has_lines else cross_sections(data.points)


def cross_section_notices(data: Dataset) -> list[Notice]:
    """Return a note if the data is a series of short rows of points, and has no lines."""
    sections = unguided_sections(data)
    if not sections.count:
        return []
    message = Message("The points look like {count} cross-sections. ", count=sections.count)
    if len(sections.middles):
        message += Message(
            "They are joined through their middles. If the ground bends between them, give its centre line with "
            "[[streams]]."
        )
    else:
        message += Message(
            "If they cross a river, give its centre line with [[streams]], so that they join into one channel and not "
            "a chain of pools."
        )
    return [Notice("cross_sections", message, count=sections.count, warning=False)]
