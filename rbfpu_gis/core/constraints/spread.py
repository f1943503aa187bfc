"""Choosing, from many possible places for guides, a few that are evenly spread."""

from __future__ import annotations

import numpy as np

from ..rbf.interpolant import Interpolant
from ..rbf.sites import snap
from ..runtime.feedback import Feedback
from ..runtime.parallel import in_chunks

#: A guide keeps this many sample spacings from the data. Closer ones show the samples as bumps.
_CLEARANCE = 0.6
#: The share of the places around a guide that must be sure. In an unmapped gap some look sure by chance.
_SURE_SHARE = 0.6


def spread_out(
    xy: np.ndarray, sure: np.ndarray, fit: Interpolant, spacing: float, threads: int | None, feedback: Feedback
) -> tuple[np.ndarray, np.ndarray]:
    """Places that are `sure`, and about as far from each other as from the `fit`'s data.

    Returns their numbers, from south to north, and their distances from the data as multiples of `spacing`.
    """
    unit, step = snap(fit.frame.to_unit(xy)), spacing / fit.frame.length

    def measure(part: slice) -> np.ndarray:
        feedback.check()
        return fit.sites.tree.query(unit[part])[0]

    clearance = in_chunks(measure, len(xy), 50_000, threads) / step
    kept = np.flatnonzero(clearance > _CLEARANCE)
    kept = kept[_one_a_cell(unit[kept] / step, clearance[kept], sure[kept])]
    kept = kept[np.argsort(unit[kept, 1], kind="stable")]
    return kept, clearance[kept]


def _one_a_cell(xy: np.ndarray, clearance: np.ndarray, sure: np.ndarray) -> np.ndarray:
    """The `sure` place with most clearance in each cell of a lattice that grows with the clearance."""
    level = np.log2(np.maximum(clearance, 1.0)).astype(np.int32)
    col, row = (np.ldexp(np.maximum(xy[:, axis], 0), -level).astype(np.int64) for axis in (0, 1))
    # The last two bits tell apart the four cells of a block.
    cells = level.astype(np.int64) << 56 | col >> 1 << 29 | row >> 1 << 2 | (col & 1) << 1 | row & 1
    order = np.lexsort((-clearance, cells))
    block = np.cumsum(np.diff(cells[order] >> 2, prepend=-1) != 0) - 1
    order = order[sure[order] & (np.bincount(block, sure[order]) >= _SURE_SHARE * np.bincount(block))[block]]
    return order[np.diff(cells[order], prepend=-1) != 0]
