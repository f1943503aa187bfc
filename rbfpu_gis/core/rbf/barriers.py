"""Barriers: lines in the plane that the local fits do not reach across.

A *patch* is a disc with a local fit. Barriers cut a patch into *sides*, and each side gets a fit of its own, to the
data on that side. The surface can therefore jump across a barrier. If there are data on the barrier itself, they belong
to both sides, so that the surface is continuous there and only its slope can jump.

Each line near a patch is given one bit. The *side code* of a place has the bits of the lines that the straight path
from the patch's centre to that place crosses an odd number of times. Places with equal codes are on one side. This
needs no topology, so lines may cross, touch or be closed.

A line that ends inside a patch is continued from that *tip* by a straight *ray*, so that it still divides the disc.
In a *wedge* around the ray the fits of the two sides are blended, which leaves no seam along it. The *separation* of
the sides is 0 where they are averaged, and 1 where each stands alone.

Coordinates are scaled to the unit square. A *target* is a point at which the surface is evaluated, and a patch's
*reach* is the distance to its farthest data point.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.spatial import cKDTree

from ..runtime.arrays import ranges, take_rows
from .backend import Backend
from .sites import BITS, Frame

#: The distance within which a data point lies on a barrier. It allows for the rounding of points to `BITS` bits.
ON_BARRIER = 2.0 ** (1 - BITS)
#: The paths start this far from a patch's centre, because a barrier along a grid line can pass exactly through it.
_PATH_START = np.array([0.8191725, 0.5735764]) * 2.0**-22
#: Targets are moved this far to find their side, so that all the patches agree about a target exactly on a barrier.
_TARGET_SHIFT = np.array([[0.3826834], [0.9238795]]) * 2.0**-34
#: Segments are cut into pieces of at most this length, in the unit square, for searching.
_LONGEST_PIECE = 0.01
#: The pieces are longer if there would be over this many.
_MAX_PIECES = 2_000_000
#: A patch's reach is reduced if it holds more pieces than this. Every data point is tested against every piece, and
#: those beyond so many lines are on other sides anyway.
_MAX_PIECES_IN_REACH = 800
#: The two sides are averaged where the distance to a ray is under this fraction of the distance to the nearest barrier.
#: A wider wedge hides the seam better, but smooths more of the jump.
_WEDGE = 0.85
#: A tip outside a patch's disc gets a *stub* of this many radii in place of a ray. It hides the data just behind the
#: tip, such as the last point of a wall's foot, which would make the ground above the wall swing.
_STUB = 0.2
#: A data point counts for both sides of a ray if their `separation` there is less than this.
_SHARED_BELOW = 0.8


@dataclass(frozen=True)
class Barriers:
    """Polylines, of which line ``i`` is ``points[offsets[i]:offsets[i + 1]]``, with `points` (n, 2).

    `tapers` (lines, 2) are the distances from each line's start and end within which its jump fades to nothing. A taper
    of 0 keeps the full jump up to the tip. `junctions` (lines, 2) marks the tips at which a jump ends on another line.
    Such a tip gets its ray anywhere within a patch's reach, and not only in its disc. Otherwise the path to a data
    point could pass around the tip, and put the point on the wrong side. A line that is marked in `joined` (lines,)
    shares the bit of the line before it, so that the inside of a hole is on the same side as the outside of its ring.
    """

    points: np.ndarray
    offsets: np.ndarray
    tapers: np.ndarray
    junctions: np.ndarray
    joined: np.ndarray

    @classmethod
    def concatenate(cls, many: Sequence[Barriers]) -> Barriers | None:
        """Return all the lines of `many` as one set, or None if there are none."""
        sizes = [size for barriers in many for size in np.diff(barriers.offsets).tolist()]
        if not sizes:
            return None
        points, tapers, junctions, joined = (
            np.concatenate([getattr(barriers, name) for barriers in many])
            for name in ("points", "tapers", "junctions", "joined")
        )
        return cls(points, np.cumsum([0, *sizes]), tapers, junctions, joined)

    def free_tips(self) -> np.ndarray:
        """Return the positions (k, 2) of the tips at which a jump fades to nothing."""
        return self.points[np.column_stack([self.offsets[:-1], self.offsets[1:] - 1])[self.tapers > 0]]

    def in_frame(self, frame: Frame) -> Barriers:
        """Return the same lines in the coordinates of the unit square."""
        return replace(self, points=frame.to_unit(self.points), tapers=self.tapers / frame.length)


class BarrierSearch:
    """Finds the segments and tips of `barriers`, in the unit square, that lie near patches."""

    def __init__(self, barriers: Barriers) -> None:
        points, offsets = barriers.points, barriers.offsets
        line = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        first = np.flatnonzero(line[1:] == line[:-1])
        line = (np.cumsum(~barriers.joined) - 1)[line]
        self._lines, self._segments = line[first], np.hstack([points[first], points[first + 1]])
        # Long segments are found by the middles of their pieces, so that a search need not reach far beyond its disc.
        lengths = np.hypot(*(points[first + 1] - points[first]).T)
        self._piece = max(
            min(2 * float(np.median(lengths)), _LONGEST_PIECE), float(lengths.sum()) / _MAX_PIECES, ON_BARRIER
        )
        counts = np.ceil(lengths / self._piece + 1e-6).astype(np.intp)
        self._segment_of_piece = segment = np.repeat(np.arange(len(first)), counts)
        along = (ranges(np.zeros_like(counts), counts) + 0.5) / counts[segment]
        start, stop = self._segments[segment, :2], self._segments[segment, 2:]
        self._pieces = cKDTree(start + along[:, None] * (stop - start), balanced_tree=False)

        ends = np.column_stack([offsets[:-1], offsets[1:] - 1])
        is_open = (points[ends[:, 0]] != points[ends[:, 1]]).any(axis=1)
        tips = ends[is_open].ravel()
        outward = points[tips] - points[tips + np.tile([1, -1], len(tips) // 2)]
        self._directions = outward / (np.hypot(*outward.T)[:, None] + 1e-300)
        self._tip_lines, self._tapers = line[tips], barriers.tapers[is_open].ravel()
        self._tips, self._junctions = cKDTree(points[tips]), barriers.junctions[is_open].ravel()

    def distances(self, centres: np.ndarray) -> np.ndarray:
        """Return a lower bound (p,) on the distance from each of the `centres` (p, 2) to the nearest barrier."""
        return self._pieces.query(centres)[0] - self._piece / 2

    def affordable_reach(self, centres: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Return the `reach` (p,) of patches at `centres` (p, 2), reduced where it would hold very many segments."""
        crowded = self._pieces.query_ball_point(centres, reach, return_length=True) > _MAX_PIECES_IN_REACH
        reduced = reach.copy()
        reduced[crowded] = self._pieces.query(centres[crowded], [_MAX_PIECES_IN_REACH])[0][:, 0]
        return reduced

    def around(self, centres: np.ndarray, radii: np.ndarray, reach: np.ndarray) -> PatchBarriers:
        """Return the barriers of the patches with these `centres` (p, 2) and `radii` (p,), out to `reach` (p,)."""
        reach = np.maximum(reach, radii) + 2.0**-20
        patch, piece = _within(self._pieces, centres, reach + self._piece / 2)
        segment = self._segment_of_piece[piece]
        new = np.diff(patch * len(self._lines) + segment, prepend=-1) != 0
        patch, segment = patch[new], segment[new]
        segments = self._segments[segment] - np.tile(centres[patch], 2)
        in_disc = _distances_to_segments(0.0, 0.0, segments) < radii[patch] + 2.0**-20

        # The segments are sorted by patch and then by line. Lines that meet the disc get their bits first, because in a
        # patch with over 64 lines some must share one.
        keys = patch * len(self._lines) + self._lines[segment]
        is_first = np.diff(keys, prepend=-1) != 0
        heads, run = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        order = np.lexsort((np.bincount(run, in_disc, len(heads)) == 0, patch[heads]))
        bits = np.empty(len(heads), np.uint64)
        rank = np.arange(len(heads)) - np.searchsorted(patch[heads], patch[heads])
        bits[order] = np.uint64(1) << (rank % 64).astype(np.uint64)

        is_divided = np.bincount(patch, in_disc, len(centres)) > 0
        owner, tip = _within(self._tips, centres, reach)
        positions, directions = self._tips.data[tip] - centres[owner], self._directions[tip]
        tip_bits = bits[np.searchsorted(keys[heads], owner * len(self._lines) + self._tip_lines[tip])]
        has_ray = (self._junctions[tip] & is_divided[owner]) | (np.hypot(*positions.T) <= radii[owner])
        tips = Tips(*take_rows((owner, positions, directions, self._tapers[tip], tip_bits), has_ray))
        lengths = np.where(has_ray, 3 * reach[owner], _STUB * radii[owner])
        rays = np.hstack([positions, positions + lengths[:, None] * directions])
        used = has_ray | (_distances_to_segments(0.0, 0.0, rays) > radii[owner])
        patch, bits = np.concatenate([patch, owner[used]]), np.concatenate([bits[run], tip_bits[used]])
        with_rays, in_disc = np.vstack([segments, rays[used]]), np.append(in_disc, has_ray[used])
        drawn = np.flatnonzero(in_disc[: len(segments)])
        return PatchBarriers(
            Segments.of(len(centres), patch, with_rays, bits),
            Segments.of(len(centres), patch[in_disc], with_rays[in_disc], bits[in_disc]),
            Segments.of(len(centres), patch[drawn], segments[drawn], bits[drawn]),
            tips,
        )


