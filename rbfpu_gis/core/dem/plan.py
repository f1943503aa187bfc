"""From layers to a fitted terrain: the fit of one block, and a map in memory as a map of one block.

A *block* is a rectangle of a map that is fitted by itself. All the blocks of a map follow the same *measures*, such as
its grid and its outline. A large map learns them from a sample (see `core.blocks`), and a `WholeMap` takes them from
all its data. *Strays* are features far from all the others, and a *finding* is what a check of the data reports.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..constraints.assemble import make_constraints
from ..constraints.base import Scales
from ..constraints.walls import with_walls
from ..geometry.features import Features, Polygon
from ..geometry.grid import Grid
from ..geometry.lines import NO_LINES, Lines
from ..geometry.regions import Hull, Region
from ..ingest.dataset import Dataset, sort_features
from ..ingest.shoreline import Water, with_shoreline
from ..ingest.spacing import Sampling, Spacing, TinSize, default_cell
from ..ingest.tin import with_tin
from ..options import Options
from ..rbf.backend import backend_in_use
from ..rbf.calibration import MIN_POINTS_FOR_PROBES, Calibration, Probes, choose_probes
from ..refinement.correction import plan_refinement
from ..runtime.arrays import bounding_box
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Message
from ..runtime.notices import Notice, due_notices
from ..screening import Finding, strays
from ..screening.sections import cross_section_notices
from .extent import Extent, concave_hull, require_area, require_dry_data, without_strays
from .fitted import FittedTerrain, Mask, Spread
from .limits import HeightLimits, range_notices, soft_limits_of
from .surface import Surface, build_surface
from .terrain import Terrain
from .water import Evidence, clear_sinks, descend_streams, require_drainable

#: Ends the notice on suspicious features when the user did not ask to drop them.
_KEPT = Message("Kept; [[drop_blunders]] leaves such data out.")
#: Ends the notice on features that were dropped.
_DROPPED = Message("Left out, as [[drop_blunders]] asks.")
#: Ends the notice on features that only the second pass found, which are not dropped.
_STILL_KEPT = "Kept, since that shows only once other blunders are left out."


@dataclass(frozen=True)
class Measures:
    """What the fit of a block takes from its map.

    Attributes
    ----------
    grid, spacing
        The map's cells, and how far apart its data lie.
    hull
        The convex hull of the block's own data.
    outlines
        The regions within all of which a cell must lie to get a height.
    water
        What lies under the water level, if there is a shoreline.
    is_only_tin
        Whether there is nothing to fit, since the DEM is just a TIN.
    shared
        What the patches of all the blocks share, or where to learn it, as `Interpolant` takes it.
    scales, limits
        Those of the whole map. They are None if the block is the whole map.
    notices
        What the user should know of these choices.
    """

    grid: Grid
    spacing: Spacing
    hull: Hull
    outlines: Sequence[Region]
    water: Water | None
    is_only_tin: bool
    shared: Calibration | Probes | None
    scales: Scales | None = None
    limits: HeightLimits | None = None
    notices: Sequence[Notice] = ()


@dataclass(frozen=True)
class Fit:
    """The `terrain` of a block, the `data` that it was fitted to, and the `measures` that it followed.

    `dropped` are the findings on the data that the option ``drop_blunders`` left out, and `kept` are the others.
    """

    terrain: FittedTerrain
    data: Dataset
    measures: Measures
    dropped: list[Finding]
    kept: list[Finding]

    @property
    def streams(self) -> Lines:
        """The network of its streams, as `Constraint.stream_network` describes it."""
        networks = (constraint.stream_network for constraint in self.terrain.surface.constraints)
        return Lines.concatenate([network for network in networks if network is not None])


def fit_block(
    data: Dataset,
    measure: Callable[[Dataset], Measures],
    lakes: Sequence[Polygon],
    boundary: Sequence[Polygon],
    options: Options,
    feedback: Feedback,
) -> Fit:
    """Screen the `data` of one block, and fit it. `measure` returns the measures for the data, or for what is left."""
    first, again = feedback.split(first=1, again=options.terrain.drop_blunders)
    measures = measure(data)
    surface = _surface_of(data, measures, lakes, options, first)
    dropped = [finding for finding in surface.findings if len(finding.origins) and options.terrain.drop_blunders]
    if dropped:
        data = data.without(np.concatenate([finding.origins for finding in dropped]))
        measures = measure(data)
        surface = _surface_of(data, measures, lakes, options, again)

    grid, levels = measures.grid, np.unique(data.contours.levels)
    mask = Mask(surface, measures.outlines, grid.cell, boundary, options, measures.is_only_tin)
    limits = measures.limits or HeightLimits.around(surface.samples[:, 2], levels, options.grid.extrapolate)
    soft_limits = soft_limits_of(surface.samples, limits, measures.water, options.terrain)
    constraints, interpolant = surface.constraints, surface.interpolant
    refinement = plan_refinement(data, lakes, measures.hull, grid.cell, constraints, interpolant, options)
    terrain = FittedTerrain(grid, surface, mask, limits, soft_limits, options.terrain.z_range, refinement)
    terrain.summary = _summary_of(data, surface, measures.spacing, options)
    terrain.summary["refinement"] = refinement and refinement.model
    return Fit(terrain, data, measures, dropped, surface.findings)


class WholeMap:
    """The `data` of a map that is held in memory, joined to its TIN and its shoreline, and the `notices` on that.

    `strays` holds the finding on them if there are any, which are left out already if the options ask for that. `grid`
    is the DEM's, if it is given. `water` is as in `Measures`.
    """

    def __init__(
        self,
        layers: Sequence[Features],
        options: Options,
        lakes: Sequence[Polygon],
        boundary: Sequence[Polygon],
        grid: Grid | None,
    ) -> None:
        self._options, self._lakes, self._boundary, self._grid = options, lakes, boundary, grid
        data, self.notices = sort_features(layers, options.terrain.contours)
        data, on_tin = with_tin(data)
        self.strays = strays(data)
        self._stray_origins = self.strays[0].origins if self.strays else np.empty(0, int)
        if self.strays and options.terrain.drop_blunders:
            data, self._stray_origins = data.without(self._stray_origins), np.empty(0, int)
        self.data, self.water, on_shore = with_shoreline(data, self._stray_origins, options, grid)
        self.notices += on_tin + on_shore
        is_all_tin = bool(self.data.tin and np.isin(self.data.vertex_origins(), self.data.faces.origins).all())
        self._is_only_tin = is_all_tin and not (options.grid.extrapolate or lakes)

    def measure(self, data: Dataset) -> Measures:
        """Return the measures of the map's `data`, or of what is left of it."""
        options, vertices = self._options, data.vertices()[:, :2]
        hull = require_area(Hull(vertices) if len(vertices) else None, options.grid)
        if self._lakes and not data.tin:
            require_dry_data(vertices, self._lakes, hull)
        spacing = Spacing.of(data.points, data.lines, hull)
        body = without_strays(data, self._stray_origins)
        extent = Extent(hull, hull if body is data else Hull(body.vertices()[:, :2]), len(vertices), options.grid)
        tin_size = TinSize.of(data.tin) if data.tin else None
        cell = options.grid.resolution or default_cell(spacing, extent.body, len(vertices), tin_size)
        grid, notices = extent.choose_grid(self._grid, cell, self._boundary)
        if options.terrain.drainage:
            require_drainable(grid)
        outlines: list[Region] = []
        if not options.grid.extrapolate:
            inside = body if extent.leaves_strays_out else data
            is_convex = options.grid.hull == "convex"
            outlines.append(
                extent.outline if is_convex else concave_hull(inside, extent.outline, spacing, options.grid)
            )
        if self.water is not None and self.water.surveyed is not None:
            outlines.append(self.water)
        probes = None if self._is_only_tin else _probes(data, options)
        return Measures(grid, spacing, hull, outlines, self.water, self._is_only_tin, probes, notices=notices)


