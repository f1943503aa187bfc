"""Maximum a posteriori estimates of each patch's kernel parameters, under an empirical-Bayes prior.

A *patch* is one local fit, and its *stencil* is the sixty or so points that it is fitted to. Maximum likelihood on so
few points overfits. So a prior is first learnt from a sample of the patches, and each patch then takes the mode of its
posterior.

The kernel is ``(r**2 + d**2) ** (power / 2)`` up to a factor and a polynomial, where the *tip radius* d rounds off its
point at r = 0, as in a multiquadric. The parameters of p patches are a (p, 6) array, whose columns `likelihood`
defines. They are the kernel's POWER; the ANISOTROPY, a vector of two components whose length is the logarithm of the
axis ratio; and the logarithms of the TIP_RADIUS, of the NOISE variance and of the signal variance, SCALE. A patch's
*reference lag* is the distance from its centre to about the middle point of its stencil. The *score* is the gradient of
the log-likelihood, and the *information* or *curvature* approximates its negative Hessian.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.feedback import Feedback
from ..backend import Backend
from .likelihood import ANISOTROPY, NOISE, POWER, SCALE, TIP_RADIUS, QuadraticApproximation, StencilBatch

#: The prior standard deviations of the six parameters. Larger values adapt more to each patch, but overfit. That of
#: the tip radius is 0, so all patches share one.
_PRIOR_STD = np.array([0.4, 0.5, 0.5, 0.0, 0.7, 1e3])
#: The floor for an estimated prior standard deviation. The sampled patches may miss rare features that matter most.
_MIN_STD = 0.07
#: The factor by which an estimated prior standard deviation is enlarged, for the same reason.
_STD_INFLATION = 1.2
#: Shrinks an estimated standard deviation towards `_PRIOR_STD`, so that a few uninformative patches cannot narrow it.
_SHRINKAGE = 100.0
#: The prior standard deviation that marks a parameter as fixed.
_FIXED_STD = 1e-3
#: The longest step in each of a patch's parameters for which the quadratic approximation is trusted.
_MAX_PATCH_STEP = np.array([0.7, 1.2, 1.2, 1.0, np.inf, 4.0])
#: The same for the prior's mean, without SCALE, which is not learnt.
_MAX_PRIOR_STEP = np.array([0.4, 0.5, 0.5, 0.7, 1.5])
#: The most steps of Fisher scoring for a patch. Each costs a factorisation and an inverse.
_MAX_PATCH_ITERATIONS = 6
#: The number of steps of Fisher scoring for the prior's mean.
_PRIOR_ITERATIONS = 8
#: A patch has converged once twice a step's gain in log-likelihood is below this. A lower value takes more steps.
_CONVERGED = 6.0
#: The degrees of freedom of the Student's t prior on the noise above its mean. Fewer let a patch be much noisier.
_NOISE_DEGREES_OF_FREEDOM = 4.0
#: The precision of the hyperprior, which keeps the prior's mean near its initial value. It matters only with few
#: points.
_HYPERPRIOR_PRECISION = np.diag([2.0, 4.0, 4.0, 0.3, 0.0])
#: The weight of one patch's log-likelihood when the prior is learnt. It is under 1 because patches share points.
_LIKELIHOOD_WEIGHT = 0.3
#: The range of the kernel's exponent: from the linear kernel, which has creases, to just past the cubic, which
#: overshoots.
_POWER_RANGE = (1.0, 3.2)
#: The greatest exponent in a patch that extrapolates, because a smoother kernel diverges away from the data.
_EXTRAPOLATION_POWER = 1.8
#: The distances from a patch's centre to its nearest point, in reference lags, between which that limit takes effect.
_EXTRAPOLATION_RANGE = (0.5, 0.9)
#: The logarithm of the largest axis ratio.
_MAX_ANISOTROPY = 2.2
#: The range of the radius of the kernel's rounded tip, as multiples of the points' spacing.
_TIP_RADIUS_RANGE = (0.05, 3.0)
#: The fraction of the estimated anisotropy that is used. In real data the direction changes within a patch, so the
#: likelihood overrates a single one.
_ANISOTROPY_KEPT = 0.8
#: The logarithm of the variance that stands for no noise.
_NO_NOISE = -100.0
#: The logarithm of the ratio of signal to noise variance from which the learning of the prior starts.
_INITIAL_SIGNAL_TO_NOISE = 6.0
#: The precision that damps a step of the prior's mean in a free parameter, and the one that stops it in a fixed one.
_DAMPING, _FIXED_PRECISION = 0.05, 1e12


@dataclass(frozen=True)
class Prior:
    """Independent normal distributions of the six parameters, with `mean` (6,) and standard deviation `std` (6,)."""

    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def initial(cls, spacing: float, power: float | None, noise: float | None) -> Prior:
        """Return a prior centred on a thin-plate spline, for points that lie about `spacing` apart.

        A `power`, or a standard error of the `noise`, is fixed if it is given.
        """
        mean, std = np.array([2.0, 0.0, 0.0, np.log(0.3 * spacing), _NO_NOISE, 0.0]), np.maximum(_PRIOR_STD, _FIXED_STD)
        if power is not None:
            mean[[POWER, TIP_RADIUS]], std[POWER] = (power, np.log(_TIP_RADIUS_RANGE[0] * spacing)), _FIXED_STD
        if noise is not None:
            mean[NOISE], std[NOISE] = 2 * np.log(noise) if noise else _NO_NOISE, _FIXED_STD
        return cls(mean, std)

    def is_free(self, parameter: int) -> bool:
        """Return whether the parameter in this column is estimated, as opposed to fixed."""
        return bool(self.std[parameter] > _FIXED_STD)

    def precision(self, parameters: np.ndarray) -> np.ndarray:
        """Return the prior's precision matrices (p, 6, 6) at `parameters`.

        Above its mean the noise has the tail of Student's t, because one part of the data can be far noisier than the
        rest.
        """
        variances = np.tile(self.std**2, (len(parameters), 1))
        if self.is_free(NOISE):
            variances[:, NOISE] += (
                np.maximum(0, parameters[:, NOISE] - self.mean[NOISE]) ** 2 / _NOISE_DEGREES_OF_FREEDOM
            )
        return np.eye(6) / variances[:, None]

    def start(self, batch: StencilBatch) -> np.ndarray:
        """Return the parameters (p, 6) from which the patches' search starts."""
        parameters = np.tile(self.mean, (len(batch.radius), 1))
        parameters[:, SCALE] = np.maximum(batch.initial_scale(), self.mean[NOISE])
        return parameters

    def step(self, model: QuadraticApproximation) -> np.ndarray:
        """Return the parameters (p, 6) after one bounded step of Fisher scoring towards the posterior's mode."""
        precision = self.precision(model.parameters)
        covariance = np.linalg.inv(model.information + precision)
        mode = self.mean + np.einsum("pij,pj->pi", covariance, model.score_at(self.mean))
        change = _constrained_mode(mode, covariance, POWER, _POWER_RANGE) - model.parameters
        parameters = model.parameters + change / np.maximum(1, np.abs(change / _MAX_PATCH_STEP).max(axis=1))[:, None]
        given = self.std <= _FIXED_STD
        parameters[:, given] = self.mean[given]
        parameters[:, POWER] = np.clip(parameters[:, POWER], *_POWER_RANGE)
        parameters[:, ANISOTROPY] /= np.maximum(1, np.hypot(*parameters[:, ANISOTROPY].T) / _MAX_ANISOTROPY)[:, None]
        return parameters


