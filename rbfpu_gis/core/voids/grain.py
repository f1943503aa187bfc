"""The grain of the ground: the ways in which it bends near each cell, and so may be expected to bend in a void.

The *curvature* of a cell is the vector (z_xx, sqrt(2) z_xy, z_yy). Along a valley its local covariance is large for
bending across the valley, and small for bending along it. The inverse of that covariance is the *stiffness*.
"""

from __future__ import annotations

import numpy as np

from ..runtime.parallel import chunks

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
_EMPTY_SPREAD, _FILLED_SPREAD = 1.0, 0.7
#: The height of weights three times as wide that are added to those. They carry the grain to the middle of a void.
_FAR_WEIGHT = 0.01
#: The variance that is added in every direction, as a share of the mean. Less makes ridges longer and straighter.
_ISOTROPY = 0.06
#: The numbers of rows, and of single cells, that are worked on at a time, so that they stay in the processor's cache.
_STRIP, _CHUNK = 128, 16_000


class Grain:
    """The grain of the heights `z` (rows, cols), which are NaN where unknown. `is_filled` says that voids have some."""

    def __init__(self, z: np.ndarray, is_filled: bool = False) -> None:
        moments = np.empty((7, len(z) // BLOCK, z.shape[1] // BLOCK), np.float32)
        for row in range(0, len(z), _STRIP):
            strip = np.full((min(_STRIP, len(z) - row) + 2, z.shape[1] + 2), np.nan, z.dtype)
            rows = z[max(row - 1, 0) : row + _STRIP + 1]
            strip[int(not row) :][: len(rows), 1:-1] = rows
            moments[:, row // BLOCK : (row + _STRIP) // BLOCK] = _moments(strip)
        spread = _FILLED_SPREAD if is_filled else _EMPTY_SPREAD
        self._moments = _averaged(_averaged(moments, spread), spread)
        self._cols = z.shape[1]

    def at(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the stiffness (n, 6) at the `cells` (n,), which are flat indices, and a measure of the relief there.

        The relief (2, n) is the mean square of the curvature and that of the slope, both times the same factor.
        """
        stiffness, relief = np.empty((len(cells), len(ENTRIES))), np.empty((2, len(cells)), np.float32)
        for part in chunks(len(cells), _CHUNK):
            moments = self._interpolate(cells[part])
            relief[:, part] = total, _ = moments[:3].sum(axis=0), moments[6]
            # Where nothing is known to bend, the covariance is the identity.
            moments[:3] += np.float32(1e-30)
            moments[:6] *= 3 / (total + np.float32(3e-30))
            moments[:3] += np.float32(_ISOTROPY)
            a, b, c, d, e, f = moments[:6]
            minors = np.stack(
                [b * c - f * f, a * c - e * e, a * b - d * d, e * f - c * d, d * f - b * e, d * e - a * f]
            )
            stiffness[part] = (minors / (a * minors[0] + d * minors[3] + e * minors[4])).T
        return stiffness, relief

    def _interpolate(self, cells: np.ndarray) -> np.ndarray:
        """Return the moments (7, n) at the `cells`, bilinear between the blocks' centres."""
        rows = cells // self._cols
        rows, cols = rows + BLOCK // 2, cells - rows * self._cols + BLOCK // 2
        width = self._moments.shape[2]
        corners = rows // BLOCK * width + cols // BLOCK + np.array([0, 1, width, width + 1])[:, None]
        down, across = ((at - at // BLOCK * BLOCK).astype(np.float32) / BLOCK + 0.5 / BLOCK for at in (rows, cols))
        weights = np.stack([(1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across])
        return np.einsum("mkn,kn->mn", self._moments.reshape(7, -1).take(corners, axis=1), weights)


def halve(values: np.ndarray) -> np.ndarray:
    """Return the sums over blocks of 2 x 2 in the last two axes, whose lengths must be even."""
    rows = values[..., ::2, :] + values[..., 1::2, :]
    return rows[..., ::2] + rows[..., 1::2]


def _moments(z: np.ndarray) -> np.ndarray:
    """Return the sums (7, rows, cols) over blocks of the products of curvatures, and of the squared slope.

    `z` has a border of one cell. Curvature is summed over 2 x 2 cells before it is squared, which suppresses noise and
    the steps of rounded heights. Such a sum depends on 4 x 4 heights, and counts only if all are known.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        steps = (z[1:] - z[:-1]).astype(np.float32, copy=False)
        rise, bend = steps[:-2:2] + 2 * steps[1:-1:2] + steps[2::2], steps[2::2] - steps[:-2:2]
        pairs = z[1:-1:2] + z[2::2]
        run = (pairs[:, 1::2] - pairs[:, ::2]).astype(np.float32, copy=False)
        rises = rise[:, ::2] + rise[:, 1::2]
        terms = np.empty((5, *rises[:, 1:].shape), np.float32)
        np.subtract(run[:, 1:], run[:, :-1], out=terms[0])
        np.multiply(rises[:, 1:] - rises[:, :-1], np.float32(2**0.5 / 4), out=terms[1])
        np.add(bend[:, 1:-1:2], bend[:, 2::2], out=terms[2])
        np.multiply(run[:, 1:], 2, out=terms[3])
        np.multiply(rises[:, 1:], 0.5, out=terms[4])
        np.copyto(terms, 0, where=np.isnan(terms[1]))
        products = np.empty((7, *terms.shape[1:]), np.float32)
        for product, (i, j) in zip(products, (*ENTRIES, (3, 3)), strict=True):
            np.multiply(terms[i], terms[j], out=product)
        products[6] += terms[4] ** 2
        return halve(products)


def _averaged(moments: np.ndarray, spread: float) -> np.ndarray:
    """Return the `moments` (7, rows, cols) averaged along their rows, as (7, cols + 2, rows).

    There is one more block at each end. A product with a banded matrix is several times as quick as SciPy's filters.
    """
    step, count = 4 * _RADIUS, moments.shape[2] + 2
    lags = np.abs(np.arange(step)[:, None] + _RADIUS - np.arange(step + 2 * _RADIUS))
    weights = np.exp(-0.5 * (lags / spread) ** 2) + _FAR_WEIGHT * np.exp(-0.5 * (lags / (3 * spread)) ** 2)
    weights = np.where(lags <= _RADIUS, weights, 0).astype(np.float32)
    result = np.empty((7, count, moments.shape[1]), np.float32)
    for part in chunks(count, step):
        start = part.start - 1 - _RADIUS
        near = moments[:, :, max(start, 0) : part.stop - 1 + _RADIUS].transpose(0, 2, 1)
        result[:, part] = weights[: part.stop - part.start, max(-start, 0) :][:, : near.shape[1]] @ near
    return result
