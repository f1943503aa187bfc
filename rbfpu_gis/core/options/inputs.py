"""An input with a role and reading options of its own, and the KEY=VALUE words that state them.

A *role* is what an input says about the ground (see `roles`). A *setting* is one of an input's own options, which
overrules the job's option of the same name for that input.
"""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NoReturn

from ..runtime.errors import OptionError
from ..runtime.messages import Mention, Message, join, message_of
from .declare import invalid, require_positive
from .reading import ReadOptions
from .roles import POLYGON_ROLES, ROLES, SUPPORTING_ROLES

_READING = {item.name: item for item in fields(ReadOptions)}
#: The keys of an input's role and settings.
KEYS = ("role", *_READING, "heights", "error", "error_field")
#: The keys that may be given several times.
_REPEATABLE = frozenset(name for name, item in _READING.items() if item.metadata.get("action") == "append")
#: The keys whose values are numbers.
_NUMERIC = frozenset(name for name, item in _READING.items() if item.metadata.get("type") is float) | {"error"}
#: The keys whose values are yes or no.
_SWITCHES = frozenset(("depth", "heights"))
_YES_OR_NO = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_ERROR_KEYS = ("error", "error_field")
_HEIGHT_KEYS = ("z_field", "depth", "z_scale", "z_offset", "nodata", *_ERROR_KEYS)
#: The job's options that pick things out of the main inputs' files, and so do not apply to a supporting input.
_FOR_MAIN_INPUTS = ("z_field", "layer", "where", "columns")


@dataclass(frozen=True)
class InputOptions(ReadOptions):
    """All that says how one input is read: the job's reading options, overruled by the input's settings.

    `role`, `heights`, `error` and `error_field` are as in `Input`. `own` holds the keys of its settings. `threads` is
    how many may parse the input, or None for one on each core. `is_supporting` is as in `Features`.
    """

    role: str = "auto"
    heights: bool | None = None
    error: float | None = None
    error_field: str | None = None
    own: frozenset[str] = frozenset()
    threads: int | None = 1
    is_supporting: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("error", self.error, or_zero=True)
        if self.error_field is not None and not (isinstance(self.error_field, str) and self.error_field.strip()):
            raise invalid("error_field", f"must be the name of a field, not {self.error_field!r}.")

    def follows(self, key: str) -> bool:
        """Return whether the job's option `key` applies to this input."""
        return key not in self.own and not _is_withheld(key, self.role)

    def reworded(self, source: object) -> Message:
        """Return a message about this input, naming its setting wherever the job's option would not reach it."""

        def word(part: str | Mention) -> object:
            if not isinstance(part, Mention) or part.key not in _READING or self.follows(part.key):
                return part
            value = part.value or ("yes" if part.key == "depth" else "")
            return Message("[[input]]'s {word}", word=_dashed(part.key) + (f"={value}" if value else ""))

        return join("", map(word, message_of(source).parts))


