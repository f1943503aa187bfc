"""From a plan's tiles to the heights, their errors and what is derived from them, in files or in arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..core.dem.contour_lines import trace_contours
from ..core.dem.derivatives import DERIVATIVES, ReadHeights, derived_tiles
from ..core.dem.hillshade import CellSize
from ..core.dem.raster_format import BAND_TITLES, USUAL_STORAGE, Storage
from ..core.geometry.grid import Grid, Tile, Window
from ..core.runtime.feedback import Feedback

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True)
class Rasters:
    """Where the rasters of one grid go: each, by its flag, to a file or into an array.

    `dtype` is the type of the heights, and `unit` is the unit that their band states, if any.
    """

    grid: Grid
    crs: CRS | None
    targets: Mapping[str, Path | np.ndarray]
    tags: Mapping[str, str] = field(default_factory=dict)
    threads: int | None = None
    dtype: str = "float32"
    unit: str = ""
    storage: Storage = USUAL_STORAGE

    def write(self, tiles: Iterable[Tile], feedback: Feedback) -> tuple[int, float, float]:
        """Store the tiles, and return the number of cells with a height, the lowest and the highest."""
        count, least, greatest = 0, math.inf, -math.inf
        with ExitStack() as stack:
            put_heights = self._open("--output", stack, feedback, self.dtype)
            put_errors = self._open("--uncertainty", stack, feedback) if "--uncertainty" in self.targets else None
            for tile in tiles:
                put_heights(tile.window, tile.z)
                if put_errors is not None and tile.sigma is not None:
                    put_errors(tile.window, tile.sigma)
                if (known := tile.z[np.isfinite(tile.z)]).size:
                    count += known.size
                    least, greatest = min(least, float(known.min())), max(greatest, float(known.max()))
        return count, least, greatest

    def derive(
        self,
        z_factor: float,
        feedback: Feedback,
        beyond: Callable[[np.ndarray], np.ndarray] | None = None,
        cell_steps: Callable[[np.ndarray], CellSize] | None = None,
    ) -> None:
        """Write the hillshade, slope, aspect and curvature among the targets, from the stored heights.

        `beyond` and `cell_steps` are as for `derived_tiles`.
        """
        with ExitStack() as stack:
            puts = {
                name: self._open(f"--{name}", stack, feedback, dtype)
                for name, (_, dtype) in DERIVATIVES.items()
                if f"--{name}" in self.targets
            }
            tiles = derived_tiles(list(puts), self.grid, self._reader(stack), z_factor, feedback, beyond, cell_steps)
            for name, window, values in tiles:
                puts[name](window, values)

    def trace(self, path: Path, interval: float, feedback: Feedback) -> None:
        """Write the contour lines of the stored heights to `path`."""
        from contourpy import contour_generator

        from ..io.write.contour_lines import write_contour_lines

        with ExitStack() as stack:
            batches = trace_contours(self.grid, self._reader(stack), interval, contour_generator, feedback)
            write_contour_lines(path, batches, self.crs)

    def _reader(self, stack: ExitStack) -> ReadHeights:
        heights = self.targets["--output"]
        if isinstance(heights, np.ndarray):
            return lambda window: heights[window.slices]
        from ..io.write.geotiff import open_raster, read_window

        return partial(read_window, stack.enter_context(open_raster(heights)))

    def _open(
        self, flag: str, stack: ExitStack, feedback: Feedback, dtype: str = "float32"
    ) -> Callable[[Window, np.ndarray], None]:
        target = self.targets[flag]
        if isinstance(target, np.ndarray):
            return lambda window, values: target.__setitem__(window.slices, values)
        from ..io.write.geotiff import new_raster

        title = BAND_TITLES[flag.removeprefix("--")]
        raster = new_raster(
            target,
            self.grid,
            self.crs,
            title,
            self.tags,
            dtype=dtype,
            unit=self.unit if flag in ("--output", "--uncertainty") else "",
            storage=self.storage,
            threads=self.threads,
            feedback=feedback,
        )
        return stack.enter_context(raster).write
