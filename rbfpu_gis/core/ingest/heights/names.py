"""What the name of a field or a column says about its values."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable


def vocabulary(text: str) -> frozenset[str]:
    """The words of `text`, spelled as `words` spells them."""
    return frozenset(_plain(text).split())


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold())
    return unicodedata.normalize("NFC", "".join(letter for letter in letters if not unicodedata.combining(letter)))


def words(name: str) -> list[str]:
    """Split a name such as "GroundElev_(ft)" into lower-case words without accents."""
    return re.findall(r"[^\W\d_]+|\d+", _plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)))


_DEPTH = vocabulary(
    "depth depths dep sounding soundings valdco tiefe profondeur profundidad profundidade profondità diepte djup "
    "dybde syvyys głębokość глубина 水深 수심"
)
_HEIGHT = _DEPTH | vocabulary(
    "z h elev elevation elevations elevatio ele elv el height heights hgt ht alt altitude level lvl rl contour "
    "contourele contourelevation zvalue zval zcoord zlevel isoelev bathymetry bathy topo topography höhe hoehe hohe "
    "cota cote quota altura altitud elevación elevação hauteur hoogte höjd hoejde høyde hoyde højde korkeus wysokość "
    "rzędna výška kote kota высота отметка 高程 標高 标高 海拔 표고 높이 등고수치"
)
#: Words that make a field something other than a height, whatever else its name holds: "elev_error", "contour_id".
_OTHER = vocabulary(
    "id fid oid gid uid ufid uuid guid objectid cat pk key no nr num number index idx seq code type class kind flag "
    "length leng len area perimeter width x y lon lat long longitude latitude easting northing east north "
    "date time year timestamp error err accuracy acc sigma std sd stdev rms precision uncertainty quality interval "
    "count scale zoom color colour layer handle paperspace linetype tessellate extrude visibility order angle "
    "rotation speed course heading hdop vdop pdop sat fix magvar geoidheight antenna ant rod instrument "
    "fnode tnode lpoly rpoly mode version uom unit units"
)
_UNITS = {
    "m": vocabulary("m metre metres meter meters masl mamsl maod mahd м"),
    "ft": vocabulary("ft feet foot ftus usft ift sft"),
    "cm": vocabulary("cm"),
    "mm": vocabulary("mm"),
    "fathoms": vocabulary("fm fathom fathoms"),
}
UNIT_WORDS = frozenset().union(*_UNITS.values())


def is_height_name(name: str) -> bool:
    """Whether the name plainly says height or depth."""
    parts = words(name)
    # A lone letter says height only by itself or with a unit: "z_m", but not "h_dist".
    named = [word for word in parts if word in _HEIGHT and (len(word) > 1 or _stands_alone(parts))]
    return bool(named or any(word.startswith("elev") for word in parts)) and not is_other_name(name)


def _stands_alone(parts: list[str]) -> bool:
    return sum(word not in UNIT_WORDS and word not in ("point", "coord", "value", "us") for word in parts) == 1


def is_depth_name(name: str) -> bool:
    return not _DEPTH.isdisjoint(words(name))


def is_other_name(name: str) -> bool:
    """Whether the name plainly says something else: an id, a length, a coordinate, an error."""
    return not _OTHER.isdisjoint(words(name))


def unit_in(text: str) -> str | None:
    """The unit of length that a name or a value mentions: "m", "ft" and so on."""
    parts = words(text)
    return next((unit for unit, spellings in _UNITS.items() if not spellings.isdisjoint(parts)), None)


def find_name(wanted: str, names: Iterable[str]) -> str | None:
    """The one of `names` that the user means: the same text, or the same but for letter case and spaces around it."""
    names = list(names)
    if wanted in names:
        return wanted
    key = unicodedata.normalize("NFC", wanted).strip().casefold()
    return next((name for name in names if unicodedata.normalize("NFC", name).strip().casefold() == key), None)
