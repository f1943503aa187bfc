"""Choosing evenly spread positions for pseudo-observations from many candidates.

A *pseudo-observation* is a sample that is added to steer the surface. A position's *clearance* is its distance from the
nearest real sample.
"""

from __future__ import annotations

import numpy as np

from ..rbf.interpolant import Interpolant
from ..rbf.sites import snap
from ..runtime.feedback import Feedback
from ..runtime.parallel import in_chunks

#: The least clearance of a pseudo-observation, in sample spacings. Closer ones make the samples show as bumps.
_CLEARANCE = 0.6
#: The fraction of the candidates around a pseudo-observation that must be reliable. In an unmapped gap, a few look
#: reliable by chance.
_RELIABLE_FRACTION = 0.6


def choose_evenly(
    xy: np.ndarray, reliable: np.ndarray, fit: Interpolant, spacing: float, threads: int | None, feedback: Feedback
) -> tuple[np.ndarray, np.ndarray]:
    """Choose `reliable` (k,) candidates of `xy` (k, 2) that are about as far from each other as from the `fit`'s
    samples.

    Returns their indices, from south to north, and their clearances as multiples of the sample `spacing`.
    """
    unit, step = snap(fit.frame.to_unit(xy)), spacing / fit.frame.length

    def measure(part: slice) -> np.ndarray:
        feedback.check()
        return fit.sites.tree.query(unit[part])[0]

    clearance = in_chunks(measure, len(xy), 50_000, threads) / step
    kept = np.flatnonzero(clearance > _CLEARANCE)
    kept = kept[_one_per_cell(unit[kept] / step, clearance[kept], reliable[kept])]
    kept = kept[np.argsort(unit[kept, 1], kind="stable")]
    return kept, clearance[kept]


def _one_per_cell(xy: np.ndarray, clearance: np.ndarray, reliable: np.ndarray) -> np.ndarray:
    """Return the index of the reliable candidate with the most clearance in each cell of a lattice.

    `xy` and `clearance` are in sample spacings. A candidate's cell has a side of its clearance, rounded down to a power
    of two. A block of two by two cells yields nothing if too few of its candidates are reliable.
    """
    level = np.log2(np.maximum(clearance, 1.0)).astype(np.int32)
    col, row = (np.ldexp(np.maximum(xy[:, axis], 0), -level).astype(np.int64) for axis in (0, 1))
    # The last two bits tell apart the four cells of a block.
    cells = level.astype(np.int64) << 56 | col >> 1 << 29 | row >> 1 << 2 | (col & 1) << 1 | row & 1
    order = np.lexsort((-clearance, cells))
    block = np.cumsum(np.diff(cells[order] >> 2, prepend=-1) != 0) - 1
    order = order[
        reliable[order] & (np.bincount(block, reliable[order]) >= _RELIABLE_FRACTION * np.bincount(block))[block]
    ]
    return order[np.diff(cells[order], prepend=-1) != 0]
