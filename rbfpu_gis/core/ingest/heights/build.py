"""Give a raw layer its heights, and leave out, with a count, whatever has none."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...geometry.features import Features, keep_vertices
from ...options.reading import ReadOptions
from ...runtime.errors import InputError
from ...runtime.messages import Message, join
from ...runtime.notices import MAX_PLACES, Notice, Place
from .names import find_name, is_depth_name, is_height_name, unit_in
from .numerals import parse_numbers
from .raw import RawLayer
from .sentinels import find_sentinels
from .source import TEXT_SAMPLE, NoHeights, choose_source, holds_numbers, listed

#: In a drawing, Z = 0 is a real level if the nearest other height is within this many of the usual steps between
#: heights. More would keep roads and frames that were drawn flat; less would lose a shoreline.
ZERO_LEVEL_STEPS = 1.5
#: The share of values that must be on one side of zero before a depth's sign is questioned.
ONE_SIDED = 0.9
#: A shore whose Z varies by no more than this is level; one that varies more was draped, and gives no water level.
LEVEL_TOLERANCE = 0.01
#: No map has such coordinates, even in millimetres, so they are codes for a missing position.
NOWHERE = 1e12


@dataclass(frozen=True)
class Reading:
    """One layer with its heights settled.

    Attributes
    ----------
    name
        What messages call the layer.
    layers
        Its lines and its points, whichever it has: finite, positive up, scaled, in the layer's own coordinates.
    notices
        What was skipped or assumed, with places in the layer's own coordinates.
    unit
        The unit of its heights before scaling, such as "m" or "ft", if the layer tells.
    field
        The field that gave the heights, or None for Z.
    """

    name: str
    layers: tuple[Features, ...]
    notices: tuple[Notice, ...] = ()
    unit: str | None = None
    field: str | None = None


def read_heights(raw: RawLayer, options: ReadOptions) -> Reading:
    """Choose the layer's height source and build its `Features`.

    Features and vertices with a null, unreadable or sentinel height, or without a position, are left out and counted
    in a notice with the code "skipped". `raw.xyz` may be changed and reused, so that a point cloud is never held
    twice. Raises `NoHeights` if the layer has none, and `InputError` if the choice is the user's.
    """
    if not len(raw.xyz):
        raise NoHeights(f"{raw.name} has no points or lines.")
    field, notices = choose_source(raw, options.z_field, options.decimal)
    xyz = np.require(raw.xyz, np.float64, "W")
    if field is None:
        heights = xyz[:, 2]
    else:
        heights = parse_numbers(raw.fields[field], f"{raw.name}, field {field}", options.decimal)
    coded = find_sentinels(heights, options.nodata)
    reasons = [f"the code {code:g}" for code in np.unique(heights[coded])[:3]]
    heights[coded] = np.nan
    if field is not None:
        xyz[:, 2] = raw.per_vertex(heights)
    elif raw.z_name is None and not find_name("Z", options.z_field) and (flat := _drawn_flat(raw, xyz[:, 2])).any():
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
    notices += _skipped(raw, keep, reasons) + _depth_notices(raw.name, source, xyz[:, 2], options)
    if (factor := -options.z_scale if options.depth else options.z_scale) != 1:
        xyz[:, 2] *= factor
        xyz[:, 2] += 0.0  # a depth of 0 would print as -0
    return Reading(raw.name, _split(raw, xyz, keep), tuple(notices), _unit(raw, field), field)


def lake_levels(raw: RawLayer, options: ReadOptions) -> list[float | None]:
    """Each feature's own water level, scaled as the heights are, or None where it has none.

    The level is in a field of `options.z_field`, in the one field that is named as a height, or in a Z that is level
    and not zero. A field that is named as a depth tells how deep the lake is, and not where its surface lies.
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
    owner = raw.per_vertex(np.arange(len(raw.ids)))
    low, high = np.full(len(raw.ids), np.nan), np.full(len(raw.ids), np.nan)
    np.fmin.at(low, owner, raw.xyz[:, 2])
    np.fmax.at(high, owner, raw.xyz[:, 2])
    levels = np.where((high - low <= LEVEL_TOLERANCE) & (low != 0), (low + high) / 2, np.nan)
    if named:
        values = parse_numbers(raw.fields[named[0]], f"{raw.name}, field {named[0]}", options.decimal)
        levels = np.where(np.isnan(values), levels, values)
    levels[find_sentinels(levels, options.nodata)] = np.nan
    is_depth = options.depth and not (named and is_height_name(named[0]) and not is_depth_name(named[0]))
    factor = -options.z_scale if is_depth else options.z_scale
    return [None if np.isnan(level) else level * factor + 0.0 for level in levels.tolist()]


