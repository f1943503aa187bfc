"""Finding heights inside text fields: OpenStreetMap's tags, JSON, and the descriptions of KML placemarks.

An embedded field is a key that recurs in such texts with a number after it, as in ``"ele"=>"120"``,
``Elevation: 120 m``, ``<td>ELEV</td><td>120</td>`` or ``Contour 120``.
"""

from __future__ import annotations

import html
import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from .names import UNIT_WORDS, find_name, is_decoy_name, is_height_name
from .raw import RawLayer

#: Number of texts of a field in which keys are sought. More would slow the reading of layers with many text fields.
KEY_SAMPLE = 200
#: Number of characters of a text that are searched. It bounds the time that a huge description takes.
MAX_TEXT = 20_000

_NEXT_CELL = re.compile(r"</t[dh]>\s*(?:<[^<>]*>\s*)*?<t[dh]\b[^<>]*>", re.IGNORECASE)
_NEXT_LINE = re.compile(r"</?(?:br|tr|p|div|li|h\d)\b[^<>]*>", re.IGNORECASE)
_TAG = re.compile(r"<[^<>]*>")
_UNIT = "|".join(sorted(UNIT_WORDS, key=len, reverse=True))
#: A key of up to four words, then a number with any unit, and then nothing that would continue the number.
_PAIR = re.compile(
    r"(?<![\w:])(?P<key>[^\W\d]\w{0,40}(?:(?:[:.]| \(?)[^\W\d]\w{0,40}\)?){0,3})"
    r"\.?\"?(?:\s{0,9}(?:=>|[:=])\s{0,9}\"?| )"
    rf"(?P<value>[-+\u2212]?\d+(?:[.,']\d+| \d{{3}}\b)*(?:e[-+]?\d+)?(?: ?(?:{_UNIT})\b|')?)(?![\w/:-]|[.,]\d)",
    re.IGNORECASE,
)


def with_embedded_fields(raw: RawLayer, z_field: Sequence[str] = ()) -> RawLayer:
    """Return the layer with a field for each embedded key that is named as a height, or that `z_field` names."""
    found: dict[str, np.ndarray] = {}
    for values in raw.fields.values():
        if isinstance(values, np.ndarray) and values.dtype.kind not in "OU":
            continue
        texts = list(islice((value for value in values if value is not None and value != ""), KEY_SAMPLE))
        counts = Counter(key for text in texts for key in _pairs(text))
        # In free text a key must be the rule, so that one summit called "Hill 60" or "Level 2" makes no field.
        keys = [
            key
            for key, count in counts.items()
            if find_name(key, z_field) or (is_height_name(key) and (2 * count >= len(texts) or _are_tags(texts)))
        ]
        keys = [key for key in keys if find_name(key, [*raw.fields, *found]) is None]
        rows = [_pairs(value) for value in values] if keys else []
        found |= {key: np.array([row.get(key) for row in rows], dtype=object) for key in keys}
    return replace(raw, fields={**raw.fields, **found}) if found else raw


def _are_tags(texts: Iterable[Any]) -> bool:
    """Return whether the values are lists of tags, and not free text."""
    return all(isinstance(text, dict) or (isinstance(text, str) and text.startswith(('"', "{"))) for text in texts)


@lru_cache(maxsize=1024)
def _own_key(key: str) -> str:
    """Return a key without the value of the pair before it, as in "Code: GND Elev: 120"."""
    last = key.rpartition(" ")[2]
    return last if is_height_name(last) and is_height_name(key) and not is_decoy_name(key) else key


def _pairs(value: Any) -> dict[str, str]:
    """Return the text of the number after each key in one value of a field."""
    if isinstance(value, dict):
        value = json.dumps(value, ensure_ascii=False, default=str)
    if not isinstance(value, str):
        return {}
    text = value[:MAX_TEXT]
    if "<" in text or "&" in text:
        text = html.unescape(_TAG.sub("", _NEXT_LINE.sub("\n", _NEXT_CELL.sub("=", text)))).replace("\xa0", " ")
        text = re.sub(r":\s*=", "=", text)
    return {_own_key(match["key"]): match["value"] for match in _PAIR.finditer(text)}
