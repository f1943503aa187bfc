"""The sheets of a seamless batch, made block by block, so that memory does not grow with their number.

A *block* is a rectangle of the map that is fitted by itself (see `core.blocks`). Only the blocks under the sheets that
are not up to date are fitted, and a sheet is written as soon as all its blocks are there.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...core.blocks.blend import Blend
from ...core.blocks.fit import BlockResult, StoredMap, combined_notices
from ...core.blocks.layout import Block
from ...core.dem.contour_lines import choose_interval
from ...core.geometry.grid import Grid
from ...core.runtime.errors import RbfpuError
from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Notice
from ...io.write.geotiff import open_raster
from ...io.write.staging import staged
from ...io.write.vrt import write_vrt
from ..blocks.prepare import BlockFile, MapPreparation, blend_of, fit_block
from ..draw import draw_rasters
from ..job import Job
from ..messages import Listener
from ..rasters import Rasters
from ..settings import tags_for
from ..sources import everything_read
from ..workers import Call, Workers, portable_input
from .dependence import SheetPlan, earlier_settings, plan_sheets
from .map_sheets import MapSheets, without_layers
from .outcome import DONE, SKIPPED, Outcome, failure
from .record import outcome_of, record_tag

#: Where the progress stands when the blocks start to be fitted.
PLANNED = 0.08
#: The share of the progress that the map's contour lines take, if they are asked for.
TRACING_SHARE = 0.1


@dataclass(frozen=True)
class _SheetFiles:
    """All that a worker needs to write one sheet's `outputs`, by flag, without replacing any of its `inputs`."""

    job: Job
    blend: Blend
    outputs: Mapping[str, Path]
    inputs: Sequence[Any]
    tags: Mapping[str, str]


def make_in_blocks(found: MapSheets, workers: Workers, feedback: Feedback, listener: Listener) -> Iterator[Outcome]:
    """Make the DEMs that are not up to date and the layers that the sheets share, and yield every sheet's outcome."""
    try:
        preparation = MapPreparation(found.index, found.options, workers, True, feedback.part(0, 0))
        found = replace(found, index=preparation.index)
        stored, plans, is_current = _plan(found, preparation, workers, feedback.part(0, PLANNED))
    except RbfpuError as error:
        yield from (failure(sheet.source, error, feedback) for sheet in found.sheets)
        return
    outcomes = [outcome_of(plan.sheet, SKIPPED) for plan, skip in zip(plans, is_current, strict=True) if skip]
    yield from outcomes
    due = [number for number, skip in enumerate(is_current) if not skip]
    layers = found.layers
    notices = preparation.all_notices(stored.settings.cell)
    listener(notices if due else [])
    end = 1 - TRACING_SHARE * ("--contour-lines" in layers)
    run = _SheetRun(found, stored, plans, workers, notices)
    for outcome in run.make(due, "--warnings" in layers, feedback.part(PLANNED, end)):
        outcomes.append(outcome)
        yield outcome
    findings = combined_notices(run.results(), found.options.terrain.drop_blunders) + run.unchecked
    listener(findings)
    made = [outcome for outcome in outcomes if outcome.output]
    with staged(layers if made else {}, overwrite=True) as paths:
        if "--warnings" in paths:
            from ...io.write.layers import write_warnings

            write_warnings(paths["--warnings"], (*notices, *findings), found.index.job.crs)
        if "--contour-lines" in paths:
            _trace(found, made, workers.folder, paths["--contour-lines"], feedback.part(end, 1))


def _plan(
    found: MapSheets, preparation: MapPreparation, workers: Workers, feedback: Feedback
) -> tuple[StoredMap, list[SheetPlan], list[bool]]:
    """Return the map, its sheets' plans, and which of them are up to date.

    The settings of an earlier run are reused if any of its DEMs is up to date with them. Otherwise they are learnt
    again.
    """
    earlier = earlier_settings(found, preparation.store)
    for settings in (earlier, None) if earlier else (None,):
        step = feedback.part(0.5 * bool(earlier and not settings), 0.5 if settings else 1)
        stored = preparation.with_settings(settings or preparation.learn(step.part(0, 0.3)), step.part(0.3, 0.8))
        plans = plan_sheets(found, stored, workers, step.part(0.8, 1))
        if any(is_current := [plan.is_current(found) for plan in plans]):
            break
    return stored, plans, is_current


