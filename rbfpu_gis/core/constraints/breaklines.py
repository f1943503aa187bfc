"""Breaklines: the ground passes through them, and its slope may change across them.

Each line is a *barrier*: the ground on either side is fitted to the data on that side, and to the *samples* along the
line, which both sides share. So the surface creases as far as the two sides differ, and no further. `Constraint`
describes the hooks and their terms.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import softmax

from ..geometry.lines import Lines, intersections
from ..geometry.places import Points
from ..geometry.resample import near_segments, simplify, subdivide
from ..ingest.dataset import Dataset
from ..rbf.barriers import Barriers
from ..rbf.groups import PointGroup
from ..rbf.interpolant import Interpolant
from ..rbf.kernels import TREND_VARIANCE
from ..rbf.targets import Scattered
from ..runtime.feedback import Feedback
from ..runtime.messages import as_height
from ..runtime.notices import MAX_PLACES
from ..runtime.parallel import chunks, ordered_map
from ..screening.finding import Finding
from .barriers import ground_beside, left_normals, near_data, resampled_as_barriers
from .base import Constraint, Context, Samples
from .groups import BREAKLINE, INFERRED_LINE, SMOOTHED_LINE, UNCERTAIN_LINE, nearest_values, standard_groups


class Breaklines(Constraint):
    """The breaklines with exact heights. `lines` has a vertex at each sample, and `findings` are those on crossings."""

    lines: Lines

    def __init__(self, lines: Lines, findings: Sequence[Finding], context: Context) -> None:
        self.lines, self.findings, self._context = lines, findings, context

    def samples(self) -> Samples:
        return {BREAKLINE: self.lines.xyz}

    def barriers(self) -> Barriers:
        return resampled_as_barriers(self.lines, self._context.hull)


class UncertainBreaklines(Constraint):
    """The breaklines `lines`, with a vertex at each sample, whose heights have the standard `errors` (lines,).

    If each side smoothed such a line by itself, the two would part in a step. So the first fit gives the line one
    height at each sample, and the final fit passes through those.
    """

    lines: Lines

    def __init__(self, lines: Lines, errors: np.ndarray, context: Context) -> None:
        self.lines, self._errors, self._context = lines, errors[lines.line], context
        self._usual_error = float(errors.max())
        self._smoothed = lines.xyz

    def samples(self) -> Samples:
        return {UNCERTAIN_LINE: self.lines.xyz}

    def groups(self) -> Mapping[int, PointGroup]:
        line = standard_groups(None)[BREAKLINE]
        return {
            UNCERTAIN_LINE: replace(line, error=self._usual_error, precedence=line.precedence - 1),
            SMOOTHED_LINE: replace(line, extra_error=self._usual_error, precedence=line.precedence - 2),
        }

    def variance_factors(self, group: int, xy: np.ndarray) -> np.ndarray | None:
        if group not in (UNCERTAIN_LINE, SMOOTHED_LINE):
            return None
        return nearest_values(self.lines.xyz, (self._errors / self._usual_error) ** 2, xy)

    def barriers(self) -> Barriers:
        return resampled_as_barriers(self.lines, self._context.hull)

    def read_first_fit(self, first_fit: Interpolant, feedback: Feedback) -> None:
        """Give each sample the mean of the heights on its two sides, weighted by their inverse variances."""
        xy = self.lines.xyz[:, :2]
        z, variances = ground_beside(first_fit, xy, left_normals(self.lines), feedback)
        self._smoothed = np.column_stack([xy, np.average(z, axis=0, weights=1 / variances)])

    def adjust_samples(self, samples: Samples) -> Samples:
        """Put the smoothed heights in the place of the measured ones."""
        return {**samples, UNCERTAIN_LINE: np.empty((0, 3)), SMOOTHED_LINE: self._smoothed}


# Mitres: the creases that run between the corners of parallel breaklines.
#
# Where the top and the toe of a bank turn a corner together, the bank's two faces meet in a crease from one corner to
# the other. Surveyors seldom draw it, because a TIN has an edge there anyway. A smooth surface would bulge instead, so
# the crease is added as a breakline.

#: A vertex is a corner if the line turns there by more than about 25 degrees, of which this is the cosine. At gentler
#: bends the surface is as good without a mitre.
_CORNER = 0.9
#: Two legs are parallel if the cosine of their angle is over this, which is about 8 degrees. Less would pair the
#: corners of natural lines by chance.
_PARALLEL = 0.99
#: A leg is straight if it keeps within this fraction of the sample spacing from its chord.
_STRAIGHT = 0.05
#: The number of nearest corners among which a corner looks for its partners.
_CANDIDATES = 6


def mitres(breaklines: Lines, context: Context, feedback: Feedback) -> Lines:
    """Return a straight line between each two neighbouring corners of `breaklines` that have parallel legs.

    A mitre is shorter than the legs of its corners, runs roughly along their bisector, and crosses no breakline.
    """
    # Without regard to height, so that a leg is a whole straight stretch.
    plan = simplify(breaklines, _STRAIGHT * context.sampling.step, np.inf)
    at, legs = _corners(plan)
    if len(at) < 2:
        return Lines.concatenate([])
    xyz, lengths = plan.xyz[at], np.linalg.norm(legs, axis=2)
    legs = legs / lengths[:, :, None]
    found = cKDTree(xyz[:, :2]).query(xyz[:, :2], min(_CANDIDATES + 1, len(at)))[1]
    pairs = np.column_stack([np.repeat(np.arange(len(at)), found.shape[1]), found.ravel()])
    one, other = np.unique(np.sort(pairs, axis=1), axis=0).T
    step, bisector = xyz[other, :2] - xyz[one, :2], legs[one].sum(axis=1)
    length = np.hypot(*step.T)
    # Either line may run in either direction, so each leg may match either of the other's.
    parallel = (legs[one] @ legs[other].transpose(0, 2, 1)).max(axis=2).min(axis=1) > _PARALLEL
    # Both faces have width if the step lies within the corner's angle, or within the opposite angle.
    within = np.abs((step * bisector).sum(axis=1)) > length * (legs[one, 0] * bisector).sum(axis=1) * (1 + 1e-6)
    short = (length > 0) & (length < np.minimum(lengths[one], lengths[other]).min(axis=1))
    one, other = one[parallel & within & short], other[parallel & within & short]
    ends = np.stack([xyz[one], xyz[other]], axis=1)
    lines = Lines.of_sizes(ends.reshape(-1, 3), np.full(len(one), 2), plan.origins[plan.line[at[one]]])
    return lines.take(~_cross(lines, breaklines, context, feedback)) if len(lines) else lines


def _corners(lines: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices (c,) at which `lines` turn sharply, and the vectors (c, 2, 2) along both legs of each.

    A leg is the segment on one side of the corner.
    """
    inner = np.setdiff1d(lines.segments, lines.first)
    first, last = lines.first[lines.closed], lines.last[lines.closed]
    at, before = np.append(inner, first), np.append(inner - 1, last - 1)
    legs = lines.xyz[np.column_stack([before, at + 1]), :2] - lines.xyz[at, None, :2]
    lengths = np.linalg.norm(legs, axis=2).prod(axis=1)
    sharp = np.abs((legs[:, 0] * legs[:, 1]).sum(axis=1)) < _CORNER * lengths
    return at[sharp], legs[sharp]


