"""Columns as a vector layer: residuals and warnings as points, patches as circles, and contour lines."""

from __future__ import annotations

import errno
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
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
    QgsProcessingException,
    QgsVectorFileWriter,
    QgsWkbTypes,
)
from qgis.PyQt import QtCore

from rbfpu_gis.core.geometry.wkb import fields_of, geometries, geometry_type, row_count
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.runtime.parallel import chunks

from .crs import Crs
from .destinations import Destinations
from .geotiff import gdal_failures

#: Features made between two looks at Cancel.
CHUNK = 2000

_LAYER_OPTIONS = {"ESRI Shapefile": ["ENCODING=UTF-8"]}

Columns = Mapping[str, np.ndarray]


def write_layer(
    destinations: Destinations, name: str, path: Path | None, columns: Columns, crs: Crs | None, feedback: Feedback
) -> None:
    """Write the `columns` (see `geometry.wkb`) as the output `name`: to its `path`, or else at the end."""
    if path is not None:
        _write_file(path, name.lower(), columns, crs, feedback)
        return
    features = []
    for wkb, values in _rows(columns, feedback):
        feature, geometry = QgsFeature(), QgsGeometry()
        geometry.fromWkb(wkb)
        feature.setGeometry(geometry)
        feature.setAttributes(values)
        features.append(feature)
    algorithm, parameters = destinations.algorithm, destinations.parameters

    def write(context: Any) -> str:
        fields = QgsFields()
        for title, column in fields_of(columns).items():
            fields.append(_field(title, column.dtype.kind))
        kind = getattr(QgsWkbTypes.Type, geometry_type(columns))
        system = crs.as_qgis() if crs else QgsCoordinateReferenceSystem()
        sink, identifier = algorithm.parameterAsSink(parameters, name, context, fields, kind, system)
        if sink is None or not sink.addFeatures(features, QgsFeatureSink.Flag.FastInsert) or not sink.flushBuffer():
            raise QgsProcessingException(algorithm.invalidSinkError(parameters, name))
        return identifier

    destinations.deferred[name] = write


def _write_file(path: Path, title: str, columns: Columns, crs: Crs | None, feedback: Feedback) -> None:
    """Through GDAL, since QGIS's writer needs a CRS of QGIS's, which this thread may not make."""
    driver = QgsVectorFileWriter.driverForExtension(path.suffix.lower().lstrip("."))
    kind = getattr(ogr, f"wkb{geometry_type(columns)}")
    if driver == "DXF" and "line" in columns:
        columns, kind = _as_drawing(columns), ogr.wkbLineString25D
    dataset = layer = feature = None
    try:
        with gdal_failures(path):
            dataset = ogr.GetDriverByName(driver).CreateDataSource(str(path))
            if dataset is not None:
                layer = dataset.CreateLayer(title, crs and crs.osr, kind, _LAYER_OPTIONS.get(driver, []))
        if layer is None:
            raise OSError(errno.EIO, f"{driver} takes no such layer", str(path))
        with gdal_failures(path) as errors:
            for name, column in fields_of(columns).items():
                if layer.GetLayerDefn().GetFieldIndex(name) < 0:  # A drawing comes with its fields.
                    layer.CreateField(ogr.FieldDefn(name, _ogr_type(column)))
            layer.StartTransaction()
            for wkb, values in _rows(columns, feedback):
                if errors:
                    break
                feature = ogr.Feature(layer.GetLayerDefn())
                feature.SetGeometry(ogr.CreateGeometryFromWkb(wkb))
                for index, value in enumerate(values):
                    if value is not None:
                        feature.SetField(index, int(value) if isinstance(value, bool) else value)
                layer.CreateFeature(feature)
            layer.CommitTransaction()
            feature = layer = dataset = None
            dataset = ogr.Open(str(path))  # not every driver reports a failure on closing
            if dataset is None or sum(item.GetFeatureCount() for item in dataset) != row_count(columns):
                errors.append("not all features reached the disk")
    finally:
        with suppress(OSError), gdal_failures(path):
            feature = layer = dataset = None  # or a traceback would keep the file open


def _as_drawing(columns: Columns) -> Columns:
    """Return contour lines as the command draws them for CAD: at their heights, on two layers."""
    lines = np.empty(len(columns["line"]), object)
    for at, (line, height) in enumerate(zip(columns["line"], columns["height"], strict=True)):
        lines[at] = np.insert(line, 2, height, axis=1)
    return {"line": lines, "Layer": np.where(columns["is_index"], "CONTOUR_INDEX", "CONTOUR")}


def _rows(columns: Columns, feedback: Feedback) -> Iterator[tuple[bytes, list[Any]]]:
    """Each feature's geometry as well-known binary, and its values with None for NaN."""
    total = row_count(columns)
    for rows in chunks(total, CHUNK):
        feedback.report(rows.start / total)
        fields = (item[rows].tolist() for item in fields_of(columns).values())
        for wkb, *values in zip(geometries(columns, rows), *fields, strict=True):
            yield wkb, [None if isinstance(v, float) and math.isnan(v) else v for v in values]


def _ogr_type(column: np.ndarray) -> int:
    if column.dtype.kind in "iub":  # not every format has long integers
        return ogr.OFTInteger if np.array_equal(column, column.astype(np.int32)) else ogr.OFTInteger64
    return ogr.OFTReal if column.dtype.kind == "f" else ogr.OFTString


def _field(name: str, kind: str) -> QgsField:
    """A field for a NumPy dtype's `kind`."""
    title = {"f": "Double", "i": "LongLong", "u": "LongLong", "b": "Bool"}.get(kind)
    if Qgis.QGIS_VERSION_INT >= 33800:
        return QgsField(name, getattr(QtCore.QMetaType.Type, title or "QString"))
    return QgsField(name, getattr(QtCore.QVariant, title or "String"))
