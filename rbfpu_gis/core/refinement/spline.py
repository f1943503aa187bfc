"""Cubic B-spline interpolation from the nodes of a lattice. It is smooth, and stays within the range of the nodes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Taps:
    """Interpolation along one axis: place i takes four nodes from ``first[i]`` on, with the `weights` (4, places)."""

    first: np.ndarray
    weights: np.ndarray

    @classmethod
    def at(cls, positions: np.ndarray) -> Taps:
        """Return the taps at these `positions`, in steps from node 0."""
        before = np.floor(positions)
        t = (positions - before).astype(np.float32)
        u = 1 - t
        weights = np.array([u * u * u, 4 - 3 * t * t * (1 + u), 4 - 3 * u * u * (1 + t), t * t * t]) / 6
        return cls(before.astype(np.intp) - 1, weights)

    def compact(self) -> tuple[np.ndarray, Taps]:
        """Return the nodes that are used, ascending, and the same taps with indices into those."""
        nodes = np.unique(np.unique(self.first) + np.arange(4)[:, None])
        return nodes, Taps(np.searchsorted(nodes, self.first), self.weights)

    def along(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Return the nodes' `values` interpolated along the `axis`, which is -1 or -2. The end nodes are repeated."""
        weights = self.weights if axis == -1 else self.weights[:, :, None]
        result = weights[0] * values.take(self.first, axis, mode="clip")
        for tap in (1, 2, 3):
            result += weights[tap] * values.take(self.first + tap, axis, mode="clip")
        return result


def on_grid(values: np.ndarray, down: Taps, across: Taps) -> np.ndarray:
    """Return the `values` (..., rows, cols) at each pair of a place of `down` and a place of `across`."""
    return down.along(across.along(values, -1), -2)


def at_points(values: np.ndarray, down: Taps, across: Taps) -> np.ndarray:
    """Return the `values` (..., rows, cols) at k points, which have the k taps `down` and `across`."""
    result = np.zeros((*values.shape[:-2], len(down.first)), values.dtype)
    for i in range(4):
        result += down.weights[i] * sum(
            across.weights[j] * values[..., down.first + i, across.first + j] for j in range(4)
        )
    return result
