"""Breaklines without heights, which take theirs from the data on both sides.

A smooth first fit rounds off a crease, so it is too high along a valley and too low along a ridge. The height is
therefore estimated at *stations* along the lines, by kriging with the covariance

    thin-plate spline + linear trend + strength * sum over segments i, j of crease_i(x) C_ij crease_j(y)

where ``crease_i`` is a function whose slope jumps across segment i and is smooth elsewhere, and C correlates the
segments of one line. The *strength* is averaged over a few values by their likelihood. A line across which the data
show no change of slope is left out, and the others then act as any breakline does.
`Constraint` describes the hooks and their terms.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import softmax

from ..geometry.lines import Lines
from ..geometry.places import Points
from ..geometry.resample import simplify, subdivide
from ..rbf.barriers import Barriers
from ..rbf.groups import PointGroup
from ..rbf.interpolant import Interpolant
from ..rbf.kernels import TREND_VARIANCE
from ..rbf.targets import Scattered
from ..runtime.feedback import Feedback
from ..runtime.parallel import chunks, ordered_map
from .barriers import near_data, resampled_as_barriers
from .base import Constraint, Context, Samples
from .groups import BREAKLINE, INFERRED_LINE, standard_groups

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
