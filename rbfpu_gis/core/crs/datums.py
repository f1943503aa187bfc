"""What a CRS says about its datums and its heights, read from its PROJJSON, which pyproj and GDAL both give."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

#: The length in metres of each unit that a field's name or a file can state.
METRES_PER_UNIT = {"m": 1.0, "ft": 0.3048, "cm": 0.01, "mm": 0.001, "fathoms": 1.8288}
#: Relative difference within which two lengths are one unit. It joins the international and the US survey foot, and
#: allows for a scale that was typed as 0.305 or 3.28.
UNIT_TOLERANCE = 1e-3

ProjJson = Mapping[str, Any]


@dataclass(frozen=True)
class Vertical:
    """The vertical axis of a CRS.

    Attributes
    ----------
    name
        What messages call it, such as "NAVD88 height (ftUS)".
    datum
        A key that is equal for heights from the same surface, whatever their unit. It is None for an unknown datum.
    metres
        The length of its unit.
    is_down
        Whether it measures depths.
    is_ellipsoidal
        Whether it measures from the ellipsoid, as a GNSS receiver does, and not from a sea level.
    """

    name: str
    datum: str | None
    metres: float
    is_down: bool = False
    is_ellipsoidal: bool = False

    @property
    def metres_up(self) -> float:
        """The rise in metres that one unit along the axis stands for."""
        return -self.metres if self.is_down else self.metres


def vertical_of(crs: ProjJson) -> Vertical | None:
    """Return the vertical axis of a compound or a three-dimensional CRS, or None if it has none."""
    for part in _parts(crs):
        for axis in part.get("coordinate_system", {}).get("axis", ()):
            if axis["direction"] in ("up", "down"):
                metres, datum = _unit_length(axis), _datum_name(part)
                if part["type"] == "VerticalCRS":
                    name = datum if part["name"] == "unknown" else part["name"]
                    return Vertical(name, _key(datum), metres, axis["direction"] == "down")
                name = f"ellipsoidal height ({part.get('base_crs', part)['name']})"
                return Vertical(name, _key(f"ellipsoid of {datum}"), metres, is_ellipsoidal=True)
    return None


def is_nominally_3d(file: str) -> bool:
    """Return whether `file` names a GeoJSON, to which GDAL gives ellipsoidal heights whatever its Z really holds."""
    return re.search(r"\.(?:geo|topo)?json[ls]?\b", file, re.IGNORECASE) is not None


def share_datum(one: ProjJson, other: ProjJson) -> bool:
    """Return whether two horizontal CRSs are plainly on one datum, so that going between them loses no accuracy."""
    if "BoundCRS" in (one["type"], other["type"]):  # Such a CRS defines its datum by a shift of its own.
        return False
    return _key(_datum_name(one)) == _key(_datum_name(other))


def map_unit_length(crs: ProjJson) -> float:
    """Return the length in metres of the unit of a projected CRS's x and y."""
    return _unit_length(next(_parts(crs))["coordinate_system"]["axis"][0])


def same_unit(one: float, other: float) -> bool:
    """Return whether two lengths in metres are the same unit."""
    return abs(one / other - 1) <= UNIT_TOLERANCE


def unit_name(metres: float) -> str | None:
    """Return the key in `METRES_PER_UNIT` of the unit of this length, or None if there is none."""
    return next((name for name, length in METRES_PER_UNIT.items() if same_unit(metres, length)), None)


def _parts(crs: ProjJson) -> Iterator[ProjJson]:
    """Yield the single CRSs within a compound CRS, or within one that is bound to a transformation."""
    if crs["type"] == "BoundCRS":
        yield from _parts(crs["source_crs"])
    elif crs["type"] == "CompoundCRS":
        yield from (part for component in crs["components"] for part in _parts(component))
    else:
        yield crs


def _unit_length(axis: ProjJson) -> float:
    unit = axis.get("unit", "metre")  # The metre is the only length that is written as a bare name.
    return 1.0 if isinstance(unit, str) else float(unit["conversion_factor"])


def _datum_name(crs: ProjJson) -> str:
    if "base_crs" in crs:
        return _datum_name(crs["base_crs"])
    return (crs.get("datum") or crs.get("datum_ensemble") or {}).get("name", "unknown")


def _key(datum: str) -> str | None:
    """Return a datum's name without what differs between dialects of WKT, or None if the name says nothing."""
    key = re.sub(r"[\W_]|ensemble$", "", datum.casefold())
    return None if key in ("", "unknown", "undefined") else key
