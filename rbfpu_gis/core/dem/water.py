"""Making the streams of any terrain descend cell by cell, and clearing its false sinks.

A *sink* is a hollow from which water cannot leave. The work is done in `hydrology`. This module fetches the cells for
it, lays the changes over the terrain, and reports what was done.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ..constraints.contours.sides import bridge_breaks
from ..constraints.lakes import lakes_at
from ..constraints.streams.network import Course, stream_lines
from ..geometry.features import Features, Polygon
from ..geometry.grid import TILE, Grid, Tile, Window, cells_around
from ..geometry.lines import NO_LINES, Lines
from ..geometry.regions import Hull
from ..geometry.resample import subdivide
from ..hydrology.drainage import BORDER, REASONS, Sinks, drain
from ..hydrology.leeway import Leeway
from ..hydrology.stream_cells import StreamCells
from ..ingest.dataset import Dataset
from ..options import Options
from ..runtime.errors import LimitError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.memory import require_memory
from ..runtime.messages import Message, as_height, as_length
from ..runtime.notices import MAX_PLACES, Notice, Place
from .limits import inward_float32
from .terrain import Altered, Terrain, Wanted

#: The most cells that are drained.
MAX_DRAINED_CELLS = 10**8
#: The bytes of memory that drainage takes for each cell.
_CELL_BYTES = 60
#: The code of the notice that lists the sinks that remain.
SINK_CODE = "sink"


@dataclass(frozen=True)
class Evidence:
    """What the data says of the hollows that drainage must keep, and of how far it may move the ground.

    Attributes
    ----------
    measured
        The places (k, 2) of the points and along the breaklines, in any number of parts.
    levels
        The heights of the contours and of the shoreline.
    rings
        The contours that are closed, or would be but for the gaps at their labels.
    sinks
        The points and the polygons that the user marks as real hollows.
    """

    measured: Iterable[np.ndarray] = ()
    levels: Sequence[float] = ()
    rings: Lines = NO_LINES
    sinks: Lines = NO_LINES

    @classmethod
    def of(cls, data: Dataset, hull: Hull, step: float, cell: float, options: Options) -> Evidence:
        """Return the evidence in the `data`, whose lines are sampled at this `step`, for cells of this size."""
        measured = data.points, subdivide(data.breaklines, cell).xyz
        levels = [*np.unique(data.contours.levels), *([options.terrain.water_level] if len(data.shores) else [])]
        rings, others = data.contours.take(data.contours.closed), data.contours.take(~data.contours.closed)
        if len(others):
            others = data.merged(bridge_breaks(others, hull, step)[0], hull.extent)
        return cls(measured, levels, Lines.concatenate([rings, others.take(others.closed)]), data.sinks)


@dataclass(frozen=True)
class _Changes:
    """The changed cells at `rows` and `cols` (k,), row by row, their new `heights`, and by what `amounts` they rose."""

    rows: np.ndarray
    cols: np.ndarray
    heights: np.ndarray
    amounts: np.ndarray

    def put(self, tile: Tile) -> None:
        """Give the changed cells of a `tile` their new heights."""
        window = tile.window
        near = slice(*np.searchsorted(self.rows, (window.row, window.row + window.rows)))
        rows, cols = self.rows[near] - window.row, self.cols[near] - window.col
        inside = (cols >= 0) & (cols < window.cols)
        tile.z[rows[inside], cols[inside]] = self.heights[near][inside]

    def between_cells(self, position: np.ndarray) -> np.ndarray:
        """Return the change at each `position` (k, 2), which is a column and a row, interpolated bilinearly."""
        if not len(self.rows):
            return np.zeros(len(position))
        cells, weights = cells_around(position)
        keys = cells[..., 1] + 1j * cells[..., 0]
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[found] == keys, weights * self.amounts[found], 0.0).sum(axis=0)

    @cached_property
    def _keys(self) -> np.ndarray:
        """The cells as complex numbers, which sort by their real part, the row, first."""
        return self.rows + 1j * self.cols


class DrainedTerrain(Altered):
    """The `ground` with the `changes` that streams or drainage made. `raster` has all the new heights, if known."""

    def __init__(
        self,
        ground: Terrain,
        changes: _Changes,
        raster: np.ndarray | None = None,
        notices: Sequence[Notice] = (),
        summary: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(ground, notices, summary or {})
        self._changes, self._raster = changes, raster
        self.is_drawn = ground.is_drawn or raster is not None

    def draw(
        self, windows: Sequence[Window], with_std: bool, feedback: Feedback, only: Wanted | None = None
    ) -> Iterator[Tile]:
        if self._raster is None:
            for tile in self.ground.draw(windows, with_std, feedback, only):
                self._changes.put(tile)
                yield tile
        elif with_std:
            for tile in self.ground.draw(windows, with_std, feedback, only):
                yield replace(tile, z=self._raster[tile.window.slices].copy())
        else:
            for window, step in feedback.each(windows):
                yield Tile(window, self._raster[window.slices].copy())
                step.report(1.0)

    def heights(
        self, xy: np.ndarray, with_std: bool = False, feedback: Feedback = SILENT
    ) -> tuple[np.ndarray, np.ndarray | None]:
        z, sigma = self.ground.heights(xy, with_std, feedback)
        known = ~np.isnan(z)
        z[known] += self._changes.between_cells(self.locator.position(np.asarray(xy, float)[known]))
        return z, sigma

    def cells_with_height(self, window: Window) -> np.ndarray:
        return self.ground.cells_with_height(window)


def require_drainable(grid: Grid) -> None:
    """Raise `LimitError` if the grid has too many cells to be drained, or if the memory cannot hold them."""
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
    cure = Message("[[drainage]] holds the whole DEM. Leave it out, or make a DEM of fewer cells.")
    require_memory(grid.cols, grid.rows, _CELL_BYTES, cure, share=1.0)


def direct_streams(
    ground: Terrain,
    layers: Sequence[Features],
    lakes: Sequence[Polygon],
    hull: Hull,
    cell: float,
    step: float,
    feedback: Feedback,
    passable: np.ndarray | None = None,
) -> Lines:
    """Return the network of the streams among the `layers`, directed by the heights of a finished `ground`.

    That serves a terrain which no single fit has made. The streams are used within the `hull`. `cell` is the side of a
    cell in their coordinates, and `step` is the distance between their samples. If places (k, 2) are given as
    `passable`, only the stretches beside those are kept. Otherwise all must descend.
    """
    streams = Lines.concatenate([layer.as_lines() for layer in layers if layer.role == "streams"])
    lines = stream_lines(streams.take(streams.sizes > 1), hull, cell, step)
    at_vertices, directing = feedback.split(at_vertices=1, directing=2)
    z = ground.heights(lines.xyz[:, :2], feedback=at_vertices)[0]
    is_known = ~np.isnan(z)
    lines_known = lines.with_segments(is_known[lines.segments] & is_known[lines.segments + 1])
    if not len(lines_known):
        return NO_LINES
    nearest = cKDTree(lines.xyz[is_known, :2])

    def ground_at(xy: np.ndarray, reading: Feedback) -> tuple[np.ndarray, np.ndarray]:
        """A bank or a bridge that has no height of its own takes that of the stream beside it."""
        heights, sigma = ground.heights(xy, True, reading)
        heights[np.isnan(heights)] = z[is_known][nearest.query(xy[np.isnan(heights)])[1]]
        return heights, np.nan_to_num(np.asarray(sigma))

    def lake_at(xy: np.ndarray) -> tuple[np.ndarray, None]:
        return lakes_at(lakes, step, xy), None

    noise, interval = ground.summary.get("noise") or 0.0, ground.summary.get("contour_interval") or 0.0
    relief = float(np.ptp(z[is_known]))
    course = Course.along(lines_known, ground_at, lake_at, hull, step, noise, interval, relief, directing)
    reaches = course.network.reaches
    reaches = replace(reaches, xyz=np.column_stack([reaches.xyz[:, :2], course.z]))
    if passable is None:
        return reaches
    cut = np.isinf(cKDTree(passable).query(reaches.xyz[:, :2], distance_upper_bound=step)[0])
    return reaches.with_segments(~(cut[reaches.segments] | cut[reaches.segments + 1]))


def descend_streams(ground: Terrain, network: Lines, options: Options, feedback: Feedback) -> Terrain:
    """Return the `ground` with the streams of the `network` descending. Only the cells along them are computed."""
    if not len(network):
        return ground
    corridor = StreamCells(_in_cells(network, ground), ground.grid.whole)
    rows, cols = corridor.rows, corridor.cols
    # For each tile, `members` has the numbers of the corridor's cells that lie in it.
    tiles = rows // TILE + 1j * (cols // TILE)
    order = np.argsort(tiles, kind="stable")
    corners, starts = np.unique(tiles[order], return_index=True)
    windows = [Window(TILE * int(corner.real), TILE * int(corner.imag), TILE, TILE) for corner in corners]
    members = dict(zip(windows, np.split(order, starts)[1:], strict=True))

    def in_tile(window: Window) -> tuple[np.ndarray, np.ndarray]:
        return rows[members[window]] % TILE, cols[members[window]] % TILE

    def wanted(window: Window) -> np.ndarray:
        mask = np.zeros((TILE, TILE), bool)
        mask[in_tile(window)] = True
        return mask

    z, fixed = np.empty(len(rows)), np.empty(len(rows), bool)
    for tile in ground.draw(windows, False, feedback, wanted):
        z[members[tile.window]] = tile.z[in_tile(tile.window)]
        fixed[members[tile.window]] = ground.fixed_cells(tile.window)[in_tile(tile.window)]
    heights = np.clip(corridor.descending(z, fixed), *_z_range(options))
    # The crossed cells that stay are set too, so that rounding in a later evaluation cannot make them climb.
    known = ~np.isnan(z)
    return DrainedTerrain(ground, _Changes(rows[known], cols[known], heights[known], (heights - z)[known]))


def clear_sinks(ground: Terrain, network: Lines, evidence: Evidence, options: Options, feedback: Feedback) -> Terrain:
    """Return the `ground` with the streams of the `network` descending, and with the whole grid draining."""
    drawing, draining = feedback.split(drawing=1 if ground.is_drawn else 12, draining=8)
    grid, inner = ground.grid, np.s_[BORDER:-BORDER, BORDER:-BORDER]
    z = np.full((grid.rows + 2 * BORDER, grid.cols + 2 * BORDER), np.nan, np.float32)
    fixed = np.zeros(z.shape, bool)
    for tile in ground.tiles(False, drawing):
        z[inner][tile.window.slices] = tile.z
        fixed[inner][tile.window.slices] = ground.fixed_cells(tile.window)
    fixed &= ~np.isnan(z)
    before = z[inner].copy()

    def centres(cells: np.ndarray) -> np.ndarray:
        rows, cols = np.divmod(cells, z.shape[1])
        return ground.locator.centres(rows - BORDER, cols - BORDER)

    corridor = StreamCells(_in_cells(network, ground), grid.whole)
    # The corridor's cells beyond the grid are read from the border, and so are NaN.
    along = np.clip(corridor.rows + BORDER, 0, z.shape[0] - 1), np.clip(corridor.cols + BORDER, 0, z.shape[1] - 1)

    def follow_streams() -> None:
        z[along] = np.clip(corridor.descending(z[along], fixed[along]), *_z_range(options))

    # `drain` counts columns and rows from the centre of the border's first cell.
    shift = BORDER - 0.5
    measured = np.zeros(z.shape, bool)
    for xy in evidence.measured:
        cols, rows = np.rint(ground.locator.position(xy) + shift).T
        measured[rows.clip(0, z.shape[0] - 1).astype(np.intp), cols.clip(0, z.shape[1] - 1).astype(np.intp)] = True
    leeway = Leeway(
        fixed.ravel(),
        np.unique(np.array(evidence.levels, float)),
        _z_range(options),
        lambda cells: ground.errors(centres(cells), feedback.quiet),
        (measured & ~np.isnan(z)).ravel(),
    )
    rings, marks = _in_cells(evidence.rings, ground, shift), _in_cells(evidence.sinks, ground, shift)
    sinks = drain(z, leeway, rings, marks, follow_streams, draining)

    rows, cols = np.nonzero(np.abs(z[inner] - before) > 0)
    heights = z[inner][rows, cols]
    changes = _Changes(rows, cols, heights, heights - before[rows, cols])
    summary = {
        "sinks_cleared": sinks.cleared,
        "sinks_kept": len(sinks.cells),
        "largest_change": float(np.abs(changes.amounts).max(initial=0.0)),
    }
    # Heights of float64 that did not change keep all their digits, so they come from the ground.
    raster = z[inner] if ground.dtype == "float32" else None
    return DrainedTerrain(ground, changes, raster, _sink_notices(sinks, centres(sinks.cells)), summary)


def _in_cells(lines: Lines, ground: Terrain, shift: float = 0.0) -> Lines:
    """Return the `lines` with the columns and rows of the `ground`, plus `shift`, in place of x and y."""
    if not len(lines):
        return lines
    return replace(lines, xyz=np.column_stack([ground.locator.position(lines.xyz) + shift, lines.xyz[:, 2]]))


def _z_range(options: Options) -> tuple[float, float]:
    """Return the least and the greatest height that a cell may get."""
    return inward_float32(*(options.terrain.z_range or (-math.inf, math.inf)))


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
