"""A DEM at a quarter of its resolution. Filled first, it gives the heights deep inside large voids."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..geometry.grid import Window
from .grain import halve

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
