"""Contours say more than their vertices do: the ground between two of them lies between their levels.

That is used twice. Guides, placed between the contours, steer a smooth surface to where the ground is expected given
its band. Then each cell that still leaves its band is brought back.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..engine.targets import ranges
from .lines import Lines
from .regions import Hull
from .sides import Chords, Scanner, find_sides, sightings

#: A band that other data contradict is widened to hold them, and by this share of the interval more.
_ROOM = 0.1
#: As shares of the band's width: how far a cell may stay outside it, so that the surface bends back without a crease;
#: and how far outside a cell must be for the band to be doubted instead, wholly so at twice that.
_GIVE, _DOUBT = 0.01, 0.35


@dataclass(frozen=True)
class Runs:
    """Bands along the rows of a tile, run-length coded, with the `trust` that each has."""

    counts: np.ndarray
    low: np.ndarray
    high: np.ndarray
    trust: np.ndarray

    def numbers(self, rows: int) -> np.ndarray:
        return np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts).reshape(rows, -1)


@dataclass(frozen=True)
class TileBands:
    """What each cell of a tile sees along its row, from the south row up, and along its column."""

    across: Runs
    along: Runs

    def confine(self, z: np.ndarray) -> None:
        """Bring the heights `z` (rows, cols) back into their bands, in place."""
        by_row, by_col = self.across.numbers(z.shape[0])[::-1], self.along.numbers(z.shape[1]).T[::-1]
        cells = np.nonzero((z < self.across.low[by_row]) | (z > self.across.high[by_row]))
        by_row, by_col = by_row[cells], by_col[cells]
        low = np.minimum(self.across.low[by_row], self.along.low[by_col])
        high = np.maximum(self.across.high[by_row], self.along.high[by_col])
        sure = (self.across.trust[by_row] + self.along.trust[by_col] > 0) & (low < high)
        cells, low, high = (cells[0][sure], cells[1][sure]), low[sure], high[sure]
        excess = (z[cells] - np.clip(z[cells], low, high)) / (high - low)
        belief = np.clip(2 - np.abs(excess) / _DOUBT, 0, 1)
        z[cells] -= (excess - _GIVE * np.tanh(excess / _GIVE)) * (high - low) * belief**2 * (3 - 2 * belief)


class Bands:
    """The bands of a contour map whose lines have a vertex about every `spacing`."""

    def __init__(self, contours: Lines, hull: Hull, spacing: float) -> None:
        self._scanner, self._spacing = Scanner(contours, hull, spacing), spacing
        self._surveys = [self._scanner.survey(axis) for axis in (0, 1)]
        self.sightings = sightings([chords for _, chords in self._surveys])
        self.sides = find_sides(contours.levels, *self.sightings)

    def doubt(self, lines: np.ndarray) -> None:
        """Drop the bands on both sides of these lines."""
        for limits in (self.sides.low, self.sides.high):
            limits[2 * lines] = limits[2 * lines + 1] = np.nan

    def admit(self, xyz: np.ndarray) -> None:
        """Widen the bands around spot heights and breaklines that lie outside them."""
        low, high, room = self.sides.low, self.sides.high, _ROOM * self.sides.interval
        for axis, (positions, chords) in enumerate(self._surveys):
            span = float(np.ptp(chords.ends)) * 2
            keys = chords.row + (chords.ends[0] - chords.ends.min()) / span
            above = np.searchsorted(positions, xyz[:, 1 - axis])
            for row in (np.maximum(above - 1, 0), np.minimum(above, len(positions) - 1)):
                found = np.searchsorted(keys, row + (xyz[:, axis] - chords.ends.min()) / span) - 1
                faces = chords.faces[:, np.maximum(found, np.searchsorted(chords.row, row))].ravel()
                faces, z = faces[faces >= 0], np.tile(xyz[:, 2], 2)[faces >= 0]
                under, over = z < low[faces], z > high[faces]
                np.minimum.at(low, faces[under], z[under] - room)
                np.maximum.at(high, faces[over], z[over] + room)

    def candidates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Places (k, 2) for guides, with their bands: the middle of each sure chord, and more along a long one."""
        found = []
        for axis, (positions, chords) in enumerate(self._surveys):
            low, high = self.sides.band(chords)
            length = chords.ends[1] - chords.ends[0]
            sure = np.flatnonzero((chords.trust.min(axis=0) >= 0) & (low < high) & (length > MIN_CHORD * self._spacing))
            halvings = np.maximum(0, np.log2(length[sure] / (MORE * self._spacing))).astype(int)
            chord, step = np.repeat(sure, 2 * halvings + 1), ranges(-halvings, 2 * halvings + 1)
            share = 0.5 + np.sign(step) * (0.5 - 0.5 ** (np.abs(step) + 1))
            place = [chords.ends[0, chord] + share * length[chord], positions[chords.row[chord]]]
            found.append((np.column_stack(place[:: 1 - 2 * axis]), low[chord], high[chord]))
        xy, low, high = map(np.concatenate, zip(*found, strict=True))
        return xy, low, high

    def on_tile(self, xs: np.ndarray, ys: np.ndarray) -> TileBands:
        """For cells at `xs`, ascending, and `ys`, descending."""
        ys = ys[::-1]
        return TileBands(self._runs(self._scanner.chords(ys, 0), xs), self._runs(self._scanner.chords(xs, 1), ys))

    def _runs(self, chords: Chords, cells: np.ndarray) -> Runs:
        """The first and last chord of each row also take the cells beyond the hull."""
        last = np.diff(chords.row, append=-1) != 0
        stops = np.where(last, len(cells), np.searchsorted(cells, chords.ends[1])) + chords.row * len(cells)
        counts = np.diff(stops, prepend=0)
        used = np.flatnonzero(counts)
        chords = Chords(chords.row[used], chords.ends[:, used], chords.faces[:, used], chords.trust[:, used])
        return Runs(counts[used], *self.sides.band(chords), chords.trust.sum(axis=0))


MIN_CHORD, MORE = 1.5, 4.0
