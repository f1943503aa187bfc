"""The CRS of a LAS file, from its WKT or from its GeoTIFF keys.

laspy reads only the EPSG code of the horizontal CRS from the keys. Other keys may give that CRS another unit, as is
usual for state-plane data in feet, and add a vertical CRS and a unit for the heights.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from pyproj import CRS
from pyproj.crs import CompoundCRS, Datum, VerticalCRS
from pyproj.database import get_codes, get_units_map
from pyproj.exceptions import CRSError

from ...core.crs.datums import unit_name
from ...core.runtime.errors import InputError
from ...core.runtime.messages import Message
from ...core.runtime.notices import Notice
from ..crs import describe, stated_crs

#: The GeoTIFF key for the EPSG code of a projected CRS.
PROJECTED_CRS = 3072
#: The key for the EPSG code of the unit of x and y.
LINEAR_UNIT = 3076
#: The key for the EPSG code of a vertical CRS. GeoTIFF 1.0 had the code of a vertical datum here.
VERTICAL_CRS = 4096
#: The key for the EPSG code of a vertical datum.
VERTICAL_DATUM = 4098
#: The key for the EPSG code of the unit of heights.
VERTICAL_UNIT = 4099
#: The codes by which GeoTIFF 1.0 names vertical datums, such as 5103 for NAVD88.
_OLD_DATUM_CODES = range(5101, 5107)


def header_crs(header: Any, name: str, required: bool) -> tuple[CRS | None, str | None, list[Notice]]:
    """Return the file's CRS, the unit that its keys state for the heights, and any warning.

    A CRS that cannot be understood is an error if one is `required`, and otherwise None.
    """
    records = [*header.vlrs, *(header.evlrs or ())]
    keys = {key.id: key.value_offset for record in records for key in getattr(record, "geo_keys", ())}
    has_wkt = any(type(record).__name__ == "WktCoordinateSystemVlr" and record.string for record in records)
    try:
        crs = stated_crs(header.parse_crs(), name)
    except CRSError:
        if required:
            raise InputError(
                Message("{name} states a CRS that cannot be understood. Give it with [[source_crs]].", name=name)
            ) from None
        crs = None
    if has_wkt and crs is not None and len(crs.axis_info) > 2:
        return crs, None, []
    height_unit, notices = _unit(keys.get(VERTICAL_UNIT)), []
    # For a projection without an EPSG code, laspy gives the geographic CRS that it is based on.
    if crs is not None and crs.is_geographic and keys.get(PROJECTED_CRS):
        crs = None
    if (
        crs is not None
        and crs.is_projected
        and not has_wkt
        and (changed := _in_unit(crs, _unit(keys.get(LINEAR_UNIT))))
    ):
        message = Message(
            "{name} states {crs}, but with {unit} as the unit of x and y, and is read so. If that is wrong, give "
            "[[source_crs]].",
            name=name,
            crs=describe(crs),
            unit=changed.axis_info[0].unit_name,
        )
        crs, notices = changed, [Notice("linear_unit", message)]
    vertical = _vertical_crs(keys)
    if vertical is not None:
        vertical = _in_unit(vertical, height_unit) or vertical
        if crs is not None and len(crs.axis_info) == 2:
            crs = CRS(CompoundCRS(f"{crs.name} + {vertical.name}", [crs, vertical]).to_wkt())
    # The keys' unit is returned too, since it outlasts a --source-crs that overrules the CRS.
    metres = height_unit.conv_factor if height_unit else None
    if metres is None and vertical is not None and _states_unit(keys):
        metres = vertical.axis_info[0].unit_conversion_factor
    return crs, unit_name(metres) if metres else None, notices


def _unit(code: int | None) -> Any:
    """Return pyproj's record of the unit of length with this EPSG code, or None."""
    units = get_units_map("EPSG", "linear").values() if code else ()
    return next((unit for unit in units if unit.code == str(code)), None)


def _states_unit(keys: dict[int, int]) -> bool:
    """Return whether the keys name a whole vertical CRS, which has a unit, and not just a datum."""
    with suppress(CRSError):
        return keys.get(VERTICAL_CRS) not in _OLD_DATUM_CODES and CRS.from_epsg(keys.get(VERTICAL_CRS, 0)).is_vertical
    return False


def _vertical_crs(keys: dict[int, int]) -> CRS | None:
    """Return the vertical CRS that the keys state. A datum without any unit makes none."""
    if _states_unit(keys):
        return CRS.from_epsg(keys[VERTICAL_CRS])
    code = keys[VERTICAL_CRS] if keys.get(VERTICAL_CRS) in _OLD_DATUM_CODES else keys.get(VERTICAL_DATUM)
    with suppress(CRSError):
        if code and _unit(keys.get(VERTICAL_UNIT)):
            datum = Datum.from_epsg(code)
            return _registered(CRS(VerticalCRS(f"{datum.name} height", datum).to_wkt()))
    return None


def _in_unit(crs: CRS, unit: Any) -> CRS | None:
    """Return the CRS with its axes in `unit`, or None if there is no such unit or they are in it already."""
    if unit is None or abs(crs.axis_info[0].unit_conversion_factor / unit.conv_factor - 1) < 1e-9:
        return None
    definition = crs.to_json_dict()
    definition.pop("id", None)
    definition["name"] = f"{crs.name} in {unit.name}"
    definition["coordinate_system"].pop("id", None)
    for axis in definition["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": unit.name, "conversion_factor": unit.conv_factor}
    return _registered(CRS.from_json_dict(definition))


def _registered(crs: CRS) -> CRS:
    """Return the EPSG's CRS that is the same as `crs` under another name, or else `crs`."""
    if crs.is_vertical:  # PROJ finds these only by their names, but they are few.
        codes = get_codes("EPSG", "VERTICAL_CRS")
    else:
        codes = [match.code for match in crs.list_authority("EPSG", min_confidence=70)]
    return next((match for match in map(CRS.from_epsg, codes) if match.equals(crs)), crs)
