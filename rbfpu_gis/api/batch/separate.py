"""A batch in which each input is a job of its own, here or on a worker."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...core.options import Options
from ...core.runtime.errors import Cancelled
from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Notice
from ..cluster import Cluster
from ..dem import run_dem
from ..messages import Listener
from ..workers import WORKERS_DIED, portable_input, portable_options, unseen
from .outcome import DONE, FAILED, SKIPPED, Outcome, failure
from .record import ExistingOutputs, outcome_of, record_tag, sheet_digest
from .sheets import Sheet


def run_here(
    sheets: Sequence[Sheet], options: Options, existing: ExistingOutputs, feedback: Feedback, listener: Listener
) -> Generator[Outcome, None, None]:
    """Make the DEMs one after the other in this process, and yield their outcomes."""
    for index, sheet in enumerate(sheets):
        step = feedback.part(index / len(sheets), (index + 1) / len(sheets))
        state = _outcome_or_fingerprint(sheet, existing, step)
        if isinstance(state, str):
            state, notices = _make(sheet, state, options, step)
            listener(_naming_source(sheet, notices))
        step.report(1.0)
        yield state


def run_on_cluster(
    sheets: Sequence[Sheet],
    options: Options,
    existing: ExistingOutputs,
    feedback: Feedback,
    listener: Listener,
    cluster: Cluster,
    staging_folder: Path,
) -> Generator[Outcome, None, None]:
    """Give each worker whole inputs, and yield their outcomes.

    `staging_folder` is a folder among the outputs that exists while the batch runs. Workers stop once it is gone.
    """
    without_work: list[Outcome] = []
    options = portable_options(options)

    def tasks() -> Iterator[_Task]:
        for index, sheet in enumerate(sheets):
            state = _outcome_or_fingerprint(sheet, existing, feedback)
            if isinstance(state, str):
                paths = {flag: path.absolute() for flag, path in sheet.outputs.items()}
                absolute = Sheet(sheet.source.absolute(), paths, tuple(map(portable_input, sheet.inputs)))
                yield _Task(index, absolute, state, options, staging_folder)
            else:
                without_work.append(state)

    with closing(cluster.run(tasks(), feedback, on_death=_worker_died)) as results:
        for done, (index, outcome, notices) in enumerate(results, 1):
            sheet = sheets[index]
            listener(_naming_source(sheet, notices))
            feedback.report((done + len(without_work)) / len(sheets))
            yield replace(outcome, input=sheet.source, output=outcome.output and sheet.dem)
    yield from without_work


def _outcome_or_fingerprint(sheet: Sheet, existing: ExistingOutputs, feedback: Feedback) -> Outcome | str:
    """The outcome of a sheet that needs no work or allows none; else the fingerprint that its DEM is to carry."""
    feedback.check()
    try:
        fingerprint = existing.fingerprint([sheet_digest(sheet)])
        if existing.is_current(sheet, fingerprint):
            return outcome_of(sheet, SKIPPED)
        existing.require_replaceable(sheet.outputs.values(), sheet.source)
    except Exception as error:
        return failure(sheet.source, error, feedback)
    return fingerprint


def _make(sheet: Sheet, fingerprint: str, options: Options, feedback: Feedback) -> tuple[Outcome, list[Notice]]:
    """Make one input's outputs, and return its outcome and its notices."""
    extras: dict[str, Any] = {
        flag[2:].replace("-", "_"): path for flag, path in sheet.outputs.items() if flag != "--output"
    }
    # `require_replaceable` has allowed the overwriting.
    options = replace(options, output=replace(options.output, **extras, overwrite=True))
    notices: list[Notice] = []
    try:
        run_dem(
            sheet.inputs,
            sheet.dem,
            options,
            feedback,
            notices.extend,
            lambda: record_tag(sheet, fingerprint, notices),
            is_sheet=True,
        )
        return outcome_of(sheet, DONE), notices
    except Exception as error:
        return failure(sheet.source, error, feedback), notices


def _naming_source(sheet: Sheet, notices: Sequence[Notice]) -> list[Notice]:
    """The notices, each with the name of its input, since a batch has many."""
    return [
        notice if str(sheet.source) in notice.message else replace(notice, message=f"{sheet.source}: {notice.message}")
        for notice in notices
    ]


@dataclass(frozen=True)
class _Task:
    """One input's job, as it is sent to a worker."""

    index: int
    sheet: Sheet
    fingerprint: str
    options: Options
    staging_folder: Path

    def __call__(self) -> tuple[int, Outcome, list[Notice]]:
        try:
            feedback = Feedback(cancel=lambda: not self.staging_folder.is_dir())
            feedback.check()
            return self.index, *_make(self.sheet, self.fingerprint, self.options, feedback)
        except Cancelled:  # if anyone still waits for this result, the batch is running and the worker cannot see it
            return self.index, Outcome(self.sheet.source, FAILED, error=unseen(self.staging_folder)), []


def _worker_died(task: Any) -> tuple[int, Outcome, list[Notice]]:
    """The result of a task that killed every worker that it was given to."""
    return task.index, Outcome(task.sheet.source, FAILED, error=WORKERS_DIED), []