def unit_notices(readings: Sequence[Reading], map_units: Sequence[str | None] | None = None) -> list[Notice]:
    """Warn if the layers' heights are in different units.

    `map_units` gives the horizontal unit ("m", "ft" or None) of each layer's CRS, which stands in for a vertical
    unit that the layer does not state.
    """
    by_unit: dict[str, str] = {}
    for reading, map_unit in zip(readings, map_units or [None] * len(readings), strict=True):
        if unit := reading.unit or map_unit:
            by_unit.setdefault(unit, f"{reading.name} is in {unit}" + ("" if reading.unit else ", to judge by its CRS"))
    if len(by_unit) < 2:
        return []
    message = Message(
        "The inputs seem to disagree in vertical unit: {units}. Heights are not converted, and [[z_scale]] "
        "applies to every input, so bring them to one unit first.",
        units="; ".join(by_unit.values()),
    )
    return [Notice("vertical_units", message)]


def _has_position(xyz: np.ndarray) -> np.ndarray:
    x, y = xyz[:, 0], xyz[:, 1]
    return (x > -NOWHERE) & (x < NOWHERE) & (y > -NOWHERE) & (y < NOWHERE)


def _split(raw: RawLayer, xyz: np.ndarray, keep: np.ndarray) -> tuple[Features, ...]:
    ids = raw.ids if raw.owners is None else raw.ids[raw.owners]
    if raw.sizes is None:
        return (keep_vertices(Features(raw.name, xyz, ids, None, raw.id_label), keep),)
    layers = []
    for parts, are_lines in ((raw.sizes > 1, True), (raw.sizes == 1, False)):
        rows = np.repeat(parts, raw.sizes)
        if keep[rows].any():
            offsets = np.concatenate([[0], np.cumsum(raw.sizes[parts])]) if are_lines else None
            layers.append(keep_vertices(Features(raw.name, xyz[rows], ids[parts], offsets, raw.id_label), keep[rows]))
    return tuple(layers)


def _drawn_flat(raw: RawLayer, z: np.ndarray) -> np.ndarray:
    """Mark the vertices of parts that lie at Z = 0 only because they were drawn without a height."""
    flat = z == 0
    if not flat.any():
        return flat
    if raw.sizes is not None:
        part = np.repeat(np.arange(len(raw.sizes)), raw.sizes)
        flat = (np.bincount(part[~flat], minlength=len(raw.sizes)) == 0)[part]
    levels = np.unique(z[np.isfinite(z) & (z != 0)])
    if not flat.any() or len(levels) < 2:
        return flat & raw.cad
    gap = max(levels[0], -levels[-1])
    reach = ZERO_LEVEL_STEPS * np.median(np.diff(levels))
    if not raw.cad:  # elsewhere a zero was put there by someone, and only one far from all other heights is doubted
        return flat & (gap > max(reach, levels[-1] - levels[0]))
    drawing_layers = find_name("Layer", raw.fields)
    if gap > reach or drawing_layers is None:
        return flat & (gap > reach)
    # Zero fits the other heights: it is a level on the drawing's layers that have heights, and on no others.
    index = raw.per_vertex(np.unique(np.asarray(raw.fields[drawing_layers], dtype=str), return_inverse=True)[1])
    return flat & ~np.isin(index, index[np.isfinite(z) & (z != 0)])


def _skipped(raw: RawLayer, keep: np.ndarray, reasons: list[str]) -> list[Notice]:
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


def _places(raw: RawLayer, owner: np.ndarray, rows: np.ndarray) -> tuple[Place, ...]:
    """A place for each feature that has a position among the vertices `rows`."""
    rows = rows[_has_position(raw.xyz[rows])]
    rows = rows[np.unique(owner[rows], return_index=True)[1][:MAX_PLACES]]
    return tuple(
        Place(f"{raw.name} {raw.id_label} {raw.ids[owner[row]]}", float(raw.xyz[row, 0]), float(raw.xyz[row, 1]))
        for row in rows
    )


def _depth_notices(layer: str, source: str, values: np.ndarray, options: ReadOptions) -> list[Notice]:
    if options.z_scale < 0 or not (options.depth or is_depth_name(source)):
        return []
    above, below = np.count_nonzero(values > 0), np.count_nonzero(values < 0)
    if options.depth and below > ONE_SIDED * (above + below):
        message = Message(
            "{layer}: the values of {source} are negative already, so [[depth]] puts them above the water. Leave "
            "it out if they are heights.",
            layer=layer,
            source=source,
        )
    elif not options.depth and above > ONE_SIDED * (above + below):
        message = Message(
            "{layer}: {source} is read as heights, positive up. If it holds depths, give [[depth]].",
            layer=layer,
            source=source,
        )
    else:
        return []
    return [Notice("depth_sign", message)]


def _unit(raw: RawLayer, field: str | None) -> str | None:
    """The unit in the source's name, in a field that GML puts beside it, behind its values, or in the CRS."""
    texts = [field or raw.z_name or ""]
    for name in (f"{field}_uom", field) if field is not None else ():
        texts += [value for value in islice(raw.fields.get(name, ()), TEXT_SAMPLE) if isinstance(value, str)]
    return next(filter(None, map(unit_in, texts)), raw.unit)
