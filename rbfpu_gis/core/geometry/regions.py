"""Areas of the map, and which cells or points lie in them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ..runtime.arrays import bounding_box
from .boxes import bounds_of, boxes_meet, in_bounds
from .features import Polygon
from .scan import Segments

#: Places within this share of the extent from the hull are in it: gridded data has whole rows of cells on its edge.
_EDGE = 1e-7


class Hull:
    """The convex hull of some points. It `is_flat` if they lie on one line."""

    def __init__(self, xy: np.ndarray) -> None:
        self.box = bounding_box(xy)
        self.extent = float(np.max(self.box[1] - self.box[0]))
        outer = _outer(xy)
        try:
            hull = ConvexHull(outer - self.box[0])
            self.corners, self.area = outer[hull.vertices], float(hull.volume)
        except QhullError:
            self.corners, self.area = outer[np.lexsort(outer.T)[[0, -1]]], 0.0
        self.is_flat = self.area <= _EDGE * self.extent**2

    def span(self, ys: np.ndarray, axis: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Where the hull starts and stops along `axis` at these positions on the other; NaN where it is not there."""
        x, y = self.corners[:, axis], self.corners[:, 1 - axis]
        rise = (np.roll(y, -1) - y) * (1 - 2 * axis)
        slack = _EDGE * self.extent
        there = np.where((ys >= y.min() - slack) & (ys <= y.max() + slack), 0.0, np.nan)
        sides = []
        for edges, outward in ((rise < 0, np.minimum), (rise > 0, np.maximum)):
            chain = np.flatnonzero(edges | np.roll(edges, 1)) if edges.any() else np.arange(len(y))
            chain = chain[np.argsort(y[chain])]
            sides.append(
                outward.reduce([np.interp(ys + shift, y[chain], x[chain]) for shift in (-slack, 0, slack)]) + there
            )
        return sides[0] - slack, sides[1] + slack

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For `x` and `y` that broadcast together."""
        west, east = self.span(y)
        return (x >= west) & (x <= east)

    def depth(self, xy: np.ndarray) -> np.ndarray:
        """About how far inside points are: their least distance to the edge along either axis."""
        (west, east), (south, north) = self.span(xy[:, 1]), self.span(xy[:, 0], axis=1)
        return np.min([xy[:, 0] - west, east - xy[:, 0], xy[:, 1] - south, north - xy[:, 1]], axis=0)


class Area:
    """The union of polygons, less their holes."""

    def __init__(self, polygons: Sequence[Polygon]) -> None:
        # With outlines anticlockwise and holes clockwise, a place is inside where the rings wind around it.
        rings = [_oriented(ring, number == 0) for polygon in polygons for number, ring in enumerate(polygon.rings)]
        xy = np.concatenate(rings)
        starts = np.delete(np.arange(len(xy)), np.cumsum([len(ring) for ring in rings]) - 1)
        self.box = bounding_box(xy)
        self._bounds = bounds_of([self.box])
        self._segments = Segments(xy[:, 0], xy[:, 1], starts)

    def meets(self, xs: np.ndarray, ys: np.ndarray) -> bool:
        """Whether its box meets that of the cells at `xs`, ascending, and `ys`, descending."""
        return boxes_meet(self._bounds, (xs[0], ys[-1], xs[-1], ys[0]))

    def holds_cells(self, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """For `xs` ascending and `ys` descending, as (rows, cols)."""
        crossings = self._segments.cross(ys[::-1])
        cells = crossings.row * (len(xs) + 1) + np.searchsorted(xs, crossings.x)
        turns = np.bincount(cells, np.where(crossings.upward, -1, 1), len(ys) * (len(xs) + 1))
        return turns.reshape(len(ys), -1).cumsum(axis=1)[::-1, :-1] != 0

    def holds_points(self, xy: np.ndarray) -> np.ndarray:
        inside = np.zeros(len(xy), bool)
        near = np.flatnonzero(in_bounds(xy[:, 0], xy[:, 1], self._bounds))
        near = near[np.argsort(xy[near, 1])]
        for start in range(0, len(near), 50_000):
            rows = near[start : start + 50_000]
            crossings = self._segments.cross(xy[rows, 1])
            turns = np.where(crossings.upward, -1, 1) * (crossings.x <= xy[rows, 0][crossings.row])
            inside[rows] = np.bincount(crossings.row, turns, len(rows)) != 0
        return inside


def _oriented(ring: np.ndarray, anticlockwise: bool) -> np.ndarray:
    ring = ring if (ring[0] == ring[-1]).all() else np.vstack([ring, ring[:1]])
    x, y = (ring - ring[0]).T
    return ring if (np.sum(x[:-1] * y[1:] - x[1:] * y[:-1]) > 0) == anticlockwise else ring[::-1]


def _outer(xy: np.ndarray) -> np.ndarray:
    """The points that may be on the hull: all but those in an upright box that lies within it."""
    x, y = xy.T
    rising, falling = x + y, x - y
    south_west, north_east = xy[rising.argmin()], xy[rising.argmax()]
    north_west, south_east = xy[falling.argmin()], xy[falling.argmax()]
    inner = (x > max(south_west[0], north_west[0])) & (x < min(south_east[0], north_east[0]))
    inner &= (y > max(south_west[1], south_east[1])) & (y < min(north_west[1], north_east[1]))
    return xy[~inner]
