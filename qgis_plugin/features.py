"""Any QGIS feature source as plain arrays."""

from __future__ import annotations

import math
import struct
from array import array
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np
from osgeo import ogr
from qgis.core import QgsFeatureRequest, QgsProcessingFeatureSource, QgsWkbTypes

from rbfpu_gis.core.geometry.features import HOLE, OPEN, OUTLINE
from rbfpu_gis.core.ingest.heights import RawLayer
from rbfpu_gis.core.ingest.heights.names import find_name
from rbfpu_gis.core.options.inputs import InputOptions
from rbfpu_gis.core.options.roles import ROLES
from rbfpu_gis.core.runtime.errors import InputError
from rbfpu_gis.core.runtime.feedback import Feedback

from .sources import Source

#: Features between two looks at Cancel. Few enough for long contours from a slow database.
REPORT_EVERY = 100
#: The number of lines from whose vertices those of a whole layer are estimated.
_COUNTED = 50

_POINT, _LINE, _POLYGON, _TRIANGLE = 1, 2, 3, 17
_OLD_Z_FLAG = 0x80000000


class Parts:
    """The points, lines and rings of many geometries, gathered from their well-known binary.

    Going through WKB takes a line's vertices in one step, where QGIS's own accessors make an object of each.
    """

    def __init__(self) -> None:
        self._coordinates = array("d")
        self.sizes = array("q")
        self.owners = array("q")
        self.kinds = array("b")

    @property
    def xyz(self) -> np.ndarray:
        return np.frombuffer(self._coordinates, dtype=np.float64).reshape(-1, 3)

    def add(self, geometry: Any, owner: int) -> None:
        if geometry.isNull() or geometry.isEmpty():
            return
        wkb, kind = geometry.asWkb().data(), geometry.wkbType()
        if QgsWkbTypes.isCurvedType(kind) or QgsWkbTypes.flatType(kind) == QgsWkbTypes.Type.GeometryCollection:
            # GDAL's steps along an arc, and not QGIS's, are those that the command line takes.
            wkb = bytes(ogr.CreateGeometryFromWkb(wkb).GetLinearGeometry().ExportToIsoWkb(ogr.wkbNDR))
        self._read(wkb, 0, owner)

    def _read(self, wkb: bytes, at: int, owner: int) -> int:
        """Add the geometry that starts at byte `at`, and return where it ends."""
        order = "<" if wkb[at] else ">"
        (code,) = struct.unpack_from(order + "I", wkb, at + 1)
        extras, kind = divmod(code & ~_OLD_Z_FLAG, 1000)
        has_z = extras in (1, 3) or code >= _OLD_Z_FLAG
        width = 2 + has_z + (extras >= 2)
        at += 5
        if kind == _POINT:
            point = struct.unpack_from(order + "d" * width, wkb, at)
            self._coordinates.extend((point[0], point[1], point[2] if has_z else math.nan))
            self._note(1, owner, OPEN)
            return at + 8 * width
        count = 1
        if kind != _LINE:
            (count,) = struct.unpack_from(order + "I", wkb, at)
            at += 4
        for index in range(count):
            if kind not in (_LINE, _POLYGON, _TRIANGLE):
                at = self._read(wkb, at, owner)
                continue
            (size,) = struct.unpack_from(order + "I", wkb, at)
            vertices = np.frombuffer(wkb, order + "f8", size * width, at + 4).reshape(size, width)
            self._add_line(vertices[:, : 2 + has_z], owner, OPEN if kind == _LINE else HOLE if index else OUTLINE)
            at += 4 + 8 * size * width
        return at

    def _add_line(self, vertices: np.ndarray, owner: int, kind: int) -> None:
        if len(vertices) < 2:
            return
        if kind != OPEN and (vertices[0, :2] != vertices[-1, :2]).any():
            vertices = np.concatenate([vertices, vertices[:1]])
        xyz = np.full((len(vertices), 3), np.nan)
        xyz[:, : vertices.shape[1]] = vertices
        self._coordinates.frombytes(xyz.tobytes())
        self._note(len(xyz), owner, kind)

    def _note(self, size: int, owner: int, kind: int) -> None:
        self.sizes.append(size)
        self.owners.append(owner)
        self.kinds.append(kind)


