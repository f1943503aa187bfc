"""The constraint that contours put on the surface, and the errors that they are given.

The *band* of a place is the range of heights between the contours around it. Bands are used twice. Pseudo-observations,
which are samples added between the contours, steer the surface to the height that is expected within the band. Then
cells that still leave their band are clamped to it.

The kernel between contours follows the *smoothness* of the ground, which is estimated for the whole map.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ...geometry.lines import Lines
from ...geometry.places import Cells, Places
from ...ingest.origins import Origins
from ...rbf.groups import PointGroup, PowerHint, UnresolvedVariation
from ...rbf.interpolant import Interpolant
from ...rbf.sites import Frame, Sites, snap
from ...rbf.stencil import nearest
from ...runtime.arrays import bounding_box, ranges, stack
from ...runtime.feedback import Feedback
from ...screening import Finding, misfit_contours
from ..barriers import near_data
from ..base import Constraint, Context, Correction, FitInputs, Samples
from ..groups import CONTOUR, POINT, PSEUDO_OBSERVATION, AddsError, standard_groups
from .bands import Bands
from .pseudo_observations import away_from_surveys, between_contours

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


# How smooth the ground between contours is, as a number from 0 for broken slopes to 1 for rounded hills.
#
# The likelihood cannot tell, because samples along a contour look smooth whatever lies between the lines. Two other
# tests are made instead, and the ground is only as smooth as the lower result.
#
# * Over two intervals, by cross-validation. Every second level is held out in turn, and some of its samples, the
#   *probes*, are predicted from the other levels: once with the linear kernel ``r``, and once with the cubic kernel
#   ``r ** 3``. The cubic wins where slopes change gradually, and overshoots where they break.
# * Within one interval, from the shape of the lines. Small bumps on a rounded hill show only as wiggles in its
#   contours, and a smooth kernel would carry the false slopes of those wiggles across to the next line.

#: Cross-validation uses one in so many samples. They are then about as far apart along the lines as the lines are from
#: each other, so that a few neighbours surround a probe.
_STRIDE = 4
#: The most probes on the odd levels, and on the even ones. More cost time, and fewer leave more to chance.
_MAX_PROBES = 1000
#: The number of samples from which a probe is predicted. More cost time, and tell the kernels apart no better.
_NEIGHBOURS = 16
#: Added to each kernel's sum of squared errors, in squared intervals. It makes a tie of it where there are few probes,
#: or both kernels are all but exact.
_TIE = 0.1
#: The linear kernel's RMSE over the cubic's at a smoothness of 0, and of 1.
_RATIO_RANGE = (0.88, 1.08)
#: The exponent with which the lines' bends grow with length (see `_bend_exponent`) at a smoothness of 0, and of 1.
_EXPONENT_RANGE = (1.1, 1.7)
#: The exponents between which contours become too smooth for real ground. Few maps of real DEMs pass the first.
_IDEAL_EXPONENTS = (1.78, 1.9)
#: The same for the linear kernel's RMSE over the cubic's. It tells such ground even if its lines were simplified.
_IDEAL_RATIOS = (1.25, 1.5)
#: The prior variance of the linear trend, relative to the kernel. It is large, so that planes are reproduced.
_TREND_VARIANCE = 1e3
#: Added to each matrix's diagonal, so that samples which nearly coincide do not make it singular.
_NUGGET = 1e-4


def ground_smoothness(contours: Lines, interval: float, spacing: float) -> float:
    """Return the smoothness of the ground, from 0 to 1.

    `contours` have a vertex about every `spacing`, and `interval` is their usual difference in level.
    """
    across = np.interp(_held_out_ratio(contours, interval), _RATIO_RANGE, (0, 1))
    along = np.interp(_bend_exponent(contours, spacing), _EXPONENT_RANGE, (0, 1))
    return float(min(across, along))


def realism(contours: Lines, interval: float, spacing: float) -> float:
    """Return 1 for contours of real ground, falling to 0 for those of a formula or a design, which are far smoother.

    The arguments are those of `ground_smoothness`.
    """
    across = np.interp(_held_out_ratio(contours, interval), _IDEAL_RATIOS, (1, 0))
    along = np.interp(_bend_exponent(contours, spacing), _IDEAL_EXPONENTS, (1, 0))
    return float(min(across, along))


def thinned_samples(lines: Lines, stride: int) -> np.ndarray:
    """Return one in every `stride` vertices (k, 3) of the `lines`, each averaged with the two beside it.

    The weights are 1, 2 and 1. Without that, wiggles that are too short for the thinned samples would pass for bends.
    Vertices are counted from each line's start, so that a change to one line leaves the others alone.
    """
    rows = np.flatnonzero((np.arange(len(lines.xyz)) - lines.first[lines.line]) % stride == 0)
    line = lines.line[rows]
    step = (rows > lines.first[line]) & (rows < lines.last[line])
    before, xyz, after = (np.take(lines.xyz, at, axis=0) for at in (rows - step, rows, rows + step))
    return xyz + ((before - xyz) + (after - xyz)) / 4


def _bend_exponent(contours: Lines, spacing: float) -> float:
    """Return the exponent with which the lines' mean second difference grows with the distance along them.

    It is 2 for smooth curves, and 1 or less for ragged ones. It is measured between one `spacing` and the usual gap
    between lines.
    """
    along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(contours.xyz[:, :2], axis=0).T))])
    reach = _STRIDE * spacing
    starts, stops = along[contours.first] + reach, along[contours.last] - reach
    counts = np.maximum(0, np.ceil((stops - starts) / reach)).astype(int)
    middles = np.repeat(starts, counts) + reach * ranges(np.zeros_like(counts), counts)
    places = contours.xyz[:, 0] + 1j * contours.xyz[:, 1]
    bends = []
    for lag in (spacing, reach):
        before, here, after = (np.interp(middles + step, along, places) for step in (-lag, 0, lag))
        # The last term makes straight lines smooth, whatever their round-off.
        bends.append(np.abs(before - 2 * here + after).sum() + 1e-3 * lag**2 / spacing)
    return float(np.log(bends[1] / bends[0]) / np.log(_STRIDE))


def _held_out_ratio(contours: Lines, interval: float) -> float:
    """Return the linear kernel's RMSE on held-out levels, divided by the cubic kernel's."""
    xyz = thinned_samples(contours, _STRIDE)
    is_odd = np.unique(xyz[:, 2], return_inverse=True)[1] % 2 == 1
    if not is_odd.any():
        return 1.0
    frame = Frame.around(*bounding_box(xyz[:, :2]))
    odd, even = (Sites.merge(frame.to_unit(part[:, :2]), part[:, 2] / interval) for part in (xyz[is_odd], xyz[~is_odd]))
    linear, cubic = _TIE + _squared_errors(odd, even) + _squared_errors(even, odd)
    return float(np.sqrt(linear / cubic))


def _squared_errors(held_out: Sites, kept: Sites) -> np.ndarray:
    """Return the linear and the cubic kernel's sums of squared errors (2,) at probes spread evenly over `held_out`."""
    count = len(held_out.values)
    probes = held_out.take(held_out.thin(np.arange(count), held_out.finest_thinning_level(_MAX_PROBES / count)))
    found = nearest(kept.tree, snap(probes.points), _NEIGHBOURS)[1]
    offsets, rises = kept.points[found] - probes.points[:, None], kept.values[found] - probes.values[:, None]
    # A probe without both a lower and a higher neighbour would test extrapolation.
    between = (rises.min(axis=1) < 0) & (rises.max(axis=1) > 0)
    errors = np.array([_spline_at_origin(offsets[between], rises[between], power) for power in (1, 3)])
    # The cap keeps a cliff or a wrong contour from deciding for the whole map.
    return np.minimum(errors**2, 1).sum(axis=1)


