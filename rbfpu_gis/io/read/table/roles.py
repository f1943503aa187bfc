"""Which coordinate a column's name stands for."""

from __future__ import annotations

import re

from ....core.ingest.heights.names import UNIT_WORDS, is_height_name, vocabulary, words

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
_LETTERS = {"x": "x", "y": "y", "e": "x", "n": "y"}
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
    if len(bare) == 1 and bare[0] in _LETTERS:
        return _LETTERS[bare[0]]
    if is_height_name(name) or bare == ["z"]:
        return "z"
    return "point" if _POINT_NUMBER.fullmatch(" ".join(parts)) else None


def names_a_position(names: list[str]) -> bool:
    roles = set(map(role, names))
    return bool(roles & {"x", "lon"} and roles & {"y", "lat"})
