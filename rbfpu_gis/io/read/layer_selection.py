"""Which layers of one file are terrain: a project's GeoPackage also holds its roads and buildings."""

from __future__ import annotations

from dataclasses import replace

from ...core.ingest.heights import NoHeights, Reading
from ...core.ingest.heights.names import find_name, is_height_name
from ...core.ingest.heights.source import listed
from ...core.ingest.reprojection import LayerWithCrs
from ...core.ingest.roles import read_layer
from ...core.options.inputs import InputOptions
from ...core.options.roles import LINE_ROLES
from ...core.runtime.errors import InputError
from ...core.runtime.messages import Message, join
from ...core.runtime.notices import Notice
from .reprojection import ProjCrs, parse_source
from .source_layer import SourceLayer


def select_layers(layers: list[SourceLayer], options: InputOptions) -> list[LayerWithCrs[ProjCrs]]:
    """Give heights to the layers of one input, and pass over, with a warning, those of several that have none.

    Polygons, and layers whose only number is not named as a height, are taken along only if their heights come from
    the same source as those of a surer layer.
    """
    # In a drawing, --layer picks CAD layers, and each kind of symbol on them may or may not have heights.
    is_choice = len(layers) > 1 and (not options.layer or all(layer.raw.cad for layer in layers))
    read: list[tuple[SourceLayer, Reading]] = []
    errors = []
    for layer in layers:
        try:
            read.append((layer, read_layer(layer.raw, _options_of(layer, options))))
        except NoHeights as error:
            errors.append(error)
            if not is_choice and not (layer.implied and len(layers) > 1):
                raise
    if not read:
        raise NoHeights(join(" ", errors[:3]))
    if is_choice and options.role in LINE_ROLES:
        _require_one_layer([layer for layer, _ in read], options.role)
    elif is_choice:
        read = _likeliest_layers(read, options)
    notices: tuple[Notice, ...] = ()
    if unused := [layer.raw.name for layer in layers if not any(layer is kept for kept, _ in read)]:
        message = Message(
            "Not used, for lack of {lack}: {unused}. Give [[layer]] and [[z_field]] to choose.",
            lack="plain heights" if options.role == "auto" else f"what the role {options.role} needs",
            unused=listed(unused),
        )
        notices = (Notice("layers", message, count=len(unused)),)
    # What a reader says of its whole file may come with a layer that is not used.
    notices += tuple(n for layer in layers if not any(layer is kept for kept, _ in read) for n in layer.notices)
    located = []
    for layer, reading in read:
        notices = (*notices, *layer.notices, *reading.notices)
        reading = replace(reading, notices=tuple(replace(n, message=options.reworded(n.message)) for n in notices))
        reading = replace(reading, is_optional=is_choice)
        has_own_crs = "source_crs" in options.own
        crs = parse_source(options.source_crs) if has_own_crs else ProjCrs.of(layer.crs)
        located.append(LayerWithCrs(reading, crs, layer.lon_lat, has_own_crs, layer.is_bare))
        notices = ()
    return located


def _options_of(layer: SourceLayer, options: InputOptions) -> InputOptions:
    """Return the input's options, with those that the layer's format settles as settings of its own."""
    return replace(options, **layer.implied, own=options.own | layer.implied.keys() - {"role"})


def _require_one_layer(layers: list[SourceLayer], role: str) -> None:
    """Refuse to guess which of a file's layers of lines has a role that needs no heights to tell it by."""
    if len(layers) > 1 and not all(layer.is_folder for layer in layers):
        titles = listed(layer.titles[0] for layer in layers)
        raise InputError(
            Message(
                "Several layers may be the {role}: {names}. Choose among {titles} with [[layer]].",
                role=role,
                names=listed(layer.raw.name for layer in layers),
                titles=titles,
            )
        )


def _likeliest_layers(
    read: list[tuple[SourceLayer, Reading]], options: InputOptions
) -> list[tuple[SourceLayer, Reading]]:
    """Keep the layers that take their heights from the same field, or Z, as the layers that are surest to be terrain.

    A field that the user named is surest. Then come lines and points with a Z or a field named as a height, then such
    polygons, and last any other numeric field. A table, or a layer whose format says what it is, is always kept.
    """

    def source(reading: Reading) -> str:
        return (reading.field or "Z").casefold()

    def rank(layer: SourceLayer, reading: Reading) -> int:
        if reading.field is not None and find_name(reading.field, options.z_field):
            return 0
        return 2 if reading.field is not None and not is_height_name(reading.field) else int(layer.polygons)

    def is_certain(layer: SourceLayer) -> bool:
        return layer.raw.z_name is not None or bool(layer.implied)

    ranked = [(rank(layer, reading), source(reading)) for layer, reading in read if not is_certain(layer)]
    least = min((value for value, _ in ranked), default=0)
    sources = {name for value, name in ranked if value == least}
    kept = [(layer, reading) for layer, reading in read if is_certain(layer) or source(reading) in sources]
    # Points with a HEIGHT may be masts, and must not displace the contours.
    may_be_objects = least == 0 and all(reading.is_in_doubt and layer.raw.sizes is None for layer, reading in kept)
    if (least == 2 and len(sources) > 1) or (may_be_objects and len(kept) < len(read)):
        choices = listed(f"{reading.field or 'Z'} in {reading.name}" for _, reading in read)
        raise InputError(
            Message(
                "It is unclear which of these are heights: {choices}. Choose with [[z_field]] or [[layer]].",
                choices=choices,
            )
        )
    return kept
