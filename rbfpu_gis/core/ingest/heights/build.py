"""Giving a layer its heights, and skipping and counting the features and vertices that have none.

Z is the third coordinate of the geometry. A part is one point, one line or one ring of a feature. A sentinel is a code
such as -9999 that stands for a missing height.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ...geometry.features import PLAIN_SOURCE, Features, HeightSource, keep_vertices
from ...options.inputs import InputOptions
from ...options.reading import ReadOptions
from ...runtime.errors import InputError
from ...runtime.messages import Message, join
from ...runtime.notices import Notice, PlaceArray
from .names import find_name, is_depth_name, is_elevation_name, is_height_name, may_be_object_height, unit_in
from .numerals import find_sentinels, parse_numbers
from .raw import RawLayer
from .source import TEXT_SAMPLE, NoHeights, choose_source, holds_numbers, listed, real_z

#: Greatest distance from zero to the nearest other height at which Z = 0 can be a real level, as a multiple of the
#: median step between heights. More would keep the roads and frames of a drawing that have no height, and less would
#: lose a shoreline.
ZERO_LEVEL_STEPS = 1.5
#: Fraction of the values that must have the unexpected sign before the user is warned about the sign of depths.
SAME_SIGN_SHARE = 0.9
#: Greatest range of Z along a lake's shore for it to give the water level.
LEVEL_TOLERANCE = 0.01
#: Greatest fraction of a river's vertices at which its Z turns from falling to rising, as at a tributary or an island.
MAX_RIVER_TURNS = 0.05
#: Magnitude from which an x or a y is a code for a missing position. No map reaches it, even in millimetres.
MAX_COORDINATE = 1e12


@dataclass(frozen=True)
class Reading:
    """One layer after its heights have been read.

    Attributes
    ----------
    name
        The layer's name in messages.
    layers
        One `Features` for its lines and one for its points, where it has them. The heights are scaled and
        positive up. The positions are in the layer's own coordinates.
    notices
        What was skipped or assumed, with places in the layer's own coordinates.
    unit
        The unit of its heights before scaling, such as "m" or "ft", if the layer states it.
    source
        Where its heights came from.
    options
        The options by which the heights were read, or None if the layer is used without heights.
    """

    name: str
    layers: tuple[Features, ...]
    notices: tuple[Notice, ...] = ()
    unit: str | None = None
    source: HeightSource = PLAIN_SOURCE
    options: ReadOptions | None = None

    @property
    def field(self) -> str | None:
        """The field that gave the heights, or None for Z."""
        return self.source.field


def read_heights(raw: RawLayer, options: ReadOptions, *, keep_unknown: bool = False) -> Reading:
    """Choose the layer's height source and build its `Features`.

    Features and vertices with a null, unreadable or sentinel height, or without a position, are left out and counted
    in a notice with the code "skipped". `raw.xyz` may be changed and reused, so that a point cloud is never held
    twice. Raises `NoHeights` if the layer has none, and `InputError` if the user must choose the field.

    With `keep_unknown`, vertices without a height are kept, with the height NaN.
    """
    if not len(raw.xyz):
        raise NoHeights(f"{raw.name} has no points or lines.")
    field, notices = choose_source(raw, options.z_field, options.decimal, options.depth)
    xyz = np.require(raw.xyz, np.float64, "W")
    if field is None:
        heights = xyz[:, 2]
    else:
        heights = parse_numbers(raw.fields[field], f"{raw.name}, field {field}", options.decimal)
    is_sentinel = find_sentinels(heights, options.nodata)
    reasons = [f"the code {code:g}" for code in np.unique(heights[is_sentinel])[:3]]
    heights[is_sentinel] = np.nan
    is_drawn = raw.cad and raw.z_name is None and not (isinstance(options, InputOptions) and options.heights)
    if field is not None:
        xyz[:, 2] = raw.per_vertex(heights)
    elif is_drawn and not find_name("Z", options.z_field) and (flat := _drawn_without_height(raw, xyz[:, 2])).any():
        xyz[flat, 2] = np.nan
        reasons.append(Message("Z = 0, which [[z_field Z]] would keep"))
    keep = _has_position(xyz) & np.isfinite(xyz[:, 2])
    source = field or raw.z_name or "Z"
    if not keep.any():
        raise NoHeights(
            Message(
                "{name} has no heights: {source} is empty throughout. Name another field with [[z_field]].",
                name=raw.name,
                source=source,
            )
        )
    own = options.own if isinstance(options, InputOptions) else frozenset()
    keep = _has_position(xyz) if keep_unknown else keep
    notices += _skipped_notices(raw, keep, reasons)
    notices += _depth_notices(raw.name, source, xyz[:, 2], options, "depth" in own)
    factor = -options.z_scale if options.depth else options.z_scale
    if factor != 1 or options.z_offset != 0:
        xyz[:, 2] *= factor
        xyz[:, 2] += options.z_offset  # Adding even 0.0 turns the -0.0 of a negated zero into 0.0.
    layers = _lines_and_points(raw, xyz, keep)
    return Reading(raw.name, layers, tuple(notices), _unit(raw, field), source_of(field, factor, options), options)


def source_of(field: str | None, factor: float, options: ReadOptions) -> HeightSource:
    """Return the source of heights that were taken from a `field`, or else from Z, and multiplied by a `factor`."""
    own = options if isinstance(options, InputOptions) else InputOptions()
    keeps_zero = field is None and find_name("Z", options.z_field) is not None
    source = HeightSource(field, factor=factor, offset=options.z_offset, keeps_zero=keeps_zero)
    if own.heights:
        return replace(source, trust="confirmed")
    if field is None or find_name(field, options.z_field):
        return source
    # The "level" of a stream or a road is often its order or its storey.
    is_named = is_elevation_name(field) if own.is_supporting else is_height_name(field)
    return source if is_named and not may_be_object_height(field) else replace(source, trust="guessed")


def read_positions(raw: RawLayer) -> Reading:
    """Build the `Features` of a layer that is used without heights. They are all NaN."""
    xyz = np.column_stack([raw.xyz[:, :2], np.full(len(raw.xyz), np.nan)])
    if not (keep := _has_position(xyz)).any():
        raise NoHeights(f"{raw.name} has no points or lines.")
    notices = tuple(_skipped_notices(raw, keep, []))
    return Reading(raw.name, _lines_and_points(raw, xyz, keep), notices)


def read_water(raw: RawLayer, options: InputOptions) -> Reading:
    """Return the heights of the water in polygons, each of which is one feature. They are scaled and offset.

    The one layer has the vertices as points, with NaN where a polygon has no level. A lake's level is in a field of
    `options.z_field`, in the one field that is named as a height, or in a Z that is level and not zero. A field that is
    named as a depth tells how deep the lake is, and not where its surface lies. A river has a Z that falls steadily.
    """
    field = next(filter(None, (find_name(wanted, raw.fields) for wanted in options.z_field)), None)
    named = [name for name in raw.fields if is_height_name(name) and not is_depth_name(name)]
    named = [field] if field else [name for name in named if holds_numbers(raw.fields[name])]
    if len(named) > 1:
        raise InputError(
            Message(
                "{name} has several fields for a water level: {fields}. Add one with [[z_field]].",
                name=raw.name,
                fields=listed(named),
            )
        )
    field, owner, z = next(iter(named), None), raw.per_vertex(np.arange(len(raw.ids))), raw.xyz[:, 2]
    starts = np.searchsorted(owner, np.arange(len(raw.ids)))
    low, high = np.fmin.reduceat(z, starts), np.fmax.reduceat(z, starts)
    levels = np.where((high - low <= LEVEL_TOLERANCE) & (low != 0), (low + high) / 2, np.nan)
    if field is not None:
        values = parse_numbers(raw.fields[field], f"{raw.name}, field {field}", options.decimal)
        levels = np.where(np.isnan(values), levels, values)
    levels[find_sentinels(levels, options.nodata)] = np.nan
    heights, stops = levels[owner], np.append(starts[1:], len(z))
    for number in np.flatnonzero(np.isnan(levels) & (high - low > LEVEL_TOLERANCE)):
        if _falls_steadily(banks := z[starts[number] : stops[number]]):
            heights[starts[number] : stops[number]] = banks
    is_depth = options.depth and not (field and is_height_name(field) and not is_depth_name(field))
    factor = -options.z_scale if is_depth else options.z_scale
    xyz = np.column_stack([raw.xyz[:, :2], heights * factor + options.z_offset])
    points = Features(raw.name, xyz, raw.ids[owner], role="points")
    return Reading(raw.name, (points,), (), unit_in(field or ""), source_of(field, factor, options), options)


def _falls_steadily(z: np.ndarray) -> bool:
    """Return whether the heights around a polygon run down one bank and up the other, and are not draped on terrain."""
    steps = np.diff(z)
    turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    return bool(real_z(z).all() and turns <= max(2, MAX_RIVER_TURNS * len(z)))


def _has_position(xyz: np.ndarray) -> np.ndarray:
    """Return a mask of the vertices whose x and y are real coordinates, and neither NaN nor a code."""
    x, y = xyz[:, 0], xyz[:, 1]
    return (x > -MAX_COORDINATE) & (x < MAX_COORDINATE) & (y > -MAX_COORDINATE) & (y < MAX_COORDINATE)


def _lines_and_points(raw: RawLayer, xyz: np.ndarray, keep: np.ndarray) -> tuple[Features, ...]:
    """Return the layer's lines and its points as separate `Features`, with only the vertices marked in `keep`."""
    owners = slice(None) if raw.owners is None else raw.owners
    ids, errors = raw.ids[owners], None if raw.errors is None else raw.errors[owners]
    if raw.sizes is None:
        return (keep_vertices(Features(raw.name, xyz, ids, None, raw.id_label, errors=errors), keep),)
    layers = []
    for parts, are_lines in ((raw.sizes > 1, True), (raw.sizes == 1, False)):
        rows = np.repeat(parts, raw.sizes)
        if keep[rows].any():
            features = Features(
                raw.name,
                xyz[rows],
                ids[parts],
                np.concatenate([[0], np.cumsum(raw.sizes[parts])]) if are_lines else None,
                raw.id_label,
                errors=None if errors is None else errors[parts],
                part_kinds=raw.kinds[parts] if are_lines and raw.kinds is not None else None,
            )
            layers.append(keep_vertices(features, keep[rows]))
    return tuple(layers)


