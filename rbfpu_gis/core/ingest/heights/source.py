"""Choosing the source of a layer's heights: one of its attribute fields, or Z, the third coordinate of its geometry.

`z_field` is the option in which the user names the field. It may hold several names, for layers that differ.
"""

from __future__ import annotations

import difflib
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

from ...runtime.errors import InputError
from ...runtime.messages import Message
from ...runtime.notices import Notice
from .names import (
    UNIT_WORDS,
    find_name,
    is_decoy_name,
    is_height_name,
    is_other_name,
    is_vague_name,
    likeliest_heights,
    unit_in,
)
from .numerals import find_sentinels, is_number, parse_numbers
from .plausibility import counts_rows, why_not_terrain
from .raw import RawLayer

#: Number of values of a text field that are examined to tell numbers from words. More would slow the reading of layers
#: with many fields.
TEXT_SAMPLE = 200
#: Difference below which Z and a field agree. It allows for a field that is rounded to whole units.
AGREEMENT_TOLERANCE = 0.51
#: Greatest number of names that a message lists.
MAX_NAMES_LISTED = 30


class NoHeights(InputError):
    """Raised if nothing in a layer is clearly a height. In a file of several layers, such a layer may be skipped."""


def listed(names: Iterable[str]) -> str:
    """Return the names separated by commas for a message, shortened if there are many, or "none"."""
    names = list(names)
    return ", ".join(names[:MAX_NAMES_LISTED]) + (", ..." if len(names) > MAX_NAMES_LISTED else "") or "none"


def require_named_field(layers: Sequence[RawLayer], z_field: Sequence[str]) -> None:
    """Raise an error if no layer has any of the fields in `z_field`.

    It is no error if only some layers lack them: `choose_source` then finds those layers' heights by itself.
    """
    names = list(dict.fromkeys(name for raw in layers for name in (*raw.fields, raw.z_name) if name))
    if not z_field or any(find_name(wanted, [*names, "Z"]) for wanted in z_field):
        return
    if any(find_name(wanted, with_embedded_fields(raw, z_field).fields) for raw in layers for wanted in z_field):
        return
    close = difflib.get_close_matches(z_field[0].casefold(), [name.casefold() for name in names], n=1)
    cure = (
        Message("Did you mean [[z_field {field}]]?", field=find_name(close[0], names))
        if close
        else Message("Name one of them with [[z_field]].")
    )
    if not all(name.isascii() for name in names):
        cure += Message(" If the names look garbled, give [[encoding]].")
    where = listed(raw.name for raw in layers)
    raise InputError(f"There is no field {' or '.join(z_field)} in {where}. The fields are: {listed(names)}. " + cure)