class _SheetRun:
    """Fits the blocks of the sheets with these `plans`, and writes the sheets. `notices` are those on the whole map."""

    def __init__(
        self,
        found: MapSheets,
        stored: StoredMap,
        plans: Sequence[SheetPlan],
        workers: Workers,
        notices: Sequence[Notice],
    ) -> None:
        self._found, self._stored, self._plans, self._workers = found, stored, plans, workers
        self._files: dict[Block, BlockFile] = {}
        #: The warnings on blocks that failed, though no sheet needed their heights.
        self.unchecked: list[Notice] = []
        self._fitted: dict[Block, BlockResult] = {}
        self._own_notices = [file.notices for file in found.index.files.values()]
        own = {notice.message for notices in self._own_notices for notice in notices}
        self._shared_notices = [notice for notice in notices if notice.message not in own]

    def results(self) -> list[BlockResult]:
        """Return the results of the blocks that were fitted, in an order that does not depend on the workers."""
        return [self._fitted[block] for block in sorted(self._fitted)]

    def make(self, due: Sequence[int], checks_all: bool, feedback: Feedback) -> Iterator[Outcome]:
        """Make the sheets with the numbers `due`, and yield their outcomes.

        With `checks_all`, the other blocks are checked for suspicious data too.
        """
        # `missing` has the blocks that each sheet still waits for, and `users` the sheets that need each block.
        missing: dict[int, set[Block]] = {}
        users = defaultdict(list)
        for number in due:
            plan = self._plans[number]
            try:
                self._found.require_drawable(plan.sheet, plan.grid)
                missing[number] = set(plan.blocks)
            except Exception as error:
                yield failure(plan.sheet.source, error, feedback)
            for block in missing.get(number, ()):
                users[block].append(number)
        for number, block in enumerate(self._stored.blocks()):
            if block in users or checks_all:
                self._files[block] = BlockFile(
                    block, self._workers.folder / f"block{number}.npy" if block in users else None
                )
        calls = deque(Call(block, fit_block, item) for block, item in self._files.items())
        calls.extend(self._write_call(number) for number, blocks in missing.items() if not blocks)
        with closing(self._workers.run(self._stored, calls, feedback)) as finished:
            for key, result in finished:
                # The key is a sheet's number, or else a block.
                numbers = [key] if isinstance(key, int) else [number for number in users[key] if number in missing]
                if isinstance(result, Exception) and not isinstance(key, int) and not users[key]:
                    message = "The data from ({:.10g}, {:.10g}) to ({:.10g}, {:.10g}) is not checked: ".format(
                        *key.bounds
                    )
                    self.unchecked.append(Notice("unchecked", message + str(result)))
                elif isinstance(result, Exception):
                    for number in numbers:
                        del missing[number]
                        yield failure(self._plans[number].sheet.source, result, feedback)
                elif isinstance(key, int):
                    yield outcome_of(self._plans[key].sheet, DONE)
                else:
                    self._fitted[key] = result
                    for number in numbers:
                        missing[number].remove(key)
                        if not missing[number]:
                            calls.appendleft(self._write_call(number))
                feedback.report(len(self._fitted) / max(1, len(self._files)))

    def _write_call(self, number: int) -> Call:
        """Return the call that writes a sheet whose blocks are all fitted."""
        plan, options = self._plans[number], self._found.options
        sheet, grid = plan.sheet, plan.grid or self._stored.grid
        fitted = {self._files[block]: self._fitted[block] for block in plan.blocks}
        findings = combined_notices(list(fitted.values()), options.terrain.drop_blunders, grid.bounds)
        notices = (*self._own_notices[number], *self._shared_notices, *findings)
        tags = tags_for(sheet.inputs, options) | record_tag(sheet, self._found.fingerprint, notices, **plan.record)
        outputs, inputs = without_layers(sheet).outputs, sheet.inputs
        if self._workers.cluster is not None:
            outputs, inputs = (
                {flag: path.absolute() for flag, path in outputs.items()},
                tuple(map(portable_input, inputs)),
            )
        job = replace(self._found.index.job, lakes=(), boundary=(), notices=())
        return Call(
            number,
            _write_sheet,
            _SheetFiles(job, blend_of(self._stored, grid, fitted), outputs, inputs, tags),
            uses_gdal=True,
        )


def _write_sheet(stored: StoredMap, item: _SheetFiles, feedback: Feedback) -> None:
    with staged(item.outputs, inputs=everything_read(item.inputs, stored.options), overwrite=True) as paths:
        job = replace(item.job, boundary=stored.boundary)
        draw_rasters(job, item.blend, stored.options, paths, item.tags, None, feedback, is_sheet=True)


def _trace(found: MapSheets, made: Sequence[Outcome], scratch: Path, path: Path, feedback: Feedback) -> None:
    """Write the contour lines of the DEMs that were `made`, read as one raster through a mosaic in `scratch`."""
    mosaic = scratch / "heights.vrt"
    write_vrt(mosaic, [outcome.output for outcome in made if outcome.output], {}, is_beside=False)
    with open_raster(mosaic) as raster:
        grid = Grid(raster.transform.c, raster.transform.f, raster.transform.a, raster.width, raster.height)
    heights = [height for outcome in made for height in (outcome.z_min, outcome.z_max) if height is not None]
    interval = choose_interval(found.options.output.interval, min(heights), max(heights))
    Rasters(grid, found.index.job.crs, {"--output": mosaic}).trace(path, interval, feedback)
