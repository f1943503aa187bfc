"""The outputs of a job, the options that say how they are made, and those that say how the job runs.

An output's *key* is the name of the option that asks for it. That of the DEM itself is "output".
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from ..runtime.errors import OptionError
from ..runtime.messages import Message
from ..runtime.staging import GEOPACKAGE, GEOTIFF, WEB_PAGE, FileFormat
from .declare import COMMANDS, DRAWING, FITTING, option, require_count, require_positive

_LINES = FileFormat("a GeoPackage or a DXF drawing", (".gpkg", ".dxf"))


@dataclass(frozen=True)
class Output:
    """One kind of output: its `key`, and its `file_format`.

    A raster has the `title` of its band and the `dtype` of its cells. An output that `needs_every_block` is made from
    the fits of all of a map, so a seamless batch that has it makes all its sheets again when any changes.
    """

    key: str
    file_format: FileFormat
    title: str = ""
    dtype: str = "float32"
    needs_every_block: bool = False

    @property
    def is_raster(self) -> bool:
        return self.file_format is GEOTIFF

    @property
    def ending(self) -> str:
        """What follows an input's name in the name of this output of a batch."""
        return ("" if self.key == "output" else f"_{self.key}") + self.file_format.suffixes[0]


def _output(text: str, file_format: FileFormat, commands: tuple[str, ...], **details: Any) -> Any:
    """Return the field of the option that asks for an output. The `details` are attributes of its `Output`."""
    metavar = file_format.suffixes[0].removeprefix(".").upper()
    return option(None, text, commands=commands, metavar=metavar, output={"file_format": file_format, **details})


@dataclass(frozen=True)
class OutputOptions:
    """The options that name the files written beside the DEM, say how they are made, and allow replacing."""

    uncertainty: Any = _output("write each cell's standard error", GEOTIFF, DRAWING, title="standard error")
    hillshade: Any = _output("write a shaded relief", GEOTIFF, DRAWING, title="hillshade", dtype="uint8")
    slope: Any = _output("write the slope, in degrees", GEOTIFF, DRAWING, title="slope in degrees")
    aspect: Any = _output(
        "write the direction of the fall, in degrees from north", GEOTIFF, DRAWING, title="aspect in degrees"
    )
    curvature: Any = _output("write the curvature, positive on ridges", GEOTIFF, DRAWING, title="curvature")
    z_factor: float | None = option(
        None,
        "the length of one unit of height in the unit of x and y, for slope, curvature and hillshade "
        "(default: from the stated units, or else 1)",
        commands=DRAWING,
        needs=("slope", "curvature", "hillshade"),
        type=float,
        metavar="F",
    )
    contour_lines: Any = _output("write the DEM's contour lines, as .gpkg or .dxf", _LINES, DRAWING)
    interval: float | None = option(
        None,
        "the height between contour lines (default: a round one, for up to 40 steps)",
        commands=DRAWING,
        type=float,
        metavar="D",
    )
    patches: Any = _output(
        "write the patches and what each chose", GEOPACKAGE, ("dem", "batch"), needs_every_block=True
    )
    residuals: Any = _output("write the errors at held-out data", GEOPACKAGE, FITTING, needs_every_block=True)
    warnings: Any = _output("write every place that a warning names", GEOPACKAGE, COMMANDS)
    report: Any = _output("write a self-contained report", WEB_PAGE, COMMANDS, needs_every_block=True)
    overwrite: bool = option(False, "replace existing outputs", action="store_true")

    def __post_init__(self) -> None:
        require_positive("z_factor", self.z_factor)
        require_positive("interval", self.interval)
        if self.interval is not None and "contour_lines" not in self.wanted:
            raise OptionError(Message("[[interval]] is the height between contour lines. Give [[contour_lines]] too."))

    @property
    def wanted(self) -> dict[str, Any]:
        """The outputs besides the DEM that are asked for, by key. Each is a path, or True."""
        given = {key: getattr(self, key) for key in OUTPUTS if key != "output"}
        return {key: value for key, value in given.items() if value is not None and value is not False}


#: Every output, by key.
OUTPUTS = {"output": Output("output", GEOTIFF, "elevation")} | {
    item.name: Output(item.name, **item.metadata["output"])
    for item in fields(OutputOptions)
    if "output" in item.metadata
}


@dataclass(frozen=True)
class RunOptions:
    """The options that say where the work is done. They never change the result."""

    threads: int | None = option(None, "threads to use (default: every core)", type=int, metavar="N")
    scheduler: Any = option(
        None, "spread the work over this Dask scheduler's workers", commands=("dem", "batch"), metavar="ADDRESS"
    )

    def __post_init__(self) -> None:
        require_count("threads", self.threads)
