"""Vector files: which of their layers and features are data."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.crs.datums import is_nominally_3d
from ...core.ingest.heights import RawLayer
from ...core.ingest.heights.source import listed
from ...core.options.inputs import InputOptions
from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Notice
from ..crs import stated_crs
from .folders import join_folders
from .gdal import Table, open_dataset
from .geometry import all_polygons, from_wkb, points_from_wkb, raw_layer
from .gpx import extension_fields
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
