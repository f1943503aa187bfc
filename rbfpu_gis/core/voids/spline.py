"""The heights of unknown cells that bend the ground least, given its grain.

They minimise the sum over all cells of

    h' W h + c * (dh/dx' W dh/dx + dh/dy' W dh/dy) + t * |grad z|^2,

where h is a cell's curvature and W its stiffness (see `grain`), c is the *continuity* and t is a tension. With
W = I and only the first term, this is the thin-plate spline. The second term carries curvature across the rim, and the
third makes slopes fade where nothing holds them. Derivatives are finite differences, so the minimum solves a banded
linear system.

A *group* is a set of unknown cells that is more than `REACH` from all others, and so has a system of its own.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cython_lapack

from ..runtime.feedback import Feedback
from .grain import ENTRIES, Grain

#: The most rows or columns by which two cells in one equation are apart.
REACH = 3
#: Ratios of a DEM's mean third difference to its mean second difference, and the continuity that suits each. The ratio
#: is 1.83 for white noise and 2 for the steps of rounded heights, which a high continuity would carry into the void.
_NOISE_RATIOS, _CONTINUITIES = (1.35, 1.48, 1.58), (1.0, 0.35, 0.0)
#: About the most cells of an array from which that ratio is taken, along each axis.
_NOISE_CELLS = 100_000
#: The tension, as a multiple of the squared curvature over the squared slope around a group. That ratio is small
#: where slopes run far, and zero on a plane.
_TENSION = 0.2
#: The least and the greatest tension. The least keeps every system solvable; more than the greatest would crease rims.
_TENSION_RANGE = (1e-7, 0.05)
#: The number of cells whose groups are solved in one call, at about which the arrays still fit the processor's cache.
_CHUNK = 1500


def differences(z: np.ndarray) -> np.ndarray:
    """Return the summed sizes (2,) of second and of third differences on a sample of the rows and columns of `z`."""
    sums = np.zeros(2)
    for lines in (z, z.T):
        second = np.diff(lines[:: z.size // _NOISE_CELLS + 1], 2, axis=1)
        third = np.abs(np.diff(second, axis=1))
        is_known = ~np.isnan(third)
        sums += np.abs(second[:, 1:][is_known]).sum(dtype=float), third[is_known].sum(dtype=float)
    return sums


def continuity_for(sums: np.ndarray) -> float:
    """Return the continuity for a DEM whose `differences` add up to `sums`. A noisy one gets less."""
    return round(float(np.interp(sums[1] / sums[0] if sums[0] else 0, _NOISE_RATIOS, _CONTINUITIES)), 2)


def solve(
    z: np.ndarray, cells: np.ndarray, groups: np.ndarray, grain: Grain, continuity: float, feedback: Feedback
) -> np.ndarray:
    """Return the heights of the `cells` (n,), which are flat indices into `z` (rows, cols), in their `groups` (n,).

    Other cells of `z` that are NaN are absent, as beyond the raster's edge. The `cells` must lie more than `REACH`
    inside the array, and each must be connected to a known cell.
    """
    width = z.shape[1]
    order, groups, kinds = _banded_order(*np.divmod(cells, width), groups)
    cells = cells[order]
    number = np.full(z.size, -1, np.int32)
    number[cells] = np.arange(len(cells))
    is_unknown, is_empty = (number >= 0).reshape(z.shape), np.isnan(z)
    is_absent = is_empty & ~is_unknown
    known = z.flatten()
    known[is_empty.ravel()] = known[cells] = 0

    # A site is a cell whose terms hold an unknown cell. Along both axes they span one cell before it, and two
    # after it, or one without continuity.
    after = 2 if continuity else 1
    sites = np.flatnonzero(_near(is_unknown, after))
    stiffness, relief = grain.at(sites)
    stiffness[_near(is_absent, after).ravel().take(sites)] = 0
    site_number = np.empty(z.size, np.int32)
    site_number[sites] = np.arange(len(sites))
    rows_of_sites = sliding_window_view(stiffness.ravel(), (after + 2) * len(ENTRIES))[:: len(ENTRIES)]
    bending, slope = (np.bincount(groups, column.take(site_number.take(cells))) for column in relief)
    tension = np.clip(_TENSION * bending / np.maximum(slope, 1e-30), *_TENSION_RANGE)[groups]

    heights = np.empty(len(cells))
    for start, stop in pairwise(_chunks(groups, kinds)):
        feedback.check()
        own, count = cells[start:stop], stop - start
        offsets, sides, table = _stencil(continuity, by_columns=bool(kinds[groups[start]] < 0))
        first_sites = site_number.take(own[:, None] + (np.arange(-after, 2) * width - after))
        weights = table @ rows_of_sites[first_sites].reshape(count, -1).T
        neighbours, centre = (offsets @ (width, 1))[:, None] + own, len(offsets) // 2
        pulls = tension[start:stop] * ~is_absent.ravel().take(neighbours[sides])
        weights[sides] -= pulls
        weights[centre] += pulls.sum(axis=0)
        rhs = -np.einsum("ij,ij->j", weights, known.take(neighbours))

        # The later half of the offsets gives the lower triangle. Known cells' entries go to a spare slot at the end.
        own = np.arange(count)
        others = number.take(neighbours[centre:]) - np.int32(start)
        size = int((others - others[0]).max()) + 1
        band = np.zeros(count * size + 1)
        band[np.where(others >= 0, others + own * (size - 1), -1)] = weights[centre:]
        heights[order[start:stop]] = solve_banded(band[:-1].reshape(count, size), rhs)
    return heights


def _banded_order(rows: np.ndarray, cols: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the order of the cells, their groups renumbered in that order, and the kind of each group.

    A group is taken row by row or column by column, whichever has the shorter lines and so the narrower band. Its kind
    rises with the length of the longest line, and is negative for columns. Groups of one kind come together.
    """
    order = np.argsort(groups, kind="stable")
    rows, cols, is_first = rows[order], cols[order], np.diff(groups[order], prepend=-1) != 0
    starts, groups = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    longest = np.zeros((2, len(starts)))
    for axis, lines in enumerate((rows, cols)):
        first, last = np.minimum.reduceat(lines, starts), np.maximum.reduceat(lines, starts)
        slots = np.cumsum(last - first + 1) - (
            last - first + 1
        )  # Each line of each group gets a slot to be counted in.
        longest[axis] = np.maximum.reduceat(np.bincount((slots - first)[groups] + lines), slots)
    kinds = np.floor(3 * np.log(longest + 4.0))
    kinds = np.where(kinds[0] <= kinds[1], kinds[0], -kinds[1])
    by_rows = (kinds > 0)[groups]
    groups = np.argsort(np.argsort(kinds, kind="stable")).astype(np.int64)[groups]
    rows, cols = rows.astype(np.int64), cols.astype(np.int64)
    again = np.argsort(groups << 40 | np.where(by_rows, rows << 20 | cols, cols << 20 | rows), kind="stable")
    return order[again], groups[again], np.sort(kinds)


