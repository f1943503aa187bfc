"""A batch of sheets of one map, whose DEMs are all windows of one terrain.

If each cell depends only on the data near it, only the blocks under the sheets that are out of date are fitted (see
`updates`). Otherwise the whole terrain is made as for a single DEM, and a change to any sheet outdates them all.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...core.options import OUTPUTS
from ...core.options.roles import CONTOUR_ROLES
from ...core.runtime.errors import RbfpuError
from ...core.runtime.feedback import Feedback
from ...io.write.geotiff import write_vrt
from ...io.write.staging import staged
from ...pipeline.fit import OnDisk, fit_map, fit_weight
from ...pipeline.index import index_map
from ...pipeline.job import Job, Listener
from ...pipeline.read import MapData, is_local, read_map, suits_blocks
from ...pipeline.run import Result, add_drawn, layers_weight, write_layers
from ...pipeline.workers import Call, Workers
from ...pipeline.write import Drawing
from ..host import everything_read
from ..run import script_of
from .map_sheets import MapSheets, write_sheet
from .outcome import DONE, SKIPPED, Outcome, failure
from .record import RECORD_FORMAT, ExistingOutputs, Stamps, outcome_of, record_in, sheet_digest
from .sheets import Sheet, mosaic_path
from .updates import update_sheets

#: Sheets adjoin if the gap between them is under this fraction of the largest one's size.
_ADJOINING = 0.25
#: The shared layers that need the heights of the whole map, or its check against the data.
_FROM_ALL_CELLS = {"contour_lines", "warnings", "report"}
#: The mosaics' tag by which a later run knows that nothing has changed, and so need not read the sheets.
STATE_TAG = "RBFPU_MOSAIC"


@dataclass(frozen=True)
class Mosaic:
    """The `sheets` of a seamless `job`, and the outputs that they share in their `folder`."""

    job: Job
    sheets: Sequence[Sheet]
    folder: Path
    existing: ExistingOutputs
    workers: Workers
    #: The hash of each input that could be read, once `make` has found it.
    _digests: dict[Path, str] = field(default_factory=dict, init=False)

    @property
    def vrts(self) -> dict[str, Path]:
        """The path of the mosaic of each kind of raster, by key."""
        return {key: mosaic_path(self.folder, key) for key in self.sheets[0].rasters}

    @property
    def layers(self) -> dict[str, Path]:
        """The paths of the vector layers and the report, which are written once for the whole map, by key."""
        return {key: mosaic_path(self.folder, key) for key in self.sheets[0].outputs if not OUTPUTS[key].is_raster}

    @property
    def shared_outputs(self) -> list[Path]:
        return [*self.vrts.values(), *self.layers.values()]

    def make(self, feedback: Feedback, listener: Listener) -> Generator[Outcome, None, None]:
        """Yield every sheet's outcome, in no fixed order."""
        hashing, reading, making = feedback.split(hashing=1, reading=9, making=90)
        self.existing.require_replaceable(self.shared_outputs)
        # Sorted, the sheets give one CRS and one surface in whatever order they were named.
        sheets = [replace(sheet, outputs=sheet.outputs | self.layers) for sheet in self.sheets]
        sheets.sort(key=lambda sheet: sheet.source)
        stamps = Stamps(sheet.source for sheet in sheets)
        yield from self._hash(sheets, hashing)
        sheets = [sheet for sheet in sheets if sheet.source in self._digests]
        if self._is_unchanged():
            yield from (outcome_of(sheet, SKIPPED) for sheet in sheets)
            return
        try:
            index = index_map(
                self.job, [sheet.inputs for sheet in sheets], self.workers, reading.begin("Reading the inputs")
            )
        except RbfpuError as error:
            yield from (failure(sheet.source, error, feedback) for sheet in sheets)
            return
        yield from (failure(sheets[number].source, error, feedback) for number, error in index.failures.items())
        sheets = [sheets[number] for number in index.files]
        job = replace(self.job, inputs=tuple(item for sheet in sheets for item in sheet.inputs))
        job = replace(job, script=script_of(job, ["--output-dir", self.folder, "--seamless"]))
        digests = self._checked_digests(sheets, stamps)
        if sheets:
            yield from self._make_read(
                MapSheets(job, sheets, digests, index, self.layers, self.existing), stamps, making, listener
            )

    def write_vrts(self, outcomes: Sequence[Outcome]) -> Path | None:
        """Write the mosaics of the sheets that have a DEM, and return that of the heights."""
        whole = [sheet for sheet, outcome in zip(self.sheets, outcomes, strict=True) if outcome.output]
        if not whole:
            return None
        tags = {"TIFFTAG_SOFTWARE": self.job.host.software}
        if len(whole) == len(self.sheets):
            tags[STATE_TAG] = self._state()
        with staged({f"mosaic of {key}": path for key, path in self.vrts.items()}, overwrite=True) as paths:
            for key in self.vrts:
                write_vrt(paths[f"mosaic of {key}"], [sheet.outputs[key] for sheet in whole], tags)
        return self.vrts["output"]

    def _hash(self, sheets: Sequence[Sheet], feedback: Feedback) -> Iterator[Outcome]:
        """Find the hash of each of the `sheets`, and yield the outcomes of those that cannot be read."""
        calls = deque(Call(sheet.source, _digest, sheet.for_workers(self.job, self.workers)) for sheet in sheets)
        with closing(self.workers.run(None, calls, feedback)) as results:
            for source, result in results:
                if isinstance(result, Exception):
                    yield failure(source, result, feedback)
                else:
                    self._digests[source] = result

    def _checked_digests(self, sheets: Sequence[Sheet], stamps: Stamps) -> list[str]:
        """Return the hashes of `sheets` that have been read. The next run remakes one that changed meanwhile."""
        self.existing.check_shared_inputs()
        for sheet in sheets:
            self._digests[sheet.source] = stamps.checked(self._digests[sheet.source], sheet.source)
        return [self._digests[sheet.source] for sheet in sheets]

    def _state(self) -> str:
        """Return a hash of the settings, the inputs, the records in their DEMs, and the layers that are asked for."""
        sheets = sorted(self.sheets, key=lambda sheet: sheet.source)
        records = [(self._digests.get(sheet.source), record_in(sheet.dem)) for sheet in sheets]
        return self.existing.fingerprint([*records, sorted(self.layers)], seamless=True)

    def _is_unchanged(self) -> bool:
        """Return whether all the outputs are there, and nothing has changed since a run in which no sheet failed."""
        try:
            mosaic = self.vrts["output"].read_text("utf-8", "replace")
        except OSError:
            return False
        return (
            f'"{STATE_TAG}">{self._state()}<' in mosaic
            and all(path.is_file() for path in self.layers.values())
            and all(self.existing.is_current(sheet, sheet.rasters, RECORD_FORMAT, "format") for sheet in self.sheets)
        )

    def _make_read(
        self, sheets: MapSheets, stamps: Stamps, feedback: Feedback, listener: Listener
    ) -> Iterator[Outcome]:
        """Yield the outcomes of the `sheets` that could be read."""
        job, index = sheets.job, sheets.index
        # Blocks let a later run remake single sheets. They cannot be sent to workers that share no storage.
        would_gain = not _is_one_neighbourhood_of_lines(sheets) and (self.workers.is_remote or job.host.spread is None)
        try:
            in_blocks = suits_blocks(job, index.size, index.roles, would_gain)
        except RbfpuError as error:
            return iter([failure(sheet.source, error, feedback) for sheet in sheets.sheets])
        if in_blocks and is_local(job.options, index.roles):
            return update_sheets(sheets, self.workers, feedback, listener)
        return self._make_whole(sheets, in_blocks, stamps, feedback, listener)

    def _make_whole(
        self, sheets: MapSheets, in_blocks: bool, stamps: Stamps, feedback: Feedback, listener: Listener
    ) -> Iterator[Outcome]:
        """Make the whole terrain if any of the `sheets` is out of date, and yield every sheet's outcome."""
        job, due = sheets.job, []
        # The surface in blocks differs slightly from that in memory, so the sheets must not mix the two.
        record = {"whole_in_blocks": True} if in_blocks else {}
        for number, sheet in enumerate(sheets.sheets):
            is_alike = self.existing.record_of(sheet).keys() & {"map", "whole_in_blocks"} == record.keys()
            if is_alike and self.existing.is_current(sheet, sheet.outputs, sheets.fingerprint):
                yield outcome_of(sheet, SKIPPED)
            else:
                due.append(number)
        if not due:
            return
        reading, making = feedback.split(reading=0 if in_blocks else 1, making=9)
        with ExitStack() as stack:
            try:
                source = OnDisk(sheets.index, self.workers) if in_blocks else read_map(job, reading)
                sheets = replace(sheets, digests=self._checked_digests(sheets.sheets, stamps))
                result, drawing = self._fit_and_write_layers(sheets, source, stack, making, listener)
            except RbfpuError as error:
                yield from (failure(sheets.sheets[number].source, error, feedback) for number in due)
                return
            terrain = result.made.terrain
            sheets = replace(sheets, index=replace(sheets.index, data=replace(result.made.data, layers=())))
            windows = sheets.windows(terrain.grid)
            for number, step in drawing.begin("Writing the sheets").each(due):
                sheet = sheets.sheets[number]
                try:
                    window = sheets.require_drawable(sheet, windows[number])
                    checked = write_sheet(
                        None, sheets.drawing(number, terrain, window, result.made.notices, **record), step
                    )
                    listener([] if result.drawn.figures else checked)  # Any shared layers have told of the whole map.
                    outcome = outcome_of(sheet, DONE)
                except Exception as error:
                    outcome = failure(sheet.source, error, feedback)
                yield outcome

    def _fit_and_write_layers(
        self, sheets: MapSheets, source: MapData | OnDisk, stack: ExitStack, feedback: Feedback, listener: Listener
    ) -> tuple[Result, Feedback]:
        """Make the terrain, and write the shared layers. Return it, and the feedback for drawing the sheets.

        The layers come first, so that they are up to date whenever a sheet is.
        """
        job, (fit_time, draw_time) = sheets.job, fit_weight(sheets.job, source)
        fitting, tracing, layering, drawing = feedback.split(
            fitting=fit_time,
            tracing=draw_time * bool(self.layers.keys() & _FROM_ALL_CELLS),
            layering=layers_weight(job, source),
            drawing=draw_time,
        )
        with staged(self.layers, inputs=everything_read(job), overwrite=True) as paths:
            made = fit_map(job, source, stack, fitting, listener)
            result = Result(made, list(made.notices))
            if paths.keys() & _FROM_ALL_CELLS:  # No one raster has all the heights, so a temporary one is made.
                targets = {"output": self.workers.folder / "heights.tif", **paths}
                add_drawn(
                    result, Drawing(job, made.terrain, made.layers, made.data, targets, {}).draw(tracing), listener
                )
            write_layers(result, paths, layering, listener)
        return result, drawing


def _is_one_neighbourhood_of_lines(sheets: MapSheets) -> bool:
    """Return whether the map is mostly lines, and has only sheets that all adjoin each other.

    Blocks would then save nothing, since a change to any sheet can change the DEMs of all the others.
    """
    size, boxes = sheets.index.size, np.array(sheets.extents)
    gap = (boxes[:, :2].max(axis=0) - boxes[:, 2:].min(axis=0)).max()
    has_lines = size.vertices >= size.points or not sheets.index.roles.isdisjoint(CONTOUR_ROLES)
    return has_lines and bool(gap <= _ADJOINING * (boxes[:, 2:] - boxes[:, :2]).max())


def _digest(common: None, sheet: Sheet, feedback: Feedback) -> str:
    return sheet_digest(sheet)
