"""Vector files: which of their layers and features are data."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.crs.datums import is_nominally_3d
from ...core.ingest.heights import RawLayer
from ...core.ingest.heights.names import find_name
from ...core.ingest.heights.source import listed
from ...core.options.inputs import InputOptions
from ...core.runtime.errors import InputError
from ...core.runtime.feedback import Feedback
from ...core.runtime.messages import Message
from ...core.runtime.notices import Notice
from ..crs import stated_crs
from ..files import sidecar
from .gdal import Table, open_dataset
from .geometry import all_polygons, from_wkb, points_from_wkb, raw_layer
from .source_layer import SourceLayer, wanted_titles
from .where import WhereError, unfiltered_notice

#: GPX routes and tracks come twice: as lines without heights, and as points with them.
_GPX_LINES = ("routes", "tracks")
_ANNOTATION = re.compile(r"AcDb(?:M?Text|Attribute|Dimension|M?Leader|Hatch)")


def read_vector(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read the layers that --layer names, or else all that have geometry."""
    is_drawing = path.suffix.lower() == ".dxf"
    is_guess = path.suffix.lower() == ".shp" and options.encoding is None and sidecar(path, ".cpg") is None
    layers, unfiltered, matches = [], [], 0
    with open_dataset(path, name, options.encoding) as dataset:
        titles = wanted_titles(dataset.titles(), options.layer, name)
        if path.suffix.lower() == ".gpx" and not options.layer:
            titles = [title for title in titles if title not in _GPX_LINES]
        for done, title in enumerate(titles):
            feedback.report(done / len(titles))
            try:
                table = dataset.read(title, options.where)
            except WhereError:
                unfiltered.append(title)
                if len(unfiltered) == len(titles):
                    raise
                table = dataset.read(title, None)
            label = name if len(titles) == 1 else f"{name} ({title})"
            notices = []
            if title in unfiltered:
                notices.append(unfiltered_notice(label))
            known_as = (title, *np.unique(table.fields["Layer"].astype(str)).tolist()) if is_drawing else (title,)
            if is_drawing:
                table = _drawn_features(table, name, options, notices)
            matches += 0 if title in unfiltered else len(table.ids)
            if len(table.ids):
                layer = _as_layer(table, label, is_drawing, options)
                raw = replace(layer.raw, guessed_encoding=is_guess)
                is_folder = path.suffix.lower() == ".kml"
                layers.append(replace(layer, raw=raw, notices=tuple(notices), titles=known_as, is_folder=is_folder))
    return layers if matches else []


def _as_layer(table: Table, name: str, is_drawing: bool, options: InputOptions) -> SourceLayer:
    crs = stated_crs(table.crs, name, required=options.source_crs is None)
    if crs is not None and is_nominally_3d(name) and not crs.is_compound:
        crs = crs.to_2d()
    if (xyz := points_from_wkb(table.wkb)) is not None:
        raw, polygons = RawLayer(name, xyz, table.ids, fields=table.fields), False
    else:
        geometries = from_wkb(table.wkb)
        raw, polygons = raw_layer(name, geometries, table.ids, table.fields), all_polygons(geometries)
    return SourceLayer(replace(raw, cad=is_drawing), crs, polygons=polygons)


def on_cad_layers(table: Table, name: str, options: InputOptions) -> Table:
    """The entities of a drawing that are on the CAD layers that --layer names, or all if it names none."""
    on_layer = table.fields["Layer"].astype(str)
    present = np.unique(on_layer).tolist()
    if options.layer and not find_name("entities", options.layer):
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
    """The entities on the CAD layers that --layer names, without labels, hatching and the paper's frame."""
    table = on_cad_layers(table, name, options)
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
