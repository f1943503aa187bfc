"""A batch in which each input is a job of its own, here or on a worker."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace

from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Notice
from ...pipeline.job import Job, Listener
from ...pipeline.workers import Call, Workers
from ..run import run_dem
from .outcome import DONE, SKIPPED, Outcome, failure
from .record import ExistingOutputs, Stamps, outcome_of, record_tag, sheet_digest
from .sheets import Sheet


def make_separately(
    job: Job,
    sheets: Sequence[Sheet],
    existing: ExistingOutputs,
    workers: Workers,
    feedback: Feedback,
    listener: Listener,
) -> Generator[Outcome, None, None]:
    """Make the DEM of each of the `sheets` that is not up to date, and yield their outcomes."""
    common = workers.portable(replace(job, inputs=())), existing
    calls = deque(
        Call(number, _make, sheet.for_workers(job, workers), uses_host=True) for number, sheet in enumerate(sheets)
    )
    with closing(workers.run(common, calls, feedback)) as results:
        for number, result in results:
            sheet = sheets[number]
            outcome, notices = (
                (failure(sheet.source, result, feedback), []) if isinstance(result, Exception) else result
            )
            listener(_naming_source(sheet, notices))
            yield replace(outcome, input=sheet.source, output=outcome.output and sheet.dem)


def _make(common: tuple[Job, ExistingOutputs], sheet: Sheet, feedback: Feedback) -> tuple[Outcome, list[Notice]]:
    """Make one input's outputs unless they are up to date, and return its outcome and its notices."""
    job, existing = common
    stamps, notices = Stamps([sheet.source]), list[Notice]()
    digest = sheet_digest(sheet)
    if existing.is_current(sheet, sheet.outputs, existing.fingerprint([digest])):
        return outcome_of(sheet, SKIPPED), notices
    existing.require_replaceable(sheet.outputs.values(), sheet.source)

    def record() -> dict[str, str]:
        existing.check_shared_inputs()
        return record_tag(sheet, existing.fingerprint([stamps.checked(digest)]), notices)

    extras = {key: path for key, path in sheet.outputs.items() if key != "output"}
    job = replace(job, command="dem", inputs=sheet.inputs).changed(**extras, overwrite=True)
    try:
        run_dem(job, sheet.dem, feedback, notices.extend, record)
    except Exception as error:
        return failure(sheet.source, error, feedback), notices
    return outcome_of(sheet, DONE), notices


def _naming_source(sheet: Sheet, notices: Sequence[Notice]) -> list[Notice]:
    """The notices, each with the name of its input, since a batch has many."""
    return [
        notice if str(sheet.source) in notice.message else replace(notice, message=f"{sheet.source}: {notice.message}")
        for notice in notices
    ]