def _spline_at_origin(nodes: np.ndarray, values: np.ndarray, power: int) -> np.ndarray:
    """Return the heights (p,) at the origin of p splines through `values` (p, n) at `nodes` (p, n, 2).

    The kernel is ``r ** power``, for a `power` of 1 or 3. SciPy's `RBFInterpolator` would solve the splines one by one,
    and fail on nodes that are collinear.
    """
    x, y = (nodes / np.linalg.norm(nodes, axis=2).max(axis=1)[:, None, None]).transpose(2, 0, 1)
    sign, distances = np.sign(power - 2), np.hypot(x[:, :, None] - x[:, None], y[:, :, None] - y[:, None])
    trend = _TREND_VARIANCE * (1 + x[:, :, None] * x[:, None] + y[:, :, None] * y[:, None])
    matrices = sign * distances**power + trend + _NUGGET * np.eye(x.shape[1])
    coefficients = np.linalg.solve(matrices, values[:, :, None])[:, :, 0]
    return np.sum(coefficients * (sign * np.hypot(x, y) ** power + _TREND_VARIANCE), axis=1)


# Contours with a stated standard error give way to better data, where there is some.
#
# The error of a contour is mostly shared along the line: the whole stretch is too high, or displaced. Smoothing the
# line would not remove that, and would only lose the shape of the ground. So the stated error counts in the fit only
# among more precise samples. Elsewhere it is added to the error map. `Constraint` describes the hooks and their terms.