def plan_dem(
    layers: Sequence[Features],
    options: Options,
    *,
    lakes: Sequence[Polygon] = (),
    boundary: Sequence[Polygon] = (),
    grid: Grid | None = None,
    within: Region | None = None,
    spread: Spread | None = None,
    feedback: Feedback = SILENT,
) -> Terrain:
    """Return the terrain of a map that is held in memory, with its streams and its drainage.

    All geometry is in the DEM's CRS. The data decide the grid, unless one is given. `within` is a further outline for
    the cells that get a height, and `spread` is as for `FittedTerrain`.
    """
    has_streams = any(layer.role == "streams" for layer in layers)
    sorting, fitting, watering = feedback.split(sorting=1, fitting=10, watering=water_weight(options, has_streams))
    whole = WholeMap(layers, options, lakes, boundary, grid)
    sorting.report(1.0)

    def measure(data: Dataset) -> Measures:
        measures = whole.measure(data)
        return measures if within is None else replace(measures, outlines=[*measures.outlines, within])

    fit = fit_block(whole.data, measure, lakes, boundary, options, fitting)
    data, measures, terrain = fit.data, fit.measures, fit.terrain
    dropped, kept = fit.dropped, fit.kept
    if options.terrain.drop_blunders:
        dropped = whole.strays + dropped
    else:
        kept = whole.strays + kept
    caveats = [caveat for items in (layers, lakes, boundary) for item in items for caveat in item.caveats]
    terrain.notices = (
        *whole.notices,
        *due_notices(caveats, measures.grid.cell),
        *finding_notices(dropped, kept, options),
        *measures.notices,
        *range_notices(data, options.terrain.z_range),
        *cross_section_notices(data),
    )
    terrain.dropped = dropped_labels(data, dropped)
    terrain.spread = spread
    if options.terrain.drainage:
        sampling = Sampling.of(measures.spacing, measures.hull, float(data.lines.lengths.sum()), measures.grid.cell)
        evidence = Evidence.of(data, measures.hull, sampling.step, measures.grid.cell, options)
        watered = clear_sinks(terrain, fit.streams, evidence, options, watering)
    else:
        watered = descend_streams(terrain, fit.streams, options, watering)
    feedback.report(1.0)
    return watered


