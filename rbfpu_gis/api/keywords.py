"""What the public functions share: the types and the documentation of their keywords, and how they report.

An option is declared in core/options, with its default and its help. Only its type is stated here, or in the signature
of its function, for editors and type checkers. tests/api/test_keywords.py names any option that lacks one.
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
from typing import Any, Protocol, TypedDict, TypeVar, get_type_hints

from ..core.options import DECLARED, Options, options_of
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


class CommonKeywords(TypedDict, total=False):
    """The options that every public function takes."""

    z_field: Names | None
    layer: Names | None
    where: str | None
    columns: Columns | None
    encoding: str | None
    decimal: str | None
    source_crs: Crs | None
    depth: bool | None
    z_scale: float | None
    z_offset: float | None
    nodata: float | Iterable[float] | None
    classes: str | int | Iterable[int] | None
    band: int | None
    contours: str | bool | None
    drop_blunders: bool | None
    breaklines: Layers | None
    cliffs: Layers | None
    streams: Layers | None
    sinks: Layers | None
    shoreline: Layers | None
    water_level: float | None
    drainage: bool | None
    lakes: Layers | None
    max_distance: float | None
    extrapolate: bool | None
    overwrite: bool | None
    threads: int | None


class FitKeywords(CommonKeywords, total=False):
    """The options of the functions that fit a surface to their inputs."""

    z_range: Iterable[float] | None
    refine: str | bool | None
    crs: Crs | None
    resolution: float | None
    bounds: Iterable[float] | None
    like: FilePath | None
    base: FilePath | None
    boundary: Layers | None
    hull: str | None
    method: str | None
    kernel: str | None
    smoothing: float | None
    shape: float | None
    radius_factor: float | None
    radius_count: int | None
    shape_count: int | None
    shape_range: Iterable[float] | None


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


def takes_options(command: str) -> Callable[[Function], Function]:
    """Return a decorator that spells out the ``**options`` of a `command`'s function, for help() and for `inspect`."""

    def decorate(function: Any) -> Any:
        signature, types = inspect.signature(function), get_type_hints(FitKeywords)
        *parameters, rest = signature.parameters.values()
        for key, option in options_of(command).items():
            if key not in signature.parameters:
                kind = FitKeywords.__annotations__[key].__forward_arg__
                parameters.append(inspect.Parameter(key, rest.KEYWORD_ONLY, default=option.default, annotation=kind))
                function.__annotations__[key] = types[key]
        del function.__annotations__[rest.name]
        function.__signature__ = signature.replace(parameters=[*parameters, rest.replace(annotation=rest.empty)])
        if function.__doc__ is not None:  # python -OO drops docstrings
            head, heading, tail = inspect.cleandoc(function.__doc__).partition("\nReturns\n")
            missing = DECLARED.keys() - re.findall(r"^(\w+) :", head, re.MULTILINE)
            entries = [_entry(item, DECLARED[item.name], command) for item in parameters if item.name in missing]
            function.__doc__ = "".join([head, *entries, heading, tail])
        return function

    return decorate


def options_among(command: str, arguments: Mapping[str, Any]) -> Options:
    """Return the options among the ``locals()`` of a `command`'s function, with the keywords in its ``**options``."""
    named = {name: value for name, value in arguments.items() if name in DECLARED}
    return Options.from_keywords(command, **named, **arguments["options"])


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
