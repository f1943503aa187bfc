"""Choosing the ground that a DEM covers: its outline and its grid.

*Strays* are features far from all the others, and the *body* is the convex hull of the data without them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.boxes import bounds_of
from ..geometry.concave import ConcaveHull
from ..geometry.features import Polygon
from ..geometry.grid import Grid
from ..geometry.lines import Lines
from ..geometry.regions import Area, Hull, Region
from ..geometry.resample import densify
from ..ingest.dataset import Dataset
from ..ingest.spacing import EMPTY_ALLOWANCE, Spacing, cell_budget, default_cell
from ..options import GridOptions
from ..runtime.arrays import bounding_box
from ..runtime.errors import InputError
from ..runtime.messages import Message
from ..runtime.notices import Notice

#: Distance outside a lake within which data counts as on its shore, as a fraction of the data's extent.
_SHORE_WIDTH = 0.01


def convex_hull(data: Dataset, options: GridOptions) -> Hull:
    """Return the convex hull of the data, or raise `InputError` if no surface can be made on it."""
    vertices = data.vertices()
    return require_area(Hull(vertices[:, :2]) if len(vertices) else None, options)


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
    rings = [np.insert(np.vstack([ring, ring[:1]]), 2, 0.0, axis=1) for lake in lakes for ring in lake.rings]
    shores = Lines.of_sizes(np.concatenate(rings), np.array([len(ring) for ring in rings]), np.arange(len(rings)))
    tree = cKDTree(densify(shores, max(width, shores.lengths.sum() / 1e6)).xyz[:, :2])
    clear = np.isinf(tree.query(xy, distance_upper_bound=width)[0])
    if clear.any() and area.holds_points(xy[clear]).all():
        raise InputError(
            Message(
                "All the data lies in [[lakes]], which are made flat, so none of it would be used. To model the bed "
                "of a lake from soundings, give its outline as [[shoreline]] instead."
            )
        )


def choose_extent(
    data: Dataset,
    hull: Hull,
    spacing: Spacing,
    strays: np.ndarray,
    options: GridOptions,
    boundary: Sequence[Polygon],
    grid: Grid | None,
) -> tuple[Grid, Region | None, list[Notice]]:
    """Return the grid, unless one is given, the outline within which cells get a height if any, and notices.

    `strays` holds their origins. They do not affect the default cell size. They are left out of the outline too, since
    they would stretch it into a sliver, unless they surround the body or the options blank or fill the ground between.
    """
    vertices = len(data.points) + len(data.contours.xyz) + len(data.breaklines.xyz)
    rest = _without_strays(data, strays) if len(strays) else data
    body = Hull(rest.vertices()[:, :2]) if len(strays) else hull
    body = body if body.extent else hull
    surrounded = body is hull or (hull.depth(body.corners) > body.extent / 2).all()
    trimmed = not (surrounded or body.is_flat or options.extrapolate or options.max_distance is not None)
    notices, box = [], body.box if trimmed else hull.box
    if trimmed:
        message = Message(
            "The DEM does not reach the strays, since the ground between has no data. To include them, give "
            "[[max_distance]] or [[extrapolate]]."
        )
        notices.append(Notice("strays_off_grid", message, warning=False))
    if grid is None:
        cell = options.resolution or _default_cell(data, spacing, body, vertices)
        almost_empty = np.prod((box[1] - box[0]) / cell + 1) > EMPTY_ALLOWANCE / 2 * cell_budget(vertices)
        if len(strays) and not trimmed and almost_empty and options.bounds is None:
            message = Message(
                "The grid does not reach the strays, as it would be almost empty. To include them, give [[bounds]]."
            )
            box, notices = body.box, [Notice("strays_off_grid", message)]
        grid = grid_over(box, cell, options, boundary)
    if options.extrapolate:
        return grid, None, notices
    data, hull = (rest, body) if trimmed else (data, hull)
    if options.hull == "convex":
        return grid, hull, notices
    step = min(spacing.least, hull.extent / 8) / 4
    return grid, ConcaveHull(data.points, data.contours, data.breaklines, hull, step), notices


def grid_over(box: np.ndarray, cell: float, options: GridOptions, boundary: Sequence[Polygon]) -> Grid:
    """Return the grid for data in the `box` (2, 2), unless the `options` or a `boundary` ask for other bounds."""
    if boundary and options.extrapolate:
        box = bounding_box(np.vstack([box, Area(boundary).box]))
    return Grid.within(options.bounds, cell) if options.bounds else Grid.around(bounds_of([box]), cell)


def _without_strays(data: Dataset, strays: np.ndarray) -> Dataset:
    """Return the data without the features with the origins `strays`, except for lines' vertices that are not far.

    Those are kept as points, so that a line with one wrong vertex does not take its other vertices out of the outline.
    """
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


def _default_cell(data: Dataset, spacing: Spacing, hull: Hull, vertices: int) -> float:
    """Return the default cell size. The vertices of a TIN count as points, with two triangles to each."""
    if data.tin:
        spacing = replace(spacing, points=min(spacing.points, math.sqrt(2 * np.median(data.tin.areas))))
        vertices += len(data.tin) // 2
    return default_cell(spacing, hull, vertices)
