"""The sheets of a seamless batch, made block by block, so that a change to one sheet remakes only its neighbours.

A *block* is a rectangle of the map that is fitted by itself (see `core.blocks`). Only the blocks under the sheets that
are not up to date are fitted, and a sheet is written as soon as all its blocks are there.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from ...core.blocks.fit import BlockResult, StoredMap, block_notices
from ...core.blocks.layout import Block
from ...core.dem.contour_lines import choose_interval
from ...core.geometry.grid import Grid, Window
from ...core.runtime.errors import RbfpuError
from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Notice
from ...io.write.geotiff import open_raster
from ...io.write.staging import staged
from ...io.write.vrt import write_vrt
from ...pipeline.blocks import BlockTask, MapPreparation, blend_of, fit_block
from ...pipeline.job import Listener, unused_options
from ...pipeline.workers import Call, Workers
from ...pipeline.write import write_warnings
from .dependence import SheetPlan, earlier_settings, plan_sheets
from .map_sheets import MapSheets, write_sheet
from .outcome import DONE, SKIPPED, Outcome, failure
from .record import outcome_of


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
    findings = block_notices(run.results(), job.options) + run.unchecked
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
        #: The warnings on blocks that failed, though no sheet needed their heights.
        self.unchecked: list[Notice] = []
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
            self.unchecked.append(Notice("unchecked", message + str(error)))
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
        drawing = self._sheets.drawing(plan.sheet, terrain, window, notices, **plan.record)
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
