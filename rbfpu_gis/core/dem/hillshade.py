"""Shaded relief."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

#: The unit vector (east, north, up) towards the sun. By cartographic convention it is 45 degrees high in the
#: north-west.
SUN = (-0.5, 0.5, math.sqrt(0.5))
#: The side of square cells, or the distances from a cell to the next towards the east and towards the south. Each of
#: those may be a column (rows, 1), and is negative if the raster is flipped.
CellSize = float | tuple[Any, Any]


def hillshade(z: np.ndarray, cell: CellSize) -> np.ndarray:
    """Return the hillshade of the north-up heights `z` (rows, cols), whose cells have the side `cell`.

    The result is uint8, from 1 to 255 on the scale of ``gdaldem hillshade``, and 0 where `z` is NaN. Slopes are Horn's,
    from a cell's eight neighbours alone, so a block with a border of one cell is shaded as the whole raster is. Beside
    an edge or a hole, slopes come from the neighbours that remain.
    """
    east, north = gradient(z, cell)
    light = (SUN[2] - SUN[0] * east - SUN[1] * north) / np.sqrt(1 + east**2 + north**2)
    return np.where(np.isnan(z), 0, np.rint(1 + 254 * np.clip(light, 0, 1))).astype(np.uint8)


def steps_of(cell: CellSize) -> tuple[Any, Any]:
    """Return the distances to the next column and to the next row."""
    return cell if isinstance(cell, tuple) else (float(cell), float(cell))


def gradient(z: np.ndarray, cell: CellSize) -> tuple[np.ndarray, np.ndarray]:
    """Return the rise per length towards the east and towards the north at each cell, by Horn's method."""
    padded = np.pad(np.asarray(z, dtype=np.float32), 1, constant_values=np.nan)
    across, down = steps_of(cell)
    return _rise_per_column(padded) / across, -_rise_per_column(padded.T).T / down


def _rise_per_column(padded: np.ndarray) -> np.ndarray:
    """Return the change in height per column at each cell inside a border of one cell.

    It is the weighted mean of the six differences between columns around the cell, leaving out those that are NaN.
    """
    steps = np.diff(padded, axis=1)
    known = np.isfinite(steps)

    def around(values: np.ndarray) -> np.ndarray:
        pairs = values[:, :-1] + values[:, 1:]
        return pairs[:-2] + 2 * pairs[1:-1] + pairs[2:]

    return around(np.where(known, steps, np.float32(0))) / np.maximum(around(known.astype(np.uint8)), 1)
