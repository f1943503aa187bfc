"""Between the cells of a stored DEM and the CRS of lengths in which its polygons and guiding data are read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..crs.geography import local_projection
from ..crs.systems import Systems
from ..dem.stored import StoredDem
from ..geometry.features import Polygon
from ..geometry.grid import Grid
from ..geometry.regions import Area
from .runs import Runs


def working_crs(dem: StoredDem, systems: Systems[Any]) -> Any:
    """Return the CRS into which other data is read for the `dem`: its own, or a local projection for degrees."""
    if not dem.is_in_degrees:
        return dem.crs
    west, south, east, north = dem.bounds
    lon, lat = np.meshgrid(np.linspace(west, east, 9), np.linspace(south, north, 9).clip(-90, 90))
    return systems.named(local_projection(lon.ravel(), lat.ravel()))


class CellFrame:
    """Converts between the `working_crs` of a `dem` and its positions, which are columns and rows."""

    def __init__(self, dem: StoredDem, systems: Systems[Any]) -> None:
        self._dem, self._to_dem, self._from_dem = dem, None, None
        if dem.is_in_degrees:
            crs = working_crs(dem, systems)
            self._to_dem, self._from_dem = systems.between(crs, dem.crs), systems.between(dem.crs, crs)

    def position(self, xy: np.ndarray) -> np.ndarray:
        """Return the column and the row (k, 2) of the points `xy`."""
        return self._dem.position(xy if self._to_dem is None or not len(xy) else self._to_dem(xy[:, :2].copy()))

    def centres(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return x and y (k, 2) of the centres of cells."""
        xy = self._dem.cells.to_map(np.column_stack([cols, rows]) + 0.5)
        return xy if self._from_dem is None or not len(xy) else self._from_dem(xy)

    def cells_in(self, polygons: Sequence[Polygon]) -> Runs:
        """Return the DEM's cells whose centres lie in any of the `polygons`."""
        parts = [Runs.none()]
        if polygons:
            area = Area([Polygon(tuple(self.position(ring) * (1, -1) for ring in each.rings)) for each in polygons])
            grid = Grid(0, 0, 1, self._dem.cols, self._dem.rows)
            tiles = ((window, grid.cells_at(window)) for window in grid.windows())
            parts += [Runs.of(area.holds(cells), window) for window, cells in tiles if area.meets(cells.bounds)]
        return Runs.union(parts)
