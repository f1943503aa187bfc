"""Where water goes on a raster, found without a loop over cells (Cordonnier, Bovy and Braun, Earth Surf. Dynam. 2019).

Each cell sends its water to its *receiver*, the steepest of its eight neighbours. An *outlet* is a cell beside nodata,
where water leaves. A *pit* is any other cell, or level patch of cells, without a lower neighbour, and its *basin* is
the cells that drain to it. A *pass* is the lowest pair of neighbours that joins two basins. The minimum spanning tree
of the passes says where each basin overflows.

A raster here has a border of NaN, and its cells are named by their flat indices.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy  # scipy.ndimage loads on first use, which spares most jobs its import time
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from ..runtime.arrays import ranges

#: The distance to each of a cell's neighbours, in cells, in the order of `neighbour_steps`.
DISTANCES = np.sqrt([1.0, 1.0, 2.0, 2.0, 1.0, 1.0, 2.0, 2.0])
#: The number of cells whose receivers are found at once. So few stay in the processor's cache.
_BLOCK = 1 << 16


def neighbour_steps(width: int) -> np.ndarray:
    """Return the steps in flat index to the eight neighbours, in rows `width` long. The first four lead forward."""
    forward = np.array([1, width, width - 1, width + 1], np.int32)
    return np.concatenate([forward, -forward])


def steepest_descent(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's receiver, and a mask of the cells that have none although they are neither NaN nor outlets.

    Both are flat. A cell without a receiver, and an outlet, has itself for one.
    """
    width, flat = z.shape[1], z.ravel()
    steps, receivers, is_stuck = neighbour_steps(width), np.arange(z.size, dtype=np.int32), np.zeros(z.size, bool)
    for start in range(width + 1, z.size - width - 1, _BLOCK):
        stop = min(start + _BLOCK, z.size - width - 1)
        steepest, chosen = np.zeros(stop - start, z.dtype), np.zeros(stop - start, np.int32)
        for step, distance in zip(steps.tolist(), DISTANCES.tolist(), strict=True):
            slope = (flat[start:stop] - flat[start + step : stop + step]) / distance
            np.putmask(chosen, slope > steepest, step)
            np.maximum(steepest, slope, out=steepest)  # It becomes NaN beside nodata.
        receivers[start:stop] += chosen * (steepest > 0)
        is_stuck[start:stop] = steepest == 0
    return receivers, is_stuck


@dataclass(frozen=True)
class Overflow:
    """How each basin overflows. Every array has an entry for each basin.

    Attributes
    ----------
    inner, outer
        The cells of its pass, in it and in the next basin. They are -1 for a basin in which water may end.
    level
        The height to which it fills, or -inf if water may end in it.
    """

    inner: np.ndarray
    outer: np.ndarray
    level: np.ndarray


