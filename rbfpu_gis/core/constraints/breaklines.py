"""Guides beside breaklines. A spline carries a bank's slope on past its edge, where the real ground has a crease."""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay, QhullError

from ..rbf.interpolant import Interpolant
from ..rbf.sites import TRACED, build_tree
from ..rbf.targets import Scattered
from ..runtime.feedback import Feedback
from .spread import spread_out

#: Other points taken around each sample of a breakline, enough to reach both sides of it.
_NEIGHBOURS = 12
#: Places are tried at these shares of the way across each triangle, from each of its sides.
_SHARES = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2])
#: An overshoot under this share of the data's relief gets no guide.
_LEAST_OVERSHOOT = 1e-3


def crease_guides(first_fit: Interpolant, spacing: float, threads: int | None, feedback: Feedback) -> np.ndarray:
    """Guides (k, 3) wherever the first fit leaves the heights of a Delaunay triangle that touches a breakline."""
    sites = first_fit.sites
    traced, others = np.flatnonzero(sites.kinds == TRACED), np.flatnonzero(sites.kinds != TRACED)
    if len(others):
        near = build_tree(sites.points[others]).query(sites.points[traced], min(_NEIGHBOURS, len(others)))[1]
        others = others[np.unique(near)]
    used = np.concatenate([traced, others])
    try:
        triangles = Delaunay(sites.tree.data[used]).simplices
    except QhullError:  # All on one line, so nothing lies beside it.
        return np.empty((0, 3))
    triangles = np.sort(used[triangles[triangles.min(axis=1) < len(traced)]], axis=1)
    corners, heights = sites.points[triangles], sites.values[triangles] * first_fit.units.relief + first_fit.units.datum
    sides = (corners.sum(axis=1, keepdims=True) - corners) / 2
    places = sides[:, :, None] + (corners - sides)[:, :, None] * _SHARES[:, None]
    xy = first_fit.frame.from_unit(places.reshape(-1, 2))
    kept, _ = spread_out(xy, np.ones(len(xy), bool), first_fit, spacing, threads, feedback)
    fitted = next(first_fit.evaluate([Scattered(xy[kept])], False, feedback))[0]
    around = heights[kept // (3 * len(_SHARES))]
    held = np.clip(fitted, around.min(axis=1), around.max(axis=1))
    return np.column_stack([xy[kept], held])[np.abs(held - fitted) > _LEAST_OVERSHOOT * first_fit.units.relief]
