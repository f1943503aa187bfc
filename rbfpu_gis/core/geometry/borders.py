"""Finding what lies on the two sides of the edges of polygons that adjoin or overlap.

Each polygon has a *rank*, a small whole number that several may share. Edges that two polygons have vertex for vertex
are matched directly. At the other edges, a *probe* is placed a short way to each side and tested against all polygons.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import chunks
from .lines import Lines
from .scan import Segments
from .triangulate import cross

#: Distance of a probe from its edge, as a fraction of the edges' median length. More bridges wider cracks between
#: polygons, but also passes over narrow polygons.
_PROBE_DISTANCE = 0.02
#: Number of probes that are tested at once. It bounds the memory.
_PROBES_AT_ONCE = 4_000


@dataclass(frozen=True)
class Surroundings:
    """What lies around each edge. All arrays have one entry for each edge.

    Attributes
    ----------
    neighbour
        The rank of a polygon that begins beyond the edge, or -1 if none does.
    is_covered
        Whether any polygon covers the ground just beyond the edge.
    company
        The highest rank of the other polygons that end at the edge as its own does, or -1 if none does.
    """

    neighbour: np.ndarray
    is_covered: np.ndarray
    company: np.ndarray


class Edges:
    """The segments of the closed `rings`, which are holes where `is_hole` and have the `ranks` of their polygons.

    Attributes
    ----------
    start, end : (k, 2)
        The ends of each edge, in the order that has its polygon on the left.
    rank : (k,)
        The rank of its polygon.
    twin : (k,)
        The index of an edge between the same two vertices in the opposite direction, or -1.
    is_repeated : (k,)
        Whether a polygon of another rank has the same edge in the same direction.
    """

    def __init__(self, rings: Lines, is_hole: np.ndarray, ranks: np.ndarray) -> None:
        xy, first, ring = rings.xyz[:, :2], rings.segments, rings.line[rings.segments]
        origin = xy[rings.first[ring]]
        areas = np.bincount(ring, cross(xy[first] - origin, xy[first + 1] - origin), len(rings))
        backwards = ((areas < 0) != is_hole)[ring]
        starts, ends = first + backwards, first + ~backwards
        self.start, self.end, self.rank, self._lengths = xy[starts], xy[ends], ranks[ring], rings.lengths
        vertex = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)[1]
        keys, reverse = vertex[starts] * len(xy) + vertex[ends], vertex[ends] * len(xy) + vertex[starts]
        order = np.lexsort((self.rank, keys))
        found = order[np.minimum(np.searchsorted(keys[order], reverse), len(keys) - 1)]
        self.twin = np.where(keys[found] == reverse, found, -1)
        self.is_repeated = self.rank != self.rank[order[np.searchsorted(keys[order], keys)]]

    def surroundings(self) -> Surroundings:
        """Return what lies around each edge."""
        found = Surroundings(
            np.where(self.twin < 0, -1, self.rank[self.twin]), self.twin >= 0, np.full(len(self.rank), -1)
        )
        x, y = np.stack([self.start, self.end], axis=1).reshape(-1, 2).T
        segments, middles = Segments(x, y, np.arange(0, len(x), 2)), (self.start + self.end) / 2
        outward = (self.end - self.start)[:, ::-1] * (1, -1) / self._lengths[:, None]
        outward *= _PROBE_DISTANCE * np.median(self._lengths)
        single, ranks = np.flatnonzero(self.twin < 0), np.arange(self.rank.max() + 1)
        single = single[np.argsort(middles[single, 1])]
        for part in chunks(len(single), _PROBES_AT_ONCE):
            edges = single[part]
            inside, beyond = (self._windings(segments, middles[edges] + way * outward[edges]) for way in (-1, 1))
            found.neighbour[edges] = np.where(beyond > inside, ranks, -1).max(axis=1)
            found.is_covered[edges] = (beyond > 0).any(axis=1)
            found.company[edges] = np.where((inside > beyond) & (ranks != self.rank[edges, None]), ranks, -1).max(
                axis=1
            )
        return found

    def _windings(self, segments: Segments, probes: np.ndarray) -> np.ndarray:
        """Return how many polygons of each rank cover each of the `probes` (k, 2), as a (k, ranks) array."""
        order, count = np.argsort(probes[:, 1]), self.rank.max() + 1
        crossings = segments.cross(probes[order, 1])
        probe = order[crossings.row]
        turns = np.where(crossings.upward, -1, 1) * (crossings.x <= probes[probe, 0])
        return np.bincount(probe * count + self.rank[crossings.segment], turns, len(probes) * count).reshape(-1, count)
