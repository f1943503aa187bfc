"""The heights of unknown cells that bend the ground least, given its grain.

They minimise the sum over all cells of

    h' W h + _CONTINUITY * (dh/dx' W dh/dx + dh/dy' W dh/dy) + t * |grad z|^2,

where h is a cell's curvature and W its stiffness (see `grain`), and t is a tension. With W = I and only the first
term, this is the thin-plate spline. The second term carries curvature across the rim, and the third makes slopes fade
where nothing holds them. Derivatives are finite differences, so the minimum solves a banded linear system.

A *group* is a set of unknown cells that is more than `REACH` from all others, and so has a system of its own.
"""

from __future__ import annotations

from functools import cache
from itertools import pairwise

import numpy as np

from ..runtime.feedback import Feedback
from .banded import solve_banded
from .grain import ENTRIES, Grain

#: The most rows or columns by which two cells in one equation are apart.
REACH = 3
#: The weight of changes in curvature, in square cells. More suits smooth DEMs, and amplifies noise at the rim.
_CONTINUITY = 1.0
#: The tension, as a multiple of the squared curvature over the squared slope around a group. That ratio is small
#: where slopes run far, and zero on a plane.
_TENSION = 0.1
#: The least and the greatest tension. The least keeps every system solvable; more than the greatest would crease rims.
_TENSION_RANGE = (1e-7, 0.05)
#: The number of cells whose groups are solved in one call, at about which the arrays still fit the processor's cache.
_CHUNK = 3000


def solve(z: np.ndarray, cells: np.ndarray, groups: np.ndarray, grain: Grain, feedback: Feedback) -> np.ndarray:
    """Return the heights of the `cells` (n,), which are flat indices into `z` (rows, cols), in their `groups` (n,).

    Other cells of `z` that are NaN are absent, as beyond the raster's edge. The `cells` must lie more than `REACH`
    inside the array, and each must be connected to a known cell.
    """
    width = z.shape[1]
    order, groups, bands = _banded_order(*np.divmod(cells, width), groups)
    cells = cells[order]
    number = np.full(z.size, -1, np.int32)
    number[cells] = np.arange(len(cells))
    is_unknown = (number >= 0).reshape(z.shape)

    # A site is a cell whose terms hold an unknown cell. They span one cell before it and two after, along both axes.
    sites = np.flatnonzero(_near(is_unknown))
    stiffness, relief = grain.at(sites)
    stiffness[_near(np.isnan(z) & ~is_unknown).ravel()[sites]] = 0
    site_number = np.empty(z.size, np.int32)
    site_number[sites] = np.arange(len(sites))
    bending, slope = (np.bincount(groups, column) for column in relief.take(site_number[cells], axis=0).T)
    tension = np.clip(_TENSION * bending / np.maximum(slope, 1e-30), *_TENSION_RANGE)[groups]

    site_offsets, offsets, table = _stencil()
    sides, centre = np.flatnonzero(np.abs(offsets).sum(axis=1) == 1), len(offsets) // 2
    heights = np.empty(len(cells))
    for start, stop in pairwise(_chunks(groups, bands)):
        feedback.check()
        own, count = cells[start:stop, None], stop - start
        weights = stiffness.take(site_number.take(own + site_offsets @ (width, 1)), axis=0).reshape(count, -1) @ table
        neighbours = own + offsets @ (width, 1)
        known, others = z.take(neighbours).astype(float), number.take(neighbours)
        is_known = (others < 0) & ~np.isnan(known)
        pulls = tension[start:stop, None] * (is_known[:, sides] | (others[:, sides] >= 0))
        weights[:, sides] -= pulls
        weights[:, centre] += pulls.sum(axis=1)

        # Heights are taken from each group's mean, which keeps their digits.
        known, group = np.where(is_known, known, 0), groups[start:stop] - groups[start]
        datum = (np.bincount(group, known.sum(axis=1)) / np.bincount(group, is_known.sum(axis=1)))[group]
        rhs = np.einsum("ij,ij->i", weights, (datum[:, None] - known) * is_known)
        below = others - np.arange(start, stop, dtype=np.int32)[:, None]
        # Entries outside the lower triangle go to a spare slot at the end.
        size = int(below.max()) + 1
        band = np.zeros(count * size + 1)
        band[np.where(below >= 0, below + np.arange(count)[:, None] * size, -1)] = weights
        heights[order[start:stop]] = solve_banded(band[:-1].reshape(count, size), rhs) + datum
    return heights


def _banded_order(rows: np.ndarray, cols: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the order of the cells, their groups renumbered in that order, and each group's longest line of cells.

    A group is taken row by row or column by column, whichever has the shorter lines and so the narrower band. Narrow
    groups come first.
    """
    groups = np.unique(groups, return_inverse=True)[1]
    longest = np.zeros((2, groups.max() + 1), np.int64)
    for axis, lines in enumerate((rows, cols)):
        keys, counts = np.unique(groups.astype(np.int64) << 20 | lines, return_counts=True)
        longest[axis] = np.maximum.reduceat(counts, np.flatnonzero(np.diff(keys >> 20, prepend=-1)))
    by_rows, bands = (longest[0] <= longest[1])[groups], longest.min(axis=0)
    groups = np.argsort(np.argsort(bands, kind="stable")).astype(np.int64)[groups]
    rows, cols = rows.astype(np.int64), cols.astype(np.int64)
    order = np.argsort(groups << 40 | np.where(by_rows, rows << 20 | cols, cols << 20 | rows))
    return order, groups[order], np.sort(bands)


def _chunks(groups: np.ndarray, bands: np.ndarray) -> list[int]:
    """Return the borders of runs of whole groups that have about `_CHUNK` cells at most, and bands of similar width."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    kinds = starts // _CHUNK + np.floor(3 * np.log(bands + 4))
    return [*starts[np.diff(kinds, prepend=-1) != 0].tolist(), len(groups)]


def _near(mask: np.ndarray) -> np.ndarray:
    """Return the sites whose terms span any cell of the `mask`."""
    for _ in range(2):
        wide = mask.copy(order="K")
        wide[1:] |= mask[:-1]
        wide[:-1] |= mask[1:]
        wide[:-2] |= mask[2:]
        mask = wide.T
    return mask


@cache
def _stencil() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what turns the stiffness around a cell into the coefficients of its equation.

    These are the offsets (16, 2) of the sites that span the cell, the offsets (m, 2) of the cells in its equation, and
    the matrix (16 * 6, m) from the sites' stiffnesses to those cells' coefficients.
    """
    curvature = np.zeros((3, 4, 4))
    curvature[0, 1, :3] = curvature[2, :3, 1] = 1, -2, 1
    curvature[1, :3, :3] = np.outer((-1, 0, 1), (-1, 0, 1)) * 2**0.5 / 4
    terms = [curvature, *(_CONTINUITY**0.5 * (np.roll(curvature, 1, axis) - curvature) for axis in (1, 2))]
    table = np.zeros((4, 4, len(ENTRIES), 7, 7))
    for row, col in np.ndindex(4, 4):
        for entry, pair in enumerate(ENTRIES):
            for i, j in sorted({pair, pair[::-1]}):
                table[row, col, entry, 3 - row : 7 - row, 3 - col : 7 - col] += sum(
                    term[i, row, col] * term[j] for term in terms
                )
    matrix = table.reshape(-1, 49)
    used = matrix.any(axis=0)
    return 1 - np.array(list(np.ndindex(4, 4))), np.array(list(np.ndindex(7, 7)))[used] - 3, matrix[:, used]