def _drawn_without_height(raw: RawLayer, z: np.ndarray) -> np.ndarray:
    """Return a mask of the vertices of a drawing's entities that lie at Z = 0 only for lack of a height."""
    flat = z == 0
    if not flat.any():
        return flat
    if raw.sizes is not None:
        part = np.repeat(np.arange(len(raw.sizes)), raw.sizes)
        flat = (np.bincount(part[~flat], minlength=len(raw.sizes)) == 0)[part]
    levels = np.unique(z[np.isfinite(z) & (z != 0)])
    if not flat.any() or len(levels) < 2:
        return flat
    gap = max(levels[0], -levels[-1])
    reach = ZERO_LEVEL_STEPS * np.median(np.diff(levels))
    drawing_layers = find_name("Layer", raw.fields)
    if gap > reach or drawing_layers is None:
        return flat & (gap > reach)
    # Zero fits the other heights, so it is a real level, but only on those CAD layers that also hold other heights.
    index = raw.per_vertex(np.unique(np.asarray(raw.fields[drawing_layers], dtype=str), return_inverse=True)[1])
    return flat & ~np.isin(index, index[np.isfinite(z) & (z != 0)])


def _skipped_notices(raw: RawLayer, keep: np.ndarray, reasons: list[str]) -> list[Notice]:
    """Return notices that count the whole features, and the single vertices of others, that `keep` leaves out.

    `reasons` describes the values that were taken to mean a missing height.
    """
    if keep.all() and raw.owners is None and (raw.sizes is None or raw.sizes.all()):
        return []
    owner = raw.per_vertex(np.arange(len(raw.ids)))
    used = np.zeros(len(raw.ids), dtype=bool)
    used[owner[keep]] = True
    lost = np.flatnonzero(~keep)
    whole = lost[~used[owner[lost]]]
    why = Message(" (among them {reasons})", reasons=join(", ", reasons)) if reasons else ""
    notices = []
    if count := int(np.count_nonzero(~used)):
        message = f"{raw.name}: {count} skipped of {len(used)} {raw.id_label}s, for lack of a height or a position"
        notices.append(Notice("skipped", message + why + ".", _places(raw, owner, whole), count))
    if count := len(lost) - len(whole):
        message = f"{raw.name}: of the vertices of other {raw.id_label}s, {count} skipped for lack of a height"
        places = _places(raw, owner, lost[used[owner[lost]]])
        notices.append(Notice("skipped_vertices", message + why + ".", places, count))
    return notices


