"""Coordinate reference systems, through QGIS and GDAL: pyproj crashes in QGIS's worker threads."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from osgeo import osr
from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransform, QgsCsException, QgsLineString

from rbfpu_gis.engine.feedback import Feedback
from rbfpu_gis.errors import InputError

#: Vertices transformed at a time, and between two looks at Cancel.
BLOCK = 50_000

#: Transforms the first two columns in place, making them infinite where that fails, and returns the array.
Transform = Callable[[np.ndarray], np.ndarray]


class Crs:
    """What the placing of layers has to know of a CRS."""

    def __init__(self, qgis: Any) -> None:
        self.qgis = qgis
        self.wkt: str = qgis.toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED)
        self._osr = osr.SpatialReference(self.wkt)
        self.is_geographic = bool(self._osr.IsGeographic())
        self.is_geocentric = bool(self._osr.IsGeocentric())
        self.is_projected = bool(self._osr.IsProjected())

    @classmethod
    def stated(cls, qgis: Any) -> Crs | None:
        """None if `qgis` is no CRS, or only stands in for an unknown one."""
        if qgis is None or not qgis.isValid():
            return None
        crs = cls(qgis)
        return None if crs._osr.IsLocal() or crs._osr.GetName().lower().startswith("undefined") else crs

    @classmethod
    def named(cls, definition: str) -> Crs:
        """From "EPSG:code" or a PROJ string."""
        return cls(QgsCoordinateReferenceSystem(f"PROJ:{definition}" if definition.startswith("+") else definition))

    def __str__(self) -> str:
        code, name = self.qgis.authid(), self._osr.GetName()
        if code and not code.startswith("USER"):
            return f"{code}, {name}"
        return self.qgis.toProj() if name == "unknown" else name

    @cached_property
    def horizontal(self) -> Crs:
        if self._osr.GetAxesCount() < 3:
            return self
        flat = self._osr.Clone()
        flat.DemoteTo2D()
        return Crs(QgsCoordinateReferenceSystem.fromWkt(flat.ExportToWkt(["FORMAT=WKT2_2018"])))

    @property
    def area_of_use(self) -> tuple[float, float, float, float] | None:
        area = self._osr.GetAreaOfUse() if self.is_projected else None
        if area is None or area.west_lon_degree < -180:
            return None
        return area.west_lon_degree, area.south_lat_degree, area.east_lon_degree, area.north_lat_degree

    @property
    def is_web_mercator(self) -> bool:
        return "Pseudo Mercator" in self.wkt

    @property
    def map_unit(self) -> str | None:
        return _unit(self.horizontal._osr.GetLinearUnitsName()) if self.is_projected else None

    @property
    def vertical_unit(self) -> str | None:
        return _unit(self._osr.GetAttrValue("VERT_CS|UNIT") or "") if self._osr.IsCompound() else None


def _unit(name: str) -> str | None:
    return "ft" if "foot" in name.lower() else "m" if name.lower() in ("metre", "meter") else None


class Transforms:
    """Makes transforms with the project's choice of datum shifts, so that the DEM lies under its layers on the map."""

    def __init__(self, context: Any, feedback: Feedback) -> None:
        self._context, self._feedback = context, feedback

    def between(self, source: Crs | None, target: Crs | None) -> Transform | None:
        """None if nothing is to be done. Heights are never transformed."""
        if source is None or target is None or source.horizontal.qgis == target.horizontal.qgis:
            return None
        how = QgsCoordinateTransform(source.horizontal.qgis, target.horizontal.qgis, self._context)
        if not how.isValid():
            raise InputError(f"There is no transformation from {source} to {target}. Check --source-crs and --crs.")

        def transform(points: np.ndarray) -> np.ndarray:
            rows = np.flatnonzero(np.isfinite(points[:, :2]).all(axis=1))
            for start in range(0, len(rows), BLOCK):
                block = rows[start : start + BLOCK]
                points[block, :2] = self._moved(points[block, :2], how)
            return points

        return transform

    def _moved(self, xy: np.ndarray, how: Any) -> np.ndarray:
        self._feedback.check()
        line = QgsLineString(xy[:, 0].tolist(), xy[:, 1].tolist())
        try:
            line.transform(how)
        except QgsCsException:  # one vertex fails them all, so close in on it
            if len(xy) == 1:
                return np.full((1, 2), np.inf)
            return np.concatenate([self._moved(half, how) for half in np.array_split(xy, 2)])
        moved = np.frombuffer(line.asWkb().data(), np.float64, offset=9).reshape(-1, 2)
        return np.where(np.isfinite(moved).all(axis=1, keepdims=True), moved, np.inf)
