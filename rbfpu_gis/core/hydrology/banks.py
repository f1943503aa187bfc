"""Spreading a change in a channel's height over its banks, so that it makes a valley and not a trench."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np


def offsets_within(radius: float, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps in flat index to the cells nearer than `radius`, in rows `width` long, and their distances."""
    reach = math.ceil(radius) - 1
    rows, cols = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    distances = np.hypot(rows, cols)
    return (rows * width + cols)[distances < radius], distances[distances < radius]


def bank_lowering(
    z: np.ndarray,
    cells: np.ndarray,
    heights: np.ndarray,
    radii: np.ndarray,
    width: int,
    locate: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """Return how far to lower each of the heights `z` (n,) when the distinct `cells` (k,) are cut down to `heights`.

    The lowering fades to zero at each cell's radius, in cells, and takes no bank below the cut. `cells` are flat
    indices in rows `width` long. `locate` turns such indices into those of `z`, if that holds only some cells.
    """
    order = np.argsort(-radii, kind="stable")
    cells, heights, radii = cells[order], heights[order], radii[order]
    depths, lowering = z[locate(cells)] - heights, np.zeros_like(z)
    for step, distance in zip(*offsets_within(radii.max(initial=1.0), width), strict=True):
        near = slice(np.searchsorted(-radii, -distance))
        banks = locate(cells[near] + step)
        wanted = (1 - (distance / radii[near]) ** 2) ** 2 * np.minimum(depths[near], z[banks] - heights[near])
        lowering[banks] = np.fmax(lowering[banks], wanted)
    return lowering
