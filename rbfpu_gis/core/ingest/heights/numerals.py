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
