"""A job's options as a record, and as the command that repeats the job."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import Field, fields
from typing import Any

from .. import __version__
from ..core.dem.raster_format import provenance_tags
from ..core.options import Options, flag_of
from ..io.files import as_path
from .messages import plain

SOFTWARE = f"rbfpu-gis {__version__}"
#: The options of the grid that name a file.
FILE_OPTIONS = ("like", "boundary", "lakes")


def settings_of(options: Options) -> dict[str, Any]:
    """Every option that bears on the heights, by keyword, in JSON's types."""
    groups = (options.read, options.terrain, options.grid, options.method)
    return {item.name: _value(group, item) for group in groups for item in fields(group)}


def tags_for(sources: Sequence[Any], options: Options) -> dict[str, str]:
    """How a raster was made. Files go by their names alone: a DEM is handed on, and its folders are not."""
    settings = settings_of(options)
    settings |= {name: _name(value) for name in FILE_OPTIONS if (value := getattr(options.grid, name)) is not None}
    return provenance_tags(SOFTWARE, [_name(source) for source in sources], settings)


def command_for(words: Sequence[Any], options: Options) -> str:
    """The shell command of `words`, such as ``["dem", source]``, with a flag for each option not at its default."""
    line = ["rbfpu", *(_word(word) for word in words)]
    for group in (options.read, options.terrain, options.grid, options.method, options.output):
        for item in fields(group):
            value, flag = _value(group, item), flag_of(item.name)
            if value == plain(item.default) or (value is True and item.metadata.get("action") != "store_true"):
                continue
            if value is True:
                line.append(flag)
            elif item.metadata.get("action") == "append":
                line += [word for each in value for word in (flag, _word(each))]
            elif "nargs" in item.metadata:
                line += [flag, *(str(number).removesuffix(".0") for number in getattr(group, item.name))]
            else:
                line += [flag, ",".join(map(_word, value)) if isinstance(value, list) else _word(value)]
    return shlex.join(line)


def _value(group: Any, item: Field[Any]) -> Any:
    """As the command line would give it, so that ``resolution=2`` and ``--resolution 2`` are one setting."""
    value = plain(getattr(group, item.name))
    return float(value) if item.metadata.get("type") is float and isinstance(value, int) else value


def _word(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return "<list>"
    value = plain(value)
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _name(source: Any) -> str:
    path = as_path(source)
    return path.name if path else f"<{type(source).__name__}>"
