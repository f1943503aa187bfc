"""Validation of files and frames, and the residuals and report that go with a DEM."""

from __future__ import annotations

import difflib
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..core.dem.plan import DemPlan
from ..core.geometry.boxes import bounds_of
from ..core.geometry.features import Features
from ..core.options import DECLARED, Options, flag_of
from ..core.options.validation import DEM_ONLY, CheckpointOptions, ValidationOptions
from ..core.runtime.errors import InputError, OptionError
from ..core.runtime.feedback import SILENT, Feedback
from ..core.runtime.notices import Notice
from ..core.validation.accuracy import Validation, validate_plan
from ..io.files import as_path, as_sources
from ..io.read.checkpoints import own_options, read_checkpoints
from ..io.write.layers import write_points, write_warnings
from ..io.write.staging import staged
from .job import Job, load_job
from .keywords import Columns, Crs, FilePath, Layers, Names, Sources, document_options, options_among
from .messages import Listener, announce, plain
from .settings import command_for, input_records, settings_of
from .sources import everything_read, gather

#: The share of the progress that is done once the inputs are read, and once the DEM is planned.
READ, PLANNED = 0.05, 0.15
#: The share of the rest that drawing a report takes.
REPORT_SHARE = 0.4


@document_options
def validate(
    inputs: Sources,
    *,
    checkpoints: Sources | None = None,
    compare: bool | None = False,
    holdout: str | None = "auto",
    block_size: float | None = None,
    seed: int | None = 0,
    checkpoint_z_field: Names | None = None,
    checkpoint_columns: Columns | None = None,
    checkpoint_crs: Crs | None = None,
    checkpoint_layer: Names | None = None,
    checkpoint_where: str | None = None,
    checkpoint_depth: bool | str | None = None,
    checkpoint_z_scale: float | None = None,
    checkpoint_z_offset: float | None = None,
    z_field: Names | None = (),
    layer: Names | None = (),
    where: str | None = None,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    source_crs: Crs | None = None,
    depth: bool | None = False,
    z_scale: float | None = 1.0,
    z_offset: float | None = 0.0,
    nodata: float | Iterable[float] | None = (),
    classes: str | int | Iterable[int] | None = (),
    contours: str | bool | None = "auto",
    drop_blunders: bool | None = False,
    breaklines: Layers | None = None,
    cliffs: Layers | None = None,
    streams: Layers | None = None,
    sinks: Layers | None = None,
    shoreline: Layers | None = None,
    water_level: float | None = 0.0,
    z_range: Iterable[float] | None = None,
    drainage: bool | None = False,
    crs: Crs | None = None,
    resolution: float | None = None,
    bounds: Iterable[float] | None = None,
    like: FilePath | None = None,
    boundary: Layers | None = None,
    lakes: Layers | None = None,
    max_distance: float | None = None,
    extrapolate: bool | None = False,
    hull: str | None = "convex",
    method: str | None = "auto",
    kernel: str | None = None,
    smoothing: float | None = None,
    shape: float | None = 0.6,
    radius_factor: float | None = 2.0,
    radius_count: int | None = 6,
    shape_count: int | None = 30,
    shape_range: Iterable[float] | None = (0.001, 10.0),
    residuals: FilePath | None = None,
    warnings: FilePath | None = None,
    report: FilePath | None = None,
    overwrite: bool | None = False,
    threads: int | None = None,
    progress: Callable[[float], object] | None = None,
    cancel: Callable[[], bool] | None = None,
    **unknown: NoReturn,
) -> Validation:
    """Say how good the DEM of `inputs` is, against checkpoints or against data that is held out of it.

    None stands for the default of any option. An unknown keyword raises `OptionError`.

    Parameters
    ----------
    inputs : path, GeoDataFrame, DataFrame, (n, 3) array, Input, or a list of them
        As for `make_dem`.
    checkpoints : path, GeoDataFrame, DataFrame, (n, 3) array, or a list of them, optional
        Independent heights. They are read with the inputs' options, except where a ``checkpoint_`` keyword is given.
        Without them, data is held out: every second level of contours, blocks of tracks, or single points of a
        scattered survey.
    progress : callable, optional
        Called with the fraction done, from 0 to 1.
    cancel : callable, optional
        Asked often, from any thread; once it returns true, `Cancelled` is raised and nothing is written.

    Returns
    -------
    Validation
        The figures, such as ``rmse`` and ``bias``, and each error in ``residuals``. ``print()`` it for a table.

    Warns
    -----
    DataWarning
        For what is suspicious in the data, and for checkpoints outside the DEM.
    """
    request = Request.from_keywords(**options_among(locals()))
    return run_validation(inputs, request, Feedback(progress, cancel), announce)[0]


@dataclass(frozen=True)
class Request:
    """All the options of a validation."""

    options: Options
    settings: ValidationOptions
    checks: CheckpointOptions

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Request:
        def take(group: type) -> Any:
            given = {item.name: keywords.pop(item.name, None) for item in fields(group)}
            return group(**{name: value for name, value in given.items() if value is not None})

        for name in DEM_ONLY:
            if keywords.get(name) is not None:
                raise OptionError(f"{name} is an option of make_dem, not of validate.")
        settings, checks = take(ValidationOptions), take(CheckpointOptions)
        own = [*vars(settings), *vars(checks)]
        for name in sorted(keywords.keys() - DECLARED.keys()):
            if close := difflib.get_close_matches(name, own, n=1, cutoff=0.8):
                raise OptionError(f"There is no option {name}. Did you mean {close[0]}?")
        return cls(Options.from_keywords(**keywords), settings, checks)

    def record(self) -> dict[str, Any]:
        """Every option that bears on the figures, by keyword, in JSON's types."""
        return settings_of(self.options) | plain(vars(self.settings) | vars(self.checks))

    def command(self, sources: Sequence[Any]) -> str:
        words: list[Any] = []
        for group in (self.settings, self.checks):
            for item in fields(group):
                value, flag = getattr(group, item.name), flag_of(item.name)
                if value is item.default or (item.default is not None and value == item.default):
                    continue
                if item.metadata.get("action") == "store_true":
                    words.append(flag)
                elif isinstance(value, bool):
                    words += [flag, "yes" if value else "no"]
                elif item.name == "checkpoints":
                    words += [word for source in as_sources(value) for word in (flag, source)]
                else:
                    words += [flag, ",".join(map(str, value)) if isinstance(value, list | tuple) else value]
        return command_for("validate", sources, words, self.options)


