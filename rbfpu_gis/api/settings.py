"""A job's options as a record, and as the command that repeats the job."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import Field, fields
from itertools import takewhile
from typing import Any

from .. import __version__
from ..core.dem.raster_format import provenance_tags
from ..core.options import Options, flag_of
from ..core.options.inputs import (
    POLYGON_ROLES,
    SUPPORTING_ROLES,
    Input,
    input_record,
    input_words,
    is_plain,
    names_by_role,
)
from ..io.files import as_path
from .messages import plain
from .shell import join_command
from .sources import supporting_inputs

SOFTWARE = f"rbfpu-gis {__version__}"


def settings_of(options: Options, name: Callable[[Any], Any] = plain) -> dict[str, Any]:
    """Every option that bears on the heights, by keyword, in JSON's types. Files are called by their `name`."""
    groups = (options.read, options.terrain, options.grid, options.method)
    settings = {item.name: _value(group, item) for group in groups for item in fields(group)}
    rasters = {key: name(source) for key in ("like", "base") if (source := getattr(options.grid, key)) is not None}
    return settings | _supporting(options, name) | rasters


def input_records(inputs: Sequence[Input], options: Options) -> list[dict[str, Any]]:
    """The name, role and settings of the main `inputs` and of the supporting ones, in JSON's types."""
    return [plain(input_record(item, name_of(item))) for item in (*inputs, *supporting_inputs(options))]


def tags_for(inputs: Sequence[Input], options: Options) -> dict[str, str]:
    """How a raster was made. Files go by their names alone: a DEM is handed on, and its folders are not."""
    settings = settings_of(options, name_of)
    return provenance_tags(SOFTWARE, [name_of(item) for item in inputs], settings, input_records(inputs, options))


def command_for(command: str, inputs: Sequence[Input], words: Sequence[Any], options: Options) -> str:
    """The shell command that has the main `inputs`, then `words`, then a flag for each option not at its default."""
    # The order of the inputs decides the DEM's CRS, and those of --input come after the others.
    leading = list(takewhile(is_plain, inputs))
    line = ["rbfpu", command, *map(_word, leading)]
    line += [word for item in inputs[len(leading) :] for word in _input_flag(item)]
    line += map(_word, words)
    for group in (options.read, options.terrain, options.grid, options.method, options.output):
        for item in fields(group):
            value, flag = _value(group, item), flag_of(item.name)
            if item.name in SUPPORTING_ROLES:
                line += _role_flags(item.name, options)
                continue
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
    return join_command(line)


def _input_flag(item: Input) -> list[str]:
    return ["--input", _word(item), *input_words(item)]


def _role_flags(role: str, options: Options) -> list[str]:
    """The flags for the supporting inputs of one role: the role's own flag where that can say it all."""
    inputs = [item for item in supporting_inputs(options) if item.role == role]
    if any(item.settings for item in inputs) or (len(inputs) > 1 and role in POLYGON_ROLES):
        return [word for item in inputs for word in _input_flag(item)]
    return [word for item in inputs for word in (flag_of(role), _word(item))]


def _supporting(options: Options, name: Callable[[Input], Any]) -> dict[str, Any]:
    """The options of the supporting roles, with each input called by its `name`."""
    return names_by_role([(item.role, name(item)) for item in supporting_inputs(options)])


def _value(group: Any, item: Field[Any]) -> Any:
    """As the command line would give it, so that ``resolution=2`` and ``--resolution 2`` are one setting."""
    value = plain(getattr(group, item.name))
    return float(value) if item.metadata.get("type") is float and isinstance(value, int) else value


def _word(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return "<list>"
    value = plain(value)
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def name_of(source: Any) -> str:
    """The name of a file without its folder, or the type of data in memory."""
    path = as_path(source)
    return path.name if path else plain(source)
