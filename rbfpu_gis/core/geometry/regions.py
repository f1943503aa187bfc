"""Regions of the map, and tests of which points or raster cells lie in them.

`Hull` is the convex hull of the data, and `Area` is the region that a set of polygons covers.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ..runtime.arrays import bounding_box
from .boxes import Bounds, bounds_of, boxes_meet, in_bounds
from .features import Polygon
from .places import Cells, Places
from .scan import Segments

#: Distance outside the hull within which a point still counts as inside, as a fraction of the hull's extent. Gridded
#: data has whole rows of cells exactly on the hull's edge, which rounding must not exclude.
_EDGE_TOLERANCE = 1e-7


class Region(Protocol):
    """A part of the map."""

    def holds(self, places: Places) -> np.ndarray:
        """Return a mask of the `places` that are inside."""


class Hull:
    """The convex hull of the (n, 2) points `xy`.

    Attributes
    ----------
    box : (2, 2)
        The south-west and the north-east corner of the bounding box.
    extent
        The longer side of that box.
    corners : (k, 2)
        The vertices of the hull, anticlockwise.
    area
        The area of the hull.
    is_flat
        Whether the points are collinear, so that the hull encloses no area.
    """

    def __init__(self, xy: np.ndarray) -> None:
        self.box = bounding_box(xy)
        self.extent = float(np.max(self.box[1] - self.box[0]))
        outer = _hull_candidates(xy)
        try:
            hull = ConvexHull(outer - self.box[0])
            self.corners, self.area = outer[hull.vertices], float(hull.volume)
        except QhullError:
            self.corners, self.area = outer[np.lexsort(outer.T)[[0, -1]]], 0.0
        self.is_flat = self.area <= _EDGE_TOLERANCE * self.extent**2

    def span(self, ys: np.ndarray, axis: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest x of the hull at each of `ys`, or NaN where it does not reach that y.

        With ``axis=1``, x and y change places: `ys` are x positions, and the results are y positions.
        """
        x, y = self.corners[:, axis], self.corners[:, 1 - axis]
        rise = (np.roll(y, -1) - y) * (1 - 2 * axis)
        slack = _EDGE_TOLERANCE * self.extent
        nan_outside = np.where((ys >= y.min() - slack) & (ys <= y.max() + slack), 0.0, np.nan)
        sides = []
        for edges, outward in ((rise < 0, np.minimum), (rise > 0, np.maximum)):
            chain = np.flatnonzero(edges | np.roll(edges, 1)) if edges.any() else np.arange(len(y))
            chain = chain[np.argsort(y[chain])]
            sides.append(
                outward.reduce([np.interp(ys + shift, y[chain], x[chain]) for shift in (-slack, 0, slack)])
                + nan_outside
            )
        return sides[0] - slack, sides[1] + slack

    def holds(self, places: Places) -> np.ndarray:
        """Return a mask of the `places` that are inside."""
        west, east = self.span(places.y)
        return (places.x >= west) & (places.x <= east)

    def distances(self, xy: np.ndarray) -> np.ndarray:
        """Return how far each of the (n, 2) points lies outside the line of any edge, which is at most its distance.

        It is negative inside the hull.
        """
        found = np.full(len(xy), -np.inf)
        for corner, edge in zip(self.corners, np.roll(self.corners, -1, axis=0) - self.corners, strict=True):
            np.maximum(found, (xy - corner) @ (edge[1], -edge[0]) / np.hypot(*edge), out=found)
        return found

    def depth(self, xy: np.ndarray) -> np.ndarray:
        """Return about how far inside the hull each point lies: its least distance to the edge along x or y."""
        (west, east), (south, north) = self.span(xy[:, 1]), self.span(xy[:, 0], axis=1)
        return np.min([xy[:, 0] - west, east - xy[:, 0], xy[:, 1] - south, north - xy[:, 1]], axis=0)


