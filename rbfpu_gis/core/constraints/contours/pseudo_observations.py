"""Guides: heights between the contours, at which the ground is expected once its band is known."""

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
from ...runtime.parallel import chunks, ordered_map
from ..spread import spread_out
from .bands import Bands

#: Along a contour the ground looks smoother than it is. The first fit's standard error, as a share of the band's width,
#: is raised to this power, which did best on six groups of terrain; less pulls the guides to the middle, into terraces.
_ERROR_POWER = 0.55
#: Ground tends to be steeper at its contours than between them, but on an even slope that pull shows as terraces. It is
#: withheld where the first fit is within the first of these shares of the band from an even slope, and whole from the
#: second. That costs about 3% in RMSE.
_EVEN, _UNEVEN = 0.02, 0.12
#: Nor is ground pulled from its nearest contour over this many times as steeply as an even slope; or on a flat, by more
#: of the band than this many times its share of the way across.
_STEEPEST, _SOONEST = 2.5, 2.5
#: Within this many sample spacings of the data, a guide is not worth its cost if it departs from the first fit by less
#: than this share of the band.
_FAR, _NEGLIGIBLE = 3.0, 0.015
#: A guide keeps this many times as far from a loose end as from the nearest data.
_PAST_END = 1.5
#: Guides that are evaluated together, from south to north.
_STRIP = 200_000


def between_contours(
    contours: Lines, bands: Bands, first_fit: Interpolant, spacing: float, threads: int | None, feedback: Feedback
) -> np.ndarray:
    """Guides (k, 3), about as far from each other as from the data, for contours sampled at this `spacing`."""
    xy, low, high, clearance, inward = _places(bands, first_fit, spacing, threads, feedback)
    if not len(xy):
        return np.empty((0, 3))
    strips = chunks(len(xy), _STRIP)
    fitted = first_fit.evaluate((Scattered(xy[strip]) for strip in strips), True, feedback, len(strips))
    mean, error = (np.concatenate(parts) for parts in zip(*fitted, strict=True))
    # From here on, heights are shares of the band.
    mean, error = (mean - low) / (high - low), error / (high - low)
    # Overshooting the band is the first fit's fault, and no sign that the ground lies at its very edge.
    expected = truncated_mean(np.clip(mean, 0, 1), error**_ERROR_POWER)
    worth = np.where(clearance > _FAR, -1.0, _NEGLIGIBLE)
    # The even slope is costly to measure, and can only draw a guide back towards the first fit.
    rows = np.flatnonzero(np.abs(expected - mean) > worth)
    xy, low, high, mean, expected, worth, inward = (a[rows] for a in (xy, low, high, mean, expected, worth, inward))
    even, inside = _even_slope(contours, xy, low, high, threads, feedback), np.clip(mean, 0, 1)
    no_terrace = np.clip(expected, np.minimum(inside, even), np.maximum(inside, even))
    # Where the first fit clings to an edge of the band, it is a terrace itself.
    clinging = 1 - np.minimum(inside, 1 - inside) / (np.minimum(even, 1 - even) / 2 + 1e-9)
    uneven = np.clip(np.maximum((np.abs(inside - even) - _EVEN) / (_UNEVEN - _EVEN), clinging), 0, 1)
    share = no_terrace + uneven * (expected - no_terrace)
    most = np.maximum(_STEEPEST * np.minimum(even, 1 - even), _SOONEST * inward)
    share = np.clip(
        share, np.minimum(inside, 1 - most) * (even > 0.5), np.where(even > 0.5, 1, np.maximum(inside, most))
    )
    return np.column_stack([xy, low + (high - low) * share])[np.abs(share - mean) > worth]


def _places(
    bands: Bands, first_fit: Interpolant, spacing: float, threads: int | None, feedback: Feedback
) -> tuple[np.ndarray, ...]:
    """Where guides go, from south to north: positions, bands, and clearances over `spacing` and over the width."""
    xy, low, high, width = bands.candidates()
    kept, clearance = spread_out(xy, np.isfinite(low), first_fit, spacing, threads, feedback)
    if len(bands.loose_ends):
        # Past its loose end a contour may go on undrawn, so the band there is not known.
        clear = cKDTree(bands.loose_ends).query(xy[kept])[0] > _PAST_END * spacing * clearance
        kept, clearance = kept[clear], clearance[clear]
    return xy[kept], low[kept], high[kept], clearance, clearance * spacing / width[kept]


def _even_slope(
    contours: Lines, xy: np.ndarray, low: np.ndarray, high: np.ndarray, threads: int | None, feedback: Feedback
) -> np.ndarray:
    """The share of the way from the nearest contour at `low` to the nearest at `high`."""
    levels, frame = np.unique(contours.levels), Frame.around(*bounding_box(contours.xyz[:, :2]))
    rank = np.searchsorted(levels, contours.xyz[:, 2])
    order = np.argsort(rank, kind="stable")
    at_level = np.split(frame.to_unit(contours.xyz[:, :2])[order], np.flatnonzero(np.diff(rank[order])) + 1)
    edges, targets = np.concatenate([low, high]), np.tile(snap(frame.to_unit(xy)), (2, 1))
    nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, edges)
    # A summit has no contour at the top of its band, which then counts as far away.
    drawn = np.flatnonzero(np.abs(levels[nearest] - edges) < 0.3 * np.tile(high - low, 2))
    drawn = drawn[np.argsort(nearest[drawn], kind="stable")]
    distances = np.full(len(edges), 4.0)

    def measure(rows: np.ndarray) -> None:
        feedback.check()
        distances[rows] = build_tree(at_level[nearest[rows[0]]]).query(targets[rows])[0]

    by_level = np.split(drawn, np.flatnonzero(np.diff(nearest[drawn])) + 1)
    list(ordered_map(measure, filter(len, by_level), threads))
    return distances[: len(xy)] / (distances[: len(xy)] + distances[len(xy) :] + 1e-30)


def truncated_mean(mean: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The mean of a normal distribution, with its own `mean` from 0 to 1, that is known to lie from 0 to 1."""
    error = np.clip(error, 1e-9, 1e3)
    low, high = -mean / error, (1 - mean) / error
    return mean + error * (np.exp(-0.5 * low**2) - np.exp(-0.5 * high**2)) / np.sqrt(2 * np.pi) / (
        ndtr(high) - ndtr(low)
    )
