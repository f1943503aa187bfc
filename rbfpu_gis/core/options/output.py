"""Options that say what is written, and how the job runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..runtime.errors import OptionError
from ..runtime.messages import Message
from .declare import option, require_count, require_positive

#: The options among `OutputOptions` that say how an output is made, and do not name one.
OUTPUT_SETTINGS = ("z_factor", "interval")


@dataclass(frozen=True)
class OutputOptions:
    """The options that name the files written beside the DEM, say how they are made, and allow replacing."""

    uncertainty: Any = option(None, "write each cell's standard error", metavar="TIF")
    hillshade: Any = option(None, "write a shaded relief", metavar="TIF")
    slope: Any = option(None, "write the slope, in degrees", metavar="TIF")
    aspect: Any = option(None, "write the direction of the fall, in degrees from north", metavar="TIF")
    curvature: Any = option(None, "write the curvature, positive on ridges", metavar="TIF")
    z_factor: float | None = option(
        None,
        "the length of one unit of height in the unit of x and y, for slope, curvature and hillshade "
        "(default: from the stated units, or else 1)",
        type=float,
        metavar="F",
    )
    contour_lines: Any = option(None, "write the DEM's contour lines, as .gpkg or .dxf", metavar="GPKG")
    interval: float | None = option(
        None, "the height between contour lines (default: a round one, for up to 40 steps)", type=float, metavar="D"
    )
    patches: Any = option(None, "write the patches and what each chose", metavar="GPKG")
    residuals: Any = option(None, "write the errors at held-out data", metavar="GPKG")
    warnings: Any = option(None, "write every place that a warning names", metavar="GPKG")
    report: Any = option(None, "write a self-contained report", metavar="HTML")
    overwrite: bool = option(False, "replace existing outputs", action="store_true")

    def __post_init__(self) -> None:
        require_positive("z_factor", self.z_factor)
        require_positive("interval", self.interval)
        if self.interval is not None and self.contour_lines in (None, False):
            raise OptionError(Message("[[interval]] is the height between contour lines. Give [[contour_lines]] too."))


@dataclass(frozen=True)
class RunOptions:
    """The options that say where the work is done. They never change the result."""

    threads: int | None = option(None, "threads to use (default: every core)", type=int, metavar="N")
    scheduler: Any = option(None, "spread the work over this Dask scheduler's workers", metavar="ADDRESS")

    def __post_init__(self) -> None:
        require_count("threads", self.threads)
