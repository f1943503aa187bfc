"""Moving heights within their bands, by amounts that vanish at every contour level.

A *band* is the range of heights between two consecutive levels. A height's *place* in its band runs from 0 at the
bottom to 1 at the top. Two smooth fields say how it moves: the *steepening* changes the slope at the contours, and the
*lift* raises or lowers the middle of the band. Neither moves a contour, creases it, or takes a height out of its band.

The formulas take `sin` and `exp` from the module `xp`, so that training can run the same ones through PyTorch.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

#: The greatest lift, as a fraction of the band. From 0.44 on, a height could leave its band.
MAX_LIFT = 0.43
#: The greatest steepening, as a fraction of the slope. At 1 the ground could become level along a contour.
MAX_STEEPENING = 0.9


@dataclass(frozen=True)
class Levels:
    """The ascending `edges` of a map's bands: its contour levels, and one more beyond each end."""

    edges: np.ndarray

    @classmethod
    def of(cls, levels: np.ndarray) -> Levels:
        """Return the bands between these contour `levels`, which hold at least two different ones."""
        levels = np.unique(levels)
        steps = np.diff(levels)
        below, above = np.maximum(steps[[0, -1]], np.median(steps))
        return cls(np.concatenate([[levels[0] - below], levels, [levels[-1] + above]]))

    def locate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the place of each of the heights `z` in its band, and that band's size, both as float32.

        The place is 0 or 1 beyond all bands, and NaN where the height is.
        """
        band = np.searchsorted(self.edges[1:-1], z)
        size = np.diff(self.edges)[band]
        return np.clip(((z - self.edges[band]) / size).astype(np.float32), 0, 1), size.astype(np.float32)


def shift(place: Any, lift: Any, steepening: Any, xp: Any = np) -> Any:
    """Return how far a height at this `place` moves, as a fraction of its band."""
    steepened = steepening * xp.sin(2 * math.pi * place) / (2 * math.pi)
    return steepened + lift * xp.sin(math.pi * (place + steepened)) ** 2


def error(place: Any, log_at_contours: Any, log_between: Any, xp: Any = np) -> Any:
    """Return the standard error of a moved height at this `place`, as a fraction of its band.

    It has a part that remains at the contours and one that is greatest between them, each given as its logarithm.
    """
    return (xp.exp(2 * log_at_contours) + xp.exp(2 * log_between) * xp.sin(math.pi * place) ** 2) ** 0.5
