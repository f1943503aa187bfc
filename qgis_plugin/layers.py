"""Columns as a vector layer: residuals as points, and patches as circles."""

from __future__ import annotations

import errno
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import ogr
from qgis.core import (
    Qgis,
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFeatureSink,
    QgsField,
    QgsFields,
    QgsGeometry,
    QgsLineString,
    QgsPoint,
    QgsPolygon,
    QgsVectorFileWriter,
    QgsWkbTypes,
)
from qgis.PyQt import QtCore, sip

from rbfpu_gis.engine.feedback import Feedback
from rbfpu_gis.engine.parallel import chunks
from rbfpu_gis.errors import OutputError

from .crs import Crs
from .destinations import Destinations

#: Sides of the polygon that stands for a circle. With 32 it is within half a percent of the radius.
CIRCLE_SIDES = 32
#: Features written between two looks at Cancel.
CHUNK = 2000

_ANGLES = np.linspace(0, 2 * np.pi, CIRCLE_SIDES, endpoint=False)[np.r_[:CIRCLE_SIDES, 0]]


def write_layer(
    destinations: Destinations, name: str, columns: Mapping[str, np.ndarray], crs: Crs | None, feedback: Feedback
) -> None:
    """Write a feature for each row, at "x" and "y": a circle if there is a "radius", or else a point."""
    fields = QgsFields()
    for title, column in columns.items():
        fields.append(_field(title, column.dtype.kind))
    kind = QgsWkbTypes.Type.Polygon if "radius" in columns else QgsWkbTypes.Type.Point
    system = crs.qgis if crs else QgsCoordinateReferenceSystem()
    if path := destinations.stage(name):
        _write_file(path, name.lower(), (fields, kind, system), destinations.context, columns, feedback)
        return

    def write() -> str:
        algorithm, parameters, context = destinations.algorithm, destinations.parameters, destinations.context
        sink, identifier = algorithm.parameterAsSink(parameters, name, context, fields, kind, system)
        if sink is None or not _fill(sink, columns, feedback):
            raise OutputError(algorithm.invalidSinkError(parameters, name))
        return identifier

    destinations.deferred[name] = write


def _write_file(
    path: Path, title: str, schema: tuple, context: Any, columns: Mapping[str, np.ndarray], feedback: Feedback
) -> None:
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = driver = QgsVectorFileWriter.driverForExtension(path.suffix.lower().lstrip("."))
    options.layerName, options.fileEncoding = title if driver == "GPKG" else "", "UTF-8"
    options.layerOptions = QgsVectorFileWriter.defaultLayerOptions(driver)
    writer = QgsVectorFileWriter.create(str(path), *schema, context.transformContext(), options)
    try:
        is_whole = writer.hasError() == QgsVectorFileWriter.WriterError.NoError and _fill(writer, columns, feedback)
        reason = writer.errorMessage()
    finally:
        sip.delete(writer)  # the only way to close it, even while a traceback holds this frame
    if is_whole and driver == "GPKG":  # a failure to commit is reported nowhere
        written = ogr.Open(str(path))
        is_whole = bool(written and written.GetLayerCount()) and written[0].GetFeatureCount() == len(columns["x"])
        del written
    if not is_whole:
        raise OSError(errno.EIO, reason or "not all features reached the disk", str(path))


def _fill(sink: Any, columns: Mapping[str, np.ndarray], feedback: Feedback) -> bool:
    total = len(columns["x"])
    for rows in chunks(total, CHUNK):
        feedback.report(rows.start / total)
        features = []
        for values in zip(*(column[rows].tolist() for column in columns.values()), strict=True):
            feature = QgsFeature()
            feature.setGeometry(QgsGeometry(_shape(dict(zip(columns, values, strict=True)))))
            feature.setAttributes([None if isinstance(item, float) and math.isnan(item) else item for item in values])
            features.append(feature)
        if not sink.addFeatures(features, QgsFeatureSink.Flag.FastInsert):
            return False
    return sink.flushBuffer()


def _shape(row: dict[str, Any]) -> Any:
    if "radius" not in row:
        return QgsPoint(row["x"], row["y"])
    x, y = row["x"] + row["radius"] * np.cos(_ANGLES), row["y"] + row["radius"] * np.sin(_ANGLES)
    circle = QgsPolygon()
    circle.setExteriorRing(QgsLineString(x.tolist(), y.tolist()))
    return circle


def _field(name: str, kind: str) -> QgsField:
    """A field for a NumPy dtype's `kind`."""
    title = {"f": "Double", "i": "LongLong", "u": "LongLong", "b": "Bool"}.get(kind)
    if Qgis.QGIS_VERSION_INT >= 33800:
        return QgsField(name, getattr(QtCore.QMetaType.Type, title or "QString"))
    return QgsField(name, getattr(QtCore.QVariant, title or "String"))