def _cross(candidates: Lines, breaklines: Lines, context: Context, feedback: Feedback) -> np.ndarray:
    """Return which of the straight `candidates` meet one of the `breaklines` anywhere but at their ends."""
    ends = candidates.xyz.reshape(-1, 2, 3)
    trimmed = Lines((0.99 * ends + 0.01 * ends[:, ::-1]).reshape(-1, 3), candidates.offsets, candidates.origins)
    step, count = context.sampling.longest, len(candidates)
    lines = subdivide(Lines.concatenate([trimmed, breaklines]), step)
    one, other, _ = near_segments(lines, step, context.hull.extent, context.threads, feedback)
    line = lines.line[lines.segments]
    tested = (line[one] < count) & (line[other] >= count)
    return np.isin(np.arange(count), line[intersections(lines, one[tested], other[tested])[0]])


# Breaklines without heights, which take theirs from the data on both sides.
#
# A smooth first fit rounds off a crease, so it is too high along a valley and too low along a ridge. The height is
# therefore estimated at *stations* along the lines, by kriging with the covariance
#
#     thin-plate spline + linear trend + strength * sum over segments i, j of crease_i(x) C_ij crease_j(y)
#
# where ``crease_i`` is a function whose slope jumps across segment i and is smooth elsewhere, and C correlates the
# segments of one line. The *strength* is averaged over a few values by their likelihood. A line across which the data
# show no change of slope is left out, and the others then act as any breakline does. `Constraint` describes the hooks
# and their terms.

