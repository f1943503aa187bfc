"""The grain of the ground: the ways in which it bends near each cell, and so may be expected to bend in a void.

The *curvature* of a cell is the vector (z_xx, sqrt(2) z_xy, z_yy). Along a valley its local covariance is large for
bending across the valley, and small for bending along it. The inverse of that covariance is the *stiffness*.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

#: The entries of a symmetric 3 x 3 matrix that are stored, in their order.
ENTRIES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
#: The side, in cells, of the blocks for which the covariance is kept. Arrays must start and end on whole blocks.
BLOCK = 4
#: The radius in blocks of the weights that average the covariance. It bounds how far a void looks for the grain.
_RADIUS = 8
#: The number of cells around a place that decide its grain.
CONTEXT = BLOCK * (_RADIUS + 2)
#: The standard deviations, in blocks, of those weights while the voids are empty, and once they have a first fill.
#: Less follows smaller landforms, but is noisier.
_EMPTY_SPREAD, _FILLED_SPREAD = 1.25, 0.7
#: The share of weights that are three times as wide. They carry the grain to the middle of a void.
_FAR_SHARE = 0.02
#: The variance that is added in every direction, as a share of the mean. Less makes ridges longer and straighter.
_ISOTROPY = 0.1


class Grain:
    """The grain of the heights `z` (rows, cols), which are NaN where unknown. `is_filled` says that voids have some."""

    def __init__(self, z: np.ndarray, is_filled: bool = False) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            across, down = z[:, 1:] - z[:, :-1], z[1:] - z[:-1]
            across, down = across.astype(np.float32, copy=False), down.astype(np.float32, copy=False)
            east = across[:, 1:] + across[:, :-1]
            curvature = np.zeros((3, *z.shape), np.float32)
            np.subtract(across[1:-1, 1:], across[1:-1, :-1], out=curvature[0, 1:-1, 1:-1])
            np.multiply(east[2:] - east[:-2], np.float32(2**0.5 / 4), out=curvature[1, 1:-1, 1:-1])
            np.subtract(down[1:, 1:-1], down[:-1, 1:-1], out=curvature[2, 1:-1, 1:-1])
        np.copyto(curvature, 0, where=np.isnan(curvature[0] + curvature[1] + curvature[2]))
        # Summing neighbours before squaring suppresses noise and the steps of rounded heights.
        curvature = halve(curvature)
        slope = np.square(across[::2, ::2]) + np.square(down[::2, ::2])
        slope[np.isnan(slope)] = 0
        moments = np.stack([*(halve(curvature[i] * curvature[j]) for i, j in ENTRIES), halve(slope)])
        spread = _FILLED_SPREAD if is_filled else _EMPTY_SPREAD
        moments = _blurred(moments, spread) + np.float32(_FAR_SHARE) * _blurred(moments, 3 * spread)
        self._moments = np.pad(np.moveaxis(moments, 0, -1), ((1, 1), (1, 1), (0, 0)), mode="edge")
        self._cols = z.shape[1]

    def at(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the stiffness (n, 6) at the `cells` (n,), which are flat indices, and a measure of the relief there.

        The relief (n, 2) is the mean square of the curvature and that of the slope, both times the same factor.
        """
        (row, down), (col, across) = (np.divmod(at + BLOCK // 2, BLOCK) for at in np.divmod(cells, self._cols))
        down, across = (((part + 0.5) / BLOCK).astype(np.float32)[:, None] for part in (down, across))
        width, table = self._moments.shape[1], self._moments.reshape(-1, 7)
        first = row * width + col
        upper, lower = (
            table.take(left, axis=0) * (1 - across) + table.take(left + 1, axis=0) * across
            for left in (first, first + width)
        )
        moments = np.ascontiguousarray((upper * (1 - down) + lower * down).T)
        total = moments[:3].sum(axis=0)
        a, b, c, d, e, f = 3 * moments[:6] / np.maximum(total, np.float32(1e-30))
        a, b, c = (np.where(total > 1e-30, entry, 1) + np.float32(_ISOTROPY) for entry in (a, b, c))
        cofactors = np.stack([b * c - f * f, a * c - e * e, a * b - d * d, e * f - c * d, d * f - b * e, d * e - a * f])
        stiffness = cofactors / (a * cofactors[0] + d * cofactors[3] + e * cofactors[4])
        return np.ascontiguousarray(stiffness.T, float), np.column_stack([total / 16, moments[6]])


def halve(values: np.ndarray) -> np.ndarray:
    """Return the sums over blocks of 2 x 2 in the last two axes, whose lengths must be even."""
    rows = values[..., ::2, :] + values[..., 1::2, :]
    return rows[..., ::2] + rows[..., 1::2]


def _blurred(moments: np.ndarray, spread: float) -> np.ndarray:
    truncate = min(3.0, _RADIUS / spread)
    return ndimage.gaussian_filter(moments, (0, spread, spread), mode="constant", truncate=truncate)
