"""Clamping heights softly to their *bands*, the ranges of heights between the contours around them.

A *tile* is a block of the DEM. A *bridge* is the guessed course of a contour through the gap at a label.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

#: How far a clamped cell may stay outside its band, as a fraction of the band. With less, the clamp leaves a crease.
_CLAMP_SOFTNESS = 0.03
#: The distances from a bridge's vertices, in lengths of its segments, between which the clamp fades in. A bridge is
#: only a guess, and a clamp to it would leave a scratch.
_FADE_FROM_BRIDGES = (1.0, 2.0)


@dataclass(frozen=True)
class Runs:
    """The bands along the rows, or the columns, of a tile, run-length encoded.

    Run i has ``counts[i]`` cells and the band from ``low[i]`` to ``high[i]``, which is NaN where the region is not
    closed.
    """

    counts: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def run_of_cells(self, rows: int) -> np.ndarray:
        """Return the index of each cell's run, as an array with so many `rows`."""
        return np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts).reshape(rows, -1)


@dataclass(frozen=True)
class TileBands:
    """The correction that clamps a tile's cells to their bands.

    `across` holds the bands along the rows, from south to north. `along` holds those along the columns, from west to
    east. A cell's band encloses both. The cells are at `xs`, ascending, and `ys`, descending. `bridges` are as for
    `clamped`.
    """

    across: Runs
    along: Runs
    xs: np.ndarray
    ys: np.ndarray
    bridges: np.ndarray

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None = None) -> None:
        """Clamp the heights `z` (rows, cols) softly, in place. The standard errors `sigma` stay as they are."""
        by_row, by_col = self.across.run_of_cells(z.shape[0])[::-1], self.along.run_of_cells(z.shape[1]).T[::-1]
        cells = np.nonzero((z < self.across.low[by_row]) | (z > self.across.high[by_row]))
        low = np.minimum(self.across.low[by_row[cells]], self.along.low[by_col[cells]])
        high = np.maximum(self.across.high[by_row[cells]], self.along.high[by_col[cells]])
        z[cells] = clamped(np.column_stack([self.xs[cells[1]], self.ys[cells[0]]]), z[cells], low, high, self.bridges)


def clamped(xy: np.ndarray, z: np.ndarray, low: np.ndarray, high: np.ndarray, bridges: np.ndarray) -> np.ndarray:
    """Return the heights `z` (k,) at `xy` (k, 2) clamped softly to the bands from `low` to `high`, where known.

    `bridges` (b, 3) are the x and y of the bridges' vertices, and the length of the segments there.
    """
    result, known = z.copy(), low < high
    edge, softness = np.clip(z[known], low[known], high[known]), _CLAMP_SOFTNESS * (high - low)[known]
    result[known] = edge + softness * np.tanh((z[known] - edge) / softness)
    if len(bridges) and len(xy):
        strength = np.ones(len(xy))
        near = cKDTree(xy).query_ball_point(bridges[:, :2], _FADE_FROM_BRIDGES[1] * bridges[:, 2])
        rows, vertex = np.concatenate(near).astype(int), np.repeat(bridges, list(map(len, near)), axis=0)
        distances = np.hypot(*(xy[rows] - vertex[:, :2]).T) / vertex[:, 2]
        np.minimum.at(strength, rows, np.interp(distances, _FADE_FROM_BRIDGES, (0, 1)))
        result += (1 - strength) * (z - result)
    return result


def bridges_near(bridges: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """Return those of the `bridges` (b, 3) that can affect the tile with cells at `xs` and `ys`."""
    x, y, length = bridges.T
    beyond = np.max([xs.min() - x, x - xs.max(), ys.min() - y, y - ys.max()], axis=0)
    return bridges[beyond <= _FADE_FROM_BRIDGES[1] * length]
