"""The standard error of filled cells, from the roughness of the ground around their void.

A cell's *depth* is its distance from the nearest known cell. Landforms smaller than that cannot be recovered, so the
error is about the roughness of the known ground at that scale.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .grain import halve

#: The depths, in cells, at which the roughness over blocks of 1, 2, 4 and 8 cells gives the error.
_DEPTHS = np.array([1.0, 2.0, 4.0, 8.0])
#: The error at those depths, over that roughness. It puts about 95% of true heights within 1.96 standard errors.
_FACTOR = 0.7
#: The factors on the error of a cell that has five known neighbours, and of one that has all eight.
_ENCLOSED = (0.6, 0.45)
#: The share by which the error is greater on the raster's edge.
_EXTRAPOLATED = 0.7
#: The power of the depth by which the error grows beyond the last of them, and at scales that no ground shows.
_GROWTH = 0.7
#: The standard deviations, in blocks, of the weights that average the roughness. Less is more local, and noisier.
_SPREADS = (4.0, 3.0, 2.0, 1.5)
#: The weight of the next wider average, which takes over where few known cells are near.
_WIDER_WEIGHT = 0.02


def standard_errors(z: np.ndarray, cells: np.ndarray, depths: np.ndarray, to_edge: np.ndarray) -> np.ndarray:
    """Return the standard errors of the `cells` (n,), which are flat indices into the heights `z` (rows, cols).

    `to_edge` is the distance of each from the raster's edge, in cells.
    """
    position, errors = np.array(np.divmod(cells, z.shape[1])), np.zeros((len(_DEPTHS), len(cells)))
    is_known = ~np.isnan(z)
    for level, spread in enumerate(_SPREADS):
        if level:
            z = halve(_even(z, np.nan)) / 4
        roughness = _roughness(z, spread)
        if roughness is not None:
            errors[level] = _FACTOR * _read(roughness, position, 2**level)
        elif level:
            errors[level] = errors[level - 1] * (_DEPTHS[level] / _DEPTHS[level - 1]) ** _GROWTH
        elif is_known.any():  # The known cells are scattered, so only their variation tells.
            errors[level] = np.std(z[is_known]) * min(1.0, (is_known.sum()) ** -0.25)
    level = np.interp(np.log(depths), np.log(_DEPTHS), np.arange(len(_DEPTHS)))
    lower, each = np.minimum(level.astype(int), len(_DEPTHS) - 2), np.arange(len(cells))
    between = errors[lower, each] ** (lower + 1 - level) * errors[lower + 1, each] ** (level - lower)
    # A cell with known neighbours on several sides is surer, and one with no known ground beyond it is less sure.
    around = np.add.outer(np.array([-1, 0, 1]) * is_known.shape[1], (-1, 0, 1)).ravel()
    between *= np.interp(sum(is_known.take(cells + step) for step in around), (0, 5, 8), (1.0, *_ENCLOSED))
    between *= 1 + _EXTRAPOLATED * (depths / (depths + to_edge)) ** 2
    return between * np.maximum(depths / _DEPTHS[-1], 1) ** _GROWTH


def _roughness(z: np.ndarray, spread: float) -> np.ndarray | None:
    """Return the local root mean square of the second differences of `z`, or None if it has none."""
    sums = np.zeros((2, *z.shape), np.float32)
    for heights, totals in ((z, sums), (z.T, sums.transpose(0, 2, 1))):
        squares = np.square(np.diff(heights, 2, axis=0))
        totals[0, 1:-1] += np.nan_to_num(squares)
        totals[1, 1:-1] += ~np.isnan(squares)
    return np.sqrt(_local_mean(sums, spread)) if sums[1].any() else None


def _local_mean(sums: np.ndarray, spread: float) -> np.ndarray:
    """Return the local mean, everywhere, of values whose sums and counts are in `sums` (2, rows, cols)."""
    if max(sums.shape[1:]) == 1:
        return sums[0] / sums[1]
    wider = _local_mean(halve(_even(sums, 0)) / 4, spread)
    wider = ndimage.uniform_filter(wider.repeat(2, 0).repeat(2, 1), 3)[: sums.shape[1], : sums.shape[2]].clip(0)
    total, count = ndimage.gaussian_filter(sums, (0, spread, spread), mode="constant", truncate=2.5)
    return (total + _WIDER_WEIGHT * wider) / (count + _WIDER_WEIGHT)


def _even(values: np.ndarray, padding: float) -> np.ndarray:
    """Return the `values` padded to an even number of rows and columns."""
    widths = [(0, 0)] * (values.ndim - 2) + [(0, side % 2) for side in values.shape[-2:]]
    return np.pad(values, widths, constant_values=padding)


def _read(blocks: np.ndarray, position: np.ndarray, side: int) -> np.ndarray:
    return ndimage.map_coordinates(blocks, (position + 0.5) / side - 0.5, order=1, mode="nearest")
