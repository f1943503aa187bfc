"""Shaded relief."""

from __future__ import annotations

import math

import numpy as np

#: The unit vector, east, north and up, to a sun 45 degrees high in the north-west: the map maker's convention.
SUN = (-0.5, 0.5, math.sqrt(0.5))


def hillshade(z: np.ndarray, cell: float) -> np.ndarray:
    """Shade north-up heights: uint8 from 1 to 255 on the scale of ``gdaldem hillshade``, and 0 where `z` is NaN.

    Slopes are Horn's, from a cell's eight neighbours alone, so a block with a rim of one cell shades as the whole
    raster does. Beside an edge or a hole they come from the neighbours that are left.
    """
    rimmed = np.pad(np.asarray(z, dtype=np.float32), 1, constant_values=np.nan)
    east, north = _rise_per_column(rimmed) / float(cell), -_rise_per_column(rimmed.T).T / float(cell)
    light = (SUN[2] - SUN[0] * east - SUN[1] * north) / np.sqrt(1 + east**2 + north**2)
    return np.where(np.isnan(z), 0, np.rint(1 + 254 * np.clip(light, 0, 1))).astype(np.uint8)


def _rise_per_column(rimmed: np.ndarray) -> np.ndarray:
    """The weighted mean of the six steps from column to column around each inner cell, of those that exist."""
    steps = np.diff(rimmed, axis=1)
    known = np.isfinite(steps)

    def around(values: np.ndarray) -> np.ndarray:
        pairs = values[:, :-1] + values[:, 1:]
        return pairs[:-2] + 2 * pairs[1:-1] + pairs[2:]

    return around(np.where(known, steps, np.float32(0))) / np.maximum(around(known.astype(np.uint8)), 1)