@dataclass(frozen=True)
class Segments:
    """Segments around p patches, of which ``starts[i]:starts[i + 1]`` belong to patch i.

    `ends` (s, 4) holds x and y of both ends, relative to the patch's centre. `bits` (s,) are those of their lines.
    """

    starts: np.ndarray
    ends: np.ndarray
    bits: np.ndarray

    @classmethod
    def of(cls, count: int, patch: np.ndarray, ends: np.ndarray, bits: np.ndarray) -> Segments:
        """Return the segments of `count` patches, given the `patch` (s,) of each."""
        order = np.argsort(patch, kind="stable")
        return cls(np.searchsorted(patch[order], np.arange(count + 1)), ends[order], bits[order])

    def crossed(self, starts: np.ndarray, offsets: np.ndarray, backend: Backend) -> tuple[np.ndarray, np.ndarray]:
        """Return the side codes (k,) of the places at `offsets` (2, k), and the bits of the lines that they lie on.

        The places ``starts[i]:starts[i + 1]`` belong to patch i.
        """
        ends, places = self.ends - np.tile(_PATH_START, 2), offsets - _PATH_START[:, None]
        # The backend needs each segment to run anticlockwise about the start of the paths.
        backwards = ends[:, 0] * ends[:, 3] < ends[:, 1] * ends[:, 2]
        ends[backwards] = ends[backwards][:, [2, 3, 0, 1]]
        return backend.crossings(self.starts, ends, self.bits, starts, places, ON_BARRIER)


