"""The cover: overlapping balls, the *patches*, that fill the domain and each hold a bounded number of points.

Each patch surrounds one *cell* of a quadtree or of a lattice. There are p patches in m dimensions. Coordinates are
those of the unit cube, and `tree` is the k-d tree of the data points.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..runtime.arrays import take_rows
from ..runtime.feedback import Feedback
from ..runtime.parallel import chunks, in_chunks, ordered_map
from .sites import BITS

#: A quadtree patch's radius divided by its cell's half-diagonal. More blends more patches at each place, and takes
#: longer.
OVERLAP = 1.25
#: A patch is in a void if its nearest point is farther from its centre than this fraction of its radius.
_VOID_DISTANCE = 0.3
#: The width of the quadtree's root, in domains. Ever larger patches thus carry the surface beyond the data.
_ROOT_WIDTH = 8.0
#: The least radius of a lattice patch divided by its cell's half-diagonal. The paper's own radius leaves gaps when
#: there are few patches or many dimensions.
_LATTICE_OVERLAP = 1.05


@dataclass(frozen=True)
class Cover:
    """Patches with `centres` (p, m) and `radii` (p,) that cover the box from `low` to `high`.

    `depths` (p,) counts how often each patch's cell was halved. `in_void` (p,) marks the patches that have no point
    near their centre.
    """

    centres: np.ndarray
    radii: np.ndarray
    depths: np.ndarray
    in_void: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def touching(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the indices of the patches that meet the box from `low` to `high`, once it is clipped to the cover."""
        low, high = np.clip(low, self.low, self.high), np.clip(high, self.low, self.high)
        starts, stops = self._edges
        near = np.flatnonzero(((stops > low[:, None]) & (starts < high[:, None])).all(axis=0))
        gaps = self.centres[near] - np.clip(self.centres[near], low, high)
        return near[(gaps**2).sum(axis=1) < self.radii[near] ** 2]

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corners (m, p) of the box around each patch. Every query searches them."""
        return np.ascontiguousarray(self.centres.T - self.radii), np.ascontiguousarray(self.centres.T + self.radii)

    def take(self, patches: np.ndarray) -> Cover:
        """Return the patches with these indices, which no longer cover the box."""
        return Cover(*[*take_rows((self.centres, self.radii, self.depths, self.in_void), patches), self.low, self.high])

    def levels(self, patches: np.ndarray) -> np.ndarray:
        """Return the levels of these patches of a quadtree cover. A cell's side is ``2 ** -level``."""
        return self.depths[patches] - round(math.log2(_ROOT_WIDTH / 2))


def quadtree_cover(tree: cKDTree, capacity: int, threads: int | None, feedback: Feedback) -> Cover:
    """Return patches whose size follows the density of the points, so that none holds more than `capacity`."""
    half = np.full(tree.m, _ROOT_WIDTH / 4)
    centres = _children(np.zeros((1, tree.m)), half)
    radius = OVERLAP * float(np.linalg.norm(half))
    centres, radii, depths = _split(tree, centres, half, radius, capacity, threads, feedback)
    in_void = np.zeros(len(radii), bool)

    def widen(part: slice) -> None:
        """Mark the patches in voids, and enlarge them up to twofold while they hold no more than `capacity`.

        Fits that extrapolate disagree with each other, so they need a wider blend.
        """
        feedback.check()
        nearest = tree.query(centres[part])[0] / radii[part]
        void = part.start + np.flatnonzero(nearest > _VOID_DISTANCE)
        in_void[void] = True
        wanted = radii[void] * (
            1 + np.minimum(1, (nearest[nearest > _VOID_DISTANCE] - _VOID_DISTANCE) / (1 - _VOID_DISTANCE))
        )
        radii[void] = np.maximum(radii[void], np.minimum(wanted, tree.query(centres[void], [capacity + 1])[0][:, 0]))

    list(ordered_map(widen, chunks(len(radii), 8192), threads))
    return Cover(centres, radii, depths, in_void, -2 * half, 2 * half)


def lattice_cover(tree: cKDTree, sides: np.ndarray, capacity: int, threads: int | None, feedback: Feedback) -> Cover:
    """Return the paper's patches for a domain with these `sides` (m,).

    For N points in the unit cube there are ``n = N ** (1 / m) / 2`` along each side, edges included, with radius 1 / n.
    A box with other sides gets as many in all, evenly spaced. A patch with more than `capacity` points is split.
    """
    step = _lattice_step(sides, tree.n)
    counts = np.maximum(1, np.floor(sides / step + 1e-9)).astype(int)
    axes = [np.linspace(0, side, count) if count > 1 else [side / 2] for side, count in zip(sides, counts, strict=True)]
    centres = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, tree.m)
    half = sides / np.maximum(1, counts - 1) / 2
    radius = max(float(np.max(sides / counts)), _LATTICE_OVERLAP * float(np.linalg.norm(half)), 2.0**-BITS)
    centres, radii, depths = _split(tree, centres, half, radius, capacity, threads, feedback)
    return Cover(centres, radii, depths, np.zeros(len(radii), bool), np.zeros(tree.m), sides)


def _lattice_step(sides: np.ndarray, count: int) -> float:
    """Return the lattice spacing at which a cell holds ``2 ** m`` of `count` points.

    Sides shorter than it do not count towards m.
    """
    long = np.sort(sides[sides > 0])
    for kept in (long[skipped:] for skipped in range(len(long))):
        step = 2 * float(np.prod(kept) / count) ** (1 / len(kept))
        if step <= kept[0]:
            return step
    return 1.0


def _children(centres: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Return the centres of the cells that result from halving those at `centres`.

    The new cells have sides ``2 * half``.
    """
    corners = np.array(list(itertools.product(*[(-side, side) if side else (0.0,) for side in half])))
    return (centres[:, None] + corners).reshape(-1, len(half))


def _split(
    tree: cKDTree,
    centres: np.ndarray,
    half: np.ndarray,
    radius: float,
    capacity: int,
    threads: int | None,
    feedback: Feedback,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Halve cells until no patch holds more than `capacity` points, and return the centres, radii and depths.

    The first cells lie at `centres`, with sides ``2 * half`` and patches of this `radius`.
    """
    leaves: list[tuple[np.ndarray, ...]] = []
    while len(centres):
        full = _counts(tree, centres, radius, threads, feedback) > capacity
        full &= radius > 2.0**-BITS
        leaves.append((centres[~full], np.full((~full).sum(), radius), np.full((~full).sum(), len(leaves))))
        half, radius = half / 2, radius / 2
        centres = _children(centres[full], half)
    centres, radii, depths = map(np.concatenate, zip(*leaves, strict=True))
    return centres, radii, depths


def _counts(tree: cKDTree, centres: np.ndarray, radius: float, threads: int | None, feedback: Feedback) -> np.ndarray:
    """Return the number of points within `radius` of each of the `centres`."""

    def count(part: slice) -> np.ndarray:
        feedback.check()
        return tree.query_ball_point(centres[part], radius, return_length=True)

    return in_chunks(count, len(centres), 2048, threads)
