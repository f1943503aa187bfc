"""Targets: the places where a surface is evaluated, and the search for those that lie in each patch.

A *patch* is the ball within which one local fit is used. There are k targets and p patches in m dimensions. `Scattered`
and `Raster` have the same methods.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..runtime.arrays import ranges
from .cover import Cover

#: The j pairs of a patch and a target within it, sorted by patch. The arrays are the index (p + 1,) at which each
#: patch's pairs start, the targets' indices (j,), and the targets' offsets (m, j) from the patch's centre.
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Scattered:
    """Targets at arbitrary `points` (k, m)."""

    points: np.ndarray

    @property
    def size(self) -> int:
        return len(self.points)

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.points, balanced_tree=False)

    def clipped(self, low: np.ndarray, high: np.ndarray) -> Scattered:
        """Return the targets, each moved to the nearest place in the box from `low` to `high`."""
        return Scattered(np.clip(self.points, low, high))

    def coordinates(self, indices: np.ndarray) -> np.ndarray:
        """Return the coordinates (m, j) of the targets with these j `indices`."""
        return self.points[indices].T

    def patches_needed(self, cover: Cover) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the patches that may hold targets, and at most how many targets each holds."""
        near = cover.touching(self._tree.mins, self._tree.maxes)
        counts = self._tree.query_ball_point(cover.centres[near], cover.radii[near], return_length=True)
        return near[counts > 0], counts[counts > 0]

    def pairs(self, centres: np.ndarray, radii: np.ndarray) -> Pairs:
        """Return the targets within each of the patches with these `centres` (p, m) and `radii` (p,)."""
        found = self._tree.query_ball_point(centres, radii, return_sorted=False)
        counts = np.array([len(indices) for indices in found])
        indices = np.concatenate(found).astype(np.intp)
        offsets = self.points[indices] - np.repeat(centres, counts, axis=0)
        return _starts(counts), indices, np.ascontiguousarray(offsets.T)


@dataclass(frozen=True)
class Raster:
    """Targets on a grid with columns at `xs`, ascending, and rows at `ys`, descending. They are indexed row by row.

    Only those for which `wanted` (rows, cols) is true are evaluated. `Scattered` documents the methods.
    """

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

    def coordinates(self, indices: np.ndarray) -> np.ndarray:
        rows, cols = np.divmod(indices, len(self.xs))
        return np.array([self.xs[cols], self.ys[rows]])

    def patches_needed(self, cover: Cover) -> tuple[np.ndarray, np.ndarray]:
        near = cover.touching(np.array([self.xs[0], self.ys[-1]]), np.array([self.xs[-1], self.ys[0]]))
        near = near[np.argsort(-cover.centres[near, 1], kind="stable")]
        (x, y), radii = cover.centres[near].T, cover.radii[near]
        (top, bottom), (left, right) = _index_range(-self.ys, -y, radii), _index_range(self.xs, x, radii)
        if self._is_full:
            counts = (bottom - top) * (right - left)
        else:
            table = np.pad(self.wanted.cumsum(axis=1, dtype=np.int32).cumsum(axis=0, dtype=np.int32), (1, 0))
            counts = table[bottom, right] - table[top, right] - table[bottom, left] + table[top, left]
        return near[counts > 0], counts[counts > 0]

    def pairs(self, centres: np.ndarray, radii: np.ndarray) -> Pairs:
        top, bottom = _index_range(-self.ys, -centres[:, 1], radii)
        patch, rows = np.repeat(np.arange(len(radii)), bottom - top), ranges(top, bottom - top)
        x, dy = centres[patch, 0], self.ys[rows] - centres[patch, 1]
        left, right = _index_range(self.xs, x, np.sqrt(np.maximum(radii[patch] ** 2 - dy**2, 0.0)))
        widths = right - left
        cols = ranges(left, widths)
        indices = cols + np.repeat(rows * len(self.xs), widths)
        offsets = np.empty((2, len(cols)))
        np.subtract(self.xs[cols], np.repeat(x, widths), out=offsets[0])
        offsets[1] = np.repeat(dy, widths)
        starts = _starts(widths)[_starts(bottom - top)]
        if self._is_full:
            return starts, indices, offsets
        kept = np.flatnonzero(self.wanted.ravel()[indices])
        return np.searchsorted(kept, starts), indices[kept], np.take(offsets, kept, axis=1)


Targets = Scattered | Raster


def _starts(counts: np.ndarray) -> np.ndarray:
    """Return the index at which each run with these `counts` starts, followed by the total."""
    return np.concatenate([[0], np.cumsum(counts)])


def _index_range(axis: np.ndarray, middles: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and stop indices of the ascending `axis` within `reach` of each of `middles`."""
    return np.searchsorted(axis, middles - reach), np.searchsorted(axis, middles + reach)
