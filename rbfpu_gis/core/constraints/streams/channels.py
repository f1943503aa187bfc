"""River channels that were surveyed in cross-sections.

Between two sections a bed changes little along the river and much across it, and the river bends. So the points in a
river's corridor are fitted in *channel coordinates*: the distance along the centre line, shrunk, and the distance to
its left. That fit's heights fill the corridor with samples, which the DEM's own fit then follows. `Constraint`
describes the hooks and their terms.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy  # scipy.ndimage loads on first use, which spares most jobs its import time
from scipy.spatial import cKDTree

from ...geometry.lines import Lines
from ...geometry.merge import join_ends
from ...geometry.resample import subdivide
from ...ingest.dataset import Dataset
from ...rbf.groups import PointGroup
from ...rbf.interpolant import Interpolant
from ...rbf.targets import Scattered
from ...runtime.feedback import Feedback
from ...screening.sections import FEW_IN_ROWS, rows_of_points
from ..barriers import left_normals, near_data
from ..base import Context, Samples
from ..groups import CHANNEL, AddsError

#: A row of points crosses the river if the cosine of its angle with the centre line is under this.
_ACROSS = 0.75
#: The least distance between two sections, in spacings of their points. Closer ones need no help.
_MIN_GAP = 3.0
#: Lengths along the river are shrunk until the sections lie this many point spacings apart. Less makes the bed more
#: alike along the river, and more lets each section's details fade.
_SHRUNK_GAP = 2.5
#: They are shrunk by at most this factor.
_MAX_SHRINKING = 20.0
#: The centre line is smoothed over this fraction of the corridor's half width, so that its corners do not show.
_SMOOTHING = 0.1
#: The samples are this many times as far apart along the river as across it. Closer ones cost time, and gain nothing.
_ALONG_STEP = 2.0
#: The most samples that fill one corridor. Beyond that they are spread wider.
_MAX_SAMPLES = 1_000_000
#: The cosine of the greatest turn with which a river continues through a junction.
_STRAIGHT_ON = 0.3


@dataclass(frozen=True)
class _Axis:
    """A centre line with evenly spaced vertices `xy` (n, 2), their left `normals`, and their distances `along` it."""

    xy: np.ndarray
    normals: np.ndarray
    along: np.ndarray

    @classmethod
    def of(cls, xy: np.ndarray, step: float, smoothing: float) -> _Axis:
        """Return the line through `xy` with a vertex about every `step`, smoothed over the distance `smoothing`."""
        along = np.append(0, np.hypot(*np.diff(xy, axis=0).T).cumsum())
        even = np.linspace(0, along[-1], int(along[-1] / step) + 2)
        xy = np.column_stack([np.interp(even, along, axis) for axis in xy.T])
        if smoothing:
            # Reflecting the line through its ends keeps them in place.
            margin = int(4 * smoothing / even[1]) + 1
            padded = np.pad(xy, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
            xy = scipy.ndimage.gaussian_filter1d(padded, smoothing / even[1], axis=0)[margin:-margin]
        line = Lines(np.insert(xy, 2, 0.0, axis=1), np.array([0, len(xy)]), np.zeros(1, int))
        return cls(xy, left_normals(line), np.append(0, line.lengths.cumsum()))

    def coordinates(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the distances (k,) of the places `xy` (k, 2) along the line and to its left, and its normals there."""
        nearest = cKDTree(self.xy).query(xy)[1]
        offsets, normals = xy - self.xy[nearest], self.normals[nearest]
        ahead = offsets[:, 0] * normals[:, 1] - offsets[:, 1] * normals[:, 0]
        return self.along[nearest] + ahead, (offsets * normals).sum(axis=1), normals


