"""The points that each patch is fitted to, which reach beyond the ball in which its fit is used."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from .sites import Sites, build_tree

#: The nearest points. No fewer than a patch can hold, or the surface would miss some.
NEAREST = 40
#: Rings of points from ever sparser thinnings, so that a patch on one track or contour sees the next. Each is: its
#: cells' level against the patch's, how many of its points are looked at, and how many new ones are taken.
RINGS = ((1, 32, 10), (0, 20, 10), (-1, 12, 4))
#: In a void the nearest points are all on one side, and errors are largest, so twice the work pays.
VOID_RINGS = ((2, 64, 16), (1, 44, 18), (0, 24, 10), (-1, 16, 4))

Rings = tuple[tuple[int, int, int], ...]


@dataclass(frozen=True)
class Stencils:
    """The data of p patches, padded to n nodes each, nearest first.

    Attributes
    ----------
    offsets : (p, n, m)
        From the patch's centre; 0 for padding.
    values, kinds : (p, n)
        See `Sites`; 0 for padding.
    """

    offsets: np.ndarray
    values: np.ndarray
    kinds: np.ndarray

    @classmethod
    def gather(cls, sites: Sites, centres: np.ndarray, members: np.ndarray) -> Stencils:
        """`members` (p, n) indexes the sites, with -1 for padding."""
        present = members >= 0
        offsets = (np.take(sites.points, members, axis=0) - centres[:, None]) * present[:, :, None]
        return cls(offsets, sites.values[members] * present, sites.kinds[members] * present)

    @property
    def present(self) -> np.ndarray:
        return self.kinds > 0

    def without(self, nodes: np.ndarray) -> Stencils:
        """With the nodes for which `nodes` (p, n) is true turned into padding."""
        return Stencils(self.offsets * ~nodes[:, :, None], self.values * ~nodes, self.kinds * ~nodes)


def nearest(tree: cKDTree, centres: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices, as (p, count) or as many columns as there are points."""
    count = min(count, tree.n)
    distances, members = tree.query(centres, count)
    return distances.reshape(-1, count), members.reshape(-1, count)


class RingSearch:
    """Nested thinnings of the sites, from which each patch takes its rings."""

    def __init__(self, sites: Sites, levels: np.ndarray) -> None:
        self._tree = sites.tree
        self._thinned: dict[int, tuple[np.ndarray, cKDTree]] = {}
        kept, tree = np.arange(len(sites.values)), sites.tree
        steps = [step for step, _, _ in RINGS + VOID_RINGS]
        for level in range(levels.max() + max(steps), levels.min() + min(steps) - 1, -1):
            fewer = sites.thin(kept, max(level, 0))
            # A thinning that drops few points can use the last one's tree, which saves building and keeping its own.
            if len(fewer) < 0.8 * len(kept):
                kept, tree = fewer, build_tree(sites.points[fewer])
            self._thinned[level] = kept, tree

    def members(self, centres: np.ndarray, levels: np.ndarray, rings: Rings) -> np.ndarray:
        """The stencils of the patches with these cell `levels`, as indices (p, n) with -1 for padding."""
        distances, closest = nearest(self._tree, centres, NEAREST)
        if self._tree.n <= NEAREST:
            return closest
        parts, reach = [closest], distances[:, -1]
        by_level = [(level, np.flatnonzero(levels == level)) for level in np.unique(levels)]
        for step, looked_at, taken in rings:
            distances, found = (
                np.zeros((len(centres), looked_at + taken)),
                np.full((len(centres), looked_at + taken), -1),
            )
            for level, rows in by_level:
                kept, tree = self._thinned[level + step]
                near, numbers = nearest(tree, centres[rows], looked_at)
                distances[rows, : near.shape[1]], found[rows, : near.shape[1]] = near, kept[numbers]
            # The thinnings are nested, so a point is already in the stencil if it is within its reach.
            old = ((distances <= reach[:, None]) & (found >= 0)).sum(axis=1)
            new = np.arange(len(centres))[:, None], old[:, None] + np.arange(taken)
            parts.append(found[new])
            reach = np.maximum(reach, distances[new].max(axis=1))
        return np.concatenate(parts, axis=1)
