"""Filling the hollows of a raster with floors that slope to their outflow. `basins` explains the terms.

A *pond* is a hollow filled to the level at which it overflows. Water is led across each pond, and across any other
level ground, by the shortest way, on which deep places count as short. Each cell is then raised above its receiver.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from ..runtime.feedback import Feedback
from .basins import DISTANCES, Basins, lowest_of_each, neighbour_steps, steepest_descent
from .leeway import Leeway

#: The rise of a pond's floor from its outflow to its far end, as a fraction of its depth. More moves more ground.
_RISE = 0.25
#: The slope of the floor over a pond's deepest place, as a fraction of that at its edge. Less gathers the flow more.
_DEEP_SLOPE = 0.1
#: The same in a lake. It is next to nothing, so that water stays in the lake until it reaches the outflow.
_LAKE_SLOPE = 1e-6
#: The least fall from a cell to its receiver, as a fraction of its height. It is at least two steps of float32.
_MIN_FALL = 2.0**-22
#: For that, a height near zero counts as this fraction of the greatest.
_MIN_HEIGHT = 1e-3


def fill(z: np.ndarray, basins: Basins, kept: np.ndarray, leeway: Leeway, feedback: Feedback) -> np.ndarray:
    """Change the raster `z` in place so that water descends from every cell to an outlet or a `kept` basin.

    Water crosses lakes and the level parts of TINs without falling. Where such cells would have to be raised, their
    basin is kept too, and the result is `kept` with those basins added.
    """
    flooding, crossing, _ = feedback.split(flooding=2, crossing=2, descending=1)
    flat, kept, fixed = z.ravel(), kept.copy(), np.flatnonzero(leeway.fixed)
    while True:
        level = basins.overflow(kept).level.astype(z.dtype)
        drowned = np.unique(basins.labels[fixed[flat[fixed] < level[basins.labels[fixed]]]])
        if not len(drowned):
            break
        kept[drowned[lowest_of_each(level[drowned], basins.bottoms[drowned])]] = True
        feedback.check()
    filled = np.maximum(flat, level[basins.labels])
    receivers, is_level = steepest_descent(filled.reshape(z.shape))
    is_level[basins.pits[kept]] = False
    flooding.report(1.0)
    cells = np.flatnonzero(is_level)
    steps = neighbour_steps(z.shape[1])
    rises = np.zeros(z.size, z.dtype)
    receivers[cells], rises[cells] = _cross_ponds(filled, cells, filled[cells] - flat[cells], steps, leeway.fixed)
    crossing.report(1.0)
    flat[:] = filled
    _enforce_descent(flat, receivers, cells, rises, steps, leeway)
    return kept


def _cross_ponds(
    filled: np.ndarray, cells: np.ndarray, depths: np.ndarray, steps: np.ndarray, fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a receiver for each of the level `cells`, with water `depths` deep, and how far it should lie below."""
    count = len(cells)
    if not count:
        return cells, depths
    ponds = np.unique(filled[cells], return_inverse=True)[1]
    deepest = np.zeros(ponds.max() + 1, depths.dtype)
    np.maximum.at(deepest, ponds[depths > 0], depths[depths > 0])
    slopes = 1 - (1 - _DEEP_SLOPE) * depths / np.where(deepest > 0, deepest, 1)[ponds]
    slopes[fixed[cells]] = _LAKE_SLOPE
    # The graph's last node stands for all the cells that have a receiver already, or need none.
    nodes = np.full(len(filled), count, np.int32)
    nodes[cells] = np.arange(count)
    around = cells.astype(np.int32)[:, None] + steps
    is_link, others = filled[around] == filled[cells, None], nodes[around]
    is_exit = is_link & (others == count)
    is_link &= ~is_exit
    exits = np.flatnonzero(is_exit.any(axis=1))
    starts = np.concatenate([[0], np.cumsum(np.append(is_link.sum(axis=1), len(exits)))])
    lengths = np.concatenate([(slopes[:, None] * DISTANCES.astype(np.float32))[is_link], slopes[exits]], dtype=float)
    graph = csr_matrix((lengths, np.concatenate([others[is_link], exits], dtype=np.int32), starts), (count + 1,) * 2)
    distances, previous = dijkstra(graph, indices=count, return_predecessors=True)
    previous = previous[:count]
    receivers = np.append(cells, 0)[previous]
    receivers[previous == count] = around[np.arange(count), is_exit.argmax(axis=1)][previous == count]
    longest = np.zeros(len(deepest))
    np.maximum.at(longest, ponds, distances[:count])
    return receivers, (distances[:count] - distances[previous]) * (_RISE * deepest / longest)[ponds]


def _enforce_descent(
    flat: np.ndarray, receivers: np.ndarray, cells: np.ndarray, rises: np.ndarray, steps: np.ndarray, leeway: Leeway
) -> None:
    """Raise the level `cells` of `flat` by their `rises` above their receivers, and the cells upstream with them.

    A cell stays within its band, and a fixed one as it is. The cells downstream of it are lowered again to suit.
    """
    filled = flat.copy()
    smallest = max(_MIN_HEIGHT * float(np.nanmax(np.abs(flat), initial=0.0)), 1e-20)

    def least_fall(heights: np.ndarray) -> np.ndarray:
        return _MIN_FALL * np.maximum(np.abs(heights), smallest)

    is_level = np.zeros(len(flat), bool)
    is_level[cells] = True
    # No cell may end below the fixed cell that it drains to.
    is_new, floors = is_level.copy(), np.full(len(flat), leeway.z_range[0], flat.dtype)
    here, held = cells[~is_level[receivers[cells]]], [cells[:0]]
    while len(here):
        below = flat[receivers[here]]
        # Sloping ground keeps half of its slope, so that the rise dies out and leaves no level rim.
        rise = np.where(is_level[here], rises[here], (filled[here] - filled[receivers[here]]) / 2)
        wanted = below + np.maximum(rise, least_fall(below))
        ceiling = np.where(leeway.fixed[here], filled[here], np.maximum(leeway.band(filled[here])[1], filled[here]))
        held.append(here[wanted > ceiling])
        wanted = np.minimum(wanted, ceiling).astype(flat.dtype)
        moves = (wanted > flat[here]) | is_new[here]
        here = here[moves]
        flat[here], is_new[here] = np.maximum(flat[here], wanted[moves]), False
        floors[here] = np.where(leeway.fixed[receivers[here]], flat[receivers[here]], floors[receivers[here]])
        around = here[:, None] + steps
        here = around[receivers[around] == here[:, None]]
    here = np.concatenate(held)
    while len(here):
        below, wanted = receivers[here], flat[here] - least_fall(flat[here])
        wanted = np.maximum(wanted, floors[below]).astype(flat.dtype)
        moves = (wanted < flat[below]) & ~leeway.fixed[below] & (below != here)
        np.minimum.at(flat, below[moves], wanted[moves])
        here = np.unique(below[moves])