def tune(batch: StencilBatch, prior: Prior, backend: Backend) -> np.ndarray:
    """Return the estimated parameters (p, 6) of the patches of `batch`."""
    parameters, active = prior.start(batch), np.arange(len(batch.radius))
    for _ in range(_MAX_PATCH_ITERATIONS):
        model = batch.take(active).quadratic_approximation(parameters[active], backend)
        parameters[active] = stepped = prior.step(model)
        change = stepped - model.parameters
        active = active[np.einsum("pi,pij,pj->p", change, model.information, change) > _CONVERGED]
        if not len(active):
            break
    parameters[:, ANISOTROPY] *= _ANISOTROPY_KEPT
    return limited_in_voids(batch, parameters) if prior.is_free(POWER) else parameters


def limited_in_voids(batch: StencilBatch, parameters: np.ndarray) -> np.ndarray:
    """Return the `parameters` (p, 6), with the exponent limited in the patches that are far from all their points."""
    nearest = np.linalg.norm(batch.nodes[:, 0], axis=1) / batch.lag
    most = np.interp(nearest, _EXTRAPOLATION_RANGE, (_POWER_RANGE[1], _EXTRAPOLATION_POWER))
    parameters[:, POWER] = np.minimum(parameters[:, POWER], most)
    return parameters


