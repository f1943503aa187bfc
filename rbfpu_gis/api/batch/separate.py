"""A batch in which each input is a job of its own, here or on a worker."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...core.options import Options, OutputOptions, RunOptions
from ...core.runtime.errors import Cancelled
from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Notice
from ...io.files import as_path
from ..cluster import Cluster
from ..dem import run_dem
from ..messages import Listener
from .outcome import DONE, FAILED, SKIPPED, Outcome, failure
from .record import Ledger, digest_of, outcome_of, record_tag
from .sheets import Sheet


def run_here(
    sheets: Sequence[Sheet], options: Options, ledger: Ledger, feedback: Feedback, listener: Listener
) -> Generator[Outcome, None, None]:
    for index, sheet in enumerate(sheets):
        step = feedback.part(index / len(sheets), (index + 1) / len(sheets))
        state = _triage(sheet, ledger, step)
        if isinstance(state, str):
            state, notices = _make(sheet, state, options, step)
            listener(_about(sheet, notices))
        step.report(1.0)
        yield state


def run_on_cluster(
    sheets: Sequence[Sheet],
    options: Options,
    ledger: Ledger,
    feedback: Feedback,
    listener: Listener,
    cluster: Cluster,
    beacon: Path,
) -> Generator[Outcome, None, None]:
    """Give each worker whole inputs. `beacon` is a folder among the outputs that exists while the batch runs."""
    settled: list[Outcome] = []
    options = _for_workers(options)

    def tasks() -> Iterator[_Task]:
        for index, sheet in enumerate(sheets):
            state = _triage(sheet, ledger, feedback)
            if isinstance(state, str):
                paths = {flag: path.absolute() for flag, path in sheet.outputs.items()}
                yield _Task(index, Sheet(sheet.source.absolute(), paths), state, options, beacon)
            else:
                settled.append(state)

    with closing(cluster.run(tasks(), feedback, on_death=_blame)) as results:
        for done, (index, outcome, notices) in enumerate(results, 1):
            sheet = sheets[index]
            listener(_about(sheet, notices))
            feedback.report((done + len(settled)) / len(sheets))
            yield replace(outcome, input=sheet.source, output=outcome.output and sheet.dem)
    yield from settled


def _triage(sheet: Sheet, ledger: Ledger, feedback: Feedback) -> Outcome | str:
    """The outcome of a sheet that needs no work or allows none; else the fingerprint that its DEM is to carry."""
    feedback.check()
    try:
        fingerprint = ledger.fingerprint([digest_of(sheet.source)])
        if ledger.is_current(sheet, fingerprint):
            return outcome_of(sheet, SKIPPED)
        ledger.require_replaceable(sheet.outputs.values(), sheet.source)
    except Exception as error:
        return failure(sheet.source, error, feedback)
    return fingerprint


def _make(sheet: Sheet, fingerprint: str, options: Options, feedback: Feedback) -> tuple[Outcome, list[Notice]]:
    extras = {flag.removeprefix("--"): path for flag, path in sheet.outputs.items() if flag != "--output"}
    options = replace(options, output=OutputOptions(**extras, overwrite=True))  # the ledger has allowed it
    notices: list[Notice] = []
    try:
        run_dem(
            sheet.source, sheet.dem, options, feedback, notices.extend, lambda: record_tag(sheet, fingerprint, notices)
        )
        return outcome_of(sheet, DONE), notices
    except Exception as error:
        return failure(sheet.source, error, feedback), notices


def _about(sheet: Sheet, notices: Sequence[Notice]) -> list[Notice]:
    """Among many inputs, each notice has to name its own."""
    return [
        notice if str(sheet.source) in notice.message else replace(notice, message=f"{sheet.source}: {notice.message}")
        for notice in notices
    ]


@dataclass(frozen=True)
class _Task:
    index: int
    sheet: Sheet
    fingerprint: str
    options: Options
    beacon: Path

    def __call__(self) -> tuple[int, Outcome, list[Notice]]:
        try:
            feedback = Feedback(cancel=lambda: not self.beacon.is_dir())
            feedback.check()
            return self.index, *_make(self.sheet, self.fingerprint, self.options, feedback)
        except Cancelled:  # if anyone still waits for this result, the batch is running and the worker cannot see it
            error = f"A worker cannot see {self.beacon.parent}. All need the inputs and outputs at the same paths."
            return self.index, Outcome(self.sheet.source, FAILED, error=error), []


def _blame(task: Any) -> tuple[int, Outcome, list[Notice]]:
    error = "Each worker that took it died, most likely for want of memory. Give the workers more."
    return task.index, Outcome(task.sheet.source, FAILED, error=error), []


def _for_workers(options: Options) -> Options:
    """Workers have another working folder, and run as many tasks at once as they have threads."""

    def anywhere(group: Any) -> Any:
        named = {
            name: as_path(getattr(group, name, None)) for name in ("like", "boundary", "lakes", "crs", "source_crs")
        }
        return replace(
            group, **{name: path.absolute() for name, path in named.items() if path and os.path.lexists(path)}
        )

    run = RunOptions(threads=options.run.threads or 1)
    return replace(options, read=anywhere(options.read), grid=anywhere(options.grid), run=run)
