"""From whatever the user hands in to layers with heights in one CRS.

Each reader is imported when it is first needed: GDAL and pandas take longer to load than a small job takes to run.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...core.geometry.features import Features, Polygon
from ...core.ingest.heights import NoHeights, require_named_field
from ...core.ingest.heights.names import find_name
from ...core.ingest.heights.source import listed
from ...core.options.reading import ReadOptions
from ...core.runtime.errors import InputError
from ...core.runtime.feedback import SILENT, Feedback
from ...core.runtime.messages import Message
from ...core.runtime.notices import Notice
from ..files import as_path, as_sources, is_readable, kind_of, looks_like_table, require_file, source_files
from .layer_selection import select_layers
from .reprojection import parse_target, place
from .source_layer import SourceLayer
from .where import WhereError, unfiltered_notice

if TYPE_CHECKING:
    from pyproj import CRS

__all__ = ["Inputs", "is_readable", "read_inputs", "read_polygons", "source_files"]

#: The share of the reading step's progress that the files take; heights and reprojection are the rest.
READING_SHARE = 0.9


@dataclass(frozen=True)
class Inputs:
    """All the data of one job.

    Attributes
    ----------
    layers
        In the DEM's CRS, with finite heights, positive up and scaled. A layer's points and lines are two of them.
    crs
        The DEM's CRS, which is never geographic; None if the inputs have none.
    notices
        What was skipped, assumed or found suspicious, with places in the DEM's CRS.
    """

    layers: tuple[Features, ...]
    crs: CRS | None
    notices: tuple[Notice, ...]


def read_inputs(sources: Any, options: ReadOptions, crs: Any = None, feedback: Feedback = SILENT) -> Inputs:
    """Read one source or a sequence of them: paths, GeoDataFrames, GeoSeries, DataFrames or (n, 3) arrays.

    `crs` is the DEM's, as anything that pyproj takes. By default it is the first projected CRS among the inputs, or a
    local projection if all are in degrees. Data in memory is never changed.
    """
    target = parse_target(crs)
    if not (sources := as_sources(sources)):
        raise InputError("There is no input. Give at least one file.")
    groups = _read_sources(sources, options, feedback.part(0.0, READING_SHARE))
    layers = [layer for group in groups for layer in group]
    _require_named_layers(layers, options.layer)
    if options.where is not None and (empty := next((g for g in groups if not any(len(x.raw.ids) for x in g)), None)):
        raise InputError(
            Message("[[where]] {where} matches nothing in {name}.", where=options.where, name=empty[0].raw.name)
        )
    require_named_field([layer.raw for layer in layers], options.z_field)
    features, target, notices = place(
        [item for group in groups for item in select_layers(group, options)], options, target
    )
    feedback.report(1.0)
    return Inputs(tuple(features), target, tuple(notices))


def read_polygons(source: Any, crs: Any, options: ReadOptions, *, with_heights: bool = False) -> tuple[Polygon, ...]:
    """Read a boundary or lakes, from a path, a GeoDataFrame or Shapely geometry, into the DEM's `crs`.

    Closed lines count as polygons. With `with_heights`, a polygon's height comes from `options.z_field`, a field that
    is named as a height, or a level Z, if it has any of them. `options.layer` and `options.where` do not apply.
    """
    from . import polygons

    try:
        return polygons.read_polygons(source, parse_target(crs), options, with_heights)
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror or error}.") from None


def _read_sources(sources: list[Any], options: ReadOptions, feedback: Feedback) -> list[list[SourceLayer]]:
    """The layers of each source."""
    paths = [require_file(path) if (path := as_path(source)) else None for source in sources]
    names = Counter(path.name for path in paths if path)

    def read(index: int, options: ReadOptions) -> list[SourceLayer]:
        path, step = paths[index], feedback.part(index / len(sources), (index + 1) / len(sources))
        step.report(0.0)
        if path is not None:  # tiles often share a name and differ in their folder
            return _read_file(path, str(path) if names[path.name] > 1 else path.name, options, step)
        from .memory import read_memory

        return [read_memory(sources[index], index + 1 if len(sources) > 1 else None, options)]

    groups, unfiltered = [], []
    for index in range(len(sources)):
        try:
            groups.append(read(index, options))
        except WhereError as error:
            unfiltered.append(error)
            if len(unfiltered) == len(sources):
                raise unfiltered[0] from None
            whole = read(index, replace(options, where=None))
            groups.append([replace(one, notices=(*one.notices, unfiltered_notice(one.raw.name))) for one in whole])
    return groups


def _read_file(path: Path, name: str, options: ReadOptions, feedback: Feedback) -> list[SourceLayer]:
    try:
        kind = kind_of(path) or ("text" if looks_like_table(path) else "vector")
        if kind == "text":
            from .table.text import read_text as read
        elif kind == "sheet":
            from .table.sheets import read_workbook as read
        elif kind == "lidar":
            from .lidar import read_lidar as read
        elif kind == "archive":
            read = _read_archive
        else:
            from .vector import read_vector as read
        layers = read(path, name, options, feedback)
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from None
    if not layers:
        if options.where is not None:
            raise NoHeights(Message("[[where]] {where} matches nothing in {name}.", where=options.where, name=name))
        labels = Message(" Its labels, if they are spot heights, are read with [[z_field Text]].")
        raise NoHeights(f"{name} has no points, lines or polygons." + (labels if name.lower().endswith(".dxf") else ""))
    return layers


def _read_archive(path: Path, name: str, options: ReadOptions, feedback: Feedback) -> list[SourceLayer]:
    from .archive import unpacked

    layers: list[SourceLayer] = []
    with unpacked(path, name) as members:
        stems = [member.stem for member in members]
        named = [member for member in members if find_name(member.stem, options.layer)]
        failure = None
        for member in named or members:
            label = name if len(stems) == 1 else f"{name}/{member.name}"
            try:
                found = _read_file(member, label, replace(options, layer=()) if named else options, feedback)
            except NoHeights as error:  # a read-me, say
                failure = failure or error
                continue
            layers += [replace(layer, titles=(member.stem, *layer.titles)) for layer in found]
    if failure and not layers:
        raise failure
    return layers


def _require_named_layers(layers: list[SourceLayer], wanted: Sequence[str]) -> None:
    titles = [title for layer in layers for title in layer.titles]
    for title in wanted:
        if find_name(title, titles) is None:
            raise InputError(
                Message(
                    "No input has a layer {title} with data in it. Check [[layer]]; found: {titles}.",
                    title=title,
                    titles=listed(titles),
                )
            )
