"""Cliffs: the height may jump across the line, and the jump fades out towards the line's free ends.

Each line is a *barrier*: the ground on either side is fitted to the data on that side alone. Nothing says which side
is the higher, so the direction of a line does not matter.

Data very near a line may lie on its wrong side, or on the face. The first fit is made without them, and then tells to
which side each belongs. The heights of the cliff line itself, if it has any, go to a side in the same way. Where the
two sides turn out to be one ground that is shifted, each then gets samples from the other (see `throw`). `Constraint`
describes the hooks and their terms.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.lines import Lines
from ..geometry.places import Points
from ..geometry.resample import subdivide
from ..rbf.barriers import Barriers
from ..rbf.groups import PointGroup
from ..rbf.interpolant import Interpolant
from ..runtime.arrays import ranges, stack
from ..runtime.feedback import Feedback
from .barriers import BESIDE, as_barriers, ground_beside, left_normals, near_data
from .base import Constraint, Context, FitInputs, Samples
from .groups import ACROSS_CLIFF, BREAKLINE

#: Samples within this many cells of a cliff are checked for their side. It covers the means of dense points in the
#: cells that the line crosses. More forgives worse digitising, but leaves the first fit less to judge by.
_DOUBTFUL_CELLS = 0.75
#: The jump fades out over this many sample spacings from a free end. An end that is as near to the edge of the data
#: is not free: the cliff is taken to run on.
_TAPER = 4.0
#: The two sides are compared at every so many sample spacings along a line. Closer places share most of their errors.
_STATION_SPACING = 8.0
#: A sample fits a side if it is within this many standard errors of the ground there. One that fits neither, and lies
#: between the two, is on the face and is left out.
_STANDARD_ERRORS = 3.0


class Cliffs(Constraint):
    """The `cliffs`, whose z is NaN on the lines without heights."""

    def __init__(self, cliffs: Lines, context: Context) -> None:
        self._context, cliffs = context, near_data(cliffs, context.hull)
        self._barriers = _with_ends_settled(cliffs, context)
        self._edges = subdivide(cliffs.take(~np.isnan(cliffs.levels)), context.sampling.longest)
        self._pieces = subdivide(cliffs.at_height(0.0), max(context.cell, context.sampling.shortest))
        starts = self._pieces.segments
        self._middles = cKDTree((self._pieces.xyz[starts, :2] + self._pieces.xyz[starts + 1, :2]) / 2)
        self._first_fit: Interpolant | None = None
        self._edge_samples, self._inferred_variances = np.empty((0, 3)), np.empty(0)

    def barriers(self) -> Barriers:
        return self._barriers

    def first_fit_inputs(self, inputs: FitInputs) -> FitInputs:
        """Leave out the samples whose side is in doubt, unless they are most of the data."""
        samples = {group: np.delete(xyz, self._doubtful(xyz)[0], axis=0) for group, xyz in inputs.samples.items()}
        kept, total = (sum(map(len, some.values())) for some in (samples, inputs.samples))
        return replace(inputs, samples=samples) if total / 2 < kept < total else inputs

    def read_first_fit(self, first_fit: Interpolant, feedback: Feedback) -> None:
        """Give each line's own heights to the side whose ground they are likelier to continue."""
        self._first_fit, edges = first_fit, self._edges
        if len(edges):
            normals = left_normals(edges)
            z, variances = ground_beside(first_fit, edges.xyz[:, :2], normals, feedback)
            left, right = np.add.reduceat(np.log(variances + (z - edges.xyz[:, 2]) ** 2), edges.first, axis=1)
            towards = np.where(left <= right, 1, -1)[edges.line, None] * normals
            samples = np.column_stack([self._beside(edges.xyz[:, :2], towards), edges.xyz[:, 2]])
            # A sample at an end would count for both sides.
            self._edge_samples = np.delete(samples, np.append(edges.first, edges.last)[np.tile(edges.sizes > 2, 2)], 0)

    def adjust_samples(self, samples: Samples) -> Samples:
        """Put the doubtful samples on their proper sides, and add the cliffs' own heights."""
        sided = {group: self._on_proper_side(xyz) for group, xyz in samples.items()}
        if all(sided[group] is xyz for group, xyz in samples.items()) and not len(self._edge_samples):
            return samples
        return {**sided, BREAKLINE: stack([sided[BREAKLINE], self._edge_samples])}

    def filter_pseudo_observations(self, xyz: np.ndarray) -> np.ndarray:
        return np.delete(xyz, self._doubtful(xyz)[0], axis=0)

    def groups(self) -> Mapping[int, PointGroup]:
        """The samples from across a cliff add no certainty to the error map. `variance_factors` gives their errors."""
        return {ACROSS_CLIFF: PointGroup(1.0, precedence=5, on_barrier=True, extra_error=np.inf)}

    def variance_factors(self, group: int, xy: np.ndarray) -> np.ndarray | None:
        return self._inferred_variances if group == ACROSS_CLIFF else None

    def revise_samples(self, samples: Samples, fit: Interpolant, feedback: Feedback) -> Samples:
        """Give each side the heights that the other side and the smoothed throw imply."""
        stations, normals = _stations(self._pieces, self._context)
        if not len(stations):
            return samples
        xy = stations.xyz[:, :2]
        z, variances = ground_beside(fit, xy, normals, feedback)
        throw, variance = smoothed_throw(stations, z, variances.sum(axis=0), self._barriers.free_tips())
        related = np.tile(~np.isnan(throw), 2)
        if not related.any():
            return samples
        self._inferred_variances = (variances[::-1] + variance).ravel()[related]
        beside = self._beside(np.vstack([xy, xy]), np.vstack([normals, -normals]))
        return {**samples, ACROSS_CLIFF: np.column_stack([beside, np.append(z[1] + throw, z[0] - throw)])[related]}

    def _doubtful(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows of `xyz` that are very near a cliff, the nearest places (k, 2) on it, its left normals
        (k, 2) there, and the distances (k,) to the left of it.
        """
        pieces, reach = self._pieces, _DOUBTFUL_CELLS * self._context.cell
        nearest = self._middles.query(xyz[:, :2], distance_upper_bound=reach + pieces.lengths.max(initial=0))[1]
        rows = np.flatnonzero(nearest < self._middles.n)
        first, length = pieces.segments[nearest[rows]], pieces.lengths[nearest[rows]]
        start, xy = pieces.xyz[first, :2], xyz[rows, :2]
        direction = (pieces.xyz[first + 1, :2] - start) / length[:, None]
        # The foot stays off the vertices, where a step along one segment's normal may cross the next segment.
        along = np.clip(((xy - start) * direction).sum(axis=1), 0.01 * length, 0.99 * length)
        feet, normals = start + along[:, None] * direction, direction[:, ::-1] * (-1, 1)
        near = np.hypot(*(xy - feet).T) < reach
        return rows[near], feet[near], normals[near], ((xy - feet) * normals).sum(axis=1)[near]

    def _on_proper_side(self, xyz: np.ndarray) -> np.ndarray:
        """Return the samples with those on a wrong side moved across, and without those on a cliff's face."""
        rows, feet, normals, to_left = self._doubtful(xyz)
        if self._first_fit is None or not len(rows):
            return xyz
        z, variances = ground_beside(self._first_fit, feet, normals)
        misses, each = np.abs(z - xyz[rows, 2]), np.arange(len(rows))
        own, nearer = (to_left < 0).astype(int), misses.argmin(axis=0)
        misfits = misses > _STANDARD_ERRORS * np.sqrt(variances + (self._first_fit.noise or 0.0) ** 2)
        on_line = np.abs(to_left) < BESIDE * self._context.hull.extent
        between = (z.min(axis=0) < xyz[rows, 2]) & (xyz[rows, 2] < z.max(axis=0))
        on_face = between & misfits.all(axis=0)
        moved = on_line | (misfits[own, each] & (nearer != own))
        if not (moved | on_face).any():
            return xyz
        xyz = xyz.copy()
        xyz[rows[moved], :2] = self._beside(feet, (1 - 2 * nearer)[:, None] * normals)[moved]
        return np.delete(xyz, rows[on_face], axis=0)

    def _beside(self, xy: np.ndarray, towards: np.ndarray) -> np.ndarray:
        """Return the places `xy` (k, 2) on cliffs, moved just off them along the unit vectors `towards`."""
        return xy + 2 * BESIDE * self._context.hull.extent * towards


def _with_ends_settled(cliffs: Lines, context: Context) -> Barriers:
    """Return the `cliffs` as barriers whose jump fades out towards their free ends.

    An end near the edge of the data, or near another cliff, is not free. It has no taper, and the line is carried on
    straight so that the ground cannot pass around it.
    """
    cliffs, taper = cliffs.at_height(0.0), _TAPER * context.sampling.longest
    tips = np.column_stack([cliffs.first, cliffs.last]).ravel()
    xy, line = cliffs.xyz[tips, :2], cliffs.line[tips]
    outward = xy - cliffs.xyz[tips + np.tile([1, -1], len(cliffs)), :2]
    outward /= np.hypot(*outward.T)[:, None]
    is_open = ~cliffs.closed[line]
    at_edge = is_open & ~context.hull.holds(Points(xy + taper * outward))

    dense = subdivide(cliffs, context.sampling.longest)
    # Of the 8 nearest vertices, at most about 3 within that distance are the line's own.
    gaps, nearest = cKDTree(dense.xyz[:, :2]).query(xy, 8, distance_upper_bound=context.sampling.longest)
    gaps = np.where(np.append(dense.line, -1)[nearest] == line[:, None], np.inf, gaps).min(axis=1)
    at_junction = is_open & np.isfinite(gaps)

    added = np.where(at_edge, 2 * context.hull.extent, np.where(at_junction, gaps, 0.0))
    extended = np.flatnonzero(added > BESIDE * context.hull.extent)
    beyond = np.column_stack([xy + added[:, None] * outward, np.zeros(len(xy))])[extended]
    xyz = np.insert(cliffs.xyz, tips[extended] + extended % 2, beyond, axis=0)
    sizes = cliffs.sizes + np.bincount(line[extended], minlength=len(cliffs))
    tapers = np.minimum(taper, cliffs.line_lengths[line] / 2) * ~(at_edge | at_junction)
    barriers = as_barriers(Lines.of_sizes(xyz, sizes, cliffs.origins))
    return replace(barriers, tapers=tapers.reshape(-1, 2), junctions=(at_junction & ~at_edge).reshape(-1, 2))


def _stations(lines: Lines, context: Context) -> tuple[Lines, np.ndarray]:
    """Return evenly spaced places on the parts of the resampled `lines` within the data, and the left normals there.

    Each is the middle of a segment. Lines too short for three places get none.
    """
    spacing = _STATION_SPACING * context.sampling.longest
    inside = context.hull.holds(Points(lines.xyz[:, :2]))
    lines = lines.with_segments(inside[lines.segments] & inside[lines.segments + 1])
    lines = lines.take(lines.line_lengths > 3 * spacing)
    counts = np.round(lines.line_lengths / spacing).astype(int)
    line = np.repeat(np.arange(len(lines)), counts)
    along = (ranges(0 * counts, counts) + 0.5) * (lines.line_lengths / counts)[line]
    segment = np.searchsorted(
        np.cumsum(lines.lengths), (np.cumsum(lines.line_lengths) - lines.line_lengths)[line] + along
    )
    start, stop = (lines.xyz[lines.segments[segment] + end] for end in (0, 1))
    normals = (stop - start)[:, 1::-1] * (-1, 1) / lines.lengths[segment, None]
    return Lines.of_sizes((start + stop) / 2, counts, lines.origins), normals


# Smoothing a cliff's *throw*, which is the height on its left minus the height on its right.
#
# The two sides of a cliff are fitted apart, so each extrapolates to the line. At a fault scarp or a retaining wall the
# same ground goes on beyond the line, shifted by a throw that changes slowly. Each side can then learn from the other.
# At a sea cliff or a quarry face the two sides are unrelated, and that would do harm. The data tell the two apart: only
# in the first kind is the difference of the two sides' heights smoother along the line than their sum.
#
# A *station* is a place on a line at which the heights of both sides are compared.

#: The correlation lengths along a line that are tried, in distances between stations.
_LENGTHS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
#: The standard deviations that are tried, as multiples of that of the measured values.
_DEVIATIONS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
#: The two sides are related if the log-likelihood of their difference exceeds that of their sum by this much. Less
#: finds more faults, but also takes chance for one.
_EVIDENCE = 3.0
#: The most stations that are solved together. A longer line is cut into parts, because the work grows cubically.
_MAX_STATIONS = 100


def smoothed_throw(stations: Lines, z: np.ndarray, variance: np.ndarray, tips: np.ndarray) -> np.ndarray:
    """Return, as (2, k), the throw that the other stations of its line predict at each, and the variance of its error.

    The `stations` are evenly spaced along each line, from half a step beyond its start. `z` (2, k) are the heights to
    their left and right, and `variance` (k,) is that of the error in the difference. The throw is zero at those ends of
    the lines that are among the `tips` (t, 2). The result is NaN where the two sides are unrelated.
    """
    to_tip = cKDTree(tips).query(stations.xyz[:, :2])[0]
    steps, throw = stations.line_lengths / (stations.sizes - 1), z[0] - z[1]
    predicted = np.full((2, len(throw)), np.nan)
    for first, last, step in zip(stations.first, stations.last, steps, strict=True):
        for rows in np.array_split(np.arange(first, last + 1), (last - first) // _MAX_STATIONS + 1):
            of_difference, of_sum = (_fit(rows, values[rows], variance[rows])[0] for values in (throw, z[0] + z[1]))
            if of_difference > of_sum + _EVIDENCE:
                zeros = np.array([rows[0] - 0.5, rows[-1] + 0.5])[to_tip[rows[[0, -1]]] < step]
                measured = (np.pad(values[rows], (0, len(zeros))) for values in (throw, variance))
                predicted[:, rows] = _fit(np.append(rows, zeros), *measured)[1][:, : len(rows)]
    return predicted


def _fit(along: np.ndarray, values: np.ndarray, variance: np.ndarray) -> tuple[float, np.ndarray]:
    """Fit a Gaussian process to `values` (k,) at the positions `along` (k,) a line, with errors of this `variance`.

    It has a Matérn covariance of order 5/2, whose length and size are chosen by maximum likelihood. Returns that
    log-likelihood, and as (2, k) the prediction of each value from the others and its variance.
    """
    mean, scale = values.mean(), np.sqrt(values.var() + variance.mean())
    values, variance = (values - mean) / scale, variance / scale**2 + 1e-8
    lengths, deviations = np.array(list(product(_LENGTHS, _DEVIATIONS))).T[:, :, None, None]
    lags = np.sqrt(5) * np.abs(along[:, None] - along) / lengths
    covariances = deviations**2 * (1 + lags + lags**2 / 3) * np.exp(-lags) + np.diag(variance)
    inverses = np.linalg.inv(covariances)
    likelihoods = -(inverses @ values @ values + np.linalg.slogdet(covariances)[1]) / 2 - len(values) * np.log(scale)
    inverse = inverses[likelihoods.argmax()]
    predicted, errors = values - inverse @ values / np.diag(inverse), np.maximum(1 / np.diag(inverse) - variance, 0)
    return float(likelihoods.max()), np.array([mean + scale * predicted, scale**2 * errors])
