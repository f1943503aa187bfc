"""Every option, declared once as a field of a dataclass.

The Python functions, the command and the QGIS plugin all fill these dataclasses, which check the values. A field's name
is the option's key: it is the Python keyword, and with dashes it is the command's flag.
"""

from __future__ import annotations

import difflib
from dataclasses import Field, dataclass, field, fields
from typing import Any

from ..runtime.errors import OptionError
from ..runtime.messages import flag_of
from .output import OutputOptions, RunOptions
from .reading import ReadOptions
from .surface import GridOptions, MethodOptions, TerrainOptions
from .validation import CheckpointOptions, ValidationOptions

__all__ = [
    "DECLARED",
    "GridOptions",
    "MethodOptions",
    "Options",
    "OutputOptions",
    "ReadOptions",
    "RunOptions",
    "TerrainOptions",
    "flag_of",
]


@dataclass(frozen=True)
class Options:
    """All the options of a job that makes a DEM, by group."""

    read: ReadOptions = field(default_factory=ReadOptions)
    terrain: TerrainOptions = field(default_factory=TerrainOptions)
    grid: GridOptions = field(default_factory=GridOptions)
    method: MethodOptions = field(default_factory=MethodOptions)
    output: OutputOptions = field(default_factory=OutputOptions)
    run: RunOptions = field(default_factory=RunOptions)

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Options:
        """Return the options for flat keywords, each sorted into its group. None stands for the default.

        An unknown keyword raises `OptionError`, which suggests the nearest known one.
        """
        groups = vars(cls())
        known = [item.name for group in groups.values() for item in fields(group)]
        for name in sorted(keywords.keys() - known):
            close = difflib.get_close_matches(name, known, n=1)
            cure = f"Did you mean {close[0]}?" if close else f"The options are {', '.join(known)}."
            raise OptionError(f"There is no option {name}. {cure}")
        given = {name: value for name, value in keywords.items() if value is not None}
        return cls(
            **{
                title: type(group)(**{item.name: given[item.name] for item in fields(group) if item.name in given})
                for title, group in groups.items()
            }
        )


#: The declaration of every option, those of a validation included, by key.
DECLARED: dict[str, Field[Any]] = {
    item.name: item
    for group in (*vars(Options()).values(), ValidationOptions(), CheckpointOptions())
    for item in fields(group)
}
