"""The sheets of a seamless batch, made block by block, so that a change to one sheet remakes only its neighbours.

A *block* is a rectangle of the map that is fitted by itself (see `core.blocks`). Only the blocks under the sheets that
are not up to date are fitted, and a sheet is written as soon as all its blocks are there.
"""

from __future__ import annotations

import hashlib
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from json import dumps, loads
from pathlib import Path
from typing import Any, cast

import numpy as np

from ...core.blocks.fit import BlockResult, StoredMap, block_notices
from ...core.blocks.layout import Block
from ...core.blocks.settings import MapSettings
from ...core.blocks.store import Store
from ...core.blocks.surroundings import SurveyReader
from ...core.dem.contour_lines import choose_interval
from ...core.geometry.boxes import box_around, meeting, widened
from ...core.geometry.grid import Bounds, Grid, Window
from ...core.runtime.errors import RbfpuError
from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Notice
from ...io.write.geotiff import open_raster, write_vrt
from ...io.write.staging import staged
from ...pipeline.blocks import BlockTask, MapPreparation, blend_of, fit_block
from ...pipeline.job import Listener, unused_options
from ...pipeline.workers import Call, Workers
from ...pipeline.write import write_warnings
from .map_sheets import MapSheets, write_sheet
from .outcome import DONE, SKIPPED, Outcome, failure
from .record import ExistingOutputs, outcome_of
from .sheets import Sheet


def update_sheets(sheets: MapSheets, workers: Workers, feedback: Feedback, listener: Listener) -> Iterator[Outcome]:
    """Make the DEMs that are not up to date and the layers that the sheets share, and yield every sheet's outcome."""
    job, layers = sheets.job, sheets.layers
    planning, making, tracing = feedback.split(planning=1, making=11, tracing="contour_lines" in layers)
    try:
        preparation = MapPreparation(job, sheets.index, workers, planning.begin("Preparing the map"))
        sheets = replace(sheets, index=preparation.index)
        stored, plans = _plan(sheets, preparation, workers, planning)
    except RbfpuError as error:
        yield from (failure(sheet.source, error, feedback) for sheet in sheets.sheets)
        return
    outcomes = [outcome_of(plan.sheet, SKIPPED) for plan in plans if plan.is_current]
    yield from outcomes
    due = [number for number, plan in enumerate(plans) if not plan.is_current]
    id_labels = {piece.layer.id_label for piece in sheets.index.pieces}
    notices = preparation.all_notices(stored.grid.cell) + unused_options(job, sheets.index.roles, id_labels)
    listener(notices if due else [])

    run = _SheetRun(sheets, stored, plans, workers, notices)
    for outcome in run.make(due, "warnings" in layers, making.begin("Fitting the blocks")):
        outcomes.append(outcome)
        yield outcome
    findings = block_notices(run.results(), job.options) + run.notices
    listener(findings)
    made = [outcome for outcome in outcomes if outcome.output]
    with staged(layers if made else {}, overwrite=True) as paths:
        if "warnings" in paths:
            write_warnings(
                job, paths["warnings"], (*notices, *findings), sheets.index.data.reference.crs, feedback.quiet
            )
        if "contour_lines" in paths:
            _trace(sheets, made, workers.folder, paths["contour_lines"], tracing)


def _plan(
    sheets: MapSheets, preparation: MapPreparation, workers: Workers, feedback: Feedback
) -> tuple[StoredMap, list[SheetPlan]]:
    """Return the map, and its sheets' plans. An earlier run's settings are kept if any DEM is up to date with them."""
    earlier = earlier_settings(sheets, preparation.store)
    preparing, planning, afresh = feedback.split(preparing=3 * bool(earlier), planning=bool(earlier), afresh=5)
    if earlier is not None:
        stored = preparation.with_settings(earlier, preparing)
        plans = plan_sheets(sheets, stored, workers, planning)
        if any(plan.is_current for plan in plans):
            return stored, plans
    learning, preparing, planning = afresh.split(learning=1, preparing=3, planning=1)
    stored = preparation.with_settings(preparation.learn(learning), preparing)
    return stored, plan_sheets(sheets, stored, workers, planning)


