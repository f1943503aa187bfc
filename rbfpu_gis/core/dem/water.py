"""The last step of planning a DEM: making its streams descend cell by cell, and clearing its false sinks.

The work is done in `hydrology`. This module fetches the cells for it, and reports what it did.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..constraints.contours.label_gaps import bridge_breaks
from ..geometry.grid import TILE, Grid, Tile, Window
from ..geometry.lines import Lines
from ..geometry.regions import Hull
from ..geometry.resample import subdivide
from ..hydrology.drainage import BORDER, REASONS, Sinks, drain
from ..hydrology.leeway import Leeway
from ..hydrology.stream_cells import StreamCells
from ..ingest.dataset import Dataset
from ..options import TerrainOptions
from ..runtime.arrays import stack
from ..runtime.errors import LimitError
from ..runtime.feedback import Feedback
from ..runtime.messages import Message, as_height, as_length
from ..runtime.notices import MAX_PLACES, Notice, Place
from .changes import Changes
from .postprocess import inward_float32

#: The most cells that are drained. The whole raster is held in memory, at about 60 bytes a cell.
MAX_DRAINED_CELLS = 10**8
#: The code of the notice that lists the sinks that remain.
SINK_CODE = "sink"


class Ground(Protocol):
    """A DEM before these changes. `DemPlan` documents the methods."""

    @property
    def grid(self) -> Grid: ...

    def draw(
        self, windows: Sequence[Window], with_std: bool, feedback: Feedback, only: Iterator[np.ndarray] | None = None
    ) -> Iterator[Tile]: ...

    def fixed_cells(self, window: Window) -> np.ndarray: ...

    def errors(self, xy: np.ndarray, feedback: Feedback) -> np.ndarray: ...


@dataclass(frozen=True)
class Drained:
    """The `changes` that make a DEM drain, their entries for its `summary`, and the `notices` on remaining sinks."""

    changes: Changes
    summary: dict[str, Any]
    notices: tuple[Notice, ...]


def require_drainable(grid: Grid) -> None:
    """Raise `LimitError` if the grid has too many cells to be drained."""
    if (cells := grid.rows * grid.cols) > MAX_DRAINED_CELLS:
        raise LimitError(
            Message(
                "[[drainage]] holds the whole DEM in memory, and is limited to {limit:,} cells. This one has "
                "{cells:,}. Give a [[resolution]] of {least} or more, or smaller [[bounds]].",
                limit=MAX_DRAINED_CELLS,
                cells=cells,
                least=as_length(1.01 * grid.cell * math.sqrt(cells / MAX_DRAINED_CELLS), ".3g"),
            )
        )


def descend_streams(ground: Ground, network: Lines, feedback: Feedback) -> Changes:
    """Return the changes that make the streams of the `network` descend. Only the cells along them are evaluated."""
    corridor = StreamCells(network, ground.grid)
    rows, cols = corridor.rows, corridor.cols
    tiles = rows // TILE + 1j * (cols // TILE)
    order = np.argsort(tiles, kind="stable")
    corners, starts = np.unique(tiles[order], return_index=True)
    windows = [Window(TILE * int(corner.real), TILE * int(corner.imag), TILE, TILE) for corner in corners]
    parts = [(part, (rows[part] % TILE, cols[part] % TILE)) for part in np.split(order, starts)[1:]]

    def masks() -> Iterator[np.ndarray]:
        for _, index in parts:
            mask = np.zeros((TILE, TILE), bool)
            mask[index] = True
            yield mask

    z, fixed = np.empty(len(rows)), np.empty(len(rows), bool)
    for tile, (part, index) in zip(ground.draw(windows, False, feedback, masks()), parts, strict=True):
        z[part], fixed[part] = tile.z[index], ground.fixed_cells(tile.window)[index]
    heights = corridor.descending(z, fixed)
    # The crossed cells that stay are set too, so that rounding in a later evaluation cannot make them climb.
    known = ~np.isnan(z)
    return Changes(ground.grid, rows[known], cols[known], heights[known], (heights - z)[known])


def closed_contours(data: Dataset, hull: Hull, spacing: float) -> Lines:
    """Return the contours that are rings, or would be but for the gaps at their labels. `spacing` is the samples'."""
    rings, others = data.contours.take(data.contours.closed), data.contours.take(~data.contours.closed)
    if len(others):
        others = data.merged(bridge_breaks(others, hull, spacing)[0], hull.extent)
    return Lines.concatenate([rings, others.take(others.closed)])


