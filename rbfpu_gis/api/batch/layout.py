"""Each map sheet's part of the grid that they share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.geometry.grid import Bounds, Grid

#: How far a sheet grows to close a gap, as a share of the largest sheet's size. More would fill in missing sheets.
REACH = 0.6
#: A sheet may also grow to this multiple of that size, as it must if its data is only a strip beside a lake.
_FULL_SIZE = 1.05
#: Part of a cell by which data may cross a cell's edge, through rounding, without adding that cell to the sheet.
_SLACK = 1e-6


def sheet_grids(grid: Grid, extents: Sequence[Bounds], *, fill: bool = False) -> list[Grid | None]:
    """The cells of `grid` around each extent, grown until they meet; None for an extent that is outside it.

    Contours seldom reach every edge of their sheet, so the extents alone would leave strips and corners uncovered.
    Each such piece goes to the sheet that has to grow least for it. With `fill`, however far that is.
    """
    corners = (np.array(extents)[:, [0, 3, 2, 1]] - 2 * [grid.west, grid.north]) / (2 * [grid.cell, -grid.cell])
    first = np.floor(corners[:, :2] + _SLACK)
    last = np.maximum(np.ceil(corners[:, 2:] - _SLACK), first + 1)
    size = np.array([grid.cols, grid.rows])
    first, last = first.clip(0, size).astype(int), last.clip(0, size).astype(int)
    inside = np.flatnonzero((last > first).all(axis=1))
    grids: list[Grid | None] = [None] * len(extents)
    if not inside.size:
        return grids
    largest = (last - first)[inside].max(axis=0)

    # The edges of all the sheets cut the grid into pieces, each of them wholly inside or outside any sheet.
    cuts = [np.unique([0, size[axis], *first[inside, axis], *last[inside, axis]]) for axis in (0, 1)]
    least = np.full([len(edges) - 1 for edges in cuts], np.inf, np.float32)
    owner = np.full(least.shape, -1, np.int32)
    near = {}
    for sheet in inside:
        growth = [
            np.maximum(first[sheet, axis] - edges[:-1], edges[1:] - last[sheet, axis]).clip(0)
            for axis, edges in enumerate(cuts)
        ]
        reach = size if fill else np.maximum(np.ceil(REACH * largest), _FULL_SIZE * largest - (last - first)[sheet])
        across, down = (np.flatnonzero(growth[axis] <= reach[axis]) for axis in (0, 1))
        near[sheet] = block = np.s_[across[0] : across[-1] + 1, down[0] : down[-1] + 1]
        cost = growth[0][across, None] + growth[1][down]
        owner[block][cost < least[block]] = sheet
        least[block] = np.minimum(least[block], cost)
    for sheet, block in near.items():
        for axis, pieces in enumerate(np.nonzero(owner[block] == sheet)):
            edges = cuts[axis][block[axis].start :]
            first[sheet, axis] = edges[pieces].min(initial=first[sheet, axis])
            last[sheet, axis] = edges[pieces + 1].max(initial=last[sheet, axis])
        (col, row), (cols, rows) = first[sheet].tolist(), (last[sheet] - first[sheet]).tolist()
        grids[sheet] = Grid(grid.west + col * grid.cell, grid.north - row * grid.cell, grid.cell, cols, rows)
    return grids
