"""What lies on either side of each contour, as seen along scan lines.

Real contours end at sheet edges, break at labels and cliffs, and change their interval, so they do not close into
polygons. A scan line needs no polygon: between two crossings it runs over ground that both contours border. Each
contour takes its uphill side, and the next level on each side, from the majority of these chords.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...geometry.lines import Lines
from ...geometry.regions import Hull
from ...geometry.scan import Segments, scan_positions
from ...runtime.arrays import grouped_quantile
from .label_gaps import bridge_breaks

#: Scan lines each way at the most, which bounds the work where lines are few and far apart.
_MOST_SCANS = 20_000
#: Scan lines are moved off the round positions that they are asked for, by this share of the extent.
_NUDGE = 3e-8
#: A chord may have come in through a break if it lands within this share of its length from a line's loose end.
_END_SHADOW = 0.25
#: The lead, as a share of all votes, that settles which side is uphill.
_LEAD = 0.5
#: The next level is the one that this share of the chords do not pass. Higher widens the band at more breaks.
_NEXT_QUANTILE = 0.8


@dataclass(frozen=True)
class Chords:
    """The stretches of scan lines between one crossing and the next, in order, within the hull.

    Attributes
    ----------
    row : (c,)
    ends : (2, c)
        Where along the scan line each starts and stops.
    faces : (2, c)
        What it meets there: ``2 * line`` for a line's left, ``2 * line + 1`` for its right, -1 for the hull.
    trust : (2, c)
        1 for a sound meeting, -1 for one near a loose end, 0 for the hull.
    """

    row: np.ndarray
    ends: np.ndarray
    faces: np.ndarray
    trust: np.ndarray


class Scanner:
    """Cuts scan lines, along either axis, into chords."""

    def __init__(self, contours: Lines, hull: Hull, spacing: float) -> None:
        self._hull, self._step = hull, max(spacing, hull.extent / _MOST_SCANS)
        contours, loose = bridge_breaks(contours, hull, spacing)
        self.loose_ends = contours.xyz[np.array([contours.first, contours.last])[loose], :2]
        x, y = contours.xyz[:, 0], contours.xyz[:, 1]
        self._segments = Segments(x, y, contours.segments), Segments(y, x, contours.segments)
        self._line = line = contours.line[contours.segments]
        travelled = np.concatenate([[0], np.cumsum(contours.lengths)])
        middles = (travelled[:-1] + travelled[1:]) / 2
        bounds = travelled[contours.offsets - np.arange(len(contours) + 1)]
        self._to_loose_end = np.full(len(line), np.inf)
        for is_loose, at in zip(loose, (bounds[:-1], bounds[1:]), strict=True):
            distance = np.where(is_loose[line], np.abs(middles - at[line]), np.inf)
            self._to_loose_end = np.minimum(self._to_loose_end, distance)

    def survey(self, axis: int) -> tuple[np.ndarray, Chords]:
        """Evenly spaced scan lines along `axis` over the whole map: their positions, and their chords."""
        positions = scan_positions(self._hull.box[0, 1 - axis], self._hull.box[1, 1 - axis], self._step)
        return positions, self.chords(positions, axis)

    def chords(self, positions: np.ndarray, axis: int) -> Chords:
        """For scan lines along `axis` at these ascending `positions` on the other."""
        # Contours traced from a DEM have vertices on its rows, and two crossings at one vertex have no order.
        inward = np.where(positions < self._hull.box[:, 1 - axis].mean(), _NUDGE, -_NUDGE) * self._hull.extent
        crossings = self._segments[axis].cross(positions + inward).in_order()
        # A line that runs north has its left to the west. Swapping the axes mirrors that.
        before = 2 * self._line[crossings.segment] + (crossings.upward == bool(axis))
        shadow = self._to_loose_end[crossings.segment] / _END_SHADOW
        rows = np.arange(len(positions))
        start, stop = (np.nan_to_num(edge, nan=self._hull.box[0, axis]) for edge in self._hull.span(positions, axis))
        heads, tails = np.searchsorted(crossings.row, rows), np.searchsorted(crossings.row, rows, side="right")
        ends = np.array([np.insert(crossings.x, heads, start), np.insert(crossings.x, tails, stop)])
        faces = np.array([np.insert(before ^ 1, heads, -1), np.insert(before, tails, -1)])
        sound = np.array([np.insert(shadow, heads, 0), np.insert(shadow, tails, 0)]) > ends[1] - ends[0]
        trust = np.where(sound, np.int8(1), np.int8(-1)) * (faces >= 0)
        return Chords(np.insert(crossings.row, heads, rows), ends, faces, trust)


@dataclass(frozen=True)
class ChordBounds:
    """For each chord: the smallest band that holds those at its ends, whether they overlap, and its ends' trust."""

    low: np.ndarray
    high: np.ndarray
    agreed: np.ndarray
    trust: np.ndarray


