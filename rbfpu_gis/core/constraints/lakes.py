"""Lakes: the surface is level inside them, and the ground around meets the water at the shore.

Each shore becomes a breakline at the water level, and the cells inside are set to that level after the fit. A *river*
is a polygon whose outline has falling heights, which its water follows.
`Constraint` describes the hooks and their terms.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy  # scipy.interpolate loads on first use, which spares most jobs its import time
from scipy.spatial import cKDTree

from ..geometry.features import Polygon
from ..geometry.lines import Lines
from ..geometry.places import Places, Points
from ..geometry.regions import Area
from ..geometry.resample import simplify, subdivide
from ..rbf.barriers import Barriers
from ..rbf.interpolant import Interpolant
from ..rbf.targets import Scattered
from ..runtime.arrays import stack
from ..runtime.feedback import Feedback
from .barriers import as_barriers
from .base import Constraint, Context, Correction, Samples
from .groups import BREAKLINE

#: A shore has data where that is at most this many sample spacings farther off than anywhere along it.
DATA_REACH = 12


@dataclass(frozen=True)
class Lake:
    """One lake: its `area`, its water `level`, that level's standard `error`, and the samples (k, 3) of its `shore`.

    A river has the level NaN. Its water is interpolated from its shore.
    """

    area: Area
    level: float
    error: float
    shore: np.ndarray

    def heights(self, xy: np.ndarray) -> np.ndarray:
        """Return the heights (k,) of a river's water at the places `xy` (k, 2), in triangles between its banks."""
        z = self._triangles(xy - self.shore[0, :2])
        z[np.isnan(z)] = self.shore[cKDTree(self.shore[:, :2]).query(xy[np.isnan(z)])[1], 2]
        return z

    @cached_property
    def _triangles(self) -> Callable[[np.ndarray], np.ndarray]:
        return scipy.interpolate.LinearNDInterpolator(self.shore[:, :2] - self.shore[0, :2], self.shore[:, 2])


@dataclass(frozen=True)
class _Flattening:
    """The correction that gives those of the `places` that lie in the `lakes` their level and its standard error."""

    lakes: Sequence[Lake]
    places: Places

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None) -> None:
        for lake in self.lakes:
            inside = lake.area.holds(self.places) & ~np.isnan(z)
            z[inside] = lake.heights(self.places.where(inside)) if np.isnan(lake.level) else lake.level
            if sigma is not None:
                sigma[inside] = lake.error


