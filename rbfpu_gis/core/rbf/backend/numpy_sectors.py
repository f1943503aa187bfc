"""Pairs each segment with the places that lie in its direction, for the NumPy backend's `crossings`.

A straight path from the origin can cross a segment only if it runs within the segment's *sector*, which is the angle
that the segment fills as seen from there. Sorting each patch's places by direction thus spares most of the tests.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...runtime.arrays import ranges

#: Roughly the most pairs in a block. More spend less time in the interpreter, but leave the cache.
_BLOCK = 50_000
#: The angle in radians by which every sector is widened. It is far above the round-off of the sort keys.
_MARGIN = 1e-8
#: An angle just beyond pi, so that every direction lies strictly between its negative and it.
_BEYOND = 3.5


def facing_pairs(
    segment_starts: np.ndarray, segments: np.ndarray, starts: np.ndarray, offsets: np.ndarray, tolerance: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield blocks of the indices of segments and of places, for the arguments of `crossings`.

    Every pair of a segment and a place whose path crosses it, or that is within `tolerance` of it, comes exactly once.
    """
    # Each patch has its own range of keys, so that one sort and one search serve them all.
    middles = 8.0 * np.arange(len(starts) - 1)
    keys = np.arctan2(offsets[1], offsets[0]) + np.repeat(middles, np.diff(starts))
    order = np.argsort(keys)
    rows, limits = _sectors(segments, tolerance)
    first, stop = np.searchsorted(keys[order], limits + np.repeat(middles, np.diff(segment_starts))[rows])
    counts = stop - first
    for block in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(np.cumsum(counts) // _BLOCK)) + 1):
        yield np.repeat(rows[block], counts[block]), order[ranges(first[block], counts[block])]


def _sectors(segments: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (j,) of the anticlockwise `segments`, and the least and greatest angles (2, j) of each.

    A sector is widened to hold the places within `tolerance`. One that spans the angle pi comes in two parts.
    """
    ax, ay, bx, by = segments.T
    area, slack = ax * by - ay * bx, tolerance * np.hypot(bx - ax, by - ay)
    # A segment whose line passes this close to the origin may be touched in any direction.
    is_close = area <= 4 * slack
    margin = 2 * slack / np.where(is_close, np.inf, area) + _MARGIN
    low = (np.arctan2(ay, ax) - margin + np.pi) % (2 * np.pi) - np.pi
    high = low + np.arctan2(area, ax * bx + ay * by) + 2 * margin
    wrapped = np.flatnonzero((high > np.pi) & ~is_close)
    rest = np.full(len(wrapped), -_BEYOND), high[wrapped] - 2 * np.pi
    low[is_close], high[is_close] = -_BEYOND, _BEYOND
    return np.append(np.arange(len(segments)), wrapped), np.hstack([(low, np.minimum(high, _BEYOND)), rest])
