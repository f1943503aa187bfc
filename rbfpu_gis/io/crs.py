"""Coordinate reference systems, through pyproj, which is imported only once there is one."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.crs.systems import WGS84, Area, Operation, Transform, length_unit, no_transformation
from ..core.geometry.features import Features
from ..core.ingest.reprojection import LayerWithCrs, Reprojection
from ..core.ingest.vertical import HeightSystem
from ..core.options.reading import ReadOptions
from ..core.runtime.errors import InputError, OptionError
from ..core.runtime.messages import Mention, Message, message_of
from ..core.runtime.notices import Notice

if TYPE_CHECKING:
    from pyproj import CRS, Transformer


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
    return None if crs.is_engineering or crs.name.lower().startswith("undefined") else _as_registered(crs)


def _as_registered(crs: CRS) -> CRS:
    """Return pyproj's own CRS for the EPSG code that `crs` carries, if only the name of its datum differs.

    GDAL has another copy of the EPSG's register than pyproj, and the EPSG renames datums from time to time.
    """
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    definition = crs.to_json_dict()
    parts = [definition] if "id" in definition else definition.get("components", [definition])
    codes = [str(part["id"]["code"]) for part in parts if part.get("id", {}).get("authority") == "EPSG"]
    with suppress(CRSError):
        if len(codes) == len(parts) and not (own := CRS("EPSG:" + "+".join(codes))).equals(crs, ignore_axis_order=True):
            return own if _without_datum(own) == _without_datum(crs) else crs
    return crs


def _without_datum(crs: CRS) -> tuple[Any, ...]:
    """Return the projection, the ellipsoid and the units of a CRS, in a form that can be compared."""
    projection = crs.to_2d().coordinate_operation
    parameters = projection and {
        each.code: round(float(each.value) * each.unit_conversion_factor, 9) for each in projection.params
    }
    units = [round(axis.unit_conversion_factor, 9) for axis in crs.axis_info]
    return projection and projection.method_code, parameters, crs.ellipsoid, crs.prime_meridian, units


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


# pyproj behind `core.crs.systems`, for the reprojection of layers. It is imported only once there is a CRS.

#: Vertices transformed at a time, which bounds the memory for pyproj's copies.
BLOCK = 1_000_000


@dataclass(frozen=True)
class ProjCrs:
    """A `Crs` for `core.crs.systems`."""

    proj: CRS

    @classmethod
    def of(cls, crs: CRS | None) -> ProjCrs | None:
        return None if crs is None else cls(crs)

    def __str__(self) -> str:
        return describe(self.proj)

    @cached_property
    def projjson(self) -> Mapping[str, Any]:
        return self.proj.to_json_dict()

    @property
    def is_geographic(self) -> bool:
        return self.proj.is_geographic

    @property
    def is_geocentric(self) -> bool:
        return self.proj.is_geocentric

    @property
    def is_projected(self) -> bool:
        return self.proj.is_projected

    @property
    def is_web_mercator(self) -> bool:
        operation = self.horizontal.proj.coordinate_operation
        return operation is not None and "Pseudo Mercator" in operation.method_name

    @property
    def map_unit(self) -> str | None:
        return length_unit(self.proj.axis_info[0].unit_name) if self.is_projected else None

    @property
    def unit_name(self) -> str:
        return self.proj.axis_info[0].unit_name

    @property
    def unit_metres(self) -> float:
        return self.proj.axis_info[0].unit_conversion_factor

    @property
    def area_of_use(self) -> tuple[float, float, float, float] | None:
        area = self.proj.area_of_use
        return area.bounds if area is not None and self.is_projected else None

    @property
    def horizontal(self) -> ProjCrs:
        return ProjCrs(self.proj.to_2d()) if len(self.proj.axis_info) > 2 else self

    @property
    def geographic(self) -> ProjCrs:
        """On its own datum, which spares the search for a datum shift, unless that counts from Ferro or Paris."""
        own = self.proj.geodetic_crs
        if own is None or (own.prime_meridian is not None and own.prime_meridian.longitude):
            return ProjSystems().named(WGS84)
        return ProjCrs(own)


class ProjSystems:
    """The `Systems` of `core.crs.systems`."""

    def named(self, definition: str) -> ProjCrs:
        return ProjCrs(parse_crs(definition, "--crs"))

    def between(self, source: ProjCrs | None, target: ProjCrs | None) -> Transform | None:
        if source is None or target is None:
            return None
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        source, target = source.horizontal, target.horizontal
        if source.proj.equals(target.proj, ignore_axis_order=True):
            return None
        try:
            return partial(_transform, Transformer.from_crs(source.proj, target.proj, always_xy=True))
        except ProjError:
            raise InputError(no_transformation(source, target)) from None

    def heights_between(self, source: ProjCrs, target: ProjCrs) -> Transform | None:
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        try:
            how = Transformer.from_crs(source.proj, target.proj, always_xy=True, allow_ballpark=False)
        except ProjError:
            return None
        return partial(_transform, how, axes=3)

    def operations(self, source: ProjCrs, target: ProjCrs, area: Area) -> list[Operation]:
        from pyproj.exceptions import ProjError
        from pyproj.transformer import AreaOfInterest, TransformerGroup

        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Best transformation is not available")
                group = TransformerGroup(source.proj, target.proj, area_of_interest=AreaOfInterest(*area))
        except (ProjError, IndexError):  # pyproj's warning fails on an unusable operation that names no grid
            return []
        return [Operation.from_proj(how.description, how.accuracy) for how in group.transformers] + [
            Operation.from_proj(how.name, how.accuracy, tuple(g.short_name for g in how.grids if not g.available))
            for how in group.unavailable_operations
        ]

    def operations_used(self, source: ProjCrs, target: ProjCrs, xy: np.ndarray, lon_lat: np.ndarray) -> list[Operation]:
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        choice, used = Transformer.from_crs(source.proj, target.proj, always_xy=True), []
        for x, y in xy.tolist():
            if np.isfinite(choice.transform(x, y)).all():
                try:
                    how = choice.get_last_used_operation()
                except ProjError:  # there was only one to choose from
                    how = choice
                used.append(Operation.from_proj(how.description, how.accuracy))
        return used


def _transform(how: Transformer, points: np.ndarray, axes: int = 2) -> np.ndarray:
    for start in range(0, len(points), BLOCK):
        block = points[start : start + BLOCK]
        # pyproj takes an array of one element for a scalar, which NumPy no longer converts.
        columns = block[0, :axes] if len(block) == 1 else block[:, :axes].T
        for axis, values in enumerate(how.transform(*columns)):
            block[:, axis] = values
    return points


def parse_target(value: Any) -> CRS | None:
    """The CRS that the user asks of the DEM."""
    if value is None:
        return None
    if isinstance(value, ProjCrs):  # It is settled already, and may be that of an existing DEM in degrees.
        return value.proj
    crs = parse_crs(value, "--crs")
    if crs.is_geographic:
        raise OptionError(
            f"--crs {describe(crs)} is in degrees, and a DEM is made in lengths. Leave out --crs for a local "
            "projection, or give a projected CRS; gdalwarp can take the finished DEM to degrees. To say that the "
            "inputs are in degrees, use --source-crs."
        )
    return crs


def parse_source(value: Any) -> ProjCrs | None:
    """The CRS that the user gives the inputs; None if they are given none, or are on a site grid."""
    if isinstance(value, ProjCrs):
        return value
    return None if value is None or is_local(value) else ProjCrs(parse_crs(value, "--source-crs"))


def place(
    inputs: Sequence[LayerWithCrs[ProjCrs]],
    options: ReadOptions,
    target: CRS | None,
    heights: HeightSystem[ProjCrs] | None = None,
) -> tuple[list[Features], CRS | None, list[Notice], HeightSystem[ProjCrs] | None]:
    """The layers in the DEM's CRS, that CRS, all notices with their places in it, and what the heights are in."""
    reprojection = Reprojection(inputs, ProjCrs.of(target), ProjSystems(), heights)
    layers = reprojection.reproject(parse_source(options.source_crs), is_local(options.source_crs))
    return (
        layers,
        None if reprojection.target is None else reprojection.target.proj,
        reprojection.notices,
        reprojection.heights,
    )
