"""Parsing numbers as people write them, with decimal commas, thousands separators or a unit after them.

A mark is a point or a comma. The style of a text says how it uses marks, and is one of these strings:

- "" for a whole number.
- "." or "," for a number with that decimal mark.
- "1,000" or "1.000" for a number with that thousands separator.
- "?." or "?," for a number such as 1,234, whose one mark may be either.
- "()" for a number in brackets.
- "text" for anything that is not a number.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from ...runtime.errors import InputError
from ...runtime.messages import Message
from .names import UNIT_WORDS

#: Replaces the typographic minus, dash and apostrophe with their ASCII forms.
_ASCII_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
#: A unit after a number, as in "12.5 m".
_UNIT_SUFFIX = re.compile(rf"(?<=[\d.])\s*(?:(?:{'|'.join(sorted(UNIT_WORDS))})\.?|'|°)$", re.IGNORECASE)
#: A number whose thousands are separated by spaces or apostrophes, as in "1 234,5".
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?")
#: A number with at most one point or comma, and perhaps an exponent, which Fortran writes with a D.
_PLAIN = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]\d+|[eE]\d+)?")
#: A number in brackets, as in "(12.5)".
_BRACKETED = re.compile(r"\(\d[\d.,]*\)")
#: A number whose one mark may be a decimal mark or a thousands separator, as in "1,234".
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
#: Numbers whose thousands are separated by commas (also in the Indian way, 12,34,567) or by points, by style.
_GROUPED = {
    "1,000": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?"),
    "1.000": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}


def _classify(text: str) -> tuple[str, str]:
    """Return the number in `text` without any unit, spaces or brackets, and its style."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_ASCII_SIGNS)
    text = text.strip().lstrip("'")  # Spreadsheets put an apostrophe before a number that is stored as text.
    if not _PLAIN.fullmatch(text):
        if _BRACKETED.fullmatch(text):
            return text[1:-1], "()"
        text = _UNIT_SUFFIX.sub("", text)
        if text.endswith("-"):  # Some databases print the minus sign last.
            text = "-" + text[:-1]
        if _SPACED.fullmatch(text):
            text = text.replace(" ", "").replace("'", "")
        if not _PLAIN.fullmatch(text):
            return text, next((style for style, pattern in _GROUPED.items() if pattern.fullmatch(text)), "text")
    mark = "." if "." in text else "," if "," in text else ""
    return text, "?" + mark if _AMBIGUOUS.fullmatch(text) else mark


def is_number(text: str) -> bool:
    """Return whether the text is a number in any of the styles."""
    return _classify(text)[1] != "text"


def number_styles(values: Iterable[Any]) -> frozenset[str]:
    """Return the styles of the texts among `values`, which `parse_numbers` takes as evidence of the decimal mark."""
    return frozenset(_classify(value)[1] for value in values if isinstance(value, str))


def parse_numbers(
    values: Sequence[Any] | np.ndarray,
    label: str | None,
    decimal: str | None = None,
    seen: frozenset[str] = frozenset(),
    beside: frozenset[str] = frozenset(),
) -> np.ndarray:
    """Convert one column of numbers, texts and nulls to float64, with NaN for whatever is not a number.

    An ambiguous value such as "1,234" is read as `decimal` says, or else as the rest of its column is written, or else
    as the other columns are. If none of these settles it, an `InputError` is raised.

    Parameters
    ----------
    values
        The column.
    label
        The column's name in an error. With None no error is raised, and an unsettled mark is read as a decimal mark,
        which suits a first look at a column that decides no height.
    decimal
        "point" or "comma", if the user named the decimal mark.
    seen, beside
        The `number_styles` of other rows of this column, and of the other columns.
    """
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return values.astype(np.float64)
    numerals = {text: _classify(text) for text in dict.fromkeys(value for value in values if isinstance(value, str))}
    styles = seen | {style for _, style in numerals.values()}
    is_decimal = {mark: is_decimal_mark(mark, decimal, styles, beside) for mark in ".,"}
    numbers = {}
    for text, (numeral, style) in numerals.items():
        if style.startswith("?") and is_decimal[style[1]] is None and label is not None:
            raise InputError(
                Message(
                    "{label}: {text!r} may be {fraction} or {whole}. Say which mark is the decimal one with "
                    "[[decimal point]] or [[decimal comma]].",
                    label=label,
                    text=text.strip(),
                    fraction=numeral.replace(",", "."),
                    whole=numeral.replace(style[1], ""),
                )
            )
        if style == "()" and label is not None:
            raise InputError(
                f"{label}: ({numeral}) is a negative number to a spreadsheet, and a positive level on a plan. "
                "Write it with or without a minus sign instead of brackets."
            )
        if style in _GROUPED or (style.startswith("?") and is_decimal[style[1]] is False):
            numeral = numeral.replace(style[1], "")
        numeral = "nan" if style in ("text", "()") else numeral.lower()
        numbers[text] = float(numeral.replace(",", ".").replace("d", "e"))
    return np.array([numbers[value] if isinstance(value, str) else _as_float(value) for value in values], dtype=float)


def _as_float(value: Any) -> float:
    """Return a value that is not text as a float, or NaN if it is a null, a boolean or no number."""
    return float(value) if isinstance(value, (Real, Decimal)) and not isinstance(value, bool) else math.nan


def is_decimal_mark(mark: str, decimal: str | None, styles: frozenset[str], beside: frozenset[str]) -> bool | None:
    """Return whether `mark` before three digits is a decimal mark, or None if the evidence does not settle it.

    `decimal` is the user's choice, if any. `styles` are those of the column, and `beside` those of the other columns.
    """
    if decimal is not None:
        return (decimal == "point") == (mark == ".")
    other = "," if mark == "." else "."
    supporting, against = {mark, f"1{other}000"}, {f"1{mark}000"}
    # A column keeps to one convention, but a table may mix them, so the other mark in another column proves nothing.
    for evidence, contrary in ((styles, against | {other}), (beside, against)):
        if evidence & (supporting | contrary):
            if evidence & supporting and evidence & contrary:
                return True if mark == "." and not evidence & against else None
            return bool(evidence & supporting)
    return True if mark == "." and "," not in beside else None


# Recognising sentinel values: codes such as -9999 that a file holds in place of a missing height.

#: Magnitude from which any value is a code. No terrain reaches it, even in millimetres, while the limits of float32 and
#: Surfer's blank value exceed it.
MAX_HEIGHT = 1e8
#: Common codes. They count as codes where they lie outside the range of the other heights. Inside it they may be real,
#: since the sea is 999 m deep somewhere.
COMMON_CODES = (-999, -999.25, -999.9, -999.99, -999.999, -8888, -9998, -9999, -9999.9, -9999.99, -9999.999, -9999.9999)
#: Common codes of a larger magnitude, which are treated in the same way.
LARGE_CODES = (
    -1e4,
    -32767,
    -32768,
    32767,
    65535,
    -88888,
    -99999,
    99999,
    -99999.9,
    -99999.99,
    -999999,
    999999,
    -9999999,
)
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
