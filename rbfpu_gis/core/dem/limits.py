"""Keeping the surface smoothly within limits: near the data's range, within the option ``z_range``, and under water.

Cutting the surface off at a limit would leave a crease around a flat top. Instead, heights within a *margin* of the
limit, and beyond it, are bent so that they approach it gradually.

`HeightLimits` lie well beyond the data, and have fixed margins. A `SoftLimit` is one that the user gives, and data may
lie close to it, which a fixed margin would move. Its margin is therefore interpolated from the samples' own distances
to the limit, so that at each sample the bend starts only beyond that sample's height.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.boxes import Bounds, in_bounds
from ..geometry.places import Places
from ..ingest.dataset import Dataset
from ..ingest.shoreline import Water
from ..options import TerrainOptions
from ..runtime.messages import Message
from ..runtime.notices import MAX_PLACES, Notice

#: The margin when extrapolating, as a fraction of the data's range of heights. It lets a plane reach the corners of its
#: extent, but stops a slope that is followed far beyond the data.
_EXTRAPOLATION_MARGIN = 0.25
#: The margin otherwise, as a fraction of that range, times the square root of the number of samples. That is about how
#: much of a summit the samples can miss.
_SAMPLING_MARGIN = 1.0
#: The least margin beyond the lowest and the highest contour, in intervals. Twice this stays under one interval,
#: because the ground did not reach the next level.
_CONTOUR_MARGIN = 0.45
#: The greatest margin of a soft limit, as a fraction of the samples' range of heights. More gives a rounder top, but
#: changes heights farther from the limit.
_GREATEST_MARGIN = 0.1
#: The number of samples from which the margin is interpolated. More make it smoother, and take longer.
_NEIGHBOURS = 12


@dataclass(frozen=True)
class HeightLimits:
    """Soft limits that keep heights near the data's range, which runs from `low` to `high`.

    Heights within the margins `below` and `above` that range are unchanged. Beyond, they level off smoothly within the
    same margin again.
    """

    low: float
    high: float
    below: float
    above: float

    @classmethod
    def around(cls, z: np.ndarray, levels: np.ndarray, extrapolate: bool, count: float = 0) -> HeightLimits:
        """Return the limits for samples at the heights `z`. `levels` are those of the contours, ascending, if any.

        `count` is the number of samples, if `z` holds only some of them, among which the lowest and the highest.
        """
        low, high = float(z.min()), float(z.max())
        share = _EXTRAPOLATION_MARGIN
        if not extrapolate:
            share = min(share, _SAMPLING_MARGIN / (count or len(z)) ** 0.5)
        margins = np.full(2, (high - low) * share)
        if len(levels) > 1:
            steps = np.diff(levels)
            end_steps = np.clip(steps[[0, -1]], np.median(steps), 2 * np.median(steps))
            margins = np.maximum(margins, _CONTOUR_MARGIN * end_steps)
        return cls(low, high, *margins.tolist())

    def apply(self, z: np.ndarray) -> None:
        """Limit the heights `z` in place."""
        for beyond, edge, margin in (
            (z < self.low - self.below, self.low - self.below, self.below),
            (z > self.high + self.above, self.high + self.above, self.above),
        ):
            z[beyond] = edge + margin * np.tanh((z[beyond] - edge) / margin) if margin else edge


@dataclass(frozen=True)
class SoftLimit:
    """A ceiling at `height` if `sign` is 1, or a floor if it is -1.

    `margins` (n,) holds the margin at each of the samples at `xy` (n, 2), and none exceeds `greatest`.
    """

    height: float
    sign: int
    greatest: float
    xy: np.ndarray
    margins: np.ndarray

    @classmethod
    def of(cls, height: float, sign: int, samples: np.ndarray, span: float) -> SoftLimit:
        """Return the limit for a surface through `samples` (n, 3), whose heights have a range of `span`."""
        greatest = _GREATEST_MARGIN * span
        return cls(height, sign, greatest, samples[:, :2], np.minimum(np.abs(height - samples[:, 2]), greatest))

    def around(self, bounds: Bounds) -> SoftLimit:
        """Return the limit with only the samples that bear on a box."""
        if len(self.xy) <= _NEIGHBOURS:
            return self
        low, high = np.reshape(bounds, (2, 2))
        centre, half = (low + high) / 2, (high - low) / 2
        distances = np.hypot(self.xy[:, 0] - centre[0], self.xy[:, 1] - centre[1])
        # No place in the box is farther than this from its farthest neighbour.
        reach = np.partition(distances, _NEIGHBOURS)[_NEIGHBOURS] + np.hypot(*half)
        near = in_bounds(self.xy[:, 0], self.xy[:, 1], (*(low - 1.001 * reach), *(high + 1.001 * reach)))
        return replace(self, xy=self.xy[near], margins=self.margins[near])

    def apply(self, places: Places, where: np.ndarray | bool, z: np.ndarray, sigma: np.ndarray | None = None) -> None:
        """Limit the heights `z` at the `places` in place, where `where` is true. Their errors stay as they are."""
        near = (self.sign * (self.height - z) < self.greatest) & where
        if not near.any():
            return
        margin = self._margin_at(places.where(near))
        beyond = margin - self.sign * (self.height - z[near])
        bent = margin * (1 - beyond / np.maximum(np.hypot(margin, beyond), 1e-300))
        z[near] = np.where(beyond > 0, self.height - self.sign * bent, z[near])

    def _margin_at(self, xy: np.ndarray) -> np.ndarray:
        """Interpolate the margins by the modified Shepard method, whose weights fall smoothly to zero."""
        tree = cKDTree(self.xy, balanced_tree=False)
        distances, found = tree.query(xy, np.arange(1, min(_NEIGHBOURS + 1, tree.n) + 1))
        weights = (distances[:, -1:] * (1 + 1e-9) / (distances + 1e-12 * distances[:, -1:] + 1e-300) - 1) ** 2
        return (weights * self.margins[found]).sum(axis=1) / weights.sum(axis=1)


def soft_limits_of(
    samples: np.ndarray, limits: HeightLimits, water: Water | None, options: TerrainOptions
) -> list[tuple[SoftLimit, Water | None]]:
    """Return the ends of ``z_range`` that the surface can come near, and the water level with the `water` it is for."""
    low, high = options.z_range or (-math.inf, math.inf)
    relief = limits.high - limits.low
    span = min(relief, high - low)
    ends = [SoftLimit.of(end, sign, samples, span) for end, sign in ((low, -1), (high, 1)) if math.isfinite(end)]
    least, most = limits.low - 2 * limits.below, limits.high + 2 * limits.above
    near = [end for end in ends if end.sign * (end.height - (most if end.sign > 0 else least)) < end.greatest]
    under_water = [(SoftLimit.of(options.water_level, 1, samples, relief), water)] if water else []
    return [*((end, None) for end in near), *under_water]


def inward_float32(low: float, high: float) -> tuple[float, float]:
    """Return the range from `low` to `high` narrowed to float32 numbers, so that rounding keeps heights within it."""
    least, greatest = np.clip([low, high], -1e38, 1e38).astype(np.float32)
    return (
        float(least if float(least) >= low else np.nextafter(least, greatest)),
        float(greatest if float(greatest) <= high else np.nextafter(greatest, least)),
    )


def range_notices(data: Dataset, z_range: tuple[float, float] | None) -> list[Notice]:
    """Return a warning on the features that have heights outside `z_range`."""
    if z_range is None:
        return []
    xyz = np.concatenate([data.vertices(), data.faces.xyz])
    origins = np.concatenate([data.vertex_origins(), data.faces.origins[data.faces.line]])
    excess = np.maximum(z_range[0] - xyz[:, 2], xyz[:, 2] - z_range[1])
    rows = np.flatnonzero(excess > 2e-7 * np.abs(xyz[:, 2]))
    if not len(rows):
        return []
    rows = rows[np.argsort(-excess[rows], kind="stable")]
    rows = rows[np.sort(np.unique(origins[rows], return_index=True)[1])]
    message = Message(
        "[[z_range]] {low:g} to {high:g} excludes heights of {count:,} of the features, so the DEM does not reach "
        "them. Check the range, and the sign and unit of the heights.",
        low=z_range[0],
        high=z_range[1],
        count=len(rows),
    )
    places = data.origins.places(origins[rows], xyz[rows], [f"{z:.6g}" for z in xyz[rows[:MAX_PLACES], 2]])
    return [Notice("outside_z_range", message, places, len(rows))]
