"""Options that decide the surface and the grid on which it is evaluated."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from ..runtime.errors import OptionError
from .declare import (
    FITTING,
    as_numbers,
    invalid,
    option,
    require_choice,
    require_count,
    require_finite,
    require_positive,
)

#: The interpolation methods: the default one, the paper's (bivariate leave-one-out cross-validation of each patch's
#: radius and shape parameter), and the paper's baseline with a fixed radius and shape parameter.
METHODS = ("auto", "bloocv", "fixed")
#: The kernels that have a shape parameter. The methods bloocv and fixed use these.
SHAPE_KERNELS = ("imq", "matern_c2", "matern_c4", "gaussian", "wendland_c2", "wendland_c4")
#: The power of each polyharmonic kernel r ** power. The method auto uses these, or else chooses a power per patch.
POWER_KERNELS = {"linear": 1.0, "thin_plate": 2.0, "cubic": 3.0}
#: The values of the option `kernel`.
KERNELS = (*SHAPE_KERNELS, *POWER_KERNELS)
#: The most radii, and the most shape parameters, that bloocv may try per patch. It bounds the memory, because the
#: matrices of all a patch's candidates are held at once.
MAX_CANDIDATES = 500
#: The values of the option `contours`.
CONTOUR_MODES = ("auto", "yes", "no")
#: The values of the option `refine`.
REFINE_MODES = ("yes", "no")
#: The values of the option `hull`.
HULLS = ("convex", "concave")

_FOR_BLOOCV: dict[str, Any] = {"commands": FITTING, "needs": ("method bloocv", "compare")}


@dataclass(frozen=True)
class MethodOptions:
    """The interpolation method and its settings."""

    method: str = option(
        "auto",
        "auto suits terrain and needs no tuning; bloocv is the paper's method, fixed its baseline",
        commands=FITTING,
        choices=METHODS,
    )
    kernel: str | None = option(
        None,
        f"for bloocv and fixed: {', '.join(SHAPE_KERNELS)} (default matern_c2); "
        f"for auto: {', '.join(POWER_KERNELS)} (default: chosen per patch)",
        commands=FITTING,
        choices=KERNELS,
        metavar="NAME",
    )
    smoothing: float | None = option(
        None,
        "standard error of the heights, in their unit; 0 passes through every point (default: estimated, for auto)",
        commands=FITTING,
        type=float,
        metavar="SIGMA",
    )
    shape: float = option(
        0.6,
        "fixed: the shape parameter, for data scaled to the unit square",
        commands=FITTING,
        needs=("method fixed", "compare"),
        type=float,
    )
    radius_factor: float = option(
        2.0, "bloocv: largest over smallest radius, the paper's h", **_FOR_BLOOCV, type=float, metavar="H"
    )
    radius_count: int = option(6, "bloocv: radii tried per patch, the paper's P", **_FOR_BLOOCV, type=int, metavar="P")
    shape_count: int = option(
        30, "bloocv: shape parameters tried per patch, the paper's Q", **_FOR_BLOOCV, type=int, metavar="Q"
    )
    shape_range: tuple[float, float] = option(
        (0.001, 10.0),
        "bloocv: least and greatest shape parameter",
        **_FOR_BLOOCV,
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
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
            raise invalid("radius_factor", f"must be at least 1, not {self.radius_factor!r}.")
        require_count("radius_count", self.radius_count, most=MAX_CANDIDATES)
        require_count("shape_count", self.shape_count, most=MAX_CANDIDATES)
        low, high = as_numbers("shape_range", self.shape_range, 2)
        if not 0 < low <= high:
            raise invalid("shape_range", f"must be two positive numbers, the smaller first, not {low:g} {high:g}.")
        object.__setattr__(self, "shape_range", (low, high))


@dataclass(frozen=True)
class TerrainOptions:
    """The options that say whether features are contours, which are left out, and what is known of the heights."""

    contours: str = option(
        "auto",
        "whether level lines, and points that line up at a few heights, are contours (default: guessed)",
        choices=CONTOUR_MODES,
    )
    drop_blunders: bool = option(False, "leave out the likely blunders, wrong contours and strays", action="store_true")
    breaklines: Any = option(
        None, "lines across which the slope may change; heights optional; repeatable", action="append", metavar="FILE"
    )
    cliffs: Any = option(
        None, "lines across which the height may jump; heights optional; repeatable", action="append", metavar="FILE"
    )
    streams: Any = option(
        None, "lines along which the ground must fall; heights optional; repeatable", action="append", metavar="FILE"
    )
    sinks: Any = option(
        None,
        "points or polygons at hollows that drainage must keep; repeatable",
        needs=("drainage",),
        action="append",
        metavar="FILE",
    )
    shoreline: Any = option(
        None, "lines or polygon outlines that lie at the water level; repeatable", action="append", metavar="FILE"
    )
    water_level: float = option(
        0.0, "height of the shoreline, in the DEM's unit", needs=("shoreline",), type=float, metavar="Z"
    )
    z_range: tuple[float, float] | None = option(
        None,
        "least and greatest height that the surface may have; -inf or inf leaves an end open",
        commands=FITTING,
        type=float,
        nargs=2,
        metavar=("MIN", "MAX"),
    )
    drainage: bool = option(
        False,
        "clear the hollows that the data does not show",
        help_in_fill="also clear the DEM's hollows and make the streams descend, which changes known cells",
        action="store_true",
    )
    refine: str = option(
        "no",
        "whether auto corrects the ground between contours by what it learned from real terrain (default: no)",
        commands=FITTING,
        needs=("contours among the inputs",),
        choices=REFINE_MODES,
    )

    def __post_init__(self) -> None:
        require_finite("water_level", self.water_level)
        if self.z_range is not None:
            object.__setattr__(self, "z_range", _as_range(self.z_range))
        for name, choices in (("contours", CONTOUR_MODES), ("refine", REFINE_MODES)):
            if isinstance(value := getattr(self, name), bool):
                object.__setattr__(self, name, "yes" if value else "no")
            require_choice(name, getattr(self, name), choices)


def _as_range(value: Any) -> tuple[float, float]:
    """Return the option `z_range` as two floats. An end that is None, as JSON records an open one, becomes infinite."""
    try:
        low, high = (
            open_end if end is None else float(end) for end, open_end in zip(value, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise invalid("z_range", f"must be 2 numbers, not {value!r}.") from None
    if not low < high:
        raise invalid("z_range", f"must be two numbers, the smaller first, not {low:g} {high:g}.")
    return low, high


@dataclass(frozen=True)
class GridOptions:
    """The options that say where the cells lie and which get a height. Lengths are in the unit of the DEM's CRS."""

    crs: Any = option(
        None, "CRS of the DEM (default: the first input's, or a local projection for degrees)", commands=FITTING
    )
    resolution: float | None = option(
        None, "cell size (default: from the data's spacing)", commands=FITTING, type=float, metavar="R"
    )
    bounds: tuple[float, float, float, float] | None = option(
        None,
        "extent, in the DEM's CRS (default: the data's)",
        commands=FITTING,
        type=float,
        nargs=4,
        metavar=("W", "S", "E", "N"),
    )
    like: Any = option(None, "take the CRS, cell size and extent from this raster", commands=FITTING, metavar="RASTER")
    base: Any = option(
        None,
        "an existing DEM that holds where the inputs do not reach, and gives the default grid",
        commands=FITTING,
        metavar="RASTER",
    )
    boundary: Any = option(None, "give heights inside these polygons only", commands=FITTING, metavar="POLYGONS")
    replace: Any = option(
        None,
        "also cut out and refill the cells in these polygons; repeatable",
        commands=("fill",),
        action="append",
        metavar="POLYGONS",
    )
    lakes: Any = option(None, "polygons that are flat, at their own height or their shore's", metavar="POLYGONS")
    max_distance: float | None = option(
        None,
        "blank cells farther than this from any data",
        help_in_fill="leave cells farther than this from any height empty; in the CRS's unit, or metres for degrees",
        type=float,
        metavar="D",
    )
    extrapolate: bool = option(
        False,
        "also fill cells outside the data's hull",
        help_in_fill="also fill the voids that touch the raster's edge",
        action="store_true",
    )
    hull: str = option(
        "convex",
        "outline of the data, within which cells get a height; concave follows corridors and bays (default: convex)",
        commands=FITTING,
        needs=("an outline",),
        choices=HULLS,
    )

    def __post_init__(self) -> None:
        require_choice("hull", self.hull, HULLS)
        require_positive("resolution", self.resolution)
        require_positive("max_distance", self.max_distance)
        if self.bounds is not None:
            west, south, east, north = bounds = as_numbers("bounds", self.bounds, 4)
            if west >= east or south >= north:
                raise invalid("bounds", f"must be west, south, east, north, in that order, not {bounds}.")
            object.__setattr__(self, "bounds", bounds)
        if self.like is not None and (self.bounds, self.resolution, self.crs) != (None, None, None):
            raise invalid("like", "sets the CRS, resolution and bounds: give it or them, not both.")
