"""The last touches to a tile of fitted heights. They hold only what that tile needs, so they can travel with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..engine.interpolant import Errand, Values
from .bands import TileBands
from .grid import Tile, Window
from .lakes import Lake

#: When extrapolating, heights may leave the data's range by this share of it. A plane then reaches the corners of its
#: extent, while a slope that is followed for miles does not run away.
_FAR_ROOM = 0.25
#: Otherwise by this over the root of the number of samples, which is about how much of a summit they can miss.
_NEAR_ROOM = 1.0


@dataclass(frozen=True)
class Limits:
    """Heights are free from `low` to `high`, and level off within `give` beyond."""

    low: float
    high: float
    give: float

    @classmethod
    def around(cls, z: np.ndarray, levels: np.ndarray, extrapolate: bool) -> Limits:
        """For samples at heights `z`, among which are contours at `levels` (ascending), or none."""
        low, high = float(z.min()), float(z.max())
        room = (high - low) * (_FAR_ROOM if extrapolate else min(_FAR_ROOM, _NEAR_ROOM / len(z) ** 0.5))
        if len(levels) > 1:
            # Beyond the last contour the ground may go on for one more step.
            steps = np.diff(levels)
            below, above = (np.clip(step, np.median(steps), 2 * np.median(steps)) for step in steps[[0, -1]])
            low, high = min(low, levels[0] - below + 2 * room), max(high, levels[-1] + above - 2 * room)
        return cls(low - room, high + room, room)

    def apply(self, z: np.ndarray) -> None:
        beyond = (z < self.low) | (z > self.high)
        edge = np.clip(z[beyond], self.low, self.high)
        z[beyond] = edge + self.give * np.tanh((z[beyond] - edge) / self.give) if self.give else edge


@dataclass(frozen=True)
class Finish:
    """For the cells of `window` at `xs` and `ys`."""

    window: Window
    xs: np.ndarray
    ys: np.ndarray
    limits: Limits
    bands: TileBands | None
    lakes: Sequence[Lake]

    def __call__(self, values: Values) -> Tile:
        z, sigma = (None if array is None else array.reshape(len(self.ys), -1) for array in values)
        z = np.asarray(z)
        self.limits.apply(z)
        if self.bands is not None:
            self.bands.confine(z)
        for lake in self.lakes:
            flood(lake, lake.area.holds_cells(self.xs, self.ys), z, sigma)
        return Tile(self.window, z.astype(np.float32), None if sigma is None else sigma.astype(np.float32))


@dataclass(frozen=True)
class TileTask:
    """One tile's whole work, to be called in any process."""

    errand: Errand
    finish: Finish

    def __call__(self) -> Tile:
        return self.finish(self.errand())


def flood(lake: Lake, wet: np.ndarray, z: np.ndarray, sigma: np.ndarray | None) -> None:
    wet = wet & ~np.isnan(z)
    z[wet] = lake.level
    if sigma is not None:
        sigma[wet] = lake.error