def run_validation(
    inputs: Any, request: Request, feedback: Feedback, listener: Listener
) -> tuple[Validation, dict[str, Any]]:
    """Validate, write the outputs, and return the result with the summary that --json prints."""
    started = time.perf_counter()
    sources, options = gather(inputs, request.options)
    request = replace(request, options=options)
    own, checks = own_options(request.checks), request.checks
    if checks.checkpoints is not None:
        request = replace(request, checks=(checks := replace(checks, checkpoints=as_sources(checks.checkpoints))))
    outputs = {flag_of(name): getattr(options.output, name) for name in ("report", "residuals", "warnings")}
    read = [*everything_read(sources, options), *(checks.checkpoints or ()), as_path(checks.checkpoint_crs)]
    with staged(outputs, inputs=read, overwrite=options.output.overwrite) as paths:
        job = load_job(sources, options, feedback.part(0, READ))
        listener(job.notices)
        checkpoints: list[Features] = []
        remarks: list[Notice] = []
        if checks.checkpoints is not None:
            near = bounds_of(layer.xyz for layer in job.layers)
            step = feedback.part(READ, READ)
            checkpoints, remarks = read_checkpoints(
                checks.checkpoints, options.read, own, job.crs, near, step, job.heights
            )
            listener(remarks)
        plan = job.plan(options, feedback.part(READ, PLANNED))
        listener(plan.notices)
        rest, tested = feedback.part(PLANNED, 1), 1 - REPORT_SHARE * ("--report" in paths)
        result = _validate(job, plan, options, request.settings, checkpoints, rest.part(0, tested))
        listener(result.notices)
        result = replace(result, notices=(*job.notices, *remarks, *plan.notices, *result.notices))
        if "--residuals" in paths:
            _write_residuals(paths["--residuals"], result)
        if "--warnings" in paths:
            write_warnings(paths["--warnings"], result.notices, job.crs)
        if "--report" in paths:
            record, command = request.record(), request.command(sources)
            _write_report(paths["--report"], job, plan, result.notices, result, record, command, rest.part(tested, 1))
        feedback.report(1.0)
    return result, plain(
        {
            **result.summary,
            "crs": job.crs,
            "inputs": sources,
            "input_settings": input_records(sources, options),
            "roles": job.roles(plan),
            "outputs": {flag.removeprefix("--"): path for flag, path in outputs.items() if path is not None},
            "settings": request.record(),
            "notices": result.notices,
            "seconds": round(time.perf_counter() - started, 3),
        }
    )


def write_extras(
    job: Job,
    plan: DemPlan,
    options: Options,
    *,
    residuals: Path | None,
    report: Path | None,
    settings: Mapping[str, Any],
    command: str,
    feedback: Feedback = SILENT,
) -> dict[str, Any]:
    """Write a DEM's residuals and report to staged paths, and return the figures of the hold-out behind them.

    Data too small to hold any out gets a report without figures; the dict then has only a "description" that says why.
    """
    result, tested = None, 1 - REPORT_SHARE * (report is not None)
    try:
        result = _validate(job, plan, options, ValidationOptions(), (), feedback.part(0, tested))
        notices, summary = result.notices, result.summary
    except InputError as error:
        reason = str(error).partition(" Give --checkpoints")[0] + " rbfpu validate --checkpoints can test this DEM."
        if residuals is not None:
            raise InputError(f"There are no --residuals to write. {reason}") from None
        notices, summary = (Notice("not_validated", f"The DEM was not tested. {reason}"),), {"description": reason}
    if result is not None and residuals is not None:
        _write_residuals(residuals, result)
    if report is not None:
        notices = (*job.notices, *plan.notices, *notices)
        _write_report(report, job, plan, notices, result, settings, command, feedback.part(tested, 1))
    return summary


def _validate(
    job: Job,
    plan: DemPlan,
    options: Options,
    settings: ValidationOptions,
    checkpoints: Sequence[Features],
    feedback: Feedback,
) -> Validation:
    result = validate_plan(
        plan,
        job.layers,
        options,
        settings,
        checkpoints=checkpoints,
        lakes=job.lakes,
        boundary=job.boundary,
        feedback=feedback,
    )
    return replace(result, crs=job.crs)


def _write_residuals(path: Path, result: Validation) -> None:
    columns = dict(result.residuals)
    # A file's name need not be text, and a GeoPackage's fields must be.
    names = {name: name.encode(errors="replace").decode() for name in set(columns["source"])}
    columns["source"] = np.array([names[name] for name in columns["source"]], object)
    write_points(path, columns["x"], columns["y"], columns, result.crs, "residuals")


def _write_report(
    path: Path,
    job: Job,
    plan: DemPlan,
    notices: Sequence[Notice],
    result: Validation | None,
    settings: Mapping[str, Any],
    command: str,
    feedback: Feedback,
) -> None:
    from ..report import Report, render

    page = render(Report(plan, job.layers, job.crs, notices, result, settings, command, job.roles(plan)), feedback)
    path.write_text(page, encoding="utf-8")
