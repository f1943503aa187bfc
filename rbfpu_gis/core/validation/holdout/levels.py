"""Splitting a contour map into two folds for cross-validation, each a map of twice the contour interval.

A level is the height of a contour. A minor level has very little line, because it is a supplementary contour or a
mistyped height. The rank of any other level is its position among them, counted from the lowest.

Single contours cannot be held out at random: a map with one line missing says that the ground does not cross that
level there, and the default method relies on that. A map with every second level missing is still true.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from ...geometry.features import Features, line_lengths, line_of_vertex

#: Difference within which two heights are one level, as a fraction of the range of heights. It allows for float32.
SAME_LEVEL = 1e-5
#: A level is minor if the total length of its lines is below this fraction of that of each neighbouring level.
MINOR_LEVEL_SHARE = 0.2
#: The adjacent levels count as missing at a vertex if they are this many times as far away as the nearest contour two
#: levels up or down.
MISSING_LEVEL_RATIO = 1.5
#: Fraction of a line's vertices at which they must be missing for the line to count as part of a coarser map.
MISSING_LEVEL_SHARE = 0.6
#: Approximate number of vertices at which that is tested. The first vertex of each line is always among them.
SAMPLE_SIZE = 50_000


def level_folds(contours: Sequence[Features]) -> tuple[list[np.ndarray], int]:
    """Return, for each layer, the fold of each of its lines or points, and the number of levels that were split.

    The fold is 0 or 1, or -1 for a minor level, which stays in both maps. A layer of points holds contour vertices that
    are not joined into lines.
    """
    heights = np.concatenate([f.xyz[slice(None) if f.offsets is None else f.offsets[:-1], 2] for f in contours])
    values = np.unique(heights)
    firsts = values[np.diff(values, prepend=-np.inf) > SAME_LEVEL * np.ptp(values)]
    level = np.searchsorted(firsts, heights, "right") - 1
    amount = np.bincount(level, np.concatenate([_amounts(layer) for layer in contours]))
    is_main = np.ones(len(amount), bool)
    is_main[1:-1] = amount[1:-1] >= MINOR_LEVEL_SHARE * np.minimum(amount[:-2], amount[2:])
    rank = np.where(is_main, np.cumsum(is_main) - 1, -1)[level]
    starts = np.cumsum([0, *(len(layer.ids) for layer in contours)])
    line = np.concatenate([line_of_vertex(layer) + start for layer, start in zip(contours, starts, strict=False)])
    coarse = _lacks_neighbours(np.concatenate([layer.xyz[:, :2] for layer in contours]), line, rank)
    # Where a sheet has twice the interval of the rest, one fold would otherwise take all of its lines.
    folds = np.where(rank < 0, -1, np.where(coarse, rank // 2, rank) % 2)
    return np.split(folds, starts[1:-1]), int(is_main.sum())


def _amounts(layer: Features) -> np.ndarray:
    """Return how much contour each feature holds: the length of a line, or 1 for a point."""
    return np.ones(len(layer.ids)) if layer.offsets is None else line_lengths(layer)


def _lacks_neighbours(xy: np.ndarray, line: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Return a mask of the lines whose nearest contours are two levels away and not one, as on a coarser sheet.

    `xy` holds all the vertices, `line` the line of each vertex, and `rank` the rank of each line's level, or -1.
    """
    rank_mod_4 = np.where(rank < 0, -1, rank % 4)[line]
    if not all((rank_mod_4 == number).any() for number in range(4)):
        return np.zeros(len(rank), bool)
    number = np.arange(len(line)) - np.searchsorted(line, line)
    sample = np.flatnonzero(number % max(1, len(line) // SAMPLE_SIZE) == 0)
    trees = (cKDTree(xy[rank_mod_4 == number], balanced_tree=False) for number in range(4))
    distances = np.array([tree.query(xy[sample])[0] for tree in trees])
    above, beyond, below = (distances[(rank_mod_4[sample] + step) % 4, np.arange(len(sample))] for step in (1, 2, 3))
    lacking = np.minimum(above, below) > MISSING_LEVEL_RATIO * beyond
    return np.bincount(line[sample], lacking, len(rank)) > MISSING_LEVEL_SHARE * np.bincount(
        line[sample], minlength=len(rank)
    )