def learn_prior(batch: StencilBatch, prior: Prior, spacing: float, backend: Backend, feedback: Feedback) -> Prior:
    """Return the prior under which the sampled patches of `batch` are most likely, starting from `prior`.

    Each patch's own parameters are integrated out, using the quadratic approximation of its likelihood. `spacing` is
    the usual distance between points.
    """
    hyperprior_mean, free = prior.mean, prior.std[:SCALE] > _FIXED_STD
    free[TIP_RADIUS] = free[POWER]  # a kernel that the user fixed has a fixed tip too
    parameters = prior.start(batch)
    if free[NOISE]:
        parameters[:, NOISE] = parameters[:, SCALE] - _INITIAL_SIGNAL_TO_NOISE
    for step in range(_PRIOR_ITERATIONS):
        feedback.check()
        model = batch.quadratic_approximation(parameters, backend)
        mean = prior.mean.copy()
        if step == 0 and free[NOISE]:
            mean[NOISE] = np.median(model.parameters[:, NOISE])
        precision = prior.precision(model.parameters)
        marginalising = precision @ np.linalg.inv(model.information + precision)
        scores, curvatures = (
            np.einsum("pij,pj->pi", marginalising, model.score_at(mean)),
            marginalising @ model.information,
        )
        score, curvature = (
            _LIKELIHOOD_WEIGHT * scores.sum(axis=0)[:SCALE],
            _LIKELIHOOD_WEIGHT * curvatures.sum(axis=0)[:SCALE, :SCALE],
        )
        score += _HYPERPRIOR_PRECISION @ (hyperprior_mean - mean)[:SCALE]
        damping = np.diag(np.where(free, _DAMPING, _FIXED_PRECISION))
        covariance = np.linalg.inv(curvature + _HYPERPRIOR_PRECISION + damping)[None]
        best = mean[:SCALE] + covariance @ score
        if free[POWER]:
            tip_range = np.log(np.multiply(_TIP_RADIUS_RANGE, spacing))
            best = _constrained_mode(
                _constrained_mode(best, covariance, TIP_RADIUS, tip_range), covariance, POWER, _POWER_RANGE
            )
            best[:, TIP_RADIUS] = np.clip(best[:, TIP_RADIUS], *tip_range)
        change = (best[0] - mean[:SCALE]) * free
        mean[:SCALE] += change / max(1.0, np.abs(change / _MAX_PRIOR_STEP).max())
        prior = replace(prior, mean=mean)
        parameters = prior.step(model)
    return replace(prior, std=_estimate_std(prior.std, scores, np.einsum("pii->pi", curvatures)))


def _estimate_std(std: np.ndarray, scores: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """Return the prior standard deviations (6,), with those of the power and the anisotropy reduced if the data allow.

    This is a moment estimate. It compares the scatter of the patches' marginal `scores` (p, 6) with what their
    `curvatures` (p, 6) predict. Without it, sampling noise would give patches on homogeneous data different
    parameters.
    """
    std = std.copy()
    for columns in (slice(POWER, POWER + 1), ANISOTROPY):
        excess = np.sum(scores[:, columns] ** 2 - curvatures[:, columns]) / (
            np.sum(curvatures[:, columns] ** 2) + _SHRINKAGE
        )
        variance = np.maximum(std[columns] ** 2 + excess, _MIN_STD**2)
        std[columns] = np.minimum(std[columns], _STD_INFLATION * np.sqrt(variance))
    return std


def _constrained_mode(mode: np.ndarray, covariance: np.ndarray, which: int, limits: ArrayLike) -> np.ndarray:
    """Return the modes (p, k) of normal distributions when the variable `which` must lie within `limits`.

    The other variables move with it, as their `covariance` (p, k, k) implies.
    """
    excess = mode[:, which] - np.clip(mode[:, which], *np.asarray(limits))
    return mode - covariance[:, which] * (excess / covariance[:, which, which])[:, None]