class _SheetRun:
    """Fits the blocks of the sheets with these `plans`, and writes the sheets. `notices` are those on the whole map."""

    def __init__(
        self,
        sheets: MapSheets,
        stored: StoredMap,
        plans: Sequence[SheetPlan],
        workers: Workers,
        notices: Sequence[Notice],
    ) -> None:
        self._sheets, self._stored, self._plans, self._workers = sheets, stored, plans, workers
        self._tasks: dict[Block, BlockTask] = {}
        self._fitted: dict[Block, BlockResult] = {}
        #: The blocks that each sheet still waits for, and the sheets that need each block.
        self._missing: dict[int, set[Block]] = {}
        self._users: dict[Block, list[int]] = defaultdict(list)
        #: The warnings from checking the sheets, and on blocks that failed though no sheet needed their heights.
        self.notices: list[Notice] = []
        self._own_notices = [file.notices for file in sheets.index.files.values()]
        own = {notice.message for notices in self._own_notices for notice in notices}
        self._shared_notices = [notice for notice in notices if notice.message not in own]

    def results(self) -> list[BlockResult]:
        """Return the results of the blocks that were fitted, in an order that does not depend on the workers."""
        return [self._fitted[block] for block in sorted(self._fitted)]

    def make(self, due: Sequence[int], checks_all: bool, feedback: Feedback) -> Iterator[Outcome]:
        """Make the sheets with the numbers `due`, and yield their outcomes.

        With `checks_all`, the other blocks are checked for suspicious data too.
        """
        for number in due:
            plan = self._plans[number]
            try:
                self._sheets.require_drawable(plan.sheet, plan.window)
            except Exception as error:
                yield failure(plan.sheet.source, error, feedback)
                continue
            self._missing[number] = set(plan.blocks)
            for block in plan.blocks:
                self._users[block].append(number)
        for number, block in enumerate(self._stored.blocks()):
            if block in self._users:
                self._tasks[block] = BlockTask(block, self._workers.folder / f"block{number}")
            elif checks_all:
                self._tasks[block] = BlockTask(block, None)
        # The key of a call is the block that it fits, or the number of the sheet that it writes.
        calls = deque(Call(block, fit_block, task) for block, task in self._tasks.items())
        calls.extend(self._write_call(number) for number, blocks in self._missing.items() if not blocks)
        with closing(self._workers.run(self._stored, calls, feedback)) as finished:
            for key, result in finished:
                if isinstance(result, Exception):
                    yield from self._fail(key, result, feedback)
                elif isinstance(key, Block):
                    calls.extendleft(map(self._write_call, self._complete(key, result)))
                else:
                    self.notices += result
                    yield outcome_of(self._plans[key].sheet, DONE)

    def _complete(self, block: Block, result: BlockResult) -> Iterator[int]:
        """Keep the `result` of a block, and yield the sheets that then have all theirs."""
        self._fitted[block] = result
        for number in self._waiting_for(block):
            self._missing[number].remove(block)
            if not self._missing[number]:
                yield number

    def _fail(self, key: Block | int, error: Exception, feedback: Feedback) -> Iterator[Outcome]:
        """Yield the outcomes of the sheets that the `error` of a call costs."""
        if isinstance(key, Block) and not self._users[key]:
            message = "The data from ({:.10g}, {:.10g}) to ({:.10g}, {:.10g}) is not checked: ".format(*key.bounds)
            self.notices.append(Notice("unchecked", message + str(error)))
        for number in self._waiting_for(key) if isinstance(key, Block) else [key]:
            del self._missing[number]
            yield failure(self._plans[number].sheet.source, error, feedback)

    def _waiting_for(self, block: Block) -> list[int]:
        """Return the sheets that need a `block`, and have not failed."""
        return [number for number in self._users[block] if number in self._missing]

    def _write_call(self, number: int) -> Call:
        """Return the call that writes a sheet whose blocks are all fitted."""
        plan, stored, workers = self._plans[number], self._stored, self._workers
        fitted = {self._tasks[block]: self._fitted[block] for block in plan.blocks}
        window: Window = plan.window or stored.grid.whole
        findings = block_notices(list(fitted.values()), stored.options, stored.grid.part(window).bounds)
        notices = (*self._own_notices[number], *self._shared_notices, *findings)
        terrain = blend_of(stored, (), fitted)
        terrain.notices = ()  # The record has those that concern this sheet.
        drawing = self._sheets.drawing(number, terrain, window, notices, **plan.record)
        targets = plan.sheet.for_workers(drawing.job, workers).rasters
        return Call(
            number, write_sheet, replace(drawing, job=workers.portable(drawing.job), targets=targets), uses_host=True
        )


