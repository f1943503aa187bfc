"""What the public functions share: the types and the documentation of their keywords, and how they report.

To add an option, declare its field in core/options, and add it with the same default to the signature of each function
that takes it. Its flag and its documentation follow from the field. tests/api/test_keywords.py names any signature
that lacks it.
"""

from __future__ import annotations

import inspect
import logging
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import Field
from pathlib import Path
from typing import Any, Protocol, TypeVar

from ..core.options import DECLARED, Options
from ..core.options.declare import help_sentence
from ..core.options.inputs import Input
from ..core.runtime.errors import DataWarning, OptionError
from ..core.runtime.feedback import Feedback
from ..core.runtime.notices import Notice

log = logging.getLogger("rbfpu_gis")


# These protocols stand for the classes of libraries that are slow to import, or may not be installed.
class ArrayOrFrame(Protocol):
    """A NumPy array, DataFrame, GeoDataFrame or GeoSeries."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Geometry(Protocol):
    """A Shapely geometry, GeoSeries or GeoDataFrame."""

    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


class CrsObject(Protocol):
    """A CRS of pyproj or rasterio."""

    def to_wkt(self) -> str: ...


class DaskClient(Protocol):
    """A Dask client or cluster."""

    @property
    def scheduler_info(self) -> object: ...


FilePath = str | os.PathLike[str]
Source = FilePath | Input | ArrayOrFrame | Iterable[Sequence[float]]
Sources = Source | Iterable[Source]
Layers = FilePath | Geometry | Input | Iterable[FilePath | Geometry | Input]
Crs = FilePath | int | CrsObject | Mapping[str, Any] | tuple[str, str | int]
Names = str | Iterable[str]
Columns = str | Iterable[str | int]

#: How a docstring spells out each of the types above.
_TYPE_NAMES = {
    "FilePath": "path",
    "Layers": "path, GeoDataFrame, Shapely geometry, Input, or a list of them",
    "Crs": "str, int or CRS",
    "Names": "str or list of str",
    "Columns": "str or list",
    "DaskClient": "dask.distributed.Client",
}
#: The width to which an option's description is wrapped, so that help() fits a terminal of 120 columns.
_WIDTH = 112

Function = TypeVar("Function", bound=Callable[..., Any])


def document_options(command: str) -> Callable[[Function], Function]:
    """Return a decorator that documents each option of a `command` which its function's docstring leaves out."""

    def decorate(function: Function) -> Function:
        if function.__doc__ is not None:  # python -OO drops docstrings
            head, heading, tail = inspect.cleandoc(function.__doc__).partition("\nReturns\n")
            missing = DECLARED.keys() - re.findall(r"^(\w+) :", head, re.MULTILINE)
            parameters = inspect.signature(function).parameters.values()
            entries = [_entry(item, DECLARED[item.name], command) for item in parameters if item.name in missing]
            function.__doc__ = "".join([head, *entries, heading, tail])
        return function

    return decorate


def options_among(command: str, arguments: Mapping[str, Any]) -> Options:
    """Return the options among the ``locals()`` of a `command`'s function, with the keywords in its ``**unknown``.

    The unknown ones are passed on so that they are refused with a suggestion, and not with Python's bare `TypeError`.
    """
    known = {name: value for name, value in arguments.items() if name in DECLARED}
    return Options.from_keywords(command, **known, **arguments["unknown"])


def feedback_from(progress: Any, cancel: Any) -> Feedback:
    """Return the feedback for a public function's two callbacks."""
    for name, callback in (("progress", progress), ("cancel", cancel)):
        if callback is not None and not callable(callback):
            raise OptionError(f"{name} must be a function, not {callback!r}.")
    return Feedback(progress, cancel)


def announce(notices: Iterable[Notice]) -> None:
    """Issue each warning as a `DataWarning` from the caller's own line, and log the remarks."""
    package, frame, level = f"{Path(__file__).parents[1]}{os.sep}", sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for notice in notices:
        if notice.warning:
            warnings.warn(str(notice), DataWarning, stacklevel=level)
        else:
            log.info("%s", notice)


def _entry(parameter: inspect.Parameter, option: Field[Any], command: str) -> str:
    kind = " or ".join(
        _TYPE_NAMES.get(name, name) for name in parameter.annotation.removesuffix(" | None").split(" | ")
    )
    if choices := option.metadata.get("choices"):
        kind = "{" + ", ".join(map(repr, choices)) + "}" + " or bool" * ("bool" in kind)
    default = "optional" if parameter.default in (None, ()) else f"default {parameter.default!r}"
    text = help_sentence(option, command).replace("repeatable", "several may be given")
    description = textwrap.fill(text, _WIDTH, initial_indent="    ", subsequent_indent="    ")
    return f"{parameter.name} : {kind}, {default}\n{description}\n"
