"""The terrain of an existing DEM with its voids filled.

A *void* is a set of cells without a height that are joined by their sides. Any polygons and guiding data are in
`frame.working_crs`, and in the DEM's `height_system`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..crs.systems import Systems
from ..dem.stored import StoredDem
from ..dem.terrain import Terrain, Wanted, padded
from ..dem.water import Evidence, clear_sinks, direct_streams, require_drainable
from ..geometry.features import Features, Polygon
from ..geometry.grid import Grid, Tile, Window
from ..geometry.lines import Lines
from ..geometry.regions import Hull
from ..options import Options
from ..runtime.errors import InputError, OptionError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Message
from ..runtime.notices import Notice, due_notices
from .filler import Filler, spans
from .frame import CellFrame
from .guides import Guided, guide
from .runs import Runs, sharing
from .spline import continuity_for, differences


@dataclass
class FilledTerrain(Terrain):
    """A DEM on its own grid, with the cells that the `filler` and the guides give a height.

    The cells that are `left` stay empty, unless they are `replaced`. `lakes` are the cells in those. The `summary` has
    the numbers of "voids" to fill, of "cells_kept", "cells_replaced" and "edge_cells_left", and the "roles" of the
    guides. The standard error of a cell that was kept is zero.
    """

    grid: Grid
    frame: CellFrame
    filler: Filler
    guided: Guided
    left: Runs
    replaced: Runs
    lakes: Sequence[Polygon]
    summary: dict[str, Any] = field(default_factory=dict)
    _held: Tile | None = None

    @property
    def locator(self) -> CellFrame:
        return self.frame

    def tiles(self, with_std: bool = False, feedback: Feedback = SILENT) -> Iterator[Tile]:
        """Yield all the tiles. Unless they are held, each is filled just before its turn."""
        if self._held is not None:
            yield from super().tiles(with_std, feedback)
            return
        for tile in self.filler.tiles(feedback):
            window, z, sigma = tile.window, tile.z.astype(self.dtype, copy=False), tile.sigma
            if sigma is not None and self.guided.errors is not None:
                self.guided.put(self.guided.errors, window, sigma)
            if len(self.left):
                z[self.left.mask(window) & ~self.replaced.mask(window)] = np.nan
            yield Tile(window, z, None if sigma is None else np.where(np.isnan(z), np.float32(np.nan), sigma))

    def hold(self, feedback: Feedback) -> Tile:
        """Fill all the voids, and keep the raster in memory. Only then can its tiles be drawn in any order."""
        if self._held is None:
            shape = self.grid.rows, self.grid.cols
            z, sigma = np.empty(shape, self.dtype), None
            for tile in self.tiles(feedback=feedback):
                z[tile.window.slices] = tile.z
                if tile.sigma is not None:
                    sigma = np.empty(shape, np.float32) if sigma is None else sigma
                    sigma[tile.window.slices] = tile.sigma
            self._held, self.is_drawn = Tile(self.grid.whole, z, sigma), True
        return self._held

    def draw(
        self, windows: Sequence[Window], with_std: bool, feedback: Feedback, only: Wanted | None = None
    ) -> Iterator[Tile]:
        held = self.hold(feedback.quiet)

        def cells(array: np.ndarray, window: Window) -> np.ndarray:
            return padded(lambda inside: array[inside.slices], held.window, window, array.dtype)

        for window, step in feedback.each(windows):
            sigma = cells(held.sigma, window) if with_std and held.sigma is not None else None
            yield Tile(window, cells(held.z, window), sigma)
            step.report(1.0)

    def errors(self, xy: np.ndarray, feedback: Feedback) -> np.ndarray:
        """Return NaN, since nothing says how accurate an existing DEM is."""
        return np.full(len(xy), np.nan)

    def fixed_cells(self, window: Window) -> np.ndarray:
        return self._lake_cells.mask(window)

    @cached_property
    def _lake_cells(self) -> Runs:
        return self.frame.cells_in(self.lakes)


def plan_fill(
    dem: StoredDem,
    options: Options,
    systems: Systems[Any],
    *,
    replaced: Sequence[Polygon] = (),
    layers: Sequence[Features] = (),
    lakes: Sequence[Polygon] = (),
    feedback: Feedback = SILENT,
) -> Terrain:
    """Find the voids of the `dem`, cut out the polygons `replaced`, and fit the guiding `layers` and `lakes`.

    With the option ``drainage``, the streams among the layers descend all over the DEM, and it drains.
    """
    fill, has_guides = options.grid, bool(layers or lakes)
    if options.terrain.drainage:
        require_drainable(dem.cells)
    scanning, guiding, filling, draining = feedback.split(
        scanning=2, guiding=3 * has_guides, filling=7 * options.terrain.drainage, draining=20 * options.terrain.drainage
    )
    width, height = map(float, dem.cell_lengths())
    if fill.max_distance is not None and fill.max_distance < min(width, height) * (1 - 1e-9):
        raise OptionError(
            Message(
                "A [[max_distance]] of {given:g} is less than a cell, which is {cell:.4g}{unit}, so nothing would be "
                "filled. Give a greater one.",
                given=fill.max_distance,
                cell=min(width, height),
                unit=" m: for a DEM in degrees it is in metres" if dem.is_in_degrees else "",
            )
        )
    empty, dtype, continuity = _scan(dem, scanning)
    frame = CellFrame(dem, systems)
    cut = frame.cells_in(replaced)
    missing = Runs.union([empty, cut]) if len(cut) else empty
    kept = dem.rows * dem.cols - missing.area
    if not kept:
        if empty.area < missing.area:
            raise InputError(
                Message("[[replace]] covers every height of {name}. Give smaller polygons.", name=dem.name)
            )
        raise InputError(f"{dem.name} has no heights: every cell is nodata. Check the file, and its nodata value.")
    voids, count, left = _choose(dem, empty, missing, cut, fill.extrapolate)
    guided = Guided()

    def read(window: Window) -> np.ndarray:
        z = dem.window(window)
        if len(cut):
            z[cut.mask(window)] = np.nan
        guided.put(guided.heights, window, z)
        return z

    if has_guides:
        guided = guide(dem, read, frame, voids, layers, lakes, options, guiding)
    filler = Filler(
        read,
        (dem.rows, dem.cols),
        voids,
        continuity,
        with_std="uncertainty" in options.output.wanted,
        max_distance=fill.max_distance,
        cell_sides=(height, width),
        threads=options.run.threads,
    )
    left_area = Runs.union([left, cut]).area - cut.area
    notices = [*dem.nodata_notices(), *due_notices((c for each in replaced for c in each.caveats), min(width, height))]
    if replaced and not len(cut):
        message = Message(
            "[[replace]] holds no cell's centre in {name}, so it changes nothing. Check its CRS.", name=dem.name
        )
        notices.append(Notice("nothing_replaced", message))
    if left_area:
        message = Message(
            "{count:,} empty cells reach the edge, and stay empty. [[extrapolate]] fills them.", count=left_area
        )
        notices.append(Notice("edge_voids", message, count=left_area, warning=False))
    elif not count and not options.terrain.drainage:
        message = Message("{name} has no voids. If a value such as 0 marks them, give it as [[nodata]].", name=dem.name)
        notices.append(Notice("no_voids", message, warning=False))
    summary = {
        "voids": count,
        "cells_kept": kept,
        "cells_replaced": missing.area - empty.area,
        "edge_cells_left": left_area,
        "roles": list(guided.roles),
    }
    terrain = FilledTerrain(dem.cells, frame, filler, guided, left, cut, lakes, summary)
    terrain.dtype, terrain.notices = dtype, (*notices, *guided.notices)
    if not options.terrain.drainage:
        return terrain
    terrain.hold(filling)
    return _drained(terrain, layers, min(width, height), options, draining)


def _drained(
    terrain: FilledTerrain, layers: Sequence[Features], cell: float, options: Options, feedback: Feedback
) -> Terrain:
    """Return the `terrain` drained, with the streams and sinks among the `layers`. `cell` is its cells' side."""
    directing, draining = feedback.split(directing=1, draining=9)
    last_row, last_col = terrain.grid.rows - 1, terrain.grid.cols - 1
    hull = Hull(terrain.frame.centres(np.array([0, 0, last_row, last_row]), np.array([0, last_col, 0, last_col])))
    network = direct_streams(terrain, layers, terrain.lakes, hull, cell, cell, directing)
    sinks = Lines.concatenate([layer.as_lines() for layer in layers if layer.role == "sinks"])
    return clear_sinks(terrain, network, Evidence(sinks=sinks), options, draining)