class Channels(AddsError):
    """The corridors along the `centre_lines` in which the points `xyz` (n, 3) of `data` lie in cross-sections."""

    def __init__(self, data: Dataset, centre_lines: Lines, xyz: np.ndarray, context: Context) -> None:
        self._xyz, self._context = xyz, context
        lines = near_data(centre_lines.at_height(0.0), context.hull)
        self._rivers = _through_junctions(data.merged(lines, context.hull.extent))
        self._samples, self._errors, self._step = np.empty((0, 3)), np.empty(0), 0.0
        self._tree = cKDTree(self._samples[:, :2])

    def groups(self) -> Mapping[int, PointGroup]:
        return {CHANNEL: PointGroup(0.0, precedence=14)}

    def added_error(self, xy: np.ndarray) -> np.ndarray:
        """Return the standard error of the fit in channel coordinates, which the DEM's fit takes for exact."""
        if not len(self._samples):
            return np.zeros(len(xy))
        return np.append(self._errors, 0.0)[self._tree.query(xy, distance_upper_bound=2 * self._step)[1]]

    def read_first_fit(self, first_fit: Interpolant, feedback: Feedback) -> None:
        """Fit the corridor of each river that has two cross-sections or more."""
        if len(self._xyz) < 10 or not len(self._rivers):
            return
        dense, points = subdivide(self._rivers, self._context.sampling.longest), cKDTree(self._xyz[:, :2])
        # A look at the points beside the streams spares other data the rest of the work.
        if rows_of_points(points, np.unique(points.query(dense.xyz[:, :2])[1]))[0].mean() < FEW_IN_ROWS:
            return
        river_of_point = dense.line[cKDTree(dense.xyz[:, :2]).query(self._xyz[:, :2])[1]]
        found = [np.empty((0, 5))]
        for river in np.flatnonzero(np.bincount(river_of_point) >= 10):
            feedback.check()
            xy = self._rivers.take(np.array([river])).xyz[:, :2]
            found.append(self._fill_corridor(xy, np.flatnonzero(river_of_point == river), points, feedback))
        filled = np.vstack(found)
        self._samples, self._errors, self._step = filled[:, :3], filled[:, 3], float(filled[:, 4].max(initial=0))
        self._tree = cKDTree(self._samples[:, :2])

    def adjust_samples(self, samples: Samples) -> Samples:
        """Add the corridors' samples, except where there are others."""
        if not len(self._samples):
            return samples
        others = cKDTree(np.vstack([xyz[:, :2] for xyz in samples.values()]))
        return {**samples, CHANNEL: self._samples[others.query(self._samples[:, :2])[0] > 0.7 * self._step]}

    def holds(self, xy: np.ndarray) -> np.ndarray:
        """Return which of the places `xy` (k, 2) lie in a corridor."""
        return self._tree.query(xy)[0] < 2 * self._step

    def _fill_corridor(self, line: np.ndarray, rows: np.ndarray, points: cKDTree, feedback: Feedback) -> np.ndarray:
        """Return the samples (k, 5) between the sections across one `line`: x, y, height, standard error and spacing.

        `rows` are the indices of the `points` that are nearer to this line than to any other.
        """
        xyz, (in_row, directions, spacings) = self._xyz[rows], rows_of_points(points, rows)
        if not in_row.any():
            return np.empty((0, 5))
        spacing = float(np.median(spacings[in_row]))
        step = max(spacing / 2, self._context.cell)
        rough = _Axis.of(line, step, 0.0)
        along, left, normals = rough.coordinates(xyz[:, :2])
        on_section = in_row & (np.abs((directions * normals).sum(axis=1)) ** 2 > 1 - _ACROSS**2)
        stations, edges = _sections(along[on_section], left[on_section], spacings[on_section], spacing)
        if len(stations) < 2:
            return np.empty((0, 5))

        axis = _Axis.of(line, step, _SMOOTHING * float(np.median(np.abs(edges))))
        stations = np.interp(stations, rough.along, axis.along)
        along, left, _ = axis.coordinates(xyz[:, :2])
        gap = float(np.median(np.diff(stations)))
        shrinking = np.clip(gap / (_SHRUNK_GAP * spacing), 1, _MAX_SHRINKING)
        inside = np.abs(left) <= np.abs(edges).max() + spacing
        method, threads = self._context.method, self._context.threads
        fit = Interpolant(np.column_stack([along / shrinking, left])[inside], xyz[inside, 2], method, threads=threads)

        step = max(step, np.sqrt(np.ptp(stations) * np.ptp(edges) / _MAX_SAMPLES))
        # The channel goes on past the outer sections, and is as wide beside a short section as beside its neighbours.
        vertices = np.flatnonzero((axis.along > stations[0] - gap) & (axis.along < stations[-1] + gap))
        edges = scipy.ndimage.maximum_filter1d(np.abs(edges), 3, axis=0) * (-1, 1)
        vertices = vertices[:: max(1, round(_ALONG_STEP * step / axis.along[1]))]
        offsets = step * np.arange(np.ceil(edges.min() / step), edges.max() / step)
        right_edge, left_edge = (np.interp(axis.along[vertices], stations, edge)[:, None] for edge in edges.T)
        vertex, column = np.nonzero((offsets >= right_edge) & (offsets <= left_edge))
        vertex, left = vertices[vertex], offsets[column]
        xy = axis.xy[vertex] + left[:, None] * axis.normals[vertex]
        # Inside a tight bend, or beside another loop of the river, a place belongs to another part of the line.
        own = np.abs(axis.coordinates(xy)[0] - axis.along[vertex]) < 2 * step
        own &= self._context.hull.depth(xy) > -_ALONG_STEP * step
        targets = Scattered(np.column_stack([axis.along[vertex] / shrinking, left])[own])
        z, sigma = next(fit.evaluate([targets], True, replace(feedback, progress=None)))
        return np.column_stack([xy[own], z, np.asarray(sigma), np.full(len(z), step)])


