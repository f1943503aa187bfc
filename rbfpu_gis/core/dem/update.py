"""Brings an existing DEM, the *base*, up to date with new data.

The *footprint* is the ground to which the new data gives a height. There the DEM is the new surface alone. Outside, it
is the base, plus a *ramp* that starts as the difference between the two at the footprint's edge, and fades to nothing.

A front end opens the raster as a `StoredDem`, reads the data into `Base.crs_for` and `Base.heights_for`, and calls
`plan_update` in place of `plan_dem`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # scipy.ndimage loads on first use, which spares most jobs its import time
from scipy.spatial import cKDTree

from ..crs.systems import Systems
from ..geometry.boxes import bounds_of, boxes_meet, in_bounds
from ..geometry.features import Features, Polygon
from ..geometry.grid import Grid, Tile, Window
from ..ingest.vertical import HeightSystem
from ..options import GridOptions, Options
from ..rbf.interpolant import Values
from ..rbf.targets import Raster
from ..runtime.errors import InputError, OptionError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Message
from ..runtime.notices import Notice
from .offset import Offset, offset_notice
from .plan import DemPlan, plan_dem
from .postprocess import Postprocess
from .stored import StoredDem

#: The least and the greatest width of the ramp, in cells of the DEM or of the base, whichever are larger.
_RAMP_CELLS = (10, 30)
#: The slope that the ramp may add, by which its width is chosen between those. Less changes more of the base.
_RAMP_SLOPE = 0.05
#: The number of cells on the footprint's edge from which a place on the ramp takes its difference. More is smoother.
_RAMP_NEIGHBOURS = 24
#: The most vertices at which the offset is measured.
_OFFSET_SAMPLES = 100_000
#: The fraction of a cell by which two grids may be apart and still have the same cells.
_SAME_CELLS = 1e-4


class Base:
    """The base `dem`, to be read in `crs`, which is that of the new DEM. Where either has none, the two are one."""

    def __init__(self, dem: StoredDem, crs: Any, systems: Systems[Any]) -> None:
        self.dem, self._to_own, self._from_own = dem, systems.between(crs, dem.crs), systems.between(dem.crs, crs)
        if dem.is_in_degrees and crs is None:
            raise InputError(
                Message("{name} is in degrees, and the inputs state no CRS. Give [[source_crs]].", name=dem.name)
            )

    @staticmethod
    def crs_for(dem: StoredDem) -> Any:
        """Return the CRS of the new DEM if the user gives none: the base's, unless that is in degrees."""
        return None if dem.is_in_degrees else dem.crs

    @staticmethod
    def heights_for(dem: StoredDem) -> HeightSystem[Any] | None:
        """Return the unit and the datum to which the new heights are converted, if the base states any."""
        return None if dem.height_system == HeightSystem() else dem.height_system

    @property
    def cell(self) -> float:
        """The side of a square cell that has the area of one of the base's."""
        middle = np.array([self.dem.cols, self.dem.rows]) / 2
        corner, *others = self._on_map(middle + np.array([(0, 0), (1, 0), (0, 1)]))
        return float(abs(np.linalg.det(others - corner)) ** 0.5)

    def grid(self, options: GridOptions) -> Grid:
        """Return the grid of the new DEM, which has the base's extent and cell size unless the `options` set them."""
        if self.dem.is_plain and self._to_own is None:
            bounds, cell = self.dem.grid.bounds, self.dem.grid.cell
            if options.bounds is None and options.resolution is None:
                return self.dem.grid
            return Grid.within(options.bounds or bounds, options.resolution or cell)
        cell = options.resolution or float(f"{self.cell:.2g}")
        if options.bounds is not None:
            return Grid.within(options.bounds, cell)
        lattice = np.meshgrid(np.linspace(0, self.dem.cols, 33), np.linspace(0, self.dem.rows, 33))
        xy = self._on_map(np.stack(lattice, axis=-1).reshape(-1, 2))
        if not np.isfinite(xy).all():
            raise InputError(Message("{name} reaches beyond the DEM's CRS. Give [[bounds]].", name=self.dem.name))
        return Grid.around(bounds_of([xy]), cell)

    def heights(self, xy: np.ndarray) -> np.ndarray:
        """Return the heights at the points `xy` (k, 2), or NaN."""
        return self.dem.heights(xy if self._to_own is None or not len(xy) else self._to_own(xy.copy()))

    def own_window(self, grid: Grid, window: Window) -> Window | None:
        """Return the `window` of the `grid` as one of the base, or None if the two do not have the same cells."""
        own = self.dem.grid
        shift = np.array([own.north - grid.north, grid.west - own.west]) / own.cell
        drift = abs(grid.cell / own.cell - 1) * max(grid.rows, grid.cols) + np.abs(shift - np.rint(shift)).max()
        if not self.dem.is_plain or self._to_own is not None or drift > _SAME_CELLS:
            return None
        return replace(window, row=window.row + round(shift[0]), col=window.col + round(shift[1]))

    def _on_map(self, position: np.ndarray) -> np.ndarray:
        xy = self.dem.cells.to_map(position)
        return xy if self._from_own is None else self._from_own(xy)


