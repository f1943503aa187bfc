"""Guides: heights between the contours, at which the ground is expected once its band is known."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from ..engine.feedback import Feedback
from ..engine.interpolant import Interpolant
from ..engine.parallel import chunks, ordered_map
from ..engine.sites import snap
from ..engine.targets import Scattered
from .bands import Bands

#: Along a contour the ground looks smoother than it is, so a first fit's error is this many times what it claims.
_INFLATION = 2.0
#: A guide keeps this many sample spacings from the data. Closer ones show the samples as bumps.
_CLEARANCE = 0.6
#: Guides that are evaluated together, from south to north.
_STRIP = 200_000


def place_guides(
    bands: Bands, first_fit: Interpolant, spacing: float, threads: int | None, feedback: Feedback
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
    kept = kept[_spread_out(unit[kept] / step, clearance[kept])]
    kept = kept[np.argsort(unit[kept, 1], kind="stable")]
    strips = chunks(len(kept), _STRIP)
    fitted = first_fit.evaluate((Scattered(xy[kept[strip]]) for strip in strips), True, feedback, len(strips))
    heights = np.empty(len(kept))
    for strip, (mean, error) in zip(strips, fitted, strict=True):
        heights[strip] = truncated_mean(mean, _INFLATION * np.asarray(error), low[kept[strip]], high[kept[strip]])
    return np.column_stack([xy[kept], heights])


def truncated_mean(mean: np.ndarray, error: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The mean of a normal distribution that is known to lie from `low` to `high`."""
    error = np.clip(error, 1e-4 * (high - low), 1e3 * (high - low))
    # Mirrored into the lower tail, where the distribution function keeps its digits.
    sign = np.where(2 * mean < low + high, -1.0, 1.0)
    near, far = sign * (np.where(sign > 0, (high, low), (low, high)) - mean) / error
    log_near = log_ndtr(near)
    log_mass = log_near + np.log(-np.expm1(log_ndtr(far) - log_near)) + 0.5 * np.log(2 * np.pi)
    shift = np.exp(-0.5 * far**2 - log_mass) - np.exp(-0.5 * near**2 - log_mass)
    return np.clip(mean + sign * error * shift, low, high)


def _spread_out(xy: np.ndarray, clearance: np.ndarray) -> np.ndarray:
    """The place with most clearance in each cell of a lattice that grows with the clearance."""
    level = np.log2(np.maximum(clearance, 1.0)).astype(np.int64)
    col, row = (np.ldexp(xy[:, axis], -level.astype(np.int32)).astype(np.int64) for axis in (0, 1))
    cells = level << 56 | col << 28 | row
    order = np.lexsort((-clearance, cells))
    return order[np.diff(cells[order], prepend=-1) != 0]
