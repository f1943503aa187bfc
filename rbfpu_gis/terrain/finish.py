"""The last touches to a tile of fitted heights. They hold only what that tile needs, so they can travel with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..engine.interpolant import Errand, Values
from .bands import TileBands
from .grid import Tile, Window
from .lakes import Lake

#: Heights may leave the data's range freely by this share of it, and level off over as much again. A plane then
#: reaches the corners of its extent, while a slope that is extrapolated for miles does not run away.
_HEADROOM = 0.25


@dataclass(frozen=True)
class Limits:
    """The data's range of heights."""

    low: float
    high: float

    def apply(self, z: np.ndarray) -> None:
        room = _HEADROOM * (self.high - self.low)
        beyond = (z < self.low - room) | (z > self.high + room)
        edge = np.clip(z[beyond], self.low - room, self.high + room)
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

    errand: Errand
    finish: Finish

    def __call__(self) -> Tile:
        return self.finish(self.errand())


def flood(lake: Lake, wet: np.ndarray, z: np.ndarray, sigma: np.ndarray | None) -> None:
    wet = wet & ~np.isnan(z)
    z[wet] = lake.level
    if sigma is not None:
        sigma[wet] = lake.error
