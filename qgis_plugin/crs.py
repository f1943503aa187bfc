"""Coordinate reference systems, through QGIS and GDAL: pyproj crashes in QGIS's worker threads.

No QgsCoordinateReferenceSystem may be made on a worker thread either. QGIS 3.22 caches it with the thread's PROJ
context, and once that thread ends, the CRS is left without a definition in the whole of QGIS.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from osgeo import osr
from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransform, QgsCsException, QgsLineString

from rbfpu_gis.core.crs.systems import WGS84, Transform, length_unit, no_transformation
from rbfpu_gis.core.runtime.errors import InputError
from rbfpu_gis.core.runtime.feedback import Feedback

#: Vertices transformed at a time, and between two looks at Cancel.
BLOCK = 50_000
_ANY_AXIS_ORDER = ["IGNORE_DATA_AXIS_TO_SRS_AXIS_MAPPING=YES", "CRITERION=EQUIVALENT_EXCEPT_AXIS_ORDER_GEOGCRS"]
_WKT2 = ["FORMAT=WKT2_2018"]


class Crs:
    """A `Crs` for `core.crs.systems`. `qgis` is QGIS's own object, if the CRS came from there."""

    def __init__(self, definition: str, qgis: Any = None) -> None:
        self.qgis = qgis
        self.osr = osr.SpatialReference()
        self.osr.SetFromUserInput(definition)
        self.osr.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
        self.wkt: str = self.osr.ExportToWkt(_WKT2)
        self.is_geographic = bool(self.osr.IsGeographic())
        self.is_geocentric = bool(self.osr.IsGeocentric())
        self.is_projected = bool(self.osr.IsProjected())

    @classmethod
    def stated(cls, qgis: Any) -> Crs | None:
        """None if `qgis` is no CRS, or only stands in for an unknown one."""
        if qgis is None or not qgis.isValid():
            return None
        crs = cls(qgis.toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED), qgis)
        return None if crs.osr.IsLocal() or crs.osr.GetName().lower().startswith("undefined") else crs

    def __str__(self) -> str:
        name, authority, code = self.osr.GetName(), self.osr.GetAuthorityName(None), self.osr.GetAuthorityCode(None)
        if authority and code:
            return f"{authority}:{code}, {name}"
        return self.osr.ExportToProj4() if name == "unknown" else name

    def as_qgis(self) -> Any:
        """For the main thread only."""
        return QgsCoordinateReferenceSystem.fromWkt(self.wkt) if self.qgis is None else self.qgis

    @cached_property
    def horizontal(self) -> Crs:
        if self.osr.GetAxesCount() < 3:
            return self
        flat = self.osr.Clone()
        flat.DemoteTo2D()
        return Crs(flat.ExportToWkt(_WKT2), self.qgis)

    @property
    def geographic(self) -> Crs:
        return Crs(WGS84)

    @property
    def area_of_use(self) -> tuple[float, float, float, float] | None:
        area = self.osr.GetAreaOfUse() if self.is_projected else None
        if area is None or area.west_lon_degree < -180:
            return None
        return area.west_lon_degree, area.south_lat_degree, area.east_lon_degree, area.north_lat_degree

    @property
    def is_web_mercator(self) -> bool:
        return "Pseudo Mercator" in self.wkt

    @property
    def map_unit(self) -> str | None:
        return length_unit(self.horizontal.osr.GetLinearUnitsName()) if self.is_projected else None

    @property
    def vertical_unit(self) -> str | None:
        return length_unit(self.osr.GetAttrValue("VERT_CS|UNIT") or "") if self.osr.IsCompound() else None


class Transforms:
    """Makes transforms with the project's choice of datum shifts, so that the DEM lies under its layers on the map."""

    def __init__(self, context: Any, feedback: Feedback) -> None:
        self._context, self._feedback = context, feedback

    def named(self, definition: str) -> Crs:
        return Crs(definition)

    def between(self, source: Crs | None, target: Crs | None) -> Transform | None:
        """None if nothing is to be done. Heights are never transformed."""
        if source is None or target is None or source.horizontal.osr.IsSame(target.horizontal.osr, _ANY_AXIS_ORDER):
            return None
        move = self._chosen_in_project(source, target) or _by_gdal(source, target)

        def transform(points: np.ndarray) -> np.ndarray:
            rows = np.flatnonzero(np.isfinite(points[:, :2]).all(axis=1))
            for start in range(0, len(rows), BLOCK):
                block = rows[start : start + BLOCK]
                points[block, :2] = self._moved(points[block, :2], move)
            return points

        return transform

    def _chosen_in_project(self, source: Crs, target: Crs) -> Transform | None:
        if source.qgis is None or target.qgis is None or not self._context.hasTransform(source.qgis, target.qgis):
            return None
        how = QgsCoordinateTransform(source.qgis, target.qgis, self._context)

        def move(xy: np.ndarray) -> np.ndarray:
            line = QgsLineString(xy[:, 0].tolist(), xy[:, 1].tolist())
            line.transform(how)
            return np.frombuffer(line.asWkb().data(), np.float64, offset=9).reshape(-1, 2)

        return move

    def _moved(self, xy: np.ndarray, move: Transform) -> np.ndarray:
        self._feedback.check()
        try:
            moved = move(xy)
        except (QgsCsException, RuntimeError):  # one vertex can fail them all, so close in on it
            if len(xy) == 1:
                return np.full((1, 2), np.inf)
            return np.concatenate([self._moved(half, move) for half in np.array_split(xy, 2)])
        return np.where(np.isfinite(moved).all(axis=1, keepdims=True), moved, np.inf)


def _by_gdal(source: Crs, target: Crs) -> Transform:
    how = None
    with suppress(RuntimeError):
        how = osr.CreateCoordinateTransformation(source.horizontal.osr, target.horizontal.osr)
    if how is None:
        raise InputError(no_transformation(source, target))
    return lambda xy: np.array(how.TransformPoints(xy.tolist()))[:, :2]
