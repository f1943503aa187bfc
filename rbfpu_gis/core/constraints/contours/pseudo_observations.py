"""Pseudo-observations between contours: added samples at the height that is expected once the band is known.

The *band* of a place is the range of heights between the contours around it. A *relative* height is 0 at the band's
bottom and 1 at its top. The *first fit* is a provisional surface through the real samples, and a place's *clearance* is
its distance from the nearest of those. The *linear height* interpolates by distance between the nearest contour below
and the nearest above. A *spot height* is any real sample that is not on a contour.

The expected height is the mean of the first fit's normal distribution, shifted a little towards the linear height
and truncated to the band. It is then limited, so that it makes no terraces and no steep steps beside a contour, and
gives way to a spot height that contradicts the band.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtr

from ...geometry.lines import Lines
from ...rbf.interpolant import Interpolant
from ...rbf.sites import Frame, build_tree, snap
from ...rbf.targets import Scattered
from ...runtime.arrays import bounding_box
from ...runtime.feedback import Feedback
from ...runtime.parallel import chunks, in_chunks, ordered_map, thread_count
from .bands import Bands

#: The power to which the first fit's standard error, relative to the band, is raised, on the roughest ground and on the
#: smoothest. That enlarges it, because the ground looks smoother along a contour than it is. Less pulls heights to the
#: middle of the band, which makes terraces.
_ERROR_POWER_RANGE = (0.46, 0.62)
#: The weight of the linear height against the first fit. It is the cruder estimate, but its errors are different ones,
#: and it never overshoots.
_LINEAR_WEIGHT = 0.08
#: Where the first fit is within this fraction of the band from the linear height, the result stays between the two.
#: Ground tends to be steeper at its contours than between them, but on a uniform slope a pull towards the middle of the
#: band shows as terraces. Avoiding them costs a little in RMSE.
_LINEAR_DEPARTURE = 0.02
#: From this departure on, the result is the full expected height. In between, the two rules are blended.
_NONLINEAR_DEPARTURE = 0.09
#: The greatest slope from a pseudo-observation to its nearest contour, as a multiple of the linear slope between the
#: contours.
_MAX_SLOPE_RATIO = 2.5
#: The same limit for flats and summits, where there is no linear slope. The relative height may differ from the nearest
#: contour's by this multiple of the fraction of the way across the flat.
_MAX_RISE_ON_FLATS = 2.5
#: The clearance, in sample spacings, beyond which a pseudo-observation is kept however little it changes the first fit.
_FAR = 3.0
#: The least change to the first fit, as a fraction of the band, for which a nearer one is worth its cost in time.
_NEGLIGIBLE = 0.015
#: The least distance from a pseudo-observation to a contour's loose end, as a multiple of its clearance.
_LOOSE_END_CLEARANCE = 1.5
#: The same for the bridge across a gap at a label.
_BRIDGE_CLEARANCE = 0.8
#: A position lies in a survey if this many points are nearer to it than any contour. With fewer, spot heights would
#: pass for a survey.
_SURVEY_POINTS = 3
#: The number of positions at which the first fit is evaluated at a time. More take more memory.
_STRIP = 200_000


def between_contours(
    contours: Lines,
    spots: np.ndarray,
    bands: Bands,
    first_fit: Interpolant,
    smoothness: float,
    spacing: float,
    threads: int | None,
    feedback: Feedback,
) -> np.ndarray:
    """Return pseudo-observations (k, 3) that are about as far from each other as from the samples.

    `spots` (n, 3) are the spot heights, and `smoothness` is that of the ground, from 0 to 1. `spacing` is that of the
    samples along the `contours`.
    """
    xy, low, high, clearance, way_across = _positions(bands, first_fit, spacing, threads, feedback)
    if not len(xy):
        return np.empty((0, 3))
    strips = chunks(len(xy), _STRIP)
    fitted = first_fit.evaluate((Scattered(xy[strip]) for strip in strips), True, feedback, len(strips))
    mean, error = (np.concatenate(parts) for parts in zip(*fitted, strict=True))
    # From here on, heights are relative to the band.
    mean, error = (
        (mean - low) / (high - low),
        (error / (high - low)) ** np.interp(smoothness, (0, 1), _ERROR_POWER_RANGE),
    )
    # An overshoot is an artefact of the first fit, and no evidence that the ground lies at the band's very edge.
    clamped = np.clip(mean, 0, 1)
    least_change = np.where(clearance > _FAR, -1.0, _NEGLIGIBLE)
    # The linear height is costly, and changes little where the band does not, so filter before it.
    rows = np.flatnonzero(np.abs(truncated_mean(clamped, error) - mean) > least_change)
    xy, low, high, mean, error, clamped, least_change, way_across = (
        a[rows] for a in (xy, low, high, mean, error, clamped, least_change, way_across)
    )
    to_low, to_high = _distances_to_edges(contours, xy, low, high, threads, feedback)
    linear = to_low / (to_low + to_high + 1e-30)
    # A linear height at the band's very edge means a summit or a pit, of which it says nothing.
    weight = np.minimum(_LINEAR_WEIGHT, np.minimum(linear, 1 - linear))
    expected = truncated_mean(clamped + weight * (linear - clamped), error)
    no_terrace = np.clip(expected, np.minimum(clamped, linear), np.maximum(clamped, linear))
    # Where the first fit stays near an edge of the band, it is itself a terrace, and gets the full correction.
    terracing = 1 - np.minimum(clamped, 1 - clamped) / (np.minimum(linear, 1 - linear) / 2 + 1e-9)
    nonlinearity = np.clip(
        np.maximum(
            (np.abs(clamped - linear) - _LINEAR_DEPARTURE) / (_NONLINEAR_DEPARTURE - _LINEAR_DEPARTURE), terracing
        ),
        0,
        1,
    )
    height = no_terrace + nonlinearity * (expected - no_terrace)
    most = np.maximum(_MAX_SLOPE_RATIO * np.minimum(linear, 1 - linear), _MAX_RISE_ON_FLATS * way_across)
    height = np.clip(
        height, np.minimum(clamped, 1 - most) * (linear > 0.5), np.where(linear > 0.5, 1, np.maximum(clamped, most))
    )
    if len(spots) and len(xy):
        spot, weight = _nearest_spots(contours, spots, xy, np.minimum(to_low, to_high), threads)
        # A spot height outside its band shows that a contour is missing, so nearby the ground stays between
        # that height and the first fit instead. It counts fully from one band outside: less may be a small knoll.
        spot = (spot - low) / (high - low)
        weight *= np.clip(np.maximum(-spot, spot - 1), 0, 1)
        height += weight * (np.clip(height, np.minimum(mean, spot), np.maximum(mean, spot)) - height)
    return np.column_stack([xy, low + (high - low) * height])[np.abs(height - mean) > least_change]


def _positions(
    bands: Bands, first_fit: Interpolant, spacing: float, threads: int | None, feedback: Feedback
) -> tuple[np.ndarray, ...]:
    """Return the positions (k, 2) for pseudo-observations, from south to north, and four arrays (k,) about them.

    These are the low and the high of the band, the clearance in sample spacings, and the clearance as a fraction of the
    width of the ground between the contours.
    """
    xy, low, high, width = bands.candidates()
    kept, clearance = choose_evenly(xy, np.isfinite(low), first_fit, spacing, threads, feedback)
    # A contour that ends inside the map may continue undrawn, and a bridge is a guess, so the band there is not known.
    for places, least in ((bands.loose_ends, _LOOSE_END_CLEARANCE), (bands.bridges[:, :2], _BRIDGE_CLEARANCE)):
        if len(places):
            clear = cKDTree(places).query(xy[kept])[0] > least * spacing * clearance
            kept, clearance = kept[clear], clearance[clear]
    return xy[kept], low[kept], high[kept], clearance, clearance * spacing / width[kept]


def _nearest_spots(
    contours: Lines, spots: np.ndarray, xy: np.ndarray, to_contour: np.ndarray, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the height (k,) of the spot height nearest to each of `xy` (k, 2), and its weight (k,) there.

    A spot height has a weight only within the largest circle around it that holds no contour. The weight rises from 0
    at that circle's rim to 1 at a depth of `to_contour` (k,), the position's own distance from the contours.
    """
    frame, workers = Frame.around(*bounding_box(contours.xyz[:, :2])), thread_count(threads)
    # Sorting breaks ties between equally near spot heights whatever their order in the input.
    spots = spots[np.lexsort(spots.T)]
    tree = build_tree(frame.to_unit(spots[:, :2]))
    distances, nearest = tree.query(snap(frame.to_unit(xy)), workers=workers)
    used, which = np.unique(nearest, return_inverse=True)
    radii = build_tree(frame.to_unit(contours.xyz[:, :2])).query(tree.data[used], workers=workers)[0][which]
    return spots[nearest, 2], np.clip((radii - distances) * frame.length / to_contour, 0, 1)