def _chunks(groups: np.ndarray, kinds: np.ndarray) -> list[int]:
    """Return the borders of runs of whole groups that are of one kind, and have about `_CHUNK` cells at most."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    return [*starts[np.diff(starts // _CHUNK + kinds, prepend=-np.inf) != 0].tolist(), len(groups)]


def _near(mask: np.ndarray, after: int) -> np.ndarray:
    """Return the sites whose terms span any cell of the `mask`, if they reach so many cells `after` the site."""
    for _ in range(2):
        wide = mask.copy(order="K")
        wide[1:] |= mask[:-1]
        for step in range(1, after + 1):
            wide[:-step] |= mask[step:]
        mask = wide.T
    return mask


@cache
def _stencil(continuity: float, by_columns: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what turns the stiffness around a cell into the coefficients of its equation.

    These are the offsets (m, 2) of the cells in its equation, row by row or `by_columns`; which four of those
    share a side with it; and the matrix that gives their coefficients from the stiffnesses of the
    sites that span the cell, in reading order.
    """
    curvature = np.zeros((3, 4, 4))
    curvature[0, 1, :3] = curvature[2, :3, 1] = 1, -2, 1
    curvature[1, :3, :3] = np.outer((-1, 0, 1), (-1, 0, 1)) * 2**0.5 / 4
    terms = [curvature, *(continuity**0.5 * (np.roll(curvature, 1, axis) - curvature) for axis in (1, 2))]
    table = np.zeros((4, 4, len(ENTRIES), 7, 7))
    for row, col in np.ndindex(4, 4):
        for entry, pair in enumerate(ENTRIES):
            for i, j in sorted({pair, pair[::-1]}):
                table[row, col, entry, 3 - row : 7 - row, 3 - col : 7 - col] += sum(
                    term[i, row, col] * term[j] for term in terms
                )
    offsets = np.array(list(np.ndindex(7, 7)))[:, :: -1 if by_columns else 1]
    last = 3 if continuity else 2
    matrix = table[last::-1, last::-1, :, offsets[:, 0], offsets[:, 1]].reshape(-1, len(offsets)).T
    used = matrix.any(axis=1)
    offsets = offsets[used] - REACH
    return offsets, np.flatnonzero(np.abs(offsets).sum(axis=1) == 1), matrix[used]


# LAPACK's solver for banded, positive definite systems, called so that other threads can run meanwhile.


def solve_banded(band: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Return the solution of ``A x = rhs``, where ``band[j, k]`` is ``A[j + k, j]``. It may overwrite `band`.

    ``scipy.linalg.solveh_banded`` does the same, but holds Python's global interpreter lock.
    """
    band, x = np.ascontiguousarray(band, float), np.array(rhs, float)
    order, width, one, lead, info = map(ctypes.c_int, (len(band), band.shape[1] - 1, 1, band.shape[1], 0))
    ref = ctypes.byref
    _dpbsv()(b"L", ref(order), ref(width), ref(one), band.ctypes.data, ref(lead), x.ctypes.data, ref(order), ref(info))
    if info.value:
        raise np.linalg.LinAlgError(f"The banded system is not positive definite (LAPACK's code {info.value}).")
    return x


@cache
def _dpbsv() -> Callable[..., None]:
    """Return the routine that SciPy exports for Cython."""
    capsule = cython_lapack.__pyx_capi__["dpbsv"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_void_p] * 8)(pointer(capsule, name(capsule)))
