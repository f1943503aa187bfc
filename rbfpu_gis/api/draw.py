"""Writes a plan's rasters and layers, for a single DEM and for the sheets of a seamless batch alike."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.blocks.blend import Blend
from ..core.dem.contour_lines import choose_interval
from ..core.dem.derivatives import DERIVATIVES, z_factor_of
from ..core.dem.raster_format import model_tags
from ..core.geometry.boxes import bounds_of, boxes_meet
from ..core.geometry.grid import Bounds, Grid, Tile
from ..core.options import Options
from ..core.runtime.errors import InputError
from ..core.runtime.feedback import Feedback
from .cluster import Cluster
from .job import Job
from .rasters import Rasters
from .settings import settings_of

if TYPE_CHECKING:
    from collections.abc import Generator

    from ..core.dem.plan import DemPlan

#: The outputs that are not rasters.
LAYER_FLAGS = frozenset({"--contour-lines", "--patches", "--residuals", "--warnings", "--report"})
#: The share of the rasters' progress that the tiles take. Overviews, reading back and derived outputs are the rest.
TILE_SHARE = 0.92


def draw_rasters(
    job: Job,
    plan: DemPlan | Blend,
    options: Options,
    targets: Mapping[str, Path | np.ndarray],
    tags: Mapping[str, str],
    cluster: Cluster | None,
    feedback: Feedback,
    *,
    is_sheet: bool = False,
) -> dict[str, Any]:
    """Fill the rasters and the contour lines among `targets`, and return the figures for the summary."""
    rasters = Rasters(plan.grid, job.crs, targets, {**tags, **model_tags(plan.summary)}, options.run.threads)
    with closing(_tiles(plan, "--uncertainty" in targets, cluster, feedback.part(0, TILE_SHARE))) as tiles:
        count, least, greatest = rasters.write(tiles, feedback)
    if not count:
        raise InputError(f"No cell of the DEM has a height. {_why_empty(job, plan.extent, plan.grid, options)}")
    figures = {"cells_with_height": count, "z_min": least, "z_max": greatest}
    rest = feedback.part(TILE_SHARE, 1)
    if any(f"--{name}" in targets for name in DERIVATIVES):
        map_metres = None if job.crs is None else job.crs.axis_info[0].unit_conversion_factor
        height_metres = None if job.heights is None else job.heights.metres
        figures["z_factor"] = options.output.z_factor or z_factor_of(height_metres, map_metres)
        rasters.derive(figures["z_factor"], rest.part(0, 0.5), (lambda xy: plan.heights(xy)[0]) if is_sheet else None)
    if isinstance(path := targets.get("--contour-lines"), Path):
        figures["interval"] = choose_interval(options.output.interval, least, greatest)
        rasters.trace(path, figures["interval"], rest.part(0.5, 1))
    return figures


def draw_contour_lines(
    job: Job, plan: DemPlan, options: Options, path: Path, cluster: Cluster | None, feedback: Feedback
) -> None:
    """Write the contour lines of a plan whose heights no single raster holds, by way of a temporary one."""
    with TemporaryDirectory(dir=path.parent) as folder:
        targets = {"--output": Path(folder, "heights.tif"), "--contour-lines": path}
        draw_rasters(job, plan, options, targets, {}, cluster, feedback)


def write_layers(
    job: Job, plan: DemPlan | Blend, options: Options, paths: Mapping[str, Path], command: str, feedback: Feedback
) -> dict[str, Any]:
    """Write the patches, residuals, warnings and report among `paths`, and return the figures for the summary."""
    residuals, report = paths.get("--residuals"), paths.get("--report")
    share = 0.0 if "--patches" not in paths else 0.3 if residuals or report else 1.0
    if "--warnings" in paths:
        from ..io.write.layers import write_warnings

        write_warnings(paths["--warnings"], (*job.notices, *plan.notices), job.crs)
    if isinstance(plan, Blend):  # A job that is asked for the other layers is never done in blocks.
        return {}
    if "--patches" in paths:
        from ..io.write.layers import write_patches

        columns = plan.patches(feedback.part(0, share / 2))
        write_patches(paths["--patches"], columns, job.crs, feedback.part(share / 2, share))
    if not (residuals or report):
        return {}
    from .validation_job import write_extras

    settings, step = settings_of(options), feedback.part(share, 1)
    figures = write_extras(
        job, plan, options, residuals=residuals, report=report, settings=settings, command=command, feedback=step
    )
    return {"validation": figures}


def _tiles(
    plan: DemPlan | Blend, with_std: bool, cluster: Cluster | None, feedback: Feedback
) -> Generator[Tile, None, None]:
    if cluster is None or isinstance(plan, Blend):
        yield from plan.tiles(with_std, feedback)
        return
    cells_done = 0
    with closing(cluster.run(plan.tasks(with_std), feedback)) as tiles:
        for tile in tiles:
            yield tile
            cells_done += tile.z.size
            feedback.report(cells_done / (plan.grid.rows * plan.grid.cols))


def _why_empty(job: Job, data: Bounds, grid: Grid, options: Options) -> str:
    settings = options.grid
    if job.boundary:
        boundary = bounds_of(polygon.rings[0] for polygon in job.boundary)
        for name, other in (("the data", data), ("the grid", grid.bounds)):
            if not boxes_meet(boundary, other) and not (settings.extrapolate and other is data):
                return f"The --boundary, at {_span(boundary)}, lies outside {name}, at {_span(other)}. Check its CRS."
    if not boxes_meet(grid.bounds, data):
        flag = "--like" if settings.like is not None else "--bounds, which are in the DEM's CRS"
        return f"The grid, at {_span(grid.bounds)}, lies outside the data, at {_span(data)}. Check {flag}."
    limits = {
        "inside the data's convex hull": ("give --extrapolate", not settings.extrapolate),
        "inside the --boundary": ("check the --boundary", bool(job.boundary)),
        "within --max-distance of the data": ("raise --max-distance", settings.max_distance is not None),
    }
    conditions = " and ".join(condition for condition, (_, applies) in limits.items() if applies)
    cures = "".join(f", or {cure}" for cure, applies in limits.values() if applies)
    return f"With cells of {grid.cell:g}, no centre lies {conditions}. Give a finer --resolution{cures}."


def _span(bounds: Bounds) -> str:
    return "x {0:.8g} to {2:.8g} and y {1:.8g} to {3:.8g}".format(*bounds)
