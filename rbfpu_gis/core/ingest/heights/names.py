"""Telling from the name of a field or a column whether it holds heights or depths, and in what unit."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence


def vocabulary(text: str) -> frozenset[str]:
    """Return the set of the space-separated words of `text`, in lower case and without accents, as `words` gives."""
    return frozenset(_fold(text).split())


def _fold(text: str) -> str:
    """Return the text in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return unicodedata.normalize("NFC", "".join(letter for letter in letters if not unicodedata.combining(letter)))


def words(name: str) -> list[str]:
    """Split a name such as "GroundElev_(ft)" into lower-case words without accents."""
    return re.findall(r"[^\W\d_]+|\d+", _fold(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)))


#: Words for a depth, in several languages.
_DEPTH_WORDS = vocabulary(
    "depth depths dep sounding soundings valdco valsou tiefe profondeur profundidad profundidade profondità diepte "
    "djup dybde syvyys głębokość глубина 水深 수심"
)
#: Words for a height or a depth.
_HEIGHT_WORDS = _DEPTH_WORDS | vocabulary(
    "z h elev elevation elevations elevatio ele elv el height heights hgt ht alt altitude level lvl rl contour "
    "contourele contourelevation zvalue zval zcoord zlevel isoelev bathymetry bathy topo topography höhe hoehe hohe "
    "cota cote quota altura altitud elevación elevação hauteur hoogte höjd hoejde høyde hoyde højde korkeus wysokość "
    "rzędna výška kote kota высота отметка 高程 標高 标高 海拔 표고 높이 등고수치"
)
#: Words for a height that are not also used for a depth, as "z", "level" and "contour" are.
_ELEVATION_WORDS = vocabulary(
    "ele elv height heights hgt alt altitude rl höhe hoehe hohe cota quota altura altitud hauteur hoogte höjd hoejde "
    "høyde hoyde højde korkeus wysokość rzędna výška высота 高程 標高 标高 海拔 표고 높이"
)
#: Words that make a field something other than a height, whatever else its name holds: "elev_error", "contour_id".
_OTHER_WORDS = vocabulary(
    "id fid oid gid uid ufid uuid guid objectid cat pk key no nr num number index idx seq code type class kind flag "
    "length leng len area perimeter width x y lon lat long longitude latitude easting northing east north "
    "date time year timestamp error err accuracy acc sigma std sd stdev rms precision uncertainty quality interval "
    "count scale zoom color colour layer handle paperspace linetype tessellate extrude visibility order angle "
    "rotation speed course heading hdop vdop pdop sat fix magvar geoidheight antenna ant rod instrument "
    "fnode tnode lpoly rpoly mode version uom unit units strahler shreve horton lanes floors storeys "
    "population rank diff difference residual resolution tolerance roof building bldg tree canopy mast tower pole "
    "symbol planacc prism reflector undulation separation"
)
#: What follows "elev" in the name of something other than an elevation, where a shapefile's ten letters leave no gap.
_AFTER_ELEV = re.compile(r"elev(?:ation)?(?:acc|err|rms|sd|std|sig|unc|qual|src|sou|typ|cod|uni|uom|dat|meth|id|dif)")
#: Words for a height that are just as often the height of an object above the ground.
_OBJECT_HEIGHT_WORDS = vocabulary("h height heights hgt ht höhe hoehe hohe altura hauteur hoogte höjd høyde højde 높이")
#: Words for things that stand on the ground. The second row has the object classes of S-57 charts.
_OBJECT_WORDS = vocabulary(
    "light beacon mast tower pole pylon turbine antenna chimney obstacle landmark tree building house wall fence tank "
    "lndmrk bcnlat bcnspp daymar buisgl siltnk pilpnt morfac slcons dykcon obstrn"
)
#: Words that make a height that of the ground.
_GROUND_WORDS = vocabulary("ground terrain spot contour ortho orthometric ellipsoidal msl asl masl amsl ahd aod")
#: Words that make a height that of something other than the measured point, if the layer has a plainer one too.
_DECOY_WORDS = vocabulary(
    "base ref reference stn station setup backsight origin target tide water sensor transducer draft datum geoid "
    "offset correction source method"
)
#: The spellings of each unit of length.
_UNITS = {
    "m": vocabulary("m metre metres meter meters masl mamsl maod mahd м"),
    "ft": vocabulary("ft feet foot ftus usft ift sft usfeet usfoot ussurveyfoot ussurveyfeet"),
    "cm": vocabulary("cm centimetre centimetres centimeter centimeters"),
    "mm": vocabulary("mm millimetre millimetres millimeter millimeters"),
    "fathoms": vocabulary("fm fathom fathoms"),
}
#: The spellings of all the units.
UNIT_WORDS = frozenset().union(*_UNITS.values())


