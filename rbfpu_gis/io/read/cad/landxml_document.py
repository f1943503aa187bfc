"""Parsing a LandXML file (versions 1.0 to 2.0) into its surfaces and survey points.

LandXML writes a position as northing, easting and height. Here it becomes x, y, z, with NaN for a missing height.
"""

from __future__ import annotations

import math
from array import array
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ....core.runtime.feedback import Feedback
from ..safe_xml import walk

#: The elements with geometry that is not read. They are counted, so that the user can be told.
_UNREAD = frozenset(("Alignment", "Parcel", "PipeNetwork", "PlanFeature", "Roadway", "GradeModel", "Survey", "Volume"))
#: The same within a surface's source data.
_UNREAD_SOURCES = frozenset(("Boundary", "Chain", "PointFile", "DEMFile", "RetWall"))


@dataclass
class Points:
    """Points as they are gathered: x, y and z one after another, and the position in that list of each named point."""

    coordinates: array[float] = field(default_factory=lambda: array("d"))
    positions: dict[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.coordinates) // 3

    @property
    def xyz(self) -> np.ndarray:
        """The points as an (n, 3) array."""
        return np.array(self.coordinates).reshape(-1, 3)


@dataclass
class Surface:
    """One surface: its definition as a TIN or a grid, and the source data from which that was built.

    Attributes
    ----------
    name
        Its name in the file.
    vertices
        The points of the definition.
    corners, face_sizes
        The positions in `vertices` of the corners of the visible faces, one face after another, and how many each has.
    invisible
        The number of invisible faces, which lie outside the surface's boundary or in a void.
    points, breaklines, contours
        The source data, as (n, 3) arrays.
    unread
        How many elements of each other kind the source data has.
    """

    name: str = ""
    vertices: Points = field(default_factory=Points)
    corners: array[int] = field(default_factory=lambda: array("q"))
    face_sizes: array[int] = field(default_factory=lambda: array("q"))
    invisible: int = 0
    points: list[np.ndarray] = field(default_factory=list)
    breaklines: list[np.ndarray] = field(default_factory=list)
    contours: list[np.ndarray] = field(default_factory=list)
    unread: Counter[str] = field(default_factory=Counter)


@dataclass
class Document:
    """What a LandXML file holds.

    Attributes
    ----------
    units, system
        The attributes of the element Metric or Imperial, and of CoordinateSystem.
    surfaces
        The surfaces.
    points, point_fields
        The survey points (CgPoints), and for each its "name", "code", "desc" and "group".
    unread
        How many elements of each kind that is not read there are, such as "Alignment".
    """

    units: dict[str, str] = field(default_factory=dict)
    system: dict[str, str] = field(default_factory=dict)
    surfaces: list[Surface] = field(default_factory=list)
    points: Points = field(default_factory=Points)
    point_fields: dict[str, list[str | None]] = field(
        default_factory=lambda: {"name": [], "code": [], "desc": [], "group": []}
    )
    unread: Counter[str] = field(default_factory=Counter)


def parse_landxml(path: Path, name: str, encoding: str | None, feedback: Feedback) -> Document:
    """Return the content of a LandXML file, or raise an `InputError` that names the line at fault."""
    builder = _Builder()
    walk(path, name, encoding, builder.visit, feedback)
    return builder.document