def _sections(
    along: np.ndarray, left: np.ndarray, spacings: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return where sections cross the line (s,), ascending, and how far each reaches to the right and left (s, 2).

    The arguments are the channel coordinates and the local `spacings` of the points in rows across the river, whose
    usual spacing is `spacing`. Distances to the right are negative.
    """
    crossing = np.sort(along[np.abs(left) <= spacings])
    if not len(crossing):
        return np.empty(0), np.empty((0, 2))
    heads = np.flatnonzero(np.diff(crossing, prepend=-np.inf) > _MIN_GAP * spacing)
    stations = np.add.reduceat(crossing, heads) / np.diff(heads, append=len(crossing))
    section = np.searchsorted((stations[1:] + stations[:-1]) / 2, along)
    edges = np.zeros((len(stations), 2))
    for side, sign in enumerate((-1, 1)):
        rows = np.flatnonzero(sign * left > 0)
        rows = rows[np.lexsort((sign * left[rows], section[rows]))]
        first = np.diff(section[rows], prepend=-1) != 0
        # A section ends at the first long gap between its points.
        steps = np.where(first, np.abs(left[rows]), np.abs(np.diff(left[rows], prepend=0)))
        gaps = np.cumsum(steps > _MIN_GAP * np.maximum(spacings[rows], spacing))
        before = np.maximum.accumulate(np.where(first, np.append(0, gaps[:-1]), 0))
        connected = rows[gaps == before]
        np.maximum.at(edges[:, side], section[connected], np.abs(left[connected]))
    return stations, edges * (-1, 1)


def _through_junctions(lines: Lines) -> Lines:
    """Return `lines` with those joined that continue each other most nearly straight through a junction."""
    tips = np.column_stack([lines.first, lines.last]).ravel()
    if not len(tips):
        return lines
    xy, each = lines.xyz[tips, :2], np.arange(len(tips))
    outward = xy - lines.xyz[tips + np.tile([1, -1], len(lines)), :2]
    outward /= np.hypot(*outward.T)[:, None] + 1e-300
    found = cKDTree(xy).query(xy, 4, distance_upper_bound=1e-6 * lines.lengths.mean())[1]
    found = np.where(found < len(tips), found, each[:, None])
    straightness = -(outward[found] * outward[:, None]).sum(axis=2)
    best = found[each, straightness.argmax(axis=1)]
    mutual = (best[best] == each) & (straightness.max(axis=1) > _STRAIGHT_ON) & (best >> 1 != each >> 1)
    return join_ends(lines, np.where(mutual, best, -1))
