"""Which columns of a table are x, y and z."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ....core.ingest.heights.names import (
    UNIT_WORDS,
    find_name,
    is_decoy_name,
    is_height_name,
    is_other_name,
    likeliest_heights,
    vocabulary,
    words,
)
from ....core.ingest.heights.source import listed
from ....core.options.inputs import InputOptions
from ....core.runtime.errors import InputError, OptionError
from ....core.runtime.messages import Message
from ...crs import is_local, parse_crs

_LETTERS = {"x": "x", "e": "x", "y": "y", "n": "y", "z": "z", "h": "z", "p": "point", "d": None, "-": None}
_ORDERS = Message(
    "Give the order with [[columns]]: xyz, yxz, pnezd or penzd (point, northing, easting, height, "
    "description), or the names or numbers of the x, y and z columns, such as 2,3,4."
)


@dataclass(frozen=True)
class Columns:
    """The positions of a table's coordinates, and of its point numbers if it has any.

    `lon_lat` is true if x and y are named longitude and latitude. `guessed` is true if the header did not name all
    three, so that some were chosen by their order. `error` is the column of the setting `error_field`.
    """

    x: int
    y: int
    z: int
    point: int | None = None
    lon_lat: bool = False
    guessed: bool = False
    error: int | None = None


def choose_columns(
    name: str,
    header: Sequence[str],
    numeric: Sequence[bool],
    options: InputOptions,
    order: str | None = None,
    zeros: Collection[int] = (),
    constants: Collection[int] = (),
) -> Columns:
    """Pick the columns as --columns says, or by their names, or by `order`, or because there are only three.

    `header` is empty for a table without names, and `numeric` says for each column whether it holds numbers.
    `zeros` are the columns that hold nothing but zeros, and `constants` those that hold one value throughout.
    """
    error = None if options.error_field is None else _error_column(name, options.error_field, header, numeric)
    numeric = [is_numeric and at != error for at, is_numeric in enumerate(numeric)]
    roles = [role(title) if is_numeric else None for title, is_numeric in zip(header, numeric, strict=False)]
    named = [find_name(wanted, header) for wanted in options.z_field]
    z = next((header.index(title) for title in named if title is not None), None)
    order = options.columns or (None if header else order)
    if order is None:
        if roles.count("z") > 1:  # the Z of a flat geometry, exported beside the field with the heights
            roles = [None if at in zeros and header[at].lower() == "z" else found for at, found in enumerate(roles)]
        roles = _without_decoys(header, roles, constants, options.depth)
        chosen, guessed = _by_names(name, header, numeric, roles, z, options)
    else:
        chosen, guessed = _as_given(name, order, header, roles), False
        chosen["z"] = chosen["z"] if z is None else z
    if len({chosen[axis] for axis in "xyz"}) < 3:
        raise InputError(
            Message("{name}: x, y and z must be three different columns. Check [[columns]] and [[z_field]].", name=name)
        )
    if error in [chosen[axis] for axis in "xyz"]:
        raise InputError(f"{name}: its error-field {options.error_field} is also a coordinate. Name another column.")
    for axis in "xyz":
        if chosen[axis] >= len(numeric) or not numeric[chosen[axis]]:
            title = header[chosen[axis]] if chosen[axis] < len(header) else chosen[axis] + 1
            raise InputError(f"{name}: column {title} is to be {axis}, but holds no numbers. " + _ORDERS)
    lon_lat = {roles[at] for at in (chosen["x"], chosen["y"]) if at < len(roles)} == {"lon", "lat"}
    point = chosen.get("point", roles.index("point") if "point" in roles else None)
    return Columns(chosen["x"], chosen["y"], chosen["z"], point, lon_lat, guessed, error)


def _without_decoys(
    header: Sequence[str], roles: list[str | None], constants: Collection[int], wants_depth: bool
) -> list[str | None]:
    """Return the columns' roles without those of a base station or the like, where another column has the same role."""
    titles = {found: [title for title, other in zip(header, roles, strict=False) if other == found] for found in roles}
    kept = {found: [title for title in group if not is_decoy_name(title)] or group for found, group in titles.items()}
    kept["z"] = likeliest_heights(kept.get("z", []), lambda title: header.index(title) in constants, wants_depth)
    # A decoy gets a role of its own, so that it is not taken for a spare column either.
    return [found if found is None or header[at] in kept[found] else "decoy" for at, found in enumerate(roles)]


