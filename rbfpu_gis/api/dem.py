"""One DEM from any number of inputs."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import fields
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .. import __version__
from ..core.geometry.grid import Grid
from ..core.options import Options, flag_of
from ..core.options.output import OUTPUT_SETTINGS
from ..core.runtime.feedback import Feedback
from ..io.crs import describe
from ..io.files import as_path
from ..io.write.staging import staged
from .blocks.size import Size, suits_blocks
from .cluster import connect
from .draw import LAYER_FLAGS, draw_rasters, write_layers
from .job import Job, load_job
from .keywords import Columns, Crs, DaskClient, FilePath, Layers, Names, Sources, document_options, options_among
from .memory import require_memory
from .messages import Listener, announce, feedback_from, log, plain
from .result import Dem
from .settings import command_for, input_records, settings_of, tags_for
from .shared_lines import plan_sheet
from .sources import everything_read, gather

if TYPE_CHECKING:
    from ..core.blocks.blend import Blend
    from ..core.dem.plan import DemPlan

#: Where the progress stands after reading, after planning, and after the rasters if other outputs follow.
READ, PLANNED, DRAWN = 0.1, 0.3, 0.6
#: Where it stands after the fit, if that is done block by block.
FITTED = 0.93


@document_options
def make_dem(
    inputs: Sources,
    output: FilePath | None = None,
    *,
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
    refine: str | bool | None = "no",
    crs: Crs | None = None,
    resolution: float | None = None,
    bounds: Iterable[float] | None = None,
    like: FilePath | None = None,
    base: FilePath | None = None,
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
    uncertainty: FilePath | bool | None = None,
    hillshade: FilePath | None = None,
    slope: FilePath | None = None,
    aspect: FilePath | None = None,
    curvature: FilePath | None = None,
    z_factor: float | None = None,
    contour_lines: FilePath | None = None,
    interval: float | None = None,
    patches: FilePath | None = None,
    residuals: FilePath | None = None,
    warnings: FilePath | None = None,
    report: FilePath | None = None,
    overwrite: bool | None = False,
    threads: int | None = None,
    scheduler: str | DaskClient | None = None,
    progress: Callable[[float], object] | None = None,
    cancel: Callable[[], bool] | None = None,
    **unknown: NoReturn,
) -> Dem:
    """Make a DEM from contour lines, survey points and breaklines.

    None stands for the default of any option. An unknown keyword raises `OptionError`.

    Parameters
    ----------
    inputs : path, GeoDataFrame, DataFrame, (n, 3) array, Input, or a list of them
        All are combined, each reprojected from its own CRS. None of them is changed. An `Input` has a role and reading
        options of its own.
    output : path, optional
        The GeoTIFF to write. It appears only when it is whole. Without one, the DEM is made in memory.
    progress : callable, optional
        Called on the calling thread with the fraction done, from 0 to 1.
    cancel : callable, optional
        Asked often, from any thread. Once it returns true, the job stops and leaves no file.
    uncertainty : path or bool, optional
        The GeoTIFF to write each cell's standard error to. True keeps the errors in memory, in the result.

    Returns
    -------
    Dem
        The ``array``, ``transform``, ``crs`` and ``summary``.

    Raises
    ------
    OptionError, InputError, LimitError, OutputError, Cancelled
        All derive from `RbfpuError`.

    Warns
    -----
    DataWarning
        For data that is suspicious or was left out. Choices made for the caller go to the logger ``rbfpu_gis``.

    Examples
    --------
    >>> dem = make_dem([(0, 0, 10), (8, 0, 14), (0, 4, 10), (8, 4, 14)], resolution=2, source_crs="local")
    >>> dem.array[0].round(2).tolist()
    [10.5, 11.5, 12.5, 13.5]
    """
    options = Options.from_keywords(**options_among(locals()))
    return run_dem(inputs, output, options, feedback_from(progress, cancel), announce)


def run_dem(
    sources: Any,
    output: Any,
    options: Options,
    feedback: Feedback,
    listener: Listener,
    more_tags: Callable[[], dict[str, str]] = dict,
    *,
    is_sheet: bool = False,
) -> Dem:
    """`make_dem`, for the command line and for batches too. `more_tags` is asked after the last notice.

    With `is_sheet`, the supporting lines are shared with other DEMs, and do not enlarge this one.
    """
    started = time.perf_counter()
    sources, options = gather(sources, options)
    wanted = {"--output": output, **extra_outputs(options)}
    kept = {"--output": output is None, "--uncertainty": options.output.uncertainty is True}
    in_memory = [flag for flag, is_kept in kept.items() if is_kept]
    files = {flag: path for flag, path in wanted.items() if path is not None and flag not in in_memory}
    if options.grid.bounds is not None and options.grid.resolution is not None:
        _require_room(Grid.within(options.grid.bounds, options.grid.resolution), in_memory)
    size = Size.of(sources, options)
    with (
        staged(files, inputs=everything_read(sources, options), overwrite=options.output.overwrite) as paths,
        connect(options.run.scheduler) as cluster,
        ExitStack() as cleanup,
    ):
        in_blocks = None
        if suits_blocks(sources, options, size):
            from .blocks.dem import fit_in_blocks
            from .workers import scratch_folder

            folder = cleanup.enter_context(scratch_folder(next(map(as_path, files.values()), None)))
            outputs, step = [path.parent for path in paths.values()], feedback.part(0, FITTED)
            in_blocks = fit_in_blocks(sources, options, size, folder, outputs, cluster, is_sheet, step, listener)
        plan: DemPlan | Blend
        if in_blocks is None:
            job = load_job(sources, options, feedback.part(0, READ))
            listener(job.notices)
            _require_room(job.grid, in_memory)
            planning = feedback.part(READ, PLANNED)
            job, plan = plan_sheet(job, options, planning) if is_sheet else (job, job.plan(options, planning))
        else:
            job, plan = in_blocks.job, in_blocks.plan
        listener(plan.notices)
        _require_room(plan.grid, in_memory)
        arrays = {flag: np.full((plan.grid.rows, plan.grid.cols), np.nan, np.float32) for flag in in_memory}
        tags = tags_for(sources, options) | more_tags()
        command = command_for("dem", sources, ["-o", output or "dem.tif"], options)
        drawn = DRAWN if paths.keys() & LAYER_FLAGS - {"--warnings", "--contour-lines"} else 1.0
        if in_blocks is None:
            figures = draw_rasters(job, plan, options, paths | arrays, tags, cluster, feedback.part(PLANNED, drawn))
        else:
            figures = in_blocks.draw(paths | arrays, tags, feedback.part(FITTED, drawn))
        figures |= write_layers(job, plan, options, paths, command, feedback.part(drawn, 1))
        feedback.report(1.0)
        feedback.check()  # the last chance to keep the earlier files
    results: dict[str, Any] = {flag: as_path(path) for flag, path in files.items()} | arrays
    summary = _summarise(sources, files, job, plan, options, figures) | {"command": command}
    summary["seconds"] = round(time.perf_counter() - started, 3)
    log.info("Made a DEM of %d x %d cells in %.1f s.", plan.grid.cols, plan.grid.rows, summary["seconds"])
    return Dem(plan.grid, job.crs, summary, results["--output"], results.get("--uncertainty"))


def extra_outputs(options: Options) -> dict[str, Any]:
    """The outputs besides the DEM that are asked for, by flag."""
    given = {item.name: getattr(options.output, item.name) for item in fields(options.output)}
    for name in ("overwrite", *OUTPUT_SETTINGS):
        del given[name]
    return {flag_of(name): value for name, value in given.items() if value is not None and value is not False}


def _require_room(grid: Grid | None, in_memory: list[str]) -> None:
    if grid is not None and in_memory:
        require_memory(grid, len(in_memory), "Give a path, so that the tiles stream to disk, or a coarser resolution.")


def _summarise(
    sources: list[Any],
    files: Mapping[str, Any],
    job: Job,
    plan: DemPlan | Blend,
    options: Options,
    figures: dict[str, Any],
) -> dict[str, Any]:
    summary = {
        "version": __version__,
        "inputs": sources,
        "input_settings": input_records(sources, options),
        "roles": job.roles(plan),
        "output": files.get("--output"),
        "outputs": {"dem" if flag == "--output" else flag[2:].replace("-", "_"): path for flag, path in files.items()},
        "crs": job.crs,
        "crs_name": None if job.crs is None else describe(job.crs),
        "width": plan.grid.cols,
        "height": plan.grid.rows,
        "resolution": plan.grid.cell,
        "bounds": plan.grid.bounds,
        **figures,
    }
    rest = {"notices": (*job.notices, *plan.notices), "settings": settings_of(options)}
    return plain(summary | {name: value for name, value in plan.summary.items() if name not in summary} | rest)
