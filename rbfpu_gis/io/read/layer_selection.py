"""Which layers of one file are terrain: a project's GeoPackage also holds its roads and buildings."""

from __future__ import annotations

from dataclasses import replace

from ...core.ingest.heights import NoHeights, Reading, read_heights
from ...core.ingest.heights.names import find_name, is_height_name
from ...core.ingest.heights.source import listed
from ...core.ingest.reprojection import LayerWithCrs
from ...core.options.reading import ReadOptions
from ...core.runtime.errors import InputError
from ...core.runtime.messages import Message, join
from ...core.runtime.notices import Notice
from .reprojection import ProjCrs
from .source_layer import SourceLayer


def select_layers(layers: list[SourceLayer], options: ReadOptions) -> list[LayerWithCrs[ProjCrs]]:
    """Give heights to the layers of one input, and pass over, with a warning, those of several that have none.

    Polygons, and layers whose only number is not named as a height, are taken along only if their heights come from
    the same source as those of a surer layer.
    """
    is_choice = len(layers) > 1 and not options.layer
    read: list[tuple[SourceLayer, Reading]] = []
    errors = []
    for layer in layers:
        try:
            read.append((layer, read_heights(layer.raw, options)))
        except NoHeights as error:
            errors.append(error)
            if not is_choice:
                raise
    if not read:
        raise NoHeights(join(" ", errors[:3]))
    if is_choice:
        read = _likeliest_layers(read, options)
    notices: tuple[Notice, ...] = ()
    if unused := [layer.raw.name for layer in layers if not any(layer is kept for kept, _ in read)]:
        message = Message(
            "Not used, for lack of plain heights: {unused}. Give [[layer]] and [[z_field]] to choose.",
            unused=listed(unused),
        )
        notices = (Notice("layers", message, count=len(unused)),)
    located = []
    for layer, reading in read:
        reading = replace(reading, notices=(*notices, *layer.notices, *reading.notices))
        located.append(LayerWithCrs(reading, ProjCrs.of(layer.crs), layer.lon_lat))
        notices = ()
    return located


def _likeliest_layers(
    read: list[tuple[SourceLayer, Reading]], options: ReadOptions
) -> list[tuple[SourceLayer, Reading]]:
    """Keep the layers that take their heights from the same field, or Z, as the layers that are surest to be terrain.

    A field that the user named is surest. Then come lines and points with a Z or a field named as a height, then such
    polygons, and last any other numeric field.
    """

    def source(reading: Reading) -> str:
        return (reading.field or "Z").casefold()

    def rank(layer: SourceLayer, reading: Reading) -> int:
        if reading.field is not None and find_name(reading.field, options.z_field):
            return 0
        return 2 if reading.field is not None and not is_height_name(reading.field) else int(layer.polygons)

    least = min(rank(*pair) for pair in read)
    sources = {source(reading) for layer, reading in read if rank(layer, reading) == least}
    if least == 2 and len(sources) > 1:
        choices = listed(f"{reading.field} in {reading.name}" for _, reading in read)
        raise InputError(
            Message(
                "It is unclear which of these are heights: {choices}. Choose with [[z_field]] or [[layer]].",
                choices=choices,
            )
        )
    return [(layer, reading) for layer, reading in read if source(reading) in sources]
