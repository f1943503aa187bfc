"""Every option, declared once as a field of a dataclass.

The Python functions, the command and the QGIS plugin all fill these dataclasses, which check the values. A field's name
is the option's key: it is the Python keyword, and with dashes it is the command's flag.
"""

from __future__ import annotations

import difflib
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any

from ..runtime.errors import OptionError
from ..runtime.messages import flag_of
from .output import OUTPUTS, OutputOptions, RunOptions
from .reading import ReadOptions
from .surface import GridOptions, MethodOptions, TerrainOptions
from .validation import CheckpointOptions, ValidationOptions

__all__ = [
    "DECLARED",
    "OUTPUTS",
    "GridOptions",
    "MethodOptions",
    "Options",
    "OutputOptions",
    "ReadOptions",
    "RunOptions",
    "TerrainOptions",
    "flag_of",
    "options_of",
]


#: The name of each command's function in Python.
_FUNCTIONS = {"dem": "make_dem", "batch": "batch", "validate": "validate", "fill": "fill_dem"}


@dataclass(frozen=True)
class Options:
    """All the options of a job, by group. Those that its command does not take stay at their defaults."""

    read: ReadOptions = field(default_factory=ReadOptions)
    terrain: TerrainOptions = field(default_factory=TerrainOptions)
    grid: GridOptions = field(default_factory=GridOptions)
    method: MethodOptions = field(default_factory=MethodOptions)
    test: ValidationOptions = field(default_factory=ValidationOptions)
    checks: CheckpointOptions = field(default_factory=CheckpointOptions)
    output: OutputOptions = field(default_factory=OutputOptions)
    run: RunOptions = field(default_factory=RunOptions)

    @classmethod
    def from_keywords(cls, command: str = "dem", /, **keywords: Any) -> Options:
        """Return the options of a `command` for flat keywords. None stands for the default.

        An unknown keyword raises `OptionError`, which suggests the nearest known one.
        """
        known = list(options_of(command))
        for name in sorted(keywords.keys() - DECLARED.keys()):
            close = difflib.get_close_matches(name, known, n=1)
            cure = f"Did you mean {close[0]}?" if close else f"The options are {', '.join(known)}."
            raise OptionError(f"There is no option {name}. {cure}")
        given = {name: value for name, value in keywords.items() if value is not None}
        for name in sorted(given.keys() - known):
            other = _FUNCTIONS[DECLARED[name].metadata["commands"][0]]
            raise OptionError(f"{name} is an option of {other}, not of {_FUNCTIONS[command]}.")
        return cls().changed(**given)

    def changed(self, **values: Any) -> Options:
        """Return the options with other `values` for some keys, each in its group."""
        groups = {}
        for title, group in vars(self).items():
            if own := {key: value for key, value in values.items() if key in vars(group)}:
                groups[title] = replace(group, **own)
        return replace(self, **groups)

    @property
    def values(self) -> dict[str, Any]:
        """The value of every option, by key."""
        return {key: value for group in vars(self).values() for key, value in vars(group).items()}

    @property
    def given(self) -> dict[str, Any]:
        """The options that are not at their defaults, by key."""
        return {key: value for key, value in self.values.items() if not _is_default(value, DECLARED[key].default)}


#: The declaration of every option, by key.
DECLARED: dict[str, Field[Any]] = {item.name: item for group in vars(Options()).values() for item in fields(group)}


def options_of(command: str) -> dict[str, Field[Any]]:
    """Return the declarations of the options that a `command` takes, by key."""
    return {key: item for key, item in DECLARED.items() if command in item.metadata["commands"]}


def _is_default(value: Any, default: Any) -> bool:
    """Return whether an option's `value` is its `default`. A layer in memory cannot be compared with ``==``."""
    return value is None if default is None else bool(value == default)
