"""The constraint that contours put on the surface, and the errors that they are given.

The *band* of a place is the range of heights between the contours around it. Bands are used twice. Pseudo-observations,
which are samples added between the contours, steer the surface to the height that is expected within the band. Then
cells that still leave their band are clamped to it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...geometry.lines import Lines
from ...ingest.dataset import Origins
from ...rbf.groups import PointGroup, UnresolvedVariation
from ...rbf.interpolant import Interpolant
from ...runtime.arrays import stack
from ...runtime.feedback import Feedback
from ...screening import Finding, misfit_contours
from ..base import Constraint, Context, FitInputs, Samples, TileCorrection
from ..groups import CONTOUR, PSEUDO_OBSERVATION, standard_groups
from .bands import Bands
from .pseudo_observations import between_contours

#: A contour's standard error, as a fraction of the interval. With less, its small wiggles show as beads in a hillshade.
_CONTOUR_ERROR = 0.025
#: The greatest stated standard error, as a fraction of the interval, at which contours are still taken to bound bands.
_MOST_ERROR_FOR_BANDS = 0.1
#: For the error map: the standard deviation of the relief between contours that they do not show, in intervals.
_UNRESOLVED_RELIEF = 0.2
#: The roughness (see `_unresolved_relief`) below which that relief fades to zero, since straight contours hide none.
_LEAST_ROUGHNESS = 0.03
#: The factor on the error map between contours at a roughness of 1.
_ERROR_FACTOR = 1.2
#: The power of the roughness by which that factor grows.
_ROUGHNESS_POWER = 0.46


class Contours(Constraint):
    """The contours `lines`, resampled so that each vertex is a sample. `interval` is their usual difference in level.

    `crossings` are the findings on lines that cross, and `origins` names the features for further findings.
    """

    lines: Lines

    def __init__(self, lines: Lines, crossings: Sequence[Finding], origins: Origins, context: Context) -> None:
        self.lines, self._context = lines, context
        bands = Bands(lines, context.hull, context.sampling.step, context.threads)
        self.interval = bands.bounds.interval
        misfits, wrong = misfit_contours(lines, bands.adjacent, bands.unpaired_chords(), self.interval, origins)
        self.findings = [*crossings, *misfits]
        bands.drop_bounds(wrong)
        method = context.method
        self._error = _CONTOUR_ERROR * self.interval if method.smoothing is None else method.smoothing
        self._unresolved = _unresolved_relief(bands)
        use_bands = method.method == "auto" and self._error <= _MOST_ERROR_FOR_BANDS * self.interval
        self._bands = bands if use_bands else None

    def samples(self) -> Samples:
        return {CONTOUR: self.lines.xyz}

    def groups(self) -> Mapping[int, PointGroup]:
        """Fit pseudo-observations as closely as contours, but count them in the error map as known to one interval."""
        standard = standard_groups(self._error)
        return {
            CONTOUR: replace(standard[CONTOUR], unresolved=self._unresolved),
            PSEUDO_OBSERVATION: replace(
                standard[PSEUDO_OBSERVATION], unresolved=self._unresolved, extra_error=self.interval, fills_voids=True
            ),
        }

    def first_fit_inputs(self, inputs: FitInputs) -> FitInputs:
        """Use the thin-plate kernel, which gives the best pseudo-observations, and only every second sample."""
        if self._bands is None:
            return inputs
        # Samples are counted from each line's start, so that a change to one line leaves the others alone.
        every_second = (np.arange(len(self.lines.xyz)) - self.lines.first[self.lines.line]) % 2 == 0
        samples = {**inputs.samples, CONTOUR: self.lines.xyz[every_second]}
        return replace(inputs, method=replace(inputs.method, kernel="thin_plate"), samples=samples)

    def pseudo_observations(self, samples: Samples, first_fit: Interpolant, feedback: Feedback) -> np.ndarray:
        """Widen the bands that other samples contradict, and return the heights expected within the bands."""
        if self._bands is None:
            return np.empty((0, 3))
        self._bands.widen_bounds(stack([xyz for group, xyz in samples.items() if group != CONTOUR]))
        spacing, threads = self._context.sampling.step, self._context.threads
        return between_contours(self.lines, self._bands, first_fit, spacing, threads, feedback)

    def tile_correction(self, xs: np.ndarray, ys: np.ndarray) -> TileCorrection | None:
        """Return the clamp of a tile's cells to their bands."""
        return None if self._bands is None else self._bands.on_tile(xs, ys)

    def correct_points(self, xy: np.ndarray, z: np.ndarray, sigma: np.ndarray) -> None:
        if self._bands is not None:
            self._bands.clamp_points(xy, z)

    def summary(self) -> dict[str, Any]:
        return {"contour_interval": None if self._bands is None else self.interval}


def _unresolved_relief(bands: Bands) -> UnresolvedVariation:
    """Return what the error map adds for the relief between contours.

    It grows with the *roughness*: the fraction of times that a scan line next meets the level that it has just left.
    """
    side, neighbour = bands.adjacent
    returns = np.sum(bands.levels[side >> 1] == bands.levels[neighbour >> 1])
    factor = _ERROR_FACTOR * ((returns + 1) / (len(side) + 3)) ** _ROUGHNESS_POWER
    fade = min(1.0, returns / (_LEAST_ROUGHNESS * len(side) + 1))
    return UnresolvedVariation(_UNRESOLVED_RELIEF * bands.bounds.interval * fade, factor)
