"""Stencils: the data points that each patch is fitted to.

A *patch* is the ball within which one local fit is used, and a *site* is a data point. A stencil holds the nearest
sites, and then *rings* of sites from ever sparser thinnings of the data. A patch on one line of dense points thus also
sees the next line. The *thinning of level L* keeps one site in each cell of side ``2 ** -L``. Arrays are for p patches
of n nodes in m dimensions, where a *node* is one entry of a stencil.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..runtime.arrays import take_rows
from .sites import Sites, build_tree

#: The number of nearest sites in a stencil. It is at least what a patch can hold, or the surface would miss some.
NEAREST = 40
#: The rings of a stencil, from the inside out. Each is the level of its thinning minus that of the patch's cell, the
#: number of sites to search, and the number of new sites to take. More sites reach farther, but cost cubically.
RINGS = ((1, 32, 10), (0, 20, 10), (-1, 12, 4))
#: The rings for patches in voids. There the nearest sites are all on one side and errors are largest, which justifies
#: twice the work.
VOID_RINGS = ((2, 64, 16), (1, 44, 18), (0, 24, 10), (-1, 16, 4))
#: The greatest fraction of the sites that a thinning may keep. A finer one is not worth a k-d tree of its own, and all
#: the sites are searched instead.
_WORTH_THINNING = 0.8

Rings = tuple[tuple[int, int, int], ...]


@dataclass(frozen=True)
class Stencils:
    """The data of p patches, nearest first, and padded to n nodes each. All the arrays are 0 at padding.

    Attributes
    ----------
    offsets : (p, n, m)
        The positions relative to the patch's centre.
    values : (p, n)
    groups : (p, n)
        The number of each node's group in a `GroupTable`.
    variance_factors : (p, n) or None
        The factor on each node's error variance (see `Sites`). It has no meaning at padding.
    """

    offsets: np.ndarray
    values: np.ndarray
    groups: np.ndarray
    variance_factors: np.ndarray | None = None

    @classmethod
    def gather(cls, sites: Sites, centres: np.ndarray, members: np.ndarray) -> Stencils:
        """Return the stencils around `centres` (p, m). `members` (p, n) indexes the sites, with -1 for padding."""
        present = members >= 0
        offsets = np.take(sites.points, members, axis=0)
        for axis in range(offsets.shape[2]):  # NumPy is slow to broadcast along a short last axis
            offsets[:, :, axis] = (offsets[:, :, axis] - centres[:, axis, None]) * present
        factors = None if sites.variance_factors is None else sites.variance_factors[members]
        return cls(offsets, sites.values[members] * present, sites.groups[members] * present, factors)

    @property
    def present(self) -> np.ndarray:
        """Which nodes (p, n) are not padding."""
        return self.groups > 0

    def take(self, patches: np.ndarray) -> Stencils:
        """Return the stencils of some of the patches."""
        return Stencils(*take_rows(vars(self).values(), patches))

    def trimmed(self) -> Stencils:
        """Return the stencils without the last columns that are padding in all of them."""
        width = 1 + np.flatnonzero(self.present.any(axis=0)).max(initial=0)
        return Stencils(*take_rows(vars(self).values(), np.s_[:, :width]))

    def without(self, nodes: np.ndarray) -> Stencils:
        """Return the stencils with the nodes for which `nodes` (p, n) is true turned into padding."""
        return replace(
            self, offsets=self.offsets * ~nodes[:, :, None], values=self.values * ~nodes, groups=self.groups * ~nodes
        )


def nearest(tree: cKDTree, centres: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances and indices (p, count) of the points nearest to `centres`.

    A tree with fewer points gives fewer columns.
    """
    count = min(count, tree.n)
    distances, members = tree.query(centres, count)
    return distances.reshape(-1, count), members.reshape(-1, count)


class RingSearch:
    """Nested thinnings of the sites, in which each patch finds its rings.

    If the ascending indices `among` are given, only those sites are searched, and the attribute `sites` holds those.
    `finest_level` is the level of the finest thinning. By default it is the finest that is worth a k-d tree.
    """

    def __init__(self, sites: Sites, among: np.ndarray | None = None, finest_level: int | None = None) -> None:
        self.sites = sites = sites if among is None else sites.take(among)
        # The last entry keeps the padding as it is.
        self._among = None if among is None else np.append(among, -1)
        self._thinned: list[tuple[np.ndarray, cKDTree]] = []
        self.finest_level = sites.finest_thinning_level(_WORTH_THINNING) if finest_level is None else finest_level
        kept = np.arange(len(sites.values))
        for level in range(self.finest_level, -1, -1) if len(kept) else ():
            kept = sites.thin(kept, level)
            self._thinned.insert(0, (kept, build_tree(np.take(sites.points, kept, axis=0))))

    def _nearest(self, level: int, centres: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances and site indices of the `count` nearest sites in the thinning of this `level`."""
        if level >= len(self._thinned):
            return nearest(self.sites.tree, centres, count)
        kept, tree = self._thinned[max(level, 0)]
        distances, found = nearest(tree, centres, count)
        return distances, kept[found]

    def members(self, centres: np.ndarray, levels: np.ndarray, rings: Rings) -> np.ndarray:
        """Return the site indices (p, n) of the stencils at `centres`, with -1 for padding.

        `levels` (p,) are those of the patches' cells.
        """
        if not len(self.sites.values):
            return np.empty((len(centres), 0), np.intp)
        found = self._search(centres, levels, rings)
        return found if self._among is None else self._among[found]

    def _search(self, centres: np.ndarray, levels: np.ndarray, rings: Rings) -> np.ndarray:
        """Return what `members` does, as indices into the sites that are searched."""
        distances, closest = nearest(self.sites.tree, centres, NEAREST)
        if self.sites.tree.n <= NEAREST:
            return closest
        parts, reach = [closest], distances[:, -1]
        by_level = [(level, np.flatnonzero(levels == level)) for level in np.unique(levels)]
        for level_offset, searched, taken in rings:
            distances, found = (
                np.zeros((len(centres), searched + taken)),
                np.full((len(centres), searched + taken), -1),
            )
            for level, rows in by_level:
                near, indices = self._nearest(level + level_offset, centres[rows], searched)
                distances[rows, : near.shape[1]], found[rows, : near.shape[1]] = near, indices
            # The thinnings are nested, so a point is already in the stencil if it is within its reach.
            old = ((distances <= reach[:, None]) & (found >= 0)).sum(axis=1)
            new = np.arange(len(centres))[:, None], old[:, None] + np.arange(taken)
            parts.append(found[new])
            reach = np.maximum(reach, distances[new].max(axis=1))
        return np.concatenate(parts, axis=1)