def _places(raw: RawLayer, owner: np.ndarray, rows: np.ndarray) -> PlaceArray:
    """Return a place for a notice for each feature that has a position among the vertices `rows`.

    `owner` holds the index of each vertex's feature.
    """
    rows = rows[_has_position(raw.xyz[rows])]
    rows = rows[np.unique(owner[rows], return_index=True)[1]]
    return PlaceArray(f"{raw.name} {raw.id_label}", raw.ids[owner[rows]], raw.xyz[rows, :2])


def _depth_notices(layer: str, source: str, values: np.ndarray, options: ReadOptions, is_own: bool) -> list[Notice]:
    """Return a warning if the name or the signs of the field or column `source` contradict the option ``depth``.

    `is_own` says that the option was set for this input alone, so that the name is not held against it.
    """
    if options.z_scale < 0 or not (options.depth or is_depth_name(source)):
        return []
    above, below = np.count_nonzero(values > 0), np.count_nonzero(values < 0)
    if options.depth and below > SAME_SIGN_SHARE * (above + below):
        message = Message(
            "{layer}: the values of {source} are negative already, so [[depth]] puts them above the water. Leave "
            "it out if they are heights.",
            layer=layer,
            source=source,
        )
    elif options.depth and not is_own and is_elevation_name(source):
        message = Message(
            "{layer}: {source} is named as a height, but [[depth]] turns it upside down. With [[input]], give "
            "depth=yes to only those inputs that hold depths.",
            layer=layer,
            source=source,
        )
    elif not (options.depth or is_own) and above > SAME_SIGN_SHARE * (above + below):
        message = Message(
            "{layer}: {source} is read as heights, positive up. If it holds depths, give [[depth]]; if other inputs "
            "hold heights, give only this one depth=yes, with [[input]].",
            layer=layer,
            source=source,
        )
    else:
        return []
    return [Notice("depth_sign", message)]


def _unit(raw: RawLayer, field: str | None) -> str | None:
    """Return the unit of the heights, or None if the layer does not state it.

    It is sought in the name of the height field, in the "_uom" field that GML puts beside it, after the field's values,
    and lastly in what the file states.
    """
    texts = [field or raw.z_name or ""]
    for name in (f"{field}_uom", field) if field is not None else ():
        texts += [value for value in islice(raw.fields.get(name, ()), TEXT_SAMPLE) if isinstance(value, str)]
    return next(filter(None, map(unit_in, texts)), raw.unit)
