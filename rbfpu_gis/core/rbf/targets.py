"""The places where a surface is wanted, and which of them lie in which patch."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..runtime.arrays import ranges
from .cover import Cover

#: Pairs of patches and targets: where each patch's run starts (p + 1,), the targets' numbers (k,), and their offsets
#: from the patch's centre (m, k).
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Scattered:
    """Any `points` (k, m)."""

    points: np.ndarray

    @property
    def size(self) -> int:
        return len(self.points)

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.points, balanced_tree=False)

    def clipped(self, low: np.ndarray, high: np.ndarray) -> Scattered:
        return Scattered(np.clip(self.points, low, high))

    def coordinates(self, numbers: np.ndarray) -> np.ndarray:
        return self.points[numbers].T

    def patches_needed(self, cover: Cover) -> tuple[np.ndarray, np.ndarray]:
        """The patches that may hold targets, and at most how many each does."""
        near = cover.touching(self._tree.mins, self._tree.maxes)
        counts = self._tree.query_ball_point(cover.centres[near], cover.radii[near], return_length=True)
        return near[counts > 0], counts[counts > 0]

    def pairs(self, centres: np.ndarray, radii: np.ndarray) -> Pairs:
        found = self._tree.query_ball_point(centres, radii, return_sorted=False)
        counts = np.array([len(numbers) for numbers in found])
        numbers = np.concatenate(found).astype(np.intp)
        offsets = self.points[numbers] - np.repeat(centres, counts, axis=0)
        return _starts(counts), numbers, np.ascontiguousarray(offsets.T)


@dataclass(frozen=True)
class Raster:
    """The cells at `xs` (ascending) and `ys` (descending) for which `wanted` (rows, cols) is true, row by row."""

    xs: np.ndarray
    ys: np.ndarray
    wanted: np.ndarray

    @property
    def size(self) -> int:
        return self.wanted.size

    @cached_property
    def _is_full(self) -> bool:
        return bool(self.wanted.all())

    def clipped(self, low: np.ndarray, high: np.ndarray) -> Raster:
        return Raster(np.clip(self.xs, low[0], high[0]), np.clip(self.ys, low[1], high[1]), self.wanted)

    def coordinates(self, numbers: np.ndarray) -> np.ndarray:
        rows, cols = np.divmod(numbers, len(self.xs))
        return np.array([self.xs[cols], self.ys[rows]])

    def patches_needed(self, cover: Cover) -> tuple[np.ndarray, np.ndarray]:
        near = cover.touching(np.array([self.xs[0], self.ys[-1]]), np.array([self.xs[-1], self.ys[0]]))
        near = near[np.argsort(-cover.centres[near, 1], kind="stable")]
        (x, y), radii = cover.centres[near].T, cover.radii[near]
        (top, bottom), (left, right) = _between(-self.ys, -y, radii), _between(self.xs, x, radii)
        if self._is_full:
            counts = (bottom - top) * (right - left)
        else:
            table = np.pad(self.wanted.cumsum(axis=1, dtype=np.int32).cumsum(axis=0, dtype=np.int32), (1, 0))
            counts = table[bottom, right] - table[top, right] - table[bottom, left] + table[top, left]
        return near[counts > 0], counts[counts > 0]

    def pairs(self, centres: np.ndarray, radii: np.ndarray) -> Pairs:
        top, bottom = _between(-self.ys, -centres[:, 1], radii)
        patch, rows = np.repeat(np.arange(len(radii)), bottom - top), ranges(top, bottom - top)
        x, dy = centres[patch, 0], self.ys[rows] - centres[patch, 1]
        left, right = _between(self.xs, x, np.sqrt(np.maximum(radii[patch] ** 2 - dy**2, 0.0)))
        widths = right - left
        cols = ranges(left, widths)
        numbers = cols + np.repeat(rows * len(self.xs), widths)
        offsets = np.empty((2, len(cols)))
        np.subtract(self.xs[cols], np.repeat(x, widths), out=offsets[0])
        offsets[1] = np.repeat(dy, widths)
        starts = _starts(widths)[_starts(bottom - top)]
        if self._is_full:
            return starts, numbers, offsets
        kept = np.flatnonzero(self.wanted.ravel()[numbers])
        return np.searchsorted(kept, starts), numbers[kept], np.take(offsets, kept, axis=1)


Targets = Scattered | Raster


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)])


def _between(axis: np.ndarray, middles: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.searchsorted(axis, middles - reach), np.searchsorted(axis, middles + reach)
