"""Options that decide the surface and the grid that it is drawn on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..runtime.errors import OptionError
from .declare import as_numbers, option, require_choice, require_count, require_positive

METHODS = ("auto", "bloocv", "fixed")
#: Kernels with a shape parameter, for the paper's methods.
SHAPE_KERNELS = ("imq", "matern_c2", "matern_c4", "gaussian", "wendland_c2", "wendland_c4")
#: Kernels of the family r ** power, for the default method, which otherwise chooses the power per patch.
POWER_KERNELS = {"linear": 1.0, "thin_plate": 2.0, "cubic": 3.0}
KERNELS = (*SHAPE_KERNELS, *POWER_KERNELS)
#: Of radii, and of shape parameters. All of a patch's matrices are held at once.
MAX_CANDIDATES = 500
CONTOUR_MODES = ("auto", "yes", "no")


@dataclass(frozen=True)
class MethodOptions:
    """The interpolation method and its settings."""

    method: str = option(
        "auto",
        "auto suits terrain and needs no tuning; bloocv is the paper's method, fixed its baseline",
        choices=METHODS,
    )
    kernel: str | None = option(
        None,
        f"for bloocv and fixed: {', '.join(SHAPE_KERNELS)} (default matern_c2); "
        f"for auto: {', '.join(POWER_KERNELS)} (default: chosen per patch)",
        choices=KERNELS,
        metavar="NAME",
    )
    smoothing: float | None = option(
        None,
        "standard error of the heights, in their unit; 0 passes through every point (default: estimated, for auto)",
        type=float,
        metavar="SIGMA",
    )
    shape: float = option(0.6, "fixed: the shape parameter, for data scaled to the unit square", type=float)
    radius_factor: float = option(2.0, "bloocv: largest over smallest radius, the paper's h", type=float, metavar="H")
    radius_count: int = option(6, "bloocv: radii tried per patch, the paper's P", type=int, metavar="P")
    shape_count: int = option(30, "bloocv: shape parameters tried per patch, the paper's Q", type=int, metavar="Q")
    shape_range: tuple[float, float] = option(
        (0.001, 10.0), "bloocv: least and greatest shape parameter", type=float, nargs=2, metavar=("LOW", "HIGH")
    )

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        if self.kernel is not None:
            require_choice("kernel", self.kernel, KERNELS)
            if (self.kernel in POWER_KERNELS) != (self.method == "auto"):
                wanted = "auto" if self.kernel in POWER_KERNELS else "bloocv or fixed"
                raise OptionError(f"The kernel {self.kernel} goes with the method {wanted}, not {self.method}.")
        require_positive("smoothing", self.smoothing, or_zero=True)
        require_positive("shape", self.shape)
        require_positive("radius_factor", self.radius_factor)
        if self.radius_factor < 1:
            raise OptionError(f"radius_factor must be at least 1, not {self.radius_factor!r}.")
        require_count("radius_count", self.radius_count, most=MAX_CANDIDATES)
        require_count("shape_count", self.shape_count, most=MAX_CANDIDATES)
        low, high = as_numbers("shape_range", self.shape_range, 2)
        if not 0 < low <= high:
            raise OptionError(f"shape_range must be two positive numbers, the smaller first, not {low:g} {high:g}.")
        object.__setattr__(self, "shape_range", (low, high))


@dataclass(frozen=True)
class TerrainOptions:
    """How the features are understood."""

    contours: str = option(
        "auto",
        "whether level lines, and points that line up at a few heights, are contours (default: guessed)",
        choices=CONTOUR_MODES,
    )
    drop_blunders: bool = option(False, "leave out the likely blunders, wrong contours and strays", action="store_true")

    def __post_init__(self) -> None:
        if isinstance(self.contours, bool):
            object.__setattr__(self, "contours", "yes" if self.contours else "no")
        require_choice("contours", self.contours, CONTOUR_MODES)


@dataclass(frozen=True)
class GridOptions:
    """Where the cells lie, and which of them get a height. Lengths are in the unit of the DEM's CRS."""

    crs: Any = option(None, "CRS of the DEM (default: the first input's, or a local projection for degrees)")
    resolution: float | None = option(None, "cell size (default: from the data's spacing)", type=float, metavar="R")
    bounds: tuple[float, float, float, float] | None = option(
        None, "extent, in the DEM's CRS (default: the data's)", type=float, nargs=4, metavar=("W", "S", "E", "N")
    )
    like: Any = option(None, "take the CRS, cell size and extent from this raster", metavar="RASTER")
    boundary: Any = option(None, "give heights inside these polygons only", metavar="POLYGONS")
    lakes: Any = option(None, "polygons that are flat, at their own height or their shore's", metavar="POLYGONS")
    max_distance: float | None = option(None, "blank cells farther than this from any data", type=float, metavar="D")
    extrapolate: bool = option(False, "also fill cells outside the data's convex hull", action="store_true")

    def __post_init__(self) -> None:
        require_positive("resolution", self.resolution)
        require_positive("max_distance", self.max_distance)
        if self.bounds is not None:
            west, south, east, north = bounds = as_numbers("bounds", self.bounds, 4)
            if west >= east or south >= north:
                raise OptionError(f"bounds must be west, south, east, north, in that order, not {bounds}.")
            object.__setattr__(self, "bounds", bounds)
        if self.like is not None and (self.bounds, self.resolution, self.crs) != (None, None, None):
            raise OptionError("like sets the CRS, resolution and bounds: give it or them, not both.")
