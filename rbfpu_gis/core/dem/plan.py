"""The plan of a DEM, from which its tiles are drawn. The command, the Python functions and QGIS all start here.

A *tile* is a block of the grid's cells. A *patch* is one of the circular local fits that the surface blends. *Strays*
are features far from all the others, and a *finding* is what a check of the data reports.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..constraints.assemble import make_constraints
from ..constraints.base import TileCorrection
from ..geometry.boxes import bounds_of, in_bounds
from ..geometry.features import Features, Polygon
from ..geometry.grid import TILE, Bounds, Grid, Tile, Window
from ..geometry.lines import Lines
from ..geometry.regions import Hull
from ..ingest.dataset import Dataset, sort_features
from ..ingest.shoreline import Water, with_shoreline
from ..ingest.spacing import Sampling, Spacing
from ..ingest.tin import with_tin
from ..options import Options, TerrainOptions
from ..rbf.backend import backend_in_use
from ..rbf.calibration import MIN_POINTS_FOR_PROBES, Probes, choose_probes
from ..rbf.targets import Raster, Scattered
from ..refinement.correction import Refinement, plan_refinement
from ..runtime.arrays import bounding_box
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Message
from ..runtime.notices import Notice, due_notices
from ..runtime.parallel import chunks
from ..screening import Finding, strays
from ..screening.sections import cross_section_notices
from .changes import Changes
from .extent import choose_extent, convex_hull, require_dry_data
from .masks import Mask
from .postprocess import HeightLimits, Postprocess, TileTask
from .surface import Surface, build_surface
from .water import clear_sinks, closed_contours, descend_streams, require_drainable
from .z_range import SoftLimit, TileLimit, range_notices

#: The share of the progress that the fit takes if streams or drainage follow it.
_FITTING_SHARE = 0.5
#: Ends the notice on suspicious features when the user did not ask to drop them.
_KEPT = Message("Kept; [[drop_blunders]] leaves such data out.")
#: Ends the notice on features that were dropped.
_DROPPED = Message("Left out, as [[drop_blunders]] asks.")
#: Ends the notice on features that only the second pass found, which are not dropped.
_STILL_KEPT = "Kept, since that shows only once other blunders are left out."


@dataclass(frozen=True)
class DemPlan:
    """A DEM that is ready to be drawn: its `grid`, the `notices` on the data, and a `summary` for scripts.

    `dropped` holds the label, as in a `Place`, of each feature that the option ``drop_blunders`` left out.
    """

    grid: Grid
    notices: tuple[Notice, ...]
    summary: dict[str, Any]
    dropped: frozenset[str]
    _surface: Surface
    _mask: Mask
    _limits: HeightLimits
    _soft_limits: Sequence[tuple[SoftLimit, Water | None]]
    _z_range: tuple[float, float] | None
    _changes: Changes | None = None
    _refinement: Refinement | None = None

    @property
    def extent(self) -> Bounds:
        """The box around the data that the surface is fitted to."""
        return bounds_of([self._surface.samples])

    def samples_in(self, bounds: Bounds) -> int:
        """Return how many of the samples that the surface is fitted to lie in a box."""
        return int(in_bounds(self._surface.samples[:, 0], self._surface.samples[:, 1], bounds).sum())

    def on(self, grid: Grid) -> DemPlan:
        """Return the plan of the same surface on another grid."""
        return replace(self, grid=grid)

    def tiles(self, with_std: bool = False, feedback: Feedback = SILENT) -> Iterator[Tile]:
        """Yield the tiles in the order of `Grid.windows`. Threads compute them a little ahead of their use."""
        return self.draw(list(self.grid.windows()), with_std, feedback)

    def draw(
        self, windows: Sequence[Window], with_std: bool, feedback: Feedback, only: Iterator[np.ndarray] | None = None
    ) -> Iterator[Tile]:
        """Yield the tiles at `windows`, which may lie beyond the grid. `only` yields the wanted cells of each."""
        pending: deque[Postprocess] = deque()

        def rasters() -> Iterator[Raster]:
            for window in windows:
                raster, postprocess = self._prepare(window, with_std, feedback, None if only is None else next(only))
                pending.append(postprocess)
                yield raster

        for values in self._surface.interpolant.evaluate(rasters(), with_std, feedback, len(windows)):
            yield pending.popleft()(values)

    def tasks(self, with_std: bool = False) -> Iterator[TileTask]:
        """Yield the same tiles as calls that can be sent to other processes, each with only the data that it needs."""
        for raster, postprocess in (self._prepare(window, with_std, SILENT) for window in self.grid.windows()):
            yield TileTask(self._surface.interpolant.task(raster, with_std), postprocess)

    def heights(
        self, xy: np.ndarray, with_std: bool = False, feedback: Feedback = SILENT
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the heights at the points `xy` (k, 2), and their standard errors if `with_std`. Nodata is NaN.

        At the centre of a cell, these are the cell's values before they are rounded to float32.
        """
        xy = np.asarray(xy, float)
        z, sigma = np.full(len(xy), np.nan), np.full(len(xy), np.nan)
        is_fitted = self._mask.points(xy)
        for constraint in self._surface.constraints:
            if constraint.replaces_fit and (covered := constraint.covered_points(xy)) is not None:
                z[is_fitted & covered] = self._limits.low
                is_fitted &= ~covered
        z[is_fitted], sigma[is_fitted] = self._fitted(xy[is_fitted], with_std, feedback)
        self._limits.apply(z)
        for limit, water in self._soft_limits:
            limit.apply(xy[:, 0], xy[:, 1], z, water is None or water.holds_points(xy))
        for constraint in self._surface.constraints:
            constraint.correct_points(xy, z, sigma)
        if self._changes is not None:
            covered_by = [constraint.covered_points(xy) for constraint in self._surface.constraints]
            is_free = ~_any_of(covered_by, z.shape) & ~np.isnan(z)
            z[is_free] += self._changes.at_points(xy[is_free])
        if self._z_range is not None:
            np.clip(z, *self._z_range, out=z)
        return z, sigma if with_std else None

    def errors(self, xy: np.ndarray, feedback: Feedback) -> np.ndarray:
        """Return the standard errors of the fit at the points `xy` (k, 2), as if there were no lakes, TINs or masks."""
        return self._fitted(xy, True, feedback)[1]

    def wanted_cells(self, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """Return which cells (rows, cols) the data gives a height, for centres at `xs` and `ys`."""
        return self._mask.cells(xs, ys)

    def fixed_cells(self, window: Window) -> np.ndarray:
        """Return which cells (rows, cols) of a tile lie in a lake or a TIN, and so may not be changed."""
        xs, ys = self.grid.axes(window)
        return _any_of([each.covered_cells(xs, ys) for each in self._surface.constraints], (len(ys), len(xs)))

    def patches(self, feedback: Feedback = SILENT) -> dict[str, np.ndarray]:
        """Return the patches over the data as columns: "x", "y", "radius", and those of `RBFPU.patches`."""
        interpolant = self._surface.interpolant
        table = interpolant.describe(interpolant.fit(interpolant.patches_in_domain(), feedback))
        x, y = table.pop("centre").T
        return {"x": x, "y": y, **table}

    def circles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the same patches' centres (p, 2) and radii (p,) without fitting them.

        For bloocv, the radii are the largest that it tries.
        """
        interpolant = self._surface.interpolant
        cover, frame, inside = interpolant.method.cover, interpolant.frame, interpolant.patches_in_domain()
        return frame.from_unit(cover.centres[inside]), cover.radii[inside] * frame.length

    def _fitted(self, xy: np.ndarray, with_std: bool, feedback: Feedback) -> np.ndarray:
        """Return the refined fit's own heights and standard errors (2, k) at the points `xy` (k, 2)."""
        order, result = np.argsort(xy[:, 1]), np.empty((2, len(xy)))
        strips = [order[part] for part in chunks(len(order), TILE * TILE)]
        targets = (Scattered(xy[strip]) for strip in strips)
        fitted = self._surface.interpolant.evaluate(targets, with_std, feedback, len(strips))
        for strip, values in zip(strips, fitted, strict=True):
            result[0, strip], result[1, strip] = values
        if self._refinement is not None:
            self._refinement.correct_points(xy, result[0], result[1] if with_std else None, feedback)
        return result

    def _prepare(
        self, window: Window, with_std: bool, feedback: Feedback, only: np.ndarray | None = None
    ) -> tuple[Raster, Postprocess]:
        """Return the cells to evaluate for one tile, and the call that turns their values into the tile."""
        xs, ys = self.grid.axes(window)
        drained = self._changes.whole_tile(self.grid, window) if self._changes else None
        wanted = np.zeros((len(ys), len(xs)), bool) if drained and not with_std else self._mask.cells(xs, ys)
        if only is not None:
            wanted &= only
        corrections: list[TileCorrection | None] = []
        unfitted, refined = np.zeros_like(wanted), None
        if wanted.any():
            if self._refinement is not None:
                refined = self._refinement.on_tile(xs, ys, with_std, self.grid.bounds[2], feedback)
            for limit, water in self._soft_limits:
                near = limit.around(np.array([xs[0], ys[-1]]), np.array([xs[-1], ys[0]]))
                corrections.append(TileLimit(near, xs, ys, water is None or water.holds_cells(xs, ys)))
            for constraint in self._surface.constraints:
                corrections.append(constraint.tile_correction(xs, ys))
                if constraint.replaces_fit and (covered := constraint.covered_cells(xs, ys)) is not None:
                    unfitted |= wanted & covered
            if self._changes and not drained:
                corrections.append(self._changes.on_tile(self.grid, window, self.fixed_cells(window)))
        found = [correction for correction in (*corrections, drained) if correction is not None]
        postprocess = Postprocess(
            window, wanted.shape, self._limits, found, unfitted if unfitted.any() else None, self._z_range, refined
        )
        return Raster(xs, ys, wanted & ~unfitted), postprocess


def _any_of(masks: Sequence[np.ndarray | None], shape: tuple[int, ...]) -> np.ndarray:
    """Return where any of the `masks` of this `shape` is true. Some of them may be None."""
    return np.logical_or.reduce([np.zeros(shape, bool), *(mask for mask in masks if mask is not None)])


def plan_dem(
    layers: Sequence[Features],
    options: Options,
    *,
    lakes: Sequence[Polygon] = (),
    boundary: Sequence[Polygon] = (),
    grid: Grid | None = None,
    feedback: Feedback = SILENT,
) -> DemPlan:
    """Screen the data, choose the grid unless one is given, and prepare the surface.

    The caller has resolved the options that name a CRS or a file: all geometry is in the DEM's CRS.
    """
    has_streams = any(layer.role == "streams" for layer in layers)
    share = _FITTING_SHARE if options.terrain.drainage or has_streams else 1.0
    feedback, finishing = feedback.part(0, share), feedback.part(share, 1)
    data, notices = sort_features(layers, options.terrain.contours)
    data, remarks = with_tin(data)
    notices += remarks
    feedback.report(0.05)
    drop, far = options.terrain.drop_blunders, strays(data)
    dropped = far if drop else []
    if dropped:
        data, far = data.without(dropped[0].origins), []
    stray_origins = far[0].origins if far else np.empty(0, int)
    bounds = (grid.bounds if grid else options.grid.bounds) if options.grid.extrapolate else None
    data, water, remarks = with_shoreline(data, stray_origins, options.terrain.water_level, bounds)
    notices += remarks
    only_tin = bool(data.tin and np.isin(data.vertex_origins(), data.faces.origins).all())
    only_tin &= not (options.grid.extrapolate or lakes)
    # When blunders are to be dropped, the surface is built again without those that the first pass finds.
    for start, stop in ((0.05, 0.5), (0.5, 1.0)) if drop else ((0.05, 1.0),):
        hull = convex_hull(data, options.grid)
        if lakes and not data.tin:
            require_dry_data(data.vertices()[:, :2], lakes, hull)
        spacing = Spacing.of(data.points, data.lines, hull)
        chosen, outline, remarks = choose_extent(data, hull, spacing, stray_origins, options.grid, boundary, grid)
        if options.terrain.drainage:
            require_drainable(chosen)
        part = feedback.part(start, stop)
        fitted, cells = (_box_as_data(data, hull), 0) if only_tin else (data, chosen.rows * chosen.cols)
        constraints = make_constraints(fitted, lakes, hull, spacing, chosen.cell, options, part.part(0.0, 0.2))
        surface = build_surface(fitted, constraints, options, cells, part.part(0.2, 1.0), _probes(fitted, options))
        wrong = [finding for finding in surface.findings if len(finding.origins)]
        if stop == 1.0 or not wrong:
            break
        data, dropped = data.without(np.concatenate([finding.origins for finding in wrong])), dropped + wrong
    caveats = [caveat for items in (layers, lakes, boundary) for item in items for caveat in item.caveats]
    notices += due_notices(caveats, chosen.cell)
    notices += finding_notices(dropped, [*far, *surface.findings], drop) + remarks
    labels = frozenset(data.origins.label(origin) for finding in dropped for origin in finding.origins)
    limits = HeightLimits.around(surface.samples[:, 2], np.unique(data.contours.levels), options.grid.extrapolate)
    outlines = [region for region in (outline, water if water and water.surveyed is not None else None) if region]
    mask = Mask(surface, outlines, chosen.cell, boundary, options, only_tin)
    notices += range_notices(data, options.terrain.z_range) + cross_section_notices(data)
    soft_limits = soft_limits_of(surface.samples, limits, water, options.terrain)
    refinement = plan_refinement(data, lakes, hull, chosen.cell, constraints, surface.interpolant, options)
    summary = summary_of(data, surface, spacing, options) | {"refinement": refinement and refinement.model}
    plan = DemPlan(chosen, tuple(notices), summary, labels, surface, mask, limits, soft_limits, options.terrain.z_range)
    plan = replace(plan, _refinement=refinement)
    network = Lines.concatenate([each.stream_network for each in constraints if each.stream_network is not None])
    if options.terrain.drainage:
        step = Sampling.of(spacing, hull, float(data.lines.lengths.sum()), chosen.cell).step
        drained = clear_sinks(plan, data, closed_contours(data, hull, step), network, options.terrain, finishing)
        notices += drained.notices
        plan = replace(plan, notices=tuple(notices), summary=summary | drained.summary, _changes=drained.changes)
    elif len(network):
        plan = replace(plan, _changes=descend_streams(plan, network, finishing))
    finishing.report(1.0)
    return plan


def finding_notices(dropped: Sequence[Finding], kept: Sequence[Finding], drop_blunders: bool) -> list[Notice]:
    """Return the notices on the findings whose features were `dropped`, and on those whose features were `kept`."""
    outcome = _STILL_KEPT if drop_blunders else _KEPT
    return [*(finding.notice(_DROPPED) for finding in dropped), *(finding.notice(outcome) for finding in kept)]


def _probes(data: Dataset, options: Options) -> Probes | None:
    """Return the probes of a large survey, so that it has the same surface here as when it is fitted block by block."""
    if len(data.points) <= MIN_POINTS_FOR_PROBES or len(data.contours) or options.method.method != "auto":
        return None
    return Probes(choose_probes(data.points[:, :2]), bounding_box(data.points[:, :2]))


def _box_as_data(data: Dataset, hull: Hull) -> Dataset:
    """Return level points at the corners of the `hull`'s box, to be fitted in place of data that is only a TIN."""
    (west, south), (east, north) = hull.box
    corners = [(x, y, data.breaklines.levels[0]) for x in (west, east) for y in (south, north)]
    origins, nothing = np.full(4, data.faces.origins[0]), Lines.concatenate([])
    data = replace(data, breaklines=nothing, breaklines_2d=nothing, cliffs=nothing, streams=nothing)
    return replace(data, points=np.array(corners), point_origins=origins)


def soft_limits_of(
    samples: np.ndarray, limits: HeightLimits, water: Water | None, options: TerrainOptions
) -> list[tuple[SoftLimit, Water | None]]:
    """Return the ends of ``z_range`` that the surface can come near, and the water level with the `water` it is for."""
    low, high = options.z_range or (-math.inf, math.inf)
    relief = limits.high - limits.low
    span = min(relief, high - low)
    ends = [SoftLimit.of(end, sign, samples, span) for end, sign in ((low, -1), (high, 1)) if math.isfinite(end)]
    least, most = limits.low - 2 * limits.below, limits.high + 2 * limits.above
    near = [end for end in ends if end.sign * (end.height - (most if end.sign > 0 else least)) < end.greatest]
    under_water = [(SoftLimit.of(options.water_level, 1, samples, relief), water)] if water else []
    return [*((end, None) for end in near), *under_water]


def summary_of(data: Dataset, surface: Surface, spacing: Spacing, options: Options) -> dict[str, Any]:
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
