"""The corrections that turn fitted values into a tile of the DEM.

A *tile* is a block of cells. Each object here holds only what one tile needs, so it can be sent to another process.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..constraints.base import TileCorrection
from ..geometry.grid import Tile, Window
from ..rbf.interpolant import EvaluationTask, Values

#: The margin when extrapolating, as a fraction of the data's range of heights. It lets a plane reach the corners of its
#: extent, but stops a slope that is followed far beyond the data.
_EXTRAPOLATION_MARGIN = 0.25
#: The margin otherwise, as a fraction of that range, times the square root of the number of samples. That is about how
#: much of a summit the samples can miss.
_SAMPLING_MARGIN = 1.0
#: The least margin beyond the lowest and the highest contour, in intervals. Twice this stays under one interval,
#: because the ground did not reach the next level.
_CONTOUR_MARGIN = 0.45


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
        margins = np.full(
            2,
            (high - low)
            * min(_EXTRAPOLATION_MARGIN, np.inf if extrapolate else _SAMPLING_MARGIN / (count or len(z)) ** 0.5),
        )
        if len(levels) > 1:
            steps = np.diff(levels)
            margins = np.maximum(
                margins, _CONTOUR_MARGIN * np.clip(steps[[0, -1]], np.median(steps), 2 * np.median(steps))
            )
        return cls(low, high, *margins.tolist())

    def apply(self, z: np.ndarray) -> None:
        """Limit the heights `z` in place."""
        for beyond, edge, margin in (
            (z < self.low - self.below, self.low - self.below, self.below),
            (z > self.high + self.above, self.high + self.above, self.above),
        ):
            z[beyond] = edge + margin * np.tanh((z[beyond] - edge) / margin) if margin else edge


@dataclass(frozen=True)
class Postprocess:
    """A call that makes the tile at `window`, of `shape` (rows, cols), from its flat arrays of fitted values.

    It applies the `refinement` if there is one, the height `limits`, and then the `corrections` in order. `unfitted`
    marks any cells that were not evaluated because a correction overwrites them. Lastly the heights are clipped to
    `z_range`, if there is one.
    """

    window: Window
    shape: tuple[int, int]
    limits: HeightLimits
    corrections: Sequence[TileCorrection]
    unfitted: np.ndarray | None = None
    z_range: tuple[float, float] | None = None
    refinement: TileCorrection | None = None

    def __call__(self, values: Values) -> Tile:
        z, sigma = (None if array is None else array.reshape(self.shape) for array in values)
        z = np.asarray(z)
        if self.refinement is not None:
            self.refinement(z, sigma)
        self.limits.apply(z)
        if self.unfitted is not None:
            z[self.unfitted] = self.limits.low
        for correct in self.corrections:
            correct(z, sigma)
        if self.z_range is not None:
            np.clip(z, *inward_float32(*self.z_range), out=z)
        return Tile(self.window, z.astype(np.float32), None if sigma is None else sigma.astype(np.float32))


def inward_float32(low: float, high: float) -> tuple[float, float]:
    """Return the range from `low` to `high` narrowed to float32 numbers, so that rounding keeps heights within it."""
    least, greatest = np.clip([low, high], -1e38, 1e38).astype(np.float32)
    return (
        float(least if float(least) >= low else np.nextafter(least, greatest)),
        float(greatest if float(greatest) <= high else np.nextafter(greatest, least)),
    )


@dataclass(frozen=True)
class TileTask:
    """All the work for one tile, as a call that can run in any process."""

    evaluation: EvaluationTask
    postprocess: Postprocess

    def __call__(self) -> Tile:
        return self.postprocess(self.evaluation())
