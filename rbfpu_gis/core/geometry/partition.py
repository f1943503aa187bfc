"""The regions into which lines divide a rectangular window, whatever their order and direction.

Lines that end inside the window are first closed: two ends are joined to each other, or an end is led to the window's
edge. A *barrier* is a set of lines that are joined in this way. Each barrier has two sides and a random key. A region's
*code* is the exclusive or of the keys of the barriers that a ray from it to the west crosses.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..runtime.parallel import chunks
from .lines import Lines
from .places import Cells, Places
from .scan import Segments

#: Number of points whose rays are traced at once. It bounds the memory.
_RAYS_AT_ONCE = 20_000
#: Distance by which places are kept inside the window's edge, as a fraction of its size.
_INSET = 1e-7


class Partition:
    """The regions of the `window`, a (2, 2) array of its south-west and north-east corners, between the `lines`.

    The codes of two regions that border each other differ in their last bit. Places beyond the window belong to the
    region at its edge.

    Attributes
    ----------
    lines
        The parts of the lines that lie in the window.
    keys : (lines,)
        The key of each line's barrier.
    is_ring : (lines,)
        Whether each line's barrier closes without reaching the window's edge.
    loose_ends : (k, 2)
        The ends of lines inside the window.
    """

    def __init__(self, lines: Lines, window: np.ndarray) -> None:
        self.lines = lines = lines.clipped(*window)
        self._inner = window + _INSET * (window[1] - window[0]) * np.array([[1], [-1]])
        line = np.tile(np.flatnonzero(~lines.closed), 2)
        ends = lines.xyz[np.concatenate([lines.first[~lines.closed], lines.last[~lines.closed]]), :2]
        to_edges = np.abs(np.hstack([ends - window[0], ends - window[1]]))
        is_loose = ((ends > self._inner[0]) & (ends < self._inner[1])).all(axis=1)
        self.loose_ends = ends[is_loose]
        one, other = _pair_ends(ends, to_edges.min(axis=1) * is_loose)
        links = coo_matrix((np.ones(len(one)), (line[one], line[other])), shape=(len(lines), len(lines)))
        barrier = connected_components(links, directed=False)[1]
        self.keys = np.random.default_rng(0).integers(2**62, size=len(lines))[barrier] | 1
        free = np.setdiff1d(np.arange(len(ends)), [one, other])
        self.is_ring = ~np.isin(barrier, barrier[line[free]])
        edge, exits = to_edges[free].argmin(axis=1), ends[free]
        exits[np.arange(len(free)), edge % 2] = window.ravel()[edge]
        # A barrier is closed along the window's edge, of which rays cross only the west side.
        west = exits[edge == 0]
        starts = np.concatenate([lines.xyz[lines.segments, :2], ends[one], ends[free], west])
        stops = np.concatenate([lines.xyz[lines.segments + 1, :2], ends[other], exits, 0 * west + window[0]])
        owners = np.concatenate([lines.line[lines.segments], line[one], line[free], line[free[edge == 0]]])
        x, y = np.stack([starts, stops], axis=1).reshape(-1, 2).T
        self._segments, self._segment_keys = Segments(x, y, np.arange(0, len(x), 2)), self.keys[owners]

    def codes(self, places: Places) -> np.ndarray:
        """Return the code of the region of each of the `places`."""
        return self._codes_of_cells(places.xs, places.ys) if isinstance(places, Cells) else self._codes_at(places.xy)

    def _codes_of_cells(self, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """Return the codes (rows, cols) of cells, from one ray along each row."""
        xs, ys = np.clip(xs, *self._inner[:, 0]), np.clip(ys, *self._inner[:, 1])
        crossings = self._segments.cross(ys[::-1])
        codes = np.zeros((len(ys), len(xs) + 1), np.int64)
        np.bitwise_xor.at(
            codes, (crossings.row, np.searchsorted(xs, crossings.x)), self._segment_keys[crossings.segment]
        )
        return np.bitwise_xor.accumulate(codes, axis=1)[::-1, :-1]

    def _codes_at(self, xy: np.ndarray) -> np.ndarray:
        """Return the codes (k,) of the points `xy` (k, 2), from a ray to each."""
        xy, codes = np.clip(np.nan_to_num(xy), *self._inner), np.zeros(len(xy), np.int64)
        order = np.argsort(xy[:, 1])
        for part in chunks(len(order), _RAYS_AT_ONCE):
            crossings = self._segments.cross(xy[order[part], 1])
            point = order[part][crossings.row]
            west = crossings.x <= xy[point, 0]
            np.bitwise_xor.at(codes, point[west], self._segment_keys[crossings.segment[west]])
        return codes

    def borders(self, codes: np.ndarray) -> np.ndarray:
        """Return a mask of the `lines` that border any of the regions with these `codes`."""
        lines = self.lines
        beside = self._codes_at((lines.xyz[lines.first, :2] + lines.xyz[lines.first + 1, :2]) / 2)
        return np.isin(beside, codes) | np.isin(beside ^ self.keys, codes)


def _pair_ends(ends: np.ndarray, to_edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the pairs of `ends` (k, 2) to join, given the distance of each `to_edge` of the window.

    Two ends are joined if each is the other's nearest, and that is shorter than leading both to the edge.
    """
    pairs, left = [np.empty((2, 0), int)], np.flatnonzero(to_edge > 0)
    while len(left) > 1:
        own = np.arange(len(left))
        distances, found = cKDTree(ends[left]).query(ends[left], 2)
        nearest = np.where(found[:, 1] == own, found[:, 0], found[:, 1])
        joined = (nearest[nearest] == own) & (distances[:, 1] < to_edge[left] + to_edge[left[nearest]])
        if not joined.any():
            break
        pairs.append(np.array([left, left[nearest]])[:, joined & (own < nearest)])
        left = left[~joined]
    one, other = np.concatenate(pairs, axis=1)
    return one, other
