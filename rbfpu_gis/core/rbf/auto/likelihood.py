"""A batch of patches as Gaussian processes: the derivatives of their likelihood, and their fits.

A *patch* is one local fit, and its *stencil* is the points, or *nodes*, that it is fitted to. A batch has p patches of
n nodes in m dimensions, and the nodes belong to g groups (see `GroupTable`).

A patch's generalised covariance is ``scale * r ** power`` at the elliptical distance r, plus a linear trend, plus
noise. Its parameters are one row of a (p, 6) array, whose columns the constants below name. The *nugget* is the noise
variance divided by the signal variance. The *score* is the gradient of the log-likelihood by the parameters, and the
*information* approximates its negative Hessian.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import take_rows
from ..backend import Backend
from ..backend.numpy_backend import PADDING_NOISE
from ..groups import GroupTable
from ..kernels import TREND_VARIANCE, Kernel
from ..local import LocalFits, solve_with_jitter
from ..stencil import Stencils

#: The column of the kernel's exponent.
POWER = 0
#: The two columns of the anisotropy. They form a vector whose length is the logarithm of the ellipse's axis ratio, and
#: whose angle is twice that of its short axis.
ANISOTROPY = slice(1, 3)
#: The column of the logarithm of the distance within which the kernel's tip is rounded off.
TIP_RADIUS = 3
#: The column of the logarithm of the noise variance.
NOISE = 4
#: The column of the logarithm of the signal variance at the patch's reference lag.
SCALE = 5
#: The least logarithm of the nugget. At this the fit interpolates.
MIN_NUGGET = -30.0
#: The greatest logarithm of the nugget. At this the fit is almost a plane.
MAX_NUGGET = 6.0
#: Added to every matrix's diagonal to keep it positive definite. It is a few round-off errors of the largest entries.
_JITTER = 1e-14 * TREND_VARIANCE
#: Also added to the diagonal for the likelihood. With less, the score follows round-off and differs between machines.
_TUNING_JITTER = 1e-8
#: Points on barriers are given the noise of the signal over this fraction of the reference lag. With less, another
#: point that almost coincides with one, but has another value, makes a spike. With more, the two sides visibly part.
_BARRIER_BLUR = 0.004
#: The floor for variances. Values from 0 to 1 that lie on a plane leave residuals of round-off only.
_MIN_VARIANCE = 1e-26
#: The index, nearest first, of the node whose distance from the centre is the reference lag. That is about the distance
#: on which the patch's predictions depend.
_LAG_NODE = 31


@dataclass(frozen=True)
class QuadraticApproximation:
    """The log-likelihood of p patches near `parameters` (p, 6), by its `score` (p, 6) and `information` (p, 6, 6)."""

    parameters: np.ndarray
    score: np.ndarray
    information: np.ndarray

    def score_at(self, parameters: np.ndarray) -> np.ndarray:
        """Return the score (p, 6) that the approximation predicts at other `parameters`."""
        return self.score + np.einsum("pij,pj->pi", self.information, self.parameters - parameters)


@dataclass(frozen=True)
class StencilBatch:
    """Stencils that are scaled into the unit ball and detrended. Their planes are thus reproduced exactly.

    Attributes
    ----------
    radius : (p,)
        The distance from the patch's centre to its farthest node, before scaling.
    lag : (p,)
        The reference lag, at which the signal variance is stated, as a fraction of `radius`.
    nodes : (p, n, m)
        The offsets from the centre, divided by `radius`.
    groups : (p, n)
        Each node's group in `table`, or 0 for padding.
    residuals : (p, n)
        The values minus the least-squares plane.
    planes : (p, m + 1)
        That plane's value at the centre, and then its gradient.
    counts : (p, g)
        The number of nodes in each group.
    variance_factors : (p, n) or None
        The factor by which each node's error variance differs from its group's. None stands for 1 throughout.
    """

    radius: np.ndarray
    lag: np.ndarray
    nodes: np.ndarray
    groups: np.ndarray
    residuals: np.ndarray
    planes: np.ndarray
    counts: np.ndarray
    variance_factors: np.ndarray | None
    table: GroupTable

    @classmethod
    def of(cls, stencils: Stencils, table: GroupTable) -> StencilBatch:
        """Return the batch for `stencils` whose groups `table` describes."""
        distances = np.sqrt(sum(axis * axis for axis in stencils.offsets.transpose(2, 0, 1)))
        radius = distances.max(axis=1) + 1e-12
        nodes, present = stencils.offsets * (1 / radius)[:, None, None], stencils.present[:, None, :].astype(float)
        # Measured from the nodes' mean, the plane through collinear nodes is level across their line.
        weights = present / present.sum(axis=2, keepdims=True)
        middle, mean = weights @ nodes, weights @ stencils.values[:, :, None]
        # The nodes go on the last axis, because NumPy is faster when its inner loops are long.
        centred = (np.ascontiguousarray(nodes.transpose(0, 2, 1)) - middle.transpose(0, 2, 1)) * present
        values = (stencils.values[:, None, :] - mean) * present
        moments = np.einsum("pin,pjn->pij", centred, centred)
        moments += (1e-13 * np.trace(moments, axis1=1, axis2=2) + 1e-30)[:, None, None] * np.eye(nodes.shape[2])
        gradients = np.linalg.solve(moments, centred @ values.transpose(0, 2, 1))
        planes = np.concatenate([mean - middle @ gradients, gradients], axis=1)[:, :, 0]
        lag = (distances[:, : _LAG_NODE + 1].max(axis=1) + 1e-12) / radius
        residuals = (values - gradients.transpose(0, 2, 1) @ centred)[:, 0]
        bins = stencils.groups + table.size * np.arange(len(nodes))[:, None]
        counts = np.bincount(bins.ravel(), minlength=table.size * len(nodes)).reshape(-1, table.size)
        return cls(radius, lag, nodes, stencils.groups, residuals, planes, counts, stencils.variance_factors, table)

    def take(self, patches: np.ndarray) -> StencilBatch:
        """Return the batch of the patches with these indices."""
        *arrays, table = vars(self).values()
        return StencilBatch(*[*take_rows(arrays, patches), table])

    @property
    def sizes(self) -> np.ndarray:
        """The number of nodes of each patch, without padding, as (p,)."""
        return self.groups.shape[1] - self.counts[:, 0]

    def fraction_in(self, groups: np.ndarray) -> np.ndarray:
        """Return the fraction (p,) of each patch's nodes that belong to the groups for which `groups` (g,) is true."""
        return self.counts @ groups / self.sizes

    def initial_scale(self) -> np.ndarray:
        """Return a first guess (p,) at the parameter SCALE, from the variance of the nearest residuals."""
        return np.log(self.residuals[:, : _LAG_NODE + 1].var(axis=1) + _MIN_VARIANCE)

    def quadratic_approximation(self, parameters: np.ndarray, backend: Backend) -> QuadraticApproximation:
        """Return the restricted log-likelihood near `parameters` (p, 6), to second order.

        Signal and noise are first scaled together to their most likely size. The curvature is the average information
        (Gilmour, Thompson and Cullis, Biometrics 51, 1995), which needs no second derivatives and is never indefinite.
        """
        kernel, _, nodes, nugget, noise = self._system(parameters)
        traces, gram = backend.likelihood(kernel, nodes, noise + _TUNING_JITTER, nugget, self.residuals)
        failed = ~(np.isfinite(gram).all(axis=(1, 2)) & np.isfinite(traces).all(axis=1))
        traces[failed], gram[failed] = 0.0, 0.0
        freedom = self._degrees_of_freedom()
        variance = gram[:, 5, 5] / freedom + _MIN_VARIANCE
        information = 0.5 * gram / variance[:, None, None]
        score = information[:, 5] - 0.5 * np.column_stack([traces, freedom])
        # A plane fits any parameters equally well.
        planar = variance < 100 * _MIN_VARIANCE
        score[planar], information[planar] = 0.0, 0.0
        rescaled = parameters.copy()
        rescaled[:, SCALE] = np.where(failed, parameters[:, SCALE], np.log(variance * self.lag ** parameters[:, POWER]))
        rescaled[:, NOISE] = rescaled[:, SCALE] + _log_nugget(parameters)
        chain = self._chain_rule(parameters, kernel)
        return QuadraticApproximation(
            rescaled, np.einsum("pij,pj->pi", chain, score), chain @ information @ chain.transpose(0, 2, 1)
        )

    def fit(self, parameters: np.ndarray, backend: Backend) -> LocalFits:
        """Solve each patch's linear system with these `parameters` (p, 6), and return the fits."""
        kernel, transforms, nodes, _, noise = self._system(parameters)
        coefficients, noise = solve_with_jitter(backend, kernel, nodes, noise, self.residuals)
        trend = TREND_VARIANCE * np.column_stack([coefficients.sum(axis=1), (coefficients[:, None] @ nodes)[:, 0]])
        trend[:, 0] += self.planes[:, 0]
        trend[:, 1:] += np.linalg.solve(transforms, self.planes[:, 1:, None])[:, :, 0]
        variance = np.abs((coefficients * self.residuals).sum(axis=1)) / self._degrees_of_freedom()
        unresolved = [(variation, self.fraction_in(groups)) for variation, groups in self.table.unresolved]
        for variation, fraction in unresolved:
            variance += fraction * variation.deviation**2 / self.lag ** parameters[:, POWER]
        # The coefficients are known by now, so this noise affects only the predicted standard error.
        if self.counts.any(axis=0) @ (self.table.extra_variance > 0):
            noise += self._by_node(self.table.extra_variance) / (variance[:, None] + _MIN_VARIANCE)
            np.minimum(noise, PADDING_NOISE, out=noise)
        for variation, fraction in unresolved:
            variance *= variation.factor ** (2 * fraction)
        return LocalFits(kernel, transforms / self.radius[:, None, None], nodes, noise, coefficients, trend, variance)

    def _by_node(self, variances: np.ndarray) -> np.ndarray:
        """Return the groups' `variances` (g,) for each node, as (p, n), times the node's own factor."""
        by_node = variances.take(self.groups)
        return by_node if self.variance_factors is None else by_node * self.variance_factors

    def _degrees_of_freedom(self) -> np.ndarray:
        """Return each patch's number of nodes minus the m + 1 terms of its trend, and at least 1."""
        return np.maximum(1, self.sizes - self.nodes.shape[2] - 1)

    def _system(self, parameters: np.ndarray) -> tuple[Kernel, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the parts of each patch's linear system.

        They are the kernel, the anisotropy transforms (p, m, m), the transformed nodes (p, n, m), the part (p, n) of
        the diagonal that the parameter NOISE sets, and the whole (p, n) of what is added to the diagonal.
        """
        kernel = Kernel.power(parameters[:, POWER], np.exp(parameters[:, TIP_RADIUS]) / self.radius)
        transforms = _anisotropy_transforms(parameters[:, ANISOTROPY], self.nodes.shape[2])
        signal = (self.lag ** parameters[:, POWER])[:, None]
        nugget = np.exp(_log_nugget(parameters))[:, None] * signal * self._by_node(self.table.has_noise)
        noise, has_group = nugget.copy(), self.counts.any(axis=0)
        if has_group @ (self.table.stated_variance > 0):
            stated = self._by_node(self.table.stated_variance) * np.exp(-parameters[:, SCALE, None])
            noise += np.minimum(stated, np.exp(MAX_NUGGET)) * signal
        if has_group @ self.table.on_barrier:
            noise += self.table.on_barrier.take(self.groups) * signal * _BARRIER_BLUR ** parameters[:, POWER, None]
        noise += _JITTER
        noise[self.groups == 0] = PADDING_NOISE
        return kernel, transforms, self.nodes @ transforms, nugget, noise

    def _chain_rule(self, parameters: np.ndarray, kernel: Kernel) -> np.ndarray:
        """Return the Jacobians (p, 6, 6) from the derivatives of `backend.likelihood` to those by the parameters."""
        chain = np.tile(np.eye(6), (len(parameters), 1, 1))
        size, direction = _polar(parameters[:, ANISOTROPY])
        along = direction[:, :, None] * direction[:, None, :]
        chain[:, ANISOTROPY, ANISOTROPY] = along + (np.sinh(size) / size)[:, None, None] * (np.eye(2) - along)
        chain[:, TIP_RADIUS, TIP_RADIUS] = 2 * kernel.tip_squared
        # The last direction scales signal and noise together, so the signal's derivative is that minus the noise's.
        chain[:, SCALE, NOISE] = -1.0
        chain[:, POWER] -= np.log(self.lag)[:, None] * chain[:, SCALE]
        return chain


def _log_nugget(parameters: np.ndarray) -> np.ndarray:
    """Return the logarithm (p,) of the nugget, within its limits."""
    return np.clip(parameters[:, NOISE] - parameters[:, SCALE], MIN_NUGGET, MAX_NUGGET)


def _polar(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lengths (p,) and the unit directions (p, 2) of `vectors`."""
    size = np.hypot(*vectors.T) + 1e-100
    return size, vectors / size[:, None]


def _anisotropy_transforms(vectors: np.ndarray, dimensions: int) -> np.ndarray:
    """Return the area-preserving maps (p, m, m) that turn the ellipses of the anisotropy `vectors` into circles.

    Anisotropy is modelled in two dimensions only. In others the maps are the identity.
    """
    if dimensions != 2:
        return np.tile(np.eye(dimensions), (len(vectors), 1, 1))
    size, direction = _polar(vectors)
    even, (a, b) = np.cosh(size / 2), np.sinh(size / 2) * direction.T
    return np.stack([even + a, b, b, even - a], axis=1).reshape(-1, 2, 2)
