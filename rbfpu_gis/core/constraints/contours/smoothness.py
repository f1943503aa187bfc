"""How smooth the ground between contours is, as a number from 0 for broken slopes to 1 for rounded hills.

The likelihood cannot tell, because samples along a contour look smooth whatever lies between the lines. Two other tests
are made instead, and the ground is only as smooth as the lower result.

* Over two intervals, by cross-validation. Every second level is held out in turn, and some of its samples, the
  *probes*, are predicted from the other levels: once with the linear kernel ``r``, and once with the cubic kernel
  ``r ** 3``. The cubic wins where slopes change gradually, and overshoots where they break.
* Within one interval, from the shape of the lines. Small bumps on a rounded hill show only as wiggles in its contours,
  and a smooth kernel would carry the false slopes of those wiggles across to the next line.
"""

from __future__ import annotations

import numpy as np

from ...geometry.lines import Lines
from ...rbf.sites import Frame, Sites, snap
from ...rbf.stencil import nearest
from ...runtime.arrays import bounding_box, ranges

#: Cross-validation uses one in so many samples. They are then about as far apart along the lines as the lines are from
#: each other, so that a few neighbours surround a probe.
_STRIDE = 4
#: The most probes on the odd levels, and on the even ones. More cost time, and fewer leave more to chance.
_MAX_PROBES = 1000
#: The number of samples from which a probe is predicted. More cost time, and tell the kernels apart no better.
_NEIGHBOURS = 16
#: Added to each kernel's sum of squared errors, in squared intervals. It makes a tie of it where there are few probes,
#: or both kernels are all but exact.
_TIE = 0.1
#: The linear kernel's RMSE over the cubic's at a smoothness of 0, and of 1.
_RATIO_RANGE = (0.88, 1.08)
#: The exponent with which the lines' bends grow with length (see `_bend_exponent`) at a smoothness of 0, and of 1.
_EXPONENT_RANGE = (1.1, 1.7)
#: The exponents between which contours become too smooth for real ground. Few maps of real DEMs pass the first.
_IDEAL_EXPONENTS = (1.78, 1.9)
#: The same for the linear kernel's RMSE over the cubic's. It tells such ground even if its lines were simplified.
_IDEAL_RATIOS = (1.25, 1.5)
#: The prior variance of the linear trend, relative to the kernel. It is large, so that planes are reproduced.
_TREND_VARIANCE = 1e3
#: Added to each matrix's diagonal, so that samples which nearly coincide do not make it singular.
_NUGGET = 1e-4


def ground_smoothness(contours: Lines, interval: float, spacing: float) -> float:
    """Return the smoothness of the ground, from 0 to 1.

    `contours` have a vertex about every `spacing`, and `interval` is their usual difference in level.
    """
    across = np.interp(_held_out_ratio(contours, interval), _RATIO_RANGE, (0, 1))
    along = np.interp(_bend_exponent(contours, spacing), _EXPONENT_RANGE, (0, 1))
    return float(min(across, along))


def realism(contours: Lines, interval: float, spacing: float) -> float:
    """Return 1 for contours of real ground, falling to 0 for those of a formula or a design, which are far smoother.

    The arguments are those of `ground_smoothness`.
    """
    across = np.interp(_held_out_ratio(contours, interval), _IDEAL_RATIOS, (1, 0))
    along = np.interp(_bend_exponent(contours, spacing), _IDEAL_EXPONENTS, (1, 0))
    return float(min(across, along))


def thinned_samples(lines: Lines, stride: int) -> np.ndarray:
    """Return one in every `stride` vertices (k, 3) of the `lines`, each averaged with the two beside it.

    The weights are 1, 2 and 1. Without that, wiggles that are too short for the thinned samples would pass for bends.
    Vertices are counted from each line's start, so that a change to one line leaves the others alone.
    """
    rows = np.flatnonzero((np.arange(len(lines.xyz)) - lines.first[lines.line]) % stride == 0)
    line = lines.line[rows]
    step = (rows > lines.first[line]) & (rows < lines.last[line])
    before, xyz, after = (np.take(lines.xyz, at, axis=0) for at in (rows - step, rows, rows + step))
    return xyz + ((before - xyz) + (after - xyz)) / 4


