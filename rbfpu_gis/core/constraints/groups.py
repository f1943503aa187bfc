"""The groups into which samples are sorted, and what the interpolator is told about each.

A *sample* is a position with a height that the surface is fitted to. A *pseudo-observation* is a sample that was not
measured, but added to steer the surface. A *patch* is one of the interpolator's local fits. It is *tuned* if its
kernel, ``r ** power``, is estimated from its samples.

Only scattered points may tune a kernel. Samples along a line are smooth along it whatever lies between the lines, so
they would pass for a smooth and strongly directional surface.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.places import Places
from ..rbf.groups import ElongationHint, PointGroup, PowerHint
from .base import Constraint, Correction

#: The group of surveyed points and spot heights.
POINT = 1
#: The group of samples along contours.
CONTOUR = 2
#: The group of samples along breaklines and shores.
BREAKLINE = 3
#: The group of pseudo-observations.
PSEUDO_OBSERVATION = 4
#: The group of points that screening found to be gross blunders.
BLUNDER = 5
#: The group of samples along breaklines whose heights have an error.
UNCERTAIN_LINE = 6
#: The group of samples along breaklines whose heights a first fit has smoothed.
SMOOTHED_LINE = 7
#: The group of samples along breaklines that came without heights, and took them from a first fit.
INFERRED_LINE = 8
#: The group of samples along the falling profiles of streams.
STREAM = 9
#: The group of samples that fill a river's channel between its cross-sections.
CHANNEL = 10
#: The group of samples beside a cliff that were inferred from its other side.
ACROSS_CLIFF = 11

#: The kernel's exponent in patches that are not tuned, such as those on contours. Higher is smoother, but overshoots.
UNTUNED_POWER = 1.5
#: The kernel of patches that are not tuned and hold many samples of breaklines. A higher exponent overshoots at the
#: kinks between a line's segments, and a lower one sags between the data.
_AT_BREAKLINES = PowerHint(power=1.4, weight=2.0)
#: The anisotropy between contours. Gullies and spurs run down a slope, so the kernel is elongated that way, to the
#: extent that the slope has one direction.
_ALONG_FALL_LINE = ElongationHint(log_ratio=0.7, fading=40.0)


def standard_groups(smoothing: float | None) -> dict[int, PointGroup]:
    """Return the description of each group, which a constraint may refine.

    `smoothing` is the standard error that the user stated for the heights, if any.
    """
    error = smoothing or 0.0
    return {
        BLUNDER: PointGroup(error, precedence=50, outlier=True),
        BREAKLINE: PointGroup(0.0, precedence=40, power=_AT_BREAKLINES, on_barrier=True),
        POINT: PointGroup(None, precedence=30, tunes_kernel=True),
        CONTOUR: PointGroup(error, precedence=20, elongation=_ALONG_FALL_LINE),
        PSEUDO_OBSERVATION: PointGroup(error, precedence=10, elongation=_ALONG_FALL_LINE, extra_error=math.inf),
    }


# Helpers for the constraints whose samples have standard errors of their own.


class AddsError(Constraint, ABC):
    """A constraint whose samples share an error, which the fit cannot average out and the error map must add."""

    @abstractmethod
    def added_error(self, xy: np.ndarray) -> np.ndarray:
        """Return the standard error (k,) to add at the places `xy` (k, 2)."""

    def correction(self, places: Places) -> Correction | None:
        errors = self.added_error(places.xy)
        return _AddedError(errors.reshape(places.shape)) if errors.any() else None


@dataclass(frozen=True)
class _AddedError:
    """The correction that adds the standard `errors` to those of some places, as independent errors add."""

    errors: np.ndarray

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None) -> None:
        if sigma is not None:
            np.hypot(sigma, self.errors, out=sigma)


def nearest_values(samples: np.ndarray, values: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Return, for each place `xy` (k, 2), the entry of `values` (n,) for the nearest of the `samples` (n, 3).

    This finds the errors of samples again after other constraints have removed some of them, or moved a few.
    """
    if np.array_equal(samples[:, :2], xy):
        return values
    return values[cKDTree(samples[:, :2], balanced_tree=False).query(xy)[1]]