def choose_source(
    raw: RawLayer, z_field: Sequence[str] = (), decimal: str | None = None, depth: bool = False
) -> tuple[str | None, list[Notice]]:
    """Return the field that holds the layer's heights, or None for Z, and notices about the choice.

    The first of these that exists is chosen:

    1. The first name in `z_field` that the layer has, in any letter case. The name "Z" means the geometry's Z.
    2. Z, unless it is blank or a field holds heights that Z lacks.
    3. The only field that is named as a height, not counting constants, row numbers, and a base station's height.
    4. The only field whose values look like terrain.

    Otherwise an `InputError` lists the fields. `decimal` and `depth` are the options of those names.
    """
    if raw.z_name is not None:
        return None, []
    z = raw.xyz[:, 2]
    for wanted in z_field:
        if (name := find_name(wanted, raw.fields)) is not None:
            return name, []
        if wanted.strip().upper() == "Z" and not np.isnan(z).all():
            return None, []
    has_z = real_z(z) & (not is_above_ground(raw))
    named = [name for name, values in raw.fields.items() if is_height_name(name) and holds_numbers(values)]
    named = likeliest_heights(named, lambda name: _is_constant(raw.fields[name]), depth)
    if has_z.any():
        return _z_or_field(raw, has_z, named, decimal)
    # A coverage names its row numbers after the layer, as in CONTOUR_. But contours may have the levels 1, 2 and 3.
    counters = [name for name in named if is_vague_name(name) and counts_rows(_numbers(raw, name, decimal))]
    candidates, rejections = [name for name in named if name not in counters], ""
    # If the height field is there but empty, the other numeric fields hold something else.
    if not any(is_height_name(name) for name in raw.fields if name not in counters):
        candidates, rejections = _unnamed_candidates(raw, counters)
    if counters and not candidates:
        message = Message(
            "{name}: heights are from the field {field}, which counts up as row numbers do. Name another with "
            "[[z_field]], or confirm it with [[z_field {field}]].",
            name=raw.name,
            field=counters[0],
        )
        return counters[0], [Notice("height_source", message)]
    named = [name for name in named if name not in counters]
    if not candidates:
        flat: str = "it has no Z"
        if real_z(z).any():
            flat = Message("its Z is measured from the ground (if it is not, give [[z_field Z]])")
        elif (z == 0).any():
            flat = Message("its Z is zero throughout (if that is meant, give [[z_field Z]])")
        is_shapefile = ".shp" in raw.name.lower()
        no_fields = "It has no fields at all" + ("; a shapefile keeps them in its .dbf." if is_shapefile else ".")
        raise NoHeights(
            Message("{name} has no heights: {z}, and no field looks like one. ", name=raw.name, z=flat)
            + rejections
            + (
                Message("Its fields are: {fields}. Name the right one with [[z_field]].", fields=listed(raw.fields))
                if raw.fields
                else no_fields
            )
            + _encoding_hint(raw, raw.fields)
        )
    columns = (_numbers(raw, name, decimal) for name in candidates)
    first = next(columns)
    if not all(np.array_equal(first, column, equal_nan=True) for column in columns):
        raise (InputError if named else NoHeights)(
            Message(
                "{name} has several fields that may hold the heights: {candidates}. Name the right one with "
                "[[z_field]]. All its fields are: {fields}.",
                name=raw.name,
                candidates=listed(candidates),
                fields=listed(raw.fields),
            )
            + _encoding_hint(raw, raw.fields)
        )
    reason = "" if named else ", the only one that can hold them"
    lacking = f" has no field {' or '.join(z_field)}" if z_field else ""
    text = f"{raw.name}{lacking}: heights are from the field {candidates[0]}{reason}."
    text += _encoding_hint(raw, candidates[:1])
    return candidates[0], [Notice("height_source", text, warning=bool(z_field) and not named)]


def with_hidden_heights(raw: RawLayer, z_field: Sequence[str]) -> RawLayer:
    """Return the layer with the heights that are embedded in its texts as fields, if it has no plainer heights."""
    if raw.z_name is not None or any(find_name(wanted, [*raw.fields, "Z"]) for wanted in z_field):
        return raw
    is_named = any(is_height_name(name) and holds_numbers(values) for name, values in raw.fields.items())
    is_plain = is_named or (real_z(raw.xyz[:, 2]).any() and not is_above_ground(raw))
    return raw if is_plain and not z_field else with_embedded_fields(raw, z_field)


def is_above_ground(raw: RawLayer) -> bool:
    """Return whether a layer from KML says that all its Z are measured from the ground, and not from sea level."""
    modes = raw.fields.get("altitudeMode", ())
    return len(modes) > 0 and all(isinstance(mode, str) and mode.startswith("relativeTo") for mode in modes)


def _is_constant(values: Any) -> bool:
    """Return whether all the numbers in a field are the same."""
    numbers = parse_numbers(values, None)
    return len(np.unique(numbers[~np.isnan(numbers) & ~find_sentinels(numbers)])) < 2


def _unnamed_candidates(raw: RawLayer, excluded: Sequence[str]) -> tuple[list[str], str]:
    """Return the fields that could hold the heights though their names do not say so, and why others cannot.

    Numbers that come with a unit of length, as in "120 m" or in the "_uom" field of GML, need no further proof.
    """
    numeric = [name for name in raw.fields if name not in excluded and _may_be_heights(raw, name)]
    reasons = dict.fromkeys(numeric)
    for name in numeric:
        texts = (*islice(raw.fields[name], TEXT_SAMPLE), *islice(raw.fields.get(f"{name}_uom", ()), TEXT_SAMPLE))
        if any(isinstance(text, str) and unit_in(text) for text in texts):
            continue
        numbers = parse_numbers(raw.fields[name], None)
        reasons[name] = why_not_terrain(raw, np.where(find_sentinels(numbers), np.nan, numbers))
    rejections = [f"The values of {name} are not taken, since {why}. " for name, why in reasons.items() if why]
    return [name for name in numeric if reasons[name] is None], "".join(rejections[:3])


