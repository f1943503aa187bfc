"""Finding where line segments cross scan lines.

A scan line is a straight line of constant y across the whole map. For lines of constant x, swap the coordinates. The
crossings tell which cells lie in a polygon, and which contours lie next to each other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import ranges


@dataclass(frozen=True)
class Crossings:
    """The points at which segments cross scan lines. Each array has one entry for each crossing.

    Attributes
    ----------
    row
        The index of the scan line.
    x
        The position along the scan line.
    segment
        The index of the segment.
    upward
        Whether the segment runs towards greater y.
    """

    row: np.ndarray
    x: np.ndarray
    segment: np.ndarray
    upward: np.ndarray

    def take(self, which: np.ndarray) -> Crossings:
        """Return the crossings selected by `which`, an array of indices or a boolean mask."""
        return Crossings(*(array[which] for array in vars(self).values()))

    def in_order(self) -> Crossings:
        """Return the crossings sorted by scan line, and along each scan line by x."""
        order = np.argsort(self.x)
        rows = self.row[order]
        # NumPy's stable sort uses the much faster radix sort for 16-bit integers.
        rows = rows.astype(np.uint16) if rows.max(initial=0) < 2**16 else rows
        return self.take(order[np.argsort(rows, kind="stable")])


class Segments:
    """Line segments to intersect with scan lines. Segment ``i`` joins vertex ``starts[i]`` of `x`, `y` to the next."""

    def __init__(self, x: np.ndarray, y: np.ndarray, starts: np.ndarray) -> None:
        self._x, self._y, self._starts = x, y, starts
        self._low, self._high = np.minimum(y[starts], y[starts + 1]), np.maximum(y[starts], y[starts + 1])

    def cross(self, ys: np.ndarray) -> Crossings:
        """Return the crossings with the scan lines at `ys`, which must be ascending.

        A segment includes its lower end but not its upper end. A polyline that passes through a scan line exactly at a
        vertex is thus counted once.
        """
        near = np.flatnonzero((self._high > ys[0]) & (self._low <= ys[-1]))
        first = np.searchsorted(ys, self._low[near])
        counts = np.searchsorted(ys, self._high[near]) - first
        row, segment = ranges(first, counts), np.repeat(near, counts)
        start = self._starts[segment]
        x, y = self._x[start], self._y[start]
        rise = self._y[start + 1] - y
        return Crossings(row, x + (ys[row] - y) / rise * (self._x[start + 1] - x), segment, rise > 0)


def scan_positions(low: float, high: float, step: float) -> np.ndarray:
    """Return the positions of evenly spaced scan lines, at least one, about `step` apart from `low` to `high`.

    They are offset by an irrational fraction of their spacing, so that they miss vertices at round coordinates.
    """
    count = max(1, int(np.ceil((high - low) / step - 1e-6)))
    return low + (np.arange(count) + 0.4721359549995796) * ((high - low) / count)
