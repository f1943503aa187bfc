"""Datums: what a CRS's PROJJSON says of them and of its heights, and how accurate a change of datum is."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.messages import Message
from ..runtime.notices import Caveat, Notice
from .systems import WGS84, Area, C, Operation, Systems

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


# How accurate a reprojection is.
#
# An *operation* is one of PROJ's ways from one CRS to another. Between two datums it is only as accurate as the datum
# shift in it, and the best shifts need a *grid*, a file that may not be installed. If PROJ has no shift at all, it
# silently uses a *ballpark* operation, which takes the two datums for one.


def shift_caveats(
    name: str, source: C | None, target: C | None, points: np.ndarray, systems: Systems[C]
) -> tuple[Caveat, ...]:
    """Return a warning on the datum shift of the layer `name`, for cells that are finer than the shift's accuracy.

    `points` are a sample of the layer, in the CRS `source`. There is no warning if the layer needs no shift.
    """
    if source is None or target is None:
        return ()
    source, target = source.horizontal, target.horizontal
    if share_datum(source.projjson, target.projjson) or not systems.between(source, target):
        return ()
    points, lon_lat = _outermost(points, source, systems)
    if not len(points):
        return ()
    worst = max(systems.operations_used(source, target, points, lon_lat), key=lambda used: used.rank, default=None)
    if worst is None:
        return ()
    area = _area(lon_lat)
    grids = _better_grids(systems.operations(source, target, area), worst)
    if worst.is_ballpark and not grids:
        # PROJ lists no way through a third datum while a direct one exists anywhere, even far from the data.
        hub = systems.named(WGS84)
        for pair in ((source, hub), (hub, target)):
            grids += _better_grids(systems.operations(*pair, area), worst)
    if worst.is_ballpark:
        fault = "with no datum shift at all (PROJ's ballpark operation), so it may lie hundreds of metres off"
    elif worst.accuracy is None:
        fault = f"by a datum shift of unknown accuracy ({worst.name})"
    else:
        fault = f"by a datum shift whose accuracy of {worst.accuracy:g} m is coarser than a cell ({worst.name})"
    message = Message(
        "{name} was reprojected from {source} to {target} {fault}. {grids}To avoid the shift, give a [[crs]] on the "
        "input's own datum.",
        name=name,
        source=source,
        target=target,
        fault=fault,
        grids=grid_advice(grids),
    )
    cell = np.inf if worst.accuracy is None or worst.is_ballpark else worst.accuracy / map_unit_length(target.projjson)
    return (Caveat(Notice("datum_shift", message), cell),)


def missing_vertical_grids(source: C, target: C, points: np.ndarray, systems: Systems[C]) -> tuple[str, ...]:
    """Return the files that PROJ lacks for converting the heights of `points` from `source` to `target`."""
    lon_lat = _outermost(points, source, systems)[1]
    none = Operation("", None, is_ballpark=True)
    return _better_grids(systems.operations(source, target, _area(lon_lat)), none) if len(lon_lat) else ()


def grid_advice(grids: Sequence[str]) -> str:
    """Return a sentence, with a space after it, that names the missing `grids`; or nothing if there are none."""
    if not grids:
        return ""
    files = f"the grid {grids[0]}: put it" if len(grids) == 1 else f"the grids {' and '.join(grids)}: put them"
    return f"PROJ lacks {files} in PROJ's user folder. "


def _better_grids(operations: Iterable[Operation], used: Operation) -> tuple[str, ...]:
    """Return the missing files of the most accurate of the `operations` that lacks any and is better than `used`."""
    better = [operation for operation in operations if operation.missing_grids and operation.rank < used.rank]
    return min(better, key=lambda operation: operation.rank).missing_grids if better else ()


def _outermost(points: np.ndarray, crs: C, systems: Systems[C]) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of the outermost points and of one more, and their longitudes and latitudes.

    PROJ chooses an operation for each point, so data that leaves the area of a grid gets a worse one there.
    """
    xy = points[np.isfinite(points[:, :2]).all(axis=1), :2]
    xy = xy[np.unique([*xy.argmin(axis=0), *xy.argmax(axis=0), len(xy) // 2])] if len(xy) else xy
    transform = systems.between(crs, crs.geographic)
    lon_lat = transform(xy.copy()) if transform else xy.copy()
    on_earth = np.isfinite(lon_lat[:, 0]) & (np.abs(lon_lat[:, 1]) <= 90)
    xy, lon_lat = xy[on_earth], lon_lat[on_earth]
    lon_lat[:, 0] = (lon_lat[:, 0] + 180) % 360 - 180
    return xy, lon_lat


def _area(lon_lat: np.ndarray) -> Area:
    """Return the box around the points. West is greater than east if they lie across the antimeridian."""
    lon, lat = lon_lat.T
    west, east = (lon[lon > 0].min(), lon[lon < 0].max()) if np.ptp(lon) > 180 else (lon.min(), lon.max())
    return float(west), float(lat.min()), float(east), float(lat.max())