class Ramp:
    """The `differences` (k,) between the new surface and the base at the points `xy` (k, 2), fading over `width`."""

    def __init__(self, xy: np.ndarray, differences: np.ndarray, width: float) -> None:
        self.width, self._tree, self._differences = width, cKDTree(xy), np.append(differences, 0.0)
        self.bounds = tuple(np.add(bounds_of([xy]), (-width, -width, width, width))) if len(xy) else None

    def at(self, xy: np.ndarray) -> np.ndarray:
        """Return what is added to the base at the points `xy` (k, 2), by Shepard's method with Franke's weights."""
        added = np.zeros(len(xy))
        near = np.flatnonzero(np.isfinite(xy).all(axis=1))
        near = near[np.isfinite(self._tree.query(xy[near], distance_upper_bound=self.width)[0])]
        distances, index = self._tree.query(xy[near], _RAMP_NEIGHBOURS + 1)
        inverse = 1 / np.maximum(distances, 1e-9 * self.width)
        weights = (inverse[:, :-1] - inverse[:, -1:] * (1 - 1e-6)) ** 2
        t = distances[:, 0] / self.width
        fade = 1 - t**2 * (3 - 2 * t)
        added[near] = fade * (weights * self._differences[index[:, :-1]]).sum(axis=1) / weights.sum(axis=1)
        return added


@dataclass(frozen=True, kw_only=True)
class _OnBase(Postprocess):
    """Makes a tile, and gives the cells that have no height those of `base` (rows, cols), and the standard `error`."""

    base: np.ndarray
    error: float

    def __call__(self, values: Values) -> Tile:
        tile = super().__call__(values)
        is_base = np.isnan(tile.z) & ~np.isnan(self.base)
        tile.z[is_base] = self.base[is_base]
        if tile.sigma is not None:
            tile.sigma[is_base] = self.error
        return tile


@dataclass(frozen=True, kw_only=True)
class UpdatePlan(DemPlan):
    """The plan of a DEM on a base. The base's standard error is taken to be its usual difference from the data."""

    _base: Base
    _ramp: Ramp
    _base_error: float

    def heights(
        self, xy: np.ndarray, with_std: bool = False, feedback: Feedback = SILENT
    ) -> tuple[np.ndarray, np.ndarray | None]:
        z, sigma = super().heights(xy, with_std, feedback)
        outside = np.isnan(z)
        xy = np.asarray(xy, float)[outside]
        z[outside] = self._base.heights(xy) + self._ramp.at(xy)
        if sigma is not None:
            sigma[outside & ~np.isnan(z)] = self._base_error
        return z, sigma

    def _prepare(
        self, window: Window, with_std: bool, feedback: Feedback, only: np.ndarray | None = None
    ) -> tuple[Raster, Postprocess]:
        raster, postprocess = super()._prepare(window, with_std, feedback, only)
        (xs, ys), own = self.grid.axes(window), self._base.own_window(self.grid, window)
        xy = np.stack(np.meshgrid(xs, ys), axis=-1)
        z = self._base.heights(xy.reshape(-1, 2)).reshape(len(ys), -1) if own is None else self._base.dem.padded(own)
        if self._ramp.bounds is not None and boxes_meet(self._ramp.bounds, (xs[0], ys[-1], xs[-1], ys[0])):
            outside = ~self.wanted_cells(xs, ys)
            z[outside] += self._ramp.at(xy[outside])
        return raster, _OnBase(**vars(postprocess), base=z.astype(np.float32), error=self._base_error)


