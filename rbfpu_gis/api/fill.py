"""An existing DEM with its voids filled."""

from __future__ import annotations

import difflib
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .. import __version__
from ..core.dem.contour_lines import choose_interval
from ..core.dem.derivatives import DERIVATIVES
from ..core.dem.raster_format import provenance_tags
from ..core.geometry.features import Features
from ..core.options import Options, ReadOptions, flag_of
from ..core.options.fill import SHARED_WITH_FILL, FillOptions
from ..core.options.inputs import Input, as_input, input_record
from ..core.runtime.errors import OptionError
from ..core.runtime.feedback import Feedback
from ..core.runtime.notices import Notice
from ..core.runtime.parallel import thread_count
from ..io.crs import describe
from ..io.files import as_path, as_sources
from ..io.read.inputs import read_inputs, read_polygons
from ..io.read.reprojection import ProjSystems
from ..io.write.staging import staged
from .dem import extra_outputs
from .keywords import Columns, Crs, FilePath, Layers, Names, Sources, document_options
from .memory import require_memory
from .messages import Listener, announce, feedback_from, log, plain
from .rasters import Rasters
from .result import Dem
from .settings import SOFTWARE, command_for, input_records, name_of, settings_of
from .sources import everything_read, gather, supporting_inputs

if TYPE_CHECKING:
    from ..core.dem.stored import StoredDem
    from ..core.voids.fill import FillPlan

#: The keywords that `fill_dem` shares with `make_dem`.
SHARED = (*(item.name for item in fields(ReadOptions)), *SHARED_WITH_FILL)
#: Where the progress stands after planning, and after the tiles.
PLANNED, FILLED = 0.2, 0.9


@dataclass(frozen=True)
class Request:
    """All the options of a fill."""

    fill: FillOptions
    options: Options

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Request:
        own = [item.name for item in fields(FillOptions)]
        for name in sorted(keywords.keys() - {*own, *SHARED}):
            close = difflib.get_close_matches(name, [*own, *SHARED], n=1, cutoff=0.75)
            raise OptionError(f"fill_dem has no option {name}." + (f" Did you mean {close[0]}?" if close else ""))
        fill = FillOptions(**{name: value for name in own if (value := keywords.pop(name, None)) is not None})
        return cls(fill, Options.from_keywords(**keywords))


@document_options
def fill_dem(
    raster: FilePath,
    output: FilePath | None = None,
    *,
    inputs: Sources | None = None,
    replace: Layers | None = None,
    extrapolate: bool | None = False,
    max_distance: float | None = None,
    nodata: float | Iterable[float] | None = (),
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
    classes: str | int | Iterable[int] | None = (),
    contours: str | bool | None = "auto",
    drop_blunders: bool | None = False,
    breaklines: Layers | None = None,
    cliffs: Layers | None = None,
    streams: Layers | None = None,
    shoreline: Layers | None = None,
    water_level: float | None = 0.0,
    lakes: Layers | None = None,
    uncertainty: FilePath | bool | None = None,
    hillshade: FilePath | None = None,
    slope: FilePath | None = None,
    aspect: FilePath | None = None,
    curvature: FilePath | None = None,
    z_factor: float | None = None,
    contour_lines: FilePath | None = None,
    interval: float | None = None,
    overwrite: bool | None = False,
    threads: int | None = None,
    progress: Callable[[float], object] | None = None,
    cancel: Callable[[], bool] | None = None,
    **unknown: NoReturn,
) -> Dem:
    """Fill the voids of an existing DEM. Its other cells keep their exact values, and its grid and CRS stay.

    The options for reading describe the `inputs`, except that `nodata` applies to the raster too. None stands for the
    default of any option.

    Parameters
    ----------
    raster : path
        Any raster of one band that GDAL reads. It is never changed.
    output : path, optional
        The GeoTIFF to write. It appears only when it is whole. Without one, the DEM is made in memory.
    inputs : path, GeoDataFrame, DataFrame, (n, 3) array, Input, or a list of them, optional
        Contours, points or breaklines that guide the fill where they lie in a void.
    replace : path, GeoDataFrame, Shapely geometry, Input, or a list of them, optional
        Polygons whose cells are cut out and filled too, such as buildings, bridges or clouds.
    extrapolate : bool, default False
        Also fill the voids that touch the raster's edge.
    max_distance : float, optional
        Leave cells farther than this from any height empty. It is in the CRS's unit, or in metres if that is degrees.
    progress : callable, optional
        Called on the calling thread with the fraction done, from 0 to 1.
    cancel : callable, optional
        Asked often, from any thread. Once it returns true, the job stops and leaves no file.
    uncertainty : path or bool, optional
        The GeoTIFF to write each filled cell's standard error to, with zero for the others. True keeps it in memory.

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
        For nodata that the raster does not declare, and for inputs that are suspicious or change nothing.
    """
    given = {name: value for name, value in locals().items() if name in SHARED or name in vars(FillOptions())}
    request = Request.from_keywords(**given, **unknown)
    return run_fill(
        raster, () if inputs is None else inputs, output, request, feedback_from(progress, cancel), announce
    )