def _error_column(name: str, wanted: str, header: Sequence[str], numeric: Sequence[bool]) -> int:
    """Return the position of the column of standard errors, which is given by its name or its number."""
    at = _find_column(wanted, header)
    if at is None or at >= max(len(numeric), len(header)):
        columns = listed(header) if header else f"1 to {len(numeric)}"
        raise InputError(f"{name} has no column {wanted} for its error-field. Its columns are: {columns}.")
    return at


def _as_given(name: str, order: str, header: Sequence[str], roles: list[str | None]) -> dict[str, int]:
    parts = [part.strip() for part in order.split(",")]
    found = [_find_column(part, header) for part in parts]
    if len(parts) == 3 and None not in found:
        return {axis: at for axis, at in zip("xyz", found, strict=True) if at is not None}
    if len(parts) == 1:
        meanings = [_LETTERS.get(letter, "?") for letter in order.strip().lower()]
    else:  # the columns of a table without a header, by what they are: "id,north,east,z"
        meanings = [{"lon": "x", "lat": "y"}.get(role(part) or "", role(part)) for part in parts]
    is_order = "?" not in meanings and all(meanings.count(axis) == 1 for axis in "xyz")
    if len(parts) == 3 and header:
        missing = parts[found.index(None)]
        raise InputError(
            Message(
                "{name} has no column {missing} for [[columns]]. Its columns are: {header}.",
                name=name,
                missing=missing,
                header=listed(header),
            )
        )
    if not is_order:
        raise OptionError(
            Message("[[columns]] {order} is no column order for {name}. ", order=order, name=name) + _ORDERS
        )
    coordinates = [at for at, meaning in enumerate(roles) if meaning in ("x", "y", "z", "lon", "lat")]
    # With the header "id,x,y,z", the order "yxz" applies to the three coordinate columns and skips the id.
    positions = coordinates if len(meanings) == len(coordinates) == 3 else range(len(meanings))
    return {meaning: at for meaning, at in zip(meanings, positions, strict=True) if meaning}


def _find_column(part: str, header: Sequence[str]) -> int | None:
    """The column with this name, with or without its unit, or with this number, counted from 1."""
    for titles in (list(header), [re.sub(r"\s*[(\[].*", "", title) for title in header]):
        if (title := find_name(part, titles)) is not None:
            return titles.index(title)
    return int(part) - 1 if part.isdecimal() and int(part) > 0 else None


