"""Any QGIS feature source as plain arrays."""

from __future__ import annotations

import math
import struct
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
from osgeo import ogr
from qgis.core import QgsFeatureRequest, QgsProcessingFeatureSource, QgsWkbTypes

from rbfpu_gis.core.geometry.features import HOLE, OPEN, OUTLINE
from rbfpu_gis.core.ingest.heights import RawLayer
from rbfpu_gis.core.runtime.errors import InputError
from rbfpu_gis.core.runtime.feedback import Feedback

#: Features between two looks at Cancel. Few enough for long contours from a slow database.
REPORT_EVERY = 100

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


def read_features(source: Any, names: Sequence[str], where: str | None, feedback: Feedback) -> RawLayer:
    """The layer with the fields `names`, in its own coordinates. `where` is an expression that picks features."""
    indexes = [source.fields().indexOf(name) for name in names]
    request = QgsFeatureRequest().setSubsetOfAttributes(indexes)
    if where is not None:
        request.setFilterExpression(where)
    parts, ids, total = Parts(), array("q"), max(source.featureCount(), 1)
    columns: list[list[Any]] = [[] for _ in names]
    # A contour that touches itself is invalid to QGIS, which would stop at it, and is good data all the same.
    features = source.getFeatures(request, QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks)
    try:
        if not features.isValid():
            raise InputError(f"{source.sourceName()} cannot be read. Check that its file or database is still there.")
        for position, feature in enumerate(features):
            if position % REPORT_EVERY == 0:
                feedback.report(min(position / total, 1.0))
            ids.append(feature.id())
            parts.add(feature.geometry(), position)
            for column, index in zip(columns, indexes, strict=True):
                column.append(feature.attribute(index))
    finally:
        features.close()
    sizes, owners = np.array(parts.sizes), np.array(parts.owners)
    return RawLayer(
        source.sourceName(),
        parts.xyz,
        np.array(ids),
        sizes=None if (sizes == 1).all() else sizes,
        owners=None if np.array_equal(owners, np.arange(len(ids))) else owners,
        fields={name: _plain_values(column) for name, column in zip(names, columns, strict=True)},
        kinds=np.array(parts.kinds) if OUTLINE in parts.kinds else None,
    )


def _plain_values(column: list[Any]) -> np.ndarray:
    """Numbers with NaN for nulls, or objects with None if there is text. Dates, flags and the like count as null."""
    values = [value if type(value) in (int, float, str) else None for value in column]
    return np.array(values, dtype=object if str in map(type, values) else np.float64)
