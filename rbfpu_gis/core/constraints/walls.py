"""Walls whose top and foot were drawn as two breaklines that coincide or cross in plan.

No surface passes through both such lines. So they become two cliffs along their middle, one with the top's heights and
one with the foot's, and `Cliffs` gives each to its side. A top and a foot that stay apart are left as breaklines.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.lines import Lines
from ..geometry.resample import subdivide
from ..geometry.triangles import cross
from ..ingest.dataset import Dataset
from .barriers import BESIDE, left_normals

#: A wall is at least this many times as high as it is wide.
_STEEPNESS = 2.0
#: It is also at least this fraction of a cell high. A lower step does not show.
_LEAST_HEIGHT = 0.1
#: Its top and its foot are parallel, in that the cosine of their angle is over this. Bridges cross at wider angles.
_PARALLEL = 0.9
#: The number of nearest segments among which a vertex looks for one of another line.
_CANDIDATES = 6


@dataclass(frozen=True)
class _Opposite:
    """For each of n vertices, the nearest place `xyz` (n, 3) on another line, and the first row of its `segment`.

    `is_wall` (n,) marks the vertices that form a wall's face with that place.
    """

    xyz: np.ndarray
    segment: np.ndarray
    is_wall: np.ndarray


def with_walls(data: Dataset, step: float, cell: float, extent: float) -> Dataset:
    """Return the `data` with its tangled walls among the cliffs. The breaklines are examined at every `step`."""
    if len(data.breaklines) < 2:
        return data
    lines = subdivide(data.breaklines, step)
    normals = left_normals(lines)
    opposite = _opposite(lines, normals, cell)
    is_top = opposite.is_wall & (lines.xyz[:, 2] > opposite.xyz[:, 2])
    to_left = ((opposite.xyz - lines.xyz)[:, :2] * normals).sum(axis=1)
    is_top = _in_tangled_runs(lines, is_top, to_left, BESIDE * extent)
    is_foot = opposite.is_wall & ~is_top & (is_top[opposite.segment] | is_top[opposite.segment + 1])
    on_top, on_foot = (marked[lines.segments] & marked[lines.segments + 1] for marked in (is_top, is_foot))
    rest = lines.with_segments(~on_top & ~on_foot)
    if not on_top.any() or not len(data.points) + len(data.contours) + len(rest):
        return data
    middle = (lines.xyz + opposite.xyz)[:, :2] / 2
    edges = [replace(lines, xyz=np.c_[middle, xyz[:, 2]]).with_segments(on_top) for xyz in (lines.xyz, opposite.xyz)]
    return replace(data, breaklines=rest, cliffs=Lines.concatenate([data.cliffs, *edges]))


def _opposite(lines: Lines, normals: np.ndarray, cell: float) -> _Opposite:
    """Return what lies opposite each vertex of the `lines`, whose left `normals` are (n, 2)."""
    xy, starts = lines.xyz[:, :2], lines.segments
    middles = cKDTree((xy[starts] + xy[starts + 1]) / 2, balanced_tree=False)
    found = starts[middles.query(xy, np.arange(min(_CANDIDATES, len(starts))) + 1)[1]]
    is_other = lines.line[found] != lines.line[:, None]
    segment = found[np.arange(len(xy)), is_other.argmax(axis=1)]
    start, along = lines.xyz[segment], lines.xyz[segment + 1] - lines.xyz[segment]
    length = np.hypot(*along.T[:2]) + 1e-100
    share = np.clip(((xy - start[:, :2]) * along[:, :2]).sum(axis=1) / length**2, 0, 1)
    xyz = start + share[:, None] * along
    width, height = np.hypot(*(xyz[:, :2] - xy).T), np.abs(xyz[:, 2] - lines.xyz[:, 2])
    is_parallel = np.abs(cross(along[:, :2], normals)) > _PARALLEL * length
    is_steep = height > np.maximum(_STEEPNESS * width, _LEAST_HEIGHT * cell)
    return _Opposite(xyz, segment, is_other.any(axis=1) & is_parallel & is_steep)


def _in_tangled_runs(lines: Lines, is_top: np.ndarray, to_left: np.ndarray, tolerance: float) -> np.ndarray:
    """Return those of the vertices `is_top` (n,) in whose unbroken run the foot does not keep to one side.

    `to_left` (n,) is the distance to the foot. Within the `tolerance`, the foot is on both sides.
    """
    begins = np.append(True, ~is_top[:-1])
    begins[lines.first] = True
    run = np.cumsum(begins)
    left, right = (np.bincount(run, is_top & (sign * to_left > -tolerance)) > 0 for sign in (1, -1))
    return is_top & (left & right)[run]
