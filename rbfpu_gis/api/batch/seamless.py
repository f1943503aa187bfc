"""A batch of map sheets that are planned as one map, so that their DEMs are windows on one surface."""

from __future__ import annotations

from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from ...core.geometry.boxes import bounds_of
from ...core.geometry.grid import Bounds, Grid
from ...core.options import Options
from ...core.options.inputs import Input
from ...core.runtime.errors import InputError, RbfpuError
from ...core.runtime.feedback import SILENT, Feedback
from ...io.write.staging import staged
from ...io.write.vrt import write_vrt
from ..cluster import Cluster
from ..dem import PLANNED, READ
from ..draw import LAYER_FLAGS, draw_contour_lines, draw_rasters, write_layers
from ..job import Job, load_job
from ..messages import Listener
from ..settings import SOFTWARE, command_for, tags_for
from ..shared_lines import plan_sheet
from ..sources import everything_read, with_supporting
from .layout import sheet_grids
from .outcome import DONE, SKIPPED, Outcome, failure
from .record import ExistingOutputs, outcome_of, record_tag, sheet_digest
from .sheets import ENDINGS, MOSAIC, Sheet

if TYPE_CHECKING:
    from pyproj import CRS

    from ...core.dem.plan import DemPlan


@dataclass(frozen=True)
class _SheetInfo:
    """A sheet's content hash, CRS and extent, found by reading it alone."""

    sheet: Sheet
    digest: str
    crs: CRS | None
    extent: Bounds


