"""What `make_dem` and `fill_dem` return."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.dem.raster_format import as_stored
from ..core.geometry.grid import Grid, Window
from ..core.runtime.errors import OutputError
from ..core.runtime.memory import require_memory

if TYPE_CHECKING:
    import xarray
    from affine import Affine
    from pyproj import CRS


class WrittenRaster:
    """The GeoTIFF at `path`, whose windows had these `checksums` when it was written."""

    def __init__(self, path: Any, checksums: Mapping[Window, int]) -> None:
        self.path, self._checksums = Path(path).absolute(), checksums

    def load(self, grid: Grid) -> np.ndarray:
        """Return its cells. Raise `OutputError` if the file no longer holds them, as after a later run to its path."""
        from ..io.write.geotiff import GDAL_ERRORS, open_raster, read_window

        require_memory(grid.cols, grid.rows, 4, f"Read {self.path} in windows, with rasterio.")
        with suppress(*GDAL_ERRORS), open_raster(self.path) as raster:
            if raster.shape == (grid.rows, grid.cols):
                cells = read_window(raster, grid.whole)
                if all(self._is_unchanged(cells, window) for window in self._checksums):
                    return cells
        raise OutputError(
            f"{self.path} has been replaced, changed or removed since this DEM was made. Read the DEM's array before "
            "that happens, or give each run a path of its own."
        )

    def _is_unchanged(self, cells: np.ndarray, window: Window) -> bool:
        return zlib.crc32(as_stored(cells[window.slices], cells.dtype.name).data) == self._checksums[window]


class Dem:
    """A finished DEM. It comes from `make_dem` or `fill_dem`, and is not made directly.

    Attributes
    ----------
    path : pathlib.Path or None
        The GeoTIFF, if one was written.
    crs : pyproj.CRS or None
        None if the inputs had none.
    summary : dict
        What ``rbfpu dem --json`` prints: the grid, the range of heights, the notices and the settings.
    """

    def __init__(
        self,
        grid: Grid,
        crs: CRS | None,
        summary: dict[str, Any],
        heights: WrittenRaster | np.ndarray,
        errors: WrittenRaster | np.ndarray | None,
    ) -> None:
        self.path = heights.path if isinstance(heights, WrittenRaster) else None
        self.crs = crs
        self.summary = summary
        self._grid = grid
        self._heights, self._errors = heights, errors

    @cached_property
    def array(self) -> np.ndarray:
        """The (rows, columns) float32 heights, north up, with NaN for nodata. From a file, they load on first use.

        That raises `OutputError` if the file has been replaced meanwhile. A filled DEM lies as its raster did, and is
        float64 if only that holds the raster's heights exactly.
        """
        return self._load(self._heights)

    @cached_property
    def uncertainty(self) -> np.ndarray | None:
        """Each cell's standard error, like `array`; None unless the option ``uncertainty`` was given."""
        return None if self._errors is None else self._load(self._errors)

    @property
    def transform(self) -> Affine:
        """From (column, row) of a cell's north-west corner to (x, y), as in rasterio."""
        from affine import Affine

        return Affine.from_gdal(*self._grid.geotransform)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self._grid.rows, self._grid.cols

    @property
    def resolution(self) -> float:
        """The cell size, in the unit of the CRS."""
        return self._grid.cell

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The outer edges: west, south, east, north."""
        return self._grid.bounds

    def to_xarray(self) -> xarray.DataArray:
        """The heights on the coordinates ``y`` and ``x`` of the cells' centres.

        The CRS and the transform are in the coordinate ``spatial_ref``, where rioxarray looks for them.

        Raises
        ------
        ImportError
            If xarray is not installed.
        """
        try:
            import xarray
        except ImportError:
            raise ImportError("to_xarray needs xarray. Install it with: pip install xarray") from None
        x, y = self._grid.axes()
        reference = {"GeoTransform": " ".join(map(str, self._grid.geotransform))}
        if self.crs is not None:
            reference |= self.crs.to_cf()
        coordinates = {"y": y, "x": x, "spatial_ref": ((), 0, reference)}
        heights = xarray.DataArray(self.array, coordinates, dims=("y", "x"), name="elevation")
        heights.encoding["grid_mapping"] = "spatial_ref"
        return heights

    def __repr__(self) -> str:
        return (
            f"<Dem of {self._grid.cols} x {self._grid.rows} cells of {self.resolution:g}, heights "
            f"{self.summary['z_min']:.6g} to {self.summary['z_max']:.6g}, CRS {self.summary['crs_name']}, "
            f"in {self.path or 'memory'}>"
        )

    def _load(self, source: WrittenRaster | np.ndarray) -> np.ndarray:
        return source if isinstance(source, np.ndarray) else source.load(self._grid)
