"""An existing DEM as a terrain, and a new terrain laid over one, which is then its *base*.

The *footprint* is the ground to which the new data gives a height. There the DEM is the new terrain alone. Outside, it
is the base, plus a *ramp* that starts as the difference between the two at the footprint's edge, and fades to nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # scipy.ndimage loads on first use, which spares most jobs its import time
from scipy.spatial import cKDTree

from ..crs.systems import Systems
from ..geometry.boxes import bounds_of, boxes_meet, in_bounds, widened
from ..geometry.grid import Grid, Tile, Window, require_size
from ..options import GridOptions, Options
from ..runtime.arrays import smooth_step
from ..runtime.errors import InputError, OptionError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Message, as_height
from ..runtime.notices import Notice
from ..screening.mistakes import likely_mistake, scatter_of
from .stored import StoredDem
from .terrain import Altered, Terrain, Wanted

#: The least and the greatest width of the ramp, in cells of the DEM or of the base, whichever are larger.
_RAMP_CELLS = (10, 30)
#: The slope that the ramp may add, by which its width is chosen between those. Less changes more of the base.
_RAMP_SLOPE = 0.05
#: The number of cells on the footprint's edge from which a place on the ramp takes its difference. More is smoother.
_RAMP_NEIGHBOURS = 24
#: About the most vertices at which the offset is measured.
OFFSET_SAMPLES = 100_000
#: The fraction of a cell by which two grids may be apart and still have the same cells.
_SAME_CELLS = 1e-4


class ExistingTerrain(Terrain):
    """The stored `dem` as it is seen in a `crs`. Where either has no CRS, the two are one."""

    is_drawn = True

    def __init__(self, dem: StoredDem, crs: Any, systems: Systems[Any]) -> None:
        self.summary = {}
        self.dem, self._to_own, self._from_own = dem, systems.between(crs, dem.crs), systems.between(dem.crs, crs)
        if dem.is_in_degrees and crs is None:
            raise InputError(
                Message("{name} is in degrees, and the inputs state no CRS. Give [[source_crs]].", name=dem.name)
            )

    @cached_property
    def grid(self) -> Grid:  # type: ignore[override]
        """A north-up grid that covers the DEM."""
        return self.dem.grid if self._to_own is None else self.grid_for(GridOptions())

    @property
    def cell(self) -> float:
        """The side of a square cell that has the area of one of the base's."""
        middle = np.array([self.dem.cols, self.dem.rows]) / 2
        corner, *others = self._on_map(middle + np.array([(0, 0), (1, 0), (0, 1)]))
        return float(abs(np.linalg.det(others - corner)) ** 0.5)

    def grid_for(self, options: GridOptions) -> Grid:
        """Return the grid of a DEM on this base, which has its extent and cell size unless the `options` set them."""
        if self.dem.is_plain and self._to_own is None:
            bounds, cell = self.dem.grid.bounds, self.dem.grid.cell
            if options.bounds is None and options.resolution is None:
                require_size(self.dem.name, self.dem.grid, Message("Give [[bounds]] for the part to update."))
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

    def draw(
        self, windows: Sequence[Window], with_std: bool, feedback: Feedback, only: Wanted | None = None
    ) -> Iterator[Tile]:
        for window, step in feedback.each(windows):
            yield Tile(window, self.cells_of(self.grid, window).astype(np.float32))
            step.report(1.0)

    def heights(
        self, xy: np.ndarray, with_std: bool = False, feedback: Feedback = SILENT
    ) -> tuple[np.ndarray, np.ndarray | None]:
        xy = xy if self._to_own is None or not len(xy) else self._to_own(xy.copy())
        return self.dem.heights(xy, feedback), np.full(len(xy), np.nan) if with_std else None

    def cells_of(self, grid: Grid, window: Window) -> np.ndarray:
        """Return the heights (rows, cols) in a `window` of any `grid`, which are resampled if its cells differ."""
        if (own := self.own_window(grid, window)) is not None:
            return self.dem.padded(own)
        cells = grid.cells_at(window)
        return self.heights(cells.xy)[0].reshape(cells.shape)

    def own_window(self, grid: Grid, window: Window) -> Window | None:
        """Return the `window` of the `grid` as one of the base, or None if the two do not have the same cells."""
        own = self.dem.grid
        shift = np.array([own.north - grid.north, grid.west - own.west]) / own.cell
        drift = abs(grid.cell / own.cell - 1) * max(grid.rows, grid.cols) + np.abs(shift - np.rint(shift)).max()
        if not self.dem.is_plain or self._to_own is not None or drift > _SAME_CELLS:
            return None
        return window.moved(round(shift[0]), round(shift[1]))

    def _on_map(self, position: np.ndarray) -> np.ndarray:
        xy = self.dem.cells.to_map(position)
        return xy if self._from_own is None else self._from_own(xy)


