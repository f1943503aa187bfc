"""What breaklines, cliffs and shores share: they are *barriers*, which the interpolator's fits do not reach across.

The ground on each side of a barrier is fitted to the data on that side alone (see `rbf.barriers`).
"""

from __future__ import annotations

import numpy as np

from ..geometry.lines import Lines
from ..geometry.regions import Hull
from ..geometry.resample import simplify
from ..rbf.barriers import Barriers
from ..rbf.interpolant import Interpolant
from ..rbf.targets import Scattered
from ..runtime.feedback import SILENT, Feedback

#: How far from a line the ground "beside" it lies, as a fraction of the data's extent. It only has to exceed round-off.
BESIDE = 1e-6


def as_barriers(lines: Lines) -> Barriers:
    """Return `lines` as barriers that hold fully up to their ends, and are not joined to each other."""
    ends = np.zeros((len(lines), 2))
    return Barriers(lines.xyz[:, :2], lines.offsets, ends, ends.astype(bool), np.zeros(len(lines), bool))


def resampled_as_barriers(lines: Lines, hull: Hull) -> Barriers:
    """Return resampled `lines` as barriers, without the vertices in their straight stretches, which only cost time."""
    return as_barriers(simplify(lines.at_height(0.0), 1e-3 * BESIDE * hull.extent, 1.0))


def near_data(lines: Lines, hull: Hull) -> Lines:
    """Return the stretches of `lines` that come within a quarter of the data's extent of its bounding box."""
    start, stop, margin = lines.xyz[lines.segments, :2], lines.xyz[lines.segments + 1, :2], hull.extent / 4
    near = (np.maximum(start, stop) >= hull.box[0] - margin) & (np.minimum(start, stop) <= hull.box[1] + margin)
    return lines.with_segments(near.all(axis=1))


def left_normals(lines: Lines) -> np.ndarray:
    """Return the unit vector (n, 2) to the left of each vertex of `lines`. At a bend it bisects the angle."""
    steps = np.diff(lines.xyz[:, :2], axis=0)[lines.segments] / (lines.lengths[:, None] + 1e-300)
    along = np.zeros((len(lines.xyz), 2))
    along[lines.segments] += steps
    along[lines.segments + 1] += steps
    first, last = lines.first[lines.closed], lines.last[lines.closed]
    along[first] = along[last] = along[first] + along[last]
    return along[:, ::-1] * (-1, 1) / (np.hypot(*along.T)[:, None] + 1e-300)


def ground_at(fit: Interpolant, xy: np.ndarray, feedback: Feedback = SILENT) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights (k,) of the `fit` at the places `xy` (k, 2), and their standard errors (k,)."""
    z, sigma = next(fit.evaluate([Scattered(xy)], True, feedback))
    return z, np.asarray(sigma)


def ground_beside(
    fit: Interpolant, xy: np.ndarray, normals: np.ndarray, feedback: Feedback = SILENT
) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights (2, k) of the `fit` just left and right of the places `xy` (k, 2), and their variances (2, k).

    The places lie on barriers, whose `normals` (k, 2) point to the left. The variances are never quite zero.
    """
    step = BESIDE * fit.frame.length * normals
    z, sigma = ground_at(fit, np.vstack([xy + step, xy - step]), feedback)
    return z.reshape(2, -1), sigma.reshape(2, -1) ** 2 + (1e-9 * fit.units.span) ** 2
