"""Planning a sheet of a batch with the breaklines, cliffs, streams, sinks and shoreline that all its sheets share.

Such lines reach far beyond any one sheet. They shape the sheet's surface, but its grid and its outline come from its
own data alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..core.geometry.boxes import bounds_of, longer_side, meeting, widened
from ..core.geometry.features import Features, Polygon
from ..core.geometry.grid import Bounds
from ..core.options import Options
from ..core.options.inputs import LINE_ROLES
from ..core.runtime.feedback import Feedback
from .job import Job

if TYPE_CHECKING:
    from ..core.dem.plan import DemPlan

#: Distance from a sheet within which a shared line is used, as a fraction of the sheet's longer side. More would slow
#: each sheet, and less would lose lines that bear on the ground at its edge.
MARGIN = 0.25


def reach_of_lines(extent: Bounds) -> Bounds:
    """Return the box within which shared lines are used for data with this `extent`."""
    return widened(extent, MARGIN * longer_side(extent))


def plan_sheet(job: Job, options: Options, feedback: Feedback) -> tuple[Job, DemPlan]:
    """Return the job without the shared lines that are far from its main inputs, and its plan."""
    own = tuple(layer for layer in job.layers if layer.role not in LINE_ROLES)
    reach = reach_of_lines(bounds_of(layer.xyz for layer in own))
    near = [layer.select(meeting(layer.as_lines().boxes, reach)) for layer in job.layers if layer.role in LINE_ROLES]
    job = replace(job, layers=(*own, *(layer for layer in near if len(layer.ids))))
    if len(job.layers) == len(own):
        return job, job.plan(options, feedback)
    undrained = replace(options, terrain=replace(options.terrain, drainage=False))
    grid = job.grid or replace(job, layers=own).plan(undrained, feedback.part(0, 0.4)).grid
    boundary = job.boundary if options.grid.extrapolate else _outline(own, job.lakes, job.boundary) or job.boundary
    return job, replace(job, grid=grid, boundary=boundary).plan(options, feedback.part(0.4, 1))


def _outline(layers: Sequence[Features], lakes: Sequence[Polygon], boundary: Sequence[Polygon]) -> tuple[Polygon, ...]:
    """Return the convex hull of the `layers` together with the `lakes`, as far as that is inside any `boundary`."""
    import shapely

    def union(polygons: Sequence[Polygon]) -> shapely.Geometry:
        shapes = [shapely.Polygon(polygon.rings[0], polygon.rings[1:]) for polygon in polygons]
        return shapely.union_all(shapely.make_valid(np.array(shapes, dtype=object)))

    hull = shapely.linestrings(np.concatenate([layer.xyz[:, :2] for layer in layers])).convex_hull
    area = hull.union(union(lakes))
    parts = shapely.get_parts(area.intersection(union(boundary)) if boundary else area)
    return tuple(
        Polygon(tuple(shapely.get_coordinates(ring) for ring in shapely.get_rings(part)))
        for part in parts
        if part.geom_type == "Polygon" and not part.is_empty
    )