def is_height_name(name: str) -> bool:
    """Return whether the name clearly means a height or a depth."""
    parts = words(name)
    # A single letter means height only by itself or with a unit: "z_m" does, but "h_dist" does not.
    named = [word for word in parts if word in _HEIGHT_WORDS and (len(word) > 1 or _stands_alone(parts))]
    return bool(named or any(word.startswith("elev") for word in parts)) and not is_other_name(name)


def _stands_alone(parts: list[str]) -> bool:
    """Return whether a name has just one word besides units and fillers such as "value"."""
    return sum(word not in UNIT_WORDS and word not in ("point", "coord", "value", "us") for word in parts) == 1


def is_depth_name(name: str) -> bool:
    """Return whether the name holds a word for depth."""
    return not _DEPTH_WORDS.isdisjoint(words(name))


def is_elevation_name(name: str) -> bool:
    """Return whether the name clearly means a height that is positive up, and not a depth."""
    is_named = any(word in _ELEVATION_WORDS or word.startswith("elev") for word in words(name))
    return is_named and not is_depth_name(name)


def is_vague_name(name: str) -> bool:
    """Return whether a name for a height, such as CONTOUR or TOPO, may just as well be that of the layer itself."""
    return not (is_elevation_name(name) or is_depth_name(name) or "z" in words(name))


def is_other_name(name: str) -> bool:
    """Return whether the name clearly means something other than a height, such as an id, a length or an error."""
    parts = words(name)
    return not _OTHER_WORDS.isdisjoint(parts) or any(map(_AFTER_ELEV.match, parts))


def may_be_object_height(name: str) -> bool:
    """Return whether the name, like HEIGHT, may mean the height of a mast or a tree as well as that of the ground."""
    parts = set(words(name))
    is_ground = parts & (_GROUND_WORDS | _HEIGHT_WORDS - _OBJECT_HEIGHT_WORDS) or "elev" in name.lower()
    return bool(parts & _OBJECT_HEIGHT_WORDS) and not is_ground


def is_object_layer(name: str) -> bool:
    """Return whether a layer's name says that it holds things that stand on the ground."""
    return any(word.removesuffix("s") in _OBJECT_WORDS or word in _OBJECT_WORDS for word in words(name))


def is_decoy_name(name: str) -> bool:
    """Return whether a name is that of something beside the measured point, such as a base station or the tide."""
    return not _DECOY_WORDS.isdisjoint(set(words(name)) - ({"water"} if is_depth_name(name) else set()))


def likeliest_heights(names: Sequence[str], is_constant: Callable[[str], bool], wants_depth: bool) -> list[str]:
    """Narrow down several fields or columns that are all named as heights, without ever removing the last.

    A base station's or a tide's goes first, then a constant, and then, if the user asked for depths, an elevation.
    """
    tests: list[Callable[[str], bool]] = [
        lambda name: not is_decoy_name(name),
        lambda name: not is_constant(name),
        lambda name: not (wants_depth and is_elevation_name(name)),
    ]
    kept = list(names)
    for test in tests:
        kept = (list(filter(test, kept)) or kept) if len(kept) > 1 else kept
    return kept


def unit_in(text: str) -> str | None:
    """Return the unit of length that a name or a value mentions, such as "m" or "ft", or None."""
    parts = words(text)
    return next((unit for unit, spellings in _UNITS.items() if not spellings.isdisjoint(parts)), None)


def find_name(wanted: str, names: Iterable[str]) -> str | None:
    """Return the one of `names` that equals `wanted`, or None.

    An exact match is preferred. Otherwise letter case and surrounding spaces are ignored.
    """
    names = list(names)
    if wanted in names:
        return wanted
    key = unicodedata.normalize("NFC", wanted).strip().casefold()
    return next((name for name in names if unicodedata.normalize("NFC", name).strip().casefold() == key), None)
