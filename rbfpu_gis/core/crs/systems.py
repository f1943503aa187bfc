"""The interface through which the core uses coordinate reference systems (CRSs).

The core cannot import a projection library. The package implements these protocols with pyproj, and the QGIS plugin
implements them with GDAL.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from ..runtime.messages import Message

#: Longitude and latitude on the WGS 84 datum.
WGS84 = "EPSG:4326"

#: A function that transforms the x and y columns of an array in place, and returns the array. A point that cannot be
#: transformed gets infinite coordinates.
Transform = Callable[[np.ndarray], np.ndarray]
#: The west, south, east and north limits of a region, in degrees.
Area = tuple[float, float, float, float]
#: The class that implements `Crs` in a front end.
C = TypeVar("C", bound="Crs")


@dataclass(frozen=True)
class Operation:
    """One of PROJ's ways from one CRS to another.

    `accuracy` is in metres, or None if it is unknown. A ballpark operation ignores the difference between two datums.
    `missing_grids` are the files that it needs and that are not installed.
    """

    name: str
    accuracy: float | None
    is_ballpark: bool = False
    missing_grids: tuple[str, ...] = ()

    @classmethod
    def from_proj(cls, name: str, accuracy: float, missing_grids: tuple[str, ...] = ()) -> Operation:
        """Return the operation that PROJ describes so. Only its datum shifts are kept in the name."""
        shifts = " + ".join(step for step in name.split(" + ") if " to " in step)
        return cls(shifts or name, accuracy if accuracy >= 0 else None, "ballpark" in name.lower(), missing_grids)

    @property
    def rank(self) -> tuple[bool, float]:
        """A key that sorts operations from the most accurate to the least."""
        return self.is_ballpark, np.inf if self.accuracy is None else self.accuracy


class Crs(Protocol):
    """A coordinate reference system. `str` gives its name for messages, and ``==`` compares definitions."""

    @property
    def projjson(self) -> Mapping[str, Any]:
        """The definition in PROJ's JSON format."""

    @property
    def is_geographic(self) -> bool: ...

    @property
    def is_geocentric(self) -> bool: ...

    @property
    def is_projected(self) -> bool: ...

    @property
    def is_web_mercator(self) -> bool: ...

    @property
    def map_unit(self) -> str | None:
        """The unit of a projected CRS's coordinates: "m", "ft", or None for any other."""

    @property
    def unit_name(self) -> str:
        """PROJ's name for the unit of x and y."""

    @property
    def unit_metres(self) -> float:
        """The length in metres of the unit of a CRS that is not in degrees."""

    @property
    def area_of_use(self) -> tuple[float, float, float, float] | None:
        """The west, south, east and north limits in degrees of a projected CRS, or None if it states none."""

    @property
    def horizontal(self: C) -> C:
        """The same CRS without its vertical part."""

    @property
    def geographic(self: C) -> C:
        """A CRS of longitudes and latitudes, in which a position can be compared with `area_of_use`."""


class Systems(Protocol[C]):
    """A projection library, which makes CRSs and the transformations between them."""

    def named(self, definition: str) -> C:
        """Return the CRS that an "EPSG:code" or a PROJ string defines."""

    def between(self, source: C | None, target: C | None) -> Transform | None:
        """Return the transformation of x and y from `source` to `target`, or None if none is needed.

        It leaves the heights as they are.
        """

    def heights_between(self, source: C, target: C) -> Transform | None:
        """Return the transformation of x, y and z, or None if PROJ has only a ballpark operation for it."""

    def operations(self, source: C, target: C, area: Area) -> list[Operation]:
        """Return the operations that PROJ knows for the `area`, with those that lack a grid."""

    def operations_used(self, source: C, target: C, xy: np.ndarray, lon_lat: np.ndarray) -> list[Operation]:
        """Return the operations by which `between` transforms the points `xy`, which lie at `lon_lat`."""


def length_unit(name: str) -> str | None:
    """Return "m" or "ft" for PROJ's name of a metre or of any kind of foot, and None for other units."""
    return "ft" if "foot" in name.lower() else "m" if name.lower() in ("metre", "meter") else None


def unit_symbol(name: str) -> str:
    """Return the symbol to show for PROJ's name of a unit, or the name itself if the unit is a rare one."""
    return {"metre": "m", "meter": "m", "foot": "ft", "us survey foot": "US ft"}.get(name.lower(), name)


def no_transformation(source: object, target: object) -> str:
    """Return the error message for two CRSs between which the library cannot transform."""
    return Message(
        "There is no transformation from {source} to {target}. Check [[source_crs]] and [[crs]].",
        source=source,
        target=target,
    )
