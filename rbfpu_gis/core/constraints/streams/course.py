"""The course of the streams: which way each runs over some ground, and between what heights its bed may lie.

The ground is a fit without the streams, or a finished DEM. A *reach* is a stretch of the `network` between two
junctions or ends. The *profile* is the heights of the bed along it, and the *step* is the distance between samples.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...geometry.lines import Lines
from ...geometry.merge import merge_lines
from ...geometry.places import Points
from ...geometry.regions import Hull
from ...geometry.resample import simplify, subdivide
from ...runtime.feedback import Feedback
from ..barriers import left_normals, near_data
from .network import Network, bridge_gaps, directed, split_at_junctions

#: Gaps between lines are bridged up to this many sample spacings. More also joins streams across narrow divides.
_GAP = 3.0
#: The distance of the banks from a stream, in sample spacings, which are at least a cell. A mapped stream may lie this
#: far from the floor of its valley.
_BANK_DISTANCE = 2.0
#: The profile stays within this many standard errors of the surface. Less reports more contradictions, and more lets a
#: wrong line reshape more ground.
_STANDARD_ERRORS = 3.0
#: It may depart by this fraction of the contour interval more, since contours are drawn too smooth across gullies.
_CONTOUR_SLACK = 0.25
#: The least such allowance, as a fraction of the data's range of heights.
_MIN_SLACK = 0.003
#: The cost of an outlet at the edge of the data, as a fraction of the cost of one inland.
_EDGE_OUTLET = 0.3
#: The same for an outlet in a lake. With less, the short outflow of a lake is turned round.
_LAKE_OUTLET = 0.6


def stream_lines(
    streams: Lines, hull: Hull, cell: float, step: float, merge: Callable[[Lines, float], Lines] = merge_lines
) -> Lines:
    """Return the stretches of the `streams` in the `hull`, merged, and with a vertex at least every `step`."""
    lines = merge(near_data(streams.at_height(0.0), hull), hull.extent)
    lines = subdivide(simplify(lines, cell / 10, 1.0), step)
    inside = hull.holds(Points(lines.xyz[:, :2]))
    return lines.with_segments((inside[lines.segments] | inside[lines.segments + 1]) & (lines.lengths > 0))


@dataclass(frozen=True)
class Course:
    """A directed `network`, and what is known at each of the n vertices of its reaches.

    Attributes
    ----------
    z, sigma : (n,)
        The height of the ground, and its standard error.
    low, high : (n,)
        The bounds of the profile.
    depth : (n,)
        How far the ground lies below the banks.
    in_lake : (n,) bool
        Whether the vertex lies in a lake or at its shore.
    """

    network: Network
    z: np.ndarray
    sigma: np.ndarray
    low: np.ndarray
    high: np.ndarray
    depth: np.ndarray
    in_lake: np.ndarray

    @classmethod
    def along(
        cls,
        lines: Lines,
        ground_at: Callable[[np.ndarray, Feedback], tuple[np.ndarray, np.ndarray]],
        lake_at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]],
        hull: Hull,
        step: float,
        noise: float,
        interval: float,
        relief: float,
        feedback: Feedback,
    ) -> Course:
        """Join the `stream_lines` into a network, and direct it.

        `ground_at` returns the heights and the standard errors at some places (k, 2). `lake_at` returns the number of
        the lake at each or -1, and its level unless the ground has that already. `noise` is the data's, `interval` is
        that of any contours or 0, and `relief` is the range of the heights.
        """
        bridging, reading = feedback.split(bridging=1, reading=5)
        bridged = bridge_gaps(lines, _GAP * step, lambda xy: ground_at(xy, bridging))
        lines = subdivide(bridged, 1.5 * step)
        xy, across = lines.xyz[:, :2], _BANK_DISTANCE * step * left_normals(lines)
        heights, errors = ground_at(np.vstack([xy, xy + across, xy - across]), reading)
        z, banks, sigma = heights[: len(xy)], heights[len(xy) :].reshape(2, -1), errors[: len(xy)]

        slack = _STANDARD_ERRORS * np.hypot(sigma, noise) + max(_CONTOUR_SLACK * interval, _MIN_SLACK * relief)
        low, high = np.minimum(z, banks.min(axis=0)) - slack, z + slack
        depth = banks.mean(axis=0) - z
        lake, level = lake_at(xy)
        if level is not None:
            z, low, high = (np.where(lake >= 0, level, values) for values in (z, low, high))

        network, rows = split_at_junctions(lines, lake)
        is_inland = hull.depth(xy[rows]) > _GAP * step
        costs = np.select([~is_inland, lake[rows] >= 0], [_EDGE_OUTLET, _LAKE_OUTLET], 1.0)
        network, order = directed(network, z[rows], costs * 2 * np.median(slack))
        return cls(network, *(values[rows[order]] for values in (z, sigma, low, high, depth, lake >= 0)))
