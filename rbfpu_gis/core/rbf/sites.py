"""The data as the interpolator holds it: scaled into the unit cube, sorted, and with repeated positions merged.

A *site* is a distinct position with a value. There are n sites in m dimensions. They are sorted in Z-order (Morton
order), which interleaves the bits of the coordinates. A *cell of level L* is a cube of side ``2 ** -L`` in the regular
subdivision of the unit cube.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..runtime.arrays import take_rows
from ..runtime.parallel import chunks
from .groups import DEFAULT_GROUP, DEFAULT_TABLE, GroupTable

#: Searches use positions rounded to ``2 ** -BITS`` of the domain, so that round-off (from a shift, or from feet instead
#: of metres) cannot break a tie between neighbours differently. Points that round to one position are one site.
BITS = 28
#: The bits of a coordinate that `z_order` interleaves with one table look-up. More need a table too large for the
#: cache.
_TABLE_BITS = 14


@dataclass(frozen=True)
class Frame:
    """The map from the caller's coordinates to the unit cube: a shift by `origin` (m,), then a division by `length`.

    `length` is the domain's longest side, and `sides` (m,) are the domain's sides after the division.
    """

    origin: np.ndarray
    length: float
    sides: np.ndarray

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray) -> Frame:
        """Return the frame of the box with the corners `low` and `high`."""
        length = float(np.max(high - low)) or 1.0
        return cls(low, length, snap((high - low) / length))

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Return `points` (n, m) in the coordinates of the unit cube."""
        unit = np.empty(points.shape)
        for axis, origin in enumerate(self.origin):  # NumPy is slow to broadcast along a short last axis
            np.subtract(points[:, axis], origin, out=unit[:, axis])
        unit /= self.length
        return unit

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Return `points` (n, m) of the unit cube in the caller's coordinates."""
        return points * self.length + self.origin


