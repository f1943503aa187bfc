"""Recognising points that were surveyed in cross-sections of a river."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import cKDTree, distance_matrix

from ..ingest.dataset import Dataset
from ..runtime.arrays import connected_groups
from ..runtime.messages import Message
from ..runtime.notices import Notice

#: The number of points, a point's own included, that show whether it lies in a row.
_NEIGHBOURS = 4
#: Points lie in a row if they spread across it by less than this fraction of their spread along it.
_THINNESS = 0.2
#: The most points that are examined for the note. A survey in cross-sections has fewer.
_MAX_POINTS = 50_000
#: The least fraction of the points that must lie in rows.
_IN_ROWS = 0.8
#: The least and the most rows for which the note is given.
_SECTION_COUNT = (4, 1000)
#: The rows must follow each other over this many times their own length. Tracks across a lake cover less.
_CORRIDOR = 2.0


def rows_of_points(points: cKDTree, which: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return whether each of the `points` with the indices `which` lies in a row with its neighbours, that row's unit
    direction (k, 2), and the spacing (k,) of the points along it.
    """
    distances, found = points.query(points.data[which], _NEIGHBOURS)
    around = points.data[found] - points.data[found].mean(axis=1, keepdims=True)
    spreads, axes = np.linalg.eigh(around.transpose(0, 2, 1) @ around)
    return spreads[:, 0] < _THINNESS**2 * spreads[:, 1], axes[:, :, 1], distances[:, 1:3].mean(axis=1)


def cross_section_notices(data: Dataset) -> list[Notice]:
    """Return a note if the data is a chain of short rows of points, and has no centre line or breaklines."""
    if len(data.streams) or len(data.breaklines) or not 20 <= len(data.points) <= _MAX_POINTS:
        return []
    xy = data.points[:, :2] - data.points[0, :2]
    points = cKDTree(xy, balanced_tree=False)
    if rows_of_points(points, np.arange(0, len(xy), len(xy) // 500 + 1))[0].mean() < _IN_ROWS:
        return []
    found = points.query(xy, _NEIGHBOURS)[1]
    row = connected_groups(np.repeat(np.arange(len(xy)), _NEIGHBOURS), found.ravel(), len(xy))
    count = int(row.max()) + 1
    if not _SECTION_COUNT[0] <= count <= _SECTION_COUNT[1]:
        return []
    middles = np.column_stack([np.bincount(row, axis) / np.bincount(row) for axis in xy.T])
    half_lengths = np.zeros(count)
    np.maximum.at(half_lengths, row, np.hypot(*(xy - middles[row]).T))
    if minimum_spanning_tree(distance_matrix(middles, middles)).sum() < _CORRIDOR * 2 * np.median(half_lengths):
        return []
    message = Message(
        "The points look like {count} cross-sections. If they cross a river, give its centre line with [[streams]], so "
        "that they join into one channel and not a chain of pools.",
        count=count,
    )
    return [Notice("cross_sections", message, count=count, warning=False)]
