"""The keywords of `make_dem`, `batch` and `validate`: their types, and their entries in the docstrings.

To add an option, declare its field in core/options, and add it with the same default to the signature of each function
that takes it. Its flag and its documentation follow from the field. tests/api/test_keywords.py names any signature
that lacks it.
"""

from __future__ import annotations

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import Field
from typing import Any, Protocol, TypeVar

from ..core.options import DECLARED
from ..core.options.declare import help_sentence
from ..core.options.inputs import Input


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


def document_options(function: Function) -> Function:
    """Add a numpydoc entry, made from the option's declaration, for each option that the docstring leaves out."""
    if function.__doc__ is not None:  # python -OO drops docstrings
        head, heading, tail = inspect.cleandoc(function.__doc__).partition("\nReturns\n")
        written = re.findall(r"^(\w+) :", head, re.MULTILINE)
        parameters = inspect.signature(function).parameters
        entries = [
            _entry(item, DECLARED[name]) for name, item in parameters.items() if name in DECLARED.keys() - written
        ]
        function.__doc__ = "".join([head, *entries, heading, tail])
    return function


def options_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options among a public function's ``locals()``, with the keywords in its ``**unknown``.

    The unknown ones are passed on so that they are refused with a suggestion, and not with Python's bare `TypeError`.
    """
    return {name: value for name, value in arguments.items() if name in DECLARED} | arguments["unknown"]


def _entry(parameter: inspect.Parameter, option: Field[Any]) -> str:
    kind = " or ".join(
        _TYPE_NAMES.get(name, name) for name in parameter.annotation.removesuffix(" | None").split(" | ")
    )
    if choices := option.metadata.get("choices"):
        kind = "{" + ", ".join(map(repr, choices)) + "}" + " or bool" * ("bool" in kind)
    default = "optional" if parameter.default in (None, ()) else f"default {parameter.default!r}"
    text = help_sentence(option).replace("repeatable", "several may be given")
    description = textwrap.fill(text, _WIDTH, initial_indent="    ", subsequent_indent="    ")
    return f"{parameter.name} : {kind}, {default}\n{description}\n"
