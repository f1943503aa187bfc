"""Choosing the ground that a DEM covers: its outline and its grid.

*Strays* are features far from all the others, and the *body* is the convex hull of the data without them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.boxes import Bounds, bounds_of, longer_side, widened
from ..geometry.concave import ConcaveHull
from ..geometry.features import Polygon
from ..geometry.grid import Grid
from ..geometry.lines import Lines
from ..geometry.places import Points
from ..geometry.regions import Area, Hull
from ..geometry.resample import densify
from ..ingest.dataset import Dataset
from ..ingest.spacing import EMPTY_ALLOWANCE, Spacing, cell_budget
from ..options import GridOptions
from ..runtime.arrays import bounding_box
from ..runtime.errors import InputError
from ..runtime.messages import Message
from ..runtime.notices import Notice
from ..screening.sections import cross_sections

#: Distance outside a lake within which data counts as on its shore, as a fraction of the data's extent.
_SHORE_WIDTH = 0.01
#: Distance from a sheet within which a batch's shared line is used, as a fraction of the sheet's longer side. More
#: would slow each sheet, and less would lose lines that bear on the ground at its edge.
_SHARED_MARGIN = 0.25


def require_area(hull: Hull | None, options: GridOptions) -> Hull:
    """Return the `hull` of the data, or raise `InputError` if there is none, or if no surface can be made on it."""
    if hull is None or not hull.extent:
        raise InputError("The data lie at fewer than two positions, so there is no surface to make. Add more data.")
    if hull.is_flat and not options.extrapolate:
        raise InputError(
            Message(
                "The data are collinear: they lie on one straight line, and enclose no area. Add data beside the line, "
                "or give [[extrapolate]] and [[bounds]] to carry its heights sideways."
            )
        )
    return hull


def require_dry_data(xy: np.ndarray, lakes: Sequence[Polygon], hull: Hull) -> None:
    """Raise `InputError` if the `lakes` would flatten all the data at `xy` (n, 2), apart from any on their shores."""
    if not lakes:
        return
    area, width = Area(lakes), _SHORE_WIDTH * hull.extent
    if (hull.box[0] < area.box[0] - width).any() or (hull.box[1] > area.box[1] + width).any():
        return
    shores = Lines.of_rings([ring for lake in lakes for ring in lake.rings])
    tree = cKDTree(densify(shores, max(width, shores.lengths.sum() / 1e6)).xyz[:, :2])
    clear = np.isinf(tree.query(xy, distance_upper_bound=width)[0])
    if clear.any() and area.holds(Points(xy[clear])).all():
        raise InputError(
            Message(
                "All the data lies in [[lakes]], which are made flat, so none of it would be used. To model the bed "
                "of a lake from soundings, give its outline as [[shoreline]] instead."
            )
        )


class Extent:
    """The ground that a DEM covers, for so many `vertices` with this convex `hull`.

    Strays do not affect the default cell size, which follows the `body`. They are left out of the `outline` too, since
    they would stretch it into a sliver, unless they surround the body or the `options` blank or fill the ground
    between. If there are no strays, the body is the hull itself.
    """

    def __init__(self, hull: Hull, body: Hull, vertices: int, options: GridOptions) -> None:
        self._hull, self._vertices, self._options = hull, vertices, options
        self._has_strays = body is not hull
        self.body = body if body.extent else hull
        is_surrounded = self.body is hull or (hull.depth(self.body.corners) > self.body.extent / 2).all()
        is_between_settled = options.extrapolate or options.max_distance is not None
        self.leaves_strays_out = not (is_surrounded or self.body.is_flat or is_between_settled)
        self.outline = self.body if self.leaves_strays_out else hull

    def choose_grid(self, given: Grid | None, cell: float, boundary: Sequence[Polygon]) -> tuple[Grid, list[Notice]]:
        """Return the `given` grid, or else one with cells of this size, and a notice if it misses the strays."""
        box, notices = self.outline.box, []
        if self.leaves_strays_out:
            message = Message(
                "The DEM does not reach the strays, since the ground between has no data. To include them, give "
                "[[max_distance]] or [[extrapolate]]."
            )
            notices.append(Notice("strays_off_grid", message, warning=False))
        elif given is None and self._would_be_almost_empty(cell):
            message = Message(
                "The grid does not reach the strays, as it would be almost empty. To include them, give [[bounds]]."
            )
            box, notices = self.body.box, [Notice("strays_off_grid", message)]
        return given or _grid_over(box, cell, self._options, boundary), notices

    def _would_be_almost_empty(self, cell: float) -> bool:
        """Return whether strays would stretch a grid with cells of this size far beyond what the data can fill."""
        cells = np.prod((self._hull.box[1] - self._hull.box[0]) / cell + 1)
        is_too_large = cells > EMPTY_ALLOWANCE / 2 * cell_budget(self._vertices)
        return bool(self._has_strays and is_too_large and self._options.bounds is None)


def reach_of_shared_lines(extent: Bounds) -> Bounds:
    """Return the box within which the lines that a batch shares are used for a sheet's data with this `extent`."""
    return widened(extent, _SHARED_MARGIN * longer_side(extent))


def concave_hull(
    data: Dataset, convex: Hull, spacing: Spacing, options: GridOptions, slack: float = 0.0
) -> ConcaveHull:
    """Return the concave hull of the `data`, within its `convex` one. `slack` is as for `ConcaveHull`.

    It spans a chain of cross-sections. On a base it has holes, in which the base holds, unless the `options` say what
    ground the data replaces.
    """
    has_holes = options.base is not None and options.boundary is None and options.max_distance is None
    step = spacing.sample_step(convex)
    others = Lines.concatenate([data.breaklines, cross_sections(data.points).edges])
    return ConcaveHull(data.points, data.contours, others, convex, step, slack, has_holes)


def _grid_over(box: np.ndarray, cell: float, options: GridOptions, boundary: Sequence[Polygon]) -> Grid:
    """Return the grid for data in the `box` (2, 2), unless the `options` or a `boundary` ask for other bounds."""
    if boundary and options.extrapolate:
        box = bounding_box(np.vstack([box, Area(boundary).box]))
    return Grid.within(options.bounds, cell) if options.bounds else Grid.around(bounds_of([box]), cell)


def without_strays(data: Dataset, strays: np.ndarray) -> Dataset:
    """Return the data without the features with the origins `strays`, except for lines' vertices that are not far.

    Those are kept as points, so that a line with one wrong vertex does not take its other vertices out of the outline.
    """
    if not len(strays):
        return data
    rest, xyz, origins = data.without(strays), data.vertices(), data.vertex_origins()
    is_stray = np.isin(origins, strays)
    # Rows at one position can be strays though they are most of the data, so the middle is that of the rest.
    distances = np.hypot(*(xyz[:, :2] - np.median(xyz[is_stray == is_stray.all(), :2], axis=0)).T)
    near = is_stray & (distances <= 2 * distances[~is_stray].max()) if not is_stray.all() else is_stray
    return replace(
        rest,
        points=np.concatenate([rest.points, xyz[near]]),
        point_origins=np.append(rest.point_origins, origins[near]),
    )