def _distances_to_edges(
    contours: Lines, xy: np.ndarray, low: np.ndarray, high: np.ndarray, threads: int | None, feedback: Feedback
) -> np.ndarray:
    """Return the distances (2, k) from `xy` (k, 2) to the nearest contour at `low`, and to the nearest at `high`."""
    levels, frame = np.unique(contours.levels), Frame.around(*bounding_box(contours.xyz[:, :2]))
    rank = np.searchsorted(levels, contours.xyz[:, 2])
    order = np.argsort(rank, kind="stable")
    at_level = np.split(frame.to_unit(contours.xyz[:, :2])[order], np.flatnonzero(np.diff(rank[order])) + 1)
    edges, targets = np.concatenate([low, high]), np.tile(snap(frame.to_unit(xy)), (2, 1))
    nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, edges)
    # A summit has no contour at the top of its band, which then counts as far away.
    has_contour = np.flatnonzero(np.abs(levels[nearest] - edges) < 0.3 * np.tile(high - low, 2))
    has_contour = has_contour[np.argsort(nearest[has_contour], kind="stable")]
    distances = np.full(len(edges), 4.0)

    def measure(rows: np.ndarray) -> None:
        feedback.check()
        distances[rows] = build_tree(at_level[nearest[rows[0]]]).query(targets[rows])[0]

    by_level = np.split(has_contour, np.flatnonzero(np.diff(nearest[has_contour])) + 1)
    list(ordered_map(measure, filter(len, by_level), threads))
    return distances.reshape(2, -1) * frame.length


