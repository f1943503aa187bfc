"""Bridging the gaps that labels leave in contours. Such a gap is short, and its two ends point at each other.

A *loose end* is the end of an open contour that is neither at a cliff nor at the edge of the map, which is the data's
convex hull.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ...geometry.lines import Lines
from ...geometry.regions import Hull
from ...geometry.resample import subdivide

#: A line's end within this many sample spacings of the hull or of a cliff is not loose.
_EDGE_DISTANCE = 2.0
#: The longest gap that is bridged, in sample spacings. A longer one is not taken for a label.
_LONGEST_BREAK = 40.0
#: The least cosine of the turn from a line into the bridge that continues it. Less would join lines that only end
#: nearby.
_MIN_COSINE = 0.3
#: The number of straight segments that draw a bridge's curve.
_BRIDGE_SEGMENTS = 4


def bridge_breaks(
    contours: Lines, hull: Hull, spacing: float, cliffs: Lines | None = None
) -> tuple[Lines, np.ndarray, np.ndarray]:
    """Return the contours extended across their short gaps, which ends are still loose, and the bridges.

    The second result is (2, lines), for the starts and then the ends of the lines. The third is (k, 3): the
    x and y of the vertices that were added within the gaps, and about how far apart they are.
    `spacing` is that of the vertices.
    """
    tips = np.concatenate([contours.first, contours.last])
    inward = np.repeat([1, -1], len(contours))
    loose = ~np.tile(contours.closed, 2) & (hull.depth(contours.xyz[tips, :2]) > _EDGE_DISTANCE * spacing)
    if cliffs:
        to_cliff = cKDTree(subdivide(cliffs, spacing / 2).xyz[:, :2]).query(contours.xyz[tips, :2])[0]
        loose &= to_cliff > _EDGE_DISTANCE * spacing
    ends = np.flatnonzero(loose)
    if len(ends) < 2:
        return contours, loose.reshape(2, -1), np.empty((0, 3))
    xy, reach = contours.xyz[tips[ends], :2], _LONGEST_BREAK * spacing
    heading = xy - contours.xyz[tips[ends] + inward[ends], :2]
    # The third coordinate puts each level out of reach of the others.
    lifted = np.column_stack([xy, 2 * reach * np.unique(contours.xyz[tips[ends], 2], return_inverse=True)[1]])
    own, found = np.arange(len(ends)), cKDTree(lifted).query(lifted, 4, distance_upper_bound=reach)[1]
    found = np.where(found < len(ends), found, own[:, None])
    across = xy[found] - xy[:, None]
    least = _MIN_COSINE * np.linalg.norm(across, axis=2) * np.linalg.norm(heading, axis=1)[:, None]
    ahead = np.einsum("eki,ei->ek", across, heading) > least
    partner = np.where(ahead.any(axis=1), found[own, ahead.argmax(axis=1)], own)
    pairs = np.flatnonzero((own < partner) & (partner[partner] == own))
    near, far = ends[pairs], ends[partner[pairs]]
    loose[near] = loose[far] = False
    bridges = _curves(contours.xyz[tips[near]], contours.xyz[tips[far]], heading[pairs], -heading[partner[pairs]])
    added = np.where(inward[near, None, None] > 0, bridges[:, ::-1], bridges)
    # One line's stop comes before the next one's start, which is inserted at the same place.
    near, added = np.repeat(near[::-1], _BRIDGE_SEGMENTS), added[::-1].reshape(-1, 3)
    xyz = np.insert(contours.xyz, tips[near] + (inward[near] < 0), added, axis=0)
    sizes = contours.sizes + np.bincount(near % len(contours), minlength=len(contours))
    bridges[:, :, 2] = np.hypot(*(xy[pairs] - xy[partner[pairs]]).T)[:, None] / _BRIDGE_SEGMENTS
    return Lines.of_sizes(xyz, sizes, contours.origins), loose.reshape(2, -1), bridges[:, :-1].reshape(-1, 3)


def _curves(starts: np.ndarray, stops: np.ndarray, leaving: np.ndarray, arriving: np.ndarray) -> np.ndarray:
    """Return the vertices (k, segments, 3) of cubic Hermite curves from `starts` to `stops` (k, 3), without the starts.

    `leaving` and `arriving` (k, 2) are the curves' directions at the two ends.
    """
    chords = (stops - starts)[:, :2]
    first, last = (
        (way * (np.hypot(*chords.T) / np.hypot(*way.T))[:, None] - chords)[:, None] for way in (leaving, arriving)
    )
    t = np.linspace(0, 1, _BRIDGE_SEGMENTS + 1)[1:, None]
    curves = np.repeat(stops[:, None], _BRIDGE_SEGMENTS, axis=1)
    curves[:, :, :2] += (1 - t) * (t * ((1 - t) * first - t * last) - chords[:, None])
    return curves
