"""The last touches to a tile of fitted heights. They hold only what that tile needs, so they can travel with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..constraints.contours.bands import TileBands
from ..constraints.lakes import Lake
from ..geometry.grid import Tile, Window
from ..rbf.interpolant import EvaluationTask, Values

#: When extrapolating, heights may leave the data's range by this share of it. A plane then reaches the corners of its
#: extent, while a slope that is followed for miles does not run away.
_FAR_ROOM = 0.25
#: Otherwise by this over the root of the number of samples, which is about how much of a summit they can miss.
_NEAR_ROOM = 1.0
#: And by this share of a step beyond the first and the last contour, as the next one was not reached.
_STEP_ROOM = 0.45


@dataclass(frozen=True)
class Limits:
    """Heights may go `below` under `low` and `above` over `high` freely, and level off within as much again."""

    low: float
    high: float
    below: float
    above: float

    @classmethod
    def around(cls, z: np.ndarray, levels: np.ndarray, extrapolate: bool) -> Limits:
        """For samples at heights `z`, among which are contours at `levels` (ascending), or none."""
        low, high = float(z.min()), float(z.max())
        rooms = np.full(2, (high - low) * min(_FAR_ROOM, np.inf if extrapolate else _NEAR_ROOM / len(z) ** 0.5))
        if len(levels) > 1:
            steps = np.diff(levels)
            rooms = np.maximum(rooms, _STEP_ROOM * np.clip(steps[[0, -1]], np.median(steps), 2 * np.median(steps)))
        return cls(low, high, *rooms.tolist())

    def apply(self, z: np.ndarray) -> None:
        for beyond, edge, room in (
            (z < self.low - self.below, self.low - self.below, self.below),
            (z > self.high + self.above, self.high + self.above, self.above),
        ):
            z[beyond] = edge + room * np.tanh((z[beyond] - edge) / room) if room else edge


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

    errand: EvaluationTask
    finish: Finish

    def __call__(self) -> Tile:
        return self.finish(self.errand())


def flood(lake: Lake, wet: np.ndarray, z: np.ndarray, sigma: np.ndarray | None) -> None:
    wet = wet & ~np.isnan(z)
    z[wet] = lake.level
    if sigma is not None:
        sigma[wet] = lake.error