class Input:
    """One input with a role and reading options of its own, which overrule those of the job.

    None leaves an option as the job has it. The job's `z_field`, `layer`, `where` and `columns` are meant for the main
    inputs, and do not reach an input with the role breaklines or a later one, except that lakes follow `z_field`.

    Parameters
    ----------
    source : path, GeoDataFrame, DataFrame, (n, 3) array or Shapely geometry
        The data. One file may be the source of several inputs.
    role : str, optional
        What the input says about the ground: "points", "contours", "bands", "tin", "breaklines", "cliffs",
        "streams", "sinks", "shoreline", "lakes" or "boundary". By default it is guessed.
    z_field, layer, where, columns, encoding, decimal, source_crs, depth, z_scale, z_offset, nodata, classes : optional
        As for `make_dem`. This `source_crs` always overrules the CRS that the input states.
    band : int, optional
        The band with the heights, if the source is the DEM that is filled, updated or tested.
    heights : bool, optional
        False uses lines or lakes without their heights. True says that the heights are right, even if they lie far
        from those of the other data.
    error : float, optional
        The standard error of the input's heights, in their own unit, that is, before `z_scale`.
    error_field : str, optional
        The field or column with each feature's standard error, in the same unit. `error` fills its blanks.

    Raises
    ------
    OptionError
        For an unknown keyword or role, a wrong value, or an option that the role has no use for.

    Examples
    --------
    >>> Input("sea.csv", depth=True, z_scale=0.3048, error=0.2)
    Input('sea.csv', depth=True, z_scale=0.3048, error=0.2)
    """

    def __init__(
        self,
        source: Any,
        *,
        role: str | None = None,
        z_field: str | Iterable[str] | None = None,
        layer: str | Iterable[str] | None = None,
        where: str | None = None,
        columns: str | Iterable[str | int] | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        source_crs: Any = None,
        depth: bool | None = None,
        z_scale: float | None = None,
        z_offset: float | None = None,
        nodata: float | Iterable[float] | None = None,
        classes: str | int | Iterable[int] | None = None,
        band: int | None = None,
        heights: bool | None = None,
        error: float | None = None,
        error_field: str | None = None,
        **unknown: NoReturn,
    ) -> None:
        given = {key: value for key, value in locals().items() if key in KEYS[1:] and value is not None}
        for key in unknown:
            raise OptionError(f"An input has no option {key}. {_suggestion(key, KEYS, 'options')}")
        if isinstance(source, Input):
            raise OptionError("The source of an Input cannot be another Input. Give all its options in one.")
        self.source, self.role = source, "auto" if role is None else role
        if str(self.role) not in ROLES:
            raise OptionError(f"There is no role {role}. {_suggestion(str(role), list(ROLES)[1:], 'roles')}")
        for key in sorted(given.keys() & _SWITCHES):
            if str(given[key]).lower() not in _YES_OR_NO:
                raise invalid(key, f"must be yes or no, not {given[key]!r}.")
            given[key] = _YES_OR_NO[str(given[key]).lower()]
        if given.get("heights") is False and self.role == "auto":
            self.role = "breaklines"
        if given.get("heights") is False and (ROLES[self.role].heights == "needed" or "z_field" in given):
            raise invalid("heights", "cannot be no for an input that has a z-field, or whose role needs heights.")
        checked = InputOptions(**given)
        #: The input's own options by key, checked and normalised.
        self.settings: dict[str, Any] = {key: getattr(checked, key) for key in KEYS if key in given}
        self.settings |= {key: float(self.settings[key]) for key in given.keys() & _NUMERIC - _REPEATABLE}
        for key in self.settings:
            if key in _unsuited_keys(self.role):
                raise invalid(key, f"has no meaning for the role {self.role}. Leave it out.")

    def __repr__(self) -> str:
        stated = ({} if self.role == "auto" else {"role": self.role}) | self.settings
        return f"Input({', '.join([repr(self.source), *(f'{key}={value!r}' for key, value in stated.items())])})"


def as_input(source: Any, role: str = "auto") -> Input:
    """Return `source` as an `Input`. A `role` other than "auto" is that of the option in which it was given."""
    if not isinstance(source, Input):
        return Input(source, role=role)
    if role in ("auto", source.role):
        return source
    if source.role != "auto":
        raise invalid(role, f"cannot take an input with the role {source.role}. Put that among the inputs.")
    return Input(source.source, role=role, **source.settings)


def is_plain(item: Input) -> bool:
    """Return whether an input has neither a role nor any setting."""
    return item.role == "auto" and not item.settings


def options_for(item: Input, job: ReadOptions, threads: int | None = 1) -> InputOptions:
    """Return the options by which `item` is read in a job with the reading options `job`."""
    inherited = {key: getattr(job, key) for key in _READING if not _is_withheld(key, item.role)}
    own, is_supporting = frozenset(item.settings), item.role in SUPPORTING_ROLES
    values = inherited | item.settings
    return InputOptions(**values, role=item.role, own=own, threads=threads, is_supporting=is_supporting)