def truncated_mean(mean: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the mean of a normal distribution truncated to [0, 1].

    Its own `mean` is in that range, and `error` is its standard deviation.
    """
    error = np.clip(error, 1e-9, 1e3)
    low, high = -mean / error, (1 - mean) / error
    return mean + error * (np.exp(-0.5 * low**2) - np.exp(-0.5 * high**2)) / np.sqrt(2 * np.pi) / (
        ndtr(high) - ndtr(low)
    )


def away_from_surveys(xyz: np.ndarray, contours: Lines, points: np.ndarray, threads: int | None) -> np.ndarray:
    """Return the pseudo-observations `xyz` (k, 3) without those that lie among the surveyed `points` (n, 3).

    There the points say more than the band does, which may not even hold: soundings go on below the last contour.
    """
    if len(points) < _SURVEY_POINTS or not len(xyz):
        return xyz
    xy, workers = xyz[:, :2], thread_count(threads)
    to_survey = build_tree(points[:, :2]).query(xy, [_SURVEY_POINTS], workers=workers)[0][:, 0]
    return xyz[build_tree(contours.xyz[:, :2]).query(xy, workers=workers)[0] <= to_survey]


# Choosing evenly spread positions for pseudo-observations from many candidates.
#
# A *pseudo-observation* is a sample that is added to steer the surface. A position's *clearance* is its distance from
# the nearest real sample.

#: The least clearance of a pseudo-observation, in sample spacings. Closer ones make the samples show as bumps.
_CLEARANCE = 0.6
#: The fraction of the candidates around a pseudo-observation that must be reliable. In an unmapped gap, a few look
#: reliable by chance.
_RELIABLE_FRACTION = 0.6


def choose_evenly(
    xy: np.ndarray, reliable: np.ndarray, fit: Interpolant, spacing: float, threads: int | None, feedback: Feedback
) -> tuple[np.ndarray, np.ndarray]:
    """Choose `reliable` (k,) candidates of `xy` (k, 2) that are about as far from each other as from the `fit`'s
    samples.

    Returns their indices, from south to north, and their clearances as multiples of the sample `spacing`.
    """
    unit, step = snap(fit.frame.to_unit(xy)), spacing / fit.frame.length

    def measure(part: slice) -> np.ndarray:
        feedback.check()
        return fit.sites.tree.query(unit[part])[0]

    clearance = in_chunks(measure, len(xy), 50_000, threads) / step
    kept = np.flatnonzero(clearance > _CLEARANCE)
    kept = kept[_one_per_cell(unit[kept] / step, clearance[kept], reliable[kept])]
    kept = kept[np.argsort(unit[kept, 1], kind="stable")]
    return kept, clearance[kept]


def _one_per_cell(xy: np.ndarray, clearance: np.ndarray, reliable: np.ndarray) -> np.ndarray:
    """Return the index of the reliable candidate with the most clearance in each cell of a lattice.

    `xy` and `clearance` are in sample spacings. A candidate's cell has a side of its clearance, rounded down to a power
    of two. A block of two by two cells yields nothing if too few of its candidates are reliable.
    """
    level = np.log2(np.maximum(clearance, 1.0)).astype(np.int32)
    col, row = (np.ldexp(np.maximum(xy[:, axis], 0), -level).astype(np.int64) for axis in (0, 1))
    # The last two bits tell apart the four cells of a block.
    cells = level.astype(np.int64) << 56 | col >> 1 << 29 | row >> 1 << 2 | (col & 1) << 1 | row & 1
    order = np.lexsort((-clearance, cells))
    block = np.cumsum(np.diff(cells[order] >> 2, prepend=-1) != 0) - 1
    order = order[
        reliable[order] & (np.bincount(block, reliable[order]) >= _RELIABLE_FRACTION * np.bincount(block))[block]
    ]
    return order[np.diff(cells[order], prepend=-1) != 0]
