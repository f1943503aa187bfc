"""The extensions of a GPX file, in which a chart plotter keeps the depths from its sounder. GDAL may miss them."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...core.ingest.heights.names import is_height_name
from .safe_xml import walk

#: GDAL's layer for each kind of point.
_LAYERS = {"wpt": "waypoints", "rtept": "route_points", "trkpt": "track_points"}


def extension_fields(path: Path, name: str, encoding: str | None) -> dict[str, dict[str, np.ndarray]]:
    """Return, for each of GDAL's layers, the elements of its points' extensions that are named as a height or depth.

    Each is a column of texts, with a row for every point of the layer.
    """
    counts = dict.fromkeys(_LAYERS, 0)
    found: dict[tuple[str, str], dict[int, str]] = {}

    def visit(tags: list[str], _: list[dict[str, str]], text: str) -> None:
        if tags[-1] in counts:
            counts[tags[-1]] += 1
        elif text and "extensions" in tags[1:-1] and is_height_name(tags[-1]):
            point = tags[tags.index("extensions", 1) - 1]
            if point in counts:
                found.setdefault((point, tags[-1]), {})[counts[point]] = text

    walk(path, name, encoding, visit)
    fields: dict[str, dict[str, np.ndarray]] = {}
    for (point, field), texts in found.items():
        column = np.array([texts.get(row) for row in range(counts[point])], dtype=object)
        fields.setdefault(_LAYERS[point], {})[field] = column
    return fields