def real_z(z: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are surely heights: neither blank, nor zero, nor a code for no height."""
    return np.isfinite(z) & (z != 0) & ~find_sentinels(z)


def _encoding_hint(raw: RawLayer, names: Iterable[str]) -> str:
    """Return advice to add to a message that lists these field `names`, if they may have been decoded wrongly."""
    is_doubtful = raw.guessed_encoding and not all(name.isascii() for name in names)
    return Message(" If a name looks garbled, give [[encoding]].") if is_doubtful else ""


def _z_or_field(
    raw: RawLayer, has_z: np.ndarray, named: list[str], decimal: str | None
) -> tuple[str | None, list[Notice]]:
    """Choose between Z and the fields `named` as heights, for a layer whose vertices marked in `has_z` have a Z.

    A field is chosen if it agrees with Z and has more heights, or if it is the only one and varies where Z is constant.
    Otherwise Z is chosen, with a warning if the fields disagree with it.
    """
    z = raw.xyz[:, 2]
    differing = []
    for name in named:
        values = raw.per_vertex(_numbers(raw, name, decimal))
        known = ~np.isnan(values) & ~find_sentinels(values)
        if not values[known].any():
            continue
        agrees = bool(np.all(np.abs(values - z)[known & has_z] < AGREEMENT_TOLERANCE))
        fills_gaps = agrees and np.count_nonzero(known & (values != 0)) > np.count_nonzero(has_z)
        if fills_gaps or (not agrees and len(named) == 1 and np.ptp(z[has_z]) == 0 < np.ptp(values[known])):
            return name, [Notice("height_source", f"{raw.name}: heights are from the field {name}.", warning=False)]
        if agrees:
            return None, []
        differing.append(name)
    if not differing:
        return None, []
    message = Message(
        "{name}: heights are from the geometry's Z, which differs from the field {fields}. Give "
        "[[z_field {field}]] to use the field, or [[z_field Z]] to confirm.",
        name=raw.name,
        fields=listed(differing),
        field=differing[0],
    )
    return None, [Notice("height_source", message)]


def _numbers(raw: RawLayer, name: str, decimal: str | None) -> np.ndarray:
    """Return the values of the field `name` as numbers."""
    return parse_numbers(raw.fields[name], f"{raw.name}, field {name}", decimal)


def holds_numbers(values: Any) -> bool:
    """Return whether a field has any value and at least half of its values are numbers, even if stored as text."""
    if isinstance(values, np.ndarray) and values.dtype.kind not in "OU":
        return values.dtype.kind in "fiu" and not np.isnan(values).all()
    votes = []
    for value in values:
        if isinstance(value, str):
            if value.strip():
                votes.append(is_number(value))
        elif value is not None and not (isinstance(value, float) and np.isnan(value)):
            votes.append(not np.isnan(parse_numbers([value], None)[0]))
        if len(votes) == TEXT_SAMPLE:
            break
    return bool(votes) and 2 * sum(votes) >= len(votes)


def _may_be_heights(raw: RawLayer, name: str) -> bool:
    """Return whether a field that is not named as a height could hold heights.

    It must be numeric, and be neither a constant, nor a flag of 0 and 1, nor a serial number.
    """
    values = raw.fields[name]
    if is_other_name(name) or not holds_numbers(values):
        return False
    numbers = parse_numbers(values, None)
    numbers = np.sort(numbers[~np.isnan(numbers) & ~find_sentinels(numbers)])
    if len(numbers) < 2:
        return len(values) == 1
    # Contours may well have the levels 101, 102 and 103, but on points such values are serial numbers.
    counts_up = len(numbers) > 2 and (raw.sizes is None or numbers[0] in (0, 1)) and np.all(np.diff(numbers) == 1)
    return numbers[0] != numbers[-1] and not counts_up and not np.isin(numbers, (0, 1)).all()


# Finding heights inside text fields: OpenStreetMap's tags, JSON, and the descriptions of KML placemarks.
#
# An embedded field is a key that recurs in such texts with a number after it, as in ``"ele"=>"120"``, ``Elevation: 120
# m``, ``<td>ELEV</td><td>120</td>`` or ``Contour 120``.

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
