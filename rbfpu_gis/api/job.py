"""What every command starts with: the inputs read, and the options that name files resolved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..core.geometry.features import Features, Polygon
from ..core.geometry.grid import Grid
from ..core.options import Options
from ..core.runtime.feedback import SILENT, Feedback
from ..core.runtime.notices import Notice
from ..io.files import as_path, as_sources
from ..io.read.inputs import read_inputs, read_polygons

if TYPE_CHECKING:
    from pyproj import CRS

    from ..core.dem.plan import DemPlan


@dataclass(frozen=True)
class Job:
    """The data of one DEM, all in its CRS. `grid` is that of --like; without one the plan chooses."""

    layers: tuple[Features, ...]
    crs: CRS | None
    lakes: tuple[Polygon, ...]
    boundary: tuple[Polygon, ...]
    grid: Grid | None
    notices: tuple[Notice, ...]

    def plan(self, options: Options, feedback: Feedback = SILENT) -> DemPlan:
        from ..core.dem.plan import plan_dem

        return plan_dem(
            self.layers, options, lakes=self.lakes, boundary=self.boundary, grid=self.grid, feedback=feedback
        )


def load_job(sources: Any, options: Options, feedback: Feedback = SILENT) -> Job:
    """Read `sources`, and the files of --like, --lakes and --boundary."""
    grid, crs = None, options.grid.crs
    if options.grid.like is not None:
        from ..io.read.like import read_like

        grid, crs = read_like(options.grid.like)
    inputs = read_inputs(sources, options.read, crs, feedback)
    lakes, boundary = options.grid.lakes, options.grid.boundary
    return Job(
        inputs.layers,
        inputs.crs,
        () if lakes is None else read_polygons(lakes, inputs.crs, options.read, with_heights=True),
        () if boundary is None else read_polygons(boundary, inputs.crs, options.read),
        grid,
        inputs.notices,
    )


def everything_read(sources: Any, options: Options) -> list[Any]:
    """All that a job reads, and that no output may replace."""
    grid = options.grid
    named = (grid.like, grid.lakes, grid.boundary, grid.crs, options.read.source_crs)
    return [*as_sources(sources), *(item for item in named if as_path(item))]
