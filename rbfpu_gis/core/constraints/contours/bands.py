"""The bands of a contour map: the ground between two contours lies between their levels.

A *band* is that range of heights. A *scan line* crosses the map along an `axis` (0 for x, 1 for y), and a *chord* is
the part of it between two consecutive contours. Each end of a chord meets a *side* of a contour: ``2 * i`` is the left
of line i, ``2 * i + 1`` is its right, and -1 is a cliff or the data's convex hull. The module `sides` finds each side's
band.

This module uses the bands in two ways. It proposes positions for *pseudo-observations*, which are samples added between
the contours. And where contours enclose a region, it clamps the cells of a *tile* (a block of the DEM) to their bands.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.spatial import cKDTree

from ...geometry.lines import Lines
from ...geometry.regions import Hull
from ...runtime.arrays import ranges
from ...runtime.parallel import chunks, ordered_map
from .sides import ChordBounds, Chords, Scanner, adjacent_contours, find_bounds

#: The shortest chord that has room for a pseudo-observation, in sample spacings.
_SHORTEST_CHORD = 1.5
#: A chord gets two more candidates each time that its length doubles beyond this many sample spacings.
_LONG_CHORD = 4.0
#: The margin, in contour intervals, by which a band is widened beyond a height that contradicts it.
_WIDENING = 0.1
#: The contours have stopped on a side where this many points lie outside its band. Fewer may be knolls that the map
#: leaves out.
_SURVEYED_POINTS = 3
#: Those points must be outside by this many contour intervals.
_SURVEYED_MARGIN = 0.5
#: A side borders a closed region if at most this fraction of its chords are unreliable or inconsistent. Cells are
#: clamped only there. Elsewhere the band changes from one scan line to the next, and so would the height.
_MAX_LEAKS = 0.005
#: The number of strips (the scan lines of one row or column of tiles) that are cached. It is enough for a raster 15,000
#: cells wide. A wider one computes some again.
_CACHED_STRIPS = 32
#: The number of scan lines through single points that are cut into chords at once. It bounds the memory.
_SCANS_AT_ONCE = 1024


class Bands:
    """The bands of `contours` that have a vertex about every `spacing`. No band reaches across the `cliffs`.

    Attributes
    ----------
    bounds
        The band of each side, and the contour interval.
    adjacent
        The pairs of sides that reliable chords join, as two arrays.
    levels
        The level of each contour.
    loose_ends : (k, 2)
        The positions at which contours end inside the map.
    bridges : (k, 3)
        The vertices of the contours' guessed courses through their gaps at labels: x, y and the distance between them.
    """

    def __init__(
        self, contours: Lines, hull: Hull, spacing: float, threads: int | None = None, cliffs: Lines | None = None
    ) -> None:
        self._scanner, self._spacing, self._threads = Scanner(contours, hull, spacing, cliffs), spacing, threads
        self._scans = list(ordered_map(self._scanner.scan, (0, 1), threads))
        self.adjacent = adjacent_contours([chords for _, chords in self._scans])
        self.levels, self.loose_ends, self.bridges = contours.levels, self._scanner.loose_ends, self._scanner.bridges
        # Scan lines run across the whole map, so a row or a column of tiles shares them.
        self._strip = lru_cache(_CACHED_STRIPS)(partial(_strip, self._scanner))
        self.bounds = find_bounds(self.levels, *self.adjacent)
        self._surveyed = np.zeros(len(self.bounds.low), bool)

    def unpaired_chords(self) -> np.ndarray:
        """Return, for each side, how many of its chords are unreliable or end on the hull or a cliff."""
        sides = np.concatenate([c.sides[:, (c.reliability <= 0).any(axis=0)].ravel() for _, c in self._scans])
        return np.bincount(sides[sides >= 0], minlength=2 * len(self.levels))

    def drop_bounds(self, lines: np.ndarray) -> None:
        """Make the bands unknown on both sides of the contours with the indices `lines`."""
        for limits in (self.bounds.low, self.bounds.high):
            limits[2 * lines] = limits[2 * lines + 1] = np.nan

    def widen_bounds(self, xyz: np.ndarray) -> None:
        """Widen the bands to hold the samples `xyz` (n, 3), such as spot heights, that lie outside them."""
        low, high, margin = self.bounds.low, self.bounds.high, _WIDENING * self.bounds.interval
        for axis, (_, chords) in enumerate(self._scans):
            for found in self._chords_beside(xyz, axis):
                sides = chords.sides[:, found].ravel()
                sides, z = sides[sides >= 0], np.tile(xyz[:, 2], 2)[sides >= 0]
                under, over = z < low[sides], z > high[sides]
                np.minimum.at(low, sides[under], z[under] - margin)
                np.maximum.at(high, sides[over], z[over] + margin)

    def set_aside_surveyed(self, xyz: np.ndarray) -> None:
        """Propose no candidates on the sides where the points `xyz` (n, 3) show that the contours have stopped.

        That is so where several lie well outside the band, as soundings do below the last contour of the land.
        """
        low, high, margin = self.bounds.low, self.bounds.high, _SURVEYED_MARGIN * self.bounds.interval
        sides = np.vstack([c.sides[:, self._chords_beside(xyz, axis)[0]] for axis, (_, c) in enumerate(self._scans)])
        outside = (sides >= 0) & ((xyz[:, 2] < low[sides] - margin) | (xyz[:, 2] > high[sides] + margin))
        pairs = np.unique((np.arange(len(xyz)) * len(low) + sides)[outside])
        self._surveyed = np.bincount(pairs % len(low), minlength=len(low)) >= _SURVEYED_POINTS

    def candidates(self) -> tuple[np.ndarray, ...]:
        """Return candidate positions for pseudo-observations: the middle of each chord, and more along long chords.

        The results are the positions (k, 2), the low and the high (k,) of their bands, and the width (k,) of the ground
        between the contours there, which is the longest chord through each. The low is NaN if the band is unreliable.
        """
        bounds = [self.bounds.of_chords(chords) for _, chords in self._scans]
        found = ordered_map(
            lambda axis: self._along_chords(axis, bounds[axis], bounds[1 - axis]), (0, 1), self._threads
        )
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def _along_chords(self, axis: int, own: ChordBounds, other: ChordBounds) -> tuple[np.ndarray, ...]:
        """Return the `candidates` on the chords along `axis`.

        `own` are their bounds, and `other` those along the other axis.
        """
        positions, chords = self._scans[axis]
        length = chords.ends[1] - chords.ends[0]
        long = np.flatnonzero((chords.sides.max(axis=0) >= 0) & (length > _SHORTEST_CHORD * self._spacing))
        halvings = np.maximum(0, np.log2(length[long] / (_LONG_CHORD * self._spacing))).astype(int)
        chord, step = np.repeat(long, 2 * halvings + 1), ranges(-halvings, 2 * halvings + 1)
        fraction = 0.5 + np.sign(step) * (0.5 - 0.5 ** (np.abs(step) + 1))
        place = [chords.ends[0, chord] + fraction * length[chord], positions[chords.row[chord]]]
        xy, low, high = np.column_stack(place[:: 1 - 2 * axis]), own.low[chord], own.high[chord]
        # A perpendicular chord nearby must confirm the band, or at least have no band of its own.
        confirmed, width, ends = np.zeros(len(chord), bool), length[chord], self._scans[1 - axis][1].ends
        for across in self._chords_beside(xy, 1 - axis):
            overlap = (other.low[across] < high) & (other.high[across] > low) & other.consistent[across]
            width = np.maximum(width, ends[1, across] - ends[0, across])
            blank = other.low[across] >= other.high[across]
            confirmed |= (overlap | blank) & (own.reliability[chord] + other.reliability[across] > 0)
        confirmed &= ~self._surveyed[chords.sides[:, chord]].any(axis=0)
        return xy, np.where(confirmed & own.consistent[chord] & (low < high), low, np.nan), high, width

    def on_tile(self, xs: np.ndarray, ys: np.ndarray) -> TileBands:
        """Return the clamp for the tile with cells at `xs`, ascending, and `ys`, descending."""
        across = self._runs(self._strip(ys[::-1].tobytes(), 0), xs)
        along = self._runs(self._strip(xs.tobytes(), 1), ys[::-1])
        return TileBands(across, along, xs, ys, bridges_near(self.bridges, xs, ys))

    def clamp_points(self, xy: np.ndarray, z: np.ndarray, sigma: np.ndarray | None = None) -> None:
        """Clamp the heights `z` (k,) at the points `xy` (k, 2) in place, as `TileBands` clamps cells there."""
        rows = np.flatnonzero(~np.isnan(z))
        across = self._at_points(xy[rows], 0)
        outside = (z[rows] < across[0]) | (z[rows] > across[1])
        rows, across = rows[outside], across[:, outside]
        along = self._at_points(xy[rows], 1)
        low, high = np.minimum(across[0], along[0]), np.maximum(across[1], along[1])
        z[rows] = clamped(xy[rows], z[rows], low, high, self.bridges)

    def _at_points(self, xy: np.ndarray, axis: int) -> np.ndarray:
        """Return the low and the high (2, k) of the band of each point, from a scan line along `axis` through it."""
        positions, row = np.unique(xy[:, 1 - axis], return_inverse=True)
        bands = np.empty((2, len(xy)))
        for part in chunks(len(positions), _SCANS_AT_ONCE):
            chords, points = self._scanner.chords(positions[part], axis), (row >= part.start) & (row < part.stop)
            # Complex numbers sort by their real part first. The last chord of a scan line has no end.
            keys = chords.row + 0j
            keys.imag = np.where(np.diff(chords.row, append=-1) != 0, np.inf, chords.ends[1])
            found = np.searchsorted(keys, row[points] - part.start + 1j * xy[points, axis], "right")
            bands[:, points] = self._closed_bands(chords, found)
        return bands

    def _chords_beside(self, places: np.ndarray, axis: int) -> list[np.ndarray]:
        """Return the indices of the chords along `axis` that pass each of the `places`.

        There are two arrays, for the scan lines before and after each place.
        """
        positions, chords = self._scans[axis]
        start, span = chords.ends.min(), 2 * float(np.ptp(chords.ends))
        keys, along = chords.row + (chords.ends[0] - start) / span, (places[:, axis] - start) / span
        after, heads = (
            np.searchsorted(positions, places[:, 1 - axis]),
            np.searchsorted(chords.row, np.arange(len(positions))),
        )
        rows = np.maximum(after - 1, 0), np.minimum(after, len(positions) - 1)
        return [np.maximum(np.searchsorted(keys, row + along) - 1, heads[row]) for row in rows]

    def _runs(self, chords: Chords, cells: np.ndarray) -> Runs:
        """Return the bands of the cells at the coordinates `cells` along each scan line of `chords`.

        The first and the last chord of a scan line also take the cells beyond the hull.
        """
        last = np.diff(chords.row, append=-1) != 0
        used = np.flatnonzero((last | (chords.ends[1] > cells[0])) & (np.roll(last, 1) | (chords.ends[0] <= cells[-1])))
        row = chords.row[used]
        stops = np.where(np.diff(row, append=-1) != 0, len(cells), np.searchsorted(cells, chords.ends[1, used]))
        counts = np.diff(stops + row * len(cells), prepend=0)
        return Runs(counts, *self._closed_bands(chords, used))

    def _closed_bands(self, chords: Chords, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the low and the high of the `chords` with the indices `used`, or NaN if their region is not closed."""
        pairs = (np.take(pair, used, axis=1) for pair in (chords.ends, chords.sides, chords.reliability))
        chords = Chords(chords.row[used], *pairs)
        bounds, closed = self.bounds.of_chords(chords), self._closed[chords.sides].all(axis=0)
        return np.where(closed, bounds.low, np.nan), np.where(closed, bounds.high, np.nan)

    @cached_property
    def _closed(self) -> np.ndarray:
        """Whether each side borders a closed region. The last entry is for the hull, and is true."""
        sides = np.concatenate([chords.sides for _, chords in self._scans], axis=1) % len(self.bounds.low)
        reliable = np.concatenate(
            [self.bounds.of_chords(c).consistent & (c.reliability.min(axis=0) >= 0) for _, c in self._scans]
        )
        total, leaks = (
            np.bincount(some.ravel(), minlength=len(self.bounds.low)) for some in (sides, sides[:, ~reliable])
        )
        return np.append(leaks[:-1] <= _MAX_LEAKS * total[:-1], True)


