"""Finding the range of heights on each side of each contour, from scan lines.

Real contours end at sheet edges, break at labels and cliffs, and change their interval, so they do not close into
polygons. Scan lines need no polygons. These terms are used:

* A *scan line* is a straight line across the map along an `axis`, which is 0 for x and 1 for y.
* A *chord* is the part of a scan line between two consecutive crossings with contours, cliffs or the data's convex
  hull.
* A *side* is the left or the right of one contour. Line i has the sides ``2 * i`` (left) and ``2 * i + 1`` (right), so
  ``side >> 1`` is the line and ``side ^ 1`` is its other side. Cliffs and the hull count as side -1, since
  the contours say nothing of the ground beyond them.
* A *band* is the range of heights that the ground can have on a side, from the contour's level to the next.
* A *loose end* is the end of a contour inside the map, other than at a cliff.

The two ends of a chord touch sides that face the same ground. The chords of each contour vote on which of its sides is
uphill, and on the next level on each side.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ...geometry.lines import Lines
from ...geometry.regions import Hull
from ...geometry.resample import subdivide
from ...geometry.scan import Segments, scan_positions
from ...runtime.arrays import grouped_quantile

#: The most scan lines along each axis. It bounds the work where contours are few and far apart.
_MAX_SCANS = 20_000
#: How far scan lines are moved off the positions that were asked for, as a fraction of the map's extent.
_NUDGE = 3e-8
#: A chord is unreliable if the distance along a contour from it to a loose end is under this fraction of the chord's
#: length, because it may have passed through a gap in another contour. More discards more chords.
_LOOSE_END_REACH = 0.25
#: The margin, as a fraction of all the votes, that decides which side of a contour is uphill. More leaves more
#: undecided.
_VOTE_MARGIN = 0.5
#: The width of a side's band is this quantile of the differences in level to its neighbours. A higher one lets fewer
#: missing contours widen the band.
_NEXT_QUANTILE = 0.8


@dataclass(frozen=True)
class Chords:
    """The c chords of some scan lines, sorted by scan line and then along it.

    Attributes
    ----------
    row : (c,)
        The index of each chord's scan line.
    ends : (2, c)
        The coordinates along the scan line at which it starts and stops.
    sides : (2, c)
        The side that it meets at each end.
    reliability : (2, c)
        For each end: 1 if it is reliable, -1 if it is near a contour's loose end, and 0 on side -1.
    """

    row: np.ndarray
    ends: np.ndarray
    sides: np.ndarray
    reliability: np.ndarray


class Scanner:
    """Cuts scan lines into chords, for `contours` with a vertex about every `spacing`. Gaps at labels are bridged
    first. Chords also end at the `cliffs`, if there are any.

    `loose_ends` (k, 2) are the positions of the loose ends that remain, and `bridges` (b, 3) are the x and y of the
    vertices that were added in the gaps, and how far apart they are.
    """

    def __init__(self, contours: Lines, hull: Hull, spacing: float, cliffs: Lines | None = None) -> None:
        self._hull, self._step = hull, max(spacing, hull.extent / _MAX_SCANS)
        contours, loose, self.bridges = bridge_breaks(contours, hull, spacing, cliffs)
        self.loose_ends = contours.xyz[np.array([contours.first, contours.last])[loose], :2]
        lines = Lines.concatenate([contours, cliffs]) if cliffs else contours
        x, y = lines.xyz[:, 0], lines.xyz[:, 1]
        self._segments = Segments(x, y, lines.segments), Segments(y, x, lines.segments)
        line = contours.line[contours.segments]
        travelled = np.concatenate([[0], np.cumsum(contours.lengths)])
        middles = (travelled[:-1] + travelled[1:]) / 2
        bounds = travelled[contours.offsets - np.arange(len(contours) + 1)]
        self._to_loose_end = np.full(len(line), np.inf)
        for is_loose, at in zip(loose, (bounds[:-1], bounds[1:]), strict=True):
            distance = np.where(is_loose[line], np.abs(middles - at[line]), np.inf)
            self._to_loose_end = np.minimum(self._to_loose_end, distance)
        on_cliffs = (0, len(lines.segments) - len(line))
        self._line, self._to_loose_end = (
            np.pad(line, on_cliffs, constant_values=-1),
            np.pad(self._to_loose_end, on_cliffs),
        )

    def scan(self, axis: int) -> tuple[np.ndarray, Chords]:
        """Return the positions and the chords of evenly spaced scan lines along `axis` that cover the whole map."""
        positions = scan_positions(self._hull.box[0, 1 - axis], self._hull.box[1, 1 - axis], self._step)
        return positions, self.chords(positions, axis)

    def chords(self, positions: np.ndarray, axis: int) -> Chords:
        """Return the chords of the scan lines along `axis` at these ascending `positions` on the other axis."""
        # Contours traced from a DEM have vertices on its rows, and two crossings at one vertex have no order.
        inward = np.where(positions < self._hull.box[:, 1 - axis].mean(), _NUDGE, -_NUDGE) * self._hull.extent
        crossings = self._segments[axis].cross(positions + inward).in_order()
        # A line that runs north has its left to the west. Swapping the axes mirrors that.
        # `before` is the side that the scan line meets first.
        before = 2 * self._line[crossings.segment] + (crossings.upward == bool(axis))
        longest_reliable = self._to_loose_end[crossings.segment] / _LOOSE_END_REACH
        rows = np.arange(len(positions))
        start, stop = (np.nan_to_num(edge, nan=self._hull.box[0, axis]) for edge in self._hull.span(positions, axis))
        heads, tails = np.searchsorted(crossings.row, rows), np.searchsorted(crossings.row, rows, side="right")
        ends = np.array([np.insert(crossings.x, heads, start), np.insert(crossings.x, tails, stop)])
        sides = np.array([np.insert(before ^ 1, heads, -1), np.insert(before, tails, -1)]).clip(-1)
        reliable = (
            np.array([np.insert(longest_reliable, heads, 0), np.insert(longest_reliable, tails, 0)]) > ends[1] - ends[0]
        )
        reliability = np.where(reliable, np.int8(1), np.int8(-1)) * (sides >= 0)
        return Chords(np.insert(crossings.row, heads, rows), ends, sides, reliability)


@dataclass(frozen=True)
class ChordBounds:
    """The range of heights along each of c chords. All the arrays are (c,).

    `low` and `high` enclose the bands of both its sides. `consistent` is true if those bands overlap, or if one is
    empty or of zero width. `reliability` is the sum of that of its two ends.
    """

    low: np.ndarray
    high: np.ndarray
    consistent: np.ndarray
    reliability: np.ndarray


@dataclass(frozen=True)
class SideBounds:
    """The band of each side, from `low` to `high`, and the map's usual contour `interval`.

    If a contour's uphill side is undecided, its bands hold only its own level. A caller that finds a contour's level
    wrong sets them to NaN. Both arrays have one more entry at the end, for side -1: an empty band that widens no other.
    """

    low: np.ndarray
    high: np.ndarray
    interval: float

    def of_chords(self, chords: Chords) -> ChordBounds:
        """Return the range of heights along each of the `chords`."""
        (low, other_low), (high, other_high) = np.take(self.low, chords.sides), np.take(self.high, chords.sides)
        consistent = ((low < other_high) & (other_low < high)) | (low >= high) | (other_low >= other_high)
        return ChordBounds(
            np.minimum(low, other_low), np.maximum(high, other_high), consistent, np.add(*chords.reliability)
        )


def adjacent_contours(scans: list[Chords]) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of contour sides that are adjacent along a scan line, in both orders.

    Only reliable chords count.
    """
    sides = np.concatenate([chords.sides[:, (chords.reliability > 0).all(axis=0)] for chords in scans], axis=1)
    return sides.ravel(), sides[::-1].ravel()


