"""Guides: heights between the contours, at which the ground is expected once its band is known."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ..engine.feedback import Feedback
from ..engine.interpolant import Interpolant, box_of
from ..engine.parallel import chunks, ordered_map
from ..engine.sites import Errors, Frame, build_tree, snap
from ..engine.targets import Scattered
from .bands import Bands
from .lines import Lines

#: Along a contour the ground looks smoother than it is. The first fit's standard error, as a share of the band's width,
#: is raised to this power, which did best on six kinds of terrain; less pulls the guides to the middle, into terraces.
_ERROR_POWER = 0.55
#: Where the first fit stays within this share of the band from its edge, or leaves it, the contours nearby say nothing
#: of the slope. Its error is then taken as at least this share of the band, from a clearance of so many samples on.
_AT_EDGE, _BLIND_ERROR, _BLIND_CLEARANCE = 0.05, 0.25, 3.0
#: Ground tends to be steeper at its contours than between them, but on an even slope that pull shows as terraces. It is
#: withheld where the first fit is within the first of these shares of the band from an even slope, and whole from the
#: second. That costs about 3% in RMSE.
_EVEN, _UNEVEN = 0.02, 0.12
#: The share of the places around a guide whose band must be sure. In an unmapped gap some look sure by chance.
_SURE_SHARE = 0.6
#: A guide keeps this many sample spacings from the data. Closer ones show the samples as bumps.
_CLEARANCE = 0.6
#: Guides that are evaluated together, from south to north.
_STRIP = 200_000
#: A contour's standard error, as a share of the interval. With less, its small wiggles show as beads in a hillshade.
_CONTOUR_ERROR = 0.025
#: For the error map, which these fit to the true errors on six kinds of terrain: the relief that hides between contours
#: as a share of the interval, and a factor with the power of the ground's roughness that it grows by.
_HIDDEN, _FACTOR, _ROUGHNESS_POWER = 0.2, 1.2, 0.46


def contour_errors(bands: Bands) -> Errors:
    """The rougher the ground is for its interval, the more often a scan line meets the level that it has just left."""
    face, seen = bands.sightings
    returns = np.sum(bands.levels[face >> 1] == bands.levels[seen >> 1])
    factor = _FACTOR * ((returns + 1) / (len(face) + 3)) ** _ROUGHNESS_POWER
    interval = bands.sides.interval
    return Errors(0.0, _CONTOUR_ERROR * interval, interval, _HIDDEN * interval, factor)


def place_guides(
    contours: Lines, bands: Bands, first_fit: Interpolant, spacing: float, threads: int | None, feedback: Feedback
) -> np.ndarray:
    """Guides (k, 3), about as far from each other as from the data, at the first fit's mean within their bands."""
    xy, low, high = bands.candidates()
    if not len(xy):
        return np.empty((0, 3))
    unit, step = snap(first_fit.frame.to_unit(xy)), spacing / first_fit.frame.length

    def measure(part: slice) -> np.ndarray:
        feedback.check()
        return first_fit.sites.tree.query(unit[part])[0]

    clearance = np.concatenate(list(ordered_map(measure, chunks(len(xy), 50_000), threads))) / step
    kept = np.flatnonzero(clearance > _CLEARANCE)
    kept = kept[_spread_out(unit[kept] / step, clearance[kept], np.isfinite(low[kept]))]
    if not len(kept):
        return np.empty((0, 3))
    kept = kept[np.argsort(unit[kept, 1], kind="stable")]
    strips = chunks(len(kept), _STRIP)
    fitted = first_fit.evaluate((Scattered(xy[kept[strip]]) for strip in strips), True, feedback, len(strips))
    mean, error = (np.concatenate(parts) for parts in zip(*fitted, strict=True))
    low, width = low[kept], (high - low)[kept]
    even = _even_slope(contours, xy[kept], low, low + width, threads, feedback)
    shares = _expected((mean - low) / width, error / width, even, clearance[kept])
    return np.column_stack([xy[kept], low + width * shares])


def _expected(mean: np.ndarray, error: np.ndarray, even: np.ndarray, clearance: np.ndarray) -> np.ndarray:
    """All heights are shares of the band: the first fit's `mean` and `error`, and that of an `even` slope."""
    # Overshooting the band is the fit's fault, and no sign that the ground lies at its very edge.
    mean = np.clip(mean, 0, 1)
    blind = np.clip(1 - np.minimum(mean, 1 - mean) / _AT_EDGE, 0, 1) * np.minimum(1, clearance / _BLIND_CLEARANCE)
    expected = truncated_mean(mean, np.maximum(error**_ERROR_POWER, _BLIND_ERROR * blind))
    no_terrace = np.clip(expected, np.minimum(mean, even), np.maximum(mean, even))
    uneven = np.maximum(np.clip((np.abs(mean - even) - _EVEN) / (_UNEVEN - _EVEN), 0, 1), blind)
    return no_terrace + uneven * (expected - no_terrace)


def _even_slope(
    contours: Lines, xy: np.ndarray, low: np.ndarray, high: np.ndarray, threads: int | None, feedback: Feedback
) -> np.ndarray:
    """The share of the way from the nearest contour at `low` to the nearest at `high`."""
    levels = np.unique(contours.levels)
    frame = Frame.around(*box_of(contours.xyz[:, :2]))
    # The third coordinate puts each level far from all others.
    tree = build_tree(
        np.column_stack([frame.to_unit(contours.xyz[:, :2]), 4.0 * np.searchsorted(levels, contours.xyz[:, 2])])
    )

    def measure(part: slice) -> np.ndarray:
        feedback.check()
        distances = []
        for edge in (low[part], high[part]):
            rank = np.searchsorted((levels[1:] + levels[:-1]) / 2, edge)
            drawn = np.abs(levels[rank] - edge) < 0.3 * (high - low)[part]
            distances.append(
                np.where(drawn, tree.query(np.column_stack([frame.to_unit(xy[part]), 4.0 * rank]))[0], 4.0)
            )
        return distances[0] / (distances[0] + distances[1])

    return np.concatenate(list(ordered_map(measure, chunks(len(xy), 20_000), threads)))


def truncated_mean(mean: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The mean of a normal distribution, with its own `mean` from 0 to 1, that is known to lie from 0 to 1."""
    error = np.clip(error, 1e-9, 1e3)
    low, high = -mean / error, (1 - mean) / error
    return mean + error * (np.exp(-0.5 * low**2) - np.exp(-0.5 * high**2)) / np.sqrt(2 * np.pi) / (
        ndtr(high) - ndtr(low)
    )


def _spread_out(xy: np.ndarray, clearance: np.ndarray, sure: np.ndarray) -> np.ndarray:
    """The `sure` place with most clearance in each cell of a lattice that grows with the clearance."""
    level = np.log2(np.maximum(clearance, 1.0)).astype(np.int32)
    col, row = (np.ldexp(np.maximum(xy[:, axis], 0), -level).astype(np.int64) for axis in (0, 1))
    # The last two bits tell apart the four cells of a block.
    cells = level.astype(np.int64) << 56 | col >> 1 << 29 | row >> 1 << 2 | (col & 1) << 1 | row & 1
    order = np.lexsort((-clearance, cells))
    block = np.cumsum(np.diff(cells[order] >> 2, prepend=-1) != 0) - 1
    order = order[sure[order] & (np.bincount(block, sure[order]) >= _SURE_SHARE * np.bincount(block))[block]]
    return order[np.diff(cells[order], prepend=-1) != 0]