class _Builder:
    """Fills a `Document` from the elements as they end."""

    def __init__(self) -> None:
        self.document, self.surface = Document(), Surface()

    def visit(self, tags: list[str], attributes: list[dict[str, str]], text: str) -> None:
        tag, own = tags[-1], attributes[-1]
        if tag == "Surface":
            self.surface.name = own.get("name", "").strip() or f"surface {len(self.document.surfaces) + 1}"
            self.document.surfaces.append(self.surface)
            self.surface = Surface()
        elif "Surface" in tags:
            self._visit_in_surface(tags, attributes, text)
        elif tag == "CgPoint":
            self._add_survey_point(own, attributes[-2].get("name"), text)
        elif tag in ("Metric", "Imperial") and tags[1:-1] == ["Units"]:
            self.document.units = own
        elif tag == "CoordinateSystem" and len(tags) == 2:
            self.document.system = own
        elif tag in _UNREAD:
            self.document.unread[tag] += 1

    def _visit_in_surface(self, tags: list[str], attributes: list[dict[str, str]], text: str) -> None:
        tag, parent, surface = tags[-1], tags[-2], self.surface
        if tag == "P" and parent == "Pnts":
            key = _id(attributes[-1].get("id", str(len(surface.vertices) + 1)))
            if surface.vertices.positions.setdefault(key, len(surface.vertices)) != len(surface.vertices):
                raise ValueError(f"two points of one surface have the id {key}. Export the surface again.")
            surface.vertices.coordinates.extend(_position(text))
        elif tag == "F" and parent == "Faces":
            self._add_face(attributes[-1], text)
        elif tag in ("PntList3D", "PntList2D"):
            lists = {"DataPoints": surface.points, "Breakline": surface.breaklines, "Contour": surface.contours}
            if parent in lists:
                xyz = _point_list(text, int(tag[-2]))
                if parent == "Contour" and "elev" in attributes[-2]:
                    xyz[:, 2] = _numbers(attributes[-2]["elev"], (1,))[0]
                lists[parent] += [xyz] if len(xyz) else []
        elif tag in _UNREAD_SOURCES:
            surface.unread[tag] += 1

    def _add_face(self, attributes: dict[str, str], text: str) -> None:
        surface, ids = self.surface, text.split()
        # The attribute is a sum of flags in some programs, and 1 is the flag for an invisible face.
        flags = attributes.get("i", "0").strip().lower()
        if flags == "true" or flags.endswith(("1", "3", "5", "7", "9")):
            surface.invisible += 1
            return
        if len(ids) not in (3, 4):
            raise ValueError(f"a face has {len(ids)} corners instead of 3 or 4. Export the surface again.")
        try:
            surface.corners.extend([surface.vertices.positions[_id(key)] for key in ids])
        except KeyError as error:
            raise ValueError(f"a face has the corner {error}, which is no point of its surface.") from None
        surface.face_sizes.append(len(ids))

    def _add_survey_point(self, attributes: dict[str, str], group: str | None, text: str) -> None:
        points = self.document.points
        if not text.strip() and "pntRef" in attributes:
            # A group lists its members by reference. The point itself is defined elsewhere.
            if (position := points.positions.get(attributes["pntRef"])) is not None and group:
                self.document.point_fields["group"][position] = self.document.point_fields["group"][position] or group
            return
        points.positions[attributes.get("name", "")] = len(points)
        points.coordinates.extend(_position(text) if text.strip() else (math.nan,) * 3)
        for key, column in self.document.point_fields.items():
            column.append(group if key == "group" else attributes.get(key))


def _id(text: str) -> str:
    """Return a point's id in one spelling, since it is an integer."""
    return text.strip().lstrip("+0") or "0"


def _numbers(text: str, counts: tuple[int, ...] = ()) -> list[float]:
    """Return the numbers in an element's text, of which there must be one of `counts`, if that is given."""
    try:
        numbers = list(map(float, text.split()))
    except ValueError:
        raise ValueError(
            f"{text.strip()[:60]!r} is not a list of numbers. LandXML needs decimal points, and spaces between the "
            "numbers."
        ) from None
    if counts and len(numbers) not in counts:
        raise ValueError(f"{text.strip()[:60]!r} should be {' or '.join(map(str, counts))} numbers.")
    return numbers


def _position(text: str) -> tuple[float, float, float]:
    """Return x, y and z from a northing, an easting and perhaps a height."""
    north, east, *height = _numbers(text, (2, 3))
    return east, north, height[0] if height else math.nan


def _point_list(text: str, dimensions: int) -> np.ndarray:
    """Return the (n, 3) points of a list that has 2 or 3 numbers for each."""
    numbers = _numbers(text)
    if len(numbers) % dimensions:
        raise ValueError(f"a list of {dimensions}D points has {len(numbers)} numbers. Export the surface again.")
    xyz = np.full((len(numbers) // dimensions, 3), np.nan)
    xyz[:, [1, 0, 2][:dimensions]] = np.reshape(numbers, (-1, dimensions))
    return xyz