def plan_update(
    base: Base,
    layers: Sequence[Features],
    options: Options,
    *,
    lakes: Sequence[Polygon] = (),
    boundary: Sequence[Polygon] = (),
    grid: Grid | None = None,
    feedback: Feedback = SILENT,
) -> DemPlan:
    """Return the plan that `plan_dem` would, on top of the `base`. The summary's "base" entry has the "offset".

    The footprint is the data's concave hull, so that the base holds in bays and between separate surveys. A `boundary`
    limits the footprint, and not the DEM.
    """
    if options.grid.extrapolate and not boundary and options.grid.max_distance is None:
        raise OptionError(
            Message("[[extrapolate]] would replace the whole base. Limit it with [[boundary]] or [[max_distance]].")
        )
    grid, name = grid or base.grid(options.grid), base.dem.name
    xyz = np.concatenate([layer.xyz[np.isfinite(layer.xyz[:, 2])] for layer in layers])
    xyz = xyz[:: len(xyz) // _OFFSET_SAMPLES + 1]
    if len(xyz) and not boxes_meet(bounds_of([xyz]), grid.bounds):
        raise InputError(
            Message(
                "The data lies outside the grid, so {name} would not change. Check each CRS, and any [[bounds]].",
                name=name,
            )
        )
    options = replace(options, grid=replace(options.grid, hull="concave"))
    plan = plan_dem(layers, options, lakes=lakes, boundary=boundary, grid=grid, feedback=feedback.part(0, 0.8))
    edge = _edge_cells(plan, feedback.part(0.8, 0.9))
    pairs = np.array([plan.heights(edge, feedback=feedback.part(0.9, 1))[0], base.heights(edge)])
    meets = ~np.isnan(pairs).any(axis=0)
    differences, cell = (pairs[0] - pairs[1])[meets], max(grid.cell, base.cell)
    needed = np.quantile(np.abs(differences), 0.9) / _RAMP_SLOPE if len(differences) else 0
    ramp = Ramp(edge[meets], differences, float(np.clip(needed, cell * _RAMP_CELLS[0], cell * _RAMP_CELLS[1])))

    new, old = xyz[:, 2], base.heights(xyz[:, :2])
    new, old = new[~np.isnan(old)], old[~np.isnan(old)]
    offset = Offset.between(new, old) if len(new) else Offset(np.nan, np.nan, 0)
    if offset.count:
        notices = [offset_notice(name, new, old, base.dem.height_system.metres or 1.0)]
    else:
        message = f"{name} has no heights where the new data is, so their offset is unknown. Check the CRS of each."
        notices = [Notice("base_offset", message)]
    if beyond := int(np.sum(~in_bounds(xyz[:, 0], xyz[:, 1], grid.bounds))) * (options.grid.bounds is None):
        message = Message(
            "{share:.1%} of the data lies beyond the grid. [[bounds]] can take it in.", share=beyond / len(xyz)
        )
        notices.append(Notice("beyond_base", message, warning=False))
    if base.own_window(grid, Window(0, 0, 1, 1)) is None:
        message = f"The DEM does not have the cells of {name}, which is therefore resampled bilinearly."
        notices.append(Notice("base_resampled", message, warning=False))
    figures = {"offset": offset.median, "scatter": offset.scatter, "places": offset.count, "ramp_width": ramp.width}
    plan = replace(
        plan, notices=(*plan.notices, *base.dem.nodata_notices(), *notices), summary=plan.summary | {"base": figures}
    )
    return UpdatePlan(**vars(plan), _base=base, _ramp=ramp, _base_error=offset.size)


def _edge_cells(plan: DemPlan, feedback: Feedback) -> np.ndarray:
    """Return the centres (k, 2) of the cells of the footprint that have a neighbour outside it."""
    found = [np.empty((0, 2))]
    for window in plan.grid.windows():
        feedback.report(window.row / plan.grid.rows)
        xs, ys = plan.grid.axes(Window(window.row - 1, window.col - 1, window.rows + 2, window.cols + 2))
        if (inside := plan.wanted_cells(xs, ys)).any():
            rows, cols = np.nonzero((inside & ~scipy.ndimage.binary_erosion(inside))[1:-1, 1:-1])
            found.append(np.column_stack([xs[cols + 1], ys[rows + 1]]))
    return np.concatenate(found)
