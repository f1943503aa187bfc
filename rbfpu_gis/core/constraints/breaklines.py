"""Breaklines: the ground passes through them, and its slope may change across them.

Each line is a *barrier*: the ground on either side is fitted to the data on that side, and to the *samples* along the
line, which both sides share. So the surface creases as far as the two sides differ, and no further. `Constraint`
describes the hooks and their terms.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..geometry.lines import Lines
from ..rbf.barriers import Barriers
from ..rbf.groups import PointGroup
from ..rbf.interpolant import Interpolant
from ..runtime.feedback import Feedback
from ..screening import Finding
from .barriers import ground_beside, left_normals, resampled_as_barriers
from .base import Constraint, Context, Samples
from .groups import BREAKLINE, SMOOTHED_LINE, UNCERTAIN_LINE, standard_groups
from .stated_errors import nearest_values


class Breaklines(Constraint):
    """The breaklines with exact heights. `lines` has a vertex at each sample, and `findings` are those on crossings."""

    lines: Lines

    def __init__(self, lines: Lines, findings: Sequence[Finding], context: Context) -> None:
        self.lines, self.findings, self._context = lines, findings, context

    def samples(self) -> Samples:
        return {BREAKLINE: self.lines.xyz}

    def barriers(self) -> Barriers:
        return resampled_as_barriers(self.lines, self._context.hull)


class UncertainBreaklines(Constraint):
    """The breaklines `lines`, with a vertex at each sample, whose heights have the standard `errors` (lines,).

    If each side smoothed such a line by itself, the two would part in a step. So the first fit gives the line one
    height at each sample, and the final fit passes through those.
    """

    lines: Lines

    def __init__(self, lines: Lines, errors: np.ndarray, context: Context) -> None:
        self.lines, self._errors, self._context = lines, errors[lines.line], context
        self._usual_error = float(errors.max())
        self._smoothed = lines.xyz

    def samples(self) -> Samples:
        return {UNCERTAIN_LINE: self.lines.xyz}

    def groups(self) -> Mapping[int, PointGroup]:
        line = standard_groups(None)[BREAKLINE]
        return {
            UNCERTAIN_LINE: replace(line, error=self._usual_error, precedence=line.precedence - 1),
            SMOOTHED_LINE: replace(line, extra_error=self._usual_error, precedence=line.precedence - 2),
        }

    def variance_factors(self, group: int, xy: np.ndarray) -> np.ndarray | None:
        if group not in (UNCERTAIN_LINE, SMOOTHED_LINE):
            return None
        return nearest_values(self.lines.xyz, (self._errors / self._usual_error) ** 2, xy)

    def barriers(self) -> Barriers:
        return resampled_as_barriers(self.lines, self._context.hull)

    def read_first_fit(self, first_fit: Interpolant, feedback: Feedback) -> None:
        """Give each sample the mean of the heights on its two sides, weighted by their inverse variances."""
        xy = self.lines.xyz[:, :2]
        z, variances = ground_beside(first_fit, xy, left_normals(self.lines), feedback)
        self._smoothed = np.column_stack([xy, np.average(z, axis=0, weights=1 / variances)])

    def adjust_samples(self, samples: Samples) -> Samples:
        """Put the smoothed heights in the place of the measured ones."""
        return {**samples, UNCERTAIN_LINE: np.empty((0, 3)), SMOOTHED_LINE: self._smoothed}
