"""The groups into which samples are sorted, and what the interpolator is told about each.

A *sample* is a position with a height that the surface is fitted to. A *pseudo-observation* is a sample that was not
measured, but added to steer the surface. A *patch* is one of the interpolator's local fits. It is *tuned* if its
kernel, ``r ** power``, is estimated from its samples.

Only scattered points may tune a kernel. Samples along a line are smooth along it whatever lies between the lines, so
they would pass for a smooth and strongly directional surface.
"""

from __future__ import annotations

import math

from ..rbf.groups import ElongationHint, PointGroup, PowerHint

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

#: The kernel's exponent in patches that are not tuned, such as those on contours. Higher is smoother, but overshoots.
UNTUNED_POWER = 1.5
#: The kernel at breaklines. An exponent near 1 lets the surface crease. A greater weight makes the crease sharper, but
#: also roughens the ground farther from the line.
_CREASE = PowerHint(power=1.1, weight=2.5)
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
        BREAKLINE: PointGroup(error, precedence=40, power=_CREASE),
        POINT: PointGroup(None, precedence=30, tunes_kernel=True),
        CONTOUR: PointGroup(error, precedence=20, elongation=_ALONG_FALL_LINE),
        PSEUDO_OBSERVATION: PointGroup(error, precedence=10, elongation=_ALONG_FALL_LINE, extra_error=math.inf),
    }
