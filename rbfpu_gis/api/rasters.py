"""From a plan's tiles to the heights, their errors and their shading, in files or in arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..core.dem.hillshade import hillshade
from ..core.dem.raster_format import BAND_TITLES
from ..core.geometry.grid import Grid, Tile, Window
from ..core.runtime.feedback import Feedback

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True)
class Rasters:
    """Where the rasters of one grid go: each, by its flag, to a file or into an array."""

    grid: Grid
    crs: CRS | None
    targets: Mapping[str, Path | np.ndarray]
    tags: Mapping[str, str] = field(default_factory=dict)
    threads: int | None = None

    def write(self, tiles: Iterable[Tile], feedback: Feedback) -> tuple[int, float, float]:
        """Store the tiles, and return the number of cells with a height, the lowest and the highest."""
        count, least, greatest = 0, math.inf, -math.inf
        with ExitStack() as stack:
            put_heights = self._open("--output", stack, feedback)
            put_errors = self._open("--uncertainty", stack, feedback) if "--uncertainty" in self.targets else None
            for tile in tiles:
                put_heights(tile.window, tile.z)
                if put_errors is not None and tile.sigma is not None:
                    put_errors(tile.window, tile.sigma)
                if (known := tile.z[np.isfinite(tile.z)]).size:
                    count += known.size
                    least, greatest = min(least, float(known.min())), max(greatest, float(known.max()))
        return count, least, greatest

    def shade(self, feedback: Feedback, beyond: Callable[[np.ndarray], np.ndarray] | None = None) -> None:
        """Write the hillshade of the stored heights. Each tile is read with a rim, so its edges leave no trace.

        `beyond` gives the heights at (k, 2) points just outside the grid, for a map sheet that has neighbours.
        """
        from ..io.write.geotiff import open_raster, read_window

        heights, windows = self.targets["--output"], list(self.grid.windows())
        with ExitStack() as stack:
            put = self._open("--hillshade", stack, feedback, "uint8")
            raster = stack.enter_context(open_raster(heights)) if isinstance(heights, Path) else None
            read = partial(read_window, raster) if isinstance(heights, Path) else lambda part: heights[part.slices]
            for done, window in enumerate(windows, 1):
                put(window, hillshade(self._with_rim(window, read, beyond), self.grid.cell)[1:-1, 1:-1])
                feedback.report(done / len(windows))

    def _with_rim(
        self, window: Window, read: Callable[[Window], np.ndarray], beyond: Callable[[np.ndarray], np.ndarray] | None
    ) -> np.ndarray:
        wide = Window(window.row - 1, window.col - 1, window.rows + 2, window.cols + 2)
        row, col = max(wide.row, 0), max(wide.col, 0)
        rows, cols = min(wide.row + wide.rows, self.grid.rows) - row, min(wide.col + wide.cols, self.grid.cols) - col
        inside = Window(row - wide.row, col - wide.col, rows, cols).slices
        z, outside = np.full((wide.rows, wide.cols), np.nan, np.float32), np.ones((wide.rows, wide.cols), bool)
        z[inside], outside[inside] = read(Window(row, col, rows, cols)), False
        if beyond is not None and outside.any():
            (x, y), (down, across) = self.grid.axes(wide), np.nonzero(outside)
            z[outside] = beyond(np.column_stack([x[across], y[down]]))
        return z

    def _open(
        self, flag: str, stack: ExitStack, feedback: Feedback, dtype: str = "float32"
    ) -> Callable[[Window, np.ndarray], None]:
        target = self.targets[flag]
        if isinstance(target, np.ndarray):
            return lambda window, values: target.__setitem__(window.slices, values)
        from ..io.write.geotiff import new_raster

        title = BAND_TITLES[flag.removeprefix("--")]
        raster = new_raster(
            target, self.grid, self.crs, title, self.tags, dtype=dtype, threads=self.threads, feedback=feedback
        )
        return stack.enter_context(raster).write
