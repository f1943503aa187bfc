"""Recognising sentinel values: codes such as -9999 that a file holds in place of a missing height."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

#: Magnitude from which any value is a code. No terrain reaches it, even in millimetres, while the limits of float32 and
#: Surfer's blank value exceed it.
MAX_HEIGHT = 1e8
#: Common codes. They count as codes where they lie outside the range of the other heights. Inside it they may be real,
#: since the sea is 999 m deep somewhere.
COMMON_CODES = (-999, -999.25, -999.9, -999.99, -999.999, -8888, -9998, -9999, -9999.9, -9999.99, -9999.999, -9999.9999)
#: Common codes of a larger magnitude, which are treated in the same way.
LARGE_CODES = (-32767, -32768, 32767, 65535, -88888, -99999, 99999, -99999.9, -99999.99, -999999, 999999, -9999999)
#: Codes that are also ordinary heights. They count as codes only where their distance from the other heights exceeds
#: the range of those heights.
AMBIGUOUS_CODES = (-99, -99.9, -99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 9999.999)
#: Least distance of a common code from the other heights, as a fraction of the code. With less, the deepest sounding of
#: a survey could be taken for a code.
COMMON_CODE_GAP = 0.02
#: Least distance of an ambiguous code from the other heights, as a fraction of the code.
AMBIGUOUS_CODE_GAP = 0.5
#: A common code inside the range of the other heights still counts as a code if it occurs this many times as often as
#: any value near it.
MIN_FREQUENCY_RATIO = 10


def find_sentinels(values: np.ndarray, nodata: Sequence[float] = ()) -> np.ndarray:
    """Return a mask of the `values` that are codes for a missing height. NaN is not marked.

    `nodata` lists further codes that the user gave, which always count.
    """
    found = (values >= MAX_HEIGHT) | (values <= -MAX_HEIGHT)
    for code in nodata:
        found |= _equals(values, code)
    others = ~found & ~np.isnan(values)
    low, high = _range_of(values, others)
    suspects = {}
    for code in (*COMMON_CODES, *LARGE_CODES, *AMBIGUOUS_CODES):
        if low - 1 <= code <= high + 1 and (rows := np.flatnonzero(_equals(values, code))).size:
            suspects[code] = rows
            others[rows] = False
    low, high = _range_of(values, others)
    for code, rows in suspects.items():
        gap = max(low - code, code - high)  # This is infinite if there are no other heights.
        if code in AMBIGUOUS_CODES:
            found[rows] |= others.any() and gap > max(high - low, AMBIGUOUS_CODE_GAP * abs(code))
        else:
            found[rows] |= gap > COMMON_CODE_GAP * abs(code) or _is_too_common(code, rows.size, values, others)
    return found


def _equals(values: np.ndarray, code: float) -> np.ndarray:
    """Return a mask of the values that equal `code`, either exactly or as a float32 field would store it."""
    with np.errstate(over="ignore"):
        single = float(np.float32(code))
    return values == code if single == code else (values == code) | (values == single)


def _range_of(values: np.ndarray, among: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest of the values marked in `among`, or (inf, -inf) if there are none."""
    return float(values.min(where=among, initial=np.inf)), float(values.max(where=among, initial=-np.inf))


def _is_too_common(code: float, count: int, values: np.ndarray, others: np.ndarray) -> bool:
    """Return whether a code that occurs `count` times is far more frequent than any of the `others` near it."""
    if count < MIN_FREQUENCY_RATIO:
        return False
    reach = COMMON_CODE_GAP * abs(code)
    near = values[others & (values > code - reach) & (values < code + reach)]
    return count >= MIN_FREQUENCY_RATIO * np.unique(near, return_counts=True)[1].max(initial=1)
