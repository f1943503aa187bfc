"""Choosing each patch's parameters: the mode of its posterior, under a prior learnt from the whole data set.

Some sixty points say too little about five parameters, and the best of many candidates overfits. So a sample of the
patches first settles what is usual here (empirical Bayes), and each patch departs from that as far as its data insist.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.feedback import Feedback
from .likelihood import ANISOTROPY, NOISE, POWER, SCALE, TIP_RADIUS, QuadraticApproximation, StencilBatch

#: How far a patch's parameters may be expected to lie from the data set's. More follows the terrain, and its chance.
_SPREAD = np.array([0.4, 0.5, 0.5, 0.0, 0.7, 1e3])
#: A learnt spread is at least the first of these, times the second, since the sample may miss the rare features that
#: matter most. The third keeps a few uninformative patches from narrowing it.
_LEAST_SPREAD, _CAUTION, _DOUBT = 0.07, 1.2, 100.0
#: The spread of a parameter that is given.
_FIXED = 1e-3
#: The longest step of a patch, and of the prior, for which the quadratic model is trusted.
_PATCH_STEP = np.array([0.7, 1.2, 1.2, 1.0, np.inf, 4.0])
_PRIOR_STEP = np.array([0.4, 0.5, 0.5, 0.7, 1.5])
#: Scoring steps for a patch and for the prior. A patch stops once a step gains under half _SETTLED in log-likelihood.
_MOST_STEPS, _PRIOR_STEPS = 6, 8
_SETTLED = 6.0
#: The degrees of freedom of the noise's tail.
_NOISE_TAIL = 4.0
#: The precision with which the prior's mean keeps to a thin-plate spline, which matters only with few points.
_PULL = np.diag([2.0, 4.0, 4.0, 0.3, 0.0])
#: What one patch's evidence counts for, since its points serve other patches too.
_WITNESS = 0.3
#: From the linear kernel, which has creases, to just past the cubic, which overshoots.
_POWERS = (1.0, 3.2)
#: A smooth kernel runs away beyond the data. As a patch's nearest point goes from the first of these shares of its unit
#: of length to the second, the greatest power falls to _REMOTE_POWER.
_REMOTE, _REMOTE_POWER = (0.5, 0.9), 1.8
#: The logarithm of the largest axis ratio.
_MOST_STRETCH = 2.2
#: The range of the core, as a share of the points' spacing.
_CORES = (0.05, 3.0)
#: Real ground turns within a patch, so the likelihood overrates one direction. This much of the stretch is kept.
_STRETCH_KEPT = 0.8
#: The logarithm of the variance that stands for no noise.
_NO_NOISE = -100.0


@dataclass(frozen=True)
class Prior:
    """Independent normal distributions for the six parameters."""

    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def initial(cls, spacing: float, power: float | None, noise: float | None) -> Prior:
        """A thin-plate spline. A `power` or a `noise` (standard error) that is given stays as it is."""
        mean, spread = np.array([2.0, 0.0, 0.0, np.log(0.3 * spacing), _NO_NOISE, 0.0]), np.maximum(_SPREAD, _FIXED)
        if power is not None:
            mean[[POWER, TIP_RADIUS]], spread[POWER] = (power, np.log(_CORES[0] * spacing)), _FIXED
        if noise is not None:
            mean[NOISE], spread[NOISE] = 2 * np.log(noise) if noise else _NO_NOISE, _FIXED
        return cls(mean, spread)

    def is_free(self, parameter: int) -> bool:
        return bool(self.spread[parameter] > _FIXED)

    def precision(self, parameters: np.ndarray) -> np.ndarray:
        """As (p, 6, 6). Above its mean the noise has Student's tail, since one bad track can outdo all the rest."""
        variances = np.tile(self.spread**2, (len(parameters), 1))
        if self.is_free(NOISE):
            variances[:, NOISE] += np.maximum(0, parameters[:, NOISE] - self.mean[NOISE]) ** 2 / _NOISE_TAIL
        return np.eye(6) / variances[:, None]

    def start(self, batch: StencilBatch) -> np.ndarray:
        parameters = np.tile(self.mean, (len(batch.radius), 1))
        parameters[:, SCALE] = np.maximum(batch.initial_scale(), self.mean[NOISE])
        return parameters

    def step(self, model: QuadraticApproximation) -> np.ndarray:
        """One step of Fisher scoring towards the posterior's mode."""
        precision = self.precision(model.parameters)
        covariance = np.linalg.inv(model.information + precision)
        mode = self.mean + np.einsum("pij,pj->pi", covariance, model.score_at(self.mean))
        change = _held(mode, covariance, POWER, _POWERS) - model.parameters
        parameters = model.parameters + change / np.maximum(1, np.abs(change / _PATCH_STEP).max(axis=1))[:, None]
        given = self.spread <= _FIXED
        parameters[:, given] = self.mean[given]
        parameters[:, POWER] = np.clip(parameters[:, POWER], *_POWERS)
        parameters[:, ANISOTROPY] /= np.maximum(1, np.hypot(*parameters[:, ANISOTROPY].T) / _MOST_STRETCH)[:, None]
        return parameters


