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
from ..constraints.lakes import DATA_REACH, ground_and_distances, shore_samples
from ..dem.fitted import FittedTerrain
from ..dem.limits import HeightLimits
from ..dem.plan import Measures, dropped_labels, finding_notices, fit_block
from ..dem.surface import build_first_fit
from ..geometry.boxes import Bounds, bounds_of, in_bounds, meeting, widened
from ..geometry.features import Polygon
from ..geometry.grid import Grid
from ..geometry.regions import Area, Hull, Region
from ..ingest.dataset import Dataset
from ..ingest.shoreline import Water
from ..options import Options
from ..runtime.feedback import Feedback
from ..runtime.notices import MAX_PLACES, PLACES_IN_SUMMARY, Notice
from ..screening.finding import Finding, combined
from .blend import BlockFiles
from .layout import Block, blocks_over
from .outline import dataset_of
from .settings import MapSettings
from .store import Store, save
from .surroundings import ContourReader, SurveyReader


@dataclass(frozen=True)
class BlockResult:
    """The results of a block's fit, other than those in its files.

    `dropped` are the findings on the data that the option ``drop_blunders`` left out, `dropped_labels` names that data,
    and `kept` are the other findings. `summary` is as for a `Terrain`. `streams` (k, 2) are the vertices of the
    stretches of its streams that can descend.
    """

    dropped: Sequence[Finding]
    kept: Sequence[Finding]
    summary: Mapping[str, Any]
    dropped_labels: frozenset[str]
    streams: np.ndarray


