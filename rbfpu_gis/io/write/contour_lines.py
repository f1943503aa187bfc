"""Contour lines as a GeoPackage or a DXF drawing, written as they are traced."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...core.runtime.staging import WriteFailed
from .layers import write_layer

if TYPE_CHECKING:
    from pyproj import CRS


def write_contour_lines(path: Path, batches: Iterable[Mapping[str, np.ndarray]], crs: CRS | None) -> None:
    """Write the `batches` that `trace_contours` yields, in the format that the path's suffix names."""
    if path.suffix == ".dxf":
        _write_drawing(path, batches)
        return
    import shapely

    def shapes(lines: np.ndarray) -> np.ndarray:
        return np.array([shapely.linestrings(line) for line in lines], object)

    parts = ((shapes(batch["line"]), {name: batch[name] for name in ("height", "is_index")}) for batch in batches)
    write_layer(path, parts, "LineString", crs, "contour_lines")


def _write_drawing(path: Path, batches: Iterable[Mapping[str, np.ndarray]]) -> None:
    """Write 3D polylines in DXF release 12, which every CAD program reads and which needs no line kept in memory."""
    from ezdxf.addons import r12writer

    try:
        with path.open("w", encoding="ascii") as stream, r12writer(stream) as drawing:
            for batch in batches:
                for line, height, is_index in zip(batch["line"], batch["height"], batch["is_index"], strict=True):
                    is_ring = bool((line[0] == line[-1]).all())
                    vertices = np.insert(line[:-1] if is_ring else line, 2, height, axis=1).tolist()
                    drawing.add_polyline(vertices, closed=is_ring, layer="CONTOUR_INDEX" if is_index else "CONTOUR")
    except OSError as error:
        raise WriteFailed(path, error.strerror or error) from None
