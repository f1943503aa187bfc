"""A DEM that is ready to be drawn, tile by tile: the one way in for the command, the Python functions and QGIS."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..geometry.features import Features, Polygon
from ..geometry.grid import TILE, Grid, Tile, Window
from ..geometry.regions import Area, Hull
from ..ingest.dataset import Dataset, sort_features
from ..ingest.spacing import EMPTY_ALLOWANCE, Spacing, cell_budget, default_cell
from ..options import GridOptions, Options
from ..rbf.targets import Raster, Scattered
from ..runtime.arrays import bounding_box
from ..runtime.errors import InputError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.notices import Notice
from ..runtime.parallel import chunks
from ..screening import Finding, strays
from .masks import Mask
from .postprocess import Finish, Limits, TileTask, flood
from .surface import Surface, build_surface

_KEPT = "Kept; --drop-blunders leaves such data out."
_DROPPED = "Left out, as --drop-blunders asks."
_STILL_KEPT = "Kept, since that shows only once other blunders are left out."


@dataclass(frozen=True)
class DemPlan:
    """The `grid`, the `notices` on the data, a `summary` for scripts, and the surface behind them.

    `dropped` has the label, as in a `Place`, of each feature that --drop-blunders left out.
    """

    grid: Grid
    notices: tuple[Notice, ...]
    summary: dict[str, Any]
    dropped: frozenset[str]
    _surface: Surface
    _mask: Mask
    _limits: Limits

    def on(self, grid: Grid) -> DemPlan:
        """The same surface on another grid."""
        return replace(self, grid=grid)

    def tiles(self, with_std: bool = False, feedback: Feedback = SILENT) -> Iterator[Tile]:
        """The tiles in the order of `Grid.windows`, computed by threads a little ahead of their use."""
        finishes: deque[Finish] = deque()

        def rasters() -> Iterator[Raster]:
            for window in self.grid.windows():
                raster, finish = self._prepare(window)
                finishes.append(finish)
                yield raster

        count = math.ceil(self.grid.rows / TILE) * math.ceil(self.grid.cols / TILE)
        for values in self._surface.interpolant.evaluate(rasters(), with_std, feedback, count):
            yield finishes.popleft()(values)

    def tasks(self, with_std: bool = False) -> Iterator[TileTask]:
        """The same tiles as calls that can be sent to other processes, each with only the data that it needs."""
        for raster, finish in map(self._prepare, self.grid.windows()):
            yield TileTask(self._surface.interpolant.errand(raster, with_std), finish)

    def heights(
        self, xy: np.ndarray, with_std: bool = False, feedback: Feedback = SILENT
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Heights and standard errors at points (k, 2): NaN where the DEM has nodata.

        Unlike cells, points are not brought back into their contour bands, which takes scan lines. The guides
        leave that little to do.
        """
        xy = np.asarray(xy, float)
        z, sigma = np.full(len(xy), np.nan), np.full(len(xy), np.nan)
        wanted = np.flatnonzero(self._mask.points(xy))
        wanted = wanted[np.argsort(xy[wanted, 1])]
        strips = [wanted[part] for part in chunks(len(wanted), TILE * TILE)]
        targets = (Scattered(xy[strip]) for strip in strips)
        fitted = self._surface.interpolant.evaluate(targets, with_std, feedback, len(strips))
        for strip, values in zip(strips, fitted, strict=True):
            z[strip], sigma[strip] = values
        self._limits.apply(z)
        for lake in self._surface.lakes:
            flood(lake, lake.area.holds_points(xy), z, sigma)
        return z, sigma if with_std else None

    def patches(self, feedback: Feedback = SILENT) -> dict[str, np.ndarray]:
        """The patches over the data, as columns: "x", "y", "radius", and what each chose (see `RBFPU.patches`)."""
        interpolant = self._surface.interpolant
        table = interpolant.describe(interpolant.fit(interpolant.patches_in_domain(), feedback))
        x, y = table.pop("centre").T
        return {"x": x, "y": y, **table}

    def circles(self) -> tuple[np.ndarray, np.ndarray]:
        """The same patches' centres (p, 2) and radii, without fitting them; for bloocv, the largest radii it tries."""
        interpolant = self._surface.interpolant
        cover, frame, inside = interpolant.method.cover, interpolant.frame, interpolant.patches_in_domain()
        return frame.from_unit(cover.centres[inside]), cover.radii[inside] * frame.length

    def _prepare(self, window: Window) -> tuple[Raster, Finish]:
        xs, ys = self.grid.axes(window)
        wanted, surface = self._mask.cells(xs, ys), self._surface
        bands = surface.bands.on_tile(xs, ys) if surface.bands is not None and wanted.any() else None
        lakes = [lake for lake in surface.lakes if lake.area.meets(xs, ys)]
        return Raster(xs, ys, wanted), Finish(window, xs, ys, self._limits, bands, lakes)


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
    data, notices = sort_features(layers, options.terrain.contours)
    feedback.report(0.05)
    drop, far = options.terrain.drop_blunders, strays(data)
    dropped = far if drop else []
    if dropped:
        data, far = data.without(dropped[0].origins), []
    # What a first fit finds wrong is left out of a second.
    for start, stop in ((0.05, 0.5), (0.5, 1.0)) if drop else ((0.05, 1.0),):
        hull = _hull(data, options.grid)
        spacing = Spacing.of(data.points, data.lines, hull)
        chosen, remarks = (grid, []) if grid else _choose_grid(data, hull, spacing, far, options.grid, boundary)
        surface = build_surface(data, hull, spacing, chosen, options, lakes, feedback.part(start, stop))
        wrong = [finding for finding in surface.findings if len(finding.origins)]
        if stop == 1.0 or not wrong:
            break
        data, dropped = data.without(np.concatenate([finding.origins for finding in wrong])), dropped + wrong
    notices += [finding.notice(_DROPPED) for finding in dropped]
    notices += [finding.notice(_STILL_KEPT if drop else _KEPT) for finding in (*far, *surface.findings)] + remarks
    labels = frozenset(data.origins.label(origin) for finding in dropped for origin in finding.origins)
    limits = Limits.around(surface.samples[:, 2], np.unique(data.contours.levels), options.grid.extrapolate)
    mask = Mask(surface, chosen.cell, boundary, options)
    feedback.report(1.0)
    return DemPlan(chosen, tuple(notices), _summary(data, surface, spacing, options), labels, surface, mask, limits)


