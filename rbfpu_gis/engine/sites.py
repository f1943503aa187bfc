"""The data as the engine holds it: in the unit cube, in one canonical order, with repeated positions merged."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

#: Searches use positions snapped to 2 ** -BITS of the domain, so that rounding (a shift, or feet for metres) cannot
#: break a tie between neighbours another way. Points that snap together are one point.
BITS = 28

#: What a value is. TRACED and SKETCHED ones were sampled from lines, exactly and roughly, and tell little of the
#: surface's roughness. A MEASURED one has noise that can be estimated. A GUIDE is a guess that steers the surface, and
#: does less to make it certain. A SUSPECT one is fitted, but kept from bending the surface far around it. Where two
#: share a position the lesser number holds.
SUSPECT, TRACED, MEASURED, SKETCHED, GUIDE = 1, 2, 3, 4, 5


@dataclass(frozen=True)
class Errors:
    """What is known of the errors that the values themselves do not show.

    Attributes
    ----------
    traced, sketched
        The standard errors of those values. Guides are fitted as closely as SKETCHED ones.
    guide, hidden, factor
        For the error map only: a guide's standard error, the relief that may hide between SKETCHED lines, and a
        factor on the standard error there.
    """

    traced: float = 0.0
    sketched: float = 0.0
    guide: float = 0.0
    hidden: float = 0.0
    factor: float = 1.0

    def divided(self, unit: float) -> Errors:
        return Errors(self.traced / unit, self.sketched / unit, self.guide / unit, self.hidden / unit, self.factor)

    def in_fit(self, kinds: np.ndarray) -> np.ndarray:
        return np.array([0.0, self.traced, self.traced, 0.0, self.sketched, self.sketched])[kinds]


EXACT = Errors()


@dataclass(frozen=True)
class Frame:
    """The shift and the one scale that put the domain's longest side on [0, 1]."""

    origin: np.ndarray
    length: float
    sides: np.ndarray

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray) -> Frame:
        length = float(np.max(high - low)) or 1.0
        return cls(low, length, snap((high - low) / length))

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) / self.length

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        return points * self.length + self.origin


@dataclass(frozen=True)
class Sites:
    """Distinct points in Z-order, which keeps neighbours close in memory and each quadtree cell in one run.

    Attributes
    ----------
    points : (n, m)
    values : (n,)
    kinds : (n,)
        What each value is.
    codes : (n,)
        The Z-order keys.
    """

    points: np.ndarray
    values: np.ndarray
    kinds: np.ndarray
    codes: np.ndarray

    @classmethod
    def merge(cls, points: np.ndarray, values: np.ndarray, kinds: np.ndarray | None = None) -> Sites:
        """Sort `points` of the unit cube and give each repeated position the mean of its values."""
        codes = z_order(points)
        if points.shape[1] <= 2:
            order = np.argsort(codes)
            new = np.diff(codes[order]) != 0
        else:
            order = np.lexsort((*snap(points).T, codes))
            new = np.diff(snap(points[order]), axis=0).any(axis=1)
        points, values, codes = points[order], values[order], codes[order]
        kinds = np.full(len(values), MEASURED, np.int8) if kinds is None else kinds[order]
        if new.all():
            return cls(points, values, kinds, codes)
        first = np.flatnonzero(np.concatenate([[True], new]))
        counts = np.diff(first, append=len(values))
        # Sorting each run makes its sum, to the last bit, independent of the order of the input.
        repeated = np.flatnonzero(np.repeat(counts > 1, counts))
        run = np.searchsorted(first, repeated, side="right")
        values[repeated] = values[repeated][np.lexsort((values[repeated], run))]
        means = np.add.reduceat(values, first) / counts
        return cls(np.minimum.reduceat(points, first), means, np.minimum.reduceat(kinds, first), codes[first])

    def take(self, rows: np.ndarray) -> Sites:
        return Sites(self.points[rows], self.values[rows], self.kinds[rows], self.codes[rows])

    @cached_property
    def tree(self) -> cKDTree:
        return build_tree(self.points)

    def thin(self, among: np.ndarray, level: int) -> np.ndarray:
        """Of the sites `among` (ascending), the one nearest the middle of each cell of side ``2 ** -level``."""
        dimensions = self.points.shape[1]
        cells = self.codes[among] >> (dimensions * max(0, _code_bits(dimensions) - level))
        first = np.flatnonzero(np.diff(cells, prepend=-1))
        if len(first) == len(among):
            return among
        off_centre = np.zeros(len(among))
        for axis in range(dimensions):
            position = snap(self.points[among, axis]) * 2.0**level
            off_centre += (position - np.floor(position) - 0.5) ** 2
        least = np.repeat(np.minimum.reduceat(off_centre, first), np.diff(first, append=len(among)))
        best = np.flatnonzero(off_centre == least)
        return among[best[np.diff(cells[best], prepend=-1) != 0]]


def snap(points: np.ndarray) -> np.ndarray:
    snapped = points * 2.0**BITS
    np.rint(snapped, out=snapped)
    snapped *= 2.0**-BITS
    return snapped


def build_tree(points: np.ndarray) -> cKDTree:
    """Midpoint splits build three times as fast as medians, and search as fast."""
    return cKDTree(snap(points), leafsize=24, balanced_tree=False, compact_nodes=False)


def z_order(points: np.ndarray) -> np.ndarray:
    """Interleave the bits of the snapped coordinates, a byte at a time."""
    dimensions = points.shape[1]
    bits = _code_bits(dimensions)
    spaced = sum((np.arange(256) >> bit & 1).astype(np.int64) << (bit * dimensions) for bit in range(min(8, bits)))
    codes = np.zeros(len(points), np.int64)
    for axis in range(dimensions):
        whole = np.clip(np.rint(points[:, axis] * 2.0**BITS), 0, 2**BITS).astype(np.int64) >> (BITS - bits)
        whole = np.minimum(whole, 2**bits - 1)
        for shift in range(0, bits, 8):
            codes |= np.take(spaced, whole >> shift & 255) << (shift * dimensions + axis)
    return codes


def _code_bits(dimensions: int) -> int:
    return min(BITS, 62 // dimensions)
