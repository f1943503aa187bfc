"""Reading a layer in its role: which of its parts count, and where their heights come from.

The command, the Python functions and the plugin all turn a `RawLayer` into `Features` through `read_layer`. Lakes and
boundaries are read by `ingest.polygons` instead.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..geometry.features import HOLE, OPEN, OUTLINE
from ..geometry.lines import Lines
from ..options.inputs import InputOptions
from ..options.roles import ROLES
from ..runtime.arrays import connected_groups
from ..runtime.errors import InputError
from ..runtime.messages import Message, message_of
from ..runtime.notices import Notice
from .filled_contours import bands_between_limits, with_filled_contours
from .heights import NoHeights, RawLayer, Reading, parse_numbers, read_heights, read_positions
from .heights.names import find_name, is_depth_name, is_height_name, is_other_name
from .heights.numerals import find_sentinels
from .heights.source import MAX_NAMES_LISTED, holds_numbers, listed, real_z, with_hidden_heights

#: Ends the error for lines or polygons that were given as a plain input and have no heights.
_OTHER_ROLES = Message(
    " If it is meant to have no heights, give it as [[breaklines]], [[cliffs]], [[streams]], [[shoreline]], "
    "[[lakes]] or [[boundary]]."
)


def read_layer(raw: RawLayer, options: InputOptions) -> Reading:
    """Return the layer's `Features`, each with its role and any stated errors, in the layer's own coordinates.

    Raises `NoHeights` if the layer has nothing that suits the role, and `InputError` if the user must correct or
    choose something.
    """
    if not len(raw.xyz):
        why = f": none of its {len(raw.ids):,} {raw.id_label}s has a geometry that can be read" if len(raw.ids) else ""
        raise NoHeights(f"{raw.name} has no points or lines{why}.")
    if options.role not in ("tin", "shoreline"):
        raw = with_hidden_heights(raw, options.z_field)
    raw, unsuited = _suitable_parts(raw, options.role)
    raw, without_error = with_errors(raw, options)
    if options.role == "auto":
        reading = _read_undeclared(raw, options)
    elif options.role == "tin":
        reading = _read_faces(raw, options)
    elif ROLES[options.role].heights == "none" or options.heights is False:
        reading = read_positions(raw)
    elif ROLES[options.role].heights == "optional":
        reading = _read_optional_heights(raw, options)
    elif options.role == "bands":
        reading = _read_maybe_filled(raw, options, is_declared=True)
    else:
        reading = read_heights(raw, options)
    layers = reading.layers
    if options.role != "auto":
        # Points beside contour lines are spot heights. Without lines, they are the contours' loose vertices.
        has_lines = options.role != "sinks" and any(layer.offsets is not None for layer in layers)
        layers = tuple(
            replace(layer, role="points" if has_lines and layer.offsets is None else options.role) for layer in layers
        )
    layers = tuple(replace(layer, is_supporting=options.is_supporting) for layer in layers)
    return replace(reading, layers=layers, notices=(*unsuited, *reading.notices, *without_error))


def polygon_role(name: str, role: str, polygons: Sequence[object]) -> dict[str, Any]:
    """Return the entry for an input of lakes or of a boundary in the summary's list of roles."""
    return {"name": name, "role": role, "count": len(polygons), "guessed": False}


