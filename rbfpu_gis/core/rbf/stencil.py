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
#: Finer thinnings, which keep over this share of the sites, are not worth a tree: all the sites stand in for them.
_WORTH_THINNING = 0.8

Rings = tuple[tuple[int, int, int], ...]


@dataclass(frozen=True)
class Stencils:
    """The data of p patches, padded to n nodes each, nearest first.

    Attributes
    ----------
    offsets : (p, n, m)
        From the patch's centre; 0 for padding.
    values, groups : (p, n)
        See `Sites`; 0 for padding.
    """

    offsets: np.ndarray
    values: np.ndarray
    groups: np.ndarray

    @classmethod
    def gather(cls, sites: Sites, centres: np.ndarray, members: np.ndarray) -> Stencils:
        """`members` (p, n) indexes the sites, with -1 for padding."""
        present = members >= 0
        offsets = np.take(sites.points, members, axis=0)
        for axis in range(offsets.shape[2]):  # NumPy is slow to broadcast along a short last axis
            offsets[:, :, axis] = (offsets[:, :, axis] - centres[:, axis, None]) * present
        return cls(offsets, sites.values[members] * present, sites.groups[members] * present)

    @property
    def present(self) -> np.ndarray:
        return self.groups > 0

    def without(self, nodes: np.ndarray) -> Stencils:
        """With the nodes for which `nodes` (p, n) is true turned into padding."""
        return Stencils(self.offsets * ~nodes[:, :, None], self.values * ~nodes, self.groups * ~nodes)


def nearest(tree: cKDTree, centres: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices, as (p, count) or as many columns as there are points."""
    count = min(count, tree.n)
    distances, members = tree.query(centres, count)
    return distances.reshape(-1, count), members.reshape(-1, count)


class RingSearch:
    """Nested thinnings of the sites, from which each patch takes its rings."""

    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        self._thinned: list[tuple[np.ndarray, cKDTree]] = []
        kept = np.arange(len(sites.values))
        for level in range(sites.finest_thinning_level(_WORTH_THINNING), -1, -1):
            kept = sites.thin(kept, level)
            self._thinned.insert(0, (kept, build_tree(np.take(sites.points, kept, axis=0))))

    def _nearest(self, level: int, centres: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        if level >= len(self._thinned):
            return nearest(self._sites.tree, centres, count)
        kept, tree = self._thinned[max(level, 0)]
        distances, found = nearest(tree, centres, count)
        return distances, kept[found]

    def members(self, centres: np.ndarray, levels: np.ndarray, rings: Rings) -> np.ndarray:
        """The stencils of the patches with these cell `levels`, as indices (p, n) with -1 for padding."""
        distances, closest = nearest(self._sites.tree, centres, NEAREST)
        if self._sites.tree.n <= NEAREST:
            return closest
        parts, reach = [closest], distances[:, -1]
        by_level = [(level, np.flatnonzero(levels == level)) for level in np.unique(levels)]
        for step, looked_at, taken in rings:
            distances, found = (
                np.zeros((len(centres), looked_at + taken)),
                np.full((len(centres), looked_at + taken), -1),
            )
            for level, rows in by_level:
                near, numbers = self._nearest(level + step, centres[rows], looked_at)
                distances[rows, : near.shape[1]], found[rows, : near.shape[1]] = near, numbers
            # The thinnings are nested, so a point is already in the stencil if it is within its reach.
            old = ((distances <= reach[:, None]) & (found >= 0)).sum(axis=1)
            new = np.arange(len(centres))[:, None], old[:, None] + np.arange(taken)
            parts.append(found[new])
            reach = np.maximum(reach, distances[new].max(axis=1))
        return np.concatenate(parts, axis=1)
