"""Fitting one block of a stored map.

A *block* is a rectangle of the map. Its *window* is the block together with the strips by which it overlaps its
neighbours. A *finding* is what a check of the data reports. A block sees some of its neighbours' data too, so it keeps
only the findings that lie in the block itself, and each is thus reported once.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..constraints.assemble import make_constraints
from ..constraints.base import Constraint
from ..constraints.lakes import shore_samples
from ..dem.masks import Mask
from ..dem.plan import DemPlan, finding_notices, soft_limits_of, summary_of
from ..dem.postprocess import HeightLimits
from ..dem.surface import build_first_fit, build_surface
from ..geometry.boxes import bounds_of, in_bounds, meeting, widened
from ..geometry.features import Polygon
from ..geometry.grid import Bounds, Grid
from ..geometry.regions import Area, Hull
from ..ingest.dataset import Dataset, sort_features
from ..options import Options
from ..rbf.targets import Scattered
from ..refinement.correction import plan_refinement
from ..runtime.feedback import Feedback
from ..runtime.notices import MAX_PLACES, PLACES_IN_SUMMARY, Notice
from ..screening import Finding
from .layout import Block, blocks_over
from .settings import MapSettings
from .store import Store, save
from .surroundings import ContourReader, SurveyReader


@dataclass(frozen=True)
class BlockResult:
    """The results of a block's fit, other than its heights.

    `dropped` are the findings on the data that the option ``drop_blunders`` left out, and `kept` are the others.
    `summary` is as for a `DemPlan`.
    """

    dropped: Sequence[Finding]
    kept: Sequence[Finding]
    summary: Mapping[str, Any]


@dataclass(frozen=True)
class StoredMap:
    """A map whose blocks can be fitted in any order, and in any process that can read its files.

    `reader` reads the data around a block from the `store`. `grid` and `hull` are those of the whole map, and `limits`
    keep the heights near its range.
    """

    store: Store
    settings: MapSettings
    reader: SurveyReader | ContourReader
    grid: Grid
    hull: Hull
    limits: HeightLimits
    lakes: tuple[Polygon, ...]
    boundary: tuple[Polygon, ...]
    options: Options

    @cached_property
    def lake_boxes(self) -> np.ndarray:
        """The box (lakes, 4) around each lake."""
        return np.reshape([bounds_of(lake.rings[:1]) for lake in self.lakes], (-1, 4))

    def blocks_over(self, bounds: Bounds) -> list[Block]:
        """Return the blocks whose windows together cover the `bounds`.

        Those that only just meet the bounds are left out, since their neighbours' windows reach that far.
        """
        inset = min(self.settings.overlap / 2, (bounds[2] - bounds[0]) / 2, (bounds[3] - bounds[1]) / 2)
        return blocks_over(widened(bounds, -0.999 * inset), self.store, self.settings, self.settings.block_sides[1])

    def blocks(self) -> list[Block]:
        """Return the blocks in which any cell may get a height."""
        blocks = self.blocks_over(self.grid.bounds)
        return [block for block in blocks if self._may_have_heights(block.window)]

    def fit(self, block: Block, path: Path | None, with_std: bool, feedback: Feedback) -> BlockResult:
        """Fit a block, and save the heights of its window at `path`, unless that is None.

        The file holds the cells (1, rows, cols) that `Grid.cells_in` gives. With `with_std`, the errors follow them.
        """
        window = self.grid.cells_in(block.window)
        plan, dropped, kept = self._plan(block.window, feedback)
        if path is not None:
            cells = np.empty((1 + with_std, window.rows, window.cols), np.float32)
            for tile in plan.draw(list(window.tiles()), with_std, feedback):
                cells[(slice(None), *tile.window.within(window))] = [tile.z, tile.sigma] if with_std else tile.z
            save(path, cells)
        # `own` is the box whose findings and patches this block reports. On the map's edge it reaches to the window's
        # edge, since no other block lies there. It excludes its east and north edges, so that nothing counts twice.
        is_outer = np.subtract(widened(block.bounds, self.settings.overlap / 2), self.grid.bounds) * (-1, -1, 1, 1) > 0
        west, south, east, north = np.where(is_outer, block.window, block.bounds).tolist()
        own = west, south, math.nextafter(east, west), math.nextafter(north, south)
        x, y = plan.circles()[0].T
        summary = plan.summary | {"patches": int(in_bounds(x, y, own).sum()), "samples": plan.samples_in(own)}
        # All the places of all the blocks could fill the memory, so they are kept only for the layer of warnings.
        most = MAX_PLACES if self.options.output.warnings else PLACES_IN_SUMMARY
        dropped, kept = (
            [replace(each, places=each.places[:most], origins=each.origins[:1]) for each in _within(findings, own)]
            for findings in (dropped, kept)
        )
        return BlockResult(dropped, kept, summary)

    def shore_samples(self, lake: Polygon) -> np.ndarray:
        """Return the places (k, 2) whose heights give a lake its level. Those beyond the data are moved to its edge."""
        return np.clip(shore_samples(lake, self.settings.scales.sampling.step), *self.hull.box)

    def ground_at(self, block: Block, xy: np.ndarray, feedback: Feedback) -> np.ndarray:
        """Return the heights (k,) at the places `xy` (k, 2) in a block, from a fit that ignores the lakes."""
        data = sort_features(self.reader.read(block.window, feedback), "auto")[0]
        constraints = self._constraints(data, (), feedback)[1]
        fit = build_first_fit(constraints, self._fit_options, self._cells, feedback, self.settings.calibration)
        return next(fit.evaluate([Scattered(xy)], False, feedback))[0]

    def lakes_near(self, window: Bounds) -> list[Polygon]:
        """Return the lakes that take part in the fit of a `window`."""
        near = meeting(self.lake_boxes, widened(window, self.reader.margin))
        return [self.lakes[number] for number in np.flatnonzero(near)]

    def _may_have_heights(self, window: Bounds) -> bool:
        """Return false if a window has no cell, or if the mask is certain to leave all its cells empty."""
        cells = self.grid.cells_in(window)
        if min(cells.rows, cells.cols) <= 0:
            return False
        xs, ys = self.grid.axes(cells)
        if self.boundary and not self._boundary.meets(xs, ys):
            return False
        west, east = self.hull.span(ys)
        is_in_hull = self.options.grid.extrapolate or ((west <= xs[-1]) & (east >= xs[0])).any()
        is_near = meeting(self.store.boxes, widened(window, self.options.grid.max_distance or np.inf)).any()
        return bool((is_in_hull and is_near) or meeting(self.lake_boxes, window).any())

    @cached_property
    def _boundary(self) -> Area:
        return Area(self.boundary)

    @property
    def _cells(self) -> int:
        """The number of cells in the whole map. It lets even a small block choose the compiled backend."""
        return self.grid.rows * self.grid.cols

    @property
    def _fit_options(self) -> Options:
        """The options for a block's fit.

        In a survey, ``smoothing`` is reduced for points that are averaged. In a map with contours it is not, since it
        is the contours' error too.
        """
        return self.settings.options_for_sites(self.options) if self.settings.calibration else self.options

    def _constraints(
        self, data: Dataset, lakes: Sequence[Polygon], feedback: Feedback
    ) -> tuple[Hull, list[Constraint]]:
        """Return the convex hull of a block's `data`, and its constraints."""
        hull, settings = Hull(data.vertices()[:, :2]), self.settings
        return hull, make_constraints(
            data, lakes, hull, settings.spacing, settings.cell, self._fit_options, feedback, settings.scales
        )

    def _plan(self, window: Bounds, feedback: Feedback) -> tuple[DemPlan, list[Finding], list[Finding]]:
        """Return the plan of a window, and the findings on the data that was dropped and on the data that was kept."""
        settings, options, lakes = self.settings, self._fit_options, self.lakes_near(window)
        data = sort_features(self.reader.read(window, feedback), "auto")[0]
        dropped: list[Finding] = []
        for is_last in (not options.terrain.drop_blunders, True):
            hull, constraints = self._constraints(data, lakes, feedback)
            surface = build_surface(
                data, constraints, options, self._cells, feedback, settings.calibration, settings.scales.relief
            )
            wrong = [finding for finding in surface.findings if len(finding.origins)]
            if is_last or not wrong:
                break
            data, dropped = data.without(np.concatenate([finding.origins for finding in wrong])), wrong
        mask = Mask(surface, [] if options.grid.extrapolate else [self.hull], settings.cell, self.boundary, options)
        refinement = plan_refinement(data, lakes, hull, settings.cell, constraints, surface.interpolant, options)
        summary = summary_of(data, surface, settings.spacing, options) | {"refinement": refinement and refinement.model}
        soft_limits, z_range = (
            soft_limits_of(surface.samples, self.limits, None, options.terrain),
            options.terrain.z_range,
        )
        plan = DemPlan(self.grid, (), summary, frozenset(), surface, mask, self.limits, soft_limits, z_range)
        return replace(plan, _refinement=refinement), dropped, surface.findings


