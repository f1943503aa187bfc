"""The sheets of a seamless batch, cut from one surface that is fitted to all their data at once."""

from __future__ import annotations

from collections.abc import Iterator

from ...core.runtime.errors import RbfpuError
from ...core.runtime.feedback import Feedback
from ...io.write.staging import staged
from ..cluster import Cluster
from ..dem import PLANNED, READ
from ..draw import draw_contour_lines, draw_rasters, write_layers
from ..job import load_job
from ..messages import Listener
from ..settings import command_for, tags_for
from ..shared_lines import plan_sheet
from ..sources import everything_read
from .map_sheets import MapSheets, without_layers
from .outcome import DONE, SKIPPED, Outcome, failure
from .record import outcome_of, record_tag


def make_in_memory(
    found: MapSheets, cluster: Cluster | None, feedback: Feedback, listener: Listener
) -> Iterator[Outcome]:
    """Make the DEMs that are not up to date, and yield every sheet's outcome. A change to any sheet outdates all."""
    options, due = found.options, []
    for number, sheet in enumerate(found.sheets):
        # A DEM that was made in blocks is part of a slightly different surface.
        if found.existing.is_current(sheet, found.fingerprint) and "map" not in found.existing.record_of(sheet):
            yield outcome_of(sheet, SKIPPED)
        else:
            due.append(number)
    if not due:
        return
    sources = [item for sheet in found.sheets for item in sheet.inputs]
    start = 2 * PLANNED if found.layers else PLANNED
    try:
        # The shared layers come first, so they are up to date whenever a sheet is.
        with staged(found.layers, inputs=everything_read(sources, options), overwrite=True) as paths:
            job = load_job(sources, options, feedback.part(0, READ))
            listener(job.notices)
            job, plan = plan_sheet(job, options, feedback.part(READ, PLANNED))
            listener(plan.notices)
            command = command_for("batch", sources, ["--output-dir", found.folder, "--seamless"], options)
            step, share = feedback.part(PLANNED, start), 0.5 * ("--contour-lines" in paths)
            if share:
                draw_contour_lines(job, plan, options, paths["--contour-lines"], cluster, step.part(0, share))
            write_layers(job, plan, options, paths, command, step.part(share, 1))
    except RbfpuError as error:
        yield from (failure(found.sheets[number].source, error, feedback) for number in due)
        return
    grids = found.grids(plan.grid)
    for done, number in enumerate(due):
        sheet, step = found.sheets[number], feedback.part(start, 1).part(done / len(due), (done + 1) / len(due))
        try:
            part = plan.on(found.require_drawable(sheet, grids[number]))
            tags = tags_for(sheet.inputs, options) | record_tag(sheet, found.fingerprint, (*job.notices, *plan.notices))
            with staged(
                without_layers(sheet).outputs, inputs=everything_read(sheet.inputs, options), overwrite=True
            ) as paths:
                draw_rasters(job, part, options, paths, tags, cluster, step, is_sheet=True)
            outcome = outcome_of(sheet, DONE)
        except Exception as error:
            outcome = failure(sheet.source, error, feedback)
        yield outcome
