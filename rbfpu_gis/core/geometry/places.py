"""Places on the map at which something is asked: the centres of a raster's cells, or points anywhere.

Both kinds have an `x` and a `y` that broadcast to their `shape`, so most code need not tell them apart. Code that can
answer a whole row of cells at once asks whether the places are `Cells`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .boxes import Bounds, bounds_of


@dataclass(frozen=True)
class Cells:
    """The centres of cells in columns at `xs`, ascending, and rows at `ys`, descending."""

    xs: np.ndarray
    ys: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.ys), len(self.xs)

    @property
    def x(self) -> np.ndarray:
        return self.xs

    @property
    def y(self) -> np.ndarray:
        return self.ys[:, None]

    @property
    def bounds(self) -> Bounds:
        """The box around the places."""
        return self.xs[0], self.ys[-1], self.xs[-1], self.ys[0]

    @property
    def xy(self) -> np.ndarray:
        """The x and y (k, 2) of all the places, row by row."""
        return np.stack(np.meshgrid(self.xs, self.ys), axis=-1).reshape(-1, 2)

    def where(self, mask: np.ndarray) -> np.ndarray:
        """Return the x and y (k, 2) of the places that the `mask` marks."""
        rows, cols = np.nonzero(mask)
        return np.column_stack([self.xs[cols], self.ys[rows]])


@dataclass(frozen=True)
class Points:
    """Places anywhere, at `xy` (k, 2). `Cells` documents the methods."""

    xy: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.xy),)

    @property
    def x(self) -> np.ndarray:
        return self.xy[:, 0]

    @property
    def y(self) -> np.ndarray:
        return self.xy[:, 1]

    @property
    def bounds(self) -> Bounds:
        return bounds_of([self.xy])

    def where(self, mask: np.ndarray) -> np.ndarray:
        return self.xy[mask]


Places = Cells | Points
