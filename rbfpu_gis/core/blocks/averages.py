"""Averaging dense points square by square while they are read, so that they are never all in memory.

The result is that of `ingest.thinning` on all the points at once. The *squares* lie on multiples of their side.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..geometry.features import Features
from ..ingest.thinning import averaged, square_of_each

#: The fields of a table of means, after x, y and z. They are the total weight, and the layer's number, the id and the
#: height of the point that stands for the square in warnings.
_WEIGHT, _LAYER, _ID, _OWN_HEIGHT = range(3, 7)
#: The least standard error. It gives points that are said to be exact a finite weight.
_MIN_ERROR = 1e-9


class SquareMeans:
    """The running means of the points in each square of this `side`.

    Either all the points have stated errors, by which they are weighted, or none has. A mean takes the id of the point
    that lies farthest above or below it, since that is the one to look up if the mean turns out to be a blunder. Only
    one such point is remembered for each square from one layer to the next.
    """

    def __init__(self, side: float) -> None:
        self._side, self._table = side, np.empty((7, 0))
        self._layers: list[Features] = []

    def add(self, layer: Features) -> None:
        """Include the points of a layer that has at least one."""
        errors = layer.stated_errors()
        weights = np.nan_to_num(np.maximum(errors, _MIN_ERROR) ** -2.0, nan=1.0)
        numbers = np.full(len(errors), len(self._layers))
        self._layers.append(layer.select(np.zeros(len(errors), bool)))
        rows = np.vstack([layer.xyz.T, weights, numbers, layer.ids, layer.xyz[:, 2]])
        self._table = self._reduced(np.hstack([self._table, self._reduced(rows)]))

    def layers(self) -> list[Features]:
        """Return the means, each in the layer of the point whose id it has."""
        found = []
        for number, layer in enumerate(self._layers):
            rows = self._table[:, self._table[_LAYER] == number]
            errors = None if layer.errors is None else rows[_WEIGHT] ** -0.5
            found.append(replace(layer, xyz=rows[:3].T.copy(), ids=rows[_ID].astype(np.int64), errors=errors))
        return found

    def _reduced(self, table: np.ndarray) -> np.ndarray:
        """Return the `table` (7, n) of points or means, with those in each square merged into one weighted mean."""
        squares = square_of_each(table.T, self._side)
        means, totals = averaged(table[:3].T, squares, table[_WEIGHT])
        mean_of = (np.cumsum(np.bincount(squares) > 0) - 1)[squares]
        misses, worst = np.abs(table[_OWN_HEIGHT] - means[mean_of, 2]), np.zeros(len(totals))
        np.maximum.at(worst, mean_of, misses)
        chosen, candidates = np.zeros(len(totals), int), np.flatnonzero(misses == worst[mean_of])
        chosen[mean_of[candidates]] = candidates
        reduced = table[:, chosen]
        reduced[:3], reduced[_WEIGHT] = means.T, totals
        return reduced