def _trace(sheets: MapSheets, made: Sequence[Outcome], scratch: Path, path: Path, feedback: Feedback) -> None:
    """Write the contour lines of the DEMs that were `made`, read as one raster through a mosaic in `scratch`."""
    host, mosaic = sheets.job.host, scratch / "heights.vrt"
    write_vrt(mosaic, [outcome.output for outcome in made if outcome.output], {}, is_beside=False)
    with open_raster(mosaic) as raster:
        grid = Grid(raster.transform.c, raster.transform.f, raster.transform.a, raster.width, raster.height)
    heights = [height for outcome in made for height in (outcome.z_min, outcome.z_max) if height is not None]
    interval = choose_interval(sheets.job.options.output.interval, min(heights), max(heights))
    with host.open_written(mosaic) as read:
        lines = host.trace_contours(mosaic, grid, read, interval, feedback)
        host.write_layer("contour_lines", path, lines, sheets.index.data.reference.crs, feedback.quiet)


# What a sheet's DEM depends on when a map is made block by block, and so whether it must be made again.
#
# A DEM depends on the settings that the whole map shares, and on its *surroundings*: the files whose data is near
# enough to bear on it, its cells, which of those lie in the map's hull, and the levels of the lakes nearby. Its
# *record*, a tag in the GeoTIFF (see `record`), has these entries for that:
#
# - "job": a hash of the options, the supporting inputs and the CRS.
# - "map": the settings that the whole map shares.
# - "surroundings": a hash of the surroundings, and of the two entries above.
# - "limits": the heights beyond which the surface was levelled off. They follow the lowest and the highest data of the
#   whole map. A change to them outdates only a DEM that reaches the old limit or the new one.


@dataclass(frozen=True)
class SheetPlan:
    """A `sheet` with its `window` of the map, the `blocks` that its cells come from, and the entries for its `record`.

    It `is_current` if its rasters are there, and would come out the same if they were made again.
    """

    sheet: Sheet
    window: Window | None
    blocks: Sequence[Block]
    record: dict[str, Any]
    is_current: bool


def earlier_settings(sheets: MapSheets, store: Store) -> MapSettings | None:
    """Return the settings with which most of the existing DEMs were made, if they still suit the map in the `store`.

    Settings that were learnt again would differ a little, and so would change every sheet's DEM.
    """
    job, records = _job_hash(sheets), map(sheets.existing.record_of, sheets.sheets)
    counts = Counter(dumps(record["map"]) for record in records if record.get("job") == job)
    for text, _ in counts.most_common(1):
        with suppress(KeyError, TypeError, ValueError):
            if (settings := MapSettings.from_record(loads(text))).suits(store):
                return settings
    return None


