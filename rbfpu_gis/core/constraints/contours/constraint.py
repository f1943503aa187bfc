"""The constraint that contours put on the surface, and the errors that they are given.

The *band* of a place is the range of heights between the contours around it. Bands are used twice. Pseudo-observations,
which are samples added between the contours, steer the surface to the height that is expected within the band. Then
cells that still leave their band are clamped to it.

The kernel between contours follows the *smoothness* of the ground, which the module `smoothness` estimates for the map.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...geometry.lines import Lines
from ...geometry.places import Cells, Places
from ...ingest.origins import Origins
from ...rbf.groups import PointGroup, PowerHint, UnresolvedVariation
from ...rbf.interpolant import Interpolant
from ...runtime.arrays import stack
from ...runtime.feedback import Feedback
from ...screening import Finding, misfit_contours
from ..barriers import near_data
from ..base import Constraint, Context, Correction, FitInputs, Samples
from ..groups import CONTOUR, POINT, PSEUDO_OBSERVATION, standard_groups
from .bands import Bands
from .pseudo_observations import away_from_surveys, between_contours
from .smoothness import ground_smoothness, realism, thinned_samples

#: The kernel's exponent between contours on the roughest ground, and on the smoothest. Higher follows rounded hills
#: better, but overshoots at breaks in slope.
_POWER_RANGE = (1.7, 3.0)
#: The fraction of the kernel's elongation down the slope that the first fit keeps on the roughest ground. On the
#: smoothest it keeps none. More follows gullies better, but flattens the slope's curvature between the lines.
_FIRST_FIT_ELONGATION = 0.5
#: A contour's standard error, as a fraction of the interval, on the roughest ground and on the smoothest. With less,
#: its small wiggles show as beads in a hillshade.
_CONTOUR_ERROR_RANGE = (0.025, 0.015)
#: A pseudo-observation's standard error in the fit, as a fraction of the interval. With less, each shows as a bump, and
#: with more they no longer hold the surface in its band.
_PSEUDO_OBSERVATION_ERROR = 0.05
#: The greatest stated standard error, as a fraction of the interval, at which contours are still taken to bound bands.
_MAX_ERROR_FOR_BANDS = 0.1
#: For the error map: the standard deviation of the relief between contours that they do not show, in intervals.
_UNRESOLVED_RELIEF = 0.2
#: The roughness (see `_unresolved_relief`) below which that relief fades to zero, since straight contours hide none.
_MIN_ROUGHNESS = 0.03
#: The factor on the error map between contours at a roughness of 1.
_ERROR_FACTOR = 1.2
#: The power of the roughness by which that factor grows.
_ROUGHNESS_POWER = 0.46
#: A further factor on the error map, on the roughest ground and on the smoothest. The kriging formula takes the kernel
#: as known, and trusts a smooth one too much. The first fit's errors are enlarged in another way.
_FINAL_ERROR_FACTOR_RANGE = (1.3, 1.5)


class Contours(Constraint):
    """The contours `lines`, resampled so that each vertex is a sample. `interval` is their usual difference in level.

    `crossings` are the findings on lines that cross, and `origins` names the features for further findings. The
    contours on the two sides of any `cliffs` are not compared.
    """

    lines: Lines

    def __init__(
        self, lines: Lines, crossings: Sequence[Finding], origins: Origins, cliffs: Lines, context: Context
    ) -> None:
        self.lines, self._context = lines, context
        bands = Bands(
            lines, context.hull, context.sampling.step, context.threads, near_data(cliffs.at_height(0.0), context.hull)
        )
        self.interval = bands.bounds.interval
        misfits, wrong = misfit_contours(lines, bands.adjacent, bands.unpaired_chords(), self.interval, origins)
        self.findings = [*crossings, *misfits]
        bands.drop_bounds(wrong)
        method = context.method
        self._unresolved = _unresolved_relief(bands)
        use_bands = method.method == "auto" and (method.smoothing or 0) <= _MAX_ERROR_FOR_BANDS * self.interval
        self._bands = bands if use_bands else None
        self._smoothness = ground_smoothness(lines, self.interval, context.sampling.step) if use_bands else 0.0
        usual_error = self._by_smoothness(_CONTOUR_ERROR_RANGE) * self.interval
        self._error = usual_error if method.smoothing is None else method.smoothing

    def realism(self) -> float:
        """Return how far, from 0 to 1, these are taken for contours that bound the bands of real ground."""
        if self._bands is None or len(np.unique(self.lines.levels)) < 2:
            return 0.0
        return realism(self.lines, self.interval, self._context.sampling.step)

    def samples(self) -> Samples:
        return {CONTOUR: self.lines.xyz}

    def groups(self) -> Mapping[int, PointGroup]:
        """Fit pseudo-observations closely, but count them in the error map as known only to one interval."""
        standard = standard_groups(self._error)
        # Without bands, nothing would hold back a smoother kernel's overshoot.
        power = None if self._bands is None else PowerHint(self._by_smoothness(_POWER_RANGE), weight=1.0)
        factor = 1.0 if self._bands is None else self._by_smoothness(_FINAL_ERROR_FACTOR_RANGE)
        unresolved = replace(self._unresolved, factor=factor * self._unresolved.factor)
        return {
            CONTOUR: replace(standard[CONTOUR], power=power, unresolved=unresolved),
            PSEUDO_OBSERVATION: replace(
                standard[PSEUDO_OBSERVATION],
                error=max(self._error, _PSEUDO_OBSERVATION_ERROR * self.interval),
                power=power,
                unresolved=unresolved,
                extra_error=self.interval,
                fills_voids=True,
            ),
        }

    def first_fit_inputs(self, inputs: FitInputs) -> FitInputs:
        """Use every second sample, less elongation, and the estimated kernel even if the user fixed the final one."""
        if self._bands is None:
            return inputs
        group, kept = inputs.groups[CONTOUR], _FIRST_FIT_ELONGATION * (1 - self._smoothness)
        elongation = group.elongation and replace(group.elongation, log_ratio=kept * group.elongation.log_ratio)
        groups = {**inputs.groups, CONTOUR: replace(group, elongation=elongation, unresolved=self._unresolved)}
        samples = {**inputs.samples, CONTOUR: thinned_samples(self.lines, 2)}
        return replace(inputs, method=replace(inputs.method, kernel=None), groups=groups, samples=samples)

    def pseudo_observations(self, samples: Samples, first_fit: Interpolant, feedback: Feedback) -> np.ndarray:
        """Return the heights expected within the bands, and widen the clamp where other samples contradict it."""
        if self._bands is None:
            return np.empty((0, 3))
        spots = stack([xyz for group, xyz in samples.items() if group != CONTOUR])
        spacing, threads = self._context.sampling.step, self._context.threads
        self._bands.set_aside_surveyed(samples[POINT])
        added = between_contours(
            self.lines, spots, self._bands, first_fit, self._smoothness, spacing, threads, feedback
        )
        # This comes last, because a band is widened along a whole contour. That does no harm to the clamp, but it would
        # let one knoll lift the pseudo-observations of a whole plain.
        self._bands.widen_bounds(spots)
        return away_from_surveys(added, self.lines, samples[POINT], threads)

    def correction(self, places: Places) -> Correction | None:
        """Return the clamp of the heights to their bands."""
        if self._bands is None:
            return None
        if isinstance(places, Cells):
            return self._bands.on_tile(places.xs, places.ys)
        return partial(self._bands.clamp_points, places.xy)

    def summary(self) -> dict[str, Any]:
        return {"contour_interval": None if self._bands is None else self.interval}

    def _by_smoothness(self, values: tuple[float, float]) -> float:
        """Return the value for this map, between the `values` for the roughest ground and for the smoothest."""
        return float(np.interp(self._smoothness, (0, 1), values))


def _unresolved_relief(bands: Bands) -> UnresolvedVariation:
    """Return what the error map adds for the relief between contours.

    It grows with the *roughness*: the fraction of times that a scan line next meets the level that it has just left.
    """
    side, neighbour = bands.adjacent
    returns = np.sum(bands.levels[side >> 1] == bands.levels[neighbour >> 1])
    factor = _ERROR_FACTOR * ((returns + 1) / (len(side) + 3)) ** _ROUGHNESS_POWER
    fade = min(1.0, returns / (_MIN_ROUGHNESS * len(side) + 1))
    return UnresolvedVariation(_UNRESOLVED_RELIEF * bands.bounds.interval * fade, factor)
