"""A job's options as a record, and as the command that repeats the job."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from ._messages import plain
from .options import Options, flag_of


def settings_of(options: Options) -> dict[str, Any]:
    """Every option that bears on the heights, by keyword, in JSON's types."""
    groups = (options.read, options.terrain, options.grid, options.method)
    return {item.name: plain(getattr(group, item.name)) for group in groups for item in fields(group)}


def command_for(words: Sequence[Any], options: Options) -> str:
    """The shell command of `words`, such as ``["dem", source]``, with a flag for each option not at its default."""
    line = ["rbfpu", *(_word(word) for word in words)]
    for group in (options.read, options.terrain, options.grid, options.method, options.output):
        for item in fields(group):
            value, flag = plain(getattr(group, item.name)), flag_of(item.name)
            if value == plain(item.default) or (value is True and item.metadata.get("action") != "store_true"):
                continue
            if value is True:
                line.append(flag)
            elif item.metadata.get("action") == "append":
                line += [word for each in value for word in (flag, _word(each))]
            elif "nargs" in item.metadata:
                line += [flag, *map(_word, value)]
            else:
                line += [flag, ",".join(map(_word, value)) if isinstance(value, list) else _word(value)]
    return shlex.join(line)


def _word(value: Any) -> str:
    value = plain(value)
    if isinstance(value, list):
        return "<list>"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
