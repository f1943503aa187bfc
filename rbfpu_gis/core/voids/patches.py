"""Fills a void that is too large to solve whole.

Deep inside, the heights are those of a filled `overview`. Nearer to the rim they are solved in overlapping square
*patches*, which are blended by a partition of unity. The patches lie on one lattice for the whole raster, so the parts
of a void that are filled separately meet without seams.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..geometry.grid import Window
from ..runtime.feedback import Feedback
from .grain import Grain, halve
from .spline import solve

#: The depth, in cells, from which the heights are the overview's. More is slower, and truer.
DEEP = 16
#: The distance between patches, and the width of their overlap, in cells. A wider overlap is slower, and blends softer.
_STEP, _OVERLAP = 56, 16
#: The side of a patch, in cells.
PATCH_SIDE = _STEP + _OVERLAP


def fill_in_patches(
    z: np.ndarray,
    is_void: np.ndarray,
    overview: np.ndarray,
    window: Window,
    core: Window,
    continuity: float,
    feedback: Feedback,
) -> np.ndarray:
    """Return the heights `z` (rows, cols) of a `window`, with the cells `is_void` filled as far as the `core` reaches.

    `overview` holds the overview's heights at the same cells. The window must hold the patches that meet the core.
    """
    guided = np.where(is_void, overview, z)
    rows, cols = np.nonzero(is_void & _is_shallow(~np.isnan(z)))
    if not len(rows):
        return guided
    heights, grain = guided.copy(), Grain(z)
    # Patches that are two steps apart do not overlap, so four calls solve them all.
    for odd_row, odd_col in np.ndindex(2, 2):
        patch_rows, down = _patches(window.row, window.rows, core.row, core.rows, odd_row)
        patch_cols, across = _patches(window.col, window.cols, core.col, core.cols, odd_col)
        weights = down[rows] * across[cols]
        own = np.flatnonzero(weights)
        if len(own):
            cells, groups = rows[own] * window.cols + cols[own], patch_rows[rows[own]] << 20 | patch_cols[cols[own]]
            heights.ravel()[cells] += weights[own] * (
                solve(guided, cells, groups, grain, continuity, feedback) - guided.take(cells)
            )
    return heights


def _patches(start: int, count: int, core_start: int, core_count: int, odd: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of the `odd` or even patch that holds each of `count` cells along one axis, and its weight.

    The weight is zero between those patches, and in any that does not meet the core.
    """
    at = np.arange(start, start + count, dtype=np.int64)
    number, offset = np.divmod(at + odd * _STEP, 2 * _STEP)
    t = np.clip(np.minimum(offset + 0.5, PATCH_SIDE - offset - 0.5) / _OVERLAP, 0, 1)
    meets = (at - offset < core_start + core_count) & (at - offset + PATCH_SIDE > core_start)
    return number - number[0], t**3 * (10 - 15 * t + 6 * t**2) * meets


def _is_shallow(is_known: np.ndarray) -> np.ndarray:
    """Return which cells lie within about `DEEP` of a known one. It is measured between blocks, which is quicker."""
    blocks = halve(halve(is_known))  # The sum of booleans is their "or".
    is_near = ndimage.distance_transform_edt(~blocks) <= DEEP / FACTOR if blocks.any() else blocks
    return is_near.repeat(FACTOR, 0).repeat(FACTOR, 1)


# A DEM at a quarter of its resolution. Filled first, it gives the heights deep inside large voids.

#: The side, in the DEM's cells, of a cell of the overview.
FACTOR = 4
#: The number of cells that are added around an overview, so that it can be read up to the DEM's edge.
_PADDING = 2


def reduced(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the known heights in each block of `z` (rows, cols) or NaN, and whether all are known."""
    z = np.pad(z, [(0, -side % FACTOR) for side in z.shape], constant_values=np.nan)
    is_known = ~np.isnan(z)
    counts = halve(halve(is_known.astype(np.uint8)))
    with np.errstate(invalid="ignore"):
        return halve(halve(np.where(is_known, z, 0))) / counts, counts == FACTOR**2


def without_partial_blocks(means: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    """Return the `means` with NaN for blocks that lack cells, since on a slope their mean is not their centre's height.

    Those with no whole block beside them stay, as they are all that is known there.
    """
    return np.where(~is_whole & ndimage.maximum_filter(is_whole, 3), np.nan, means)


class Overview:
    """The `values` (rows, cols) of an overview, to be read at the DEM's own cells."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = np.pad(values, _PADDING, "reflect", reflect_type="odd")

    def read(self, window: Window) -> np.ndarray:
        """Return the values in a `window` of the DEM. A cubic B-spline gives them, so that no blocks show."""
        (rows, down), (cols, across) = (
            _b_spline(start, count, side)
            for start, count, side in zip(
                (window.row, window.col), (window.rows, window.cols), self._values.shape, strict=True
            )
        )
        near = self._values[rows.min() : rows.max() + 1, cols.min() : cols.max() + 1]
        wide = np.einsum("rkc,kc->rc", near[:, cols - cols.min()], across)
        return np.einsum("krc,kr->rc", wide[rows - rows.min()], down)


def _b_spline(start: int, count: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the four cells (4, count) of a padded overview that each cell along one axis reads, and their weights."""
    first, t = np.divmod((np.arange(start, start + count) + 0.5) / FACTOR - 0.5 + _PADDING, 1)
    weights = np.stack([(1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, 3 * (1 - t) ** 3 - 6 * (1 - t) ** 2 + 4, t**3]) / 6
    return (first.astype(int) + np.arange(-1, 3)[:, None]).clip(0, side - 1), weights
