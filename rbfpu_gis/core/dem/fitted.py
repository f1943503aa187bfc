"""The terrain that a fitted surface gives: which places get a height, and the corrections that follow the fit.

Cells and points take the same steps, in this order: the mask, the fit, the learned correction, the limits on the
heights, and each constraint's own correction. A *tile* is a rectangle of cells, and a *patch* is one of the circular
local fits that the surface blends.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ..constraints.base import Constraint, Correction
from ..geometry.boxes import Bounds, bounds_of, in_bounds
from ..geometry.features import Polygon
from ..geometry.grid import TILE, Grid, Tile, Window
from ..geometry.lines import Lines
from ..geometry.places import Places, Points
from ..geometry.regions import Area, Region
from ..geometry.resample import subdivide
from ..ingest.shoreline import Water
from ..options import Options
from ..rbf.interpolant import EvaluationTask, Values
from ..rbf.targets import Raster, Scattered
from ..refinement.correction import Refinement
from ..runtime.arrays import stack
from ..runtime.feedback import SILENT, Feedback
from ..runtime.parallel import chunks, thread_count
from .limits import HeightLimits, SoftLimit, inward_float32
from .surface import Surface
from .terrain import Columns, Terrain, Wanted

#: Runs calls in other processes, and yields their results as they finish.
Spread = Callable[[Iterable[Callable[[], Any]], Feedback], Generator[Any, None, None]]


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
        self._max_distance, self._threads = options.grid.max_distance or np.inf, thread_count(options.run.threads)
        self._data = None
        if options.grid.max_distance is not None:
            # At this spacing the distance to a line's samples exceeds that to the line by under 1% of the limit.
            lines = Lines.concatenate([each.lines for each in self._constraints if each.lines is not None])
            along = subdivide(lines, max(self._max_distance, cell) / 4).xyz
            self._data = cKDTree(stack([surface.samples, along])[:, :2], balanced_tree=False)

    def holds(self, places: Places) -> np.ndarray:
        """Return a mask of the `places` that get a height."""
        wanted = np.full(places.shape, not self._only_covered)
        for outline in self._outlines:
            if wanted.any():
                wanted &= outline.holds(places)
        if self._data is not None:
            reach = self._max_distance * (1 + 1e-9)
            distances = self._data.query(places.where(wanted), distance_upper_bound=reach, workers=self._threads)[0]
            wanted[wanted] = np.isfinite(distances)
        if not wanted.all():
            wanted |= _covered(self._constraints, places)
        return wanted if self._boundary is None else wanted & self._boundary.holds(places)


@dataclass(frozen=True)
class _Finish:
    """A call that turns the fitted values at some places into the DEM's. It holds only what those places need.

    It applies the `refinement` if there is one, the height `limits`, and then the `corrections` in order. `unfitted`
    marks the places that were not evaluated because a correction overwrites them. Lastly the heights are clipped to
    `z_range`, if there is one.
    """

    limits: HeightLimits
    refinement: Correction | None
    unfitted: np.ndarray
    corrections: Sequence[Correction]
    z_range: tuple[float, float] | None

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None) -> None:
        if self.refinement is not None:
            self.refinement(z, sigma)
        self.limits.apply(z)
        z[self.unfitted] = self.limits.low
        for correct in self.corrections:
            correct(z, sigma)
        if self.z_range is not None:
            np.clip(z, *inward_float32(*self.z_range), out=z)

    def tile(self, window: Window, values: Values) -> Tile:
        """Return the tile at a `window`, from the flat arrays of its fitted `values`."""
        z, sigma = values[0].reshape(window.rows, window.cols), values[1]
        sigma = None if sigma is None else sigma.reshape(z.shape)
        self(z, sigma)
        return Tile(window, z.astype(np.float32), None if sigma is None else sigma.astype(np.float32))


@dataclass(frozen=True)
class _TileTask:
    """All the work for the tile at a `window`, as a call that can run in any process."""

    window: Window
    evaluation: EvaluationTask
    finish: _Finish

    def __call__(self) -> Tile:
        return self.finish.tile(self.window, self.evaluation())


@dataclass
class FittedTerrain(Terrain):
    """The `surface` on a `grid`, within a `mask` and with its corrections.

    Each of the `soft_limits` comes with the water that it is for, or with None if it holds everywhere. With `spread`,
    the tiles are computed in other processes, each of which is sent only the data that it needs.
    """

    grid: Grid
    surface: Surface
    mask: Mask
    limits: HeightLimits
    soft_limits: Sequence[tuple[SoftLimit, Water | None]]
    z_range: tuple[float, float] | None
    refinement: Refinement | None
    summary: dict[str, Any] = field(default_factory=dict)
    spread: Spread | None = None

    @property
    def extent(self) -> Bounds:
        return bounds_of([self.surface.samples])

    def draw(
        self, windows: Sequence[Window], with_std: bool, feedback: Feedback, only: Wanted | None = None
    ) -> Iterator[Tile]:
        interpolant = self.surface.interpolant
        prepared = (self._prepare_tile(window, with_std, feedback, only) for window in windows)
        if self.spread is not None:
            tasks = (_TileTask(at, interpolant.task(cells, with_std), end) for at, cells, end in prepared)
            with closing(self.spread(tasks, feedback)) as tiles:
                for done, tile in enumerate(tiles, 1):
                    yield tile
                    feedback.report(done / len(windows))
            return
        # The threads work a little ahead, so a tile's finish waits in a queue until its values come.
        waiting: deque[tuple[Window, _Finish]] = deque()

        def rasters() -> Iterator[Raster]:
            for window, raster, finish in prepared:
                waiting.append((window, finish))
                yield raster

        for values in interpolant.evaluate(rasters(), with_std, feedback, len(windows)):
            window, finish = waiting.popleft()
            yield finish.tile(window, values)

    def heights(
        self, xy: np.ndarray, with_std: bool = False, feedback: Feedback = SILENT
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the heights of the surface itself, and not as they would be read between the cells."""
        xy = np.asarray(xy, float)
        z, sigma = np.full((2, len(xy)), np.nan)
        wanted = np.isfinite(xy).all(axis=1)
        if wanted.any():
            wanted[wanted] = self.mask.holds(Points(xy[wanted]))
        if wanted.any():
            places = Points(xy[wanted])
            finish = self._finish(places, np.ones(places.shape, bool), with_std, feedback)
            values = np.full((2, *places.shape), np.nan)
            values[:, ~finish.unfitted] = self._evaluate(places.where(~finish.unfitted), with_std, feedback)
            finish(values[0], values[1] if with_std else None)
            z[wanted], sigma[wanted] = values
        return z, sigma if with_std else None

    def errors(self, xy: np.ndarray, feedback: Feedback) -> np.ndarray:
        """Return the standard errors of the fit, as if there were no lakes, TINs or mask."""
        z, sigma = self._evaluate(xy, True, feedback)
        if self.refinement is not None and len(xy):
            correct = self.refinement.correction(Points(xy), True, self.grid.bounds[2], feedback)
            if correct is not None:
                correct(z, sigma)
        return sigma

    def cells_with_height(self, window: Window) -> np.ndarray:
        return self.mask.holds(self.grid.cells_at(window))

    def fixed_cells(self, window: Window) -> np.ndarray:
        return _covered(self.surface.constraints, self.grid.cells_at(window))

    def patches(self, feedback: Feedback = SILENT) -> Iterator[Columns]:
        interpolant = self.surface.interpolant
        table = interpolant.describe(interpolant.fit(interpolant.patches_in_domain(), feedback))
        x, y = table.pop("centre").T
        yield {"x": x, "y": y, **table}

    def circles(self, bounds: Bounds) -> np.ndarray:
        interpolant = self.surface.interpolant
        cover, frame, inside = interpolant.method.cover, interpolant.frame, interpolant.patches_in_domain()
        x, y = frame.from_unit(cover.centres[inside]).T
        return np.column_stack([x, y, cover.radii[inside] * frame.length])[in_bounds(x, y, bounds)]

    def _evaluate(self, xy: np.ndarray, with_std: bool, feedback: Feedback) -> np.ndarray:
        """Return the fit's own heights and standard errors (2, k) at the points `xy` (k, 2), a strip at a time."""
        order, result = np.argsort(xy[:, 1]), np.empty((2, len(xy)))
        strips = [order[part] for part in chunks(len(order), TILE * TILE)]
        targets = (Scattered(xy[strip]) for strip in strips)
        fitted = self.surface.interpolant.evaluate(targets, with_std, feedback, len(strips))
        for strip, values in zip(strips, fitted, strict=True):
            result[0, strip], result[1, strip] = values
        return result

    def _prepare_tile(
        self, window: Window, with_std: bool, feedback: Feedback, only: Wanted | None
    ) -> tuple[Window, Raster, _Finish]:
        """Return the `window`, the cells in it to evaluate, and the call that turns their values into the tile."""
        cells = self.grid.cells_at(window)
        wanted = self.mask.holds(cells)
        if only is not None:
            wanted &= only(window)
        finish = self._finish(cells, wanted, with_std, feedback)
        return window, Raster(cells.xs, cells.ys, wanted & ~finish.unfitted), finish

    def _finish(self, places: Places, wanted: np.ndarray, with_std: bool, feedback: Feedback) -> _Finish:
        """Return the call that corrects the fitted values at the `wanted` ones among the `places`."""
        if not wanted.any():
            return _Finish(self.limits, None, wanted, (), self.z_range)
        constraints, refinement = self.surface.constraints, None
        if self.refinement is not None:
            refinement = self.refinement.correction(places, with_std, self.grid.bounds[2], feedback)
        unfitted = wanted & _covered([each for each in constraints if each.replaces_fit], places)
        corrections: list[Correction] = []
        for limit, water in self.soft_limits:
            where = True if water is None else water.holds(places)
            corrections.append(partial(limit.around(places.bounds).apply, places, where))
        corrections += filter(None, (constraint.correction(places) for constraint in constraints))
        return _Finish(self.limits, refinement, unfitted, corrections, self.z_range)


def _covered(constraints: Sequence[Constraint], places: Places) -> np.ndarray:
    """Return a mask of the `places` that any of the `constraints` covers."""
    covered = np.zeros(places.shape, bool)
    for constraint in constraints:
        if (own := constraint.covers(places)) is not None:
            covered |= own
    return covered