#: The strengths that are tried, from no crease to ground that is planar between its creases.
_STRENGTHS = np.array([0.0, 0.3, 3.0, 30.0, 300.0, 3e3, 3e4])
#: A line whose strength is probably under this is left out. The sides of a barrier share less data, which costs more
#: accuracy than so slight a crease gains.
_MIN_STRENGTH = 1.0
#: The strength at which the smooth fit and the kriged height count equally.
_EVEN_STRENGTH = 50.0
#: A station is placed at every so many samples of a line, which is about the spacing of the data.
_SAMPLES_PER_STATION = 4
#: The number of nearest segments whose creases a station allows for. More reach farther, and cost more.
_SEGMENTS = 48
#: The distance over which the size of a crease stays alike, as a multiple of the radius of a station's data.
_CORRELATION_LENGTH = 1.5
#: The number of nearest lines that also get the distance to the whole line as a crease function. That function is exact
#: where planes meet along a straight line.
_WHOLE_LINES = 4
#: A line's own likelihood is pooled with that of so many average lines, because a short line says little by itself.
_POOLED_LINES = 3.0
#: The least noise variance, relative to the signal's. It keeps close points with different heights from dominating.
_MIN_NUGGET = 1e-4
#: The number of stations that are solved together.
_BATCH = 128


class Breaklines2d(Constraint):
    """The breaklines `lines`, whose z is NaN. Only their parts within the data's hull are used."""

    def __init__(self, lines: Lines, context: Context) -> None:
        step = context.sampling.longest
        lines = subdivide(simplify(near_data(lines, context.hull).at_height(0.0), step / 200, 1.0), step)
        inside = context.hull.holds(Points(lines.xyz[:, :2]))
        self._lines = lines.with_segments(inside[lines.segments] | inside[lines.segments + 1])
        self._context, self._samples = context, np.empty((0, 3))

    def groups(self) -> Mapping[int, PointGroup]:
        """The heights come from the other data, so they add nothing to the certainty in the error map."""
        return {INFERRED_LINE: replace(standard_groups(None)[BREAKLINE], precedence=15, extra_error=np.inf)}

    def barriers(self) -> Barriers | None:
        """Return the lines, once they have heights. The first fit must be smooth across them."""
        return resampled_as_barriers(self._lines, self._context.hull) if len(self._samples) else None

    def read_first_fit(self, first_fit: Interpolant, feedback: Feedback) -> None:
        """Give the lines their heights, and leave out those that are no creases."""
        if len(self._lines):
            z, creased = _heights_along(self._lines, first_fit, self._context, feedback)
            self._samples = np.column_stack([self._lines.xyz[:, :2], z])[creased[self._lines.line]]
            self._lines = self._lines.take(creased)

    def adjust_samples(self, samples: Samples) -> Samples:
        return {**samples, INFERRED_LINE: self._samples} if len(self._samples) else samples


