"""Bounding boxes on the map, each as the four numbers west, south, east and north. A box includes its edges."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.arrays import bounding_box

#: A bounding box, as west, south, east and north.
Bounds = tuple[float, float, float, float]


def bounds_of(arrays: Iterable[np.ndarray]) -> Bounds:
    """Return the box around the points of all `arrays`, whose first two columns are x and y.

    Empty arrays are passed over, but at least one array must hold a point.
    """
    corners = np.concatenate([bounding_box(array[:, :2]) for array in arrays if len(array)])
    (west, south), (east, north) = bounding_box(corners).tolist()
    return west, south, east, north


def longer_side(bounds: Bounds) -> float:
    """Return the width or the height of a box, whichever is greater."""
    west, south, east, north = bounds
    return max(east - west, north - south)


def gap_between(one: Bounds, other: Bounds) -> float:
    """Return the wider of the gaps between two boxes along x and along y. It is negative if they overlap."""
    return max(one[0] - other[2], other[0] - one[2], one[1] - other[3], other[1] - one[3])


def boxes_meet(one: Bounds, other: Bounds) -> bool:
    """Return whether two boxes overlap or touch."""
    return bool(gap_between(one, other) <= 0)


def in_bounds(x: np.ndarray, y: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Return a mask of the points that lie in the box."""
    west, south, east, north = bounds
    return (x >= west) & (x <= east) & (y >= south) & (y <= north)


def widened(bounds: Bounds, margin: float) -> Bounds:
    """Return the box with each of its sides moved out by `margin`."""
    west, south, east, north = bounds
    return west - margin, south - margin, east + margin, north + margin


def common_part(one: Bounds, other: Bounds) -> Bounds:
    """Return the box in which two boxes overlap. If they do not meet, it ends before it starts."""
    return max(one[0], other[0]), max(one[1], other[1]), min(one[2], other[2]), min(one[3], other[3])


def box_around(boxes: ArrayLike) -> Bounds:
    """Return the box around all the `boxes` (k, 4)."""
    return bounds_of([np.reshape(boxes, (-1, 2))])


def meeting(boxes: ArrayLike, others: ArrayLike) -> np.ndarray:
    """Return which of the `boxes` (k, 4) overlap or touch any of the `others`, which are one box or several."""
    west, south, east, north = np.reshape(boxes, (-1, 4)).T
    found = np.zeros(len(west), bool)
    for other in np.reshape(others, (-1, 4)):
        found |= (west <= other[2]) & (east >= other[0]) & (south <= other[3]) & (north >= other[1])
    return found


def distances_to(bounds: Bounds, xy: np.ndarray) -> np.ndarray:
    """Return the distance from each of the points `xy` (k, 2) to the box, which is 0 inside it."""
    return np.hypot(*(xy - np.clip(xy, bounds[:2], bounds[2:])).T)
