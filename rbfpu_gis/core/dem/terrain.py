"""A terrain: a DEM that is ready to be drawn, however it came about.

A terrain may be fitted to data (`fitted`), blended from the blocks of a large map (`blocks.blend`), read from an
existing DEM or laid over one (`update`), filled (`voids.fill`), or drained (`water`). All that writes, tests or reports
a DEM knows only this interface. A *tile* is a rectangle of cells, and a *patch* is one of the circular local fits that
a fitted surface blends.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from ..geometry.boxes import Bounds
from ..geometry.grid import Grid, Tile, Window, read_between_cells
from ..runtime.feedback import SILENT, Feedback
from ..runtime.notices import Notice

#: A table, as an array for each column.
Columns = dict[str, np.ndarray]
#: Returns a mask (rows, cols) of the cells of a window that are wanted.
Wanted = Callable[[Window], np.ndarray]


class CellLocator(Protocol):
    """Converts between the coordinates of the data and the cells of a raster. `Grid` documents the methods."""

    def position(self, xy: np.ndarray) -> np.ndarray: ...

    def centres(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray: ...


class Terrain(ABC):
    """The heights on a `grid`, with the `notices` on the data and a `summary` for scripts.

    A subclass need only say how to `draw` its tiles. The other methods then work from those.
    """

    grid: Grid
    summary: dict[str, Any]
    notices: tuple[Notice, ...] = ()
    #: The type of the tiles' heights.
    dtype = "float32"
    #: The label, as in a `Place`, of each feature that the option ``drop_blunders`` left out.
    dropped: frozenset[str] = frozenset()
    #: Whether a copy of it is small, and can be drawn by another process that sees the same files.
    is_portable = False
    #: Whether its heights are computed already, so that drawing them takes little time.
    is_drawn = False

    @abstractmethod
    def draw(
        self, windows: Sequence[Window], with_std: bool, feedback: Feedback, only: Wanted | None = None
    ) -> Iterator[Tile]:
        """Yield the tiles at the `windows`, in any order, with standard errors if `with_std` and if they are known.

        Cells that are not among the `only` ones may be left without a height.
        """

    def tiles(self, with_std: bool = False, feedback: Feedback = SILENT) -> Iterator[Tile]:
        """Yield the tile at each of the grid's windows."""
        return self.draw(list(self.grid.windows()), with_std, feedback)

    @property
    def locator(self) -> CellLocator:
        """What finds the cells at the data's coordinates."""
        return self.grid

    @property
    def extent(self) -> Bounds:
        """The box around the data."""
        return self.grid.bounds

    def heights(
        self, xy: np.ndarray, with_std: bool = False, feedback: Feedback = SILENT
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the heights at the points `xy` (k, 2), and their standard errors if `with_std`. Nodata is NaN.

        At the centre of a cell, these are the cell's values to within the rounding to float32.
        """

        def read(window: Window) -> np.ndarray:
            (tile,) = self.draw([window], with_std, feedback.quiet)
            return np.array([tile.z, np.full(tile.z.shape, np.nan) if tile.sigma is None else tile.sigma])

        position = self.locator.position(np.asarray(xy, float))
        z, sigma = read_between_cells(position, self.grid.whole, read, 2, feedback)
        return z, sigma if with_std else None

    def errors(self, xy: np.ndarray, feedback: Feedback) -> np.ndarray:
        """Return how far the heights at the points `xy` (k, 2) may be wrong, as standard errors, or NaN if unknown."""
        return np.asarray(self.heights(xy, True, feedback)[1])

    def cells_with_height(self, window: Window) -> np.ndarray:
        """Return a mask (rows, cols) of the cells of a `window` that have a height."""
        (tile,) = self.draw([window], False, SILENT)
        return ~np.isnan(tile.z)

    def fixed_cells(self, window: Window) -> np.ndarray:
        """Return a mask (rows, cols) of the cells of a `window` that lie in a lake or a TIN, and so must not change."""
        return np.zeros((window.rows, window.cols), bool)

    def patches(self, feedback: Feedback = SILENT) -> Iterator[Columns]:
        """Yield the patches in parts, each with the columns "x", "y", "radius", and those of `RBFPU.patches`."""
        return iter(())

    def circles(self, bounds: Bounds) -> np.ndarray:
        """Return the x, y and radius (p, 3) of the patches whose centres lie in a box, without fitting them.

        For bloocv, the radii are the largest that it tries.
        """
        return np.empty((0, 3))


class Altered(Terrain):
    """A terrain that is another, its `ground`, with some cells changed. It adds its own `notices` and `summary`."""

    def __init__(self, ground: Terrain, notices: Sequence[Notice], summary: dict[str, Any]) -> None:
        self.ground, self.grid, self.dtype, self.dropped = ground, ground.grid, ground.dtype, ground.dropped
        self.notices, self.summary = (*ground.notices, *notices), ground.summary | summary

    @property
    def locator(self) -> CellLocator:
        return self.ground.locator

    @property
    def extent(self) -> Bounds:
        return self.ground.extent

    def patches(self, feedback: Feedback = SILENT) -> Iterator[Columns]:
        return self.ground.patches(feedback)

    def circles(self, bounds: Bounds) -> np.ndarray:
        return self.ground.circles(bounds)


def padded(read: Callable[[Window], np.ndarray], whole: Window, window: Window, dtype: Any = float) -> np.ndarray:
    """Return the cells of a `window` that may reach beyond the `whole` of a raster, where they are NaN."""
    cells, inside = np.full((window.rows, window.cols), np.nan, dtype), window.common(whole)
    if not inside.is_empty:
        cells[inside.within(window)] = read(inside)
    return cells
