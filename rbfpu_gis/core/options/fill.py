"""Options that say which cells of an existing DEM are filled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .declare import option, require_positive

#: The options of `make_dem` that `fill_dem` takes too, besides those for reading.
SHARED_WITH_FILL = (
    *("contours", "drop_blunders", "breaklines", "cliffs", "streams", "shoreline", "water_level", "lakes"),
    *("uncertainty", "hillshade", "slope", "aspect", "curvature", "z_factor", "contour_lines", "interval"),
    *("overwrite", "threads"),
)


@dataclass(frozen=True)
class FillOptions:
    """The options that say which cells are filled."""

    replace: Any = option(
        None, "also cut out and refill the cells in these polygons; repeatable", action="append", metavar="POLYGONS"
    )
    extrapolate: bool = option(False, "also fill the voids that touch the raster's edge", action="store_true")
    max_distance: float | None = option(
        None,
        "leave cells farther than this from any height empty; in the CRS's unit, or in metres if that is degrees",
        type=float,
        metavar="D",
    )

    def __post_init__(self) -> None:
        require_positive("max_distance", self.max_distance)