class Ramp:
    """The `differences` (k,) between the new surface and the base at the points `xy` (k, 2), fading over `width`."""

    def __init__(self, xy: np.ndarray, differences: np.ndarray, width: float) -> None:
        self.width, self._tree, self._differences = width, cKDTree(xy), np.append(differences, 0.0)
        self.bounds = widened(bounds_of([xy]), width) if len(xy) else None

    def at(self, xy: np.ndarray) -> np.ndarray:
        """Return what is added to the base at the points `xy` (k, 2), by Shepard's method with Franke's weights."""
        added = np.zeros(len(xy))
        near = np.flatnonzero(np.isfinite(xy).all(axis=1))
        near = near[np.isfinite(self._tree.query(xy[near], distance_upper_bound=self.width)[0])]
        distances, index = self._tree.query(xy[near], _RAMP_NEIGHBOURS + 1)
        inverse = 1 / np.maximum(distances, 1e-9 * self.width)
        weights = (inverse[:, :-1] - inverse[:, -1:] * (1 - 1e-6)) ** 2
        fade = 1 - smooth_step(distances[:, 0], 0, self.width)
        added[near] = fade * (weights * self._differences[index[:, :-1]]).sum(axis=1) / weights.sum(axis=1)
        return added


class UpdatedTerrain(Altered):
    """The new terrain `ground` laid over a `base`. `sample` (k, 3) is some of the new data, evenly chosen.

    `notices` are those of `check_update`. The summary's entry "base" has the "offset" between the two. The base's
    standard error is taken to be its usual difference from the data.
    """

    def __init__(
        self,
        ground: Terrain,
        base: ExistingTerrain,
        sample: np.ndarray,
        notices: Sequence[Notice],
        options: Options,
        feedback: Feedback,
    ) -> None:
        self._base, self._ramp = base, _ramp_between(ground, base, feedback)
        new, old = sample[:, 2], base.heights(sample[:, :2])[0]
        new, old = new[~np.isnan(old)], old[~np.isnan(old)]
        offset = Offset.between(new, old) if len(new) else Offset(np.nan, np.nan, 0)
        self._base_error = offset.size
        figures = {"offset": offset.median, "scatter": offset.scatter, "places": offset.count}
        notices = [*base.dem.nodata_notices(), offset_notice(base.dem, new, old, options), *notices]
        super().__init__(ground, notices, {"base": figures | {"ramp_width": self._ramp.width}})

    def draw(
        self, windows: Sequence[Window], with_std: bool, feedback: Feedback, only: Wanted | None = None
    ) -> Iterator[Tile]:
        for tile in self.ground.draw(windows, with_std, feedback):
            cells, outside = self.grid.cells_at(tile.window), np.isnan(tile.z)
            base = self._base.cells_of(self.grid, tile.window)[outside]
            if self._ramp.bounds is not None and boxes_meet(self._ramp.bounds, cells.bounds):
                base += self._ramp.at(cells.where(outside))
            self._put(base, outside, tile.z, tile.sigma)
            yield tile

    def heights(
        self, xy: np.ndarray, with_std: bool = False, feedback: Feedback = SILENT
    ) -> tuple[np.ndarray, np.ndarray | None]:
        z, sigma = self.ground.heights(xy, with_std, feedback)
        outside = np.isnan(z)
        xy = np.asarray(xy, float)[outside]
        self._put(self._base.heights(xy)[0] + self._ramp.at(xy), outside, z, sigma)
        return z, sigma

    def _put(self, base: np.ndarray, outside: np.ndarray, z: np.ndarray, sigma: np.ndarray | None) -> None:
        """Give the places `outside` the footprint the heights `base`, and its standard error."""
        z[outside] = base
        if sigma is not None:
            sigma[outside & ~np.isnan(z)] = self._base_error


def check_update(
    base: ExistingTerrain, grid: Grid, sample: np.ndarray, options: GridOptions, has_boundary: bool
) -> list[Notice]:
    """Refuse an update on this `grid` that makes no sense, or else return the notes on it.

    `sample` is as for `UpdatedTerrain`.
    """
    name, notices = base.dem.name, []
    if options.extrapolate and not has_boundary and options.max_distance is None:
        raise OptionError(
            Message("[[extrapolate]] would replace the whole base. Limit it with [[boundary]] or [[max_distance]].")
        )
    if len(sample) and not boxes_meet(bounds_of([sample]), grid.bounds):
        raise InputError(
            Message(
                "The data lies outside the grid, so {name} would not change. Check each CRS, and any [[bounds]].",
                name=name,
            )
        )
    beyond = ~in_bounds(sample[:, 0], sample[:, 1], grid.bounds)
    if options.bounds is None and beyond.any():
        message = Message(
            "{share:.1%} of the data lies beyond the grid. [[bounds]] can take it in.", share=beyond.mean()
        )
        notices.append(Notice("beyond_base", message, warning=False))
    if base.own_window(grid, grid.whole) is None:
        text = f"The DEM does not have the cells of {name}, which is therefore resampled bilinearly."
        notices.append(Notice("base_resampled", text, warning=False))
    return notices