def count_features(features: Any) -> tuple[int, int]:
    """Return the number of a source's points, and about that of the vertices of its lines, without reading it all."""
    count = max(features.featureCount(), 0)
    if _is_of_type(features, QgsWkbTypes.GeometryType.PointGeometry):
        return count, 0
    with closing(_iterate(features, QgsFeatureRequest().setNoAttributes().setLimit(_COUNTED))) as first:
        sizes = [feature.geometry().constGet().nCoordinates() for feature in first if feature.hasGeometry()]
    return 0, count * sum(sizes) // max(len(sizes), 1)


def read_source(
    source: Source, options: InputOptions, feedback: Feedback, most: int | None = None
) -> Iterator[RawLayer]:
    """Yield a layer in its own coordinates, with only those fields that may be needed.

    It comes whole, unless it is of points and the `most` features in a part are given.
    """
    features, names = source.features, _needed_fields(source, options)
    indexes = [features.fields().indexOf(name) for name in names]
    request = QgsFeatureRequest().setSubsetOfAttributes(indexes)
    if options.where is not None:
        request.setFilterExpression(options.where)
    most = most if _is_of_type(features, QgsWkbTypes.GeometryType.PointGeometry) else None
    done, total = 0, max(features.featureCount(), 1)
    with closing(_iterate(features, request)) as found:
        while True:
            parts, ids = Parts(), array("q")
            columns: dict[str, list[Any]] = {name: [] for name in names}
            for position, feature in enumerate(islice(found, most)):
                if position % REPORT_EVERY == 0:
                    feedback.report((done + position) / total)
                ids.append(feature.id())
                parts.add(feature.geometry(), position)
                for column, index in zip(columns.values(), indexes, strict=True):
                    column.append(feature.attribute(index))
            if options.where is not None and not done + len(ids):
                raise InputError(f"where={options.where} matches nothing in {source.name}.")
            if ids or not done:
                yield _raw_layer(source.name, parts, ids, columns)
            done += len(ids)
            if most is None or len(ids) < most:
                return


def _iterate(features: Any, request: Any) -> Generator[Any, None, None]:
    """Yield the features of a source that a `request` asks for."""
    # A contour that touches itself is invalid to QGIS, which would stop at it, and is good data all the same.
    found = features.getFeatures(request, QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks)
    try:
        if not found.isValid():
            raise InputError(f"{features.sourceName()} cannot be read. Check that its file or database is still there.")
        yield from found
    finally:
        found.close()


def _is_of_type(features: Any, geometry_type: Any) -> bool:
    return bool(QgsWkbTypes.geometryType(features.wkbType()) == geometry_type)


def _needed_fields(source: Source, options: InputOptions) -> list[str]:
    """Return the names of the fields that may hold a layer's heights or errors."""
    uses_z = options.z_field == ("Z",) and source.field is None and "z_field" not in options.own
    names = needed = source.features.fields().names()
    if ROLES[options.role].heights == "none" or uses_z:
        needed = []
    elif _is_of_type(source.features, QgsWkbTypes.GeometryType.PolygonGeometry):
        needed = names  # A filled contour has a second field, with its other limit.
    elif chosen := [name for wanted in options.z_field if (name := find_name(wanted, names))]:
        needed = [*chosen, *(f"{name}_uom" for name in chosen)]
    if options.error_field is not None:
        needed = [*needed, field] if (field := find_name(options.error_field, names)) else names
    return [name for name in names if name in needed]


def _raw_layer(name: str, parts: Parts, ids: array[int], columns: Mapping[str, list[Any]]) -> RawLayer:
    """Return the layer of the features with these `ids`, their `parts`, and the values of their fields."""
    sizes, owners = np.array(parts.sizes), np.array(parts.owners)
    return RawLayer(
        name,
        parts.xyz,
        np.array(ids),
        sizes=None if (sizes == 1).all() else sizes,
        owners=None if np.array_equal(owners, np.arange(len(ids))) else owners,
        fields={field: _plain_values(column) for field, column in columns.items()},
        kinds=np.array(parts.kinds) if OUTLINE in parts.kinds else None,
    )


def _plain_values(column: list[Any]) -> np.ndarray:
    """Numbers with NaN for nulls, or objects with None if there is text. Dates, flags and the like count as null."""
    values = [value if type(value) in (int, float, str) else None for value in column]
    return np.array(values, dtype=object if str in map(type, values) else np.float64)
