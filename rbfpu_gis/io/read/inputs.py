"""From whatever the user hands in to layers with heights in one CRS.

Each reader is imported when it is first needed: GDAL and pandas take longer to load than a small job takes to run.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...core.geometry.features import Polygon
from ...core.ingest.heights import NoHeights, Reading, require_named_field
from ...core.ingest.heights.names import find_name, is_height_name
from ...core.ingest.heights.source import listed
from ...core.ingest.reprojection import LayerWithCrs
from ...core.ingest.roles import read_layer
from ...core.ingest.vertical import HeightSystem
from ...core.options.inputs import Input, InputOptions, as_input, options_for
from ...core.options.reading import ReadOptions
from ...core.options.roles import LINE_ROLES, MAIN_ROLES
from ...core.runtime.errors import InputError, OptionError
from ...core.runtime.feedback import SILENT, Feedback
from ...core.runtime.messages import Message, join
from ...core.runtime.notices import Notice
from ...pipeline import host
from ...pipeline.host import Inputs, Reference
from ..crs import ProjCrs, parse_source, parse_target, place
from ..files import as_path, as_sources, kind_of, looks_like_table, require_file
from .source_layer import SourceLayer
from .where import WhereError, unfiltered_notice

if TYPE_CHECKING:
    from pyproj import CRS


def read_inputs(
    sources: Any,
    options: ReadOptions,
    crs: Any = None,
    feedback: Feedback = SILENT,
    heights: HeightSystem[ProjCrs] | None = None,
    *,
    names: Sequence[str] | None = None,
    only_start: bool = False,
    threads: int | None = 1,
) -> Inputs:
    """Read one source or a sequence of them: paths, frames, Shapely geometry, (n, 3) arrays, or an `Input` of any.

    The CRSs in the result are pyproj's.

    `crs` is the DEM's, as anything that pyproj takes. By default it is the first projected CRS among the inputs, or a
    local projection if all are in degrees. Data in memory is never changed. Lakes and boundaries go to `read_polygons`.
    A `ProjCrs` is that of an existing DEM, and may be in degrees.
    `heights` is what the heights are converted to, if other inputs have settled that. `names` are what messages call
    the sources, by default their `input_names`. With `only_start`, only the first part of a main input is read, if it
    is of a kind that `read_in_parts` divides. So many `threads` parse a text table, or one on each core if None.
    """
    target = parse_target(crs)
    if not (inputs := [as_input(source) for source in as_sources(sources)]):
        raise InputError("There is no input with heights. Give at least one file.")
    settings = [options_for(item, options, threads) for item in inputs]
    reading, _ = feedback.split(reading=9, reprojecting=1)
    groups = _read_sources(inputs, names or input_names(inputs), settings, only_start, reading)
    found = _with_heights_in_one_crs(groups, options, target, heights)
    feedback.report(1.0)
    return found


def read_in_parts(
    inputs: Sequence[Input],
    names: Sequence[str],
    options: ReadOptions,
    crs: Any,
    feedback: Feedback,
    heights: HeightSystem[ProjCrs] | None,
    threads: int | None = 1,
) -> Iterator[Inputs]:
    """Yield what `read_inputs` returns, but a single point cloud or text table in parts of about `PART_POINTS`.

    All the parts have the CRS and the system of heights of the first.
    """
    path, own = as_path(inputs[0]), options_for(inputs[0], options, threads)
    if len(inputs) > 1 or path is None or not is_divisible(require_file(path)):
        yield read_inputs(inputs, options, crs, feedback, heights, names=names, threads=threads)
        return

    def parts() -> Iterator[list[SourceLayer]]:
        with _about(own):
            yield from _file_in_parts(path, names[0], own, feedback, host.PART_POINTS)

    def read(layers: list[SourceLayer], into: Reference) -> Inputs:
        return _with_heights_in_one_crs([(own, layers)], options, into.crs, into.heights)

    yield from host.in_one_reference(parts(), read, Reference(parse_target(crs), heights))


def _with_heights_in_one_crs(
    groups: list[tuple[InputOptions, list[SourceLayer]]],
    options: ReadOptions,
    target: CRS | None,
    heights: HeightSystem[ProjCrs] | None,
) -> Inputs:
    """Return the data of some inputs, given the options and the layers of each."""
    # An option of the job need only suit one of the inputs that follow it. A setting must suit its own input.
    for key, require in (("layer", _require_named_layers), ("where", _require_matches), ("z_field", _require_field)):
        if following := [layers for own, layers in groups if own.follows(key)]:
            require(following, options)
        for own, layers in groups:
            if key in own.own:
                with _about(own):
                    require([layers], own)
    located = []
    for own, layers in groups:
        with _about(own):
            located += select_layers(layers, own)
    lacking = [item for item in located if item.crs is None and not item.lon_lat]
    features, target, notices, heights = place(located, options, target, heights)
    assumed = next((item.crs.proj for item in lacking if item.crs is not None), None)
    return Inputs(tuple(features), target, tuple(notices), heights, assumed)


def read_polygons(
    source: Any,
    crs: Any,
    options: ReadOptions,
    *,
    with_heights: bool = False,
    heights: HeightSystem[ProjCrs] | None = None,
) -> tuple[Polygon, ...]:
    """Read a boundary or lakes, from a path, a GeoDataFrame, Shapely geometry or an `Input`, into the DEM's `crs`.

    Closed lines count as polygons. With `with_heights`, a polygon's height comes from `options.z_field`, a field that
    is named as a height, or a level Z, if it has any of them. `options.layer` and `options.where` do not apply.
    """
    from . import polygons

    item = as_input(source, "lakes" if with_heights else "boundary")
    try:
        with _about(own := options_for(item, options)):
            return polygons.read_polygons(item.source, parse_target(crs), own, heights)
    except OSError as error:
        raise InputError(f"{item.source} cannot be read: {error.strerror or error}.") from None


def input_names(inputs: Sequence[Input]) -> list[str]:
    """What messages call each input. Tiles often differ only in their folder, and one file may be given twice."""
    paths = [as_path(item) for item in inputs]
    uses, namesakes = Counter(paths), Counter(path.name for path in set(paths) if path)
    main_count = sum(item.role in MAIN_ROLES for item in inputs)
    roles = Counter(item.role for item in inputs)
    names = []
    for number, (item, path) in enumerate(zip(inputs, paths, strict=True), 1):
        if path is not None:
            name = str(path) if namesakes[path.name] > 1 else path.name
            choice = ", ".join(item.settings.get("layer", ())) or item.settings.get("where") or item.role
            names.append(f"{name} ({choice})" if uses[path] > 1 and choice != "auto" else name)
        elif item.role not in MAIN_ROLES and roles[item.role] == 1:
            names.append(f"the {item.role}")
        elif item.role in MAIN_ROLES and main_count == 1:
            names.append(f"the {type(item.source).__name__.replace('ndarray', 'array')}")
        else:
            names.append(f"input {number}")
    return names


@contextmanager
def _about(own: InputOptions) -> Iterator[None]:
    """Errors from this block name the input's setting where the job's option would not reach it."""
    try:
        yield
    except (InputError, OptionError) as error:
        raise type(error)(own.reworded(error)) from None


def _read_sources(
    inputs: list[Input], names: Sequence[str], settings: list[InputOptions], only_start: bool, feedback: Feedback
) -> list[tuple[InputOptions, list[SourceLayer]]]:
    """The options and the layers of each input."""
    paths = [require_file(path) if (path := as_path(item)) else None for item in inputs]

    def read(index: int, own: InputOptions) -> list[SourceLayer]:
        path, step = paths[index], feedback.share(index, len(inputs))
        step.report(0.0)
        with _about(own):
            if path is not None and only_start and inputs[index].role in MAIN_ROLES and is_divisible(path):
                return next(_file_in_parts(path, names[index], own, step, host.START_POINTS))
            if path is not None:
                return _read_file(path, names[index], own, step)
            from .memory import read_memory

            return [read_memory(inputs[index].source, names[index], own)]

    groups, unfiltered = [], []
    for index, own in enumerate(settings):
        try:
            groups.append((own, read(index, own)))
        except WhereError as error:
            if not own.follows("where"):
                raise
            unfiltered.append(error)
            if len(unfiltered) == sum(other.follows("where") for other in settings):
                raise unfiltered[0] from None
            whole = read(index, replace(own, where=None))
            whole = [replace(one, notices=(*one.notices, unfiltered_notice(one.raw.name))) for one in whole]
            groups.append((own, whole))
    return groups


def is_divisible(path: Path) -> bool:
    """Whether a file is a point cloud or a text table, which can be read in parts."""
    try:
        return _kind_read(path) in ("lidar", "text")
    except OSError:
        return False


def _kind_read(path: Path) -> str:
    return kind_of(path) or ("text" if looks_like_table(path) else "vector")


def _file_in_parts(
    path: Path, name: str, options: InputOptions, feedback: Feedback, most: int
) -> Iterator[list[SourceLayer]]:
    """Yield the layers of a file that `is_divisible`, about `most` points at a time, and at least once."""
    try:
        if _kind_read(path) == "lidar":
            from .lidar import lidar_in_parts as in_parts
        else:
            from .table.text import text_in_parts as in_parts
        yield from in_parts(path, name, options, feedback, most)
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from None


def _read_file(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    try:
        kind = _kind_read(path)
        if kind == "text":
            from .table.text import read_text as read
        elif kind == "sheet":
            from .table.text import read_workbook as read
        elif kind == "lidar":
            from .lidar import read_lidar as read
        elif kind == "archive":
            from .archive import read_archive

            return read_archive(path, name, options, feedback, _read_file)
        elif kind == "drawing":
            from .cad.drawing import read_drawing as read
        elif kind == "landxml":
            from .cad.landxml import read_landxml as read
        elif kind == "chart":
            from .chart import read_chart as read
        else:
            from .vector import read_vector as read
        layers = read(path, name, options, feedback)
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror or error}.") from None
    if not layers:
        if options.where is not None:
            raise NoHeights(Message("[[where]] {where} matches nothing in {name}.", where=options.where, name=name))
        labels = Message(" Its labels, if they are spot heights, are read with [[z_field Text]].")
        raise NoHeights(f"{name} has no points, lines or polygons." + (labels if kind == "drawing" else ""))
    return layers


def _require_matches(groups: list[list[SourceLayer]], options: ReadOptions) -> None:
    for layers in groups if options.where is not None else ():
        if not any(len(layer.raw.ids) for layer in layers):
            name = layers[0].raw.name
            raise InputError(Message("[[where]] {where} matches nothing in {name}.", where=options.where, name=name))


def _require_field(groups: list[list[SourceLayer]], options: ReadOptions) -> None:
    require_named_field([layer.raw for layers in groups for layer in layers], options.z_field)


def _require_named_layers(groups: list[list[SourceLayer]], options: ReadOptions) -> None:
    titles = [title for layers in groups for layer in layers for title in layer.titles]
    for title in options.layer:
        if find_name(title, titles) is None:
            raise InputError(
                Message(
                    "No input has a layer {title} with data in it. Check [[layer]]; found: {titles}.",
                    title=title,
                    titles=listed(titles),
                )
            )


# Which layers of one file are terrain: a project's GeoPackage also holds its roads and buildings.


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
        reading = replace(reading, source=replace(reading.source, is_optional=is_choice))
        has_own_crs = "source_crs" in options.own
        crs = parse_source(options.source_crs) if has_own_crs else ProjCrs.of(layer.crs)
        located.append(LayerWithCrs(reading, crs, layer.lon_lat, has_own_crs, layer.is_bare, layer.map_metres))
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
    may_be_objects = least == 0 and all(
        reading.source.trust == "guessed" and layer.raw.sizes is None for layer, reading in kept
    )
    if (least == 2 and len(sources) > 1) or (may_be_objects and len(kept) < len(read)):
        choices = listed(f"{reading.field or 'Z'} in {reading.name}" for _, reading in read)
        raise InputError(
            Message(
                "It is unclear which of these are heights: {choices}. Choose with [[z_field]] or [[layer]].",
                choices=choices,
            )
        )
    return kept
