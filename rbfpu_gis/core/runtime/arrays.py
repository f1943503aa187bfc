"""Small array operations that NumPy lacks, or does slowly."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the concatenation of ``arange(start, start + count)`` over all pairs of `starts` and `counts`."""
    out = np.repeat(starts - (np.cumsum(counts) - counts), counts)
    out += np.arange(len(out))
    return out


def bounding_box(points: np.ndarray) -> np.ndarray:
    """Return the least and the greatest value in each column of the (n, m) `points`, as a (2, m) array.

    It works column by column, which is ten times as fast as NumPy's ``min(axis=0)`` when there are few columns.
    """
    return np.array([(column.min(), column.max()) for column in points.T]).T


def grouped_quantile(groups: np.ndarray, values: np.ndarray, count: int, share: float) -> np.ndarray:
    """Return the quantile `share`, from 0 to 1, of the `values` in each group, or NaN for an empty group.

    `groups` gives each value's group, from 0 to ``count - 1``. The quantile is one of the values, and is not
    interpolated. The method is meant for values of which few are distinct, such as contour levels.
    """
    distinct = np.unique(values)
    keys = np.sort(groups * len(distinct) + np.searchsorted(distinct, values))
    sizes = np.bincount(groups, minlength=count)
    out = np.full(count, np.nan)
    picks = (np.cumsum(sizes) - sizes + (share * sizes).astype(int))[sizes > 0]
    out[sizes > 0] = distinct[keys[picks] % max(1, len(distinct))]
    return out


def stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate (n, 3) arrays. If only one has any rows, it is returned itself and not copied."""
    filled = [array for array in arrays if len(array)]
    return filled[0] if len(filled) == 1 else np.concatenate([np.empty((0, 3)), *filled])


def take_rows(arrays: Iterable[Any], rows: Any) -> list[Any]:
    """Return the `rows`, which are any NumPy index, of each of the `arrays`, and None for any that is None."""
    return [None if array is None else array[rows] for array in arrays]


def smooth_step(values: np.ndarray, start: float, stop: float) -> np.ndarray:
    """Return 0 for `values` at `start` or beyond it, 1 at `stop` or beyond it, and a curve without creases between."""
    share = np.clip((values - start) / (stop - start), 0, 1)
    return share * share * (3 - 2 * share)


def connected_groups(one: np.ndarray, other: np.ndarray, count: int) -> np.ndarray:
    """Return a number for each of `count` items, from 0 up, which items share if links join them.

    Link ``k`` joins the items ``one[k]`` and ``other[k]``.
    """
    from scipy.sparse import coo_matrix, csgraph

    links = coo_matrix((np.ones(len(one), bool), (one, other)), (count, count))
    return csgraph.connected_components(links, directed=False)[1]
