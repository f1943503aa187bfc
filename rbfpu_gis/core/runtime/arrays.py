"""Small array operations that NumPy lacks, or does slowly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """``arange(start, start + count)`` for each pair, in a row."""
    out = np.repeat(starts - (np.cumsum(counts) - counts), counts)
    out += np.arange(len(out))
    return out


def bounding_box(points: np.ndarray) -> np.ndarray:
    """The least and greatest coordinates, as (2, m). By columns, which is ten times as fast as NumPy's ``axis=0``."""
    return np.array([(column.min(), column.max()) for column in points.T]).T


def grouped_quantile(groups: np.ndarray, values: np.ndarray, count: int, share: float) -> np.ndarray:
    """A quantile of the few distinct `values` in each of `count` groups; NaN for an empty one."""
    distinct = np.unique(values)
    keys = np.sort(groups * len(distinct) + np.searchsorted(distinct, values))
    sizes = np.bincount(groups, minlength=count)
    out = np.full(count, np.nan)
    picks = (np.cumsum(sizes) - sizes + (share * sizes).astype(int))[sizes > 0]
    out[sizes > 0] = distinct[keys[picks] % max(1, len(distinct))]
    return out


def stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The rows of all the (n, 3) `arrays`, with no copy if one holds them all."""
    filled = [array for array in arrays if len(array)]
    return filled[0] if len(filled) == 1 else np.concatenate([np.empty((0, 3)), *filled])
