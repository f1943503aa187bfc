"""Joining the folders of a KML file. GDAL gives each as a layer, but they often only group contours by their level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.geometry.features import OPEN
from ...core.ingest.heights import RawLayer
from ...core.ingest.heights.names import unit_in
from ...core.ingest.heights.numerals import is_number
from ...core.ingest.heights.source import holds_numbers, is_above_ground, real_z
from .source_layer import SourceLayer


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
