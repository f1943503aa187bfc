"""Vector files: which of their layers and features are data."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.crs.datums import is_nominally_3d
from ...core.geometry.features import OPEN
from ...core.ingest.heights import RawLayer
from ...core.ingest.heights.names import is_height_name, unit_in
from ...core.ingest.heights.numerals import is_number
from ...core.ingest.heights.source import holds_numbers, is_above_ground, listed, real_z
from ...core.options.inputs import InputOptions
from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Notice
from ..crs import stated_crs
from .gdal import Table, open_dataset
from .geometry import all_polygons, from_wkb, points_from_wkb, raw_layer
from .safe_xml import walk
from .source_layer import SourceLayer, wanted_titles
from .where import WhereError, unfiltered_notice

#: GPX routes and tracks come twice: as lines without heights, and as points with them.
_GPX_LINES = ("routes", "tracks")
#: Tables in which programs keep their own settings.
_SETTINGS_TABLES = ("layer_styles", "qgis_projects")


def read_vector(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read the layers that --layer names, or else all that have geometry."""
    suffix = path.suffix.lower()
    layers, unfiltered, matches = [], [], 0
    with open_dataset(path, name, options.encoding) as dataset:
        has_geometry = dataset.layers()
        titles = wanted_titles([title for title in has_geometry if has_geometry[title]], options.layer, name)
        if suffix == ".gpx" and not options.layer:
            titles = [title for title in titles if title not in _GPX_LINES]
        extensions = extension_fields(path, name, options.encoding) if suffix == ".gpx" else {}
        for done, title in enumerate(titles):
            feedback.report(done / len(titles))
            try:
                table = dataset.read(title, options.where)
            except WhereError:
                unfiltered.append(title)
                if len(unfiltered) == len(titles):
                    raise
                table = dataset.read(title, None)
            if title in extensions:
                table = _with_extensions(table, extensions[title])
            label = name if len(titles) == 1 else f"{name} ({title})"
            notices = [unfiltered_notice(label)] if title in unfiltered else []
            if options.where is None and (count := dataset.passed_over(len(table.ids))):
                message = f'{label}: {count} skipped of its features, for lack of "type": "Feature".'
                notices.append(Notice("skipped", message, count=count))
            matches += 0 if title in unfiltered else len(table.ids)
            if len(table.ids):
                layer = as_layer(table, label, options)
                raw = replace(layer.raw, guessed_encoding=dataset.is_encoding_guessed)
                layers.append(
                    replace(layer, raw=raw, notices=tuple(notices), titles=(title,), is_folder=suffix == ".kml")
                )
    if not matches:
        return []
    tables = [title for title in has_geometry if not has_geometry[title] and title not in _SETTINGS_TABLES]
    if tables and not options.layer:
        message = f"{name}: these tables have no geometry, and are not used: {listed(tables)}."
        note = Notice("unused_tables", message, count=len(tables), warning=False)
        layers[0] = replace(layers[0], notices=(note, *layers[0].notices))
    return join_folders(layers, name) if suffix == ".kml" else layers


def as_layer(table: Table, name: str, options: InputOptions) -> SourceLayer:
    """Return a table of geometries and fields as a layer."""
    crs = stated_crs(table.crs, name, required=options.source_crs is None)
    if crs is not None and is_nominally_3d(name) and not crs.is_compound:
        crs = crs.to_2d()
    if (xyz := points_from_wkb(table.wkb)) is not None:
        raw, polygons = RawLayer(name, xyz, table.ids, fields=table.fields), False
    else:
        geometries = from_wkb(table.wkb)
        raw, polygons = raw_layer(name, geometries, table.ids, table.fields), all_polygons(geometries)
    return SourceLayer(raw, crs, polygons=polygons)


def _with_extensions(table: Table, columns: dict[str, np.ndarray]) -> Table:
    """Return a GPX layer with these columns, in place of any that GDAL made of them, such as gpxx_Depth."""
    kept = {field: values for field, values in table.fields.items() if field.rpartition("_")[2] not in columns}
    return replace(table, fields=kept | {field: values[table.ids] for field, values in columns.items()})


