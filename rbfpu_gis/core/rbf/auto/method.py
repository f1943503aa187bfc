"""The method "auto": patches whose size follows the density of the points, each with its own kernel.

A *patch* is a ball with a local fit, and its *stencil* is the points that it is fitted to. A patch is *tuned* if its
kernel's parameters are estimated from its stencil (see `tuning`). The others follow the hints of their points' groups
(see `GroupTable`). Arrays are for p patches of n points in m dimensions. Positions are in the unit cube, and values run
from 0 to 1.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ...options import MethodOptions
from ...options.surface import POWER_KERNELS
from ...runtime.feedback import Feedback
from ...runtime.parallel import single_blas_thread, together
from ..backend import load_backend
from ..barriers import Barriers
from ..calibration import Calibration
from ..cover import quadtree_cover
from ..groups import GroupTable
from ..sites import Sites, build_tree, snap
from ..stencil import NEAREST, RINGS, VOID_RINGS, RingSearch, Stencils, nearest
from .fitter import AutoFitter, is_tunable, tunable_sides
from .likelihood import NOISE, StencilBatch
from .sides import SideSearch
from .tuning import Prior, learn_prior

#: The number of patches from which the prior is learnt. More cost every job time, and change the prior little.
_PRIOR_PATCHES = 96
#: The number of sites around each probe from which the spacing and the finest thinning are judged.
_SITES_PER_PROBE = 256
#: The greatest fraction of the sites that a thinning of a large data set may keep. A finer one takes nearly as much
#: memory and time as the k-d tree of all the sites, and hardly changes the stencils.
_WORTH_THINNING_IF_LARGE = 0.5


class AutoMethod:
    """The patches for `sites` in a box with the side `lengths` (m,), and the prior that they share.

    `shared` is a calibration to follow, with lengths and values in the unit cube, or the positions (k, m) there of the
    probes at which to learn one (see `calibration`). Without either, the prior is learnt from all over the cover.

    Attributes
    ----------
    cover
        The patches, from a quadtree.
    fitter
        Fits any of them.
    sides
        Makes the batches of the patches near barriers, or None if there are no barriers.
    noise
        The usual standard error of the values, or None if no sampled patch could be tuned.
    margin
        How far beyond the cover the fits are extrapolated. This cover already reaches far beyond the data.
    """

    margin = 0.0

    def __init__(
        self,
        sites: Sites,
        lengths: np.ndarray,
        options: MethodOptions,
        table: GroupTable,
        barriers: Barriers | None,
        shared: Calibration | np.ndarray | None,
        backend: str,
        threads: int | None,
        feedback: Feedback,
    ) -> None:
        on_barrier = None if barriers is None else table.on_barrier[sites.groups]
        among = None if on_barrier is None else np.flatnonzero(~on_barrier)
        probes = snap(shared) if isinstance(shared, np.ndarray) else None
        typical, finest = None, shared.finest_level if isinstance(shared, Calibration) else None
        if probes is not None:
            near = np.unique(nearest(sites.tree, probes, _SITES_PER_PROBE)[1])
            typical = sites.take(near if on_barrier is None or on_barrier[near].all() else near[~on_barrier[near]])
            finest = typical.finest_thinning_level(_WORTH_THINNING_IF_LARGE)
        cover, self._rings = together(
            threads,
            lambda: quadtree_cover(sites.tree, NEAREST, threads, feedback),
            lambda: RingSearch(sites, among, finest),
        )
        self.cover = cover = replace(cover, in_void=cover.in_void & (not table.fills_voids))
        self.sides = None
        if barriers is not None and on_barrier is not None:
            self.sides = SideSearch(barriers, sites, on_barrier, self._rings, cover)
        feedback.check()
        power = POWER_KERNELS.get(options.kernel or "")
        spacing = _spacing(typical or (self._rings.sites if len(self._rings.sites.values) > 1 else sites))
        self.fitter = AutoFitter(Prior.initial(spacing, power, options.smoothing), power or table.untuned_power, table)
        self.noise = None
        if isinstance(shared, Calibration):
            self._follow(shared)
            return
        if probes is None:
            within = cover.touching(np.zeros_like(lengths), lengths)
            sampled = within[_even_sample(len(within), 8 * _PRIOR_PATCHES)]
        else:
            sampled = build_tree(cover.centres).query(probes)[1]
        batch = self._tunable_batch(sites, sampled, backend)
        if batch is not None:
            batch = batch.take(_even_sample(len(batch.radius), _PRIOR_PATCHES))
            with single_blas_thread():
                prior = learn_prior(batch, self.fitter.prior, spacing, load_backend(backend), feedback)
            self.noise, self.fitter = float(np.exp(prior.mean[NOISE] / 2)), replace(self.fitter, prior=prior)

    @property
    def finest_level(self) -> int:
        """The level of the finest thinning in which the patches find their rings."""
        return self._rings.finest_level

    def _follow(self, shared: Calibration) -> None:
        """Take the prior from `shared`. A noise that the caller has stated for these sites stays as it is."""
        own, mean, std = self.fitter.prior, np.array(shared.mean), np.array(shared.std)
        if not own.is_free(NOISE):
            mean[NOISE], std[NOISE] = own.mean[NOISE], own.std[NOISE]
        self.noise, self.fitter = shared.noise, replace(self.fitter, prior=Prior(mean, std))

    def _tunable_batch(self, sites: Sites, patches: np.ndarray, backend: str) -> StencilBatch | None:
        """Return the stencils of those of the `patches` that can be tuned, or None if none can."""
        table = self.fitter.table
        if not table.tunes_kernel[sites.groups].any():
            return None
        if self.sides is not None:
            return tunable_sides(
                self.sides.batch(self.cover.take(patches), self.fitter, backend).centre_stencils()[1], table
            )[1]
        batch = StencilBatch.of(Stencils.gather(sites, self.cover.centres[patches], self.stencils(patches)[0]), table)
        tunable = np.flatnonzero(is_tunable(batch))
        return batch.take(tunable) if len(tunable) else None

    def stencils_at(self, sites: Sites, places: np.ndarray, backend: str) -> Stencils:
        """Return the stencils that patches centred on `places` (p, m) would have, on their own side of any barrier."""
        closest = self._centres.query(places)[1]
        moved = replace(self.cover.take(closest), centres=places, in_void=np.zeros(len(places), bool))
        if self.sides is not None:
            return self.sides.batch(moved, self.fitter, backend).centre_stencils()[0]
        return Stencils.gather(sites, places, self._rings.members(places, self.cover.levels(closest), RINGS))

    @cached_property
    def _centres(self) -> cKDTree:
        """The k-d tree of the patches' centres."""
        return cKDTree(self.cover.centres)

    def stencils(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the site indices (p, n) of these patches' stencils, with -1 for padding, and their radii (p, 1)."""
        cover, parts = self.cover, []
        for rings, rows in ((RINGS, ~cover.in_void[patches]), (VOID_RINGS, cover.in_void[patches])):
            if rows.any():
                some = patches[rows]
                parts.append((rows, self._rings.members(cover.centres[some], cover.levels(some), rings)))
        members = np.full((len(patches), parts[-1][1].shape[1]), -1)
        for rows, found in parts:
            members[rows, : found.shape[1]] = found
        return members, cover.radii[patches, None]


def _spacing(sites: Sites) -> float:
    """Return the median distance from a site to its second nearest neighbour."""
    some = sites.tree.data[_even_sample(sites.tree.n, 2000)]
    return float(np.median(sites.tree.query(some, [min(3, sites.tree.n)])[0])) or 1.0


def _even_sample(count: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spread indices below `count`.

    Steps of the golden ratio avoid the periods of the quadtree.
    """
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * 0.6180339887498949 % 1 * count).astype(int))
