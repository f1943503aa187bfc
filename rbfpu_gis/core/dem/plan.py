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
from ..geometry.features import Features, Polygon
from ..geometry.grid import TILE, Grid, Tile, Window
from ..geometry.regions import Area, Hull
from ..ingest.dataset import Dataset, sort_features
from ..ingest.spacing import EMPTY_ALLOWANCE, Spacing, cell_budget, default_cell
from ..options import GridOptions, Options
from ..rbf.backend import backend_in_use
from ..rbf.targets import Raster, Scattered
from ..runtime.arrays import bounding_box
from ..runtime.errors import InputError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Message
from ..runtime.notices import Notice
from ..runtime.parallel import chunks
from ..screening import Finding, strays
from .masks import Mask
from .postprocess import HeightLimits, Postprocess, TileTask
from .surface import Surface, build_surface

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

    def on(self, grid: Grid) -> DemPlan:
        """Return the plan of the same surface on another grid."""
        return replace(self, grid=grid)

    def tiles(self, with_std: bool = False, feedback: Feedback = SILENT) -> Iterator[Tile]:
        """Yield the tiles in the order of `Grid.windows`. Threads compute them a little ahead of their use."""
        pending: deque[Postprocess] = deque()

        def rasters() -> Iterator[Raster]:
            for window in self.grid.windows():
                raster, postprocess = self._prepare(window)
                pending.append(postprocess)
                yield raster

        count = math.ceil(self.grid.rows / TILE) * math.ceil(self.grid.cols / TILE)
        for values in self._surface.interpolant.evaluate(rasters(), with_std, feedback, count):
            yield pending.popleft()(values)

    def tasks(self, with_std: bool = False) -> Iterator[TileTask]:
        """Yield the same tiles as calls that can be sent to other processes, each with only the data that it needs."""
        for raster, postprocess in map(self._prepare, self.grid.windows()):
            yield TileTask(self._surface.interpolant.task(raster, with_std), postprocess)

    def heights(
        self, xy: np.ndarray, with_std: bool = False, feedback: Feedback = SILENT
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the heights at the points `xy` (k, 2), and their standard errors if `with_std`. Nodata is NaN.

        A constraint may correct cells but not points, so a height can differ a little from that of a cell at the same
        place.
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
        for constraint in self._surface.constraints:
            constraint.correct_points(xy, z, sigma)
        return z, sigma if with_std else None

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

    def _prepare(self, window: Window) -> tuple[Raster, Postprocess]:
        """Return the cells to evaluate for one tile, and the call that turns their values into the tile."""
        xs, ys = self.grid.axes(window)
        wanted = self._mask.cells(xs, ys)
        found = [each.tile_correction(xs, ys) for each in self._surface.constraints] if wanted.any() else []
        corrections = [correction for correction in found if correction is not None]
        return Raster(xs, ys, wanted), Postprocess(window, (len(ys), len(xs)), self._limits, corrections)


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
    # When blunders are to be dropped, the surface is built again without those that the first pass finds.
    for start, stop in ((0.05, 0.5), (0.5, 1.0)) if drop else ((0.05, 1.0),):
        hull = _hull(data, options.grid)
        spacing = Spacing.of(data.points, data.lines, hull)
        chosen, remarks = (grid, []) if grid else _choose_grid(data, hull, spacing, far, options.grid, boundary)
        part = feedback.part(start, stop)
        constraints = make_constraints(data, lakes, hull, spacing, chosen.cell, options, part.part(0.0, 0.2))
        surface = build_surface(data, constraints, options, chosen.rows * chosen.cols, part.part(0.2, 1.0))
        wrong = [finding for finding in surface.findings if len(finding.origins)]
        if stop == 1.0 or not wrong:
            break
        data, dropped = data.without(np.concatenate([finding.origins for finding in wrong])), dropped + wrong
    notices += [finding.notice(_DROPPED) for finding in dropped]
    notices += [finding.notice(_STILL_KEPT if drop else _KEPT) for finding in (*far, *surface.findings)] + remarks
    labels = frozenset(data.origins.label(origin) for finding in dropped for origin in finding.origins)
    limits = HeightLimits.around(surface.samples[:, 2], np.unique(data.contours.levels), options.grid.extrapolate)
    mask = Mask(surface, hull, chosen.cell, boundary, options)
    feedback.report(1.0)
    return DemPlan(chosen, tuple(notices), _summary(data, surface, spacing, options), labels, surface, mask, limits)


def _hull(data: Dataset, options: GridOptions) -> Hull:
    """Return the convex hull of the data, or raise `InputError` if no surface can be made on it."""
    vertices = data.vertices()
    hull = Hull(vertices[:, :2]) if len(vertices) else None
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


def _choose_grid(
    data: Dataset, hull: Hull, spacing: Spacing, far: list[Finding], options: GridOptions, boundary: Sequence[Polygon]
) -> tuple[Grid, list[Notice]]:
    """Return the grid that the options and the data call for, and any notice about it.

    `far` holds the finding on strays, if there is one. Strays do not affect the default cell size, and the grid leaves
    them out if it would otherwise be almost empty.
    """
    vertices = len(data.points) + len(data.contours.xyz) + len(data.breaklines.xyz)
    rest = data.without(far[0].origins).vertices() if far else np.empty((0, 3))
    body = Hull(rest[:, :2]) if len(rest) else hull
    cell = options.resolution or default_cell(spacing, body if body.extent else hull, vertices)
    if options.bounds is not None:
        return Grid.within(options.bounds, cell), []
    box, remarks = hull.box, []
    if far and np.prod((box[1] - box[0]) / cell + 1) > EMPTY_ALLOWANCE / 2 * cell_budget(vertices):
        message = Message(
            "The grid does not reach the strays, as it would be almost empty. To include them, give [[bounds]]."
        )
        box, remarks = body.box, [Notice("strays_off_grid", message)]
    if boundary and options.extrapolate:
        box = bounding_box(np.vstack([box, Area(boundary).box]))
    (west, south), (east, north) = box
    return Grid.around((west, south, east, north), cell), remarks


def _summary(data: Dataset, surface: Surface, spacing: Spacing, options: Options) -> dict[str, Any]:
    """Return the figures that describe the DEM. Constraints fill in their own entries, whose defaults stand here."""
    interpolant = surface.interpolant
    summary = {
        "method": options.method.method,
        "backend": backend_in_use(interpolant.backend),
        "points": len(data.points),
        "lines": len(data.contours) + len(data.breaklines),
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
