"""Choosing the kernel of each patch of the method "auto", and fitting it.

A *patch* is a ball with a local fit, and its *stencil* is the points that it is fitted to. A patch is *tuned* if its
kernel's parameters are estimated from its stencil (see `tuning`). The others follow the hints of their points' groups
(see `GroupTable`). A *barrier* is a line that cuts patches into *sides*, which are fitted separately (see `barriers`).
Arrays are for p patches of n points in m dimensions. Positions are in the unit cube, and values run from 0 to 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...options.surface import POWER_KERNELS
from ..backend import Backend
from ..groups import GroupTable
from ..kernels import biweight
from ..local import PatchFits
from ..stencil import Stencils
from .calming import Layout
from .likelihood import ANISOTROPY, NOISE, POWER, TIP_RADIUS, StencilBatch
from .tuning import Prior, limited_in_voids, tune

#: A patch is tuned if at least this fraction of its stencil is in groups that may tune the kernel. With less, the other
#: points would mislead the likelihood.
_TUNING_FRACTION = 0.6
#: The factor on a tuned patch's standard error. The kriging formula takes the estimated parameters as known, and so
#: falls short of the true error.
_TUNED_ERROR_FACTOR = 1.15
#: The radius of the kernel's rounded tip in patches that are not tuned, as a fraction of the reference lag.
_UNTUNED_TIP_RADIUS = 0.02
#: The least number of points off the barriers from which a side is tuned. With fewer, the parameters follow chance.
_MIN_TO_TUNE = 16
#: Sides are tuned together if their numbers of points are in one range of this width.
_SIZE_CLASS = 16
#: The greatest exponent of a tuned side that has many points on barriers. Those follow straight segments with kinks
#: between them, around which a smoother kernel overshoots.
_BARRIER_POWER = 1.4
#: How much the logarithm of such a side's tip radius is reduced, for the same reason.
_BARRIER_SHARPENING = 2.0
#: The fraction of a stencil on barriers from which those two apply in full. They apply in proportion below it.
_BARRIER_FRACTION = 0.5
#: The degrees of freedom that a point on a barrier adds to the estimate of a tuned side's variance. It is under 1
#: because most such points are interpolated between a line's vertices, and show no roughness.
_BARRIER_FREEDOM = 0.5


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
        batch = StencilBatch.of(self._without_far_outliers(stencils, radii), self.table)
        parameters = self._hinted_parameters(batch)
        tuned = np.flatnonzero(is_tunable(batch))
        if len(tuned):
            parameters[tuned] = tune(batch.take(tuned), self.prior, backend)
        return self._solve(centres, Layout(batch, radii[:, 0]), parameters, tuned, backend)

    def fit_sides(
        self,
        centres: np.ndarray,
        radii: np.ndarray,
        stencils: Stencils,
        off_barrier: Stencils,
        used: np.ndarray,
        backend: Backend,
    ) -> PatchFits:
        """Return what `fit` does, for sides of patches.

        The kernels are tuned on `off_barrier`, which are the `stencils` without their points on barriers. Points along
        a line are smooth along it whatever lies beside it, and would mislead the likelihood. `used` is as for `Layout`.
        """
        batch = StencilBatch.of(self._without_far_outliers(stencils, radii), self.table)
        parameters, on_barrier = self._hinted_parameters(batch), batch.fraction_in(self.table.on_barrier)
        off_barrier, is_tuned = self._without_far_outliers(off_barrier, radii), np.zeros(len(radii), bool)
        # The cost of tuning grows with the cube of the padded size, so sides of a like size are tuned together.
        size_classes = off_barrier.present.sum(axis=1) // _SIZE_CLASS
        for sides in (np.flatnonzero(size_classes == size_class) for size_class in np.unique(size_classes)):
            tuned, tuning = tunable_sides(off_barrier.take(sides), self.table)
            if tuning is not None:
                tuned = sides[tuned]
                parameters[tuned], is_tuned[tuned] = (
                    self._tuned_beside_barriers(tuning, on_barrier[tuned], backend),
                    True,
                )
                # The tuned signal variance is stated at the reference lag of the stencil that it was tuned on.
                batch.lag[tuned] = tuning.lag * tuning.radius / batch.radius[tuned]
        tuned = np.flatnonzero(is_tuned)
        fits = self._solve(centres, Layout(batch, radii[:, 0], used), parameters, tuned, backend)
        fits.fits.variance[tuned] /= 1 - (1 - _BARRIER_FREEDOM) * on_barrier[tuned]
        return fits

    def _tuned_beside_barriers(self, batch: StencilBatch, on_barrier: np.ndarray, backend: Backend) -> np.ndarray:
        """Return the parameters (p, 6) tuned on `batch`, for stencils with the fraction `on_barrier` on barriers."""
        parameters, weight = tune(batch, self.prior, backend), np.minimum(1, on_barrier / _BARRIER_FRACTION)
        if self.prior.is_free(POWER):
            parameters[:, POWER] -= weight * np.maximum(0, parameters[:, POWER] - _BARRIER_POWER)
        parameters[:, TIP_RADIUS] -= weight * _BARRIER_SHARPENING
        return parameters

    def _without_far_outliers(self, stencils: Stencils, radii: np.ndarray) -> Stencils:
        """Return the `stencils` without the outliers that lie outside their patches, unless nothing else is left."""
        if not (outlier := self.table.outlier.take(stencils.groups)).any():
            return stencils
        has_others = (stencils.present & ~outlier).any(axis=1, keepdims=True)
        return stencils.without(outlier & has_others & (np.linalg.norm(stencils.offsets, axis=2) >= radii))

    def _solve(
        self,
        centres: np.ndarray,
        layout: Layout,
        parameters: np.ndarray,
        tuned: np.ndarray,
        backend: Backend,
    ) -> PatchFits:
        """Return the fits with these `parameters` (p, 6), of which the rows `tuned` were estimated."""
        batch = layout.batch
        if self.prior.is_free(POWER):
            batch, parameters = layout.calmed(parameters)
        across, diagonal = parameters[:, ANISOTROPY].T
        columns = {
            "points": batch.sizes,
            "power": parameters[:, POWER],
            "smoothing": np.exp(parameters[:, NOISE] / 2) * (batch.fraction_in(self.table.has_noise) > 0),
            "anisotropy": np.exp(np.hypot(across, diagonal)),
            "azimuth": np.degrees(-np.arctan2(diagonal, across) / 2) % 180,
        }
        fits = batch.fit(parameters, backend)
        fits.variance[tuned] *= _TUNED_ERROR_FACTOR**2
        return PatchFits(centres, layout.radii, biweight, fits, columns, factors=layout.blend_factors())

    def _hinted_parameters(self, batch: StencilBatch) -> np.ndarray:
        """Return the parameters (p, 6) that the patches have unless they are tuned."""
        parameters = self.prior.start(batch)
        parameters[:, POWER], parameters[:, ANISOTROPY] = self.untuned_power, _hinted_anisotropy(batch)
        if self.prior.is_free(POWER):
            for hint, groups in self.table.powers:
                weight = np.minimum(1, hint.weight * batch.fraction_in(groups))
                parameters[:, POWER] += (hint.power - self.untuned_power) * weight
            parameters = limited_in_voids(batch, parameters)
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


def is_tunable(batch: StencilBatch) -> np.ndarray:
    """Return whether each patch has enough points that may tune the kernel, and no outlier."""
    table = batch.table
    return (batch.fraction_in(table.tunes_kernel) >= _TUNING_FRACTION) & (batch.fraction_in(table.outlier) == 0)


def tunable_sides(stencils: Stencils, table: GroupTable) -> tuple[np.ndarray, StencilBatch | None]:
    """Return the indices of the sides that can be tuned on these `stencils`, and their batch if there are any."""
    enough = np.flatnonzero(stencils.present.sum(axis=1) >= _MIN_TO_TUNE)
    if not len(enough):
        return enough, None
    batch = StencilBatch.of(stencils.take(enough).trimmed(), table)
    tunable = np.flatnonzero(is_tunable(batch))
    return enough[tunable], batch.take(tunable) if len(tunable) else None
