"""What the placing of data needs of coordinate reference systems: pyproj gives it in `io`, and GDAL in QGIS."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from ..runtime.messages import Message

WGS84 = "EPSG:4326"

#: Transforms the first two columns in place, making them infinite where that fails, and returns the array.
Transform = Callable[[np.ndarray], np.ndarray]
C = TypeVar("C", bound="Crs")


class Crs(Protocol):
    """One CRS. `str` gives its name in messages."""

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
        """The unit of a projected CRS's coordinates, as `length_unit` names it."""

    @property
    def area_of_use(self) -> tuple[float, float, float, float] | None:
        """West, south, east and north in degrees, if it is projected and states them."""

    @property
    def horizontal(self: C) -> C:
        """The same without its vertical part."""

    @property
    def geographic(self: C) -> C:
        """A CRS of longitudes and latitudes in which to compare a position with `area_of_use`."""


class Systems(Protocol[C]):
    """Makes CRSs, and transforms between them."""

    def named(self, definition: str) -> C:
        """The CRS of an "EPSG:code" or a PROJ string."""

    def between(self, source: C | None, target: C | None) -> Transform | None:
        """None if nothing is to be done. Heights are never transformed."""


def length_unit(name: str) -> str | None:
    """PROJ's name of a unit as "m" or "ft", or None for any other."""
    return "ft" if "foot" in name.lower() else "m" if name.lower() in ("metre", "meter") else None


def no_transformation(source: object, target: object) -> str:
    return Message(
        "There is no transformation from {source} to {target}. Check [[source_crs]] and [[crs]].",
        source=source,
        target=target,
    )
