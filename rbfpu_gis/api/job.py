"""What every command starts with: the inputs read, and the options that name files resolved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from ..core.geometry.features import Features, Polygon
from ..core.geometry.grid import Grid
from ..core.ingest.roles import polygon_role
from ..core.ingest.vertical import HeightSystem
from ..core.options import Options
from ..core.options.inputs import POLYGON_ROLES, Input
from ..core.runtime.feedback import SILENT, Feedback
from ..core.runtime.notices import Notice
from ..io.read.inputs import input_names, read_inputs, read_polygons
from ..io.read.reprojection import ProjCrs, ProjSystems
from .sources import supporting_inputs

if TYPE_CHECKING:
    from pyproj import CRS

    from ..core.blocks.blend import Blend
    from ..core.dem.plan import DemPlan
    from ..core.dem.update import Base


@dataclass(frozen=True)
class Job:
    """The data of one DEM, all in its CRS. `grid` is that of --like or --base; without one the plan chooses.

    `assumed_crs` is the CRS that an input without one was taken to have.
    """

    layers: tuple[Features, ...]
    crs: CRS | None
    lakes: tuple[Polygon, ...]
    boundary: tuple[Polygon, ...]
    grid: Grid | None
    notices: tuple[Notice, ...]
    polygon_roles: tuple[dict[str, Any], ...] = ()
    heights: HeightSystem[Any] | None = None
    base: Base | None = None
    assumed_crs: CRS | None = None

    def roles(self, plan: DemPlan | Blend) -> list[dict[str, Any]]:
        """What each input was taken for: its "name", "role", "count" of features, and whether that was "guessed"."""
        return [*plan.summary["roles"], *self.polygon_roles]

    def plan(self, options: Options, feedback: Feedback = SILENT) -> DemPlan:
        from ..core.dem.plan import plan_dem
        from ..core.dem.update import plan_update

        return (plan_dem if self.base is None else partial(plan_update, self.base))(
            self.layers, options, lakes=self.lakes, boundary=self.boundary, grid=self.grid, feedback=feedback
        )


def load_job(
    inputs: Sequence[Input], options: Options, feedback: Feedback = SILENT, *, only_start: bool = False
) -> Job:
    """Read the main `inputs`, the supporting inputs in the options, and the rasters of --like and --base.

    `only_start` is as for `read_inputs`.
    """
    grid, crs = None, options.grid.crs
    if options.grid.like is not None:
        from ..io.read.like import read_like

        grid, crs = read_like(options.grid.like)
    stored, heights, base = None, None, None
    if options.grid.base is not None:
        from ..core.dem.update import Base
        from ..io.read.stored_dem import load_dem

        stored = load_dem(options.grid.base, "--base", options.read.nodata)
        heights = Base.heights_for(stored)
        if crs is None and (own := Base.crs_for(stored)) is not None:
            crs = own.proj
    supporting = supporting_inputs(options)
    areas = [item for item in supporting if item.role in POLYGON_ROLES]
    lines = [item for item in supporting if item not in areas]
    found = read_inputs(
        [*inputs, *lines], options.read, crs, feedback, heights, only_start=only_start, threads=options.run.threads
    )
    if stored is not None:
        base = Base(stored, ProjCrs.of(found.crs), ProjSystems())
        grid = grid or base.grid(options.grid)
    polygons: dict[str, tuple[Polygon, ...]] = dict.fromkeys(POLYGON_ROLES, ())
    roles = []
    for item, name in zip(areas, input_names(areas), strict=True):
        read = read_polygons(item, found.crs, options.read, with_heights=item.role == "lakes", heights=found.heights)
        polygons[item.role] += read
        roles.append(polygon_role(name, item.role, read))
    return Job(
        found.layers,
        found.crs,
        polygons["lakes"],
        polygons["boundary"],
        grid,
        found.notices,
        tuple(roles),
        found.heights,
        base,
        found.assumed_crs,
    )
