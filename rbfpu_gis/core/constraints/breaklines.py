"""Breaklines: the ground passes through them, and its slope may change across them.

A spline carries a bank's slope on past its edge, where the real ground has a crease. To stop that overshoot,
*pseudo-observations* (added samples) are placed beside the lines wherever a provisional *first fit* shows it.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay, QhullError

from ..geometry.lines import Lines
from ..rbf.interpolant import Interpolant
from ..rbf.sites import build_tree
from ..rbf.targets import Scattered
from ..runtime.feedback import Feedback
from .base import Constraint, Context, Samples
from .groups import BREAKLINE
from .placement import choose_evenly

#: The number of other samples that are triangulated with each sample of a breakline. It must reach both sides.
_NEIGHBOURS = 12
#: Where pseudo-observations are tried in a triangle: at these fractions of the way from each side's midpoint to the
#: opposite corner.
_FRACTIONS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2])
#: The least overshoot that gets a pseudo-observation, as a fraction of the data's range of heights.
_LEAST_OVERSHOOT = 1e-3


class Breaklines(Constraint):
    """The breaklines `lines`, resampled so that each vertex is a sample."""

    lines: Lines

    def __init__(self, lines: Lines, context: Context) -> None:
        self.lines, self._context = lines, context

    def samples(self) -> Samples:
        return {BREAKLINE: self.lines.xyz}

    def pseudo_observations(self, samples: Samples, first_fit: Interpolant, feedback: Feedback) -> np.ndarray:
        """Stop overshoot beside all the samples of the group BREAKLINE, unless the user asked for smoothing."""
        context = self._context
        if context.method.method != "auto" or context.method.smoothing or not len(samples[BREAKLINE]):
            return np.empty((0, 3))
        return _against_overshoot(first_fit, context.sampling.shortest, context.threads, feedback)


def _against_overshoot(first_fit: Interpolant, spacing: float, threads: int | None, feedback: Feedback) -> np.ndarray:
    """Return pseudo-observations (k, 3) that keep the surface within the heights of each triangle at a breakline.

    The triangles are the Delaunay triangulation of the first fit's samples. `spacing` is that of the samples along
    lines.
    """
    sites = first_fit.sites
    on_lines, others = np.flatnonzero(sites.groups == BREAKLINE), np.flatnonzero(sites.groups != BREAKLINE)
    if len(others):
        near = build_tree(sites.points[others]).query(sites.points[on_lines], min(_NEIGHBOURS, len(others)))[1]
        others = others[np.unique(near)]
    used = np.concatenate([on_lines, others])
    try:
        triangles = Delaunay(sites.tree.data[used]).simplices
    except QhullError:  # All the sites are collinear, so nothing lies beside the line.
        return np.empty((0, 3))
    triangles = np.sort(used[triangles[triangles.min(axis=1) < len(on_lines)]], axis=1)
    corners, heights = sites.points[triangles], sites.values[triangles] * first_fit.units.span + first_fit.units.offset
    sides = (corners.sum(axis=1, keepdims=True) - corners) / 2
    places = sides[:, :, None] + (corners - sides)[:, :, None] * _FRACTIONS[:, None]
    xy = first_fit.frame.from_unit(places.reshape(-1, 2))
    kept, _ = choose_evenly(xy, np.ones(len(xy), bool), first_fit, spacing, threads, feedback)
    fitted = next(first_fit.evaluate([Scattered(xy[kept])], False, feedback))[0]
    around = heights[kept // (3 * len(_FRACTIONS))]
    clamped = np.clip(fitted, around.min(axis=1), around.max(axis=1))
    return np.column_stack([xy[kept], clamped])[np.abs(clamped - fitted) > _LEAST_OVERSHOOT * first_fit.units.span]
