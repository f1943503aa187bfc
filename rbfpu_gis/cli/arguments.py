"""Flags, made from the fields of the option dataclasses."""

from __future__ import annotations

import argparse
import os
from collections.abc import Collection
from dataclasses import fields
from typing import Any

from ..core.options import GridOptions, MethodOptions, OutputOptions, ReadOptions, RunOptions, TerrainOptions, flag_of
from ..core.options.inputs import KEYS, MAIN_ROLES, ROLES, SUPPORTING_ROLES, parse_input
from ..core.runtime.errors import OptionError

#: The dataclasses under each heading of the help.
HEADINGS: dict[str, tuple[type, ...]] = {
    "input": (ReadOptions, TerrainOptions),
    "grid": (GridOptions,),
    "method": (MethodOptions,),
    "output": (OutputOptions,),
    "run": (RunOptions,),
}
_KEYWORDS = "option_keywords"
#: The options that take any number of files, and so a pattern.
_FILE_LISTS = (*SUPPORTING_ROLES, "checkpoints", "replace")


def add_group(
    parser: argparse.ArgumentParser,
    title: str,
    *classes: type,
    without: Collection[str] = (),
    switches: Collection[str] = (),
) -> argparse._ArgumentGroup:
    """Add a flag for each field of `classes`, but for those in `without`. Those in `switches` take no value."""
    group = parser.add_argument_group(title)
    items = [item for declared in classes for item in fields(declared) if item.name not in without]
    for item in items:
        argument = dict(item.metadata)
        if item.name in switches:
            argument = {"help": argument["help"], "action": "store_true"}
        if "type" in argument and item.default not in (None, ()) and "default" not in argument["help"]:
            values: Any = item.default if isinstance(item.default, tuple) else (item.default,)
            argument["help"] += f" (default: {' '.join(f'{value:g}' for value in values)})"
        argument["help"] = argument["help"].replace("%", "%%")
        group.add_argument(flag_of(item.name), default=None, **argument)  # the dataclass alone holds the default
    parser.set_defaults(**{_KEYWORDS: (*(parser.get_default(_KEYWORDS) or ()), *(item.name for item in items))})
    return group


def add_options(
    parser: argparse.ArgumentParser, *, without: Collection[str] = (), switches: Collection[str] = ()
) -> None:
    """Add the flags of every group of `Options`, and --json and --quiet."""
    for title, classes in HEADINGS.items():
        group = add_group(parser, title, *classes, without=without, switches=switches)
    add_switches(group)


def add_switches(group: argparse._ArgumentGroup) -> None:
    """Add --json and --quiet."""
    group.add_argument("--json", action="store_true", help="print the summary as JSON, on standard output")
    group.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def add_inputs(parser: argparse.ArgumentParser, text: str = "a vector file, a table of points, or LiDAR") -> None:
    """Add the positional inputs, with the help `text`, and --input."""
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help=text)
    parser.add_argument(
        "--input",
        action="append",
        nargs="+",
        default=[],
        metavar=("PATH", "KEY=VALUE"),
        help="an input with its own settings, which overrule the flags; repeatable. "
        f"Keys: role ({', '.join(ROLES[1:])}), {', '.join(flag_of(key)[2:] for key in KEYS[1:])}. "
        "Example: --input sea.csv depth=yes error=0.2",
    )


def inputs(arguments: argparse.Namespace, keep_patterns: bool = False) -> list[Any]:
    """The positional inputs, followed by those of --input. With `keep_patterns`, main inputs are not expanded."""
    found: list[Any] = list(arguments.inputs) if keep_patterns else _expanded(arguments.inputs)
    for path, *words in arguments.input:
        if "=" in path and path.partition("=")[0].replace("-", "_") in KEYS and not os.path.lexists(path):
            raise OptionError(f"--input needs a path before {path}, as in --input FILE {path}.")
        is_kept = parse_input(path, words, path).role in MAIN_ROLES and keep_patterns
        found += [parse_input(file, words, file) for file in ([path] if is_kept else _expanded([path]))]
    if not found and not arguments.breaklines:
        raise OptionError("There is no input. Give at least one file, by itself or with --input.")
    return found


def keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags from `add_group` and `add_options` that were given, as keywords of the Python functions."""
    given = {name: value for name in getattr(arguments, _KEYWORDS) if (value := getattr(arguments, name)) is not None}
    for name in given.keys() & {*_FILE_LISTS, "base", "like"}:
        is_list = isinstance(given[name], list)
        files = _expanded(given[name] if is_list else [given[name]])
        if name not in _FILE_LISTS and len(files) > 1:
            raise OptionError(f"{flag_of(name)} takes one file, but {given[name]} matches {len(files)}.")
        given[name] = files if is_list or len(files) > 1 else files[0]
    return given


def _expanded(words: list[str]) -> list[str]:
    """The files that the words stand for. On Windows no shell has expanded their wildcards."""
    from ..io.patterns import expand

    return [file for word in words for file in expand(word)]
