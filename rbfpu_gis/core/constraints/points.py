"""Scattered points: the ground is near their heights, within their noise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..ingest.dataset import Dataset
from ..ingest.thinning import thin
from ..options import MethodOptions
from ..rbf.interpolant import Interpolant
from ..runtime.feedback import Feedback
from ..screening import Finding, blunders
from .base import Constraint, Context, Samples
from .groups import POINT


class Points(Constraint):
    """The points `xyz` (n, 3), which lie about `spacing` apart. If they are much denser than the cells, they are
    averaged cell by cell.

    `contour_interval` is that of any contours around them, or 0. A point is no blunder unless it misses by more.
    """

    def __init__(self, xyz: np.ndarray, spacing: float, contour_interval: float, context: Context) -> None:
        self._xyz = xyz if context.method.smoothing == 0 else thin(xyz, spacing, context.cell)
        self._kept_fraction = len(self._xyz) / len(xyz) if len(xyz) else 1.0
        self._contour_interval, self._context = contour_interval, context

    def samples(self) -> Samples:
        return {POINT: self._xyz}

    def adjust_method(self, method: MethodOptions) -> MethodOptions:
        """Reduce a stated standard error to that of the means, if the points were averaged."""
        if method.smoothing and self._kept_fraction < 1:
            return replace(method, smoothing=method.smoothing * self._kept_fraction**0.5)
        return method

    def screen(self, data: Dataset, first_fit: Interpolant, feedback: Feedback) -> tuple[list[Finding], np.ndarray]:
        """Find the points that lie far above or below all their neighbours."""
        averaged = self._context.cell if self._kept_fraction < 1 else 0.0
        return blunders(data, first_fit, POINT, averaged, self._contour_interval, self._context.threads, feedback)