def _heights_along(
    lines: Lines, fit: Interpolant, context: Context, feedback: Feedback
) -> tuple[np.ndarray, np.ndarray]:
    """Return the height at each vertex of the resampled `lines`, from the data of the smooth `fit`, and whether each
    line is more likely than not to be a crease.
    """
    is_station = (np.arange(len(lines.xyz)) - lines.first[lines.line]) % _SAMPLES_PER_STATION == 0
    is_station[lines.last] = True
    stations, spacing = lines.with_vertices(is_station), _SAMPLES_PER_STATION * context.sampling.longest
    pieces = subdivide(simplify(lines, context.sampling.longest / 10, 1.0), 1.5 * spacing)
    starts, stops = (fit.frame.to_unit(pieces.xyz[pieces.segments + end, :2]) for end in (0, 1))
    middles, line = cKDTree((starts + stops) / 2), pieces.line[pieces.segments]
    noise = ((fit.noise or 0.0) / fit.units.span) ** 2
    centres = fit.frame.to_unit(stations.xyz[:, :2])

    def solve(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        feedback.check()
        stencils = fit.stencils_at(stations.xyz[rows, :2])
        offsets, values, present = stencils.offsets, stencils.values, stencils.present
        radius = np.linalg.norm(offsets, axis=2).max(axis=1)[:, None, None] + 1e-12
        # The station itself is the last place.
        places = np.pad(offsets / radius, ((0, 0), (0, 1), (0, 0)))
        near = middles.query(centres[rows], np.arange(min(_SEGMENTS, middles.n)) + 1)[1]
        first, last = ((end[near] - centres[rows, None]) / radius for end in (starts, stops))
        heights, likelihoods = _krige(
            places, values, present, _crease_covariance(places, first, last, line[near]), noise
        )
        # Neighbouring stations share most of their data, so each counts only for its part of it.
        return heights, likelihoods * np.minimum(1, spacing / fit.frame.length / (2 * radius.ravel()))

    solved = ordered_map(solve, chunks(len(centres), _BATCH), context.threads)
    heights, likelihoods = map(np.hstack, zip(*solved, strict=True))
    by_line = np.add.reduceat(likelihoods, stations.first, axis=1)
    pooled = by_line + _POOLED_LINES * by_line.mean(axis=1, keepdims=True)
    weights = softmax(pooled, axis=0)
    creased, weights = weights[_STRENGTHS > _MIN_STRENGTH].sum(axis=0) > 0.5, weights[:, stations.line]
    # The smooth fit has a tuned kernel, and is better than kriging with the thin-plate spline unless creases dominate.
    # So a weak crease only adds its offset to that fit, and a strong one gives the height by itself.
    kept = (_EVEN_STRENGTH / (_EVEN_STRENGTH + _STRENGTHS)) @ weights
    heights = fit.units.offset + fit.units.span * heights
    rest, vertices = (weights * heights).sum(axis=0) - kept * heights[0], np.arange(len(lines.xyz))
    kept, rest = (np.interp(vertices, vertices[is_station], values) for values in (kept, rest))
    return kept * next(fit.evaluate([Scattered(lines.xyz[:, :2])], False, feedback))[0] + rest, creased


def _crease_covariance(places: np.ndarray, starts: np.ndarray, stops: np.ndarray, line: np.ndarray) -> np.ndarray:
    """Return the covariance (p, n, n) at `places` (p, n, 2) of creases along segments from `starts` to `stops`.

    Those are (p, s, 2), and `line` (p, s) says which line each belongs to. At a distance d from a segment's line, and
    at the distances a and b along it from the two ends, the crease function is ``d * (b / r_b - a / r_a) / 2``, where r
    is the distance to an end. Beside the segment that is close to d, and beyond its ends it vanishes smoothly.
    """
    lengths = np.linalg.norm(stops - starts, axis=2, keepdims=True) + 1e-300
    along = (stops - starts) / lengths
    across = along[:, :, ::-1] * (-1, 1)
    a, d = ((starts * axis).sum(axis=2)[:, None] - places @ axis.transpose(0, 2, 1) for axis in (along, across))
    b, d = a + lengths.transpose(0, 2, 1), np.abs(d) + 1e-12
    creases = d * (b / np.sqrt(b * b + d * d) - a / np.sqrt(a * a + d * d)) / 2
    correlation = np.exp(-_distances((starts + stops) / 2) / _CORRELATION_LENGTH) * (line[:, :, None] == line[:, None])
    covariance = creases @ correlation @ creases.transpose(0, 2, 1)
    to_segments, remaining = d * d + (np.maximum(a, 0) + np.minimum(b, 0)) ** 2, np.ones(line.shape, bool)
    for _ in range(_WHOLE_LINES):
        rows = np.flatnonzero(remaining.any(axis=1))
        own = line[rows] == line[rows, remaining[rows].argmax(axis=1), None]
        to_line = np.sqrt(np.where(own[:, None], to_segments[rows], np.inf).min(axis=2))
        covariance[rows] += to_line[:, :, None] * to_line[:, None]
        remaining[rows] &= ~own
    return covariance


def _krige(
    places: np.ndarray, values: np.ndarray, present: np.ndarray, creases: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each strength and each of p stations, the height there and the log-likelihood of its data.

    `places` (p, n + 1, 2) are the data's and then the station's, within the unit disc. `values` (p, n) count where
    `present`. `creases` is the covariance at a strength of 1, and `noise` the variance of the values.
    """
    count = present.sum(axis=1, keepdims=True)
    mean = values.sum(axis=1, keepdims=True) / count
    values = (values - mean) * present
    distances = _distances(places) + 1e-12
    smooth = distances**2 * np.log(distances) + TREND_VARIANCE * (1 + places @ places.transpose(0, 2, 1))
    freedom = np.maximum(1, count[:, 0] - 3)

    def solve(strength: float, nugget: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the heights, the most likely signal variances, and the log-likelihoods at those variances."""
        covariance = smooth + strength * creases
        matrix = covariance[:, :-1, :-1] * (present[:, :, None] & present[:, None])
        np.einsum("pii->pi", matrix)[...] += np.where(present, nugget[:, None], 1.0)
        coefficients = np.linalg.solve(matrix, values[:, :, None])[:, :, 0]
        variance = np.abs((coefficients * values).sum(axis=1)) / freedom + 1e-24
        likelihood = -0.5 * (np.linalg.slogdet(matrix)[1] + freedom * np.log(variance))
        return (covariance[:, -1, :-1] * coefficients).sum(axis=1), variance, likelihood

    nugget = np.full(len(places), _MIN_NUGGET)
    for _ in range(2):
        nugget = _MIN_NUGGET + np.minimum(noise / solve(0.0, nugget)[1], 100.0)
    heights, _, likelihoods = map(np.array, zip(*(solve(strength, nugget) for strength in _STRENGTHS), strict=True))
    return heights + mean.T, likelihoods


def _distances(places: np.ndarray) -> np.ndarray:
    """Return the distances (p, n, n) between the `places` (p, n, 2) of each row."""
    dx, dy = (axis[:, :, None] - axis[:, None] for axis in places.transpose(2, 0, 1))
    return np.sqrt(dx * dx + dy * dy)


# The check that finds breaklines which cross at different heights, as at a bridge.

#: The least difference in height at a crossing that is reported, as a fraction of the data's range of heights. Less
#: would name crossings where straight segments merely cut across uneven ground.
_MIN_DIFFERENCE = 0.02
#: The difference must also exceed this many of the lines' stated standard errors.
_STANDARD_ERRORS = 3.0


def breakline_crossings(
    lines: Lines, one: np.ndarray, other: np.ndarray, data: Dataset, relief: float
) -> list[Finding]:
    """Find the pairs of breaklines that cross at clearly different heights.

    `lines` are the contours of `data`, which are ignored, and then its breaklines. Only the pairs of segments
    ``one[i]`` and ``other[i]`` are tested, which the caller has found to be close. `relief` is the range of heights.
    """
    line = lines.line[lines.segments]
    both = np.minimum(line[one], line[other]) >= len(data.contours)
    one, other, here, there = intersections(lines, one[both], other[both])
    origins = lines.origins[line[one]], lines.origins[line[other]]
    error = np.hypot(*(np.nan_to_num(data.errors_of(numbers)) for numbers in origins))
    wrong = np.flatnonzero(np.abs(here - there)[:, 2] > np.maximum(_MIN_DIFFERENCE * relief, _STANDARD_ERRORS * error))
    if not len(wrong):
        return []
    details = [
        as_height(here[k, 2]) + " meets " + as_height(there[k, 2]) + f" of {data.origins.label(origins[1][k])}"
        for k in wrong[:MAX_PLACES]
    ]
    subject = "pair of breaklines crosses", "pairs of breaklines cross"
    rest = (
        " at different heights, so the surface cannot pass through both. Unless one is a bridge, which should be left "
        "out, a height is wrong."
    )
    places = data.origins.places(origins[0][wrong], here[wrong], details)
    return [Finding("breakline_crossing", subject, rest, places, len(wrong))]
