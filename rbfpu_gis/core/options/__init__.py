"""Every option, declared once. The Python functions, the command line and the QGIS plugin all fill these."""

from __future__ import annotations

import difflib
from dataclasses import dataclass, field, fields
from typing import Any

from ..runtime.errors import OptionError
from ..runtime.messages import flag_of
from .output import OutputOptions, RunOptions
from .reading import ReadOptions
from .surface import GridOptions, MethodOptions, TerrainOptions

__all__ = [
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
    """All the options of one job, by group."""

    read: ReadOptions = field(default_factory=ReadOptions)
    terrain: TerrainOptions = field(default_factory=TerrainOptions)
    grid: GridOptions = field(default_factory=GridOptions)
    method: MethodOptions = field(default_factory=MethodOptions)
    output: OutputOptions = field(default_factory=OutputOptions)
    run: RunOptions = field(default_factory=RunOptions)

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Options:
        """Sort flat keywords, named as the flags are, into their groups. None stands for the default."""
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