def _scan(dem: StoredDem, feedback: Feedback) -> tuple[Runs, str, float]:
    """Return the cells that have no height, the smallest type that holds the others exactly, and the continuity."""
    parts, dtype, sums = [], "float32", np.zeros(2)
    for span in spans(dem.rows, dem.cols):
        feedback.report(span.row / dem.rows)
        z = dem.window(span)
        is_empty = np.isnan(z)
        if z.dtype != dtype and dtype == "float32" and not ((z == z.astype(np.float32)) | is_empty).all():
            dtype = "float64"
        parts.append(Runs.of(is_empty, span))
        sums += differences(z)
    return Runs.union(parts), dtype, continuity_for(sums)


def _choose(dem: StoredDem, empty: Runs, missing: Runs, cut: Runs, extrapolate: bool) -> tuple[Runs, int, Runs]:
    """Return the cells to solve for, the number of voids that they form, and the cells that stay empty unless `cut`.

    `missing` holds the `empty` cells and the `cut` ones. A void that touches the edge is solved for if a cut joins it,
    since the cut may have no other link to known ground.
    """
    labels = empty.components()
    stays = sharing(labels, empty.on_edge(dem.rows, dem.cols) & (not extrapolate))
    is_solved = ~stays
    if len(cut):
        labels, wanted = missing.components(), Runs.union([empty[~stays], cut])
        is_solved = sharing(labels, missing.find(wanted.rows, wanted.first_cols))
    return missing[is_solved], int(np.count_nonzero(np.bincount(labels[is_solved]))), empty[stays]
