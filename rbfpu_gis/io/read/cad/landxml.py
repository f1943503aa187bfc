"""LandXML: parsing it, and choosing the surfaces and survey points that are read, with their role, unit and CRS."""

from __future__ import annotations

import math
from array import array
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ....core.geometry.features import OUTLINE
from ....core.ingest.heights import NoHeights, RawLayer
from ....core.ingest.heights.names import find_name
from ....core.ingest.heights.source import listed
from ....core.ingest.reprojection import SAME_MAP_UNIT
from ....core.options.inputs import InputOptions
from ....core.options.roles import LINE_ROLES
from ....core.runtime.errors import InputError
from ....core.runtime.feedback import Feedback
from ....core.runtime.messages import Message
from ....core.runtime.notices import Notice
from ...crs import stated_crs
from ..safe_xml import walk
from ..source_layer import SourceLayer, wanted_titles
from ..where import WhereError, matching, unfiltered_notice

if TYPE_CHECKING:
    from pyproj import CRS


#: The name by which --layer knows the survey points.
POINTS_TITLE = "CgPoints"
#: The length in metres of each of LandXML's units, in lower case.
METRES = {
    "millimeter": 0.001,
    "centimeter": 0.01,
    "meter": 1.0,
    "kilometer": 1000.0,
    "inch": 0.0254,
    "foot": 0.3048,
    "feet": 0.3048,
    "ussurveyfoot": 1200 / 3937,
    "mile": 1609.344,
    "miles": 1609.344,
}


