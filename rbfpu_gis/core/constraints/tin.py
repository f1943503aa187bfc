"""A TIN (triangulated irregular network): the ground is its triangles, exactly.

The surface is not fitted to the triangles, but replaced by them after the fit. `ingest.tin` makes the TIN's outer edges
breaklines, so that the ground around meets it. `Constraint` describes the hooks and their terms.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..geometry.places import Cells, Places
from ..geometry.triangles import Triangles
from .base import Constraint


@dataclass(frozen=True)
class TinHeights:
    """The correction that gives places the heights `z` of a TIN, NaN outside it, and the standard errors `error`."""

    z: np.ndarray
    error: np.ndarray

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None) -> None:
        inside = ~np.isnan(self.z) & ~np.isnan(z)
        z[inside] = self.z[inside]
        if sigma is not None:
            sigma[inside] = self.error[inside]


class Tin(Constraint):
    """The TIN `triangles`. `errors_of` returns the stated standard errors of origins, or NaN, which counts as 0."""

    replaces_fit = True

    def __init__(self, triangles: Triangles, errors_of: Callable[[np.ndarray], np.ndarray]) -> None:
        self._triangles, self._errors = triangles, np.nan_to_num(errors_of(triangles.origins))
        self._has_errors = bool(self._errors.any())
        # Several hooks ask for the same tile in turn.
        self._tile = lru_cache(1)(self._on_cells)

    def covers(self, places: Places) -> np.ndarray | None:
        return ~np.isnan(self.correction(places).z)

    def correction(self, places: Places) -> TinHeights:
        if isinstance(places, Cells):
            return self._tile(places.xs.tobytes(), places.ys.tobytes())
        return self._highest(self._triangles.on_points(places.xy), places.shape)

    def _on_cells(self, xs: bytes, ys: bytes) -> TinHeights:
        """Return the heights of a tile whose axes are given as bytes, so that a cache can use them as its key."""
        x, y = np.frombuffer(xs), np.frombuffer(ys)
        return self._highest(self._triangles.on_cells(x, y), (len(y), len(x)))

    def _highest(self, parts: Iterable[tuple[np.ndarray, ...]], shape: tuple[int, ...]) -> TinHeights:
        """Return the highest triangle over each place, from the `parts` that `Triangles.on_cells` yields.

        Of triangles at the same height, the greatest error counts.
        """
        z, error = np.full(shape, np.nan).ravel(), np.zeros(shape).ravel()
        for places, triangles, heights in parts:
            before = z[places]
            np.fmax.at(z, places, heights)
            if self._has_errors:
                error[places[z[places] > before]] = 0.0
                top = heights == z[places]
                np.maximum.at(error, places[top], self._errors[triangles[top]])
        return TinHeights(z.reshape(shape), error.reshape(shape))