def _bend_exponent(contours: Lines, spacing: float) -> float:
    """Return the exponent with which the lines' mean second difference grows with the distance along them.

    It is 2 for smooth curves, and 1 or less for ragged ones. It is measured between one `spacing` and the usual gap
    between lines.
    """
    along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(contours.xyz[:, :2], axis=0).T))])
    reach = _STRIDE * spacing
    starts, stops = along[contours.first] + reach, along[contours.last] - reach
    counts = np.maximum(0, np.ceil((stops - starts) / reach)).astype(int)
    middles = np.repeat(starts, counts) + reach * ranges(np.zeros_like(counts), counts)
    places = contours.xyz[:, 0] + 1j * contours.xyz[:, 1]
    bends = []
    for lag in (spacing, reach):
        before, here, after = (np.interp(middles + step, along, places) for step in (-lag, 0, lag))
        # The last term makes straight lines smooth, whatever their round-off.
        bends.append(np.abs(before - 2 * here + after).sum() + 1e-3 * lag**2 / spacing)
    return float(np.log(bends[1] / bends[0]) / np.log(_STRIDE))


def _held_out_ratio(contours: Lines, interval: float) -> float:
    """Return the linear kernel's RMSE on held-out levels, divided by the cubic kernel's."""
    xyz = thinned_samples(contours, _STRIDE)
    is_odd = np.unique(xyz[:, 2], return_inverse=True)[1] % 2 == 1
    if not is_odd.any():
        return 1.0
    frame = Frame.around(*bounding_box(xyz[:, :2]))
    odd, even = (Sites.merge(frame.to_unit(part[:, :2]), part[:, 2] / interval) for part in (xyz[is_odd], xyz[~is_odd]))
    linear, cubic = _TIE + _squared_errors(odd, even) + _squared_errors(even, odd)
    return float(np.sqrt(linear / cubic))


def _squared_errors(held_out: Sites, kept: Sites) -> np.ndarray:
    """Return the linear and the cubic kernel's sums of squared errors (2,) at probes spread evenly over `held_out`."""
    count = len(held_out.values)
    probes = held_out.take(held_out.thin(np.arange(count), held_out.finest_thinning_level(_MAX_PROBES / count)))
    found = nearest(kept.tree, snap(probes.points), _NEIGHBOURS)[1]
    offsets, rises = kept.points[found] - probes.points[:, None], kept.values[found] - probes.values[:, None]
    # A probe without both a lower and a higher neighbour would test extrapolation.
    between = (rises.min(axis=1) < 0) & (rises.max(axis=1) > 0)
    errors = np.array([_spline_at_origin(offsets[between], rises[between], power) for power in (1, 3)])
    # The cap keeps a cliff or a wrong contour from deciding for the whole map.
    return np.minimum(errors**2, 1).sum(axis=1)


def _spline_at_origin(nodes: np.ndarray, values: np.ndarray, power: int) -> np.ndarray:
    """Return the heights (p,) at the origin of p splines through `values` (p, n) at `nodes` (p, n, 2).

    The kernel is ``r ** power``, for a `power` of 1 or 3. SciPy's `RBFInterpolator` would solve the splines one by one,
    and fail on nodes that are collinear.
    """
    x, y = (nodes / np.linalg.norm(nodes, axis=2).max(axis=1)[:, None, None]).transpose(2, 0, 1)
    sign, distances = np.sign(power - 2), np.hypot(x[:, :, None] - x[:, None], y[:, :, None] - y[:, None])
    trend = _TREND_VARIANCE * (1 + x[:, :, None] * x[:, None] + y[:, :, None] * y[:, None])
    matrices = sign * distances**power + trend + _NUGGET * np.eye(x.shape[1])
    coefficients = np.linalg.solve(matrices, values[:, :, None])[:, :, 0]
    return np.sum(coefficients * (sign * np.hypot(x, y) ** power + _TREND_VARIANCE), axis=1)