class Basins:
    """The basins of the raster `z`. Basin 0 holds nodata and all that drains to an outlet.

    Attributes
    ----------
    receivers, labels : (cells,) int32
        Each cell's receiver and basin. The cells of a level pit all have one of them for their receiver.
    pits, bottoms : (basins,)
        That cell of each basin, and its height.
    is_sink : (basins,) bool
        Whether water must rise to leave the pit. That is not so for a level patch that has a way down at its edge.
    """

    def __init__(self, z: np.ndarray) -> None:
        self.receivers, is_pit = steepest_descent(z)
        patches = scipy.ndimage.label(is_pit.reshape(z.shape), np.ones((3, 3)))[0].ravel()
        cells = np.flatnonzero(is_pit)
        self.pits = np.concatenate([[0], cells[np.unique(patches[cells], return_index=True)[1]]])
        self.receivers[cells] = self.pits[patches[cells]]
        ends = self.receivers
        while not np.array_equal(ends, further := ends[ends]):
            ends = further
        self.labels, self.bottoms = patches[ends], z.ravel()[self.pits]
        self._cells, self._heights = _passes(z, self.labels, len(self.pits))
        self.is_sink = np.arange(len(self.pits)) > 0
        sides = self.labels[self._cells]
        self.is_sink[sides[self._heights <= self.bottoms[sides]]] = False

    def __len__(self) -> int:
        return len(self.pits)

    def overflow(self, kept: np.ndarray) -> Overflow:
        """Return how the basins overflow, if water may end at the outlets and in the basins marked `kept`."""
        count, sides = len(self), self.labels[self._cells]
        sides = np.where(kept[sides], 0, sides)
        # The passes are sorted by height. Their ranks are the weights, so that ties always break in the same way.
        keys = sides.min(axis=0).astype(np.int64) * count + sides.max(axis=0)
        pairs, ranks = np.unique(keys, return_index=True)
        tree = minimum_spanning_tree(csr_matrix((ranks + 1.0, np.divmod(pairs, count)), (count, count)))
        parents = breadth_first_order(tree, 0, directed=False)[1]
        used = tree.data.astype(np.intp) - 1
        inside = (parents[sides[1, used]] == sides[0, used]).astype(np.intp)
        basins = sides[inside, used]
        inner, outer, spill = np.full(count, -1), np.full(count, -1), np.full(count, -np.inf)
        inner[basins], outer[basins] = self._cells[inside, used], self._cells[1 - inside, used]
        spill[basins] = self._heights[used]
        return Overflow(inner, outer, highest_downstream(spill, basins, parents[basins]))


def _passes(z: np.ndarray, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two cells (2, k) and the height (k,) of the pass between each pair of basins, the lowest first."""
    flat, found = z.ravel(), []
    for step in neighbour_steps(z.shape[1])[:4]:
        first = np.flatnonzero(labels[:-step] != labels[step:]).astype(np.int32)
        found.append([first, first + step])
    cells = np.concatenate(found, axis=1)
    heights, sides = flat[cells].max(axis=0), labels[cells]
    keys = sides.min(axis=0).astype(np.int64) * count + sides.max(axis=0)
    lowest = lowest_of_each(keys, heights)
    lowest = lowest[np.argsort(heights[lowest], kind="stable")]
    return cells[:, lowest], heights[lowest]


def lowest_of_each(groups: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return the index of the lowest of the `heights` in each of the `groups`."""
    order = np.argsort(groups, kind="stable")
    starts, heights = np.flatnonzero(np.diff(groups[order], prepend=-np.inf)), heights[order]
    least = np.repeat(np.minimum.reduceat(heights, starts), np.diff(starts, append=len(order)))
    found = np.flatnonzero(heights == least)
    return order[found[np.searchsorted(found, starts)]]


# Carrying heights down a network of cells, in which each link leads from a *tail* to a *head*.


def running_minimum(
    values: np.ndarray,
    tails: np.ndarray,
    heads: np.ndarray,
    *,
    drops: np.ndarray | None = None,
    fixed: np.ndarray | None = None,
) -> np.ndarray:
    """Return the `values` (n,) of the nodes, each lowered until no link leads up.

    With `drops` (n,), each node also lies so far below the tails of its links, and the network must have no loop.
    The nodes marked `fixed` (n,) keep their values, and pass those on. Each round of the loop advances all the changes
    by one link.
    """
    values, order = values.astype(float), np.argsort(tails, kind="stable")
    if fixed is not None:
        order = order[~fixed[heads[order]]]
    tails, heads = tails[order], heads[order]
    starts = np.searchsorted(tails, np.arange(len(values) + 1))
    links = np.arange(len(tails))
    while len(links):
        below = heads[links]
        offered = values[tails[links]] - (0.0 if drops is None else drops[below])
        is_lower = offered < values[below]
        np.minimum.at(values, below[is_lower], offered[is_lower])
        changed = np.unique(below[is_lower])
        links = ranges(starts[changed], starts[changed + 1] - starts[changed])
    return values


def highest_downstream(values: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Return for each node the greatest of the `values` (n,) at it and at the nodes that it leads to."""
    return -running_minimum(-values, heads, tails)
