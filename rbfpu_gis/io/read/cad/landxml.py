"""LandXML: which of its surfaces and survey points are read, in what role, unit and CRS."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ....core.geometry.features import OUTLINE
from ....core.ingest.heights import NoHeights, RawLayer
from ....core.ingest.heights.names import find_name
from ....core.ingest.heights.source import listed
from ....core.options.inputs import InputOptions
from ....core.options.roles import LINE_ROLES
from ....core.runtime.errors import InputError
from ....core.runtime.feedback import Feedback
from ....core.runtime.messages import Message
from ....core.runtime.notices import Notice
from ...crs import is_local, parse_crs, stated_crs
from ..source_layer import SourceLayer, wanted_titles
from ..where import WhereError, matching, unfiltered_notice
from .landxml_document import Document, Surface, parse_landxml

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
#: Relative difference within which the file's unit is taken to be that of its CRS. Programs write "foot" for either
#: foot, and the two differ by two parts in a million.
SAME_UNIT = 1e-5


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
    scale, unit, unit_notices = _conversion(document.units, crs, name, options)
    if unused := +unused:
        message = Message("{name}: these elements are not used: {counts}.", name=name, counts=_counted(unused))
        if "CgPoint" in unused:
            message += Message(" [[layer {title}]] reads the points.", title=POINTS_TITLE)
        notices.append(Notice("unused_elements", message, count=unused.total(), warning=False))
    layers[0] = replace(layers[0], notices=(*notices, *unit_notices, *layers[0].notices))
    return [replace(one, raw=replace(one.raw, xyz=one.raw.xyz * scale, unit=unit), crs=crs) for one in layers]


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


def _conversion(
    units: dict[str, str], crs: CRS | None, name: str, options: InputOptions
) -> tuple[np.ndarray, str | None, list[Notice]]:
    """Return the factors for x, y and z, the unit of the heights after that, and a note on any conversion.

    Positions are converted to the unit of their CRS. Metres and feet are otherwise kept, and other units become the
    one of these two that belongs to their system.
    """
    if not (linear := units.get("linearUnit", "").strip()):
        return np.ones(3), None, []
    vertical = units.get("elevationUnit", "").strip() or linear
    for unit in (linear, vertical):
        if unit.lower() not in METRES:
            raise InputError(f"{name} is in the unit {unit!r}, which LandXML lacks. Export it in meter or foot.")
    if (crs is None or "source_crs" in options.own) and options.source_crs is not None:
        crs = None if is_local(options.source_crs) else parse_crs(options.source_crs, "--source-crs")
    map_unit, height_unit = _usual_unit(linear), _usual_unit(vertical)
    map_metres = METRES[map_unit]
    if crs is not None and crs.is_projected:
        map_unit, map_metres = crs.axis_info[0].unit_name, crs.axis_info[0].unit_conversion_factor
    across, up = METRES[linear.lower()] / map_metres, METRES[vertical.lower()] / METRES[height_unit]
    scale = np.array([1.0 if crs is not None and crs.is_geographic else across] * 2 + [up])
    scale[np.abs(scale - 1) < SAME_UNIT] = 1
    notices = []
    if (scale != 1).any():
        message = f"{name} is in {linear}. Its positions are read in {map_unit}, and its heights in {height_unit}."
        notices.append(Notice("converted_units", message, warning=False))
    return scale, "m" if height_unit == "meter" else "ft", notices


def _usual_unit(unit: str) -> str:
    return "meter" if unit.lower().endswith("meter") else "foot"
