"""DXF drawings: which of their entities are data."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
import shapely

from ....core.ingest.drawings import ENTITY_FIELDS, needs_full_reader
from ....core.ingest.heights.names import find_name
from ....core.ingest.heights.source import listed
from ....core.options.inputs import InputOptions
from ....core.runtime.errors import InputError
from ....core.runtime.feedback import SILENT, Feedback
from ....core.runtime.messages import Message
from ....core.runtime.notices import Notice
from ..gdal import Table, open_dataset, require_whole
from ..source_layer import SourceLayer
from ..vector import as_layer
from ..where import matching

_ANNOTATION = re.compile(r"AcDb(?:M?Text|Attribute|Dimension|M?Leader|Hatch)")


def read_drawing(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read the entities that --layer and --where pick. Symbols with attributes are layers of their own."""
    table, notices = _entities(path, name, options, feedback)
    titles = ("entities", *np.unique(table.fields["Layer"].astype(str)).tolist())
    table = _drawn_features(_on_cad_layers(table, name, options), name, options, notices)
    if not len(table.ids):
        if unread := [notice.message for notice in notices if notice.code == "unread_entities"]:
            raise InputError(f"{name} has nothing that can be read. {unread[0]}")
        return []
    layers = []
    for label, part in _by_attributes(table, name):
        layer = as_layer(part, label, options)
        layers.append(replace(layer, raw=replace(layer.raw, cad=True), titles=titles))
    return [replace(layers[0], notices=tuple(notices)), *layers[1:]]


def _by_attributes(table: Table, name: str) -> list[tuple[str, Table]]:
    """Split the entities into those without attributes, and the symbols that have the same ones, each with a name.

    A layer has one source of heights, and a drawing may have contours in 3D beside flat symbols with a height.
    """
    tags = [field for field in table.fields if field not in ENTITY_FIELDS]
    if "BlockName" not in table.fields or not tags:
        return [(name, table)]
    has_tag = np.array([[value is not None for value in table.fields[tag]] for tag in tags]).T
    is_raised = np.zeros(len(table.ids), bool)
    symbols = has_tag.any(axis=1)
    is_raised[symbols] = shapely.get_coordinates(shapely.from_wkb(table.wkb[symbols]), include_z=True)[:, 2] != 0
    kinds, kind_of_row = np.unique(np.column_stack([has_tag, is_raised]), axis=0, return_inverse=True)
    parts = []
    for index, kind in enumerate(kinds):
        part = table.select(kind_of_row.ravel() == index)
        own = [*ENTITY_FIELDS, *compress(tags, kind)]
        label = f"{name} (block {part.fields['BlockName'][0]})" if kind.any() and len(kinds) > 1 else name
        parts.append((label, replace(part, fields={field: part.fields[field] for field in own})))
    return parts


def chosen_entities(path: Path, name: str, options: InputOptions) -> Table:
    """Return the entities that --layer and --where pick, labels included."""
    return _on_cad_layers(_entities(path, name, options, SILENT)[0], name, options)


def _entities(path: Path, name: str, options: InputOptions, feedback: Feedback) -> tuple[Table, list[Notice]]:
    """Return the entities that match --where, and a warning on those that cannot be read."""
    if not needs_full_reader(path):
        with open_dataset(path, name, options.encoding) as dataset:
            return dataset.read("entities", options.where), []
    from .dxf_entities import read_entities

    require_whole(path, name)
    table, unread = read_entities(path, name, options.encoding, feedback)
    if options.where is not None:
        table = table.select(matching(options.where, table.fields, len(table.ids), name))
    if not unread:
        return table, []
    message = (
        f"{name}: entities of these types cannot be read: {listed(f'{n:,} {kind}' for kind, n in unread.items())}. "
        "If they are terrain, as a Civil 3D surface is, explode them in the CAD program or export them as LandXML."
    )
    return table, [Notice("unread_entities", message, count=unread.total())]


def _on_cad_layers(table: Table, name: str, options: InputOptions) -> Table:
    """The entities of a drawing that are on the CAD layers that --layer names, or all if it names none."""
    on_layer = table.fields["Layer"].astype(str)
    present = np.unique(on_layer).tolist()
    if options.layer and present and not find_name("entities", options.layer):
        found = [find_name(wanted, present) for wanted in options.layer]
        if not any(found):
            raise InputError(
                Message(
                    "{name} has no layer {layer}. Give [[layer]] one of: {present}.",
                    name=name,
                    layer=" or ".join(options.layer),
                    present=listed(present),
                )
            )
        table = table.select(np.isin(on_layer, [title for title in found if title]))
    return table


def _drawn_features(table: Table, name: str, options: InputOptions, notices: list[Notice]) -> Table:
    """The entities without labels, hatching and the paper's frame."""
    left_out = np.zeros(len(table.ids), dtype=bool)
    if "PaperSpace" in table.fields:
        left_out |= table.fields["PaperSpace"] == 1
    if not find_name("Text", options.z_field):
        # A label stands beside the point that it describes, so its own position is no measurement.
        kinds = zip(table.fields["SubClasses"], table.fields["Text"], strict=True)
        left_out |= np.array([bool(_ANNOTATION.search(kind) if kind else text) for kind, text in kinds], dtype=bool)
    if count := int(np.count_nonzero(left_out)):
        message = Message(
            "{name}: {count} labels, hatches and paper-space entities are not used. If the labels are the spot "
            "heights, give [[z_field Text]].",
            name=name,
            count=count,
        )
        notices.append(Notice("annotation", message, count=count, warning=False))
    return table.select(~left_out)
