"""The stages that lead from a list of constraints to one fitted surface.

A *constraint* is one kind of input, with a hook for each stage (see `Constraint`). *Samples* are the rows of x, y and
height that the surface is fitted to. The *first fit* is a provisional surface that the constraints inspect, and
*pseudo-observations* are samples that they then add to steer the final fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..constraints.base import Constraint, FitInputs, Samples
from ..constraints.groups import BLUNDER, PSEUDO_OBSERVATION, UNTUNED_POWER, standard_groups
from ..ingest.dataset import Dataset
from ..options import MethodOptions, Options
from ..rbf.barriers import Barriers
from ..rbf.calibration import Calibration, Probes
from ..rbf.groups import GroupTable
from ..rbf.interpolant import Interpolant
from ..runtime.arrays import stack
from ..runtime.feedback import Feedback
from ..screening import Finding, conflicts


@dataclass(frozen=True)
class Surface:
    """The fitted ground, the `constraints` that correct its tiles, and the `findings` on suspicious data.

    `samples` (n, 3) are those that it was fitted to, without the pseudo-observations.
    """

    interpolant: Interpolant
    samples: np.ndarray
    constraints: Sequence[Constraint]
    findings: list[Finding]


def build_surface(
    data: Dataset,
    constraints: Sequence[Constraint],
    options: Options,
    cells: int,
    feedback: Feedback,
    shared: Calibration | Probes | None = None,
    relief: float | None = None,
) -> Surface:
    """Return the surface for the `constraints` that were made from `data`. About so many `cells` will be drawn.

    `shared` is as for `Interpolant`. `relief` is the range of heights of any map that the `data` is a part of.
    """
    fit = partial(_fit, constraints, shared=shared, cells=cells, threads=options.run.threads)

    guides, revisers = _overriding(constraints, "pseudo_observations"), _overriding(constraints, "revise_samples")
    first_fit, reading, refit, guiding, final_fit, revising = feedback.split(
        first_fit=3, reading=1, refit=1, guiding=20 * len(guides), final_fit=1, revising=20 * len(revisers)
    )

    final = _collect_samples(constraints, options.method)
    first = _first_fit_inputs(constraints, final)
    first_fit_differs = first is not final
    interpolant = fit(first, first_fit)

    found, blunders = _screen(constraints, data, interpolant, relief, feedback)
    interpolant.regroup(blunders, BLUNDER)

    for constraint, step in reading.each(constraints):
        constraint.read_first_fit(interpolant, step)
    samples = _adjust_samples(constraints, final.samples)
    if samples is not final.samples:
        first = replace(first, samples=_adjust_samples(constraints, first.samples), blunders=blunders)
        interpolant = fit(first, refit)

    added = _pseudo_observations(constraints, samples, interpolant, guiding)
    final = replace(final, samples={**samples, PSEUDO_OBSERVATION: added}, blunders=blunders)
    if first_fit_differs or len(added):
        interpolant = fit(final, final_fit)

    for constraint, step in revising.each(revisers):
        revision, refit = step.split(revision=9, refit=1)
        if (revised := constraint.revise_samples(final.samples, interpolant, revision)) is not final.samples:
            final = replace(final, samples=revised)
            interpolant = fit(final, refit)
    findings = [finding for constraint in constraints for finding in constraint.findings] + found
    return Surface(interpolant, stack(list(samples.values())), constraints, findings)


def build_first_fit(
    constraints: Sequence[Constraint], options: Options, cells: int, feedback: Feedback, shared: Calibration | None
) -> Interpolant:
    """Return only the first fit that `build_surface` would make."""
    inputs = _first_fit_inputs(constraints, _collect_samples(constraints, options.method))
    return _fit(constraints, inputs, feedback, shared, cells, options.run.threads)


def _collect_samples(constraints: Sequence[Constraint], method: MethodOptions) -> FitInputs:
    """Stage 1: return the samples, groups and options of all the constraints together."""
    groups = standard_groups(method.smoothing)
    samples: dict[int, np.ndarray] = {}
    for constraint in constraints:
        groups.update(constraint.groups())
        method = constraint.adjust_method(method)
        for group, xyz in constraint.samples().items():
            samples[group] = stack([samples[group], xyz]) if group in samples else xyz
    return FitInputs(method, groups, samples)


def _first_fit_inputs(constraints: Sequence[Constraint], inputs: FitInputs) -> FitInputs:
    """Stage 2: return the inputs of the first fit, which are `inputs` itself unless a constraint wants others."""
    for constraint in constraints:
        inputs = constraint.first_fit_inputs(inputs)
    return inputs


def _screen(
    constraints: Sequence[Constraint], data: Dataset, first_fit: Interpolant, relief: float | None, feedback: Feedback
) -> tuple[list[Finding], np.ndarray]:
    """Stage 3: return what the first fit shows to be suspicious, and the positions (k, 2) of gross blunders."""
    findings: list[Finding] = []
    # Points cannot conflict unless the fit merged some. Lines were resampled, so their vertices are always checked.
    if len(data.contours) or len(data.breaklines) or first_fit.merged_points:
        findings += conflicts(data, relief)
    blunders = [np.empty((0, 2))]
    for constraint in constraints:
        found, positions = constraint.screen(data, first_fit, feedback)
        findings += found
        blunders.append(positions)
    return findings, np.concatenate(blunders)


def _adjust_samples(constraints: Sequence[Constraint], samples: Samples) -> Samples:
    """Stage 4: return the samples after each constraint has adjusted them, or `samples` itself if none did."""
    for constraint in constraints:
        samples = constraint.adjust_samples(samples)
    return samples


def _pseudo_observations(
    constraints: Sequence[Constraint], samples: Samples, first_fit: Interpolant, feedback: Feedback
) -> np.ndarray:
    """Stage 5: return the pseudo-observations (k, 3) that any constraint proposes and all allow."""
    proposed = []
    for constraint, step in feedback.each(_overriding(constraints, "pseudo_observations")):
        proposed.append(constraint.pseudo_observations(samples, first_fit, step))
    xyz = stack(proposed)
    for constraint in constraints:
        xyz = constraint.filter_pseudo_observations(xyz)
    return xyz


def _overriding(constraints: Sequence[Constraint], hook: str) -> list[Constraint]:
    """Return the constraints that do something in this `hook`, among which the progress of its stage is divided."""
    return [each for each in constraints if getattr(type(each), hook) is not getattr(Constraint, hook)]


def _variance_factors(constraints: Sequence[Constraint], samples: Samples) -> np.ndarray | None:
    """Return the factor on the error variance of each of the `samples`, group after group, or None if all are 1."""
    factors, start = None, 0
    for group, xyz in samples.items():
        for constraint in constraints:
            if len(xyz) and (own := constraint.variance_factors(group, xyz[:, :2])) is not None:
                factors = np.ones(sum(map(len, samples.values()))) if factors is None else factors
                factors[start : start + len(xyz)] = own
        start += len(xyz)
    return factors


def _fit(
    constraints: Sequence[Constraint],
    inputs: FitInputs,
    feedback: Feedback,
    shared: Calibration | Probes | None,
    cells: int,
    threads: int | None,
) -> Interpolant:
    """Return the interpolant of `inputs`, with the barriers and the errors that the `constraints` give."""
    xyz = stack(list(inputs.samples.values()))
    interpolant = Interpolant(
        xyz[:, :2],
        xyz[:, 2],
        inputs.method,
        groups=np.repeat(np.array(list(inputs.samples), np.int8), [len(rows) for rows in inputs.samples.values()]),
        table=GroupTable(inputs.groups, UNTUNED_POWER),
        variance_factors=_variance_factors(constraints, inputs.samples),
        barriers=Barriers.concatenate([lines for item in constraints if (lines := item.barriers()) is not None]),
        shared=shared,
        expected_targets=cells,
        threads=threads,
        feedback=feedback,
    )
    interpolant.regroup(inputs.blunders, BLUNDER)
    return interpolant