def _strip(scanner: Scanner, positions: bytes, axis: int) -> Chords:
    """Return the chords of scan lines whose `positions` are given as bytes, so that a cache can use them as its key."""
    return scanner.chords(np.frombuffer(positions), axis)


# Clamping heights softly to their *bands*, the ranges of heights between the contours around them.
#
# A *tile* is a block of the DEM. A *bridge* is the guessed course of a contour through the gap at a label.

#: How far a clamped cell may stay outside its band, as a fraction of the band. With less, the clamp leaves a crease.
_CLAMP_SOFTNESS = 0.03
#: The distances from a bridge's vertices, in lengths of its segments, between which the clamp fades in. A bridge is
#: only a guess, and a clamp to it would leave a scratch.
_FADE_FROM_BRIDGES = (1.0, 2.0)


@dataclass(frozen=True)
class Runs:
    """The bands along the rows, or the columns, of a tile, run-length encoded.

    Run i has ``counts[i]`` cells and the band from ``low[i]`` to ``high[i]``, which is NaN where the region is not
    closed.
    """

    counts: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def run_of_cells(self, rows: int) -> np.ndarray:
        """Return the index of each cell's run, as an array with so many `rows`."""
        return np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts).reshape(rows, -1)


@dataclass(frozen=True)
class TileBands:
    """The correction that clamps a tile's cells to their bands.

    `across` holds the bands along the rows, from south to north. `along` holds those along the columns, from west to
    east. A cell's band encloses both. The cells are at `xs`, ascending, and `ys`, descending. `bridges` are as for
    `clamped`.
    """

    across: Runs
    along: Runs
    xs: np.ndarray
    ys: np.ndarray
    bridges: np.ndarray

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None = None) -> None:
        """Clamp the heights `z` (rows, cols) softly, in place. The standard errors `sigma` stay as they are."""
        by_row, by_col = self.across.run_of_cells(z.shape[0])[::-1], self.along.run_of_cells(z.shape[1]).T[::-1]
        cells = np.nonzero((z < self.across.low[by_row]) | (z > self.across.high[by_row]))
        low = np.minimum(self.across.low[by_row[cells]], self.along.low[by_col[cells]])
        high = np.maximum(self.across.high[by_row[cells]], self.along.high[by_col[cells]])
        z[cells] = clamped(np.column_stack([self.xs[cells[1]], self.ys[cells[0]]]), z[cells], low, high, self.bridges)


