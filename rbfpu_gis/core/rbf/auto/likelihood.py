"""A batch of patches read as Gaussian processes: their likelihood's slope and curvature, and their fits.

A patch's covariance is ``scale * r ** power`` at an elliptical distance r, plus a free linear trend, plus noise. Its
parameters are a row of six numbers, named by the constants below.
"""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ..backend.plain import ABSENT
from ..kernels import TREND_VARIANCE, Kernel
from ..local import LocalFits, solve_steadily
from ..sites import GUIDE, MEASURED, SKETCHED, Errors
from ..stencil import Stencils

#: The kernel's power; the logarithm of the ellipse's axis ratio, as a vector at twice its angle; and the logarithms of
#: the core in which the kernel is rounded off, of the noise's variance, and of the signal's variance at `Batch.unit`.
POWER, STRETCH, CORE, NOISE, SCALE = 0, slice(1, 3), 3, 4, 5
#: The range of the logarithm of noise over signal: from interpolation to all but a plane.
LEAST_NUGGET, MOST_NUGGET = -30.0, 6.0
#: Always on the diagonal: a few roundings of the matrix's largest entries.
_JITTER = 1e-14 * TREND_VARIANCE
#: More for the likelihood, whose slope would otherwise follow the rounding, and so differ between machines.
_TUNING_JITTER = 1e-8
#: A floor for variances, since values in the unit range that lie on a plane leave only rounding.
_LEAST_VARIANCE = 1e-26
#: The node whose distance is a patch's unit of length: about the lag that its predictions rest on.
_UNIT_NODE = 31


@dataclass(frozen=True)
class Quadratic:
    """The log-likelihood of p patches near `parameters` (p, 6): `slope` (p, 6) and `information` (p, 6, 6)."""

    parameters: np.ndarray
    slope: np.ndarray
    information: np.ndarray

    def slope_at(self, parameters: np.ndarray) -> np.ndarray:
        return self.slope + np.einsum("pij,pj->pi", self.information, self.parameters - parameters)


