"""Merging polylines into a canonical form, which does not depend on how they were cut, ordered or directed.

A ring is a line that ends where it starts.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from ..runtime.arrays import ranges
from .lines import Lines

#: Greatest distance between two line ends that are joined, as a fraction of the data's extent. It allows for rounding,
#: but does not close real gaps.
_SNAP_TOLERANCE = 1e-7
#: Change of direction at a vertex, in radians, below which the line counts as straight there.
_COLLINEAR_ANGLE = 1e-5


def merge_lines(lines: Lines, extent: float, errors_of: Callable[[np.ndarray], np.ndarray] | None = None) -> Lines:
    """Remove duplicate lines, join those that meet end to end, and give all a canonical start, direction and order.

    A map that was cut into sheets thus gives the same lines as the whole map, without the vertices that the cuts added.
    Where three or more ends meet, none are joined. `extent` is the longer side of the data's bounding box.

    `errors_of` returns the standard errors of origins, or NaN. Lines whose errors differ are not joined, and of
    duplicates the one with the least error is kept.
    """
    if not len(lines):
        return lines

    def error_ranks(lines: Lines) -> np.ndarray:
        errors = errors_of(lines.origins) if errors_of else np.zeros(len(lines))
        return np.unique(np.nan_to_num(errors), return_inverse=True)[1]

    def canonical(lines: Lines) -> Lines:
        return _canonical(lines.take(np.argsort(error_ranks(lines), kind="stable")) if errors_of else lines)

    lines = canonical(lines)
    ends = lines.xyz[np.column_stack([lines.first, lines.last]).ravel()]
    if errors_of:
        ends = np.column_stack([ends, np.repeat(error_ranks(lines), 2) * extent])
    open_ends = np.flatnonzero(np.repeat(~lines.closed, 2))
    partner = np.full(len(ends), -1)
    if len(open_ends):
        # Each end finds itself too. Two ends are partners if they find each other and no third.
        found = cKDTree(ends[open_ends]).query(ends[open_ends], 3, distance_upper_bound=_SNAP_TOLERANCE * extent)[1]
        pairs = np.flatnonzero((found[:, 1] < len(open_ends)) & (found[:, 2] == len(open_ends)))
        partner[open_ends[pairs]] = open_ends[found[pairs, :2].sum(axis=1) - pairs]
        partner[partner[partner] != np.arange(len(ends))] = -1
    return canonical(_without_collinear_vertices(join_ends(lines, partner) if (partner >= 0).any() else lines))


def join_ends(lines: Lines, partner: np.ndarray) -> Lines:
    """Join lines into chains at the given pairs of ends, and return each chain as one line.

    End ``2 * i`` is the start of line ``i`` and end ``2 * i + 1`` is its finish. ``partner[end]`` is the end to which
    it is joined, or -1 for none. A chain keeps the origin of its first line.
    """
    following, seen = partner.tolist(), [False] * len(lines)
    entered: list[int] = []
    chain_starts: list[int] = []
    # Walk the open chains from their free ends first. The lines that are then left form rings.
    for end in [*np.flatnonzero(partner < 0).tolist(), *range(0, len(partner), 2)]:
        if not seen[end >> 1]:
            chain_starts.append(len(entered))
            while end >= 0 and not seen[end >> 1]:
                seen[end >> 1] = True
                entered.append(end)
                end = following[end ^ 1]
    line, backwards = np.divmod(entered, 2)
    # Every line but the first of its chain repeats the vertex at which the line before it ended.
    repeats = np.ones(len(line), int)
    repeats[chain_starts] = 0
    counts = lines.sizes[line] - repeats
    steps = ranges(repeats, counts) * np.repeat(1 - 2 * backwards, counts)
    xyz = lines.xyz[np.repeat(np.where(backwards, lines.last[line], lines.first[line]), counts) + steps]
    joined = Lines.of_sizes(xyz, np.add.reduceat(counts, chain_starts), lines.origins[line[chain_starts]])
    rings = partner[np.array(entered)[chain_starts]] >= 0
    xyz[joined.last[rings]] = xyz[joined.first[rings]]
    return joined


def _without_collinear_vertices(lines: Lines) -> Lines:
    """Return the lines without the vertices that lie inside a straight and level stretch."""
    first, last = lines.first, lines.last
    x, y, z = (np.diff(axis, prepend=axis[:1]) for axis in lines.xyz.T)
    after = np.arange(1, len(x) + 1)
    after[last] = first + 1
    along, across = x * x[after] + y * y[after], x * y[after] - y * x[after]
    straight = (np.abs(across) < _COLLINEAR_ANGLE * along) & (z == 0) & (z[after] == 0)
    # A ring's first vertex is also its last. If it is removed, the next remaining vertex closes the ring.
    start_removed = lines.closed & straight[last]
    straight[first], straight[last] = start_removed, False
    kept = lines.with_vertices(~straight)
    kept.xyz[kept.last[start_removed]] = kept.xyz[kept.first[start_removed]]
    return kept


def _canonical(lines: Lines) -> Lines:
    """Return the lines sorted, without duplicates, and each with a canonical start and direction.

    A ring starts at its westernmost vertex and runs anticlockwise. Any other line starts at its western end.
    """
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
