"""Numbers as people write them: decimal commas, thousands marks, a unit behind."""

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

_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_UNIT = re.compile(rf"(?<=[\d.])\s*(?:(?:{'|'.join(sorted(UNIT_WORDS))})\.?|'|°)$", re.IGNORECASE)
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?")
_PLAIN = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]\d+|[eE]\d+)?")
_BRACKETED = re.compile(r"\(\d[\d.,]*\)")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
#: Thousands set off by commas (also in the Indian way, 12,34,567), or by points.
_GROUPED = {
    "1,000": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?"),
    "1.000": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}


def _classify(text: str) -> tuple[str, str]:
    """The bare numeral, and its style: "" for a whole number, its decimal mark, "1,000" or "1.000" if it is
    grouped, "?." or "?," if its one mark may be either, "()" if it is in brackets, and "text" if it is no number."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    text = text.strip().lstrip("'")  # spreadsheets mark a number that is kept as text with an apostrophe
    if not _PLAIN.fullmatch(text):
        if _BRACKETED.fullmatch(text):
            return text[1:-1], "()"
        text = _UNIT.sub("", text)
        if text.endswith("-"):  # as some databases print a negative number
            text = "-" + text[:-1]
        if _SPACED.fullmatch(text):
            text = text.replace(" ", "").replace("'", "")
        if not _PLAIN.fullmatch(text):
            return text, next((style for style, pattern in _GROUPED.items() if pattern.fullmatch(text)), "text")
    mark = "." if "." in text else "," if "," in text else ""
    return text, "?" + mark if _EITHER_WAY.fullmatch(text) else mark


def is_number(text: str) -> bool:
    return _classify(text)[1] != "text"


def number_styles(values: Iterable[Any]) -> frozenset[str]:
    """How the numbers among the texts in `values` are written, as evidence for `parse_numbers`."""
    return frozenset(_classify(value)[1] for value in values if isinstance(value, str))


def parse_numbers(
    values: Sequence[Any] | np.ndarray,
    label: str | None,
    decimal: str | None = None,
    seen: frozenset[str] = frozenset(),
    beside: frozenset[str] = frozenset(),
) -> np.ndarray:
    """Turn one column of numbers, texts and nulls into float64, with NaN for whatever is no number.

    A value such as "1,234" is read as `decimal` ("point" or "comma") says, or else as the rest of its column is
    written, or the columns beside it. Where these do not settle it, an `InputError` names `label`; with no
    label, for a look that decides no height, the mark is a decimal one.
    `seen` and `beside` are the `number_styles` of more of this column, and of the other columns.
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
    return float(value) if isinstance(value, (Real, Decimal)) and not isinstance(value, bool) else math.nan


def is_decimal_mark(mark: str, decimal: str | None, styles: frozenset[str], beside: frozenset[str]) -> bool | None:
    """Whether `mark` before three digits is a decimal mark; None if nothing tells."""
    if decimal is not None:
        return (decimal == "point") == (mark == ".")
    other = "," if mark == "." else "."
    for_it, against = {mark, f"1{other}000"}, {f"1{mark}000"}
    # One column has one convention, but a table may mix them, so the other mark beside it proves nothing.
    for evidence, contrary in ((styles, against | {other}), (beside, against)):
        if evidence & (for_it | contrary):
            if evidence & for_it and evidence & contrary:
                return True if mark == "." and not evidence & against else None
            return bool(evidence & for_it)
    return True if mark == "." and "," not in beside else None
