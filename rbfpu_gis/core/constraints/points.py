"""Scattered points: the ground is near their heights, within their errors.

Without stated errors all the points share one noise, which the interpolator estimates. `Constraint` describes the hooks
and their terms.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..ingest.dataset import Dataset
from ..ingest.spacing import averaged, is_dense, position_of_each, square_of_each
from ..options import MethodOptions
from ..rbf.interpolant import Interpolant
from ..runtime.feedback import Feedback
from ..screening import Finding, blunders
from .base import Constraint, Context, Samples
from .groups import POINT, nearest_values

#: The least standard error, as a fraction of the greatest. It gives points that are said to be exact a finite weight.
_MIN_ERROR = 1e-6
#: In the search for blunders, the greatest stated error counts as a contour interval of this many times its size.
_INTERVAL_PER_ERROR = 1.5


class Points(Constraint):
    """The points of `data`, which lie about `spacing` apart. If they are much denser than the cells, they are averaged
    cell by cell.

    `contour_interval` is that of any contours around them, or 0. A point is no blunder unless it misses by more.
    """

    def __init__(self, data: Dataset, spacing: float, contour_interval: float, context: Context) -> None:
        xyz, smoothing = data.points, context.method.smoothing
        self._context, self._contour_interval = context, contour_interval
        self._is_thinned = smoothing != 0 and is_dense(len(xyz), spacing, context.cell)
        squares = square_of_each(xyz, context.cell) if self._is_thinned else None
        errors = data.errors_of(data.point_origins) if data.has_errors else np.empty(0)
        #: The standard error of each sample, or None if they all have the same.
        self.errors: np.ndarray | None = None
        if np.isnan(errors).all():
            self.xyz = xyz if squares is None else averaged(xyz, squares)[0]
            self._error = smoothing and smoothing * (len(self.xyz) / len(xyz) if len(xyz) else 1.0) ** 0.5
            return
        unstated = np.isnan(errors)
        if unstated.any():
            errors = np.where(unstated, noise_of(xyz[unstated], context.method, context.threads), errors)
        self._contour_interval = max(contour_interval, _INTERVAL_PER_ERROR * float(errors.max()))
        if not errors.any():
            self.xyz, self._error = xyz, 0.0
            return
        weights = np.maximum(errors, _MIN_ERROR * errors.max()) ** -2.0
        self.xyz, totals = averaged(xyz, position_of_each(xyz) if squares is None else squares, weights)
        self.errors = totals**-0.5
        self._error = float(np.sqrt(np.mean(self.errors**2)))

    def samples(self) -> Samples:
        return {POINT: self.xyz}

    def adjust_method(self, method: MethodOptions) -> MethodOptions:
        """State the samples' usual standard error, if it is known. Averaging has made it less than the points'."""
        return replace(method, smoothing=self._error)

    def variance_factors(self, group: int, xy: np.ndarray) -> np.ndarray | None:
        if group != POINT or self.errors is None or not self._error:
            return None
        return nearest_values(self.xyz, (self.errors / self._error) ** 2, xy)

    def screen(self, data: Dataset, first_fit: Interpolant, feedback: Feedback) -> tuple[list[Finding], np.ndarray]:
        """Find the points that lie far above or below all their neighbours."""
        square = self._context.cell if self._is_thinned else 0.0
        relief = self._context.whole.usual_relief if self._context.whole else None
        return blunders(data, first_fit, POINT, square, self._contour_interval, relief, self._context.threads, feedback)


def noise_of(xyz: np.ndarray, method: MethodOptions, threads: int | None) -> float:
    """Return the standard error of points that have no stated one: the option ``smoothing``, or else an estimate."""
    if method.smoothing is not None:
        return method.smoothing
    return Interpolant(xyz[:, :2], xyz[:, 2], MethodOptions(), threads=threads).noise or 0.0
