"""What every reader returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..terrain.heights import RawLayer
from ..terrain.notices import Notice

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True)
class SourceLayer:
    """One layer of an input, in its own coordinates.

    Attributes
    ----------
    raw
        Its vertices and attributes.
    crs
        The CRS that it states.
    notices
        What the reader has to say about it.
    title
        Its name within a file that has layers or sheets.
    optional
        It is one of several in its file and was not asked for by name, so it may turn out to have no heights.
    lon_lat
        Its columns are named longitude and latitude.
    """

    raw: RawLayer
    crs: CRS | None = None
    notices: tuple[Notice, ...] = ()
    title: str | None = None
    optional: bool = False
    lon_lat: bool = False
