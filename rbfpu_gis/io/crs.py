"""Coordinate reference systems, through pyproj, which is imported only once there is one."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, OptionError

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

WGS84 = "EPSG:4326"
#: Vertices transformed at a time, which bounds the memory for pyproj's copies.
BLOCK = 1_000_000


def parse_crs(value: Any, flag: str) -> CRS:
    """The CRS that `value` names: anything pyproj takes, or the path of a .prj file. Errors name `flag`."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    definition = value
    try:
        if isinstance(value, os.PathLike) or (isinstance(value, str) and value.lower().endswith((".prj", ".wkt"))):
            definition = Path(value).read_text(encoding="utf-8-sig", errors="replace")
        crs = CRS.from_user_input(definition.strip() if isinstance(definition, str) else definition)
    except (CRSError, OSError, TypeError, ValueError):
        raise OptionError(
            f"{flag} {value} is not a known CRS. Give a code such as EPSG:32633, a PROJ string, WKT or a .prj file."
        ) from None
    if crs.is_geocentric or len(crs.axis_info) < 2:
        raise OptionError(f"{flag} {value} ({crs.name}) gives no positions on a map. Give a horizontal CRS.")
    return crs


def stated_crs(definition: Any, name: str, required: bool = True) -> CRS | None:
    """The CRS that the input `name` states; None for a stand-in for "unknown", or, unless `required`, for nonsense."""
    if not definition:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = CRS.from_user_input(definition)
    except CRSError:
        if not required:
            return None
        raise InputError(f"{name} states a CRS that cannot be understood. Give it with --source-crs.") from None
    return None if crs.is_engineering or crs.name.lower().startswith("undefined") else crs


def is_local(value: Any) -> bool:
    """Whether --source-crs says that the coordinates are plain lengths, with no place on Earth."""
    return isinstance(value, str) and value.strip().lower() in ("local", "none")


def describe(crs: CRS) -> str:
    """The CRS as messages name it."""
    code = crs.to_authority(min_confidence=100)
    if code is not None:
        return f"{':'.join(code)}, {crs.name}"
    return crs.srs if crs.name == "unknown" and crs.srs.startswith("+") else crs.name


def horizontal(crs: CRS) -> CRS:
    return crs.to_2d() if len(crs.axis_info) > 2 else crs


def map_unit(crs: CRS | None) -> str | None:
    """The unit of a projected CRS's coordinates: "m" or "ft"."""
    return _unit(crs.axis_info[0].unit_name) if crs is not None and crs.is_projected else None


def vertical_unit(crs: CRS | None) -> str | None:
    """The unit of heights that a compound CRS states: "m" or "ft"."""
    return _unit(crs.axis_info[-1].unit_name) if crs is not None and crs.is_compound else None


def _unit(name: str) -> str | None:
    return "ft" if "foot" in name.lower() else "m" if name.lower() in ("metre", "meter") else None


def transformer(source: CRS | None, target: CRS | str | None) -> Transformer | None:
    """What takes x and y from `source` to `target`; None if nothing is to be done. Heights are never transformed."""
    if source is None or target is None:
        return None
    from pyproj import CRS, Transformer
    from pyproj.exceptions import ProjError

    source, target = horizontal(source), horizontal(CRS.from_user_input(target))
    if source.equals(target, ignore_axis_order=True):
        return None
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(
            f"There is no transformation from {describe(source)} to {describe(target)}. Check --source-crs and --crs."
        ) from None


def transform_in_place(points: np.ndarray, how: Transformer | None) -> np.ndarray:
    """Transform the first two columns of `points`, which become infinite where that fails, and return `points`."""
    if how is not None:
        for start in range(0, len(points), BLOCK):
            block = points[start : start + BLOCK]
            # pyproj takes an array of one element for a scalar, which NumPy no longer converts.
            x, y = (block[0, 0], block[0, 1]) if len(block) == 1 else (block[:, 0], block[:, 1])
            block[:, 0], block[:, 1] = how.transform(x, y)
    return points