def find_bounds(levels: np.ndarray, side: np.ndarray, neighbour: np.ndarray) -> SideBounds:
    """Return the bands of the contours at these `levels`, from the pairs that `adjacent_contours` gives."""
    rise = levels[neighbour >> 1] - levels[side >> 1]
    distinct = np.unique(levels)
    interval = float(np.median(np.abs(rise[rise != 0])) if rise.any() else np.median(np.diff(distinct)))
    uphill = _uphill(len(levels), side, neighbour, rise)
    agreeing = rise * uphill[side] > 0
    step = grouped_quantile(side[agreeing], np.abs(rise[agreeing]), len(uphill), _NEXT_QUANTILE)
    # A side inside a summit or a pit has no neighbour at another level. Its band is the wider of the opposite side's
    # and the gap to the map's next level, which counts up to two intervals.
    rank, gaps = np.repeat(np.searchsorted(distinct, levels), 2), np.diff(distinct)
    to_next_level = np.minimum(gaps[np.clip(rank - (uphill < 0), 0, len(gaps) - 1)], 2 * interval)
    opposite_step = np.nan_to_num(step[np.arange(len(step)) ^ 1], nan=interval)
    step = np.where(np.isnan(step), np.maximum(to_next_level, opposite_step), step)
    own = np.repeat(levels, 2)
    other = own + uphill * step
    return SideBounds(np.append(np.minimum(own, other), np.inf), np.append(np.maximum(own, other), -np.inf), interval)


