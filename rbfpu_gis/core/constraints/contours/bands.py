"""Contours say more than their vertices do: the ground between two of them lies between their levels.

That is used twice. Guides, placed between the contours, steer a smooth surface to where the ground is expected given
its band. Then, where contours close a region, each cell that still leaves its band is brought back.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from ...geometry.lines import Lines
from ...geometry.regions import Hull
from ...runtime.arrays import ranges
from ...runtime.parallel import ordered_map
from .sides import ChordBounds, Chords, Scanner, adjacent_contours, find_sides

#: In sample spacings: a shorter chord has no room for a guide, and one of twice the second gets more than one.
_SHORTEST_CHORD, _LONG_CHORD = 1.5, 4.0
#: A band that other data contradict is widened to hold them, and by this share of the interval more.
_ROOM = 0.1
#: The share of its band by which a cell may stay outside, so that the surface bends back without a crease.
_GIVE = 0.03
#: A face borders a closed region if no more than this share of its chords are in doubt. Only there are cells brought
#: back: elsewhere the band changes from one scan line to the next, and so would the height.
_LEAKS = 0.005
#: Strips of scan lines kept for the next tiles: enough for a raster 15,000 cells wide, beyond which they are redone.
_STRIPS = 32


@dataclass(frozen=True)
class Runs:
    """Bands along the rows of a tile, run-length coded; NaN where the region is not closed."""

    counts: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def numbers(self, rows: int) -> np.ndarray:
        return np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts).reshape(rows, -1)


@dataclass(frozen=True)
class TileBands:
    """What each cell of a tile sees along its row, from the south row up, and along its column."""

    across: Runs
    along: Runs

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None = None) -> None:
        """Bring the heights `z` (rows, cols) back into their bands, in place."""
        by_row, by_col = self.across.numbers(z.shape[0])[::-1], self.along.numbers(z.shape[1]).T[::-1]
        cells = np.nonzero((z < self.across.low[by_row]) | (z > self.across.high[by_row]))
        low = np.minimum(self.across.low[by_row[cells]], self.along.low[by_col[cells]])
        high = np.maximum(self.across.high[by_row[cells]], self.along.high[by_col[cells]])
        known = low < high
        cells, low, high = (cells[0][known], cells[1][known]), low[known], high[known]
        edge, give = np.clip(z[cells], low, high), _GIVE * (high - low)
        z[cells] = edge + give * np.tanh((z[cells] - edge) / give)


class Bands:
    """The bands of a contour map whose lines have a vertex about every `spacing`."""

    def __init__(self, contours: Lines, hull: Hull, spacing: float, threads: int | None = None) -> None:
        self._scanner, self._spacing, self._threads = Scanner(contours, hull, spacing), spacing, threads
        self._surveys = list(ordered_map(self._scanner.survey, (0, 1), threads))
        self.adjacent = adjacent_contours([chords for _, chords in self._surveys])
        self.levels, self.loose_ends = contours.levels, self._scanner.loose_ends
        # Scan lines run across the whole map, so a row or a column of tiles shares them.
        self._strip = lru_cache(_STRIPS)(partial(_strip, self._scanner))
        self.sides = find_sides(self.levels, *self.adjacent)

    def unpaired_chords(self) -> np.ndarray:
        """For each face, how many of its chords gave no sighting."""
        faces = np.concatenate([c.faces[:, (c.trust <= 0).any(axis=0)].ravel() for _, c in self._surveys])
        return np.bincount(faces[faces >= 0], minlength=2 * len(self.levels))

    def drop_bounds(self, lines: np.ndarray) -> None:
        """Drop the bands on both sides of these lines."""
        for limits in (self.sides.low, self.sides.high):
            limits[2 * lines] = limits[2 * lines + 1] = np.nan

    def widen_bounds(self, xyz: np.ndarray) -> None:
        """Widen the bands around spot heights and breaklines that lie outside them."""
        low, high, room = self.sides.low, self.sides.high, _ROOM * self.sides.interval
        for axis, (_, chords) in enumerate(self._surveys):
            for found in self._beside(xyz, axis):
                faces = chords.faces[:, found].ravel()
                faces, z = faces[faces >= 0], np.tile(xyz[:, 2], 2)[faces >= 0]
                under, over = z < low[faces], z > high[faces]
                np.minimum.at(low, faces[under], z[under] - room)
                np.maximum.at(high, faces[over], z[over] + room)

    def candidates(self) -> tuple[np.ndarray, ...]:
        """Places for guides, at the middle of each chord and along long ones.

        Returns their positions (k, 2), the low and the high of their bands (low is NaN if unsure), and the width of
        the ground around them, as the longest chord through each.
        """
        seen = [self.sides.band(chords) for _, chords in self._surveys]
        found = ordered_map(lambda axis: self._along_chords(axis, seen[axis], seen[1 - axis]), (0, 1), self._threads)
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def _along_chords(self, axis: int, own: ChordBounds, other: ChordBounds) -> tuple[np.ndarray, ...]:
        positions, chords = self._surveys[axis]
        length = chords.ends[1] - chords.ends[0]
        long = np.flatnonzero((chords.faces.max(axis=0) >= 0) & (length > _SHORTEST_CHORD * self._spacing))
        halvings = np.maximum(0, np.log2(length[long] / (_LONG_CHORD * self._spacing))).astype(int)
        chord, step = np.repeat(long, 2 * halvings + 1), ranges(-halvings, 2 * halvings + 1)
        share = 0.5 + np.sign(step) * (0.5 - 0.5 ** (np.abs(step) + 1))
        place = [chords.ends[0, chord] + share * length[chord], positions[chords.row[chord]]]
        xy, low, high = np.column_stack(place[:: 1 - 2 * axis]), own.low[chord], own.high[chord]
        # A chord across it must bear the band out, or at least see nothing.
        borne_out, width, ends = np.zeros(len(chord), bool), length[chord], self._surveys[1 - axis][1].ends
        for across in self._beside(xy, 1 - axis):
            overlap = (other.low[across] < high) & (other.high[across] > low) & other.agreed[across]
            width = np.maximum(width, ends[1, across] - ends[0, across])
            blank = other.low[across] >= other.high[across]
            borne_out |= (overlap | blank) & (own.trust[chord] + other.trust[across] > 0)
        return xy, np.where(borne_out & own.agreed[chord] & (low < high), low, np.nan), high, width

    def on_tile(self, xs: np.ndarray, ys: np.ndarray) -> TileBands:
        """For cells at `xs`, ascending, and `ys`, descending."""
        ys = ys[::-1]
        return TileBands(self._runs(self._strip(ys.tobytes(), 0), xs), self._runs(self._strip(xs.tobytes(), 1), ys))

    def _beside(self, places: np.ndarray, axis: int) -> list[np.ndarray]:
        """The chords of the survey along `axis` that pass each place, on the scan lines before and after it."""
        positions, chords = self._surveys[axis]
        start, span = chords.ends.min(), 2 * float(np.ptp(chords.ends))
        keys, along = chords.row + (chords.ends[0] - start) / span, (places[:, axis] - start) / span
        after, heads = (
            np.searchsorted(positions, places[:, 1 - axis]),
            np.searchsorted(chords.row, np.arange(len(positions))),
        )
        rows = np.maximum(after - 1, 0), np.minimum(after, len(positions) - 1)
        return [np.maximum(np.searchsorted(keys, row + along) - 1, heads[row]) for row in rows]

    def _runs(self, chords: Chords, cells: np.ndarray) -> Runs:
        """The first and last chord of each row also take the cells beyond the hull."""
        last = np.diff(chords.row, append=-1) != 0
        used = np.flatnonzero((last | (chords.ends[1] > cells[0])) & (np.roll(last, 1) | (chords.ends[0] <= cells[-1])))
        row = chords.row[used]
        stops = np.where(np.diff(row, append=-1) != 0, len(cells), np.searchsorted(cells, chords.ends[1, used]))
        counts = np.diff(stops + row * len(cells), prepend=0)
        chords = Chords(row, *(np.take(pair, used, axis=1) for pair in (chords.ends, chords.faces, chords.trust)))
        seen, closed = self.sides.band(chords), self._closed[chords.faces].all(axis=0)
        return Runs(counts, np.where(closed, seen.low, np.nan), np.where(closed, seen.high, np.nan))

    @cached_property
    def _closed(self) -> np.ndarray:
        """For each face, and then for the hull."""
        faces = np.concatenate([chords.faces for _, chords in self._surveys], axis=1) % len(self.sides.low)
        sound = np.concatenate([self.sides.band(c).agreed & (c.trust.min(axis=0) >= 0) for _, c in self._surveys])
        total, leaks = (np.bincount(some.ravel(), minlength=len(self.sides.low)) for some in (faces, faces[:, ~sound]))
        return np.append(leaks[:-1] <= _LEAKS * total[:-1], True)


def _strip(scanner: Scanner, positions: bytes, axis: int) -> Chords:
    return scanner.chords(np.frombuffer(positions), axis)
