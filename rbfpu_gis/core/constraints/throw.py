"""Smoothing a cliff's *throw*, which is the height on its left minus the height on its right.

The two sides of a cliff are fitted apart, so each extrapolates to the line. At a fault scarp or a retaining wall the
same ground goes on beyond the line, shifted by a throw that changes slowly. Each side can then learn from the other. At
a sea cliff or a quarry face the two sides are unrelated, and that would do harm. The data tell the two apart: only in
the first kind is the difference of the two sides' heights smoother along the line than their sum.

A *station* is a place on a line at which the heights of both sides are compared.
"""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.lines import Lines

#: The correlation lengths along a line that are tried, in distances between stations.
_LENGTHS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
#: The standard deviations that are tried, as multiples of that of the measured values.
_DEVIATIONS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
#: The two sides are related if the log-likelihood of their difference exceeds that of their sum by this much. Less
#: finds more faults, but also takes chance for one.
_EVIDENCE = 3.0
#: The most stations that are solved together. A longer line is cut into parts, because the work grows cubically.
_MAX_STATIONS = 100


def smoothed_throw(stations: Lines, z: np.ndarray, variance: np.ndarray, tips: np.ndarray) -> np.ndarray:
    """Return, as (2, k), the throw that the other stations of its line predict at each, and the variance of its error.

    The `stations` are evenly spaced along each line, from half a step beyond its start. `z` (2, k) are the heights to
    their left and right, and `variance` (k,) is that of the error in the difference. The throw is zero at those ends of
    the lines that are among the `tips` (t, 2). The result is NaN where the two sides are unrelated.
    """
    to_tip = cKDTree(tips).query(stations.xyz[:, :2])[0]
    steps, throw = stations.line_lengths / (stations.sizes - 1), z[0] - z[1]
    predicted = np.full((2, len(throw)), np.nan)
    for first, last, step in zip(stations.first, stations.last, steps, strict=True):
        for rows in np.array_split(np.arange(first, last + 1), (last - first) // _MAX_STATIONS + 1):
            of_difference, of_sum = (_fit(rows, values[rows], variance[rows])[0] for values in (throw, z[0] + z[1]))
            if of_difference > of_sum + _EVIDENCE:
                zeros = np.array([rows[0] - 0.5, rows[-1] + 0.5])[to_tip[rows[[0, -1]]] < step]
                measured = (np.pad(values[rows], (0, len(zeros))) for values in (throw, variance))
                predicted[:, rows] = _fit(np.append(rows, zeros), *measured)[1][:, : len(rows)]
    return predicted


def _fit(along: np.ndarray, values: np.ndarray, variance: np.ndarray) -> tuple[float, np.ndarray]:
    """Fit a Gaussian process to `values` (k,) at the positions `along` (k,) a line, with errors of this `variance`.

    It has a Matérn covariance of order 5/2, whose length and size are chosen by maximum likelihood. Returns that
    log-likelihood, and as (2, k) the prediction of each value from the others and its variance.
    """
    mean, scale = values.mean(), np.sqrt(values.var() + variance.mean())
    values, variance = (values - mean) / scale, variance / scale**2 + 1e-8
    lengths, deviations = np.array(list(product(_LENGTHS, _DEVIATIONS))).T[:, :, None, None]
    lags = np.sqrt(5) * np.abs(along[:, None] - along) / lengths
    covariances = deviations**2 * (1 + lags + lags**2 / 3) * np.exp(-lags) + np.diag(variance)
    inverses = np.linalg.inv(covariances)
    likelihoods = -(inverses @ values @ values + np.linalg.slogdet(covariances)[1]) / 2 - len(values) * np.log(scale)
    inverse = inverses[likelihoods.argmax()]
    predicted, errors = values - inverse @ values / np.diag(inverse), np.maximum(1 / np.diag(inverse) - variance, 0)
    return float(likelihoods.max()), np.array([mean + scale * predicted, scale**2 * errors])
