"""What `make_dem` and `fill_dem` return."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.geometry.grid import Grid, Window
from .memory import require_memory

if TYPE_CHECKING:
    import xarray
    from affine import Affine
    from pyproj import CRS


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
        heights: Path | np.ndarray,
        errors: Path | np.ndarray | None,
    ) -> None:
        self.path = heights.absolute() if isinstance(heights, Path) else None
        self.crs = crs
        self.summary = summary
        self._grid = grid
        self._heights, self._errors = (
            item.absolute() if isinstance(item, Path) else item for item in (heights, errors)
        )

    @cached_property
    def array(self) -> np.ndarray:
        """The (rows, columns) float32 heights, north up, with NaN for nodata. From a file, they load on first use.

        A filled DEM lies as its raster did, and is float64 if only that holds the raster's heights exactly.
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

    def _load(self, source: Any) -> np.ndarray:
        if isinstance(source, np.ndarray):
            return source
        from ..io.write.geotiff import open_raster, read_window

        require_memory(self._grid, 1, f"Read {source} in windows, with rasterio.")
        with open_raster(source) as raster:
            return read_window(raster, Window(0, 0, *self.shape))
