"""Joining the heights of fitted blocks into one raster.

A *block* is a rectangle of the map that was fitted by itself, over a *window* that reaches a little into its
neighbours. Where windows overlap, their heights are averaged with weights that fall smoothly to zero at each window's
edge. So there is no step between blocks even where their surfaces differ, as those between contours do slightly.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.boxes import meeting
from ..geometry.grid import Bounds, Grid, Tile, Window
from ..runtime.feedback import SILENT, Feedback
from ..runtime.notices import Notice
from .layout import Block


@dataclass(frozen=True)
class Blend:
    """The cells of `grid`, drawn from fitted blocks as a `DemPlan` draws them from its surface.

    It can stand in for a `DemPlan` (see `dem.plan`), whose `extent`, `summary` and `notices` it has. `whole` is the
    grid of the whole map, and `grid` is a part of it. `files` are the blocks' heights, as saved by `StoredMap.fit`.
    """

    grid: Grid
    whole: Grid
    files: Mapping[Block, Path]
    extent: Bounds
    summary: dict[str, Any]
    notices: tuple[Notice, ...] = ()

    def tiles(self, with_std: bool = False, feedback: Feedback = SILENT) -> Iterator[Tile]:
        """Yield the tiles in the order of `Grid.windows`."""
        place, windows = self.whole.cells_in(self.grid.bounds), list(self.grid.windows())
        for done, window in enumerate(windows, 1):
            cells = self._read(
                Window(place.row + window.row, place.col + window.col, window.rows, window.cols), with_std
            )
            yield Tile(window, cells[0], cells[1] if with_std else None)
            feedback.report(done / len(windows))

    def heights(self, xy: np.ndarray) -> tuple[np.ndarray, None]:
        """Return the heights (k,) of the cells with their centres at `xy` (k, 2), and None for errors.

        All the cells in the box around the places are read, so they should lie close together.
        """
        cols, rows = (
            np.floor((xy - (self.whole.west, self.whole.north)) / (self.whole.cell, -self.whole.cell)).astype(int).T
        )
        window = Window(int(rows.min()), int(cols.min()), int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1)
        return self._read(window, False)[0, rows - window.row, cols - window.col], None

    @cached_property
    def _blocks(self) -> tuple[list[Block], np.ndarray]:
        """The blocks in a fixed order, so that round-off is the same for every sheet, and their windows (k, 4)."""
        blocks = sorted(self.files)
        return blocks, np.reshape([block.window for block in blocks], (-1, 4))

    def _read(self, window: Window, with_std: bool) -> np.ndarray:
        """Return the heights, and the errors if `with_std`, of a window of the whole grid, as (1 or 2, rows, cols)."""
        xs, ys = self.whole.axes(window)
        sums, totals = np.zeros((1 + with_std, window.rows, window.cols)), np.zeros((window.rows, window.cols))
        blocks, windows = self._blocks
        for number in np.flatnonzero(meeting(windows, (xs[0], ys[-1], xs[-1], ys[0]))):
            block = blocks[number]
            saved = self.whole.cells_in(box := block.window)
            if min((common := saved.common(window)).rows, common.cols) <= 0:
                continue
            cells = np.load(self.files[block], mmap_mode="r")[(slice(1 + with_std), *common.within(saved))]
            rows, cols = common.within(window)
            weights = _fade(ys[rows], *box[1::2], block.overlap)[:, None] * _fade(xs[cols], *box[::2], block.overlap)
            weights *= ~np.isnan(cells[0])
            sums[:, rows, cols] += weights * np.nan_to_num(cells)
            totals[rows, cols] += weights
        with np.errstate(invalid="ignore"):
            return (sums / totals).astype(np.float32)


def _fade(positions: np.ndarray, low: float, high: float, overlap: float) -> np.ndarray:
    """Return the weights at `positions` along one axis of a window that runs from `low` to `high`.

    They are 0 on the window's edge, a half on the block's edge, and 1 from a further `overlap` inwards.
    """
    inside = np.clip(np.minimum(positions - low, high - positions) / (2 * overlap), 0, 1)
    return inside**2 * (3 - 2 * inside)
