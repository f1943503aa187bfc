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

from ..geometry.places import Cells
from ..geometry.regions import Hull
from ..rbf.interpolant import Interpolant
from ..rbf.targets import Raster
from ..runtime.feedback import Feedback
from ..runtime.parallel import ordered_map
from .block import COARSER, Block
from .features import Marks
from .levels import Levels
from .network import Network
from .spline import Taps, at_points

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
