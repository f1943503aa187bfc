"""Polylines in flat arrays, and putting them in one form however they were cut, ordered or directed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..runtime.arrays import ranges

#: Ends closer than this share of the data's extent meet. It forgives rounding, not gaps.
_MEETING = 1e-7
#: A turn of less than this, in radians, is rounding.
_STRAIGHT = 1e-5


@dataclass(frozen=True)
class Lines:
    """Line ``i`` is ``xyz[offsets[i]:offsets[i + 1]]``, of at least two vertices, and came from ``origins[i]``."""

    xyz: np.ndarray
    offsets: np.ndarray
    origins: np.ndarray

    @classmethod
    def of_sizes(cls, xyz: np.ndarray, sizes: np.ndarray, origins: np.ndarray) -> Lines:
        return cls(xyz, np.concatenate([[0], np.cumsum(sizes)]).astype(np.intp), origins)

    @classmethod
    def concatenate(cls, many: Sequence[Lines]) -> Lines:
        return cls.of_sizes(
            np.concatenate([np.empty((0, 3)), *(lines.xyz for lines in many)]),
            np.concatenate([np.empty(0, int), *(lines.sizes for lines in many)]),
            np.concatenate([np.empty(0, int), *(lines.origins for lines in many)]),
        )

    def __len__(self) -> int:
        return len(self.origins)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.offsets)

    @property
    def first(self) -> np.ndarray:
        return self.offsets[:-1]

    @property
    def last(self) -> np.ndarray:
        return self.offsets[1:] - 1

    @property
    def levels(self) -> np.ndarray:
        """The height at which each line starts."""
        return self.xyz[self.first, 2]

    @property
    def closed(self) -> np.ndarray:
        return (self.xyz[self.first] == self.xyz[self.last]).all(axis=1)

    @cached_property
    def line(self) -> np.ndarray:
        """The line of each vertex."""
        return np.repeat(np.arange(len(self), dtype=np.intp), self.sizes)

    @cached_property
    def segments(self) -> np.ndarray:
        """The vertex at which each segment starts."""
        return np.flatnonzero(self.line[1:] == self.line[:-1])

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each segment, on the map."""
        return np.sqrt(np.diff(self.xyz[:, 0]) ** 2 + np.diff(self.xyz[:, 1]) ** 2)[self.segments]

    def take(self, lines: np.ndarray) -> Lines:
        """The lines with these numbers, or for which `lines` is true."""
        sizes = self.sizes[lines]
        return Lines.of_sizes(np.take(self.xyz, ranges(self.first[lines], sizes), axis=0), sizes, self.origins[lines])

    def with_vertices(self, keep: np.ndarray) -> Lines:
        return Lines(self.xyz[keep], np.concatenate([[0], np.cumsum(keep)])[self.offsets], self.origins)


def tidy(lines: Lines, extent: float) -> Lines:
    """Drop repeated lines, join those that meet end to end, and give all a canonical start, direction and order.

    A map that was cut into sheets thus comes out as the whole did, with none of the vertices that the cuts added.
    """
    if not len(lines):
        return lines
    lines = _canonical(lines)
    ends = lines.xyz[np.column_stack([lines.first, lines.last]).ravel()]
    open_ends = np.flatnonzero(np.repeat(~lines.closed, 2))
    partner = np.full(len(ends), -1)
    if len(open_ends):
        found = cKDTree(ends[open_ends]).query(ends[open_ends], 3, distance_upper_bound=_MEETING * extent)[1]
        pairs = np.flatnonzero((found[:, 1] < len(open_ends)) & (found[:, 2] == len(open_ends)))
        partner[open_ends[pairs]] = open_ends[found[pairs, :2].sum(axis=1) - pairs]
        partner[partner[partner] != np.arange(len(ends))] = -1
    return _canonical(_straightened(join(lines, partner) if (partner >= 0).any() else lines))


def join(lines: Lines, partner: np.ndarray) -> Lines:
    """Chain lines whose ends are partners. End ``2 i`` starts line i, ``2 i + 1`` finishes it; -1 is no partner."""
    following, seen = partner.tolist(), [False] * len(lines)
    entered: list[int] = []
    heads: list[int] = []
    for end in [*np.flatnonzero(partner < 0).tolist(), *range(0, len(partner), 2)]:
        if not seen[end >> 1]:
            heads.append(len(entered))
            while end >= 0 and not seen[end >> 1]:
                seen[end >> 1] = True
                entered.append(end)
                end = following[end ^ 1]
    line, backwards = np.divmod(entered, 2)
    repeats = np.ones(len(line), int)
    repeats[heads] = 0
    counts = lines.sizes[line] - repeats
    steps = ranges(repeats, counts) * np.repeat(1 - 2 * backwards, counts)
    xyz = lines.xyz[np.repeat(np.where(backwards, lines.last[line], lines.first[line]), counts) + steps]
    joined = Lines.of_sizes(xyz, np.add.reduceat(counts, heads), lines.origins[line[heads]])
    rings = partner[np.array(entered)[heads]] >= 0
    xyz[joined.last[rings]] = xyz[joined.first[rings]]
    return joined


def _straightened(lines: Lines) -> Lines:
    """Without the vertices in the middle of a straight and level stretch."""
    first, last = lines.first, lines.last
    x, y, z = (np.diff(axis, prepend=axis[:1]) for axis in lines.xyz.T)
    after = np.arange(1, len(x) + 1)
    after[last] = first + 1
    along, across = x * x[after] + y * y[after], x * y[after] - y * x[after]
    straight = (np.abs(across) < _STRAIGHT * along) & (z == 0) & (z[after] == 0)
    # A ring's first vertex is also its last. If that goes, the next one that stays takes the place of both.
    turned = lines.closed & straight[last]
    straight[first], straight[last] = turned, False
    kept = lines.with_vertices(~straight)
    kept.xyz[kept.last[turned]] = kept.xyz[kept.first[turned]]
    return kept


def _canonical(lines: Lines) -> Lines:
    """Rings start at their westmost vertex and run anticlockwise, other lines run eastward, and each comes once."""
    x, y, _ = lines.xyz.T
    first, last, line, closed = lines.first, lines.last, lines.line, lines.closed
    west = np.where(x == np.minimum.reduceat(x, first)[line], y, np.inf)
    corners = np.flatnonzero(west == np.minimum.reduceat(west, first)[line])
    start = corners[np.searchsorted(corners, first)] - first
    dx, dy = x - x[first][line], y - y[first][line]
    area = np.add.reduceat(np.append(dx[:-1] * dy[1:] - dx[1:] * dy[:-1], 0.0), first)
    flipped = np.where(closed, area < 0, (x[last] < x[first]) | ((x[last] == x[first]) & (y[last] < y[first])))
    start = np.where(closed, start, np.where(flipped, last - first, 0))
    steps = (np.arange(len(x)) - first[line]) * np.where(flipped, -1, 1)[line]
    xyz = np.take(lines.xyz, first[line] + (start[line] + steps) % (lines.sizes - closed)[line], axis=0)
    signature = np.column_stack([xyz[first], xyz[last], lines.sizes, np.add.reduceat(xyz, first)])
    return Lines(xyz, lines.offsets, lines.origins).take(np.unique(signature, axis=0, return_index=True)[1])