# Joining the folders of a KML file. GDAL gives each as a layer, but they often only group contours by their level.


def join_folders(folders: list[SourceLayer], name: str) -> list[SourceLayer]:
    """Return one layer for each group of folders that are alike in their geometry and in where they have numbers."""
    groups: dict[tuple[object, ...], list[SourceLayer]] = {}
    for folder in folders:
        raw = folder.raw
        numeric = frozenset(field for field, values in raw.fields.items() if holds_numbers(values))
        kind = (raw.sizes is None, folder.polygons, bool(real_z(raw.xyz[:, 2]).any()), is_above_ground(raw), numeric)
        groups.setdefault(kind, []).append(folder)
    return [_joined(group, name, len(groups) == 1) if len(group) > 1 else group[0] for group in groups.values()]


def _joined(folders: list[SourceLayer], name: str, is_whole_file: bool) -> SourceLayer:
    """Return the folders as one layer, with its features numbered from 1 and the folder's name as a field."""
    raws, titles = [folder.raw for folder in folders], tuple(folder.titles[0] for folder in folders)
    counts = [len(raw.ids) for raw in raws]
    owners = [np.arange(len(raw.ids)) if raw.owners is None else raw.owners for raw in raws]
    fields = {
        field: np.concatenate([np.asarray(raw.fields.get(field, [None] * len(raw.ids)), object) for raw in raws])
        for field in dict.fromkeys(field for raw in raws for field in raw.fields)
    }
    # A bare number, such as a year, should not compete with the names of the placemarks.
    if all(is_number(title) and unit_in(title) for title in titles) or not holds_numbers(fields.get("Name", ())):
        fields.setdefault("Folder", np.repeat(np.array(titles, object), counts))
    kinds = np.concatenate(
        [np.full(len(own), OPEN) if raw.kinds is None else raw.kinds for raw, own in zip(raws, owners, strict=True)]
    )
    joined = RawLayer(
        name if is_whole_file else f"{name} ({titles[0]} and {len(titles) - 1} more)",
        np.concatenate([raw.xyz for raw in raws]),
        np.arange(1, sum(counts) + 1),
        None if raws[0].sizes is None else np.concatenate([raw.sizes for raw in raws if raw.sizes is not None]),
        np.concatenate([own + start for own, start in zip(owners, np.cumsum([0, *counts]), strict=False)]),
        fields,
        kinds=kinds if (kinds != OPEN).any() else None,
    )
    notices = tuple(notice for folder in folders for notice in folder.notices)
    return replace(folders[0], raw=joined, notices=notices, titles=titles)


# The extensions of a GPX file, in which a chart plotter keeps the depths from its sounder. GDAL may miss them.

#: GDAL's layer for each kind of point.
_LAYERS = {"wpt": "waypoints", "rtept": "route_points", "trkpt": "track_points"}


def extension_fields(path: Path, name: str, encoding: str | None) -> dict[str, dict[str, np.ndarray]]:
    """Return, for each of GDAL's layers, the elements of its points' extensions that are named as a height or depth.

    Each is a column of texts, with a row for every point of the layer.
    """
    counts = dict.fromkeys(_LAYERS, 0)
    found: dict[tuple[str, str], dict[int, str]] = {}

    def visit(tags: list[str], _: list[dict[str, str]], text: str) -> None:
        if tags[-1] in counts:
            counts[tags[-1]] += 1
        elif text and "extensions" in tags[1:-1] and is_height_name(tags[-1]):
            point = tags[tags.index("extensions", 1) - 1]
            if point in counts:
                found.setdefault((point, tags[-1]), {})[counts[point]] = text

    walk(path, name, encoding, visit)
    fields: dict[str, dict[str, np.ndarray]] = {}
    for (point, field), texts in found.items():
        column = np.array([texts.get(row) for row in range(counts[point])], dtype=object)
        fields.setdefault(_LAYERS[point], {})[field] = column
    return fields