def _uphill(lines: int, side: np.ndarray, neighbour: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """Return, for each side, 1 if the ground there is above the contour, -1 if it is below, and 0 if that is undecided.

    `rise` is the level of each `neighbour` minus that of its `side`, and `lines` is the number of contours.
    """
    left_is_up, votes, voter = np.zeros(lines), np.sign(rise), side
    same_level = (rise == 0) & (side >> 1 != neighbour >> 1)
    side, neighbour = side[same_level], neighbour[same_level]
    undecided = np.ones(lines, bool)
    while True:
        cast = np.bincount(voter >> 1, np.abs(votes), lines)
        margin = np.bincount(voter >> 1, votes * (1 - 2 * (voter & 1)), lines)
        voted = undecided & (cast > 0)
        left_is_up[voted] = (np.sign(margin) * (np.abs(margin) >= _VOTE_MARGIN * cast))[voted]
        uphill = np.column_stack([left_is_up, -left_is_up]).ravel()
        if not voted.any():
            return uphill
        # If all of a line's neighbours share its level, its sides copy up or down from the sides that face them.
        undecided &= ~voted
        side, neighbour = side[undecided[side >> 1]], neighbour[undecided[side >> 1]]
        votes, voter = uphill[neighbour], side


# Bridging the gaps that labels leave in contours. Such a gap is short, and its two ends point at each other.
#
# A *loose end* is the end of an open contour that is neither at a cliff nor at the edge of the map, which is the data's
# convex hull.

#: A line's end within this many sample spacings of the hull or of a cliff is not loose.
_EDGE_DISTANCE = 2.0
#: The longest gap that is bridged, in sample spacings. A longer one is not taken for a label.
_LONGEST_BREAK = 40.0
#: The least cosine of the turn from a line into the bridge that continues it. Less would join lines that only end
#: nearby.
_MIN_COSINE = 0.3
#: The number of straight segments that draw a bridge's curve.
_BRIDGE_SEGMENTS = 4


def bridge_breaks(
    contours: Lines, hull: Hull, spacing: float, cliffs: Lines | None = None
) -> tuple[Lines, np.ndarray, np.ndarray]:
    """Return the contours extended across their short gaps, which ends are still loose, and the bridges.

    The second result is (2, lines), for the starts and then the ends of the lines. The third is (k, 3): the
    x and y of the vertices that were added within the gaps, and about how far apart they are.
    `spacing` is that of the vertices.
    """
    tips = np.concatenate([contours.first, contours.last])
    inward = np.repeat([1, -1], len(contours))
    loose = ~np.tile(contours.closed, 2) & (hull.depth(contours.xyz[tips, :2]) > _EDGE_DISTANCE * spacing)
    if cliffs:
        to_cliff = cKDTree(subdivide(cliffs, spacing / 2).xyz[:, :2]).query(contours.xyz[tips, :2])[0]
        loose &= to_cliff > _EDGE_DISTANCE * spacing
    ends = np.flatnonzero(loose)
    if len(ends) < 2:
        return contours, loose.reshape(2, -1), np.empty((0, 3))
    xy, reach = contours.xyz[tips[ends], :2], _LONGEST_BREAK * spacing
    heading = xy - contours.xyz[tips[ends] + inward[ends], :2]
    # The third coordinate puts each level out of reach of the others.
    lifted = np.column_stack([xy, 2 * reach * np.unique(contours.xyz[tips[ends], 2], return_inverse=True)[1]])
    own, found = np.arange(len(ends)), cKDTree(lifted).query(lifted, 4, distance_upper_bound=reach)[1]
    found = np.where(found < len(ends), found, own[:, None])
    across = xy[found] - xy[:, None]
    least = _MIN_COSINE * np.linalg.norm(across, axis=2) * np.linalg.norm(heading, axis=1)[:, None]
    ahead = np.einsum("eki,ei->ek", across, heading) > least
    partner = np.where(ahead.any(axis=1), found[own, ahead.argmax(axis=1)], own)
    pairs = np.flatnonzero((own < partner) & (partner[partner] == own))
    near, far = ends[pairs], ends[partner[pairs]]
    loose[near] = loose[far] = False
    bridges = _curves(contours.xyz[tips[near]], contours.xyz[tips[far]], heading[pairs], -heading[partner[pairs]])
    added = np.where(inward[near, None, None] > 0, bridges[:, ::-1], bridges)
    # One line's stop comes before the next one's start, which is inserted at the same place.
    near, added = np.repeat(near[::-1], _BRIDGE_SEGMENTS), added[::-1].reshape(-1, 3)
    xyz = np.insert(contours.xyz, tips[near] + (inward[near] < 0), added, axis=0)
    sizes = contours.sizes + np.bincount(near % len(contours), minlength=len(contours))
    bridges[:, :, 2] = np.hypot(*(xy[pairs] - xy[partner[pairs]]).T)[:, None] / _BRIDGE_SEGMENTS
    return Lines.of_sizes(xyz, sizes, contours.origins), loose.reshape(2, -1), bridges[:, :-1].reshape(-1, 3)


def _curves(starts: np.ndarray, stops: np.ndarray, leaving: np.ndarray, arriving: np.ndarray) -> np.ndarray:
    """Return the vertices (k, segments, 3) of cubic Hermite curves from `starts` to `stops` (k, 3), without the starts.

    `leaving` and `arriving` (k, 2) are the curves' directions at the two ends.
    """
    chords = (stops - starts)[:, :2]
    first, last = (
        (way * (np.hypot(*chords.T) / np.hypot(*way.T))[:, None] - chords)[:, None] for way in (leaving, arriving)
    )
    t = np.linspace(0, 1, _BRIDGE_SEGMENTS + 1)[1:, None]
    curves = np.repeat(stops[:, None], _BRIDGE_SEGMENTS, axis=1)
    curves[:, :, :2] += (1 - t) * (t * ((1 - t) * first - t * last) - chords[:, None])
    return curves
