"""Mitres: the creases that run between the corners of parallel breaklines.

Where the top and the toe of a bank turn a corner together, the bank's two faces meet in a crease from one corner to the
other. Surveyors seldom draw it, because a TIN has an edge there anyway. A smooth surface would bulge instead, so the
crease is added as a breakline.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.intersections import intersections
from ..geometry.lines import Lines
from ..geometry.resample import near_segments, simplify, subdivide
from ..runtime.feedback import Feedback
from .base import Context

#: A vertex is a corner if the line turns there by more than about 25 degrees, of which this is the cosine. At gentler
#: bends the surface is as good without a mitre.
_CORNER = 0.9
#: Two legs are parallel if the cosine of their angle is over this, which is about 8 degrees. Less would pair the
#: corners of natural lines by chance.
_PARALLEL = 0.99
#: A leg is straight if it keeps within this fraction of the sample spacing from its chord.
_STRAIGHT = 0.05
#: The number of nearest corners among which a corner looks for its partners.
_CANDIDATES = 6


def mitres(breaklines: Lines, context: Context, feedback: Feedback) -> Lines:
    """Return a straight line between each two neighbouring corners of `breaklines` that have parallel legs.

    A mitre is shorter than the legs of its corners, runs roughly along their bisector, and crosses no breakline.
    """
    # Without regard to height, so that a leg is a whole straight stretch.
    plan = simplify(breaklines, _STRAIGHT * context.sampling.step, np.inf)
    at, legs = _corners(plan)
    if len(at) < 2:
        return Lines.concatenate([])
    xyz, lengths = plan.xyz[at], np.linalg.norm(legs, axis=2)
    legs = legs / lengths[:, :, None]
    found = cKDTree(xyz[:, :2]).query(xyz[:, :2], min(_CANDIDATES + 1, len(at)))[1]
    pairs = np.column_stack([np.repeat(np.arange(len(at)), found.shape[1]), found.ravel()])
    one, other = np.unique(np.sort(pairs, axis=1), axis=0).T
    step, bisector = xyz[other, :2] - xyz[one, :2], legs[one].sum(axis=1)
    length = np.hypot(*step.T)
    # Either line may run in either direction, so each leg may match either of the other's.
    parallel = (legs[one] @ legs[other].transpose(0, 2, 1)).max(axis=2).min(axis=1) > _PARALLEL
    # Both faces have width if the step lies within the corner's angle, or within the opposite angle.
    within = np.abs((step * bisector).sum(axis=1)) > length * (legs[one, 0] * bisector).sum(axis=1) * (1 + 1e-6)
    short = (length > 0) & (length < np.minimum(lengths[one], lengths[other]).min(axis=1))
    one, other = one[parallel & within & short], other[parallel & within & short]
    ends = np.stack([xyz[one], xyz[other]], axis=1)
    lines = Lines.of_sizes(ends.reshape(-1, 3), np.full(len(one), 2), plan.origins[plan.line[at[one]]])
    return lines.take(~_cross(lines, breaklines, context, feedback)) if len(lines) else lines


def _corners(lines: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices (c,) at which `lines` turn sharply, and the vectors (c, 2, 2) along both legs of each.

    A leg is the segment on one side of the corner.
    """
    inner = np.setdiff1d(lines.segments, lines.first)
    first, last = lines.first[lines.closed], lines.last[lines.closed]
    at, before = np.append(inner, first), np.append(inner - 1, last - 1)
    legs = lines.xyz[np.column_stack([before, at + 1]), :2] - lines.xyz[at, None, :2]
    lengths = np.linalg.norm(legs, axis=2).prod(axis=1)
    sharp = np.abs((legs[:, 0] * legs[:, 1]).sum(axis=1)) < _CORNER * lengths
    return at[sharp], legs[sharp]


def _cross(candidates: Lines, breaklines: Lines, context: Context, feedback: Feedback) -> np.ndarray:
    """Return which of the straight `candidates` meet one of the `breaklines` anywhere but at their ends."""
    ends = candidates.xyz.reshape(-1, 2, 3)
    trimmed = Lines((0.99 * ends + 0.01 * ends[:, ::-1]).reshape(-1, 3), candidates.offsets, candidates.origins)
    step, count = context.sampling.longest, len(candidates)
    lines = subdivide(Lines.concatenate([trimmed, breaklines]), step)
    one, other, _ = near_segments(lines, step, context.hull.extent, context.threads, feedback)
    line = lines.line[lines.segments]
    tested = (line[one] < count) & (line[other] >= count)
    return np.isin(np.arange(count), line[intersections(lines, one[tested], other[tested])[0]])
