"""Coordinate reference systems, through QGIS and GDAL: pyproj crashes in QGIS's worker threads.

No QgsCoordinateReferenceSystem may be made on a worker thread either. QGIS 3.22 caches it with the thread's PROJ
context, and once that thread ends, the CRS is left without a definition in the whole of QGIS.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from osgeo import osr
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCsException,
    QgsDatumTransform,
    QgsLineString,
)

from rbfpu_gis.core.crs.systems import WGS84, Area, Operation, Transform, length_unit, no_transformation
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

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Crs) and self.wkt == other.wkt

    def __hash__(self) -> int:
        return hash(self.wkt)

    def to_string(self) -> str:
        """Its code, or else its PROJ string, for the record of a job's settings."""
        authority, code = self.osr.GetAuthorityName(None), self.osr.GetAuthorityCode(None)
        return f"{authority}:{code}" if authority and code else str(self.osr.ExportToProj4())

    def as_qgis(self) -> Any:
        """For the main thread only."""
        return QgsCoordinateReferenceSystem.fromWkt(self.wkt) if self.qgis is None else self.qgis

    @cached_property
    def projjson(self) -> Mapping[str, Any]:
        return json.loads(self.osr.ExportToPROJJSON())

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
    def unit_name(self) -> str:
        """PROJ's name for the unit of x and y."""
        return "degree" if self.is_geographic else self.horizontal.osr.GetLinearUnitsName()

    @property
    def unit_metres(self) -> float:
        return float(self.osr.GetLinearUnits())

    @property
    def map_unit(self) -> str | None:
        return length_unit(self.horizontal.osr.GetLinearUnitsName()) if self.is_projected else None


class Transforms:
    """Makes transforms with the project's choice of datum shifts, so that the DEM lies under its layers on the map."""

    def __init__(self, context: Any, wgs84: Any, feedback: Feedback) -> None:
        self._context, self._wgs84, self._feedback = context, wgs84, feedback

    def named(self, definition: str) -> Crs:
        return Crs(definition)

    def between(self, source: Crs | None, target: Crs | None) -> Transform | None:
        """None if nothing is to be done. The heights stay as they are."""
        if source is None or target is None or source.horizontal.osr.IsSame(target.horizontal.osr, _ANY_AXIS_ORDER):
            return None
        return self._in_blocks(self._chosen_in_project(source, target) or _by_gdal(source, target), 2)

    def heights_between(self, source: Crs, target: Crs) -> Transform | None:
        options = osr.CoordinateTransformationOptions()
        options.SetBallparkAllowed(False)
        how = _transformation(source, target, options)
        return None if how is None else self._in_blocks(lambda xyz: np.array(how.TransformPoints(xyz.tolist())), 3)

    def operations(self, source: Crs, target: Crs, area: Area) -> list[Operation]:
        west, south, east, north = area
        middle = west if west > east else (west + east) / 2, (south + north) / 2
        return [_operation(details) for details in self._details(source, target) if _covers(details.bounds, *middle)]

    def operations_used(self, source: Crs, target: Crs, xy: np.ndarray, lon_lat: np.ndarray) -> list[Operation]:
        """GDAL does not tell which it used, so this is the project's choice, or else PROJ's: the best at each point."""
        known = [details for details in self._details(source, target) if details.isAvailable]
        if self._chosen_in_project(source, target):
            chosen = self._context.calculateCoordinateOperation(source.qgis, target.qgis)
            found = [_operation(details) for details in known if details.proj == chosen]
            return found[:1] or [Operation("the project's own operation", None)]
        ballpark = Operation("ballpark", None, is_ballpark=True)
        return [
            min((_operation(d) for d in known if _covers(d.bounds, *point)), key=lambda op: op.rank, default=ballpark)
            for point in lon_lat.tolist()
        ]

    def _details(self, source: Crs, target: Crs) -> list[Any]:
        # A CRS that did not come from QGIS was chosen by the core, which chooses only CRSs on WGS 84.
        return QgsDatumTransform.operations(
            *(self._wgs84 if crs.qgis is None else crs.qgis for crs in (source, target))
        )

    def _in_blocks(self, move: Transform, axes: int) -> Transform:
        def transform(points: np.ndarray) -> np.ndarray:
            rows = np.flatnonzero(np.isfinite(points[:, :2]).all(axis=1))
            for start in range(0, len(rows), BLOCK):
                block = rows[start : start + BLOCK]
                points[block, :axes] = self._moved(points[block, :axes], move)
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
                return np.full(xy.shape, np.inf)
            return np.concatenate([self._moved(half, move) for half in np.array_split(xy, 2)])
        return np.where(np.isfinite(moved).all(axis=1, keepdims=True), moved, np.inf)


def _by_gdal(source: Crs, target: Crs) -> Transform:
    how = _transformation(source.horizontal, target.horizontal)
    if how is None:
        raise InputError(no_transformation(source, target))
    return lambda xy: np.array(how.TransformPoints(xy.tolist()))[:, :2]


def _transformation(source: Crs, target: Crs, *options: Any) -> Any:
    """GDAL's transformation, or None. GDAL raises an error only if some plugin has switched its exceptions on."""
    with suppress(RuntimeError):
        return osr.CreateCoordinateTransformation(source.osr, target.osr, *options)
    return None


def _operation(details: Any) -> Operation:
    missing = tuple(grid.shortName for grid in details.grids if not grid.isAvailable)
    return Operation.from_proj(details.name, details.accuracy, missing)


def _covers(bounds: Any, lon: float, lat: float) -> bool:
    """Whether a point is within an operation's bounds, whose west is the greater if they cross the antimeridian."""
    west, east = bounds.xMinimum(), bounds.xMaximum()
    is_between = west <= lon <= east if west <= east else not east < lon < west
    return is_between and bounds.yMinimum() <= lat <= bounds.yMaximum()
