"""Coordinate reference systems, through pyproj, which is imported only once there is one."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.runtime.errors import InputError, OptionError
from ..core.runtime.messages import Mention, Message, message_of

if TYPE_CHECKING:
    from pyproj import CRS


def parse_crs(value: Any, flag: str) -> CRS:
    """The CRS that `value` names: anything pyproj takes, or the path of a .prj file. Errors name `flag`."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    definition, option = value, message_of(Mention(flag.removeprefix("--").replace("-", "_")))
    try:
        if isinstance(value, os.PathLike) or (isinstance(value, str) and value.lower().endswith((".prj", ".wkt"))):
            definition = Path(value).read_text(encoding="utf-8-sig", errors="replace")
        crs = CRS.from_user_input(definition.strip() if isinstance(definition, str) else definition)
    except (CRSError, OSError, TypeError, ValueError):
        cure = "Give a code such as EPSG:32633, a PROJ string, WKT or a .prj file."
        raise OptionError(option + f" {value} is not a known CRS. {cure}") from None
    if crs.is_geocentric or len(crs.axis_info) < 2:
        raise OptionError(option + f" {value} ({crs.name}) gives no positions on a map. Give a horizontal CRS.")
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
        raise InputError(
            Message("{name} states a CRS that cannot be understood. Give it with [[source_crs]].", name=name)
        ) from None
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


def installed_grids() -> list[str]:
    """PROJ's version, and the name and size of each file in its folders. They decide which datum shifts it uses."""
    import pyproj

    folders = [*pyproj.datadir.get_data_dir().split(os.pathsep), pyproj.datadir.get_user_data_dir()]
    files = (
        file for folder in folders for file in Path(folder).glob("*") if file.is_file() and file.name != "cache.db"
    )
    return [pyproj.proj_version_str, *sorted(f"{file.name} {file.stat().st_size}" for file in files)]
