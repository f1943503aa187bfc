"""Lakes: level water, with a shore that the ground around comes down to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.features import Polygon
from ..geometry.lines import Lines
from ..geometry.regions import Area
from ..geometry.resample import simplify, subdivide
from ..rbf.interpolant import Interpolant
from ..rbf.targets import Scattered


@dataclass(frozen=True)
class Lake:
    """The water's `level`, with its standard `error`, and the samples (k, 3) of its `shore`."""

    area: Area
    level: float
    error: float
    shore: np.ndarray


def level_lakes(polygons: Sequence[Polygon], spacing: float, ground: Interpolant) -> list[Lake]:
    """Give each lake its own height, or else the median of the `ground` along its shore."""
    shores = [_shore(polygon, spacing) for polygon in polygons]
    heights = next(ground.evaluate([Scattered(np.concatenate(shores))], False))[0]
    by_lake = np.split(heights, np.cumsum([len(shore) for shore in shores])[:-1])
    lakes = []
    for polygon, shore, along in zip(polygons, shores, by_lake, strict=True):
        level, error = (np.median(along), along.std()) if polygon.height is None else (polygon.height, 0.0)
        lakes.append(Lake(Area([polygon]), float(level), float(error), np.insert(shore, 2, level, axis=1)))
    # Where lakes overlap the higher is drawn last, whatever their order in the file.
    return sorted(lakes, key=lambda lake: lake.level)


def on_dry_land(xyz: np.ndarray, polygons: Sequence[Polygon], lakes: Sequence[Lake], spacing: float) -> np.ndarray:
    """Which samples lie in no lake, nor so near a shore that a small difference in height would make a spike."""
    shores = cKDTree(np.concatenate([lake.shore[:, :2] for lake in lakes]))
    clear = np.isinf(shores.query(xyz[:, :2], distance_upper_bound=spacing / 2)[0])
    return clear & ~Area(polygons).holds_points(xyz[:, :2])


def _shore(polygon: Polygon, spacing: float) -> np.ndarray:
    rings = [np.insert(np.vstack([ring, ring[:1]]), 2, 0.0, axis=1) for ring in polygon.rings]
    lines = Lines.of_sizes(np.concatenate(rings), np.array([len(ring) for ring in rings]), np.arange(len(rings)))
    return subdivide(simplify(lines, spacing / 50, 1.0), spacing).xyz[:, :2]
