"""A job from its inputs to its outputs: read, fit, draw, test, and report.

Every front end comes here, whether it makes a DEM, fills one, or validates one. The *targets* say where each output
goes, by its key (see `write`). A step that no target needs is skipped.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.dem.stored import StoredDem
from ..core.dem.update import ExistingTerrain
from ..core.geometry.boxes import Bounds, bounds_of
from ..core.geometry.features import Features
from ..core.geometry.grid import Grid, require_size
from ..core.runtime.errors import InputError
from ..core.runtime.feedback import Feedback
from ..core.runtime.messages import Message, as_length, message_of
from ..core.runtime.notices import Notice
from ..core.validation.accuracy import TooLittleData, Validation, validate_stored, validate_terrain
from .check import JobCheck
from .fit import HeldLayers, MadeMap, OnDisk, fill_map, fit_map, fit_weight, read_job
from .host import Reference
from .job import Job, Listener
from .read import MapData, require_ground, with_agreeing_heights
from .write import IN_MEMORY, Drawing, Drawn, MoreTags, require_room, write_warnings


@dataclass
class Result:
    """What a job has `made` and `drawn`, all its `notices`, and its `validation` if there was one.

    `figures` are further entries for the summary. `shown` is what the report shows, if not the terrain that was made.
    """

    made: MadeMap
    notices: list[Notice]
    drawn: Drawn = field(default_factory=Drawn)
    validation: Validation | None = None
    figures: dict[str, Any] = field(default_factory=dict)
    shown: ExistingTerrain | None = None


def run_job(
    job: Job,
    targets: Mapping[str, Any],
    feedback: Feedback,
    listener: Listener,
    beside: Sequence[Path] = (),
    more_tags: MoreTags | None = None,
) -> Result:
    """Do a `job`, and write its outputs to the `targets`.

    Any temporary files go `beside` the first of the final outputs. `more_tags` is as for `Drawing`.
    """
    if (bounds := job.options.grid.bounds) is not None and (cell := job.options.grid.resolution) is not None:
        require_room(Grid.within(bounds, cell), targets)
    with ExitStack() as stack:
        if job.options.checks.dem is not None:
            result, rest = _test_existing(job, targets, stack, feedback, listener)
        elif job.command == "fill":
            result, rest = _fill(job, targets, stack, feedback, listener)
        else:
            result, rest = _fit(job, targets, beside, stack, feedback, listener, more_tags)
        write_layers(result, targets, rest, listener)
    feedback.report(1.0)
    return result


def add_drawn(result: Result, drawn: Drawn, listener: Listener) -> None:
    """Enter what was `drawn` in a `result`, and tell the notices of its check."""
    result.drawn = drawn
    result.notices += drawn.notices
    listener(drawn.notices)


def layers_weight(job: Job, source: MapData | OnDisk | None = None) -> float:
    """Return the time that `write_layers` takes, if making and drawing the terrain of the `source` take 20."""
    wanted = job.options.output.wanted
    if isinstance(source, OnDisk):  # The blocks describe their own patches, and only a few areas are tested.
        return 2 * ("patches" in wanted) + 2 * ("report" in wanted) + 4 * _is_tested_for_outputs(job) + 0.1
    return 8 * ("patches" in wanted) + 8 * ("report" in wanted) + 30 * _is_tested_for_outputs(job) + 0.1


def write_layers(result: Result, targets: Mapping[str, Any], feedback: Feedback, listener: Listener) -> None:
    """Write the patches, the residuals, the warnings and the report among the `targets`, and add to the `result`."""
    made = result.made
    job, crs = made.job, made.data.reference.crs
    describing, testing, reporting = feedback.split(
        describing=8 * ("patches" in targets),
        testing=30 * _is_tested_for_outputs(job),
        reporting=8 * ("report" in targets),
    )
    if "patches" in targets:
        patches = made.terrain.patches(describing.begin("Describing the patches"))
        job.host.write_layer("patches", targets["patches"], patches, crs, feedback.quiet)
    if _is_tested_for_outputs(job):
        _test_for_outputs(result, "residuals" in targets, testing.begin("Testing"), listener)
    if "residuals" in targets and result.validation is not None:
        job.host.write_layer("residuals", targets["residuals"], [_with_text(result.validation)], crs, feedback.quiet)
    if "warnings" in targets:
        write_warnings(job, targets["warnings"], result.notices, crs, feedback.quiet)
    if "report" in targets:
        targets["report"].write_text(_report(result, reporting.begin("Drawing the report")), encoding="utf-8")


def _fit(
    job: Job,
    targets: Mapping[str, Any],
    beside: Sequence[Path],
    stack: ExitStack,
    feedback: Feedback,
    listener: Listener,
    more_tags: MoreTags | None,
) -> tuple[Result, Feedback]:
    """Fit the DEM of a `job`, and draw or validate it. Return the result, and the feedback for the layers."""
    is_validation = job.command == "validate"
    testing_weight = 40 * is_validation * (4 if job.options.test.compare else 1)
    reading, later = feedback.split(reading=2, later=18 + testing_weight + layers_weight(job))
    source = read_job(job, beside, stack, reading.begin("Reading the inputs"))
    making, rest = later.split(making=18 + testing_weight, rest=layers_weight(job, source))
    data = source.index.data if isinstance(source, OnDisk) else source
    require_room(data.grid, targets)
    checkpoints, on_checkpoints = _read_checkpoints(job, source, feedback.quiet)

    fit_time, draw_time = fit_weight(job, source)
    fitting, drawing, testing = making.split(fitting=fit_time, drawing=draw_time, testing=testing_weight)
    made = fit_map(job, source, stack, fitting, listener)
    listener(on_checkpoints)
    result = Result(made, [*made.notices, *on_checkpoints])
    if is_validation:
        check = JobCheck(made.job, made.terrain, made.layers, made.data)
        check.read(drawing.begin("Checking the surface"))
        agreement, notices = check.results()
        add_drawn(result, Drawn(figures={"agreement": agreement}, notices=notices), listener)
        _test(result, checkpoints, testing.begin("Testing"), listener)
        return result, rest
    grid = made.terrain.grid
    drawing.begin(f"Interpolating {grid.cols:,} x {grid.rows:,} cells of " + as_length(grid.cell))
    sheet = Drawing(
        made.job,
        made.terrain,
        made.layers,
        replace(made.data, layers=()),
        targets,
        made.job.tags(),
        more_tags=more_tags,
    )
    if made.workers and made.workers.is_remote and made.terrain.is_portable and IN_MEMORY not in targets.values():
        drawn = made.workers.call(replace(sheet, job=made.workers.portable(made.job)).draw, feedback=drawing)
    else:
        drawn = sheet.draw(drawing)
    add_drawn(result, drawn, listener)
    return result, rest


def _fill(
    job: Job, targets: Mapping[str, Any], stack: ExitStack, feedback: Feedback, listener: Listener
) -> tuple[Result, Feedback]:
    """Fill the DEM of a `job`, and draw it. Return the result, and the feedback for the layers."""
    is_drained = job.options.terrain.drainage
    planning, drawing, rest = feedback.split(
        planning=40 if is_drained else 4, drawing=4 if is_drained else 16, rest=layers_weight(job)
    )
    dem = stack.enter_context(job.host.open_dem(job.raster, "raster", job.options))
    require_size(dem.name, dem.cells, "Fill it in parts, which gdal_translate -projwin cuts out.")
    dem.require_north(targets)
    require_room(dem.cells, targets)
    made = fill_map(job, dem, planning, listener)
    voids = made.terrain.summary["voids"]
    sheet = Drawing(job, made.terrain, made.layers, made.data, targets, job.tags(), stored=dem)
    result = Result(made, list(made.notices))
    add_drawn(result, sheet.draw(drawing.begin(f"Filling {voids:,} hole{'s' * (voids != 1)}")), listener)
    if "report" in targets:
        # The report shows the raster that was written, since filling it again would take as long.
        written = replace(dem, read=sheet.reader(result.drawn, stack), scaling=(1.0, 0.0), nodata=())
        result.shown = _as_terrain(written, made.data.reference, job)
        result.shown.summary = made.terrain.summary | {"cells_filled": result.drawn.figures["cells_filled"]}
    return result, rest


def _test_existing(
    job: Job, targets: Mapping[str, Any], stack: ExitStack, feedback: Feedback, listener: Listener
) -> tuple[Result, Feedback]:
    """Test the existing DEM of a `job` at its checkpoints. Return the result, and the feedback for the layers."""
    reading, testing, rest = feedback.split(reading=2, testing=4, rest=layers_weight(job))
    dem = stack.enter_context(job.host.open_dem(job.options.checks.dem, "dem", job.options))
    reference = Reference(dem.crs, dem.height_system)
    job.host.use_reference(reference, job.options)
    checkpoints, notices = _checkpoints_near(job, reference, dem.bounds, reading.begin("Reading the inputs"))
    listener(notices)
    validation = validate_stored(dem, checkpoints, testing.begin("Testing"))
    listener(validation.notices)
    made = MadeMap(job, _as_terrain(dem, reference, job), MapData(reference), HeldLayers(checkpoints), (), dem)
    return Result(made, [*notices, *validation.notices], validation=validation), rest


def _as_terrain(dem: StoredDem, reference: Reference, job: Job) -> ExistingTerrain:
    return ExistingTerrain(dem, reference.crs, job.host.systems)


def _read_checkpoints(job: Job, source: MapData | OnDisk, feedback: Feedback) -> tuple[list[Features], list[Notice]]:
    """Return any checkpoints of a `job` in the reference of its data, and the notices on them."""
    if job.options.checks.checkpoints is None:
        return [], []
    if isinstance(source, OnDisk):
        data, near = source.index.data, bounds_of(np.reshape(part.extent, (2, 2)) for part in source.index.parts)
    else:
        data, near = source, bounds_of(layer.xyz for layer in source.layers)
    return _checkpoints_near(job, data.reference, near, feedback)


def _checkpoints_near(
    job: Job, into: Reference, near: Bounds, feedback: Feedback
) -> tuple[list[Features], list[Notice]]:
    """Return the checkpoints of a `job` without any placeholders, and the notices on them."""
    layers, notices = job.host.read_checkpoints(job.options, into, near, feedback)
    require_ground(layers, notices)
    data = with_agreeing_heights(MapData(into, tuple(layers), notices=tuple(notices)))
    return list(data.layers), list(data.notices)


def _test(result: Result, checkpoints: Sequence[Features], feedback: Feedback, listener: Listener) -> None:
    """Test the terrain of a `result` at the `checkpoints`, or at data that is held out, and add that to the result."""
    made = result.made
    areas = made.layers.areas(made.terrain.grid)
    result.validation = validate_terrain(
        made.terrain,
        made.layers,
        made.job.options,
        checkpoints=checkpoints,
        areas=areas,
        refit=made.refit,
        feedback=feedback,
    )
    listener(result.validation.notices)
    result.notices += result.validation.notices


def _is_tested_for_outputs(job: Job) -> bool:
    """Return whether a `job` that makes a DEM must also hold data out, for its residuals or its report."""
    return job.command in ("dem", "batch") and not job.options.output.wanted.keys().isdisjoint({"residuals", "report"})


def _test_for_outputs(result: Result, wants_residuals: bool, feedback: Feedback, listener: Listener) -> None:
    """Hold data out of a DEM that has been made. With too little data, a report does without the figures."""
    try:
        _test(result, (), feedback, listener)
    except InputError as error:
        cause = error.cause if isinstance(error, TooLittleData) else message_of(error)
        reason = cause + Message(" [[validate]] can test this DEM with checkpoints.")
        if wants_residuals:
            raise InputError(Message("There are no [[residuals]] to write. {reason}", reason=reason)) from None
        notice = Notice("not_validated", "The DEM was not tested. " + reason)
        listener([notice])
        result.notices.append(notice)
        result.figures["validation"] = {"description": reason}
    if result.validation is not None:
        result.figures["validation"] = result.validation.summary


def _with_text(validation: Validation) -> dict[str, np.ndarray]:
    """Return the residuals with the names of their sources as valid text, which a file's name need not be."""
    sources = validation.residuals["source"]
    names = {name: name.encode(errors="replace").decode() for name in set(sources)}
    return validation.residuals | {"source": np.array([names[name] for name in sources], object)}


def _report(result: Result, feedback: Feedback) -> str:
    """Return the page that reports a `result`, in the words of its host."""
    from ..report import Report, render

    made, validation = result.made, result.validation
    job, crs, worded = made.job, made.data.reference.crs, made.job.host.worded
    sketching, drawing = feedback.split(sketching=1, drawing=4)
    if validation is not None:
        validation = replace(validation, description=worded(validation.description), reading=worded(validation.reading))
    report = Report(
        result.shown or made.terrain,
        made.layers.sketch(sketching),
        None if crs is None else (str(crs), crs.unit_name),
        [replace(notice, message=worded(notice.message)) for notice in result.notices],
        validation,
        job.settings(job.host.name_of),
        job.script,
        made.roles,
        made.layers.facts,
        result.drawn.figures.get("agreement", ()),
    )
    return render(report, drawing)
