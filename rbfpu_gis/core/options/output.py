"""Options that say what is written, and how the job runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .declare import option, require_count


@dataclass(frozen=True)
class OutputOptions:
    """The options that name the files written beside the DEM, and say whether existing files may be replaced."""

    uncertainty: Any = option(None, "write each cell's standard error", metavar="TIF")
    hillshade: Any = option(None, "write a shaded relief", metavar="TIF")
    patches: Any = option(None, "write the patches and what each chose", metavar="GPKG")
    residuals: Any = option(None, "write the errors at held-out data", metavar="GPKG")
    warnings: Any = option(None, "write every place that a warning names", metavar="GPKG")
    report: Any = option(None, "write a self-contained report", metavar="HTML")
    overwrite: bool = option(False, "replace existing outputs", action="store_true")


@dataclass(frozen=True)
class RunOptions:
    """The options that say where the work is done. They never change the result."""

    threads: int | None = option(None, "threads to use (default: every core)", type=int, metavar="N")
    scheduler: Any = option(None, "spread the work over this Dask scheduler's workers", metavar="ADDRESS")

    def __post_init__(self) -> None:
        require_count("threads", self.threads)
