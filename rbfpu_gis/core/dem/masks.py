"""Which cells get a height."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.features import Polygon
from ..geometry.regions import Area
from ..geometry.resample import subdivide
from ..options import Options
from ..runtime.arrays import stack
from ..runtime.parallel import thread_count
from .surface import Surface


class Mask:
    """Within the hull unless extrapolating, within the boundary, and within the greatest distance from the data.

    A lake counts as data all over.
    """

    def __init__(self, surface: Surface, cell: float, boundary: Sequence[Polygon], options: Options) -> None:
        self._hull = None if options.grid.extrapolate else surface.hull
        self._boundary = Area(boundary) if boundary else None
        self._lakes = surface.lakes
        self._reach, self._threads = options.grid.max_distance, thread_count(options.run.threads)
        self._tree = None
        if self._reach is not None:
            # At this spacing the distance to a line's samples exceeds that to the line by under 1% of the reach.
            along = subdivide(surface.lines, max(self._reach, cell) / 4).xyz
            self._tree = cKDTree(stack([surface.samples, along])[:, :2], balanced_tree=False)

    def cells(self, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """For `xs` ascending and `ys` descending, as (rows, cols)."""
        wanted = np.ones((len(ys), len(xs)), bool) if self._hull is None else self._hull.holds(xs, ys[:, None])
        if self._tree is not None:
            rows, cols = np.nonzero(wanted)
            wanted[rows, cols] = self._is_near(np.column_stack([xs[cols], ys[rows]]))
        if not wanted.all():
            for lake in self._lakes:
                if lake.area.meets(xs, ys):
                    wanted |= lake.area.holds_cells(xs, ys)
        return wanted if self._boundary is None else wanted & self._boundary.holds_cells(xs, ys)

    def points(self, xy: np.ndarray) -> np.ndarray:
        wanted = np.isfinite(xy).all(axis=1) if self._hull is None else self._hull.holds(*xy.T)
        if self._tree is not None:
            wanted[wanted] = self._is_near(xy[wanted])
        for lake in self._lakes:
            wanted |= lake.area.holds_points(xy)
        return wanted if self._boundary is None else wanted & self._boundary.holds_points(xy)

    def _is_near(self, xy: np.ndarray) -> np.ndarray:
        if self._tree is None or self._reach is None:
            return np.ones(len(xy), bool)
        return np.isfinite(
            self._tree.query(xy, distance_upper_bound=self._reach * (1 + 1e-9), workers=self._threads)[0]
        )