def _hull(data: Dataset, options: GridOptions) -> Hull:
    vertices = data.vertices()
    hull = Hull(vertices[:, :2]) if len(vertices) else None
    if hull is None or not hull.extent:
        raise InputError("The data lie at fewer than two positions, so there is no surface to make. Add more data.")
    if hull.is_flat and not options.extrapolate:
        raise InputError(
            "The data are collinear: they lie on one straight line, and enclose no area. Add data beside the line, "
            "or give --extrapolate and --bounds to carry its heights sideways."
        )
    return hull


def _choose_grid(
    data: Dataset, hull: Hull, spacing: Spacing, far: list[Finding], options: GridOptions, boundary: Sequence[Polygon]
) -> tuple[Grid, list[Notice]]:
    vertices = len(data.points) + len(data.contours.xyz) + len(data.breaklines.xyz)
    rest = data.without(far[0].origins).vertices() if far else np.empty((0, 3))
    body = Hull(rest[:, :2]) if len(rest) else hull
    cell = options.resolution or default_cell(spacing, body if body.extent else hull, vertices)
    if options.bounds is not None:
        return Grid.within(options.bounds, cell), []
    box, remarks = hull.box, []
    if far and np.prod((box[1] - box[0]) / cell + 1) > EMPTY_ALLOWANCE / 2 * cell_budget(vertices):
        message = "The grid does not reach the strays, as it would be almost empty. To include them, give --bounds."
        box, remarks = body.box, [Notice("strays_off_grid", message)]
    if boundary and options.extrapolate:
        box = bounding_box(np.vstack([box, Area(boundary).box]))
    (west, south), (east, north) = box
    return Grid.around((west, south, east, north), cell), remarks


def _summary(data: Dataset, surface: Surface, spacing: Spacing, options: Options) -> dict[str, Any]:
    interpolant = surface.interpolant
    return {
        "method": options.method.method,
        "backend": interpolant.backend,
        "points": len(data.points),
        "lines": len(data.contours) + len(data.breaklines),
        "contours": len(data.contours),
        "lakes": len(surface.lakes),
        "samples": len(surface.samples),
        "patches": len(interpolant.patches_in_domain()),
        "contour_interval": None if surface.bands is None else surface.bands.sides.interval,
        "spacing": spacing.least if math.isfinite(spacing.least) else None,
        "noise": interpolant.noise if options.method.smoothing is None else options.method.smoothing,
    }