def _ramp_between(ground: Terrain, base: ExistingTerrain, feedback: Feedback) -> Ramp:
    """Return the ramp from the edge of the footprint of the `ground` to the `base`."""
    tracing, comparing = feedback.split(tracing=1, comparing=1)
    edge = _edge_cells(ground, tracing)
    differences = ground.heights(edge, feedback=comparing)[0] - base.heights(edge)[0]
    edge, differences = edge[~np.isnan(differences)], differences[~np.isnan(differences)]
    needed = np.quantile(np.abs(differences), 0.9) / _RAMP_SLOPE if len(differences) else 0
    cell = max(ground.grid.cell, base.cell)
    return Ramp(edge, differences, float(np.clip(needed, cell * _RAMP_CELLS[0], cell * _RAMP_CELLS[1])))


def _edge_cells(ground: Terrain, feedback: Feedback) -> np.ndarray:
    """Return the centres (k, 2) of the cells of the footprint that have a neighbour outside it."""
    found = [np.empty((0, 2))]
    for window, step in feedback.each(list(ground.grid.windows())):
        step.report(0.0)
        if (inside := ground.cells_with_height(window.widened(1))).any():
            is_edge = inside & ~scipy.ndimage.binary_erosion(inside)
            found.append(ground.grid.cells_at(window).where(is_edge[1:-1, 1:-1]))
    return np.concatenate(found)


# The offset between new data and the DEM that it updates, and what it says of their datums and units.

#: An offset looks like a datum if it is at least this many metres. Less is within the error of many DEMs.
_DATUM_METRES = 1.0
#: It must also be this many times the scatter. Ground that was dug or heaped has moved unevenly.
_DATUM_SCATTERS = 2.0
#: A base shows the water, and not the bed, if its scatter at the soundings is under this fraction of theirs.
_WATER_SCATTER = 0.1


@dataclass(frozen=True)
class Offset:
    """The `median` of new heights less the base's, their robust standard deviation `scatter`, and their `count`."""

    median: float
    scatter: float
    count: int

    @classmethod
    def between(cls, new: np.ndarray, base: np.ndarray) -> Offset:
        return cls(float(np.median(new - base)), scatter_of(new - base), len(new))

    @property
    def size(self) -> float:
        """The usual size of the differences."""
        return float(np.hypot(self.median, self.scatter))


def _on_flat_water(new: np.ndarray, base: np.ndarray, options: Options) -> np.ndarray:
    """Return a mask of the `new` heights that are soundings within a shoreline, if the `base` is level there."""
    is_wet = (new < options.terrain.water_level) & bool(options.terrain.shoreline)
    return is_wet & (is_wet.any() and scatter_of(base[is_wet]) < _WATER_SCATTER * scatter_of(new[is_wet]))


def offset_notice(dem: StoredDem, new: np.ndarray, base: np.ndarray, options: Options) -> Notice:
    """Return the notice on the `new` heights against the heights `base` that the `dem` has at the same places."""
    name, metres = dem.name, dem.height_system.metres or 1.0
    if not len(new):
        message = f"{name} has no heights where the new data is, so their offset is unknown. Check the CRS of each."
        return Notice("base_offset", message)
    is_dry = ~_on_flat_water(new, base, options)
    if not is_dry.any():
        return Notice(
            "base_offset", f"{name} shows the water, so the soundings are not compared with it.", warning=False
        )
    new, base = new[is_dry], base[is_dry]
    offset, given = Offset.between(new, base), options.read
    text = Message(
        "The new data lies {size} {side} {name} (the median at {count:,} places, with a scatter of {scatter}).",
        size=as_height(abs(offset.median), ".3f"),
        side="below" if offset.median < 0 else "above",
        name=name,
        count=offset.count,
        scatter=as_height(offset.scatter, ".3f"),
    )
    if (mistake := likely_mistake(new - given.z_offset, base - given.z_offset)) and mistake.scale != 1:
        message = Message(
            "{text} That looks like a difference of unit or sign: its heights seem {meaning}. If so, give "
            "[[z_scale {scale:.6g}]].",
            text=text,
            meaning=mistake.meaning("the base"),
            scale=mistake.scale * given.z_scale,
        )
        return Notice("base_unit", message)
    if abs(offset.median) >= max(_DATUM_METRES / metres, _DATUM_SCATTERS * offset.scatter):
        message = Message(
            "{text} So even a shift looks like a difference of vertical datum. If the ground has not moved, give "
            "[[z_offset {shift:.3f}]].",
            text=text,
            shift=given.z_offset - offset.median,
        )
        return Notice("base_datum", message)
    return Notice("base_offset", text, warning=False)
