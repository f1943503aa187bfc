"""The data as the engine holds it: in the unit cube, in one canonical order, with repeated positions merged."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..runtime.parallel import chunks

#: Searches use positions snapped to 2 ** -BITS of the domain, so that rounding (a shift, or feet for metres) cannot
#: break a tie between neighbours another way. Points that snap together are one point.
BITS = 28
_TABLE_BITS = 14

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
        For the error map only: a guide's standard error (0 if it tells nothing), the relief that may hide between
        SKETCHED lines, and a factor on the standard error there.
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
        unit = np.empty(points.shape)
        for axis, origin in enumerate(self.origin):  # NumPy is slow to broadcast along a short last axis
            np.subtract(points[:, axis], origin, out=unit[:, axis])
        unit /= self.length
        return unit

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
        points, values, codes = np.take(points, order, axis=0), values[order], codes[order]
        kinds = np.full(len(values), MEASURED, np.int8) if kinds is None else kinds[order]
        if new.all():
            return cls(points, values, kinds, codes)
        first = np.flatnonzero(np.concatenate([[True], new]))
        repeated = np.flatnonzero(np.append(~new, False) | np.insert(~new, 0, False))
        run = np.searchsorted(first, repeated, side="right") - 1
        # Sorting each run makes its sum, to the last bit, independent of the order of the input.
        repeated = repeated[np.lexsort((values[repeated], run))]
        heads = np.flatnonzero(np.diff(run, prepend=-1))
        merged = cls(points, values, kinds, codes).take(first)
        merged.values[run[heads]] = np.add.reduceat(values[repeated], heads) / np.diff(heads, append=len(run))
        merged.points[run[heads]] = np.minimum.reduceat(points[repeated], heads)
        merged.kinds[run[heads]] = np.minimum.reduceat(kinds[repeated], heads)
        return merged

    def take(self, rows: np.ndarray) -> Sites:
        return Sites(np.take(self.points, rows, axis=0), self.values[rows], self.kinds[rows], self.codes[rows])

    @cached_property
    def tree(self) -> cKDTree:
        return build_tree(self.points)

    def crowded_level(self, share: float) -> int:
        """The finest level at which the sites fill no more cells than this `share` of their number; or else 0."""
        dimensions = self.points.shape[1]
        bits = _code_bits(dimensions)
        differing = np.frexp((self.codes[1:] ^ self.codes[:-1]).astype(float))[1]
        cells = 1 + np.bincount(bits - (differing - 1) // dimensions, minlength=bits + 2)[: bits + 1].cumsum()
        return max(0, int(np.sum(cells <= share * len(self.codes))) - 1)

    def thin(self, among: np.ndarray, level: int) -> np.ndarray:
        """Of the sites `among` (ascending), the one nearest the middle of each cell of side ``2 ** -level``."""
        dimensions = self.points.shape[1]
        cells = self.codes[among] >> (dimensions * max(0, _code_bits(dimensions) - level))
        first = np.flatnonzero(np.diff(cells, prepend=-1))
        if len(first) == len(among):
            return among
        off_centre = np.zeros(len(among))
        for axis in range(dimensions):
            position = snap(self.points[:, axis][among]) * 2.0**level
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
    """Interleave the bits of the snapped coordinates, by table, in blocks that stay in the cache."""
    dimensions = points.shape[1]
    bits = _code_bits(dimensions)
    spaced = _spaced(dimensions, min(_TABLE_BITS, bits))
    codes = np.zeros(len(points), np.int64)
    for part in chunks(len(points), 32_768):
        for axis in range(dimensions):
            whole = np.clip(np.rint(points[part, axis] * 2.0**BITS), 0, 2**BITS - 1).astype(np.int64) >> (BITS - bits)
            for shift in range(0, bits, _TABLE_BITS):
                codes[part] |= spaced[whole >> shift & len(spaced) - 1] << (shift * dimensions + axis)
    return codes


@cache
def _spaced(dimensions: int, bits: int) -> np.ndarray:
    """The numbers of so many `bits`, with those bits moved `dimensions` apart."""
    return np.sum(
        [(np.arange(2**bits, dtype=np.int64) >> bit & 1) << (bit * dimensions) for bit in range(bits)], axis=0
    )


def _code_bits(dimensions: int) -> int:
    return min(BITS, 62 // dimensions)
