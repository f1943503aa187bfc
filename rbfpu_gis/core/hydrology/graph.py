"""Carrying heights down a network of cells, in which each link leads from a *tail* to a *head*."""

from __future__ import annotations

import numpy as np

from ..runtime.arrays import ranges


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