def tune(batch: StencilBatch, prior: Prior, backend: ModuleType) -> np.ndarray:
    """The parameters of each patch, as (p, 6)."""
    parameters, moving = prior.start(batch), np.arange(len(batch.radius))
    for _ in range(_MOST_STEPS):
        model = batch.take(moving).quadratic_approximation(parameters[moving], backend)
        parameters[moving] = stepped = prior.step(model)
        change = stepped - model.parameters
        moving = moving[np.einsum("pi,pij,pj->p", change, model.information, change) > _SETTLED]
        if not len(moving):
            break
    parameters[:, ANISOTROPY] *= _STRETCH_KEPT
    if prior.is_free(POWER):
        remoteness = np.linalg.norm(batch.nodes[:, 0], axis=1) / batch.lag
        most = np.interp(remoteness, _REMOTE, (_POWERS[1], _REMOTE_POWER))
        parameters[:, POWER] = np.minimum(parameters[:, POWER], most)
    return parameters


def learn_prior(batch: StencilBatch, prior: Prior, spacing: float, backend: ModuleType, feedback: Feedback) -> Prior:
    """Move the prior's mean to where the sample `batch` is likeliest, with each patch's departure integrated out."""
    first, free = prior.mean, prior.spread[:SCALE] > _FIXED
    free[TIP_RADIUS] = free[POWER]
    parameters = prior.start(batch)
    if free[NOISE]:
        parameters[:, NOISE] = parameters[:, SCALE] - 6.0
    for step in range(_PRIOR_STEPS):
        feedback.check()
        model = batch.quadratic_approximation(parameters, backend)
        mean = prior.mean.copy()
        if step == 0 and free[NOISE]:
            mean[NOISE] = np.median(model.parameters[:, NOISE])
        precision = prior.precision(model.parameters)
        kept = precision @ np.linalg.inv(model.information + precision)
        slopes, curvatures = np.einsum("pij,pj->pi", kept, model.score_at(mean)), kept @ model.information
        slope, curvature = _WITNESS * slopes.sum(axis=0)[:SCALE], _WITNESS * curvatures.sum(axis=0)[:SCALE, :SCALE]
        slope += _PULL @ (first - mean)[:SCALE]
        covariance = np.linalg.inv(curvature + _PULL + np.diag(np.where(free, 0.05, 1e12)))[None]
        best = mean[:SCALE] + covariance @ slope
        if free[POWER]:
            cores = np.log(np.multiply(_CORES, spacing))
            best = _held(_held(best, covariance, TIP_RADIUS, cores), covariance, POWER, _POWERS)
            best[:, TIP_RADIUS] = np.clip(best[:, TIP_RADIUS], *cores)
        change = (best[0] - mean[:SCALE]) * free
        mean[:SCALE] += change / max(1.0, np.abs(change / _PRIOR_STEP).max())
        prior = replace(prior, mean=mean)
        parameters = prior.step(model)
    return replace(prior, spread=_narrowed(prior.spread, slopes, np.einsum("pii->pi", curvatures)))


def _narrowed(spread: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """Less spread for the power and the stretch, if the patches' `slopes` scatter less than their `curvatures` allow.

    On ground that is alike everywhere, patches would otherwise follow nothing but chance.
    """
    spread = spread.copy()
    for group in (slice(POWER, POWER + 1), ANISOTROPY):
        excess = np.sum(slopes[:, group] ** 2 - curvatures[:, group]) / (np.sum(curvatures[:, group] ** 2) + _DOUBT)
        variance = np.maximum(spread[group] ** 2 + excess, _LEAST_SPREAD**2)
        spread[group] = np.minimum(spread[group], _CAUTION * np.sqrt(variance))
    return spread


def _held(mode: np.ndarray, covariance: np.ndarray, which: int, limits: ArrayLike) -> np.ndarray:
    """The modes (p, k) of normal distributions once one variable is held within `limits`, and the others follow."""
    excess = mode[:, which] - np.clip(mode[:, which], *np.asarray(limits))
    return mode - covariance[:, which] * (excess / covariance[:, which, which])[:, None]
