"""Flags, made from the fields of the option dataclasses."""

from __future__ import annotations

import argparse
import os
from dataclasses import Field, fields
from typing import Any

from ..core.options import OUTPUTS, Options, flag_of, options_of
from ..core.options.declare import flag_arguments
from ..core.options.inputs import KEYS, parse_input
from ..core.options.roles import MAIN_ROLES, ROLES, SUPPORTING_ROLES
from ..core.runtime.errors import OptionError

#: The heading in the help of each group of `Options`, in their order there.
_HEADINGS = {
    "test": "test",
    "checks": "checkpoints",
    "read": "input",
    "terrain": "input",
    "grid": "grid",
    "method": "method",
    "output": "output",
    "run": "run",
}
#: The options that take any number of files, and so a pattern.
_FILE_LISTS = (*SUPPORTING_ROLES, "checkpoints", "replace")


def add_options(parser: argparse.ArgumentParser, command: str) -> None:
    """Add a flag for each option that the `command` takes, and --json and --quiet."""
    taken = options_of(command)
    groups: dict[str, argparse._ArgumentGroup] = {}
    for name, heading in _HEADINGS.items():
        for item in fields(getattr(Options(), name)):
            if item.name in taken:
                groups[heading] = groups.get(heading) or parser.add_argument_group(heading)
                # The declaration alone holds the default.
                groups[heading].add_argument(flag_of(item.name), default=None, **_arguments(item, command))
    groups["run"].add_argument("--json", action="store_true", help="print the summary as JSON, on standard output")
    groups["run"].add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _arguments(option: Field[Any], command: str) -> dict[str, Any]:
    """Return the keywords of ``add_argument`` for an `option`. In a batch an output is named after its input."""
    arguments = flag_arguments(option, command)
    if command == "batch" and option.name in OUTPUTS:
        arguments = {"help": arguments["help"], "action": "store_true"}
    if "type" in arguments and option.default not in (None, ()) and "default" not in arguments["help"]:
        values: Any = option.default if isinstance(option.default, tuple) else (option.default,)
        arguments["help"] += f" (default: {' '.join(f'{value:g}' for value in values)})"
    return arguments | {"help": arguments["help"].replace("%", "%%")}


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
        f"Keys: role ({', '.join(list(ROLES)[1:])}), {', '.join(flag_of(key)[2:] for key in KEYS[1:])}. "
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


def options(arguments: argparse.Namespace) -> Options:
    """The options that the flags from `add_options` give."""
    given = {name: value for name in options_of(arguments.command) if (value := getattr(arguments, name)) is not None}
    for name in given.keys() & {*_FILE_LISTS, "base", "like"}:
        is_list = isinstance(given[name], list)
        files = _expanded(given[name] if is_list else [given[name]])
        if name not in _FILE_LISTS and len(files) > 1:
            raise OptionError(f"{flag_of(name)} takes one file, but {given[name]} matches {len(files)}.")
        given[name] = files if is_list or len(files) > 1 else files[0]
    return Options.from_keywords(arguments.command, **given)


def _expanded(words: list[str]) -> list[str]:
    """The files that the words stand for. On Windows no shell has expanded their wildcards."""
    from ..io.patterns import expand

    return [file for word in words for file in expand(word)]