@dataclass(frozen=True)
class Mosaic:
    """The sheets of a seamless batch, and the outputs that they share."""

    sheets: Sequence[Sheet]
    folder: Path
    options: Options
    existing: ExistingOutputs
    cluster: Cluster | None

    @property
    def vrts(self) -> dict[str, Path]:
        flags = self.sheets[0].outputs.keys() - LAYER_FLAGS
        return {flag: (self.folder / f"{MOSAIC}{ENDINGS[flag]}").with_suffix(".vrt") for flag in sorted(flags)}

    @property
    def layers(self) -> dict[str, Path]:
        flags = self.sheets[0].outputs.keys() & LAYER_FLAGS
        return {flag: self.folder / f"{MOSAIC}{ENDINGS[flag]}" for flag in sorted(flags)}

    def run(self, feedback: Feedback, listener: Listener) -> Generator[Outcome, None, None]:
        """Yield every sheet's outcome, in no fixed order."""
        self.existing.require_replaceable([*self.vrts.values(), *self.layers.values()])
        infos = []
        for index, sheet in enumerate(self.sheets):
            feedback.report(READ / 2 * index / len(self.sheets))
            try:
                infos.append(self._inspect(replace(sheet, outputs=sheet.outputs | self.layers), None, feedback))
            except Exception as error:
                yield failure(sheet.source, error, feedback)
        infos, failures = self._split_by_crs_fit(infos, feedback)
        yield from failures
        in_order = sorted(infos, key=lambda info: info.sheet.source)  # as they are read, which decides the CRS
        fingerprint = self.existing.fingerprint((info.digest for info in in_order), seamless=True)
        due = []
        for index, info in enumerate(infos):
            if self.existing.is_current(info.sheet, fingerprint):
                yield outcome_of(info.sheet, SKIPPED)
            else:
                due.append(index)
        if due:
            yield from self._make(infos, due, fingerprint, feedback, listener)

    def write_vrts(self, outcomes: Sequence[Outcome]) -> Path | None:
        """Write the mosaics of the sheets that have a DEM, and return that of the heights."""
        whole = [sheet for sheet, outcome in zip(self.sheets, outcomes, strict=True) if outcome.output]
        if not whole:
            return None
        with staged({f"mosaic of {flag}": path for flag, path in self.vrts.items()}, overwrite=True) as paths:
            for flag in self.vrts:
                write_vrt(paths[f"mosaic of {flag}"], [sheet.outputs[flag] for sheet in whole], SOFTWARE)
        return self.vrts["--output"]

    def _read(self, inputs: Sequence[Input], crs: CRS | None, feedback: Feedback) -> Job:
        """The inputs alone, without the supporting inputs that all sheets share."""
        options = with_supporting(self.options, ())
        grid = options.grid if crs is None else replace(options.grid, like=None, crs=crs)
        return load_job(inputs, replace(options, grid=grid), replace(SILENT, cancel=feedback.cancel))

    def _inspect(self, sheet: Sheet, crs: CRS | None, feedback: Feedback) -> _SheetInfo:
        digest = sheet_digest(sheet)
        job = self._read(sheet.inputs, crs, feedback)
        return _SheetInfo(sheet, digest, job.crs, bounds_of(layer.xyz for layer in job.layers))

    def _split_by_crs_fit(self, infos: list[_SheetInfo], feedback: Feedback) -> tuple[list[_SheetInfo], list[Outcome]]:
        """Set aside each sheet that reads by itself but not beside the others, such as one on a site grid."""
        systems = Counter(info.crs for info in infos)
        if len(systems) < 2:
            return infos, []
        usual = max(infos, key=lambda info: (info.crs is not None, systems[info.crs]))
        fitting, failures = [], []
        for info in infos:
            try:
                if info.crs != usual.crs:
                    self._read([*usual.sheet.inputs, *info.sheet.inputs], None, feedback)
                fitting.append(info)
            except Exception as error:
                failures.append(failure(info.sheet.source, error, feedback))
        return fitting, failures

    def _make(
        self, infos: list[_SheetInfo], due: list[int], fingerprint: str, feedback: Feedback, listener: Listener
    ) -> Iterator[Outcome]:
        # Sorted, the sheets give one CRS and one surface in whatever order they were named.
        sources = [item for info in sorted(infos, key=lambda info: info.sheet.source) for item in info.sheet.inputs]
        start = 2 * PLANNED if self.layers else PLANNED
        try:
            # The shared layers come first, so they are up to date whenever a sheet is.
            with staged(self.layers, inputs=everything_read(sources, self.options), overwrite=True) as paths:
                job = load_job(sources, self.options, feedback.part(READ / 2, READ))
                listener(job.notices)
                job, plan = plan_sheet(job, self.options, feedback.part(READ, PLANNED))
                listener(plan.notices)
                command = command_for("batch", sources, ["--output-dir", self.folder, "--seamless"], self.options)
                step, share = feedback.part(PLANNED, start), 0.5 * ("--contour-lines" in paths)
                if share:
                    lines = paths["--contour-lines"]
                    draw_contour_lines(job, plan, self.options, lines, self.cluster, step.part(0, share))
                write_layers(job, plan, self.options, paths, command, step.part(share, 1))
            extents = [self._extent_in(job.crs, info, feedback) for info in infos]
        except RbfpuError as error:
            yield from (failure(infos[index].sheet.source, error, feedback) for index in due)
            return
        grids = sheet_grids(plan.grid, extents, fill=self.options.grid.extrapolate or job.base is not None)
        for done, index in enumerate(due):
            sheet, step = infos[index].sheet, feedback.part(start, 1).part(done / len(due), (done + 1) / len(due))
            try:
                outcome = self._draw(sheet, grids[index], job, plan, fingerprint, step)
            except Exception as error:
                outcome = failure(sheet.source, error, feedback)
            yield outcome

    def _extent_in(self, crs: CRS | None, info: _SheetInfo, feedback: Feedback) -> Bounds:
        """Sheets in degrees each chose a projection of their own when they were read by themselves."""
        return info.extent if info.crs in (None, crs) else self._inspect(info.sheet, crs, feedback).extent

    def _draw(
        self, sheet: Sheet, grid: Grid | None, job: Job, plan: DemPlan, fingerprint: str, feedback: Feedback
    ) -> Outcome:
        if grid is None:
            raise InputError(f"{sheet.source.name} lies outside the grid. Check its CRS, and any --bounds or --like.")
        rasters = {flag: path for flag, path in sheet.outputs.items() if flag not in LAYER_FLAGS}
        self.existing.require_replaceable(rasters.values(), sheet.source)
        tags = tags_for(sheet.inputs, self.options) | record_tag(sheet, fingerprint, (*job.notices, *plan.notices))
        with staged(rasters, inputs=everything_read(sheet.inputs, self.options), overwrite=True) as paths:
            draw_rasters(job, plan.on(grid), self.options, paths, tags, self.cluster, feedback, is_sheet=True)
        return outcome_of(sheet, DONE)