def read_landxml(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read the surfaces or the points that --layer names; by default the one surface, or else the points."""
    document = parse_landxml(path, name, options.encoding, feedback)
    titles = _chosen_titles(document, name, options)
    layers: list[SourceLayer] = []
    unused = Counter(document.unread)
    for surface in document.surfaces:
        if surface.name in titles:
            layers += _surface_layers(surface, f"{name} ({surface.name})", options.role, unused)
        else:
            unused["Surface"] += 1
    if POINTS_TITLE in titles:
        layers.append(_survey_points(document, f"{name} ({POINTS_TITLE})" if layers else name, options))
    else:
        unused["CgPoint"] += len(document.points)
    if not layers:
        wanted = "surface or points" if options.role in ("auto", "tin", "points") else f"lines for the {options.role}"
        raise NoHeights(f"{name} has no {wanted} to read. Its other elements are: {_counted(+unused)}.")
    if options.where is not None:
        if POINTS_TITLE not in titles:
            raise WhereError(Message("[[where]] picks among CgPoints, and not from a surface of {name}.", name=name))
        layers[:-1] = [replace(one, notices=(*one.notices, unfiltered_notice(one.raw.name))) for one in layers[:-1]]
    crs, notices = _stated_system(document.system, name, options)
    scale, map_metres, unit, unit_notices = _conversion(document.units, name)
    if crs is not None and crs.is_geographic:
        scale[:2] = 1
    if unused := +unused:
        message = Message("{name}: these elements are not used: {counts}.", name=name, counts=_counted(unused))
        if "CgPoint" in unused:
            message += Message(" [[layer {title}]] reads the points.", title=POINTS_TITLE)
        notices.append(Notice("unused_elements", message, count=unused.total(), warning=False))
    layers[0] = replace(layers[0], notices=(*notices, *unit_notices, *layers[0].notices))
    layers = [replace(one, raw=replace(one.raw, xyz=one.raw.xyz * scale, unit=unit)) for one in layers]
    return [replace(one, crs=crs, map_metres=map_metres) for one in layers]


def _counted(counts: Counter[str]) -> str:
    return listed(f"{count:,} {kind}" for kind, count in counts.items())


def _chosen_titles(document: Document, name: str, options: InputOptions) -> list[str]:
    """Return the names of the surfaces to read, and `POINTS_TITLE` if the points are to be read."""
    surfaces = [surface.name for surface in document.surfaces if not _is_empty(surface)]
    points = [POINTS_TITLE] if len(document.points) else []
    if len(surfaces) > 1 and not options.layer:
        # They are the ground before and after some works, or strata, and would contradict each other.
        raise InputError(
            Message(
                "{name} has {count} surfaces. Choose among {titles} with [[layer]].",
                name=name,
                count=len(surfaces),
                titles=listed(surfaces + points),
            )
        )
    is_named = any(find_name(title, surfaces + points) for title in options.layer)
    if options.layer and (is_named or len(surfaces) > 1):
        return wanted_titles(surfaces + points, options.layer, name)
    return points if points and options.role == "points" else surfaces or points


def _is_empty(surface: Surface) -> bool:
    return not (len(surface.vertices) or surface.points or surface.breaklines or surface.contours)


def _surface_layers(surface: Surface, name: str, role: str, unused: Counter[str]) -> list[SourceLayer]:
    """Return the layers of a surface for an input with this `role`, and add what they leave out to `unused`.

    The faces were built from the source data, so that is read only if there are no faces, or if the role asks for it.
    """
    vertices = surface.vertices.xyz
    points = np.concatenate([vertices[:0], *surface.points]) if not len(vertices) else vertices
    found = {}
    if len(surface.face_sizes):
        found["tin"] = _faces(surface, name)
    if len(points) and (role == "points" or not (surface.invisible or found)):
        found["points"] = RawLayer(name, points, np.arange(1, len(points) + 1), id_label="point", z_name="Z")
    for kind, lines in (("breaklines", surface.breaklines), ("contours", surface.contours)):
        if lines:
            sizes, ids = np.array([len(line) for line in lines]), np.arange(1, len(lines) + 1)
            found[kind] = RawLayer(name, np.concatenate(lines), ids, sizes, id_label=kind.removesuffix("s"))
    if role == "auto":
        used = ["tin"] if "tin" in found else list(found)
    else:
        used = [kind for kind in found if kind == ("breaklines" if role in LINE_ROLES else role)]
    unused.update(surface.unread)
    unused["invisible face"] += surface.invisible
    unused.update({f"source {raw.id_label}": len(raw.ids) for kind, raw in found.items() if kind not in used})
    if len(vertices):
        unused["source point"] += sum(map(len, surface.points))
    return [
        SourceLayer(found[kind], titles=(surface.name,), implied={"role": kind} if role == "auto" else {"role": role})
        for kind in used
    ]


def _faces(surface: Surface, name: str) -> RawLayer:
    """Return the visible faces of a surface as closed rings."""
    corners, sizes = np.array(surface.corners), np.array(surface.face_sizes)
    ends = np.cumsum(sizes)
    rings = surface.vertices.xyz[np.insert(corners, ends, corners[ends - sizes])]
    ids = np.arange(1, len(sizes) + 1)
    return RawLayer(name, rings, ids, sizes + 1, id_label="face", z_name="Z", kinds=np.full(len(sizes), OUTLINE))


def _survey_points(document: Document, name: str, options: InputOptions) -> SourceLayer:
    """Return the CgPoints that match --where. They are known by their names if those are all whole numbers."""
    xyz, fields = document.points.xyz, document.point_fields
    is_numbered = all(text and text.isdecimal() and len(text) < 19 for text in fields["name"])
    ids = np.array([int(text or 0) for text in fields["name"]]) if is_numbered else np.arange(1, len(xyz) + 1)
    if options.where is not None:
        keep = matching(options.where, {**fields, **dict(zip("xyz", xyz.T, strict=True))}, len(xyz), name)
        xyz, ids = xyz[keep], ids[keep]
    # As in a drawing, a point that was set out without a height lies at Z = 0.
    raw = RawLayer(name, xyz, ids, id_label="point", cad=True)
    return SourceLayer(raw, titles=(POINTS_TITLE,), implied={"role": options.role})


def _stated_system(system: dict[str, str], name: str, options: InputOptions) -> tuple[CRS | None, list[Notice]]:
    """Return the CRS that the element CoordinateSystem states, or None and a warning if it is not understood."""
    code = system.get("epsgCode", "").strip().upper().removeprefix("EPSG:")
    names = [system.get(key, "").strip() for key in ("horizontalCoordinateSystemName", "name", "desc")]
    codes = [text for text in names if text.upper().startswith("EPSG:")]
    for definition in (f"EPSG:{code}" if code else None, system.get("ogcWktCode"), *codes):
        crs = stated_crs(definition, name, required=False)
        if crs is not None and (crs.is_projected or crs.is_geographic):
            return crs, []
    if options.source_crs is not None or not (known_as := next(filter(None, [*names, code]), None)):
        return None, []
    message = Message(
        "{name} calls its CRS {crs}, without a known EPSG code or WKT. Give it with [[source_crs]].",
        name=name,
        crs=known_as,
    )
    return None, [Notice("unknown_crs", message)]


def _conversion(units: dict[str, str], name: str) -> tuple[np.ndarray, float | None, str | None, list[Notice]]:
    """Return the factors for x, y and z, the metres in a unit of x and y and the unit of z after that, and any note.

    Metres and feet are kept, and other units become the one of these two that belongs to their system. The positions
    are converted again once their CRS is settled.
    """
    if not (linear := units.get("linearUnit", "").strip()):
        return np.ones(3), None, None, []
    stated, notices = units.get("elevationUnit", "").strip(), []
    # LandXML's default is "meter", which some programs write out whatever unit their coordinates have.
    vertical = linear if stated.lower() in ("", "meter") else stated
    for unit in (linear, vertical):
        if unit.lower() not in METRES:
            raise InputError(f"{name} is in the unit {unit!r}, which LandXML lacks. Export it in meter or foot.")
    if stated and stated.lower() != vertical.lower():
        message = Message(
            "{name} is in {linear}, and so are its heights taken to be, though its elevationUnit is meter. If they "
            "are in metres, give [[z_scale {scale:.6g}]].",
            name=name,
            linear=linear,
            scale=1 / METRES[linear.lower()],
        )
        notices.append(Notice("vertical_units", message))
    map_unit, height_unit = _usual_unit(linear), _usual_unit(vertical)
    across, up = METRES[linear.lower()] / METRES[map_unit], METRES[vertical.lower()] / METRES[height_unit]
    scale = np.array([across, across, up])
    scale[np.abs(scale - 1) < SAME_MAP_UNIT] = 1
    if (scale != 1).any():
        text = f"{name} is in {linear}. Its positions are read in {map_unit}, and its heights in {height_unit}."
        notices.append(Notice("converted_units", text, warning=False))
    return scale, METRES[linear.lower()] / scale[0], "m" if height_unit == "meter" else "ft", notices


def _usual_unit(unit: str) -> str:
    return "meter" if unit.lower().endswith("meter") else "foot"


# Parsing a LandXML file (versions 1.0 to 2.0) into its surfaces and survey points.
#
# LandXML writes a position as northing, easting and height. Here it becomes x, y, z, with NaN for a missing height.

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
