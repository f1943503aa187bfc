"""Keeping the surface smoothly below a ceiling or above a floor: an end of the option ``z_range``, or a water level.

Cutting the surface off at a limit would leave a crease around a flat top. Instead, heights within a *margin* of the
limit, and beyond it, are bent so that they approach it gradually. A fixed margin would also move the data that lies
within it. The margin is therefore interpolated from the samples' own distances to the limit, so that at each sample
the bend starts only beyond that sample's height.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.boxes import in_bounds
from ..ingest.dataset import Dataset
from ..runtime.messages import Message
from ..runtime.notices import MAX_PLACES, Notice

#: The greatest margin, as a fraction of the samples' range of heights. More gives a rounder top, but changes heights
#: farther from the limit.
_GREATEST_MARGIN = 0.1
#: The number of samples from which the margin is interpolated. More make it smoother, and take longer.
_NEIGHBOURS = 12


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

    def around(self, low: np.ndarray, high: np.ndarray) -> SoftLimit:
        """Return the limit with only the samples that bear on the box with the corners `low` and `high`."""
        if len(self.xy) <= _NEIGHBOURS:
            return self
        centre, half = (low + high) / 2, (high - low) / 2
        distances = np.hypot(self.xy[:, 0] - centre[0], self.xy[:, 1] - centre[1])
        # No place in the box is farther than this from its farthest neighbour.
        reach = np.partition(distances, _NEIGHBOURS)[_NEIGHBOURS] + np.hypot(*half)
        near = in_bounds(self.xy[:, 0], self.xy[:, 1], (*(low - 1.001 * reach), *(high + 1.001 * reach)))
        return replace(self, xy=self.xy[near], margins=self.margins[near])

    def apply(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, where: np.ndarray | bool = True) -> None:
        """Limit the heights `z` in place, where `where` is true. `x` and `y` broadcast to the shape of `z`."""
        near = (self.sign * (self.height - z) < self.greatest) & where
        if not near.any():
            return
        margin = self._margin_at(np.column_stack([np.broadcast_to(axis, z.shape)[near] for axis in (x, y)]))
        beyond = margin - self.sign * (self.height - z[near])
        bent = margin * (1 - beyond / np.maximum(np.hypot(margin, beyond), 1e-300))
        z[near] = np.where(beyond > 0, self.height - self.sign * bent, z[near])

    def _margin_at(self, xy: np.ndarray) -> np.ndarray:
        """Interpolate the margins by the modified Shepard method, whose weights fall smoothly to zero."""
        tree = cKDTree(self.xy, balanced_tree=False)
        distances, found = tree.query(xy, np.arange(1, min(_NEIGHBOURS + 1, tree.n) + 1))
        weights = (distances[:, -1:] * (1 + 1e-9) / (distances + 1e-12 * distances[:, -1:] + 1e-300) - 1) ** 2
        return (weights * self.margins[found]).sum(axis=1) / weights.sum(axis=1)


@dataclass(frozen=True)
class TileLimit:
    """The correction that applies a `limit` to the cells marked in `where`, of the tile with cells at `xs` and `ys`."""

    limit: SoftLimit
    xs: np.ndarray
    ys: np.ndarray
    where: np.ndarray | bool

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None) -> None:
        self.limit.apply(self.xs, self.ys[:, None], z, self.where)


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
