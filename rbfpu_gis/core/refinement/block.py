"""The network's fields on one block of a lattice, and the lattice's share of each of the block's nodes.

The *share* runs from 0 to 1. It is whole where the gap between contours suits the lattice, and the data is like that
which the network was trained on. It is measured on the *coarse nodes*: every `COARSER`-th node, which is also a node of
the next coarser lattice. That lattice can therefore take up exactly what this one leaves. `features` has more terms.
"""

from __future__ import annotations

import numpy as np
import scipy  # scipy.ndimage loads on first use, which spares most jobs its import time

from ..runtime.arrays import smooth_step
from .features import Footprints, Marks, features
from .levels import Levels
from .network import Network
from .spline import Taps, on_grid

#: The step of a lattice over that of the next finer one.
COARSER = 4
#: The gaps between contours, in steps, between which a place passes to the next coarser lattice.
_WIDEST_GAPS = (18.0, 36.0)
#: The slopes, in bands per step, between which the correction fades out. Where contours are closer than the nodes, the
#: fields cannot follow each band, and would draw stripes along them.
_STEEPEST = (0.5, 1.0)
#: The same on the coarser lattices. They are for wide gaps, so a steeper slope there is ground without its contours.
_STEEPEST_IF_COARSE = (0.12, 0.25)
#: The length of the contours, over the length that the surface's slopes imply, between which the share rises from 0.
#: It is low where levels are missing, as on a cliff, or where lines at many odd levels were taken for contours.
_MIN_DRAWN = (0.45, 0.75)
#: The relative variation of the slope between which the share rises from 0. A plane and a cone have none, and
#: real ground nearly always has more.
_MIN_VARIATION = (0.12, 0.24)
#: The numbers of points per node between which the share falls to 0. The network knows spot heights, but not surveys.
_MAX_POINTS = (0.03, 0.08)
#: The surface is evaluated this many nodes beyond those that have a share. More costs time, and gives more context.
_CONTEXT = 4


class Block:
    """A block with the marks of the `contours`, `spots` and `streams`, of which the nodes `inside` are in the hull.

    `wanted` (rows, cols) marks the nodes whose heights are needed.
    """

    def __init__(self, contours: Marks, spots: Marks, streams: Marks, inside: np.ndarray, is_finest: bool) -> None:
        self._marks, coarse = (contours, spots, streams), inside[::COARSER, ::COARSER]
        self._density = _per_node(contours, coarse, COARSER)
        self._share = _is_dense(self._density) * (1 - smooth_step(_per_node(spots, coarse, COARSER), *_MAX_POINTS))
        self._left = np.float32(1) if is_finest else 1 - _is_dense(_per_node(contours, inside, 1) / COARSER)
        self._steepest, self.wanted = _STEEPEST if is_finest else _STEEPEST_IF_COARSE, inside
        if not (has_share := _on_all_nodes(self._share) * self._left > 0).all():
            self.wanted = inside & scipy.ndimage.maximum_filter(has_share, 2 * _CONTEXT + 1)

    def values(self, z: np.ndarray, levels: Levels, network: Network) -> np.ndarray:
        """Return the share, and the share times each field, (5, rows, cols), from the wanted nodes' heights `z`."""
        seen, slope, size = features(z, levels, *self._marks)
        known = ~np.isnan(slope)
        slope[~known] = 0
        area, mean, square, implied = (_blurred(_pooled(each)) for each in (known, slope, slope**2, slope / size))
        variation = np.sqrt(np.maximum(square * area / np.maximum(mean**2, 1e-30) - 1, 0))
        drawn = self._density * area / np.maximum(implied, 1e-30)
        share = self._share * smooth_step(variation, *_MIN_VARIATION) * smooth_step(drawn, *_MIN_DRAWN)
        values = np.zeros((5, *z.shape), np.float32)
        near_known = smooth_step(scipy.ndimage.uniform_filter(self.wanted.astype(np.float32), 5), 0.01, 0.5)
        values[0] = _on_all_nodes(share) * self._left * near_known
        # The network runs only on the box of the wanted nodes, since a block can be mostly beyond the hull.
        rows, cols = (_span(np.flatnonzero(self.wanted.any(axis=axis))) for axis in (1, 0))
        values[1:, rows, cols] = network(seen[:, rows, cols])
        values[1:] *= values[0]
        values[1:3] *= 1 - smooth_step(scipy.ndimage.maximum_filter(slope / size, 3), *self._steepest)
        return values


def _span(wanted: np.ndarray) -> slice:
    """Return the run of nodes from one coarse node to another around the ascending `wanted` ones, and two more."""
    first, last = wanted[[0, -1]]
    return slice(max(0, first - 2) // COARSER * COARSER, ((last + 2) // COARSER + 1) * COARSER)


def _is_dense(density: np.ndarray) -> np.ndarray:
    """Return how far, from 0 to 1, contours with this length per node are close enough for the lattice."""
    return smooth_step(density, 1 / _WIDEST_GAPS[1], 1 / _WIDEST_GAPS[0])


def _per_node(marks: Marks, inside: np.ndarray, stride: int) -> np.ndarray:
    """Return the local mean weight of `marks` per node, at every `stride`-th node. Those `inside` are in the hull."""
    if not len(marks.z):
        return np.zeros(inside.shape, np.float32)
    total = Footprints(Marks(marks.xy / stride, marks.z, marks.weight), inside.shape).spread()
    return (_blurred(total) / (stride**2 * np.maximum(_blurred(inside), 0.05))).astype(np.float32)


def _blurred(values: np.ndarray) -> np.ndarray:
    """Return the `values` averaged over four nodes each way, with weights that fall with distance."""
    values, weights = values.astype(float), np.array([1, 2, 3, 4, 5, 4, 3, 2, 1]) / 25
    return scipy.ndimage.correlate1d(
        scipy.ndimage.correlate1d(values, weights, 0, mode="constant"), weights, 1, mode="constant"
    )


def _pooled(values: np.ndarray) -> np.ndarray:
    """Return the sum of the `values` from each coarse node up to the next ones."""
    by_rows = values.reshape(-1, COARSER, values.shape[1]).sum(axis=1, dtype=float)
    return sum((by_rows[:, col::COARSER] for col in range(1, COARSER)), by_rows[:, ::COARSER])


def _on_all_nodes(coarse: np.ndarray) -> np.ndarray:
    """Return the values of the `coarse` nodes interpolated at all nodes."""
    return on_grid(coarse.astype(np.float32), *(Taps.at(np.arange(COARSER * n) / COARSER) for n in coarse.shape))
