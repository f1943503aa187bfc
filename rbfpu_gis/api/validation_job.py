"""The work of a validation, and the residuals and report that go with a DEM."""

from __future__ import annotations

import difflib
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.dem.plan import DemPlan
from ..core.dem.stored import StoredDem
from ..core.geometry.boxes import bounds_of
from ..core.geometry.features import Features
from ..core.options import DECLARED, Options, flag_of
from ..core.options.validation import DEM_ONLY, CheckpointOptions, ValidationOptions
from ..core.runtime.errors import InputError, OptionError
from ..core.runtime.feedback import SILENT, Feedback
from ..core.runtime.notices import Notice
from ..core.validation.accuracy import Validation, validate_plan
from ..core.validation.stored import validate_stored
from ..io.crs import describe
from ..io.files import as_path, as_sources
from ..io.read.checkpoints import own_options, read_checkpoints
from ..io.write.layers import write_points, write_warnings
from ..io.write.staging import staged
from .job import Job, load_job
from .messages import Listener, plain
from .settings import command_for, input_records, settings_of
from .sources import everything_read, gather

#: The share of the progress that is done once the inputs are read, and once the DEM is planned.
READ, PLANNED = 0.05, 0.15
#: The share of the rest that drawing a report takes.
REPORT_SHARE = 0.4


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
        record = settings_of(self.options) | plain(vars(self.settings) | vars(self.checks))
        if self.checks.dem is None:
            return record
        return {name: record[name] for name in (*vars(self.checks), *vars(self.options.read))}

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
    _require_one_dem(inputs, request)
    sources, options = gather(inputs if request.checks.dem is None else [], request.options)
    request, checks = replace(request, options=options), request.checks
    own_options(checks)  # A wrong one is refused before anything is read.
    if checks.checkpoints is not None:
        request = replace(request, checks=(checks := replace(checks, checkpoints=as_sources(checks.checkpoints))))
    outputs = {flag_of(name): getattr(options.output, name) for name in ("report", "residuals", "warnings")}
    read = [*everything_read(sources, options), *(checks.checkpoints or ()), as_path(checks.checkpoint_crs), checks.dem]
    with staged(outputs, inputs=read, overwrite=options.output.overwrite) as paths, ExitStack() as stack:
        tested = 1 - REPORT_SHARE * ("--report" in paths)
        if checks.dem is None:
            subject, layers, roles, result = _test_inputs(sources, request, feedback.part(0, tested), listener)
        else:
            from ..io.read.stored_dem import open_dem

            subject, roles = stack.enter_context(open_dem(checks.dem)), []
            layers, result = _test_stored(subject, request, feedback.part(0, tested), listener)
        if "--residuals" in paths:
            _write_residuals(paths["--residuals"], result)
        if "--warnings" in paths:
            write_warnings(paths["--warnings"], result.notices, result.crs)
        if "--report" in paths:
            from ..report import Report, render

            record, command = request.record(), request.command(sources)
            report = Report(subject, layers, _names_of(result.crs), result.notices, result, record, command, roles)
            paths["--report"].write_text(render(report, feedback.part(tested, 1)), encoding="utf-8")
        feedback.report(1.0)
    return result, plain(
        {
            **result.summary,
            "crs": result.crs,
            "inputs": sources,
            "input_settings": input_records(sources, options),
            "roles": roles,
            "outputs": {flag.removeprefix("--"): path for flag, path in outputs.items() if path is not None},
            "settings": request.record(),
            "notices": result.notices,
            "seconds": round(time.perf_counter() - started, 3),
        }
    )


def _require_one_dem(inputs: Any, request: Request) -> None:
    """Refuse a request that names no DEM to test, or an existing one together with the means to make another."""
    if request.checks.dem is None:
        if inputs is None:
            raise OptionError("There is nothing to test. Give inputs, or an existing DEM as dem.")
        return
    if inputs is not None and as_sources(inputs):
        raise OptionError("--dem is tested as it is, and takes no inputs. Give the heights with --checkpoints.")
    given, usual = request.options, Options()
    groups = (given.terrain, usual.terrain), (given.grid, usual.grid), (given.method, usual.method)
    for group, defaults in (*groups, (request.settings, ValidationOptions())):
        for name, value in vars(group).items():
            if plain(value) != plain(getattr(defaults, name)):
                raise OptionError(f"--dem is tested as it is, so {flag_of(name)} does not apply. Leave it out.")


def _test_inputs(
    sources: list[Any], request: Request, feedback: Feedback, listener: Listener
) -> tuple[DemPlan | StoredDem, Sequence[Features], list[dict[str, Any]], Validation]:
    """Plan the DEM of the `sources` and test it. Return the plan, its layers, their roles, and the result."""
    options, checks = request.options, request.checks
    job = load_job(sources, options, feedback.part(0, READ))
    listener(job.notices)
    checkpoints: list[Features] = []
    remarks: list[Notice] = []
    if checks.checkpoints is not None:
        near, step = bounds_of(layer.xyz for layer in job.layers), feedback.part(READ, READ)
        checkpoints, remarks = read_checkpoints(
            checks.checkpoints, options.read, own_options(checks), job.crs, near, step, job.heights
        )
        listener(remarks)
    plan = job.plan(options, feedback.part(READ, PLANNED))
    listener(plan.notices)
    result = _validate(job, plan, options, request.settings, checkpoints, feedback.part(PLANNED, 1))
    listener(result.notices)
    notices = (*job.notices, *remarks, *plan.notices, *result.notices)
    return plan, job.layers, job.roles(plan), replace(result, notices=notices)


def _test_stored(
    dem: StoredDem, request: Request, feedback: Feedback, listener: Listener
) -> tuple[list[Features], Validation]:
    """Test an existing DEM, and return the checkpoints with the result."""
    checks, step = request.checks, feedback.part(0, PLANNED)
    checkpoints, remarks = read_checkpoints(
        checks.checkpoints, request.options.read, own_options(checks), dem.crs, dem.bounds, step, dem.height_system
    )
    listener(remarks)
    result = validate_stored(dem, checkpoints, feedback.part(PLANNED, 1))
    listener(result.notices)
    return checkpoints, replace(result, crs=dem.crs and dem.crs.proj, notices=(*remarks, *result.notices))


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
        from ..report import Report, render

        notices = (*job.notices, *plan.notices, *notices)
        page = Report(plan, job.layers, _names_of(job.crs), notices, result, settings, command, job.roles(plan))
        report.write_text(render(page, feedback.part(tested, 1)), encoding="utf-8")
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


def _names_of(crs: Any) -> tuple[str, str] | None:
    """Return the name of pyproj's CRS and that of its unit, as a report takes them."""
    return None if crs is None else (describe(crs), crs.axis_info[0].unit_name)


def _write_residuals(path: Path, result: Validation) -> None:
    columns = dict(result.residuals)
    # A file's name need not be text, and a GeoPackage's fields must be.
    names = {name: name.encode(errors="replace").decode() for name in set(columns["source"])}
    columns["source"] = np.array([names[name] for name in columns["source"]], object)
    write_points(path, columns["x"], columns["y"], columns, result.crs, "residuals")
