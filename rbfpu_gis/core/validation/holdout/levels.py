"""Split a contour map into two maps of twice the interval.

Single contours cannot be held out at random: a map with one line missing says that the ground does not cross that
level there, and the default method believes it. A map with every second level missing is still true.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from ...geometry.features import Features, line_lengths, line_of_vertex

#: Heights closer than this share of the relief are one level, as after rounding to float32.
SAME_LEVEL = 1e-5
#: A level with less than this share of the line of both its neighbours is supplementary, or a slip of the pen.
MINOR_LEVEL = 0.2
#: A line lacks its neighbouring levels where they are this many times farther away than the levels beyond them ...
LACKING_DISTANCE = 1.5
#: ... at this share of its vertices.
LACKING_SHARE = 0.6
#: Vertices at which that is tested, besides each line's first.
MAX_PROBES = 50_000


def level_folds(contours: Sequence[Features]) -> tuple[list[np.ndarray], int]:
    """The fold, 0 or 1, of each line or loose vertex of each layer, and the number of levels that were split.

    Lines of minor levels get -1: they stay in both maps.
    """
    heights = np.concatenate([f.xyz[slice(None) if f.offsets is None else f.offsets[:-1], 2] for f in contours])
    values = np.unique(heights)
    firsts = values[np.diff(values, prepend=-np.inf) > SAME_LEVEL * np.ptp(values)]
    level = np.searchsorted(firsts, heights, "right") - 1
    amount = np.bincount(level, np.concatenate([_amounts(layer) for layer in contours]))
    is_main = np.ones(len(amount), bool)
    is_main[1:-1] = amount[1:-1] >= MINOR_LEVEL * np.minimum(amount[:-2], amount[2:])
    rank = np.where(is_main, np.cumsum(is_main) - 1, -1)[level]
    starts = np.cumsum([0, *(len(layer.ids) for layer in contours)])
    line = np.concatenate([line_of_vertex(layer) + start for layer, start in zip(contours, starts, strict=False)])
    coarse = _lacks_neighbours(np.concatenate([layer.xyz[:, :2] for layer in contours]), line, rank)
    # Where a sheet has twice the interval of the rest, one fold would otherwise take all of its lines.
    folds = np.where(rank < 0, -1, np.where(coarse, rank // 2, rank) % 2)
    return np.split(folds, starts[1:-1]), int(is_main.sum())


def _amounts(layer: Features) -> np.ndarray:
    return np.ones(len(layer.ids)) if layer.offsets is None else line_lengths(layer)


def _lacks_neighbours(xy: np.ndarray, line: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """For each line, whether the next contours to it are two levels away, not one."""
    quarter = np.where(rank < 0, -1, rank % 4)[line]
    if not all((quarter == number).any() for number in range(4)):
        return np.zeros(len(rank), bool)
    number = np.arange(len(line)) - np.searchsorted(line, line)
    probe = np.flatnonzero(number % max(1, len(line) // MAX_PROBES) == 0)
    trees = (cKDTree(xy[quarter == number], balanced_tree=False) for number in range(4))
    distances = np.array([tree.query(xy[probe])[0] for tree in trees])
    above, beyond, below = (distances[(quarter[probe] + step) % 4, np.arange(len(probe))] for step in (1, 2, 3))
    lacking = np.minimum(above, below) > LACKING_DISTANCE * beyond
    return np.bincount(line[probe], lacking, len(rank)) > LACKING_SHARE * np.bincount(line[probe], minlength=len(rank))