@dataclass(frozen=True)
class Tips:
    """The t tips inside some patches, in the order of their `patch` (t,).

    `positions` (t, 2) are relative to the patch's centre, and `directions` (t, 2) are unit vectors along the rays.
    `tapers` and `bits` are those of their lines.
    """

    patch: np.ndarray
    positions: np.ndarray
    directions: np.ndarray
    tapers: np.ndarray
    bits: np.ndarray

    @cached_property
    def batches(self) -> list[np.ndarray]:
        """The tips' indices in sets that hold at most one tip of each patch."""
        rank = np.arange(len(self.patch)) - np.searchsorted(self.patch, self.patch)
        return [np.flatnonzero(rank == number) for number in range(rank.max(initial=-1) + 1)]


@dataclass(frozen=True)
class PatchBarriers:
    """The barriers around p patches.

    `in_reach` has the segments and rays as far out as the patches' data, `in_disc` those that meet their discs, and
    `without_rays` the latter without the rays.
    """

    in_reach: Segments
    in_disc: Segments
    without_rays: Segments
    tips: Tips

    def sides_of_data(self, offsets: np.ndarray, backend: Backend) -> tuple[np.ndarray, np.ndarray]:
        """Return the side codes (p, n) of the data at `offsets` (p, n, 2), and the bits that do not matter for each.

        A line's bit does not matter for a data point that lies on the line, or near one of its rays.
        """
        count, size = offsets.shape[:2]
        starts, places = np.arange(count + 1) * size, np.ascontiguousarray(offsets.reshape(-1, 2).T)
        codes, ignored = self.in_reach.crossed(starts, places, backend)
        for tips in self.tips.batches:
            place, bits, separation = self._separation(tips, starts, places, tapered=False)
            shared = separation < _SHARED_BELOW
            ignored[place[shared]] |= bits[shared]
        return codes.reshape(count, size), ignored.reshape(count, size)

    def sides_of_places(self, offsets: np.ndarray, backend: Backend) -> np.ndarray:
        """Return the side codes (p, n) of the places at `offsets` (p, n, 2), which lie within the discs."""
        starts = np.arange(len(offsets) + 1) * offsets.shape[1]
        places = np.ascontiguousarray(offsets.reshape(-1, 2).T)
        return self.in_disc.crossed(starts, places, backend)[0].reshape(offsets.shape[:2])

    def sides_of_targets(
        self, starts: np.ndarray, offsets: np.ndarray, backend: Backend
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sides whose fits make up the patches' values at the targets.

        The targets are at `offsets` (2, k) from their patch's centre, and ``starts[i]:starts[i + 1]`` belong to patch
        i. Three arrays of equal length give a target's index, a side's code and that side's share of the value. A
        target near a ray has several entries, whose shares add up to 1.
        """
        codes = self.in_disc.crossed(starts, offsets + _TARGET_SHIFT, backend)[0]
        target, shares = np.arange(len(codes)), np.ones(len(codes))
        for tips in self.tips.batches:
            place, bits, separation = self._separation(tips, starts, offsets, tapered=True)
            found = np.full(offsets.shape[1], -1)
            found[place] = np.arange(len(place))
            rows = np.flatnonzero(found[target] >= 0)
            which = found[target[rows]]
            moved = shares[rows] * (1 - separation[which]) / 2
            shares[rows] -= moved
            target, shares = np.append(target, target[rows]), np.append(shares, moved)
            codes = np.append(codes, codes[rows] ^ bits[which])
        return target, codes, shares

    def _separation(
        self, tips: np.ndarray, starts: np.ndarray, offsets: np.ndarray, tapered: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the indices of the places in the wedges of these `tips`, the bits of the tips' lines, and the
        separation there: from 0 on the ray to 1 at the edge of its wedge.

        With `tapered`, the separation also falls to 0 at the tip itself.
        """
        patch = self.tips.patch[tips]
        counts = starts[patch + 1] - starts[patch]
        place, tip = ranges(starts[patch], counts), np.repeat(tips, counts)
        dx, dy = (offsets[axis, place] - self.tips.positions[:, axis][tip] for axis in (0, 1))
        east, north = (self.tips.directions[:, axis][tip] for axis in (0, 1))
        to_tip = np.sqrt(dx * dx + dy * dy)
        to_ray = np.where(dx * east + dy * north > 0, np.abs(dx * north - dy * east), to_tip)
        taper = self.tips.tapers[tip] * tapered
        near = np.flatnonzero((to_ray < _WEDGE * to_tip) | (to_tip < taper))
        place, tip, to_tip, to_ray, taper = (array[near] for array in (place, tip, to_tip, to_ray, taper))

        drawn, patch = self.without_rays, self.tips.patch[tip]
        counts = drawn.starts[patch + 1] - drawn.starts[patch]
        x, y = (np.repeat(offsets[axis, place], counts) for axis in (0, 1))
        distances = _distances_to_segments(x, y, np.take(drawn.ends, ranges(drawn.starts[patch], counts), axis=0))
        to_barrier = np.minimum.reduceat(distances, np.cumsum(counts) - counts) if len(place) else distances
        separation = _quadratic_ramp(to_ray, _WEDGE * to_barrier) * _quadratic_ramp(to_tip, taper)
        blended = separation < 1
        return place[blended], self.tips.bits[tip[blended]], separation[blended]


def _within(tree: cKDTree, centres: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of a disc and a point of the `tree` in it, as two sorted arrays of indices."""
    found = tree.query_ball_point(centres, radii, return_sorted=True)
    counts = np.fromiter(map(len, found), np.intp, len(found))
    return np.repeat(np.arange(len(found)), counts), np.fromiter(chain.from_iterable(found), np.intp, counts.sum())


def _distances_to_segments(x: np.ndarray | float, y: np.ndarray | float, ends: np.ndarray) -> np.ndarray:
    """Return the distance (s,) from each place to the segment in the same row of `ends` (s, 4)."""
    dx, dy, ex, ey = x - ends[:, 0], y - ends[:, 1], ends[:, 2] - ends[:, 0], ends[:, 3] - ends[:, 1]
    along = np.clip((dx * ex + dy * ey) / (ex * ex + ey * ey + 1e-300), 0, 1)
    return np.sqrt((dx - along * ex) ** 2 + (dy - along * ey) ** 2)


def _quadratic_ramp(distance: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return a ramp from 0 at no `distance` to 1 at `width`, where it levels off. It is 1 if the width is 0."""
    rest = np.maximum(0, width - distance) / (width + 1e-300)
    return 1 - rest * rest