#: A sample is more precise than a contour if its error is under this fraction of the contour's.
_MORE_PRECISE = 0.5
#: The number of more precise samples that must be near. A lone spot height is no reason to loosen the contours.
_NEEDED = 4
#: The contours give way fully where those samples are within the first of these multiples of the gap between contours,
#: and not at all beyond the second.
_NEAR = (0.75, 1.5)


class ContourErrors(AddsError):
    """The stated errors of the contours' samples.

    Parameters
    ----------
    contours, others : (n, 3)
        The x, y and standard error of the contours' samples, and of all other samples. The error is 0 if not stated.
    fit_error
        The standard error to which contours are otherwise fitted.
    gap
        The usual distance between contours.
    """

    def __init__(self, contours: np.ndarray, others: np.ndarray, fit_error: float, gap: float) -> None:
        self._contours, self._errors = cKDTree(contours[:, :2], balanced_tree=False), contours[:, 2]
        self._samples, self._fit_error, self._gap = np.vstack([contours, others]), fit_error, gap
        self._more_precise: dict[float, cKDTree] = {}

    def variance_factors(self, group: int, xy: np.ndarray) -> np.ndarray | None:
        if group not in (CONTOUR, PSEUDO_OBSERVATION) or not self._fit_error:
            return None
        errors, giving_way = self._at(xy)
        return np.maximum(1, (giving_way * errors / self._fit_error) ** 2)

    def added_error(self, xy: np.ndarray) -> np.ndarray:
        """Return the part (k,) of the contours' error that the fit has not allowed for, at the places `xy` (k, 2)."""
        errors, giving_way = self._at(xy)
        return errors * (1 - giving_way)

    def _at(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest contour's error at the places `xy` (k, 2), and how far it gives way, from 0 to 1."""
        errors = self._errors[self._contours.query(xy)[1] if np.ptp(self._errors) else np.zeros(len(xy), int)]
        giving_way, (near, far) = np.zeros(len(xy)), self._gap * np.array(_NEAR)
        # Errors within a factor of two share one search tree.
        classes = np.exp2(np.floor(np.log2(np.maximum(errors / self._errors.max(), 1e-3)))) * self._errors.max()
        for error in np.unique(classes[errors > 0]).tolist():
            if error not in self._more_precise:
                self._more_precise[error] = cKDTree(self._samples[self._samples[:, 2] < _MORE_PRECISE * error, :2])
            rows = np.flatnonzero(classes == error)
            distances = self._more_precise[error].query(xy[rows], [_NEEDED], distance_upper_bound=far)[0][:, 0]
            giving_way[rows] = np.interp(distances, (near, far), (1, 0))
        return errors, giving_way
