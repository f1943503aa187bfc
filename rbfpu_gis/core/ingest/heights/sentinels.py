"""Values that stand for "no height"."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

#: No terrain reaches this in any unit, millimetres included; the float32 limits and Surfer's blank are beyond it.
IMPOSSIBLE = 1e8
#: Codes wherever they lie outside the other heights. Inside them they may be real: the sea is 999 m deep somewhere.
USUAL = (-999, -999.25, -999.9, -999.99, -999.999, -8888, -9998, -9999, -9999.9, -9999.99, -9999.999, -9999.9999)
USUAL_LARGE = (-32767, -32768, 32767, 65535, -88888, -99999, 99999, -99999.9, -99999.99, -999999, 999999, -9999999)
#: Ordinary heights as well, so they are codes only when farther from the other heights than those span.
DOUBTFUL = (-99, -99.9, -99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 9999.999)
#: A code must lie this fraction of itself outside the other heights. Less would take the deepest sounding for one.
USUAL_GAP, DOUBTFUL_GAP = 0.02, 0.5
#: Inside the other heights, a usual code gives itself away by being this many times commoner than any value near it.
COMMONER = 10


def find_sentinels(values: np.ndarray, nodata: Sequence[float] = ()) -> np.ndarray:
    """Mark the `values` that are codes for a missing height, `nodata` among them. NaN is not marked."""
    found = (values >= IMPOSSIBLE) | (values <= -IMPOSSIBLE)
    for code in nodata:
        found |= _equals(values, code)
    others = ~found & ~np.isnan(values)
    low, high = _span(values, others)
    suspects = {}
    for code in (*USUAL, *USUAL_LARGE, *DOUBTFUL):
        if low - 1 <= code <= high + 1 and (rows := np.flatnonzero(_equals(values, code))).size:
            suspects[code] = rows
            others[rows] = False
    low, high = _span(values, others)
    for code, rows in suspects.items():
        gap = max(low - code, code - high)  # infinite if there are no other heights
        if code in DOUBTFUL:
            found[rows] |= others.any() and gap > max(high - low, DOUBTFUL_GAP * abs(code))
        else:
            found[rows] |= gap > USUAL_GAP * abs(code) or _is_too_common(code, rows.size, values, others)
    return found


def _equals(values: np.ndarray, code: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        single = float(np.float32(code))  # what a 32-bit field makes of the code
    return values == code if single == code else (values == code) | (values == single)


def _span(values: np.ndarray, among: np.ndarray) -> tuple[float, float]:
    return float(values.min(where=among, initial=np.inf)), float(values.max(where=among, initial=-np.inf))


def _is_too_common(code: float, count: int, values: np.ndarray, others: np.ndarray) -> bool:
    if count < COMMONER:
        return False
    reach = USUAL_GAP * abs(code)
    near = values[others & (values > code - reach) & (values < code + reach)]
    return count >= COMMONER * np.unique(near, return_counts=True)[1].max(initial=1)
