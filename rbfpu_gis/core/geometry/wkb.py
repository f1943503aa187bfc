"""The features of an output layer, from its table of columns, as the well-known binary that GDAL and QGIS read.

Each row is one feature. It is the (n, 2) or (n, 3) array in the column "line", or else lies at "x" and "y": as a circle
if there is a "radius", and otherwise as a point. All the columns but "line" are its fields.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping

import numpy as np

#: Sides of the polygon that stands for a circle. With 32 it is within half a percent of the radius.
CIRCLE_SIDES = 32
#: The codes of the kinds of geometry.
_POINT, _LINE, _POLYGON, _LINE_Z = 1, 2, 3, 1002
#: The first byte of a geometry whose numbers are little-endian.
_LITTLE_ENDIAN = 1


def geometry_type(columns: Mapping[str, np.ndarray]) -> str:
    """Return the name of the features' kind of geometry."""
    return "LineString" if "line" in columns else "Polygon" if "radius" in columns else "Point"


def fields_of(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the columns that are the features' fields."""
    return {name: column for name, column in columns.items() if name != "line"}


def row_count(columns: Mapping[str, np.ndarray]) -> int:
    """Return the number of features."""
    return len(next(iter(columns.values())))


def geometries(columns: Mapping[str, np.ndarray], rows: slice) -> list[bytes]:
    """Return the geometry of each of some `rows`."""
    if "line" in columns:
        return [_line(vertices) for vertices in columns["line"][rows]]
    head, shapes = struct.pack("<BI", _LITTLE_ENDIAN, _POINT), np.column_stack([columns["x"][rows], columns["y"][rows]])
    if "radius" in columns:
        angles = np.arange(CIRCLE_SIDES + 1) % CIRCLE_SIDES * (2 * np.pi / CIRCLE_SIDES)
        head = struct.pack("<BIII", _LITTLE_ENDIAN, _POLYGON, 1, len(angles))
        shapes = shapes[:, None] + columns["radius"][rows, None, None] * np.column_stack(
            [np.cos(angles), np.sin(angles)]
        )
    return [head + shape.tobytes() for shape in shapes.astype("<f8")]


def _line(vertices: np.ndarray) -> bytes:
    kind = _LINE_Z if vertices.shape[1] == 3 else _LINE
    return struct.pack("<BII", _LITTLE_ENDIAN, kind, len(vertices)) + vertices.astype("<f8").tobytes()
