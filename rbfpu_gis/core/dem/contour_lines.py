"""Contour lines traced from a DEM, tile by tile, and joined into whole lines.

A *level* is a whole number: a line's height divided by the interval. An *edge* joins the centres of two neighbouring
cells, and a level crosses it at most once. Tiles overlap by one cell, so a line leaves one tile by the very edge by
which it enters the next.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.grid import TILE, Grid, Window
from ..runtime.errors import LimitError
from ..runtime.feedback import Feedback
from ..runtime.messages import Message
from .derivatives import ReadHeights

#: Every line whose level is a multiple of this is an index contour, which maps draw bolder and label.
INDEX_EVERY = 5
#: The most steps into which the default interval divides the range of heights. More would crowd a map of the DEM.
DEFAULT_STEPS = 40
#: The most steps into which any interval may divide it. More is a mistake in the unit, and would fill the disk.
MAX_STEPS = 10_000
#: A height within this fraction of the interval of a level is raised to that far above it. Lines then pass between
#: the cells' centres and never through one, where several could meet.
_CLEARANCE = 1e-6
#: The rounding error, in cells, that a traced position may have.
_ROUNDING = 1e-11
#: The least extent of a line, in cells. A smaller one is a ring around a single height that equals its level.
_MIN_EXTENT = 1e-3

#: A level, and the column and row of the middle of an edge, both doubled to make them whole numbers.
_Crossing = tuple[int, int, int]


@dataclass(frozen=True)
class _Piece:
    """A part of a line: its vertices (n, 2) as columns and rows, and the crossings at which it starts and ends."""

    cells: np.ndarray
    start: _Crossing
    end: _Crossing


def choose_interval(given: float | None, least: float, greatest: float) -> float:
    """Return the interval for heights from `least` to `greatest`: the `given` one, or 1, 2 or 5 times a power of 10."""
    relief = greatest - least
    if given is not None:
        if relief / given > MAX_STEPS:
            raise LimitError(
                Message(
                    "An [[interval]] of {given:g} gives {count:.3g} levels between the heights {least:.6g} and "
                    "{greatest:.6g}; the limit is {limit:,}. Give a larger one.",
                    given=given,
                    count=relief / given,
                    least=least,
                    greatest=greatest,
                    limit=MAX_STEPS,
                )
            )
        return float(given)
    if relief <= 0:
        return 1.0
    power = math.floor(math.log10(relief / DEFAULT_STEPS))
    return next(step for digit in (1, 2, 5, 10) if (step := float(f"{digit}e{power}")) * DEFAULT_STEPS >= relief)


def contour_columns(levels: Sequence[int], lines: Sequence[np.ndarray], interval: float) -> dict[str, np.ndarray]:
    """Return the columns of a layer: the "line" as an (n, 2) array, its "height", and whether it "is_index"."""
    shapes = np.empty(len(lines), object)
    for at, line in enumerate(lines):
        shapes[at] = line
    heights = [float(f"{level * interval:.12g}") for level in levels]  # 0.3, and not 0.30000000000000004
    return {"line": shapes, "height": np.array(heights, float), "is_index": np.array(levels, int) % INDEX_EVERY == 0}


def trace_contours(
    grid: Grid, read: ReadHeights, interval: float, tracer: Callable[..., Any], feedback: Feedback, tile: int = TILE
) -> Iterator[dict[str, np.ndarray]]:
    """Yield the `contour_columns` of the lines that each row of tiles completes. Higher ground is on a line's right.

    `tracer` is contourpy's ``contour_generator``, which the core may not import. Only one tile of heights is held at a
    time, with the lines that reach its row.
    """
    unfinished: list[_Piece] = []
    west, a, b, north, c, d = grid.geotransform
    for row in range(0, max(grid.rows - 1, 1), tile):
        pieces = unfinished
        for col in range(0, grid.cols - 1, tile):
            feedback.report((row + min(tile, grid.rows - row) * col / grid.cols) / grid.rows)
            window = Window(row, col, min(tile + 1, grid.rows - row), min(tile + 1, grid.cols - col))
            pieces += _pieces(read(window).astype(float) / interval, window, tracer)
        seam = 2 * (row + tile) if row + tile < grid.rows - 1 else None
        unfinished, levels, lines = [], [], []
        for piece in _joined(pieces):
            if piece.start != piece.end and seam in (piece.start[2], piece.end[2]):
                unfinished.append(piece)
            elif np.ptp(piece.cells, axis=0).max() >= _MIN_EXTENT:
                levels.append(piece.start[0])
                cols, rows = (piece.cells if a * d < b * c else piece.cells[::-1]).T + 0.5  # A flip swaps the sides.
                lines.append(np.column_stack([a * cols + b * rows + west, c * cols + d * rows + north]))
        yield contour_columns(levels, lines, interval)


def _pieces(steps: np.ndarray, window: Window, tracer: Callable[..., Any]) -> Iterator[_Piece]:
    """Yield the pieces of lines in one window, whose heights are given in `steps` of the interval."""
    if min(steps.shape) < 2 or np.isnan(steps).all():
        return
    nearest = np.round(steps)
    steps = np.where(np.abs(steps - nearest) < _CLEARANCE, nearest + _CLEARANCE, steps)
    generator = tracer(z=np.ma.masked_invalid(steps), line_type="Separate", corner_mask=False)
    corner = np.array([window.col, window.row])
    for level in range(math.ceil(np.nanmin(steps)), math.floor(np.nanmax(steps)) + 1):
        for line in generator.lines(level):
            ends = line[[0, -1]]
            start, end = (np.floor(ends + _ROUNDING) + np.ceil(ends - _ROUNDING) + 2 * corner).astype(int).tolist()
            yield _Piece(line + corner, (level, start[0], start[1]), (level, end[0], end[1]))


def _joined(pieces: list[_Piece]) -> Iterator[_Piece]:
    """Yield the pieces with each joined to the one that starts where it ends. They all run the same way round."""
    by_start, ends = {piece.start: piece for piece in pieces}, {piece.end for piece in pieces}
    # Open lines are followed from their first piece. The pieces that then remain form rings.
    for first in sorted(pieces, key=lambda piece: piece.start in ends):
        parts, end = [first.cells[:1]], first.start
        while (piece := by_start.pop(end, None)) is not None:
            parts.append(piece.cells[1:])
            end = piece.end
        if len(parts) > 1:
            cells = np.concatenate(parts)
            if end == first.start:
                cells[-1] = cells[0]
            yield _Piece(cells, first.start, end)