@dataclass(frozen=True)
class Batch:
    """Stencils scaled into the unit ball, less their least-squares planes, which are thus reproduced exactly.

    Attributes
    ----------
    reach, unit : (p,)
        The stencil's radius, and the patch's unit of length as a share of it.
    nodes : (p, n, m)
    kinds, residuals, stated : (p, n)
        The last is the variance of the nodes that are not MEASURED.
    planes : (p, m + 1)
    """

    reach: np.ndarray
    unit: np.ndarray
    nodes: np.ndarray
    kinds: np.ndarray
    residuals: np.ndarray
    stated: np.ndarray
    planes: np.ndarray

    @classmethod
    def of(cls, stencils: Stencils, errors: Errors) -> Batch:
        distances = np.sqrt(sum(axis * axis for axis in stencils.offsets.transpose(2, 0, 1)))
        reach = distances.max(axis=1) + 1e-12
        nodes, present = stencils.offsets * (1 / reach)[:, None, None], stencils.present[:, None, :].astype(float)
        # Measured from the nodes' mean, the plane through collinear nodes is level across their line.
        shares = present / present.sum(axis=2, keepdims=True)
        middle, mean = shares @ nodes, shares @ stencils.values[:, :, None]
        # With the nodes on the last axis, where NumPy's loops are long.
        centred = (np.ascontiguousarray(nodes.transpose(0, 2, 1)) - middle.transpose(0, 2, 1)) * present
        values = (stencils.values[:, None, :] - mean) * present
        moments = np.einsum("pin,pjn->pij", centred, centred)
        moments += (1e-13 * np.trace(moments, axis1=1, axis2=2) + 1e-30)[:, None, None] * np.eye(nodes.shape[2])
        slopes = np.linalg.solve(moments, centred @ values.transpose(0, 2, 1))
        planes = np.concatenate([mean - middle @ slopes, slopes], axis=1)[:, :, 0]
        unit = (distances[:, : _UNIT_NODE + 1].max(axis=1) + 1e-12) / reach
        residuals = (values - slopes.transpose(0, 2, 1) @ centred)[:, 0]
        return cls(reach, unit, nodes, stencils.kinds, residuals, errors.in_fit(stencils.kinds) ** 2, planes)

    def take(self, patches: np.ndarray) -> Batch:
        return Batch(*(array[patches] for array in vars(self).values()))

    def share_of(self, nodes: np.ndarray) -> np.ndarray:
        """The share of each patch's nodes for which `nodes` (p, n) is true."""
        return nodes.sum(axis=1) / (self.kinds > 0).sum(axis=1)

    def rough_scale(self) -> np.ndarray:
        """A first guess at the SCALE."""
        return np.log(self.residuals[:, : _UNIT_NODE + 1].var(axis=1) + _LEAST_VARIANCE)

    def expand(self, parameters: np.ndarray, backend: ModuleType) -> Quadratic:
        """The restricted likelihood around `parameters`, once signal and noise are scaled together to their best.

        The curvature is the average information (Gilmour, Thompson and Cullis, Biometrics 51, 1995), which needs no
        second derivatives and is never indefinite.
        """
        kernel, _, nodes, nugget, noise = self._system(parameters)
        traces, gram = backend.likelihood(kernel, nodes, noise + _TUNING_JITTER, nugget, self.residuals)
        failed = ~(np.isfinite(gram).all(axis=(1, 2)) & np.isfinite(traces).all(axis=1))
        traces[failed], gram[failed] = 0.0, 0.0
        freedom = self._freedom(self.kinds > 0)
        variance = gram[:, 5, 5] / freedom + _LEAST_VARIANCE
        information = 0.5 * gram / variance[:, None, None]
        slope = information[:, 5] - 0.5 * np.column_stack([traces, freedom])
        # A plane fits any parameters equally well.
        blank = variance < 100 * _LEAST_VARIANCE
        slope[blank], information[blank] = 0.0, 0.0
        rescaled = parameters.copy()
        rescaled[:, SCALE] = np.where(
            failed, parameters[:, SCALE], np.log(variance * self.unit ** parameters[:, POWER])
        )
        rescaled[:, NOISE] = rescaled[:, SCALE] + _log_nugget(parameters)
        chain = self._chain_rule(parameters, kernel)
        return Quadratic(
            rescaled, np.einsum("pij,pj->pi", chain, slope), chain @ information @ chain.transpose(0, 2, 1)
        )

    def fit(self, parameters: np.ndarray, errors: Errors, backend: ModuleType) -> LocalFits:
        kernel, stretch, nodes, _, noise = self._system(parameters)
        coefficients, noise = solve_steadily(backend, kernel, nodes, noise, self.residuals)
        trend = TREND_VARIANCE * np.column_stack([coefficients.sum(axis=1), (coefficients[:, None] @ nodes)[:, 0]])
        trend[:, 0] += self.planes[:, 0]
        trend[:, 1:] += np.linalg.solve(stretch, self.planes[:, 1:, None])[:, :, 0]
        variance = np.abs((coefficients * self.residuals).sum(axis=1)) / self._freedom(self.kinds > 0)
        if not errors.guide:
            noise[self.kinds == GUIDE] = ABSENT
        else:
            # Points along a line show little of what lies between the lines, so that is added to what they do show.
            share = self.share_of(self.kinds >= SKETCHED)
            variance += share * errors.hidden**2 / self.unit ** parameters[:, POWER]
            noise += (self.kinds == GUIDE) * errors.guide**2 / (variance[:, None] + _LEAST_VARIANCE)
            variance *= errors.factor ** (2 * share)
        return LocalFits(kernel, stretch / self.reach[:, None, None], nodes, noise, coefficients, trend, variance)

    def _freedom(self, counted: np.ndarray) -> np.ndarray:
        return np.maximum(1, counted.sum(axis=1) - self.nodes.shape[2] - 1)

    def _system(self, parameters: np.ndarray) -> tuple[Kernel, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The kernel, the stretch, the stretched nodes, and the measurements' part of the diagonal and all of it."""
        kernel = Kernel.power(parameters[:, POWER], np.exp(parameters[:, CORE]) / self.reach)
        stretch = _stretch(parameters[:, STRETCH], self.nodes.shape[2])
        signal = (self.unit ** parameters[:, POWER])[:, None]
        nugget = np.exp(_log_nugget(parameters))[:, None] * signal * (self.kinds == MEASURED)
        stated = np.minimum(self.stated * np.exp(-parameters[:, SCALE, None]), np.exp(MOST_NUGGET)) * signal
        return (
            kernel,
            stretch,
            self.nodes @ stretch,
            nugget,
            np.where(self.kinds > 0, nugget + stated + _JITTER, ABSENT),
        )

    def _chain_rule(self, parameters: np.ndarray, kernel: Kernel) -> np.ndarray:
        """How each parameter (rows) moves the matrix along the backend's six directions (columns)."""
        chain = np.tile(np.eye(6), (len(parameters), 1, 1))
        size, direction = _polar(parameters[:, STRETCH])
        along = direction[:, :, None] * direction[:, None, :]
        chain[:, STRETCH, STRETCH] = along + (np.sinh(size) / size)[:, None, None] * (np.eye(2) - along)
        chain[:, CORE, CORE] = 2 * kernel.rounding
        # The last direction scales signal and noise together, so the signal alone is that less the noise.
        chain[:, SCALE, NOISE] = -1.0
        chain[:, POWER] -= np.log(self.unit)[:, None] * chain[:, SCALE]
        return chain


def _log_nugget(parameters: np.ndarray) -> np.ndarray:
    return np.clip(parameters[:, NOISE] - parameters[:, SCALE], LEAST_NUGGET, MOST_NUGGET)


def _polar(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.hypot(*vectors.T) + 1e-100
    return size, vectors / size[:, None]


def _stretch(vectors: np.ndarray, dimensions: int) -> np.ndarray:
    """The area-preserving maps that turn the ellipses into circles. Outside two dimensions there are none."""
    if dimensions != 2:
        return np.tile(np.eye(dimensions), (len(vectors), 1, 1))
    size, direction = _polar(vectors)
    even, (a, b) = np.cosh(size / 2), np.sinh(size / 2) * direction.T
    return np.stack([even + a, b, b, even - a], axis=1).reshape(-1, 2, 2)