@dataclass(frozen=True)
class Sides:
    """For each face of each line, the band from `low` to `high` of the ground there.

    Where a line's uphill side is in doubt its bands hold its own level alone, and where its height is, they are NaN.
    Both have one more entry at the end, for face -1, that widens no band. `interval` is the map's usual one.
    """

    low: np.ndarray
    high: np.ndarray
    interval: float

    def band(self, chords: Chords) -> ChordBounds:
        (low, other_low), (high, other_high) = np.take(self.low, chords.faces), np.take(self.high, chords.faces)
        agreed = ((low < other_high) & (other_low < high)) | (low >= high) | (other_low >= other_high)
        return ChordBounds(np.minimum(low, other_low), np.maximum(high, other_high), agreed, np.add(*chords.trust))


def adjacent_contours(surveys: list[Chords]) -> tuple[np.ndarray, np.ndarray]:
    """Each sound chord twice, as the face that looks and the face that it sees."""
    faces = np.concatenate([chords.faces[:, (chords.trust > 0).all(axis=0)] for chords in surveys], axis=1)
    return faces.ravel(), faces[::-1].ravel()


def find_sides(levels: np.ndarray, face: np.ndarray, seen: np.ndarray) -> Sides:
    """The bands of lines at these `levels`, from their `adjacent_contours`."""
    rise = levels[seen >> 1] - levels[face >> 1]
    distinct = np.unique(levels)
    interval = float(np.median(np.abs(rise[rise != 0])) if rise.any() else np.median(np.diff(distinct)))
    uphill = _uphill(len(levels), face, seen, rise)
    agreeing = rise * uphill[face] > 0
    step = grouped_quantile(face[agreeing], np.abs(rise[agreeing]), len(uphill), _NEXT_QUANTILE)
    # A summit or a pit sees no next level, but would have been given one had it reached it.
    rank, gaps = np.repeat(np.searchsorted(distinct, levels), 2), np.diff(distinct)
    listed = np.minimum(gaps[np.clip(rank - (uphill < 0), 0, len(gaps) - 1)], 2 * interval)
    behind = np.nan_to_num(step[np.arange(len(step)) ^ 1], nan=interval)
    step = np.where(np.isnan(step), np.maximum(listed, behind), step)
    own = np.repeat(levels, 2)
    other = own + uphill * step
    return Sides(np.append(np.minimum(own, other), np.inf), np.append(np.maximum(own, other), -np.inf), interval)


def _uphill(lines: int, face: np.ndarray, seen: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """For each face, 1 if the ground there is above the line, -1 if below, and 0 if that is in doubt."""
    left_is_up, votes, voter = np.zeros(lines), np.sign(rise), face
    level = (rise == 0) & (face >> 1 != seen >> 1)
    face, seen = face[level], seen[level]
    undecided = np.ones(lines, bool)
    while True:
        cast = np.bincount(voter >> 1, np.abs(votes), lines)
        lead = np.bincount(voter >> 1, votes * (1 - 2 * (voter & 1)), lines)
        heard = undecided & (cast > 0)
        left_is_up[heard] = (np.sign(lead) * (np.abs(lead) >= _LEAD * cast))[heard]
        uphill = np.column_stack([left_is_up, -left_is_up]).ravel()
        if not heard.any():
            return uphill
        # A line that sees its own level only, as an island in a flat does, shares its neighbours' ground.
        undecided &= ~heard
        face, seen = face[undecided[face >> 1]], seen[undecided[face >> 1]]
        votes, voter = uphill[seen], face