class Area:
    """The region that polygons cover, without their holes. `box` holds its south-west and north-east corners."""

    def __init__(self, polygons: Sequence[Polygon]) -> None:
        # With outlines anticlockwise and holes clockwise, a point is inside if its winding number is not zero.
        rings = [_oriented(ring, number == 0) for polygon in polygons for number, ring in enumerate(polygon.rings)]
        xy = np.concatenate(rings)
        starts = np.delete(np.arange(len(xy)), np.cumsum([len(ring) for ring in rings]) - 1)
        self._set_edges(xy, starts)

    @classmethod
    def of_edges(cls, starts: np.ndarray, ends: np.ndarray) -> Area:
        """Return the area that lies to the left of the edges from `starts` to `ends` (k, 2), which form rings."""
        area, xy = cls.__new__(cls), np.stack([starts, ends], axis=1).reshape(-1, 2)
        area._set_edges(xy, np.arange(0, len(xy), 2))
        return area

    def _set_edges(self, xy: np.ndarray, starts: np.ndarray) -> None:
        self.box = bounding_box(xy) if len(xy) else np.zeros((2, 2))
        self._bounds = bounds_of([self.box])
        self._segments = Segments(xy[:, 0], xy[:, 1], starts)

    def meets(self, bounds: Bounds) -> bool:
        """Return whether the area's bounding box meets another."""
        return boxes_meet(self._bounds, bounds)

    def holds(self, places: Places) -> np.ndarray:
        """Return a mask of the `places` that are inside."""
        return self._holds_cells(places.xs, places.ys) if isinstance(places, Cells) else self._holds_points(places.xy)

    def _holds_cells(self, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """Return `holds` for cells, from one scan line along each row."""
        crossings = self._segments.cross(ys[::-1])
        cells = crossings.row * (len(xs) + 1) + np.searchsorted(xs, crossings.x)
        winding = np.bincount(cells, np.where(crossings.upward, -1, 1), len(ys) * (len(xs) + 1))
        return winding.reshape(len(ys), -1).cumsum(axis=1)[::-1, :-1] != 0

    def _holds_points(self, xy: np.ndarray) -> np.ndarray:
        """Return `holds` for the (n, 2) points, from a scan line through each."""
        inside = np.zeros(len(xy), bool)
        near = np.flatnonzero(in_bounds(xy[:, 0], xy[:, 1], self._bounds))
        near = near[np.argsort(xy[near, 1])]
        for start in range(0, len(near), 50_000):
            rows = near[start : start + 50_000]
            crossings = self._segments.cross(xy[rows, 1])
            winding = np.where(crossings.upward, -1, 1) * (crossings.x <= xy[rows, 0][crossings.row])
            inside[rows] = np.bincount(crossings.row, winding, len(rows)) != 0
        return inside


def _oriented(ring: np.ndarray, anticlockwise: bool) -> np.ndarray:
    """Return the ring closed, and running anticlockwise or clockwise as asked."""
    ring = ring if (ring[0] == ring[-1]).all() else np.vstack([ring, ring[:1]])
    x, y = (ring - ring[0]).T
    return ring if (np.sum(x[:-1] * y[1:] - x[1:] * y[:-1]) > 0) == anticlockwise else ring[::-1]


def _hull_candidates(xy: np.ndarray) -> np.ndarray:
    """Return the points that may be corners of the convex hull, which spares Qhull most of the others.

    The four points that lie farthest along the diagonals enclose a rectangle, and no point inside it can be a corner.
    """
    x, y = xy.T
    rising, falling = x + y, x - y
    south_west, north_east = xy[rising.argmin()], xy[rising.argmax()]
    north_west, south_east = xy[falling.argmin()], xy[falling.argmax()]
    inner = (x > max(south_west[0], north_west[0])) & (x < min(south_east[0], north_east[0]))
    inner &= (y > max(south_west[1], south_east[1])) & (y < min(north_west[1], north_east[1]))
    return xy[~inner]