def _by_names(
    name: str,
    header: Sequence[str],
    numeric: Sequence[bool],
    roles: list[str | None],
    z: int | None,
    options: InputOptions,
) -> tuple[dict[str, int], bool]:
    numbers = [at for at, is_numeric in enumerate(numeric) if is_numeric]
    if not header:
        # Other layouts are ambiguous: after a point's name, surveyors put the northing first as often as the easting.
        if numbers != [0, 1, 2]:
            raise InputError(f"{name} has {len(numeric)} columns and no header that names them. " + _ORDERS)
        return {"x": 0, "y": 1, "z": 2}, False
    listing = f"Its columns are: {listed(header)}."
    if not "".join(header).isascii():
        listing += Message(" If they look garbled, give [[encoding]].")
    has_both = {"x", "y", "lon", "lat"} <= set(roles)
    unused = () if not has_both else ("x", "y") if _wants_degrees(options) else ("lon", "lat")
    chosen = {} if z is None else {"z": z}
    for axis, meanings in (("x", ("x", "lon")), ("y", ("y", "lat")), ("z", ("z",))):
        found = [at for at, meaning in enumerate(roles) if meaning in meanings and meaning not in unused and at != z]
        if len(found) > 1 and axis not in chosen:
            flag = Message("[[z_field]]") if axis == "z" else Message("[[columns]] X,Y,Z")
            titles = listed(header[at] for at in found)
            raise InputError(
                f"{name} has several columns that may be {axis}: {titles}. Choose with " + flag + ". " + listing
            )
        if found:
            chosen.setdefault(axis, found[0])
    missing = [axis for axis in "xyz" if axis not in chosen]
    spare = [at for at in numbers if at < len(roles) and roles[at] is None and at not in chosen.values()]
    spare = [at for at in spare if header[at] and not is_other_name(header[at])]
    has_empty_heights = any(role(title) == "z" for title in header)
    if missing == ["z"] and (len(spare) != 1 or has_empty_heights):
        raise InputError(
            Message("{name} has no column that plainly holds heights. Name it with [[z_field]]. ", name=name) + listing
        )
    is_in_order = len(numbers) == 3 and chosen.get("z", numbers[-1]) == numbers[-1]
    if missing and (len(spare) != len(missing) or (missing != ["z"] and not is_in_order)):
        raise InputError(f"{name}: the names do not tell which columns are x, y and z. " + listing + " " + _ORDERS)
    # "x y value" is clear enough to need no warning, but "North East Quarry" may be a title and not a header.
    guessed = bool(missing) and not (missing == ["z"] and chosen["x"] < chosen["y"])
    return chosen | dict(zip(missing, spare, strict=False)), guessed


def _wants_degrees(options: InputOptions) -> bool:
    given = options.source_crs
    return given is not None and not is_local(given) and parse_crs(given, "--source-crs").is_geographic


# Which coordinate a column's name stands for.

#: The words that name each coordinate. They take precedence over single letters, so that "X (northing)" is a
#: northing, as it is to surveyors in much of the world.
_NAMES = {
    "lon": vocabulary("lon long lng longitude longitud longitudine länge laenge längengrad долгота 经度 経度 경도"),
    "lat": vocabulary("lat latitude latitud latitudine breite breitengrad широта 纬度 緯度 위도"),
    "x": vocabulary(
        "east easting eastings rechtswert rechts ost ostwert este est leste öst øst xcoord coordx utmx utme"
    ),
    "y": vocabulary("north northing northings hochwert hoch nord nordwert norte norr ycoord coordy utmy utmn"),
}
_AXIS_LETTERS = {"x": "x", "y": "y", "e": "x", "n": "y"}
#: Words that may stand beside a lone letter: "UTM_E", "POINT_X", "x coord".
_FILLERS = UNIT_WORDS | vocabulary(
    "point pt pos position coord coords coordinate coordinates koord koordinate utm grid local map proj gps wgs "
    "deg degrees dd us survey value wert mga bng rd lv l"
)
#: Words that show that a column only relates to a coordinate, and is not one: "lat_error", "north velocity".
_ABOUT = vocabulary("err error sd std stdev sigma acc accuracy rms precision vel velocity offset residual delta diff")
_POINT_NUMBER = re.compile(r"(?:point|pt|pnt|punkt)(?: ?(?:id|no|nr|num|number))?|p")


def role(name: str) -> str | None:
    """Return what a column of this name holds: "x", "y", "lon", "lat", "z", "point" (its number) or None."""
    parts = words(name)
    if not _ABOUT.isdisjoint(parts):
        return None
    for found, spellings in _NAMES.items():
        if not spellings.isdisjoint(parts):
            return found
    bare = [word for word in words(re.sub(r"[(\[].*", "", name)) if word not in _FILLERS and not word.isdigit()]
    if len(bare) == 1 and bare[0] in _AXIS_LETTERS:
        return _AXIS_LETTERS[bare[0]]
    if is_height_name(name) or bare == ["z"]:
        return "z"
    return "point" if _POINT_NUMBER.fullmatch(" ".join(parts)) else None


def names_a_position(names: list[str]) -> bool:
    roles = set(map(role, names))
    return bool(roles & {"x", "lon"} and roles & {"y", "lat"})
