"""How far the data lets the cells of a raster move. Cells are flat indices, as in `basins`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .basins import DISTANCES, neighbour_steps

#: The standard errors by which a cell may move. More clears more sinks, and among them more real ones.
_STANDARD_ERRORS = 1.5
#: A cell may also move by the rise of the ground over this many cells, since a channel can pass between cell centres.
_CELLS_OF_RISE = 1.0


@dataclass(frozen=True)
class Leeway:
    """What limits the changes to a raster.

    Attributes
    ----------
    fixed : (cells,) bool
        The cells that must not change: those of lakes and TINs.
    levels
        The heights, ascending, that a cell should not cross: those of the contours and the shoreline.
    z_range
        The least and the greatest height that any cell may have.
    errors
        Returns the standard errors of some cells, or NaN if they are unknown.
    measured : (cells,) bool
        The cells that hold a measured point, or a breakline.
    """

    fixed: np.ndarray
    levels: np.ndarray
    z_range: tuple[float, float]
    errors: Callable[[np.ndarray], np.ndarray]
    measured: np.ndarray

    def band(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the levels next below and above each of the `heights`, within the range."""
        edges = np.clip(np.concatenate([[-np.inf], self.levels, [np.inf]]), *self.z_range)
        above = np.searchsorted(self.levels, heights, "right") + 1
        return edges[above - 1], edges[above]

    def limits(self, z: np.ndarray, cells: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest height of the `cells` of the raster `z`, given their standard `errors`."""
        room = _STANDARD_ERRORS * np.where(np.isnan(errors), np.inf, errors) + _CELLS_OF_RISE * steepest_rise(z, cells)
        room[self.fixed[cells]] = 0.0
        heights = z.ravel()[cells]
        return np.maximum(heights - room, self.z_range[0]), np.minimum(heights + room, self.z_range[1])


def steepest_rise(z: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the greatest change in height per cell from each of the `cells` of the raster `z` to a neighbour."""
    around = z.ravel()[neighbour_steps(z.shape[1])[:, None] + cells]
    return np.fmax.reduce(np.abs(around - z.ravel()[cells]) / DISTANCES[:, None], axis=0, initial=0.0)
