"""Joining the heights of fitted blocks into one raster.

A *block* is a rectangle of the map that was fitted by itself, over a *window* that reaches a little into its
neighbours. Where windows overlap, their heights are averaged with weights that fall smoothly to zero at each window's
edge. So there is no step between blocks even where their surfaces differ, as those between contours do slightly.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..dem.terrain import Columns, Terrain, Wanted
from ..geometry.boxes import Bounds, in_bounds, meeting
from ..geometry.grid import Grid, Tile, Window
from ..runtime.arrays import smooth_step
from ..runtime.feedback import SILENT, Feedback
from .layout import Block


@dataclass(frozen=True)
class BlockFiles:
    """The files of a fitted block, whose names start with `path`. Only those that the job needs are written."""

    path: Path

    @property
    def cells(self) -> Path:
        """The heights of its window's cells, as `Grid.cells_in` gives them, and any errors: (1 or 2, rows, cols)."""
        return self.path.with_suffix(".npy")

    @property
    def fixed(self) -> Path:
        """The `Terrain.fixed_cells` of its window."""
        return self.path.with_suffix(".fixed.npy")

    @property
    def circles(self) -> Path:
        """The `Terrain.circles` of its own patches."""
        return self.path.with_suffix(".circles.npy")

    @property
    def patches(self) -> Path:
        """The table of its own patches, as a structured array."""
        return self.path.with_suffix(".patches.npy")


class BlendedTerrain(Terrain):
    """The cells of a map's `grid`, from those of its blocks that were saved at the `paths`.

    `extent` is the box around the map's data.
    """

    is_portable = is_drawn = True

    def __init__(self, grid: Grid, paths: Mapping[Block, Path], extent: Bounds, summary: dict[str, Any]) -> None:
        self.grid, self._extent, self.summary = grid, extent, summary
        # The order of the blocks is fixed, so that round-off is the same for every sheet.
        self._blocks = [(block, BlockFiles(paths[block])) for block in sorted(paths)]
        self._windows = np.reshape([block.window for block, _ in self._blocks], (-1, 4))

    @property
    def extent(self) -> Bounds:
        return self._extent

    def draw(
        self, windows: Sequence[Window], with_std: bool, feedback: Feedback, only: Wanted | None = None
    ) -> Iterator[Tile]:
        for window, step in feedback.each(windows):
            yield self._blended(window, with_std)
            step.report(1.0)

    def fixed_cells(self, window: Window) -> np.ndarray:
        fixed = np.zeros((window.rows, window.cols), bool)
        for _, files, in_file, in_window in self._parts_of(window):
            fixed[in_window] |= np.load(files.fixed, mmap_mode="r")[in_file]
        return fixed

    def patches(self, feedback: Feedback = SILENT) -> Iterator[Columns]:
        for (_, files), step in feedback.each(self._blocks):
            rows = np.load(files.patches)
            yield {name: rows[name] for name in rows.dtype.names}
            step.report(1.0)

    def circles(self, bounds: Bounds) -> np.ndarray:
        near = [np.load(self._blocks[number][1].circles) for number in np.flatnonzero(meeting(self._windows, bounds))]
        circles = np.concatenate([np.empty((0, 3)), *near])
        return circles[in_bounds(circles[:, 0], circles[:, 1], bounds)]

    def _parts_of(self, window: Window) -> Iterator[tuple[Block, BlockFiles, tuple[slice, slice], tuple[slice, slice]]]:
        """Yield each block that has cells in a `window`, its files, and where those cells lie in them and in it."""
        for number in np.flatnonzero(meeting(self._windows, self.grid.cells_at(window).bounds)):
            block, files = self._blocks[number]
            saved = self.grid.cells_in(block.window)
            if not (common := saved.common(window)).is_empty:
                yield block, files, common.within(saved), common.within(window)

    def _blended(self, window: Window, with_std: bool) -> Tile:
        """Return the tile at a `window`. It has standard errors if they are wanted and were saved."""
        xs, ys = self.grid.axes(window)
        sums, totals = np.zeros((1 + with_std, window.rows, window.cols)), np.zeros((window.rows, window.cols))
        for block, files, in_file, (rows, cols) in self._parts_of(window):
            cells = np.load(files.cells, mmap_mode="r")[(slice(1 + with_std), *in_file)]
            west, south, east, north = block.window
            weights = _fade(ys[rows], south, north, block.overlap)[:, None] * _fade(xs[cols], west, east, block.overlap)
            weights *= ~np.isnan(cells[0])
            sums[: len(cells), rows, cols] += weights * np.nan_to_num(cells)
            sums[len(cells) :, rows, cols] = np.nan
            totals[rows, cols] += weights
        with np.errstate(invalid="ignore"):
            return Tile(window, *(sums / totals).astype(np.float32))


def _fade(positions: np.ndarray, low: float, high: float, overlap: float) -> np.ndarray:
    """Return the weights at `positions` along one axis of a window that runs from `low` to `high`.

    They are 0 on the window's edge, a half on the block's edge, and 1 from a further `overlap` inwards.
    """
    return smooth_step(np.minimum(positions - low, high - positions), 0, 2 * overlap)
