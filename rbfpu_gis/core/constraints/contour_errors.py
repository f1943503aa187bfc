"""Contours with a stated standard error give way to better data, where there is some.

The error of a contour is mostly shared along the line: the whole stretch is too high, or displaced. Smoothing the line
would not remove that, and would only lose the shape of the ground. So the stated error counts in the fit only among
more precise samples. Elsewhere it is added to the error map. `Constraint` describes the hooks and their terms.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from .groups import CONTOUR, PSEUDO_OBSERVATION
from .stated_errors import AddsError

#: A sample is more precise than a contour if its error is under this fraction of the contour's.
_MORE_PRECISE = 0.5
#: The number of more precise samples that must be near. A lone spot height is no reason to loosen the contours.
_NEEDED = 4
#: The contours give way fully where those samples are within the first of these multiples of the gap between contours,
#: and not at all beyond the second.
_NEAR = (0.75, 1.5)


class ContourErrors(AddsError):
    """The stated errors of the contours' samples.

    Parameters
    ----------
    contours, others : (n, 3)
        The x, y and standard error of the contours' samples, and of all other samples. The error is 0 if not stated.
    fit_error
        The standard error to which contours are otherwise fitted.
    gap
        The usual distance between contours.
    """

    def __init__(self, contours: np.ndarray, others: np.ndarray, fit_error: float, gap: float) -> None:
        self._contours, self._errors = cKDTree(contours[:, :2], balanced_tree=False), contours[:, 2]
        self._samples, self._fit_error, self._gap = np.vstack([contours, others]), fit_error, gap
        self._more_precise: dict[float, cKDTree] = {}

    def variance_factors(self, group: int, xy: np.ndarray) -> np.ndarray | None:
        if group not in (CONTOUR, PSEUDO_OBSERVATION) or not self._fit_error:
            return None
        errors, giving_way = self._at(xy)
        return np.maximum(1, (giving_way * errors / self._fit_error) ** 2)

    def added_error(self, xy: np.ndarray) -> np.ndarray:
        """Return the part (k,) of the contours' error that the fit has not allowed for, at the places `xy` (k, 2)."""
        errors, giving_way = self._at(xy)
        return errors * (1 - giving_way)

    def _at(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest contour's error at the places `xy` (k, 2), and how far it gives way, from 0 to 1."""
        errors = self._errors[self._contours.query(xy)[1] if np.ptp(self._errors) else np.zeros(len(xy), int)]
        giving_way, (near, far) = np.zeros(len(xy)), self._gap * np.array(_NEAR)
        # Errors within a factor of two share one search tree.
        classes = np.exp2(np.floor(np.log2(np.maximum(errors / self._errors.max(), 1e-3)))) * self._errors.max()
        for error in np.unique(classes[errors > 0]).tolist():
            if error not in self._more_precise:
                self._more_precise[error] = cKDTree(self._samples[self._samples[:, 2] < _MORE_PRECISE * error, :2])
            rows = np.flatnonzero(classes == error)
            distances = self._more_precise[error].query(xy[rows], [_NEEDED], distance_upper_bound=far)[0][:, 0]
            giving_way[rows] = np.interp(distances, (near, far), (1, 0))
        return errors, giving_way
