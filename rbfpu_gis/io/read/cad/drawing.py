"""DXF drawings: reading their entities, and choosing those that are data."""

from __future__ import annotations

import logging
import math
import re
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import ezdxf
import numpy as np
import shapely
from ezdxf import recover
from ezdxf.lldxf.validator import is_binary_dxf_file
from ezdxf.math import Matrix44
from ezdxf.path import make_path
from ezdxf.render import MeshBuilder

from ....core.ingest.drawings import ENTITY_FIELDS
from ....core.ingest.heights.names import find_name
from ....core.ingest.heights.source import listed
from ....core.options.inputs import InputOptions
from ....core.runtime.errors import InputError, LimitError
from ....core.runtime.feedback import SILENT, Feedback
from ....core.runtime.messages import Message
from ....core.runtime.notices import Notice
from ..gdal import Table, require_whole
from ..source_layer import SourceLayer
from ..vector import as_layer
from ..where import matching

_ANNOTATION = re.compile(r"AcDb(?:M?Text|Attribute|Dimension|M?Leader|Hatch)")


def read_drawing(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read the entities that --layer and --where pick. Symbols with attributes are layers of their own."""
    table, notices = _entities(path, name, options, feedback)
    titles = ("entities", *np.unique(table.fields["Layer"].astype(str)).tolist())
    table = _drawn_features(_on_cad_layers(table, name, options), name, options, notices)
    if not len(table.ids):
        if unread := [notice.message for notice in notices if notice.code == "unread_entities"]:
            raise InputError(f"{name} has nothing that can be read. {unread[0]}")
        return []
    layers = []
    for label, part in _by_attributes(table, name):
        layer = as_layer(part, label, options)
        layers.append(replace(layer, raw=replace(layer.raw, cad=True), titles=titles))
    return [replace(layers[0], notices=tuple(notices)), *layers[1:]]


def _by_attributes(table: Table, name: str) -> list[tuple[str, Table]]:
    """Split the entities into those without attributes, and the symbols that have the same ones, each with a name.

    A layer has one source of heights, and a drawing may have contours in 3D beside flat symbols with a height.
    """
    tags = [field for field in table.fields if field not in ENTITY_FIELDS]
    if "BlockName" not in table.fields or not tags:
        return [(name, table)]
    has_tag = np.array([[value is not None for value in table.fields[tag]] for tag in tags]).T
    is_raised = np.zeros(len(table.ids), bool)
    symbols = has_tag.any(axis=1)
    is_raised[symbols] = shapely.get_coordinates(shapely.from_wkb(table.wkb[symbols]), include_z=True)[:, 2] != 0
    kinds, kind_of_row = np.unique(np.column_stack([has_tag, is_raised]), axis=0, return_inverse=True)
    parts = []
    for index, kind in enumerate(kinds):
        part = table.select(kind_of_row.ravel() == index)
        own = [*ENTITY_FIELDS, *compress(tags, kind)]
        label = f"{name} (block {part.fields['BlockName'][0]})" if kind.any() and len(kinds) > 1 else name
        parts.append((label, replace(part, fields={field: part.fields[field] for field in own})))
    return parts


def chosen_entities(path: Path, name: str, options: InputOptions) -> Table:
    """Return the entities that --layer and --where pick, labels included."""
    return _on_cad_layers(_entities(path, name, options, SILENT)[0], name, options)


def _entities(path: Path, name: str, options: InputOptions, feedback: Feedback) -> tuple[Table, list[Notice]]:
    """Return the entities that match --where, and a warning on those that cannot be read."""
    require_whole(path, name)
    table, unread = read_entities(path, name, options.encoding, feedback)
    if options.where is not None:
        table = table.select(matching(options.where, table.fields, len(table.ids), name))
    if not unread:
        return table, []
    message = (
        f"{name}: entities of these types cannot be read: {listed(f'{n:,} {kind}' for kind, n in unread.items())}. "
        "If they are terrain, as a Civil 3D surface is, explode them in the CAD program or export them as LandXML."
    )
    return table, [Notice("unread_entities", message, count=unread.total())]


def _on_cad_layers(table: Table, name: str, options: InputOptions) -> Table:
    """The entities of a drawing that are on the CAD layers that --layer names, or all if it names none."""
    on_layer = table.fields["Layer"].astype(str)
    present = np.unique(on_layer).tolist()
    if options.layer and present and not find_name("entities", options.layer):
        found = [find_name(wanted, present) for wanted in options.layer]
        if not any(found):
            raise InputError(
                Message(
                    "{name} has no layer {layer}. Give [[layer]] one of: {present}.",
                    name=name,
                    layer=" or ".join(options.layer),
                    present=listed(present),
                )
            )
        table = table.select(np.isin(on_layer, [title for title in found if title]))
    return table


def _drawn_features(table: Table, name: str, options: InputOptions, notices: list[Notice]) -> Table:
    """The entities without labels, hatching and the paper's frame."""
    left_out = np.zeros(len(table.ids), dtype=bool)
    if "PaperSpace" in table.fields:
        left_out |= table.fields["PaperSpace"] == 1
    if not find_name("Text", options.z_field):
        # A label stands beside the point that it describes, so its own position is no measurement.
        kinds = zip(table.fields["SubClasses"], table.fields["Text"], strict=True)
        left_out |= np.array([bool(_ANNOTATION.search(kind) if kind else text) for kind, text in kinds], dtype=bool)
    if count := int(np.count_nonzero(left_out)):
        message = Message(
            "{name}: {count} labels, hatches and paper-space entities are not used. If the labels are the spot "
            "heights, give [[z_field Text]].",
            name=name,
            count=count,
        )
        notices.append(Notice("annotation", message, count=count, warning=False))
    return table.select(~left_out)


# Reading a DXF through ezdxf, into the table that GDAL gives for other formats.
#
# GDAL's own reader is faster, but it draws the symbol of a block in place of its insertion point, loses the tags of the
# block's attributes and the elevation of a 2D POLYLINE, and passes over unknown entities in silence.

#: Greatest number of entities in a block that is a symbol, if it lies at several heights, as a 3D tree or pole does.
MAX_SYMBOL_ENTITIES = 200
#: Greatest nesting of blocks. More means that a block holds itself.
MAX_NESTING = 16
#: Greatest number of entities that blocks may expand to. A few nested blocks could otherwise fill the memory.
MAX_EXPANDED = 5_000_000
#: The number of segments for each Bézier curve of an arc or a spline. A quarter circle then has steps of 4 degrees.
CURVE_SEGMENTS = 22

_LABELS = {"TEXT": "AcDbText", "MTEXT": "AcDbMText", "ATTRIB": "AcDbAttribute", "ATTDEF": "AcDbAttributeDefinition"}
_ANNOTATIONS = {
    **dict.fromkeys(("DIMENSION", "ARC_DIMENSION"), "AcDbDimension"),
    **dict.fromkeys(("LEADER", "MLEADER", "MULTILEADER"), "AcDbLeader"),
    **dict.fromkeys(("HATCH", "WIPEOUT"), "AcDbHatch"),
}
_CURVES = ("LINE", "LWPOLYLINE", "POLYLINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE")
#: The field SubClasses, for the types of entity in which it is not the type's own name.
_SUBCLASSES = (
    _LABELS | _ANNOTATIONS | {"INSERT": "AcDbBlockReference", "LWPOLYLINE": "AcDbPolyline", "3DFACE": "AcDbFace"}
)
_RESERVED = frozenset(name.lower() for name in ENTITY_FIELDS)
#: What ezdxf raises for a damaged file.
_FAILURES = (
    ezdxf.DXFError,
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    StopIteration,
    TypeError,
    ValueError,
    RuntimeError,
    shapely.errors.GEOSException,
    struct.error,
)

logging.getLogger("ezdxf").addHandler(logging.NullHandler())  # Its remarks are about styles and handles.


@np.errstate(invalid="ignore")  # Coordinates that are not finite are counted later, as skipped.
def read_entities(path: Path, name: str, encoding: str | None, feedback: Feedback) -> tuple[Table, Counter[str]]:
    """Return the entities of the model space, and how many there are of each type that cannot be read.

    An inserted symbol is one point, with a field for each of its attributes. Any other block gives its entities.
    """
    try:
        document = _load(path, encoding)
        reader = _Reader(name)
        space = document.modelspace()
        reader.require_within_limits(space)
        for done, entity in enumerate(space):
            if not done % 1000:
                feedback.report(done / len(space))
            reader.add(entity, None, "0")
        paper = (entity for layout in document.layouts if not layout.is_modelspace for entity in layout)
        for entity in paper:
            reader.add_row(entity, None, {"PaperSpace": 1})
    except InputError:
        raise
    except _FAILURES as error:
        raise InputError(
            f"{name} cannot be read: it is cut short or damaged ({str(error)[:300]}). Copy or export it again."
        ) from None
    return reader.table(), reader.unread


def _load(path: Path, encoding: str | None) -> Any:
    try:
        return ezdxf.readfile(path, encoding=encoding, errors="replace")
    except (ezdxf.DXFStructureError, OSError):
        if is_binary_dxf_file(str(path)):
            raise
        return recover.readfile(path, errors="replace")[0]


class _Reader:
    """Gathers a row of field values and a geometry for each entity."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.rows: list[dict[str, Any]] = []
        self.geometries: list[Any] = []
        self.unread: Counter[str] = Counter()
        self._is_symbol: dict[tuple[str, bool], bool] = {}

    def add(self, entity: Any, placement: Matrix44 | None, outer_layer: str) -> None:
        """Add an entity. Within a block, `placement` takes it to the world, and layer 0 stands for `outer_layer`."""
        kind = entity.dxftype()
        if kind not in ("INSERT", "POINT", "3DFACE", "SOLID", "TRACE", "MESH", *_CURVES, *_LABELS, *_ANNOTATIONS):
            self.unread[kind] += 1
            return
        fields: dict[str, Any] = {"Layer": outer_layer if entity.dxf.layer == "0" else entity.dxf.layer}
        if kind == "INSERT":
            self._add_insert(entity, placement, fields)
        elif kind in _ANNOTATIONS:
            self.add_row(entity, None, fields)
        elif kind in _LABELS:
            place = entity.dxf.insert if kind == "MTEXT" else entity.ocs().to_wcs(entity.dxf.insert)
            fields["Text"] = entity.plain_text()
            self.add_row(entity, shapely.points(_placed([place], placement)[0]), fields)
        else:
            self.add_row(entity, _geometry(entity, placement), fields)

    def add_row(self, entity: Any, geometry: Any, fields: dict[str, Any]) -> None:
        common = {"Layer": "layer", "Linetype": "linetype", "EntityHandle": "handle"}
        row = {field: entity.dxf.get(key) if entity.dxf.is_supported(key) else None for field, key in common.items()}
        subclass = _SUBCLASSES.get(entity.dxftype(), f"AcDb{entity.dxftype().title()}")
        if entity.dxftype() == "POLYLINE":
            subclass = entity.get_mode()
        self.rows.append(row | {"Layer": row["Layer"] or "0", "SubClasses": f"AcDbEntity:{subclass}"} | fields)
        self.geometries.append(geometry)

    def _add_insert(self, insert: Any, placement: Matrix44 | None, fields: dict[str, Any]) -> None:
        block = insert.block()
        for copy in insert.multi_insert() if insert.mcount > 1 else [insert]:
            if block is None or self._symbol(block, bool(insert.attribs)):
                # The attributes must not replace the fields that every entity has.
                attributes = {attribute.dxf.tag: attribute.plain_text() for attribute in insert.attribs}
                row = {f"{tag}_" if tag.lower() in _RESERVED else tag: text for tag, text in attributes.items()}
                row |= fields | {"BlockName": insert.dxf.name}
                place = _placed([copy.ocs().to_wcs(copy.dxf.insert)], placement)[0]
                self.add_row(insert, shapely.points(place), row)
                continue
            inner = copy.matrix44() if placement is None else copy.matrix44() @ placement
            for entity in block:
                self.add(entity, inner, fields["Layer"])

    def require_within_limits(self, space: Any) -> None:
        """Refuse a drawing whose blocks would expand to too many entities. They are counted, and not expanded."""
        sizes: dict[str, float] = {}

        def size_of(insert: Any, depth: int) -> float:
            if depth > MAX_NESTING:
                return math.inf
            block = insert.block()
            if block is None or self._symbol(block, bool(insert.attribs)):
                return insert.mcount
            if block.name not in sizes:
                sizes[block.name] = len(block) + sum(size_of(each, depth + 1) for each in block.query("INSERT"))
            return insert.mcount * (1 + sizes[block.name])

        if sum(size_of(insert, 0) for insert in space.query("INSERT")) > MAX_EXPANDED:
            raise LimitError(
                f"The blocks of {self.name} nest more than {MAX_NESTING} deep, or expand to more than "
                f"{MAX_EXPANDED:,} entities. Export only the terrain, with its blocks exploded."
            )

    def _symbol(self, block: Any, has_attributes: bool) -> bool:
        key = (block.name, has_attributes)
        if key not in self._is_symbol:
            self._is_symbol[key] = _is_symbol(block, has_attributes)
        return self._is_symbol[key]

    def table(self) -> Table:
        names = dict.fromkeys([*ENTITY_FIELDS, *(name for row in self.rows for name in row)])
        fields = {name: np.array([row.get(name) for row in self.rows], dtype=object) for name in names}
        return Table(shapely.to_wkb(np.array(self.geometries, dtype=object)), np.arange(len(self.rows)), fields, None)


def _is_symbol(block: Any, has_attributes: bool) -> bool:
    """Return whether a block marks one point, and is not a part of the drawing, such as a bound reference file.

    A symbol is drawn around its base point. It is flat at the height of that point, or, like a 3D tree, it is small
    and reaches that height.
    """
    entities = [entity for entity in block if entity.dxftype() not in (*_LABELS, *_ANNOTATIONS)]
    if has_attributes and len(entities) <= MAX_SYMBOL_ENTITIES:
        return True
    shapes = [_geometry(entity, None) for entity in entities if entity.dxftype() != "INSERT"]
    nested = [shapely.points(entity.dxf.insert.xyz) for entity in entities if entity.dxftype() == "INSERT"]
    xyz = shapely.get_coordinates([*shapes, *nested], include_z=True) - block.block.dxf.base_point.xyz
    if not len(xyz):
        return True
    if nested and not _nests_only_symbols(entities):
        return False
    low, high = xyz.min(axis=0), xyz.max(axis=0)
    size = (high - low)[:2].max()
    is_around_base = bool((low[:2] <= size).all() and (high[:2] >= -size).all())
    is_flat = low[2] == high[2] == 0
    is_upright = len(entities) <= MAX_SYMBOL_ENTITIES and low[2] <= 0 <= high[2] and high[2] - low[2] >= size / 2
    return is_around_base and (is_flat or is_upright)


def _nests_only_symbols(entities: list[Any]) -> bool:
    """Return whether the blocks that are inserted among `entities` are parts of a symbol, without attributes."""
    inserts = [entity for entity in entities if entity.dxftype() == "INSERT"]
    if any(insert.attribs for insert in inserts):
        return False
    blocks = {insert.dxf.name: insert.block() for insert in inserts}
    return all(block is None or _is_symbol(block, False) for block in blocks.values())


def _placed(vertices: Iterable[Any], placement: Matrix44 | None) -> np.ndarray:
    """Return ezdxf's vectors as an (n, 3) array, in the world's coordinates."""
    moved = vertices if placement is None else placement.transform_vertices(vertices)
    return np.array([tuple(vertex) for vertex in moved], dtype=float).reshape(-1, 3)


def _geometry(entity: Any, placement: Matrix44 | None) -> Any:
    """Return the Shapely geometry of a point, a curve, a face or a mesh, or None for anything else."""
    kind = entity.dxftype()
    if kind == "POINT":
        return shapely.points(_placed([entity.dxf.location], placement)[0])
    if faces := [_placed(face, placement) for face in _faces(entity) if len(face) > 2]:
        return shapely.multipolygons([shapely.polygons(np.vstack([face, face[:1]])) for face in faces])
    if kind not in _CURVES or (kind == "POLYLINE" and not (entity.is_2d_polyline or entity.is_3d_polyline)):
        return None
    if kind == "POLYLINE":
        # The frame of a fitted spline does not lie on the line.
        entity.vertices[:] = [vertex for vertex in entity.vertices if not vertex.dxf.flags & 16]
        if entity.is_2d_polyline and entity.vertices and not entity.dxf.elevation.z:
            entity.dxf.elevation = (0, 0, entity.vertices[0].dxf.location.z)  # Some programs keep it there.
    if kind == "LWPOLYLINE" and placement is None and not entity.has_arc and not entity.ocs().transform:
        # Most contours are such lines, and ezdxf's paths would take most of the time to read them.
        xy = np.reshape(entity.lwpoints.values, (-1, 5))[:, :2]
        xyz = np.insert(np.vstack([xy, xy[:1]]) if entity.closed else xy, 2, entity.dxf.elevation, axis=1)
    else:
        xyz = _placed(make_path(entity).flattening(np.inf, CURVE_SEGMENTS), placement)
    if len(xyz) and np.allclose(xyz[:, 2], xyz[0, 2], rtol=1e-12, atol=0):
        xyz[:, 2] = xyz[0, 2]  # Rounding along a curve must not tilt a contour.
    return shapely.linestrings(xyz) if len(xyz) > 1 else None


def _faces(entity: Any) -> Iterator[Any]:
    """Yield the corners of each face of an entity that has faces."""
    kind = entity.dxftype()
    if kind in ("3DFACE", "SOLID", "TRACE"):
        yield entity.wcs_vertices()
    elif kind == "MESH":
        yield from MeshBuilder.from_mesh(entity).faces_as_vertices()
    elif kind == "POLYLINE" and (entity.is_poly_face_mesh or entity.is_polygon_mesh):
        yield from MeshBuilder.from_polyface(entity).faces_as_vertices()