@dataclass(frozen=True)
class Sites:
    """Distinct points in Z-order, which keeps neighbours close in memory and the sites of each cell consecutive.

    Attributes
    ----------
    points : (n, m)
    values : (n,)
    groups : (n,)
        The number of each site's group in a `GroupTable`.
    codes : (n,)
        The Z-order keys, ascending.
    variance_factors : (n,) or None
        The factor by which each site's error variance differs from its group's. None stands for 1 throughout.
    """

    points: np.ndarray
    values: np.ndarray
    groups: np.ndarray
    codes: np.ndarray
    variance_factors: np.ndarray | None = None

    @classmethod
    def merge(
        cls,
        points: np.ndarray,
        values: np.ndarray,
        groups: np.ndarray | None = None,
        table: GroupTable = DEFAULT_TABLE,
        variance_factors: np.ndarray | None = None,
    ) -> Sites:
        """Return the sites of `points` (n, m) in the unit cube.

        A repeated position gets the mean of its values, and the group and the variance factor of the point whose group
        has the highest precedence in `table`.
        """
        codes = z_order(points)
        if points.shape[1] <= 2:
            order = np.argsort(codes)
            new = np.diff(codes[order]) != 0
        else:
            order = np.lexsort((*snap(points).T, codes))
            new = np.diff(snap(points[order]), axis=0).any(axis=1)
        points, values, codes = np.take(points, order, axis=0), values[order], codes[order]
        groups = np.full(len(values), DEFAULT_GROUP, np.int8) if groups is None else groups[order]
        factors = None if variance_factors is None else variance_factors[order]
        if new.all():
            return cls(points, values, groups, codes, factors)
        first = np.flatnonzero(np.concatenate([[True], new]))
        repeated = np.flatnonzero(np.append(~new, False) | np.insert(~new, 0, False))
        run = np.searchsorted(first, repeated, side="right") - 1
        # Sorting each run makes its sum, to the last bit, independent of the order of the input.
        repeated = repeated[np.lexsort((values[repeated], run))]
        heads = np.flatnonzero(np.diff(run, prepend=-1))
        merged = cls(points, values, groups, codes, factors).take(first)
        merged.values[run[heads]] = np.add.reduceat(values[repeated], heads) / np.diff(heads, append=len(run))
        merged.points[run[heads]] = np.minimum.reduceat(points[repeated], heads)
        by_precedence = np.lexsort((groups[repeated], -table.precedence[groups[repeated]], run))
        merged.groups[run[heads]] = groups[repeated[by_precedence[heads]]]
        if factors is not None and merged.variance_factors is not None:
            merged.variance_factors[run[heads]] = factors[repeated[by_precedence[heads]]]
        return merged

    def take(self, rows: np.ndarray) -> Sites:
        """Return the sites with the indices `rows`."""
        return Sites(
            np.take(self.points, rows, axis=0),
            *take_rows((self.values, self.groups, self.codes, self.variance_factors), rows),
        )

    def used_by(self, members: np.ndarray) -> tuple[Sites, np.ndarray]:
        """Return only the sites that the indices `members` name, and the indices into those. -1 stays as it is."""
        used = np.unique(members[members >= 0])
        return self.take(used), np.where(members >= 0, np.searchsorted(used, members), -1).astype(np.int32)

    @cached_property
    def tree(self) -> cKDTree:
        """The k-d tree of the snapped positions."""
        return build_tree(self.points)

    def finest_thinning_level(self, fraction: float) -> int:
        """Return the finest level at which `thin` keeps at most this `fraction` of the sites, or 0 if none does."""
        dimensions = self.points.shape[1]
        bits = _code_bits(dimensions)
        differing = np.frexp((self.codes[1:] ^ self.codes[:-1]).astype(float))[1]
        cells = 1 + np.bincount(bits - (differing - 1) // dimensions, minlength=bits + 2)[: bits + 1].cumsum()
        return max(0, int(np.sum(cells <= fraction * len(self.codes))) - 1)

    def thin(self, among: np.ndarray, level: int) -> np.ndarray:
        """Return, of the ascending site indices `among`, the one nearest the centre of each cell of this `level`."""
        dimensions = self.points.shape[1]
        cells = cell_keys(self.codes[among], dimensions, level)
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
    """Return coordinates of the unit cube, rounded to multiples of ``2 ** -BITS``."""
    snapped = points * 2.0**BITS
    np.rint(snapped, out=snapped)
    snapped *= 2.0**-BITS
    return snapped


def build_tree(points: np.ndarray) -> cKDTree:
    """Return a k-d tree of the snapped `points`.

    It splits at midpoints, which builds three times as fast as medians do and searches as fast.
    """
    return cKDTree(snap(points), leafsize=24, balanced_tree=False, compact_nodes=False)


def z_order(points: np.ndarray) -> np.ndarray:
    """Return the Z-order key (n,) of each of the `points` (n, m) in the unit cube."""
    dimensions = points.shape[1]
    bits = _code_bits(dimensions)
    spaced = _interleaving_table(dimensions, min(_TABLE_BITS, bits))
    codes = np.zeros(len(points), np.int64)
    for part in chunks(len(points), 32_768):
        for axis in range(dimensions):
            whole = np.clip(np.rint(points[part, axis] * 2.0**BITS), 0, 2**BITS - 1).astype(np.int64) >> (BITS - bits)
            for shift in range(0, bits, _TABLE_BITS):
                codes[part] |= spaced[whole >> shift & len(spaced) - 1] << (shift * dimensions + axis)
    return codes


def cell_keys(codes: np.ndarray, dimensions: int, level: int) -> np.ndarray:
    """Return the keys of the cells of this `level` that hold the points with the Z-order keys `codes`."""
    return codes >> (dimensions * max(0, _code_bits(dimensions) - level))


@cache
def _interleaving_table(dimensions: int, bits: int) -> np.ndarray:
    """Return all the integers of so many `bits`, each with its bits moved `dimensions` places apart."""
    return np.sum(
        [(np.arange(2**bits, dtype=np.int64) >> bit & 1) << (bit * dimensions) for bit in range(bits)], axis=0
    )


def _code_bits(dimensions: int) -> int:
    """Return how many bits of each coordinate fit in a Z-order key."""
    return min(BITS, 62 // dimensions)
