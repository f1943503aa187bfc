"""A triangulated irregular network (TIN): its heights at cells and at points, and its outer edges.

To find the places in each triangle, the places are sorted into strips that run from west to east, which for cells are
the rows. Within a strip, the places that a triangle can reach are then consecutive.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..runtime.arrays import bounding_box, ranges
from ..runtime.parallel import chunks
from .boxes import in_bounds
from .lines import Lines

#: Distance from a triangle within which a place counts as on it, as a fraction of the largest coordinate. It allows
#: for round-off, so that no cell falls between two triangles.
_EDGE_TOLERANCE = 1e-13
#: Width of the cracks between triangles that do not count as edges of the TIN, as a fraction of its extent.
_CRACK_WIDTH = 1e-6
#: Number of pairs of a triangle and a strip, or a place, that are handled at once. It bounds the memory.
_PAIRS_AT_ONCE = 200_000


class Triangles:
    """The surface of the rings `faces`. Where faces overlap, the highest counts, as in a view from above.

    Faces that have no area on the map, such as vertical walls, are left out.

    Attributes
    ----------
    corners : (t, 3, 3)
        The x, y and z of each triangle's corners, anticlockwise.
    origins : (t,)
        The origin of each triangle's face.
    areas : (t,)
        The area of each triangle on the map.
    """

    def __init__(self, faces: Lines) -> None:
        corners, origins = triangulate(faces)
        self._tolerance = _EDGE_TOLERANCE * float(np.abs(faces.xyz[:, :2]).max())
        a, b, c = (corners[:, corner, :2] for corner in range(3))
        low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
        areas = cross(b - a, c - a) / 2
        kept = areas > self._tolerance * np.maximum(*(high - low).T)
        self.corners, self.origins, self.areas = corners[kept], origins[kept], areas[kept]
        self._low, self._high = (low[kept] - self._tolerance).T.copy(), (high[kept] + self._tolerance).T.copy()

    def __len__(self) -> int:
        return len(self.origins)

    @property
    def box(self) -> np.ndarray:
        """The south-west and the north-east corner of the bounding box, as a (2, 2) array."""
        return np.array([self._low.min(axis=1), self._high.max(axis=1)])

    def on_cells(self, xs: np.ndarray, ys: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield in parts each pair of a cell and a triangle over it, for cells at `xs` ascending and `ys` descending.

        A part has the cells' flat indices, the triangles' indices, and the triangles' heights there.
        """
        rows = ys[::-1]
        for triangle, row, west, east in self._spans(rows, rows, xs[0], xs[-1]):
            for span, col in _expand(np.searchsorted(xs, west), np.searchsorted(xs, east, "right")):
                on, z = self._heights(triangle[span], xs[col], rows[row[span]])
                yield ((len(ys) - 1 - row[span]) * len(xs) + col)[on], triangle[span[on]], z

    def on_points(self, xy: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the same as `on_cells` for the points `xy` (k, 2), with their indices."""
        order = np.flatnonzero(in_bounds(xy[:, 0], xy[:, 1], tuple(self.box.ravel())))
        if not len(order):
            return
        order = order[np.argsort(xy[order, 1])]
        strip = np.arange(len(order)) // math.isqrt(len(order))
        souths, norths = (xy[order[np.diff(strip, **end) != 0], 1] for end in ({"prepend": -1}, {"append": -1}))
        # Complex numbers sort by their real part, and then by their imaginary part.
        keys = strip + 1j * xy[order, 0]
        by_key = np.argsort(keys)
        order, keys = order[by_key], keys[by_key]
        for triangle, row, west, east in self._spans(souths, norths, keys.imag.min(), keys.imag.max()):
            first, stop = np.searchsorted(keys, row + 1j * west), np.searchsorted(keys, row + 1j * east, "right")
            for span, found in _expand(first, stop):
                on, z = self._heights(triangle[span], xy[order[found], 0], xy[order[found], 1])
                yield order[found[on]], triangle[span[on]], z

    def heights(self, xy: np.ndarray) -> np.ndarray:
        """Return the heights at the points `xy` (k, 2), or NaN where there is no triangle."""
        z = np.full(len(xy), np.nan)
        for points, _, heights in self.on_points(xy):
            np.fmax.at(z, points, heights)
        return z

    def outer_edges(self) -> Lines:
        """Return each edge that has no triangle beyond it, also around holes, as a line of two vertices."""
        starts = self.corners.reshape(-1, 3)
        vertex = np.unique(starts[:, 0] + 1j * starts[:, 1], return_inverse=True)[1]
        following = np.roll(vertex.reshape(-1, 3), -1, axis=1).ravel()
        # An inner edge occurs once in each direction. The last bit of a key is the direction.
        keys = (np.minimum(vertex, following) * len(vertex) + np.maximum(vertex, following)) * 2 + (vertex < following)
        keys, edges = np.unique(keys, return_index=True)
        paired = np.diff(keys >> 1) == 0
        edges = edges[~(np.append(paired, False) | np.insert(paired, 0, False))]
        start, end = starts[edges, :2], self.corners[edges // 3, (edges + 1) % 3, :2]
        # Faces also meet without sharing vertices, or overlap, so the ground just beyond each edge is tested.
        outward = (end - start)[:, ::-1] * (1, -1) / np.linalg.norm(end - start, axis=1, keepdims=True)
        beyond = (start + end) / 2 + outward * _CRACK_WIDTH * np.ptp(bounding_box(start), axis=0).max()
        outer = np.isnan(self.heights(beyond))
        xy = np.stack([start[outer], end[outer]], axis=1).reshape(-1, 2)
        xyz = np.column_stack([xy, self.heights(xy)])
        return Lines.of_sizes(xyz, np.full(outer.sum(), 2), self.origins[edges[outer] // 3])

    def _spans(
        self, souths: np.ndarray, norths: np.ndarray, west: float, east: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield in parts each triangle, each strip that it meets, and its least and greatest x within that strip.

        Strip i runs from ``souths[i]`` to ``norths[i]``, and from `west` to `east`.
        """
        low, high, slack = self._low, self._high, self._tolerance
        near = np.flatnonzero((high[0] >= west) & (low[0] <= east) & (high[1] >= souths[0]) & (low[1] <= norths[-1]))
        first, stop = np.searchsorted(norths, low[1, near]), np.searchsorted(souths, high[1, near], "right")
        for index, strip in _expand(first, stop):
            corners, south, north = self.corners[near[index]], souths[strip] - slack, norths[strip] + slack
            least, greatest = np.full(len(strip), np.inf), np.full(len(strip), -np.inf)
            for corner in range(3):
                (x0, y0), (x1, y1) = corners[:, corner - 1, :2].T, corners[:, corner, :2].T
                meets = (np.maximum(y0, y1) >= south) & (np.minimum(y0, y1) <= north) & (y0 != y1)
                rise = np.where(meets, y1 - y0, 1.0)
                for y in (south, north):
                    x = np.where(meets, x0 + np.clip((y - y0) / rise, 0, 1) * (x1 - x0), np.nan)
                    least, greatest = np.fmin(least, x), np.fmax(greatest, x)
            met = least <= greatest
            yield near[index[met]], strip[met], least[met] - slack, greatest[met] + slack

    def _heights(self, triangle: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a mask of the places that lie on their `triangle`, and the heights of those places."""
        corners = self.corners[triangle]
        dx, dy, z = corners[:, :, 0].T - x, corners[:, :, 1].T - y, corners[:, :, 2].T
        on, weights = np.ones(len(x), bool), []
        for one, other in ((1, 2), (2, 0), (0, 1)):
            weight = dx[one] * dy[other] - dy[one] * dx[other]
            on &= weight >= -self._tolerance * (np.abs(dx[one] - dx[other]) + np.abs(dy[one] - dy[other]))
            weights.append(np.maximum(weight, 0.0))
        rise = weights[1] * (z[1] - z[0]) + weights[2] * (z[2] - z[0])
        return on, (z[0] + rise / sum(weights))[on]


def _expand(first: np.ndarray, stop: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield in parts each index i together with each number from ``first[i]`` up to ``stop[i]``, as two arrays."""
    counts = stop - first
    heads = np.flatnonzero(np.diff(np.cumsum(counts) // _PAIRS_AT_ONCE)) + 1
    for part in np.split(np.arange(len(counts)), heads):
        yield np.repeat(part, counts[part]), ranges(first[part], counts[part])


# Splitting the faces of a mesh into triangles, whatever the first vertex and the direction of each face.
#
# Faces with more than three corners are split by ear clipping. An ear is a corner that can be cut off along a diagonal
# that stays inside the face.

#: Greatest number of corners of a face. The time to split a face grows with the cube of its corners.
MAX_CORNERS = 200
#: Number of tests of a corner against an ear that are made at once. It bounds the memory.
_TESTS_AT_ONCE = 2_000_000


def cross(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the cross product on the map of vectors whose last axis starts with x and y."""
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]


def triangulate(faces: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners (t, 3, 3) of the triangles of the rings `faces`, and the origin of each triangle.

    Each triangle starts at its westernmost corner and runs anticlockwise. Repeated vertices are passed over.
    """
    following = np.arange(1, len(faces.xyz) + 1)
    following[faces.last] = faces.first
    x, y, z = faces.xyz.T
    faces = faces.with_vertices((x != x[following]) | (y != y[following]) | (z != z[following]))
    triangles, origins = [np.empty((0, 3, 3))], [faces.origins[:0]]
    for size in np.unique(faces.sizes[faces.sizes > 2]):
        alike = np.flatnonzero(faces.sizes == size)
        for part in chunks(len(alike), _TESTS_AT_ONCE // size**2):
            rings = _canonical(faces.xyz[faces.first[alike[part], None] + np.arange(size)])
            while rings.shape[1] > 3:
                ears, rings = _clip_ear(rings)
                triangles.append(_canonical(ears))
            triangles.append(rings if size == 3 else _canonical(rings))
            origins += [faces.origins[alike[part]]] * (size - 2)
    return np.concatenate(triangles), np.concatenate(origins)


def _canonical(rings: np.ndarray) -> np.ndarray:
    """Return the `rings` (f, k, 3), each starting at its westernmost corner and running anticlockwise."""
    x, y = rings[:, :, 0], rings[:, :, 1]
    start = np.where(x == x.min(axis=1, keepdims=True), y, np.inf).argmin(axis=1)
    spokes = rings[:, 1:, :2] - rings[:, :1, :2]
    direction = np.where(cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1) < 0, -1, 1)
    order = (start[:, None] + direction[:, None] * np.arange(rings.shape[1])) % rings.shape[1]
    return rings[np.arange(len(rings))[:, None], order]


def _clip_ear(rings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut from each of the `rings` (f, k, 3) the ear with the shortest diagonal. Return the ears and what is left."""
    count, size = rings.shape[:2]
    tip = rings[:, :, :2] - rings[:, :1, :2]
    before, after = np.roll(tip, 1, axis=1), np.roll(tip, -1, axis=1)
    # These are the corners other than each ear's own three.
    others = tip[:, (np.arange(size)[:, None] + np.arange(2, size - 1)) % size]
    inside = np.ones(others.shape[:3], bool)
    for start, end in ((before, tip), (tip, after), (after, before)):
        inside &= cross((end - start)[:, :, None], others - start[:, :, None]) >= 0
    is_ear = (cross(tip - before, after - tip) > 0) & ~inside.any(axis=2)
    diagonal = np.linalg.norm(after - before, axis=2)
    # The rounding keeps the choice between the equal diagonals of a rectangle from depending on round-off.
    diagonal = np.round(diagonal / np.maximum(diagonal.max(axis=1, keepdims=True), 1e-300), 6)
    ear = np.where(is_ear, diagonal, 2.0).argmin(axis=1)
    rings = rings[np.arange(count)[:, None], (ear[:, None] - 1 + np.arange(size)) % size]
    return rings[:, :3], np.delete(rings, 1, axis=1)