def combined_notices(results: Sequence[BlockResult], drop_blunders: bool, bounds: Bounds | None = None) -> list[Notice]:
    """Return the notices on the findings of some blocks, with one for each kind. `bounds` limits them to a box."""

    def combined(findings: Iterable[Finding]) -> list[Finding]:
        by_code: dict[str, list[Finding]] = {}
        for finding in findings if bounds is None else _within(findings, bounds):
            by_code.setdefault(finding.code, []).append(finding)
        return [
            replace(
                alike[0],
                places=tuple(place for each in alike for place in each.places)[:MAX_PLACES],
                count=sum(each.count for each in alike),
            )
            for alike in by_code.values()
        ]

    dropped, kept = (
        combined(each for result in results for each in getattr(result, name)) for name in ("dropped", "kept")
    )
    return finding_notices(dropped, kept, drop_blunders)


def _within(findings: Iterable[Finding], bounds: Bounds) -> list[Finding]:
    """Return the findings with only their places in the `bounds`, and without those that have none there.

    The count of a finding that does not list all its places is reduced in proportion.
    """
    west, south, east, north = bounds
    found = []
    for finding in findings:
        if places := tuple(place for place in finding.places if west <= place.x <= east and south <= place.y <= north):
            found.append(
                replace(finding, places=places, count=round(finding.count * len(places) / len(finding.places)))
            )
    return found
