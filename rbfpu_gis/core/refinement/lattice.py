"""One lattice over the map, on which the network's fields are computed block by block when they are needed.

The lattice and its blocks are fixed to the data, so nothing here depends on which cells are asked for. A node has five
*values*: the lattice's share of it (see `block`), and that share times each of the network's four fields.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy  # scipy.ndimage loads on first use, which spares most jobs its import time

from ..geometry.places import Cells
from ..geometry.regions import Hull
from ..rbf.interpolant import Interpolant
from ..rbf.targets import Raster
from ..runtime.arrays import smooth_step
from ..runtime.feedback import Feedback
from ..runtime.parallel import ordered_map
from .features import Footprints, Marks, features
from .levels import Levels
from .network import Network

#: The number of values at a node.
VALUES = 5
#: The side of a block, in nodes. Larger ones waste less on their margins, and make a small window on a map dearer.
_BLOCK = 448
#: The margin of nodes around a block that the network also sees. It is about as far as the network looks.
_MARGIN = 24
#: The nodes by which a lattice reaches beyond the data, so that the correction can fade out there.
_BORDER = 8
#: The number of blocks of a row that are computed together, on as many threads. More hold more fitted patches.
_BLOCKS_AT_ONCE = 4
#: The most blocks that are kept, at 4 MB each. It is enough for a row of tiles 10,000 nodes wide.
_KEPT_BLOCKS = 48


@dataclass(frozen=True)
class Ground:
    """What the lattices are computed from: the fitted `surface` within the `hull`, and the data, sorted by y."""

    surface: Interpolant
    hull: Hull
    levels: Levels
    contours: Marks
    spots: Marks
    streams: Marks
    network: Network
    threads: int | None


class Lattice:
    """The lattice over the `ground` whose nodes are a `step` apart, with a node at the map position `anchor`."""

    def __init__(self, ground: Ground, anchor: np.ndarray, step: float, is_finest: bool) -> None:
        self._ground, self._anchor, self._step, self._is_finest = ground, anchor, step, is_finest
        (west, south), (east, north) = ground.hull.box
        ends = np.array([self.rows(np.array([north, south])), self.cols(np.array([west, east]))]) / COARSER
        # The first row and column, and the ones after the last. The nudge keeps round-off from moving them.
        self._start = COARSER * np.floor(ends[:, 0] + 1e-3).astype(int) - _BORDER
        self._stop = COARSER * np.ceil(ends[:, 1] - 1e-3).astype(int) + _BORDER
        self._kept: dict[tuple[int, int], np.ndarray | None] = {}
        self._lock = threading.Lock()

    def cols(self, xs: np.ndarray) -> np.ndarray:
        """Return the positions among the columns of the map coordinates `xs`."""
        return (xs - self._anchor[0]) / self._step

    def rows(self, ys: np.ndarray) -> np.ndarray:
        """Return the positions among the rows, which run southwards, of the map coordinates `ys`."""
        return (self._anchor[1] - ys) / self._step

    def at_nodes(self, rows: np.ndarray, cols: np.ndarray, east: float, feedback: Feedback) -> np.ndarray | None:
        """Return the values (`VALUES`, rows, cols) at the nodes in these ascending rows and columns, or None for zeros.

        The next few blocks of the row are computed too, if they start before the map coordinate `east`.
        """
        parts = [self._by_block(nodes, axis) for axis, nodes in enumerate((rows, cols))]
        last = (min(self.cols(np.array(east)), self._stop[1] - 1) - self._start[1]) // _BLOCK
        values = None
        for row, (down, rows_within) in parts[0].items():
            with self._lock:
                blocks = self._blocks(row, list(parts[1]), int(last), feedback)
            for block, (across, cols_within) in zip(blocks, parts[1].values(), strict=True):
                if block is not None:
                    values = np.zeros((VALUES, len(rows), len(cols)), np.float32) if values is None else values
                    values[:, down, across] = block.take(rows_within, 1).take(cols_within, 2)
        return values if values is not None and values[0].any() else None

    def at_points(self, xy: np.ndarray, feedback: Feedback) -> np.ndarray:
        """Return the values (`VALUES`, k) interpolated at the points `xy` (k, 2)."""
        result, places = np.zeros((VALUES, len(xy)), np.float32), np.array([self.rows(xy[:, 1]), self.cols(xy[:, 0])])
        inside = np.flatnonzero(((self._start < places.T) & (self._stop > places.T)).all(axis=1))
        keys = ((places[:, inside].T - self._start) // _BLOCK) @ (1, 1j)
        order, east = np.argsort(keys, kind="stable"), xy[:, 0].max(initial=-np.inf)
        for part in np.split(inside[order], np.unique(keys[order], return_index=True)[1])[1:]:
            (rows, down), (cols, across) = (Taps.at(positions[part]).compact() for positions in places)
            if (values := self.at_nodes(rows, cols, east, feedback)) is not None:
                result[:, part] = at_points(values, down, across)
        return result

    def _by_block(self, nodes: np.ndarray, axis: int) -> dict[int, tuple[slice, np.ndarray]]:
        """Return, by block along the `axis`, which of the ascending `nodes` it holds, and their indices in it."""
        edges = np.append(np.arange(self._start[axis], self._stop[axis], _BLOCK), self._stop[axis])
        cuts = np.searchsorted(nodes, edges)
        parts = {int(block): slice(cuts[block], cuts[block + 1]) for block in np.flatnonzero(np.diff(cuts))}
        return {block: (part, nodes[part] - edges[block]) for block, part in parts.items()}

    def _blocks(self, row: int, cols: Sequence[int], last: int, feedback: Feedback) -> list[np.ndarray | None]:
        """Return the values of the blocks in one `row` and these `cols`. Blocks up to `last` may be computed early."""
        missing = [col for col in cols if (row, col) not in self._kept]
        if missing:
            spare = -len(missing) % _BLOCKS_AT_ONCE
            missing += [col for col in range(cols[-1] + 1, last + 1) if (row, col) not in self._kept][:spare]
            self._kept.update(zip(product([row], missing), self._computed(row, missing, feedback), strict=True))
        # A dictionary keeps its order, so this puts the blocks that were used longest ago first.
        self._kept.update({(row, col): self._kept.pop((row, col)) for col in cols})
        blocks = [self._kept[row, col] for col in cols]
        for key in list(self._kept)[:-_KEPT_BLOCKS]:
            del self._kept[key]
        return blocks

    def _computed(self, row: int, cols: Sequence[int], feedback: Feedback) -> Iterator[np.ndarray | None]:
        """Yield the values of the blocks in one `row` and these `cols`, or None for those that have no share."""
        ground = self._ground
        blocks, rasters = zip(*(self._lay_out(np.array([row, col])) for col in cols), strict=True)
        heights = [z for z, _ in ground.surface.evaluate(rasters, False, Feedback(cancel=feedback.cancel), keep=True)]

        def values(index: int) -> np.ndarray | None:
            feedback.check()
            if not (wanted := blocks[index].wanted).any():
                return None
            with_margin = blocks[index].values(heights[index].reshape(wanted.shape), ground.levels, ground.network)
            return with_margin[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].copy()

        return ordered_map(values, range(len(cols)), ground.threads)

    def _lay_out(self, index: np.ndarray) -> tuple[Block, Raster]:
        """Return the block with this `index`, its row and column, and the nodes at which it needs the surface."""
        ground, start = self._ground, self._start + _BLOCK * index
        start, stop = start - _MARGIN, np.minimum(start + _BLOCK, self._stop) + _MARGIN
        xs = self._anchor[0] + self._step * np.arange(start[1], stop[1])
        ys = self._anchor[1] - self._step * np.arange(start[0], stop[0])

        def on_block(marks: Marks, unit: float) -> Marks:
            marks = marks.take(slice(*np.searchsorted(marks.xy[:, 1], [ys[-1], ys[0]])))
            marks = marks.take((marks.xy[:, 0] >= xs[0]) & (marks.xy[:, 0] <= xs[-1]))
            return Marks((marks.xy - (xs[0], ys[0])) / (self._step, -self._step), marks.z, marks.weight / unit)

        marks = on_block(ground.contours, self._step), on_block(ground.spots, 1), on_block(ground.streams, self._step)
        # Nodes may lie exactly on a straight edge of the hull. The nudge keeps round-off from deciding their side.
        inside = ground.hull.holds(Cells(xs + 1e-4 * self._step, ys - math.e * 1e-4 * self._step))
        block = Block(*marks, inside, self._is_finest)
        return block, Raster(xs, ys, block.wanted)


# The network's fields on one block of a lattice, and the lattice's share of each of the block's nodes.
#
# The *share* runs from 0 to 1. It is whole where the gap between contours suits the lattice, and the data is like that
# which the network was trained on. It is measured on the *coarse nodes*: every `COARSER`-th node, which is also a node
# of the next coarser lattice. That lattice can therefore take up exactly what this one leaves. `features` has more
# terms.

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


# Cubic B-spline interpolation from the nodes of a lattice. It is smooth, and stays within the range of the nodes.


@dataclass(frozen=True)
class Taps:
    """Interpolation along one axis: place i takes four nodes from ``first[i]`` on, with the `weights` (4, places)."""

    first: np.ndarray
    weights: np.ndarray

    @classmethod
    def at(cls, positions: np.ndarray) -> Taps:
        """Return the taps at these `positions`, in steps from node 0."""
        before = np.floor(positions)
        t = (positions - before).astype(np.float32)
        u = 1 - t
        weights = np.array([u * u * u, 4 - 3 * t * t * (1 + u), 4 - 3 * u * u * (1 + t), t * t * t]) / 6
        return cls(before.astype(np.intp) - 1, weights)

    def compact(self) -> tuple[np.ndarray, Taps]:
        """Return the nodes that are used, ascending, and the same taps with indices into those."""
        nodes = np.unique(np.unique(self.first) + np.arange(4)[:, None])
        return nodes, Taps(np.searchsorted(nodes, self.first), self.weights)

    def along(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Return the nodes' `values` interpolated along the `axis`, which is -1 or -2. The end nodes are repeated."""
        weights = self.weights if axis == -1 else self.weights[:, :, None]
        result = weights[0] * values.take(self.first, axis, mode="clip")
        for tap in (1, 2, 3):
            result += weights[tap] * values.take(self.first + tap, axis, mode="clip")
        return result


def on_grid(values: np.ndarray, down: Taps, across: Taps) -> np.ndarray:
    """Return the `values` (..., rows, cols) at each pair of a place of `down` and a place of `across`."""
    return down.along(across.along(values, -1), -2)


def at_points(values: np.ndarray, down: Taps, across: Taps) -> np.ndarray:
    """Return the `values` (..., rows, cols) at k points, which have the k taps `down` and `across`."""
    result = np.zeros((*values.shape[:-2], len(down.first)), values.dtype)
    for i in range(4):
        result += down.weights[i] * sum(
            across.weights[j] * values[..., down.first + i, across.first + j] for j in range(4)
        )
    return result
