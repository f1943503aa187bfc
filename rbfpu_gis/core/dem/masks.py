"""The mask that decides which cells get a height, and which are nodata."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.features import Polygon
from ..geometry.lines import Lines
from ..geometry.regions import Area, Region
from ..geometry.resample import subdivide
from ..options import Options
from ..runtime.arrays import stack
from ..runtime.parallel import thread_count
from .surface import Surface


class Mask:
    """The places that get a height.

    A place must lie within all the `outlines`, such as the data's hull, and within the greatest distance from the data,
    if the options set one. Places that a constraint covers are exempt from both rules. Every place must lie within the
    `boundary`, if there is one. With `only_covered`, no other places than the covered ones get a height.
    """

    def __init__(
        self,
        surface: Surface,
        outlines: Sequence[Region],
        cell: float,
        boundary: Sequence[Polygon],
        options: Options,
        only_covered: bool = False,
    ) -> None:
        self._outlines, self._only_covered = outlines, only_covered
        self._boundary = Area(boundary) if boundary else None
        self._constraints = surface.constraints
        self._max_distance, self._threads = options.grid.max_distance, thread_count(options.run.threads)
        self._tree = None
        if self._max_distance is not None:
            # At this spacing the distance to a line's samples exceeds that to the line by under 1% of the limit.
            lines = Lines.concatenate([each.lines for each in self._constraints if each.lines is not None])
            along = subdivide(lines, max(self._max_distance, cell) / 4).xyz
            self._tree = cKDTree(stack([surface.samples, along])[:, :2], balanced_tree=False)

    def cells(self, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """Return which cells (rows, cols) get a height, for centres at `xs`, ascending, and `ys`, descending."""
        wanted = np.full((len(ys), len(xs)), not self._only_covered)
        for outline in self._outlines:
            if wanted.any():
                wanted &= outline.holds_cells(xs, ys)
        if self._tree is not None:
            rows, cols = np.nonzero(wanted)
            wanted[rows, cols] = self._is_near(np.column_stack([xs[cols], ys[rows]]))
        if not wanted.all():
            for constraint in self._constraints:
                if (covered := constraint.covered_cells(xs, ys)) is not None:
                    wanted |= covered
        return wanted if self._boundary is None else wanted & self._boundary.holds_cells(xs, ys)

    def points(self, xy: np.ndarray) -> np.ndarray:
        """Return which of the points `xy` (k, 2) get a height."""
        wanted = np.isfinite(xy).all(axis=1) & (not self._only_covered)
        for outline in self._outlines:
            wanted[wanted] = outline.holds_points(xy[wanted])
        if self._tree is not None:
            wanted[wanted] = self._is_near(xy[wanted])
        for constraint in self._constraints:
            if (covered := constraint.covered_points(xy)) is not None:
                wanted |= covered
        return wanted if self._boundary is None else wanted & self._boundary.holds_points(xy)

    def _is_near(self, xy: np.ndarray) -> np.ndarray:
        """Return which of the points `xy` (k, 2) lie within the greatest distance from the data."""
        if self._tree is None or self._max_distance is None:
            return np.ones(len(xy), bool)
        return np.isfinite(
            self._tree.query(xy, distance_upper_bound=self._max_distance * (1 + 1e-9), workers=self._threads)[0]
        )
