"""Scan lines: where segments cross a set of parallel lines. Masks and contour bands both rest on this."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import ranges


@dataclass(frozen=True)
class Crossings:
    """For each crossing: the scan line's number, the position along it, the segment, and whether that runs upward."""

    row: np.ndarray
    x: np.ndarray
    segment: np.ndarray
    upward: np.ndarray

    def take(self, which: np.ndarray) -> Crossings:
        return Crossings(*(array[which] for array in vars(self).values()))

    def in_order(self) -> Crossings:
        """Row by row, and along each."""
        order = np.argsort(self.x)
        rows = self.row[order]
        # NumPy's stable sort is a radix sort for 16 bits.
        rows = rows.astype(np.uint16) if rows.max(initial=0) < 2**16 else rows
        return self.take(order[np.argsort(rows, kind="stable")])


class Segments:
    """The segments from vertex ``starts[i]`` of `x` and `y` to the next, to be cut by lines of constant y."""

    def __init__(self, x: np.ndarray, y: np.ndarray, starts: np.ndarray) -> None:
        self._x, self._y, self._starts = x, y, starts
        self._low, self._high = np.minimum(y[starts], y[starts + 1]), np.maximum(y[starts], y[starts + 1])

    def cross(self, ys: np.ndarray) -> Crossings:
        """Cut at `ys`, ascending. A segment owns its lower end alone, so a line through a vertex counts rightly."""
        near = np.flatnonzero((self._high > ys[0]) & (self._low <= ys[-1]))
        first = np.searchsorted(ys, self._low[near])
        counts = np.searchsorted(ys, self._high[near]) - first
        row, segment = ranges(first, counts), np.repeat(near, counts)
        start = self._starts[segment]
        x, y = self._x[start], self._y[start]
        rise = self._y[start + 1] - y
        return Crossings(row, x + (ys[row] - y) / rise * (self._x[start + 1] - x), segment, rise > 0)


def scan_positions(low: float, high: float, step: float) -> np.ndarray:
    """At least one line, about `step` apart, at an offset that round coordinates do not share."""
    count = max(1, int(np.ceil((high - low) / step - 1e-6)))
    return low + (np.arange(count) + 0.4721359549995796) * ((high - low) / count)
