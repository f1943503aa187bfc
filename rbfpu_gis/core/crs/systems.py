"""The interface through which the core uses coordinate reference systems (CRSs).

The core cannot import a projection library. The package implements these protocols with pyproj, and the QGIS plugin
implements them with GDAL.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from ..runtime.messages import Message

#: Longitude and latitude on the WGS 84 datum.
WGS84 = "EPSG:4326"

#: A function that transforms the x and y columns of an array in place, and returns the array. A point that cannot be
#: transformed gets infinite coordinates.
Transform = Callable[[np.ndarray], np.ndarray]
#: The class that implements `Crs` in a front end.
C = TypeVar("C", bound="Crs")


class Crs(Protocol):
    """A coordinate reference system. `str` gives its name for messages."""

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

        Heights are never transformed.
        """


def length_unit(name: str) -> str | None:
    """Return "m" or "ft" for PROJ's name of a metre or of any kind of foot, and None for other units."""
    return "ft" if "foot" in name.lower() else "m" if name.lower() in ("metre", "meter") else None


def no_transformation(source: object, target: object) -> str:
    """Return the error message for two CRSs between which the library cannot transform."""
    return Message(
        "There is no transformation from {source} to {target}. Check [[source_crs]] and [[crs]].",
        source=source,
        target=target,
    )