def plan_sheets(sheets: MapSheets, stored: StoredMap, workers: Workers, feedback: Feedback) -> list[SheetPlan]:
    """Return the plan of each sheet."""
    blocks, cells = stored.blocks(), sheets.windows(stored.grid)
    grids = [window and stored.grid.part(window) for window in cells]
    windows, extents = [block.window for block in blocks], np.array(sheets.extents)
    window_boxes = np.reshape(windows, (-1, 4))
    # A hillshade needs one more cell on every side.
    areas = [widened(grid.bounds, grid.cell) if grid else None for grid in grids]
    used = [np.flatnonzero(meeting(window_boxes, area)) if area else np.empty(0, int) for area in areas]
    # For each sheet, `reaches` has the box whose data bears on it, and `fitted` the box whose lakes do.
    if isinstance(stored.reader, SurveyReader):
        # Among points a cell depends only on the data around it. Among contours it depends on all of its blocks' data.
        reaches = workers.map(_reach, stored, areas, feedback)
        fitted = areas
    else:
        by_block = np.reshape(workers.map(_reach, stored, windows, feedback), (-1, 4))
        reaches = [box_around(by_block[some]) if len(some) else None for some in used]
        fitted = [box_around([windows[number] for number in some]) if len(some) else None for some in used]
    limits = stored.limits
    shared = {
        "job": _job_hash(sheets),
        "map": stored.settings.as_record(),
        "limits": [limits.low - limits.below, limits.high + limits.above],
    }
    plans = []
    for number, sheet in enumerate(sheets.sheets):
        grid, reach, area = grids[number], reaches[number], fitted[number]
        own_blocks = [blocks[index] for index in used[number]]
        parts: list[Any] = [shared["job"], shared["map"]]
        if grid and reach and area:
            parts.append([sheets.digests[index] for index in np.flatnonzero(meeting(extents, reach)).tolist()])
            parts.append([(lake.height, lake.error) for lake in stored.lakes_near(area)])
            parts.append(_cells_hash(stored, grid))
            parts.append([] if isinstance(stored.reader, SurveyReader) else own_blocks)
        record = shared | {"surroundings": sheets.existing.fingerprint(parts, seamless=True)}
        plans.append(SheetPlan(sheet, cells[number], own_blocks, record, _is_current(sheet, record, sheets.existing)))
    return plans


def _is_current(sheet: Sheet, record: dict[str, Any], existing: ExistingOutputs) -> bool:
    """Return whether a sheet's rasters are there, and are what they would be with this new `record`."""
    if not existing.is_current(sheet, sheet.rasters, record["surroundings"], "surroundings"):
        return False
    made = outcome_of(sheet, SKIPPED)
    (old_low, old_high), (low, high) = existing.record_of(sheet)["limits"], record["limits"]
    least, greatest = cast(tuple[float, float], (made.z_min, made.z_max))
    return (low == old_low or least > max(low, old_low)) and (high == old_high or greatest < min(high, old_high))


def _job_hash(sheets: MapSheets) -> str:
    """Return a hash of the options, of the supporting inputs, and of the map's CRS and unit of heights."""
    reference = sheets.index.data.reference
    systems = (reference.crs, reference.heights and reference.heights.crs)
    return sheets.existing.fingerprint([[crs and crs.proj.to_wkt() for crs in systems], reference.height_metres])


def _cells_hash(stored: StoredMap, grid: Grid) -> str:
    """Return a hash of where a sheet's `grid` lies, and of which cells in it and just around it are in the hull."""
    xs, ys = Grid.within(widened(grid.bounds, grid.cell), grid.cell).axes()
    west, east = np.nan_to_num(stored.hull.span(ys), nan=-np.inf)
    inside = [] if stored.options.grid.extrapolate else [np.searchsorted(xs, west), np.searchsorted(xs, east, "right")]
    place = [round(1e3 * edge / grid.cell) for edge in grid.bounds]
    return hashlib.sha256(dumps([place, np.array(inside).tolist()]).encode()).hexdigest()


def _reach(stored: StoredMap, window: Bounds | None, feedback: Feedback) -> Bounds | None:
    return window and stored.reader.reach(window, feedback)