def water_weight(options: Options, has_streams: bool) -> float:
    """Return the time that drainage or streams take after a fit that takes 10. Drainage computes every cell."""
    return 20 if options.terrain.drainage else 4 if has_streams else 0


def finding_notices(dropped: Sequence[Finding], kept: Sequence[Finding], options: Options) -> list[Notice]:
    """Return the notices on the findings whose features were `dropped`, and on those whose features were `kept`."""
    outcome = _STILL_KEPT if options.terrain.drop_blunders else _KEPT
    return [*(finding.notice(_DROPPED) for finding in dropped), *(finding.notice(outcome) for finding in kept)]


def dropped_labels(data: Dataset, dropped: Sequence[Finding]) -> frozenset[str]:
    """Return the label, as in a `Place`, of each feature of the `data` that the findings `dropped` name."""
    return frozenset(data.origins.label(origin) for finding in dropped for origin in finding.origins)


def _surface_of(
    data: Dataset, measures: Measures, lakes: Sequence[Polygon], options: Options, feedback: Feedback
) -> Surface:
    """Return the surface of a block's `data`."""
    grid, scales = measures.grid, measures.scales
    # The number of cells in the whole map lets even a small block choose the compiled backend.
    cells = grid.rows * grid.cols
    if measures.is_only_tin:
        data, cells = _box_as_data(data, measures.hull), 0
    if options.method.method == "auto" and not data.tin:
        step = max(grid.cell, measures.spacing.sample_step(measures.hull))
        data = with_walls(data, step, grid.cell, measures.hull.extent)
    sampling, fitting = feedback.split(sampling=1, fitting=4)
    constraints = make_constraints(data, lakes, measures.hull, measures.spacing, grid.cell, options, sampling, scales)
    relief = None if scales is None else scales.relief
    return build_surface(data, constraints, options, cells, fitting, measures.shared, relief)


def _probes(data: Dataset, options: Options) -> Probes | None:
    """Return the probes of a large survey, so that it has the same surface here as when it is fitted block by block."""
    if len(data.points) <= MIN_POINTS_FOR_PROBES or len(data.contours) or options.method.method != "auto":
        return None
    return Probes(choose_probes(data.points[:, :2]), bounding_box(data.points[:, :2]))


def _box_as_data(data: Dataset, hull: Hull) -> Dataset:
    """Return level points at the corners of the `hull`'s box, to be fitted in place of data that is only a TIN."""
    (west, south), (east, north) = hull.box
    corners = [(x, y, data.breaklines.levels[0]) for x in (west, east) for y in (south, north)]
    origins = np.full(4, data.breaklines.origins[0])
    data = replace(data, breaklines=NO_LINES, breaklines_2d=NO_LINES, cliffs=NO_LINES, streams=NO_LINES)
    return replace(data, points=np.array(corners), point_origins=origins)


def _summary_of(data: Dataset, surface: Surface, spacing: Spacing, options: Options) -> dict[str, Any]:
    """Return the figures that describe the DEM. Constraints fill in their own entries, whose defaults stand here."""
    interpolant = surface.interpolant
    summary = {
        "method": options.method.method,
        "backend": backend_in_use(interpolant.backend),
        "points": len(data.points),
        "lines": int(np.sum(~np.isin(data.lines.origins, data.faces.origins))),
        "triangles": len(data.tin or ()),
        "contours": len(data.contours),
        "roles": list(data.roles),
        "lakes": 0,
        "samples": len(surface.samples),
        "patches": len(interpolant.patches_in_domain()),
        "contour_interval": None,
        "spacing": spacing.least if math.isfinite(spacing.least) else None,
        "noise": interpolant.noise if options.method.smoothing is None else options.method.smoothing,
    }
    for constraint in surface.constraints:
        summary.update(constraint.summary())
    return summary