def describe_roles(roles: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the summary's list of roles as lines of text, such as "map.shp: contours (35), guessed"."""
    lines = [
        f"{entry['name']}: {entry['role']} ({entry['count']:,})" + (", guessed" if entry["guessed"] else "")
        for entry in roles[:MAX_NAMES_LISTED]
    ]
    return lines + ([f"and {len(roles) - len(lines):,} more"] if len(roles) > len(lines) else [])


def _suitable_parts(raw: RawLayer, role: str) -> tuple[RawLayer, list[Notice]]:
    """Return the layer with only the parts that suit the `role`, and a warning if there were others."""
    if not (needed := ROLES[role].geometry):
        return raw, []
    is_point = np.ones(len(raw.xyz), bool) if raw.sizes is None else raw.sizes == 1
    is_ring = np.zeros(len(is_point), bool) if raw.kinds is None else raw.kinds != OPEN
    if role == "sinks" and raw.sizes is not None:  # CAD drawings have closed lines in place of polygons.
        ends = np.cumsum(raw.sizes)
        is_ring |= (raw.sizes > 3) & (raw.xyz[ends - 1, :2] == raw.xyz[ends - raw.sizes, :2]).all(axis=1)
    by_role = {"points": is_point, "bands": is_ring, "sinks": is_point | is_ring}
    suits = declared_faces(raw) if role == "tin" else by_role.get(role, ~is_point)
    if suits.all():
        return raw, []
    kinds = {"points": is_point, "lines": ~is_point & ~is_ring, "polygons": is_ring}
    others = " and ".join(kind for kind, parts in kinds.items() if (parts & ~suits).any())
    if not suits.any():
        raise NoHeights(
            f"{raw.name} cannot have the role {role}, which needs {needed}: it has only "
            f"{'other ' if role == 'tin' and is_ring.any() else ''}{others}. Give it another role."
        )
    count = int(np.count_nonzero(~suits))
    message = f"{raw.name}: {count} of its {others} are not used, since the role {role} needs {needed}."
    return raw.with_parts(suits), [Notice("unsuited_geometry", message, count=count), *_without_geometry(raw)]


def _without_geometry(raw: RawLayer) -> list[Notice]:
    """Return a warning that counts the features without any part, which `RawLayer.with_parts` would lose."""
    count = 0 if raw.owners is None else len(raw.ids) - len(np.unique(raw.owners))
    message = f"{raw.name}: {count} skipped of {len(raw.ids)} {raw.id_label}s, for lack of a position."
    return [Notice("skipped", message, count=count)] if count else []


def _read_undeclared(raw: RawLayer, options: InputOptions) -> Reading:
    """Read a layer without a role. The faces of a TIN are told apart here, and the other roles in `ingest.dataset`."""
    has_named_field = any(find_name(wanted, raw.fields) for wanted in options.z_field)
    faces = None if has_named_field else guessed_faces(raw)
    if faces is None:
        try:
            return _read_maybe_filled(raw, options, is_declared=False)
        except NoHeights as error:
            raise NoHeights(message_of(error) + ("" if raw.sizes is None else _OTHER_ROLES)) from None
    tin = _read_faces(raw.with_parts(faces), options)
    tin = replace(tin, layers=tuple(replace(layer, role="tin", is_role_guessed=True) for layer in tin.layers))
    tin = replace(tin, notices=(*tin.notices, *_without_geometry(raw)))
    if faces.all():
        return tin
    try:
        rest = read_heights(raw.with_parts(~faces), options)
    except NoHeights:
        count = int(np.count_nonzero(~faces))
        message = f"{raw.name}: {count} skipped beside its TIN, for lack of a height."
        return replace(tin, notices=(*tin.notices, Notice("skipped", message, count=count)))
    return replace(tin, layers=tin.layers + rest.layers, notices=tin.notices + rest.notices)


def _read_maybe_filled(raw: RawLayer, options: InputOptions, is_declared: bool) -> Reading:
    """Read a layer's heights, and its polygons as their contours if they are filled contours."""
    bands = bands_between_limits(raw, options, is_declared)
    return bands or with_filled_contours(raw, read_heights(raw, options), options, is_declared)


def _read_faces(raw: RawLayer, options: InputOptions) -> Reading:
    """Read the faces of a TIN. Their heights are in Z, where zero is a height like any other."""
    reading = read_heights(replace(raw, z_name="Z"), options)
    # A face that lost a corner to a code for no height is no longer a ring.
    layers = tuple(layer.select(layer.as_lines().closed & (layer.as_lines().sizes > 3)) for layer in reading.layers)
    if not any(len(layer.ids) for layer in layers):
        raise NoHeights(f"{raw.name} has no face with a height at every corner.")
    return replace(reading, layers=layers)


def _read_optional_heights(raw: RawLayer, options: InputOptions) -> Reading:
    """Read a layer whose role needs no heights. A field that merely holds numbers is never taken for them."""
    chosen = [name for wanted in options.z_field if (name := find_name(wanted, raw.fields))]
    named = [name for name, values in raw.fields.items() if is_height_name(name) and holds_numbers(values)]
    if not options.heights and not options.depth:  # The depth of a stream or a pit is measured from the ground.
        named = [name for name in named if not is_depth_name(name)]
    if not options.heights and options.role == "streams":  # A field would make each reach level, and streams fall.
        named = []
    if not options.z_field and not real_z(raw.xyz[:, 2]).any():
        # Exports from CAD have a field Elevation that is zero for lines that were drawn without a height.
        named = [name for name in named if _has_nonzero(raw.fields[name], options.decimal)]
        if not named:
            reading, message = read_positions(raw), Message("{name} is used without heights.", name=raw.name)
            if numeric := [
                name for name, values in raw.fields.items() if holds_numbers(values) and not is_other_name(name)
            ]:
                message += Message(" If they are in {fields}, give [[z_field]].", fields=listed(numeric))
            return replace(reading, notices=(*reading.notices, Notice("height_source", message, warning=False)))
    kept = [*chosen, *named]
    # The unit of a field, and the CAD layer by which a Z of zero is judged, must stay too.
    kept += [f"{name}_uom" for name in kept] + ["Layer"]
    fields = {name: values for name, values in raw.fields.items() if name in kept}
    return read_heights(replace(raw, fields=fields), options, keep_unknown=True)


def _has_nonzero(values: Any, decimal: str | None) -> bool:
    """Return whether a field holds any number other than zero and the codes for no height."""
    return bool(real_z(parse_numbers(values, None, decimal)).any())


# Finding the faces of a triangulated irregular network (TIN) among the parts of a layer.
#
# A face is a closed ring of three or four corners that all have a Z, as a DXF's 3DFACE, a polyface mesh, a multipatch
# or a TIN geometry gives it.

#: Least fraction of a layer's polygons that must be faces for it to be taken for a TIN. Less would take the odd
#: triangle among contour polygons or buildings. It does not apply to a CAD drawing, which holds all kinds of things.
FACE_SHARE = 0.9
#: Least fraction of the faces that must share an edge with another. More would miss a TIN with loose triangles.
JOINED_SHARE = 0.5
#: Least fraction of the edges shared on the map whose heights must agree on both sides. The cells of a vectorised
#: raster, and terraced houses, share their edges on the map but not in height.
CONTINUOUS_SHARE = 0.9


def declared_faces(raw: RawLayer) -> np.ndarray:
    """Return a mask of the parts that can be faces, in a layer that is said to be a TIN. Closed lines count too."""
    if raw.sizes is None:
        return np.zeros(len(raw.xyz), bool)
    rings = Lines.of_sizes(raw.xyz, raw.sizes, np.arange(len(raw.sizes)))
    moves = (raw.xyz[rings.segments] != raw.xyz[rings.segments + 1]).any(axis=1)
    corners = np.bincount(rings.line[rings.segments[moves]], minlength=len(rings))
    is_finite = np.bincount(rings.line, ~np.isfinite(raw.xyz).all(axis=1), len(rings)) == 0
    faces = rings.closed & is_finite & (corners >= 3) & (corners <= 4)
    if raw.kinds is not None:
        is_hole = raw.kinds == HOLE
        faces &= ~is_hole & ~np.append(is_hole[1:], False)
    return faces


def guessed_faces(raw: RawLayer) -> np.ndarray | None:
    """Return a mask of the parts that are the faces of a TIN, or None if the layer does not seem to hold one."""
    if raw.kinds is None or raw.sizes is None:
        return None
    is_outline = raw.kinds == OUTLINE
    faces = declared_faces(raw) & is_outline
    if not faces.any() or (not raw.cad and faces.sum() < FACE_SHARE * is_outline.sum()):
        return None
    rings = Lines.of_sizes(raw.xyz, raw.sizes, np.arange(len(raw.sizes))).take(faces)
    face, other, agrees = _shared_edges(rings)
    if not agrees.any() or agrees.mean() < CONTINUOUS_SHARE:
        return None
    mesh = connected_groups(face[agrees], other[agrees], len(rings))
    # A mesh that lies wholly at Z = 0 was drawn without heights, as arrowheads and solid fills are.
    has_heights = np.isin(mesh, mesh[rings.line[rings.xyz[:, 2] != 0]])
    is_joined = np.bincount(mesh)[mesh] > 1
    # Level quadrilaterals that adjoin are plots, floors or roofs.
    slopes = (rings.xyz[:, 2] != rings.levels[rings.line]).any()
    if not has_heights.any() or is_joined[has_heights].mean() < JOINED_SHARE or not (slopes or 4 in rings.sizes):
        return None
    faces[faces] = has_heights
    return faces


def _shared_edges(rings: Lines) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two faces at each edge that is shared on the map, and whether their heights agree along it."""
    start, end, face = rings.xyz[rings.segments], rings.xyz[rings.segments + 1], rings.line[rings.segments]
    is_reversed = (start[:, 0] > end[:, 0]) | ((start[:, 0] == end[:, 0]) & (start[:, 1] > end[:, 1]))
    start[is_reversed], end[is_reversed] = end[is_reversed], start[is_reversed]
    order = np.flatnonzero(rings.lengths > 0)
    edges = np.column_stack([start[:, :2], end[:, :2], start[:, 2], end[:, 2]])
    order = order[np.lexsort(edges[order].T[::-1])]
    edges, face = edges[order], face[order]
    same = edges[1:] == edges[:-1]
    shared = np.flatnonzero(same[:, :4].all(axis=1))
    return face[shared], face[shared + 1], same[shared, 4:].all(axis=1)


# The standard errors that the user states for an input's heights, with the settings `error` and `error_field`.


def with_errors(raw: RawLayer, options: InputOptions) -> tuple[RawLayer, list[Notice]]:
    """Return the layer with its `errors` set, in the DEM's height unit, and a warning if some features have none.

    The field of the errors is removed from the layer, so that it cannot be taken for the heights.
    """
    scale = abs(options.z_scale)
    if options.error_field is None:
        if options.error is None:
            return raw, []
        return replace(raw, errors=np.full(len(raw.ids), options.error * scale)), []
    field = find_name(options.error_field, raw.fields)
    if field is None:
        raise InputError(
            f"{raw.name} has no field {options.error_field} for its error-field. Its fields are: {listed(raw.fields)}."
        )
    errors = parse_numbers(raw.fields[field], f"{raw.name}, field {field}", options.decimal)
    is_blank = ~np.isfinite(errors) | find_sentinels(errors, options.nodata)
    if is_blank.all():
        raise InputError(f"{raw.name}: the error-field {field} holds no numbers. Name another, or give error instead.")
    if len(negative := np.flatnonzero((errors < 0) & ~is_blank)):
        raise InputError(
            f"{raw.name} {raw.id_label} {raw.ids[negative[0]]} has the error {errors[negative[0]]:g} in {field}, but "
            "a standard error cannot be negative. Correct it, or, if it means unknown, give it as nodata."
        )
    notices = []
    if options.error is None and (count := int(is_blank.sum())):
        message = (
            f"{raw.name}: {count} of {len(errors)} {raw.id_label}s have no error in {field}, and are weighted as "
            "data without a stated error. Give this input an error as well, to fill the blanks."
        )
        notices.append(Notice("missing_error", message, count=count))
    errors = np.where(is_blank, np.nan if options.error is None else options.error, errors) * scale
    fields = {name: values for name, values in raw.fields.items() if name != field}
    return replace(raw, fields=fields, errors=errors), notices