def parse_input(source: Any, words: Iterable[str], name: str) -> Input:
    """Return the input that KEY=VALUE `words` describe, or raise an `OptionError` that calls it `name`.

    A key is written with dashes or underscores. A value is all that follows the first equals sign.
    """
    try:
        given: dict[str, Any] = {}
        for key, value in map(_parse_word, words):
            if key in _REPEATABLE:
                given.setdefault(key, []).append(value)
            elif key in given:
                raise invalid(key, "is given twice. To read the input in two ways, give the input twice.")
            else:
                given[key] = value
        return Input(source, **given)
    except OptionError as error:
        parts = [
            _dashed(part.key) if isinstance(part, Mention) and part.as_keyword else part
            for part in message_of(error).parts
        ]
        raise OptionError(Message("[[input]] {name}: {reason}", name=name, reason=join("", parts))) from None


def input_words(item: Input) -> list[str]:
    """Return the KEY=VALUE words from which `parse_input` makes `item` again."""
    words = [] if item.role == "auto" else [f"role={item.role}"]
    for key, value in item.settings.items():
        words += [f"{_dashed(key)}={_text(each)}" for each in (value if key in _REPEATABLE else [value])]
    return words


def input_record(item: Input, name: str) -> dict[str, Any]:
    """Return an input's `name`, role and settings in JSON's types, for a raster's tags. No folder is named."""
    record = {"name": name, "role": item.role, **item.settings}
    if "source_crs" in record:
        crs = _text(record["source_crs"])
        record["source_crs"] = Path(crs).name if crs.lower().endswith((".prj", ".wkt")) else crs
    return record


def _unsuited_keys(role: str) -> tuple[str, ...]:
    """Return the settings that make no sense for a role."""
    if ROLES[role].heights == "none":
        return _HEIGHT_KEYS
    return _ERROR_KEYS if role in POLYGON_ROLES else ()


def _is_withheld(key: str, role: str) -> bool:
    """Return whether the job's option `key` never applies to an input with this `role`."""
    return role in SUPPORTING_ROLES and key in _FOR_MAIN_INPUTS and (role, key) != ("lakes", "z_field")


def _parse_word(word: str) -> tuple[str, Any]:
    """Return the key and the value of one KEY=VALUE word. A number is converted, and `Input` checks the rest."""
    written, equals, value = word.partition("=")
    key = written.strip().lstrip("-").replace("-", "_").lower()
    if key in KEYS and not value.strip():
        raise invalid(key, f"needs a value, as in {_dashed(key)}={'yes' if key in _SWITCHES else 'VALUE'}.")
    if key not in KEYS and (not equals or any(mark in written for mark in "./\\")):
        raise OptionError(
            Message(
                "{word} is not KEY=VALUE. If it is another input, give it an [[input]] of its own. If it is part of "
                "a value, put the whole value in quotes.",
                word=word,
            )
        )
    if key not in KEYS:
        raise OptionError(f"There is no key {written}. {_suggestion(_dashed(key), map(_dashed, KEYS), 'keys')}")
    try:
        return key, int(value) if key == "band" else float(value) if key in _NUMERIC else value
    except ValueError:
        raise invalid(key, f"must be a number, not {value!r}.") from None


def _suggestion(wrong: str, known: Iterable[str], plural: str) -> str:
    """Return a sentence that names the nearest of the `known` words, or else lists them all."""
    known = list(known)
    close = difflib.get_close_matches(wrong.lower(), known, n=1)
    return f"Did you mean {close[0]}?" if close else f"The {plural} are {', '.join(known)}."


def _dashed(key: str) -> str:
    return key.replace("_", "-")


def _text(value: Any) -> str:
    """Return a setting's value as it is written after the equals sign."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    if isinstance(value, tuple):  # LiDAR classes, or a CRS as an authority and a code
        return (":" if value and isinstance(value[0], str) else ",").join(map(str, value))
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    return value.to_string() if hasattr(value, "to_string") else str(value)