def run_fill(raster: Any, inputs: Any, output: Any, request: Request, feedback: Feedback, listener: Listener) -> Dem:
    """`fill_dem`, for the command line too."""
    from ..io.read.stored_dem import open_dem, raster_files

    started = time.perf_counter()
    sources, options = gather(inputs, request.options)
    for item in supporting_inputs(options):
        if item.role not in SHARED:
            raise OptionError(f"A fill takes no input with the role {item.role}. Leave it out.")
    polygons = () if request.fill.replace is None else as_sources(request.fill.replace)
    fill = replace(request.fill, replace=[as_input(item, "boundary") for item in polygons])
    wanted = {"--output": output, **extra_outputs(options)}
    kept = {"--output": output is None, "--uncertainty": options.output.uncertainty is True}
    in_memory = [flag for flag, is_kept in kept.items() if is_kept]
    files = {flag: path for flag, path in wanted.items() if flag not in in_memory}
    read = [*raster_files(raster), *fill.replace, *everything_read(sources, options)]
    with (
        staged(files, inputs=read, overwrite=options.output.overwrite) as paths,
        open_dem(raster, "The DEM", options.read.nodata, thread_count(options.run.threads)) as dem,
    ):
        derived = [name for name in DERIVATIVES if f"--{name}" in paths]
        stated_factor = dem.z_factor(derived)
        if in_memory:
            require_memory(dem.cells, len(in_memory), "Give a path, so that the tiles stream to disk.")
        plan, notices = _plan(dem, sources, fill, options, feedback.part(0, PLANNED), listener)
        types = {"--output": plan.dtype, "--uncertainty": "float32"}
        arrays = {flag: np.empty((dem.rows, dem.cols), types[flag]) for flag in in_memory}
        crs, settings = dem.crs and dem.crs.proj, _settings(fill, options, name_of)
        records = [input_record(as_input(raster), dem.name), *input_records(sources, options)]
        tags = provenance_tags(SOFTWARE, [dem.name, *map(name_of, sources)], settings, records) | dict(dem.tags)
        rasters = Rasters(plan.grid, crs, paths | arrays, tags, options.run.threads, plan.dtype, dem.unit, dem.storage)
        count, least, greatest = rasters.write(plan.tiles(feedback.part(PLANNED, FILLED)), feedback)
        figures: dict[str, Any] = {"cells_with_height": count, "cells_filled": count - plan.summary["cells_kept"]}
        figures |= {"z_min": least, "z_max": greatest}
        if derived:
            figures["z_factor"] = options.output.z_factor or stated_factor
            rasters.derive(figures["z_factor"], feedback.part(FILLED, (FILLED + 1) / 2), cell_steps=dem.cell_steps)
        if "--contour-lines" in paths:
            figures["interval"] = choose_interval(options.output.interval, least, greatest)
            rasters.trace(paths["--contour-lines"], figures["interval"], feedback.part((FILLED + 1) / 2, 1))
        feedback.report(1.0)
        feedback.check()  # the last chance to keep the earlier files
    summary = {
        "version": __version__,
        "raster": raster,
        "inputs": sources,
        "output": output,
        "outputs": {"dem" if flag == "--output" else flag[2:].replace("-", "_"): path for flag, path in files.items()},
        "crs": crs,
        "crs_name": crs and describe(crs),
        "width": dem.cols,
        "height": dem.rows,
        "resolution": plan.grid.cell,
        "bounds": dem.bounds,
        **figures,
        **plan.summary,
        "notices": notices,
        "settings": _settings(fill, options, plain),
        "command": _command(raster, sources, output, fill, options),
        "seconds": round(time.perf_counter() - started, 3),
    }
    log.info("Filled %d cells in %.1f s.", summary["cells_filled"], summary["seconds"])
    results: dict[str, Any] = {flag: as_path(path) for flag, path in files.items()} | arrays
    return Dem(plan.grid, crs, plain(summary), results["--output"], results.get("--uncertainty"))


def _plan(
    dem: StoredDem, sources: list[Input], fill: FillOptions, options: Options, feedback: Feedback, listener: Listener
) -> tuple[FillPlan, list[Notice]]:
    """Read the polygons and the guides, and return the plan with all the notices."""
    from ..core.voids.fill import plan_fill
    from ..core.voids.frame import working_crs

    systems, supporting = ProjSystems(), supporting_inputs(options)
    crs = working_crs(dem, systems) if sources or supporting or fill.replace else None
    crs, heights = crs and crs.proj, dem.height_system
    replaced = [polygon for item in fill.replace for polygon in read_polygons(item, crs, options.read)]
    lakes = [
        polygon
        for item in supporting
        if item.role == "lakes"
        for polygon in read_polygons(item, crs, options.read, with_heights=True, heights=heights)
    ]
    layers: tuple[Features, ...] = ()
    notices: list[Notice] = []
    if guides := [*sources, *(item for item in supporting if item.role != "lakes")]:
        found = read_inputs(guides, options.read, crs, feedback.part(0, 0.2), heights)
        layers, notices = found.layers, [notice for notice in found.notices if notice.code != "no_crs"]
        listener(notices)
    step = feedback.part(0.2, 1)
    plan = plan_fill(dem, fill, options, systems, replaced=replaced, layers=layers, lakes=lakes, feedback=step)
    listener(plan.notices)
    return plan, [*notices, *plan.notices]


def _settings(fill: FillOptions, options: Options, name: Callable[[Any], Any]) -> dict[str, Any]:
    """Every option that bears on the heights, by keyword, with each file called by its `name`."""
    shared = {key: value for key, value in settings_of(options, name).items() if key in SHARED}
    return shared | plain(vars(fill) | {"replace": [name(item) for item in fill.replace] or None})


def _command(raster: Any, sources: list[Input], output: Any, fill: FillOptions, options: Options) -> str:
    words = ["-o", output or "filled.tif", *(word for item in fill.replace for word in (flag_of("replace"), item))]
    grid = replace(options.grid, extrapolate=fill.extrapolate, max_distance=fill.max_distance)
    return command_for("fill", [as_input(raster), *sources], words, replace(options, grid=grid))
