"""Bounding boxes on the map, each as the four numbers west, south, east and north. A box includes its edges."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..runtime.arrays import bounding_box
from .grid import Bounds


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