@dataclass(frozen=True)
class StoredMap:
    """A map whose blocks can be fitted in any order, and in any process that can read its files.

    `reader` reads the data around a block from the `store`, and `tins` has the faces of any TINs. `hull` is the convex
    one among the map's `outlines`. The other attributes are those of the whole map, as in `Measures`.
    """

    store: Store
    tins: Store
    settings: MapSettings
    reader: SurveyReader | ContourReader
    grid: Grid
    hull: Hull
    outlines: Sequence[Region]
    water: Water | None
    is_only_tin: bool
    limits: HeightLimits
    lakes: tuple[Polygon, ...]
    boundary: tuple[Polygon, ...]
    options: Options

    @property
    def is_watered(self) -> bool:
        """Whether its cells are changed for streams or drainage once all its blocks are fitted."""
        return self.options.terrain.drainage or bool(self.store.with_roles("streams").pieces)

    @property
    def with_std(self) -> bool:
        """Whether anything needs the standard errors of its cells."""
        wanted = self.options.output.wanted
        return self.is_watered or "uncertainty" in wanted or "report" in wanted or bool(self.options.checks.checkpoints)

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

    def fit(self, block: Block, path: Path | None, feedback: Feedback) -> BlockResult:
        """Fit a block, and save what it gives in files whose names start with `path`, unless that is None."""
        fitting, saving = feedback.split(fitting=1, saving=2)
        lakes, data = self.lakes_near(block.window), self._read(block.window, feedback)
        fit = fit_block(data, self._measure, lakes, self.boundary, self._fit_options, fitting)
        own, samples = self._own_box(block), fit.terrain.surface.samples
        if path is not None:
            self._save(fit.terrain, block, BlockFiles(path), saving)
        counts = {
            "patches": len(fit.terrain.circles(own)),
            "samples": int(in_bounds(samples[:, 0], samples[:, 1], own).sum()),
        }
        streams = fit.streams.xyz[:, :2]
        return BlockResult(
            self._abridged(_within(fit.dropped, own)),
            self._abridged(_within(fit.kept, own)),
            fit.terrain.summary | counts,
            dropped_labels(fit.data, fit.dropped),
            streams[in_bounds(streams[:, 0], streams[:, 1], block.window)],
        )

    def shore_samples(self, lake: Polygon) -> np.ndarray:
        """Return the places (k, 2) whose heights may give a lake its level: those among the data, or the nearest."""
        xy = shore_samples(lake, self.settings.scales.sampling.step)
        beyond = np.hypot(*(xy - np.clip(xy, *self.hull.box)).T)
        return np.clip(xy[beyond <= beyond.min() + DATA_REACH * self.settings.scales.sampling.step], *self.hull.box)

    def ground_at(self, block: Block, xy: np.ndarray, feedback: Feedback) -> np.ndarray:
        """Return `ground_and_distances` at the places `xy` (k, 2) in a block, from a fit that ignores the lakes."""
        data, settings, options = self._read(block.window, feedback), self.settings, self._fit_options
        hull, cells = Hull(data.vertices()[:, :2]), self.grid.rows * self.grid.cols
        constraints = make_constraints(
            data, (), hull, settings.spacing, settings.cell, options, feedback, settings.scales
        )
        fit = build_first_fit(constraints, options, cells, feedback, settings.calibration)
        return ground_and_distances(fit, xy, feedback)

    def lakes_near(self, window: Bounds) -> list[Polygon]:
        """Return the lakes that take part in the fit of a `window`."""
        near = meeting(self.lake_boxes, widened(window, self.reader.margin))
        return [self.lakes[number] for number in np.flatnonzero(near)]

    def _may_have_heights(self, window: Bounds) -> bool:
        """Return false if a window has no cell, or if the mask is certain to leave all its cells empty."""
        cells = self.grid.cells_in(window)
        if cells.is_empty:
            return False
        xs, ys = self.grid.axes(cells)
        if self.boundary and not self._boundary.meets(self.grid.cells_at(cells).bounds):
            return False
        west, east = self.hull.span(ys)
        is_in_hull = self.options.grid.extrapolate or ((west <= xs[-1]) & (east >= xs[0])).any()
        is_near = meeting(self.store.boxes, widened(window, self.options.grid.max_distance or np.inf)).any()
        is_covered = meeting(self.lake_boxes, window).any() or meeting(self.tins.boxes, window).any()
        return bool((is_in_hull and is_near) or is_covered)

    @cached_property
    def _boundary(self) -> Area:
        return Area(self.boundary)

    @property
    def _fit_options(self) -> Options:
        """The options for a block's fit.

        In a survey, ``smoothing`` is reduced for points that are averaged. In a map with contours it is not, since it
        is the contours' error too.
        """
        return self.settings.options_for_sites(self.options) if self.settings.calibration else self.options

    def _read(self, window: Bounds, feedback: Feedback) -> Dataset:
        """Return the data that bears on a `window`."""
        return dataset_of([*self.reader.read(window, feedback), *self.tins.lines(window)])

    def _measure(self, data: Dataset) -> Measures:
        """Return the measures for a block with this `data`."""
        settings, hull = self.settings, Hull(data.vertices()[:, :2])
        calibration = None if self.is_only_tin else settings.calibration
        coverage = self.outlines, self.water, self.is_only_tin
        return Measures(self.grid, settings.spacing, hull, *coverage, calibration, settings.scales, self.limits)

    def _own_box(self, block: Block) -> Bounds:
        """Return the box whose findings and patches a block reports.

        On the map's edge it has no end, since no other block lies there. It excludes its east and
        north edges, so that nothing counts twice.
        """
        beyond_grid = np.subtract(widened(block.bounds, self.settings.overlap / 2), self.grid.bounds) * (-1, -1, 1, 1)
        west, south, east, north = np.where(beyond_grid > 0, (-np.inf, -np.inf, np.inf, np.inf), block.bounds).tolist()
        return west, south, math.nextafter(east, west), math.nextafter(north, south)

    def _save(self, terrain: FittedTerrain, block: Block, files: BlockFiles, feedback: Feedback) -> None:
        """Save the cells of a block's window, and whatever else of it the job needs."""
        wanted, window, own = self.options.output.wanted, self.grid.cells_in(block.window), self._own_box(block)
        drawing, describing = feedback.split(drawing=1, describing="patches" in wanted)
        cells = np.empty((1 + self.with_std, window.rows, window.cols), np.float32)
        for tile in terrain.draw(list(window.tiles()), self.with_std, drawing):
            cells[(slice(None), *tile.window.within(window))] = [tile.z, tile.sigma] if self.with_std else tile.z
        save(files.cells, cells)
        if self.is_watered:
            save(files.fixed, terrain.fixed_cells(window))
        if "report" in wanted:
            save(files.circles, terrain.circles(own))
        if "patches" in wanted:
            (table,) = terrain.patches(describing)
            rows = np.rec.fromarrays(list(table.values()), dtype=[(name, table[name].dtype) for name in table])
            save(files.patches, rows[in_bounds(table["x"], table["y"], own)])

    def _abridged(self, findings: Iterable[Finding]) -> list[Finding]:
        """Return the findings with fewer places, since those of all the blocks could fill the memory."""
        most = MAX_PLACES if "warnings" in self.options.output.wanted else PLACES_IN_SUMMARY
        return [replace(finding, places=finding.places[:most], origins=finding.origins[:1]) for finding in findings]


def block_notices(results: Sequence[BlockResult], options: Options, bounds: Bounds | None = None) -> list[Notice]:
    """Return the notices on the findings of some blocks, with one for each kind. `bounds` limits them to a box."""
    dropped = [finding for result in results for finding in result.dropped]
    kept = [finding for result in results for finding in result.kept]
    if bounds is not None:
        dropped, kept = _within(dropped, bounds), _within(kept, bounds)
    return finding_notices(combined(dropped), combined(kept), options)


def _within(findings: Iterable[Finding], bounds: Bounds) -> list[Finding]:
    """Return the findings with only their places in the `bounds`, and without those that have none there.

    The count of a finding that does not list all its places is reduced in proportion.
    """
    west, south, east, north = bounds
    found = []
    for finding in findings:
        if places := tuple(place for place in finding.places if west <= place.x <= east and south <= place.y <= north):
            count = round(finding.count * len(places) / len(finding.places))
            found.append(replace(finding, places=places, count=count))
    return found