class Lakes(Constraint):
    """The lakes with the outlines `polygons`. A lake counts as data all over its area."""

    def __init__(self, polygons: Sequence[Polygon], context: Context) -> None:
        self._polygons, self._spacing = polygons, context.sampling.step
        self._outlines = [_outline(polygon, self._spacing) for polygon in polygons]
        self._lakes: list[Lake] = []

    def barriers(self) -> Barriers | None:
        """Return the shores, once the first fit has been read. That fit must see across them to find the levels."""
        rings = Lines.concatenate(self._outlines)
        # A ring's origin is its number in its polygon. Joining the holes puts islands on the side of the land.
        return replace(as_barriers(rings), joined=rings.origins > 0) if self._lakes else None

    def read_first_fit(self, first_fit: Interpolant, feedback: Feedback) -> None:
        """Give each lake its polygon's own height, or else the median of the first fit along its shore."""
        shores = [shore_samples(polygon, self._spacing) for polygon in self._polygons]
        ground = ground_and_distances(first_fit, np.concatenate(shores), feedback)
        by_lake = np.split(ground, np.cumsum([len(shore) for shore in shores])[:-1])
        lakes = []
        for polygon, shore, along in zip(self._polygons, shores, by_lake, strict=True):
            if polygon.banks is not None:
                banks = Lines.of_sizes(
                    polygon.banks, np.array([*map(len, polygon.rings)]), np.arange(len(polygon.rings))
                )
                lakes.append(Lake(Area([polygon]), np.nan, 0.0, subdivide(banks, self._spacing).xyz))
                continue
            level, error = level_of(along, self._spacing) if polygon.height is None else (polygon.height, polygon.error)
            lakes.append(Lake(Area([polygon]), float(level), error, np.insert(shore, 2, level, axis=1)))
        # Where lakes overlap the higher is drawn last, whatever their order in the file.
        self._lakes = sorted(lakes, key=lambda lake: lake.shore[:, 2].min())

    def at(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the number (k,) of the lake that each place of `xy` (k, 2) lies in or at the shore of, and its level.

        They are -1 and NaN elsewhere, and in rivers. The first fit must have been read.
        """
        number = _lake_numbers(self._lakes, xy, self._spacing)
        levels = np.array([*(lake.level for lake in self._lakes), np.nan])[number]
        return np.where(np.isnan(levels), -1, number), levels

    def adjust_samples(self, samples: Samples) -> Samples:
        """Replace the samples in the lakes with breaklines along their shores."""
        dry = {group: self._on_dry_land(xyz) for group, xyz in samples.items()}
        return {**dry, BREAKLINE: stack([dry[BREAKLINE], *(lake.shore for lake in self._lakes)])}

    def filter_pseudo_observations(self, xyz: np.ndarray) -> np.ndarray:
        return self._on_dry_land(xyz)

    def covers(self, places: Places) -> np.ndarray | None:
        lakes = self._near(places)
        return reduce(np.logical_or, (lake.area.holds(places) for lake in lakes)) if lakes else None

    def correction(self, places: Places) -> Correction | None:
        lakes = self._near(places)
        return _Flattening(lakes, places) if lakes else None

    def summary(self) -> dict[str, Any]:
        return {"lakes": len(self._lakes)}

    def _near(self, places: Places) -> list[Lake]:
        """Return the lakes that may hold any of the `places`."""
        bounds = places.bounds
        return [lake for lake in self._lakes if lake.area.meets(bounds)]

    def _on_dry_land(self, xyz: np.ndarray) -> np.ndarray:
        """Return the samples (k, 3) that lie in no lake, nor so near a shore that they could make a spike."""
        shores = cKDTree(np.concatenate([lake.shore[:, :2] for lake in self._lakes]))
        clear = np.isinf(shores.query(xyz[:, :2], distance_upper_bound=self._spacing / 2)[0])
        return xyz[clear & ~Area(self._polygons).holds(Points(xyz[:, :2]))]


def shore_samples(polygon: Polygon, spacing: float) -> np.ndarray:
    """Return the positions (k, 2) of samples about `spacing` apart along a lake's shores."""
    return subdivide(_outline(polygon, spacing), spacing).xyz[:, :2]


def lakes_at(polygons: Sequence[Polygon], spacing: float, xy: np.ndarray) -> np.ndarray:
    """Return the number (k,) of the lake that each place of `xy` (k, 2) lies in or at the shore of, or -1."""
    lakes = [Lake(Area([polygon]), np.nan, np.nan, shore_samples(polygon, spacing)) for polygon in polygons]
    return _lake_numbers(lakes, xy, spacing) if lakes else np.full(len(xy), -1)


def _lake_numbers(lakes: Sequence[Lake], xy: np.ndarray, spacing: float) -> np.ndarray:
    """Return `lakes_at` for `lakes` whose shores have samples at this `spacing`. Where two overlap, the last wins."""
    shores = [lake.shore[:, :2] for lake in lakes]
    owner = np.append(np.repeat(np.arange(len(shores)), [len(shore) for shore in shores]), -1)
    numbers = owner[cKDTree(np.concatenate(shores)).query(xy, distance_upper_bound=0.6 * spacing)[1]]
    by_x = np.argsort(xy[:, 0])
    sorted_x = xy[by_x, 0]
    for number, lake in enumerate(lakes):
        near = by_x[slice(*np.searchsorted(sorted_x, lake.area.box[:, 0]))]
        numbers[near[lake.area.holds(Points(xy[near]))]] = number
    return numbers


def ground_and_distances(fit: Interpolant, xy: np.ndarray, feedback: Feedback) -> np.ndarray:
    """Return the height of a `fit` at each of the places `xy` (k, 2), and the distance to its data, as (k, 2)."""
    distances = fit.sites.tree.query(fit.frame.to_unit(xy))[0] * fit.frame.length
    return np.column_stack([next(fit.evaluate([Scattered(xy)], False, feedback))[0], distances])


def level_of(shore: np.ndarray, spacing: float) -> tuple[float, float]:
    """Return a lake's level and its standard error, from the `ground_and_distances` of samples along its `shore`.

    Only the stretches that have data count, since the fit says little of the others.
    """
    heights, distances = shore.T
    heights = heights[distances <= distances.min() + DATA_REACH * spacing]
    return float(np.median(heights)), float(heights.std())


def _outline(polygon: Polygon, spacing: float) -> Lines:
    """Return the rings of a polygon, without the detail that samples at this `spacing` could not follow."""
    return simplify(Lines.of_rings(polygon.rings), spacing / 50, 1.0)