def clamped(xy: np.ndarray, z: np.ndarray, low: np.ndarray, high: np.ndarray, bridges: np.ndarray) -> np.ndarray:
    """Return the heights `z` (k,) at `xy` (k, 2) clamped softly to the bands from `low` to `high`, where known.

    `bridges` (b, 3) are the x and y of the bridges' vertices, and the length of the segments there.
    """
    result, known = z.copy(), low < high
    edge, softness = np.clip(z[known], low[known], high[known]), _CLAMP_SOFTNESS * (high - low)[known]
    result[known] = edge + softness * np.tanh((z[known] - edge) / softness)
    if len(bridges) and len(xy):
        strength = np.ones(len(xy))
        near = cKDTree(xy).query_ball_point(bridges[:, :2], _FADE_FROM_BRIDGES[1] * bridges[:, 2])
        rows, vertex = np.concatenate(near).astype(int), np.repeat(bridges, list(map(len, near)), axis=0)
        distances = np.hypot(*(xy[rows] - vertex[:, :2]).T) / vertex[:, 2]
        np.minimum.at(strength, rows, np.interp(distances, _FADE_FROM_BRIDGES, (0, 1)))
        result += (1 - strength) * (z - result)
    return result


def bridges_near(bridges: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """Return those of the `bridges` (b, 3) that can affect the tile with cells at `xs` and `ys`."""
    x, y, length = bridges.T
    beyond = np.max([xs.min() - x, x - xs.max(), ys.min() - y, y - ys.max()], axis=0)
    return bridges[beyond <= _FADE_FROM_BRIDGES[1] * length]
