"""The method "auto": patches whose size follows the density of the points, each with its own kernel.

A *patch* is a ball with a local fit, and its *stencil* is the points that it is fitted to. A patch is *tuned* if its
kernel's parameters are estimated from its stencil (see `tuning`). The others follow the hints of their points' groups
(see `GroupTable`). Arrays are for p patches of n points in m dimensions. Positions are in the unit cube, and values run
from 0 to 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...options import MethodOptions
from ...options.surface import POWER_KERNELS
from ...runtime.blas import single_blas_thread
from ...runtime.feedback import Feedback
from ...runtime.parallel import together
from ..backend import Backend
from ..cover import quadtree_cover
from ..groups import GroupTable
from ..kernels import biweight
from ..local import PatchFits
from ..sites import Sites
from ..stencil import NEAREST, RINGS, VOID_RINGS, RingSearch, Stencils
from .likelihood import ANISOTROPY, NOISE, POWER, TIP_RADIUS, StencilBatch
from .tuning import Prior, learn_prior, tune

#: The number of patches from which the prior is learnt. More cost every job time, and change the prior little.
_PRIOR_PATCHES = 96
#: A patch is tuned if at least this fraction of its stencil is in groups that may tune the kernel. With less, the other
#: points would mislead the likelihood.
_TUNING_FRACTION = 0.6
#: The factor on a tuned patch's standard error. The kriging formula takes the estimated parameters as known, and so
#: falls short of the true error.
_TUNED_ERROR_FACTOR = 1.15
#: The radius of the kernel's rounded tip in patches that are not tuned, as a fraction of the reference lag.
_UNTUNED_TIP_RADIUS = 0.02


class AutoMethod:
    """The patches for `sites` in a domain with these `sides` (m,), and the prior that they share.

    Attributes
    ----------
    cover
        The patches, from a quadtree.
    fitter
        Fits any of them.
    noise
        The usual standard error of the values, or None if no sampled patch could be tuned.
    margin
        How far beyond the cover the fits are extrapolated. This cover already reaches far beyond the data.
    """

    margin = 0.0

    def __init__(
        self,
        sites: Sites,
        sides: np.ndarray,
        options: MethodOptions,
        table: GroupTable,
        backend: Backend,
        threads: int | None,
        feedback: Feedback,
    ) -> None:
        cover, self._rings = together(
            threads, lambda: quadtree_cover(sites.tree, NEAREST, threads, feedback), lambda: RingSearch(sites)
        )
        self.cover = cover = replace(cover, in_void=cover.in_void & (not table.fills_voids))
        feedback.check()
        power = POWER_KERNELS.get(options.kernel or "")
        spacing = _spacing(sites)
        prior = Prior.initial(spacing, power, options.smoothing)
        within = cover.touching(np.zeros_like(sides), sides)
        sample = within[_even_sample(len(within), 8 * _PRIOR_PATCHES)]
        batch = StencilBatch.of(Stencils.gather(sites, cover.centres[sample], self.stencils(sample)[0]), table)
        tunable = np.flatnonzero(_is_tunable(batch))
        if len(tunable):
            batch = batch.take(tunable[_even_sample(len(tunable), _PRIOR_PATCHES)])
            with single_blas_thread():
                prior = learn_prior(batch, prior, spacing, backend, feedback)
        self.noise = float(np.exp(prior.mean[NOISE] / 2)) if len(tunable) else None
        self.fitter = AutoFitter(prior, power or table.untuned_power, table)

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


@dataclass(frozen=True)
class AutoFitter:
    """Chooses the kernels of patches and fits them. It holds no sites, so it is cheap to send to other processes.

    `untuned_power` is the kernel's exponent in patches that are not tuned, before any hint.
    """

    prior: Prior
    untuned_power: float
    table: GroupTable

    def fit(self, centres: np.ndarray, radii: np.ndarray, stencils: Stencils, backend: Backend) -> PatchFits:
        """Return the fits of the patches with these `centres` (p, m), `radii` (p, 1) and `stencils`."""
        if (outlier := self.table.outlier.take(stencils.groups)).any():
            stencils = stencils.without(outlier & (np.linalg.norm(stencils.offsets, axis=2) >= radii))
        batch = StencilBatch.of(stencils, self.table)
        parameters = self._hinted_parameters(batch)
        tunable = np.flatnonzero(_is_tunable(batch))
        if len(tunable):
            parameters[tunable] = tune(batch.take(tunable), self.prior, backend)
        across, diagonal = parameters[:, ANISOTROPY].T
        columns = {
            "points": batch.sizes,
            "power": parameters[:, POWER],
            "smoothing": np.exp(parameters[:, NOISE] / 2) * (batch.fraction_in(self.table.has_noise) > 0),
            "anisotropy": np.exp(np.hypot(across, diagonal)),
            "azimuth": np.degrees(-np.arctan2(diagonal, across) / 2) % 180,
        }
        fits = batch.fit(parameters, backend)
        fits.variance[tunable] *= _TUNED_ERROR_FACTOR**2
        return PatchFits(centres, radii[:, 0], biweight, fits, columns)

    def _hinted_parameters(self, batch: StencilBatch) -> np.ndarray:
        """Return the parameters (p, 6) that the patches have unless they are tuned."""
        parameters = self.prior.start(batch)
        parameters[:, POWER], parameters[:, ANISOTROPY] = self.untuned_power, _hinted_anisotropy(batch)
        if self.prior.is_free(POWER):
            for hint, groups in self.table.powers:
                weight = np.minimum(1, hint.weight * batch.fraction_in(groups))
                parameters[:, POWER] += (hint.power - self.untuned_power) * weight
        parameters[:, TIP_RADIUS] = np.log(_UNTUNED_TIP_RADIUS * batch.lag * batch.radius)
        # The linear kernel makes a spike a cone, where a smoother kernel would oscillate around it.
        parameters[batch.fraction_in(self.table.outlier) > 0, POWER] = POWER_KERNELS["linear"]
        return parameters


def _hinted_anisotropy(batch: StencilBatch) -> np.ndarray:
    """Return the ANISOTROPY (p, 2) that the elongation hints ask for, along the gradient of each patch's plane."""
    if batch.nodes.shape[2] != 2 or not batch.table.elongations:
        return np.zeros((len(batch.nodes), 2))
    dx, dy = batch.planes[:, 1:].T
    size, scatter = np.zeros(len(dx)), batch.residuals.var(axis=1)
    for hint, groups in batch.table.elongations:
        size += hint.log_ratio * batch.fraction_in(groups) / (dx**2 + dy**2 + hint.fading * scatter + 1e-30)
    return -size[:, None] * np.column_stack([dx**2 - dy**2, 2 * dx * dy])


def _is_tunable(batch: StencilBatch) -> np.ndarray:
    """Return whether each patch has enough points that may tune the kernel, and no outlier."""
    table = batch.table
    return (batch.fraction_in(table.tunes_kernel) >= _TUNING_FRACTION) & (batch.fraction_in(table.outlier) == 0)


def _spacing(sites: Sites) -> float:
    """Return the median distance from a site to its second nearest neighbour."""
    probes = sites.tree.data[_even_sample(sites.tree.n, 2000)]
    return float(np.median(sites.tree.query(probes, [min(3, sites.tree.n)])[0])) or 1.0


def _even_sample(count: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spread indices below `count`.

    Steps of the golden ratio avoid the periods of the quadtree.
    """
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * 0.6180339887498949 % 1 * count).astype(int))
