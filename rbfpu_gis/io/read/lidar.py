"""LAS and LAZ point clouds, in chunks, so that only the wanted classes are ever held."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import laspy
import numpy as np
from pyproj import CRS
from pyproj.crs import CompoundCRS, Datum, VerticalCRS
from pyproj.database import get_codes, get_units_map
from pyproj.exceptions import CRSError

from ...core.crs.datums import unit_name
from ...core.ingest.heights import RawLayer
from ...core.options.inputs import InputOptions
from ...core.options.roles import FOOTPRINT, NO_GROUND
from ...core.runtime.errors import InputError
from ...core.runtime.feedback import Feedback
from ...core.runtime.messages import Message
from ...core.runtime.notices import Notice
from ..crs import describe, stated_crs
from .source_layer import SourceLayer
from .where import WhereError

#: Points unpacked at a time. More would take memory; fewer would leave LAZ's parallel decoder idle.
CHUNK = 500_000
#: The ASPRS classes of the ground: ground, model key point (in point formats 0 to 5), and the bed under water.
GROUND, KEY_POINT, BED = 2, 8, 40
UNCLASSIFIED, NOISE = (0, 1), (7, 18)
#: The number of runs of consecutive points, and their length, from which the share of the wanted classes is estimated.
_SAMPLED_RUNS, _SAMPLED_RUN = 4, 2000
#: What laspy and its LAZ decoder raise on a damaged file.
_DAMAGE = (laspy.LaspyException, RuntimeError, ValueError, EOFError, struct.error, OverflowError)


def read_lidar(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read the ground points, or the classes asked for. A cloud that was never classified is read whole."""
    (layers,) = lidar_in_parts(path, name, options, feedback, math.inf)
    return layers


def lidar_in_parts(
    path: Path, name: str, options: InputOptions, feedback: Feedback, most: float
) -> Iterator[list[SourceLayer]]:
    """Yield what `read_lidar` returns, about `most` points at a time. The last part has the notices."""
    if options.where is not None:
        raise WhereError(
            Message(
                "[[where]] does not apply to the point cloud {name}. Choose its points with [[classes]].", name=name
            )
        )
    with _open(path, name) as reader:
        header = reader.header
    counts, used = np.zeros(256, dtype=np.int64), 0
    for is_unclassified in (False, True):
        wanted = np.array(UNCLASSIFIED) if is_unclassified else _wanted_classes(header, options)
        for xyz, ids, is_last in _read(path, name, wanted, most, counts, feedback):
            used += len(xyz)
            crs, unit, remarks = header_crs(header, name, required=options.source_crs is None)
            notices = (_classes_notice(name, used, counts, options, is_unclassified), *remarks) if is_last else ()
            yield [SourceLayer(RawLayer(name, xyz, ids, id_label="point", z_name="Z", unit=unit), crs, notices)]
        if used or options.classes or not np.isin(np.flatnonzero(counts), UNCLASSIFIED + NOISE).all():
            break
    if used:
        return
    message = Message(
        "{name} has no points {sought}. Its classes are: {census}. Choose with [[classes]].",
        name=name,
        sought="of the classes asked for" if options.classes else "of the ground (class 2)",
        census=", ".join(f"{code} ({counts[code]} points)" for code in np.flatnonzero(counts)) or "none",
    )
    if not counts.any() or options.is_supporting:
        raise InputError(message)
    # A tile of open water adds no heights, but it keeps its place among the others.
    corners = RawLayer(name, np.array([header.mins, header.maxs]), np.arange(2), id_label="point")
    crs = header_crs(header, name, required=options.source_crs is None)[0]
    yield [SourceLayer(corners, crs, (Notice(NO_GROUND, message),), implied={"role": FOOTPRINT})]


def estimate_points(path: Path, options: InputOptions, is_rough: bool) -> int:
    """Return about how many points `read_lidar` would give, or if `is_rough` the most that it could."""
    with _open(path, path.name) as reader:
        count = reader.header.point_count
        if is_rough or not count:
            return int(count)
        codes = []
        for start in np.linspace(0, max(0, count - _SAMPLED_RUN), _SAMPLED_RUNS).astype(int).tolist():
            reader.seek(start)
            codes.append(np.asarray(reader.read_points(_SAMPLED_RUN).classification))
        sample = np.concatenate(codes)
        return round(
            count
            * (
                np.isin(sample, _wanted_classes(reader.header, options)).mean()
                or np.isin(sample, UNCLASSIFIED + NOISE).all()
            )
        )


def _wanted_classes(header: Any, options: InputOptions) -> np.ndarray:
    if options.classes == "all":
        return np.arange(256)
    return np.array(options.classes or (GROUND, BED, *([KEY_POINT] if header.point_format.id <= 5 else [])))


def _classes_notice(name: str, used: int, counts: np.ndarray, options: InputOptions, is_unclassified: bool) -> Notice:
    if is_unclassified:
        message = f"{name} is not classified, so all its points are used: trees and buildings will be in the DEM."
    else:
        message = f"{name}: {used} of {counts.sum()} points are used" + ("." if options.classes else ", the ground.")
    return Notice("lidar_classes", message, count=used, warning=is_unclassified)


@contextmanager
def _open(path: Path, name: str) -> Iterator[Any]:
    """Yield laspy's reader, and turn its errors into one that says that the file is damaged."""
    try:
        with laspy.open(path) as reader:
            yield reader
    except _DAMAGE as error:
        raise InputError(f"{name} is cut short or damaged ({error}). Copy it again.") from None


def _read(
    path: Path, name: str, classes: np.ndarray, most: float, counts: np.ndarray, feedback: Feedback
) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Yield the points of `classes`, about `most` at a time, with their indices and whether they are the last.

    No part is empty. `counts` (256,) is set to the number of points of each class that have been read.
    """
    xyz, ids = np.empty((0, 3)), np.empty(0, dtype=np.int64)
    is_wanted, counts[:] = np.isin(np.arange(256), classes), 0
    with _open(path, name) as reader:
        header = reader.header
        for chunk in reader.chunk_iterator(CHUNK):
            codes = np.asarray(chunk.classification)
            rows = np.flatnonzero(is_wanted[codes] & ~np.asarray(chunk.withheld, dtype=bool))
            if len(ids) >= most and len(rows):
                yield xyz, ids, False
                xyz, ids = np.empty((0, 3)), np.empty(0, dtype=np.int64)
            start = len(ids)
            xyz.resize((start + len(rows), 3), refcheck=False)
            ids.resize(len(xyz), refcheck=False)
            for axis, field in enumerate("XYZ"):
                xyz[start:, axis] = chunk[field][rows] * header.scales[axis] + header.offsets[axis]
            ids[start:] = rows + counts.sum()
            counts += np.bincount(codes, minlength=256)
            feedback.report(counts.sum() / header.point_count)
    if counts.sum() != header.point_count:
        raise InputError(f"{name} is cut short: it announces {header.point_count} points and has {counts.sum()}.")
    if len(ids):
        yield xyz, ids, True


# The CRS of a LAS file, from its WKT or from its GeoTIFF keys.
#
# laspy reads only the EPSG code of the horizontal CRS from the keys. Other keys may give that CRS another unit, as is
# usual for state-plane data in feet, and add a vertical CRS and a unit for the heights.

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
