"""What every reader returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ...core.ingest.heights import RawLayer
from ...core.ingest.heights.names import find_name
from ...core.ingest.heights.source import listed
from ...core.runtime.errors import InputError
from ...core.runtime.messages import Message
from ...core.runtime.notices import Notice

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
    titles
        The names by which --layer knows it: its own within a file of layers or sheets, or those of its CAD layers.
    lon_lat
        Its columns are named longitude and latitude.
    polygons
        It holds nothing but polygons.
    is_bare
        It is Shapely geometry, which cannot state a CRS.
    is_folder
        It is one of the folders of a KML file, which only group its features.
    map_metres
        The length of the unit of its x and y, if the file states one apart from its CRS.
    implied
        The options that its format settles, such as its "role" or "depth". A layer with any is known to be terrain.
    """

    raw: RawLayer
    crs: CRS | None = None
    notices: tuple[Notice, ...] = ()
    titles: tuple[str, ...] = ()
    lon_lat: bool = False
    polygons: bool = False
    is_bare: bool = False
    is_folder: bool = False
    map_metres: float | None = None
    implied: Mapping[str, Any] = field(default_factory=dict)


def wanted_titles(titles: Sequence[str], wanted: Sequence[str], name: str) -> list[str]:
    """Those of a file's layers that --layer asks for. A file of one layer gives that, since another may be meant."""
    found = {find_name(title, titles) for title in wanted}
    if not wanted or len(titles) == 1:
        return list(titles)
    if found == {None}:
        raise InputError(
            Message(
                "{name} has no layer {wanted}. Give [[layer]] one of: {titles}.",
                name=name,
                wanted=" or ".join(wanted),
                titles=listed(titles),
            )
        )
    return [title for title in titles if title in found]