def clear_sinks(
    ground: Ground, data: Dataset, rings: Lines, network: Lines, options: TerrainOptions, feedback: Feedback
) -> Drained:
    """Return the changes that make the streams of the `network` descend and the whole grid drain.

    `rings` are the data's `closed_contours`.
    """
    grid, inner = ground.grid, np.s_[BORDER:-BORDER, BORDER:-BORDER]
    z = np.full((grid.rows + 2 * BORDER, grid.cols + 2 * BORDER), np.nan, np.float32)
    fixed = np.zeros(z.shape, bool)
    for tile in ground.draw(list(grid.windows()), False, feedback.part(0, 0.6)):
        z[inner][tile.window.slices], fixed[inner][tile.window.slices] = tile.z, ground.fixed_cells(tile.window)
    fixed &= ~np.isnan(z)
    before = z[inner].copy()
    origin = np.array([grid.west, grid.north]) + (0.5 - BORDER) * (scale := np.array([grid.cell, -grid.cell]))

    def centres(cells: np.ndarray) -> np.ndarray:
        return origin + np.column_stack(np.divmod(cells, z.shape[1])[::-1]) * scale

    def in_cells(lines: Lines) -> Lines:
        return Lines(
            np.column_stack([(lines.xyz[:, :2] - origin) / scale, lines.xyz[:, 2]]), lines.offsets, lines.origins
        )

    corridor = StreamCells(network, grid)
    # The corridor's cells beyond the grid are read from the border, and so are NaN.
    along = np.clip(corridor.rows + BORDER, 0, z.shape[0] - 1), np.clip(corridor.cols + BORDER, 0, z.shape[1] - 1)

    def follow_streams() -> None:
        z[along] = corridor.descending(z[along], fixed[along])

    measured = np.zeros(z.shape, bool)
    col_row = np.rint((stack([data.points, subdivide(data.breaklines, grid.cell).xyz])[:, :2] - origin) / scale)
    measured[tuple(np.clip(col_row[:, ::-1], 0, np.subtract(z.shape, 1)).astype(np.intp).T)] = True
    leeway = Leeway(
        fixed.ravel(),
        np.unique(np.append(data.contours.levels, [options.water_level] if len(data.shores) else [])),
        inward_float32(*(options.z_range or (-math.inf, math.inf))),
        lambda cells: ground.errors(centres(cells), Feedback(cancel=feedback.cancel)),
        (measured & ~np.isnan(z)).ravel(),
    )
    sinks = drain(z, leeway, in_cells(rings), in_cells(data.sinks), follow_streams, feedback.part(0.6, 1))
    rows, cols = np.nonzero(np.abs(z[inner] - before) > 0)
    heights = z[inner][rows, cols]
    changes = Changes(grid, rows, cols, heights, heights - before[rows, cols], z[inner])
    summary = {
        "sinks_cleared": sinks.cleared,
        "sinks_kept": len(sinks.cells),
        "largest_change": float(np.abs(changes.amounts).max(initial=0.0)),
    }
    return Drained(changes, summary, _sink_notices(sinks, centres(sinks.cells)))


def describe_drainage(summary: dict[str, Any]) -> str:
    """Return what a DEM's `summary` says of its drainage as a line of text, which is empty if it was not drained."""
    if "sinks_cleared" not in summary:
        return ""
    text = "sinks cleared: {sinks_cleared:,}, kept: {sinks_kept:,}; largest change "
    return text.format_map(summary) + as_height(summary["largest_change"], ".3g")


def _sink_notices(sinks: Sinks, xy: np.ndarray) -> tuple[Notice, ...]:
    """Return the warning that lists the sinks that remain, whose pits are at `xy` (k, 2), if there are any."""
    places = tuple(
        Place(
            f"sink {k + 1}",
            float(xy[k, 0]),
            float(xy[k, 1]),
            as_height(sinks.depths[k], ".3g") + f" deep, {REASONS[sinks.reasons[k]]}",
        )
        for k in range(min(len(xy), MAX_PLACES))
    )
    message = f"Water does not drain from the hollows that the data shows: {len(xy):,} kept."
    return (Notice(SINK_CODE, message, places, len(xy)),) if places else ()
