"""What the pipeline needs of the program that it runs in: reading, writing, coordinate systems and workers.

The pip package has one host, on rasterio, pyogrio and pyproj. The QGIS plugin has another, on QGIS's own libraries. A
*source* is whatever a host can read, such as a path or a QGIS layer, and a *target* is whatever it can write to.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ..core.ingest.heights import NoHeights
from ..core.ingest.vertical import HeightSystem

if TYPE_CHECKING:
    from ..core.crs.systems import Systems
    from ..core.dem.derivatives import ReadHeights
    from ..core.dem.fitted import Spread
    from ..core.dem.raster_format import Band, RasterSpec
    from ..core.dem.stored import StoredDem
    from ..core.dem.terrain import Columns
    from ..core.geometry.boxes import Bounds
    from ..core.geometry.features import Features, Polygon
    from ..core.geometry.grid import Grid
    from ..core.options import Options
    from ..core.options.inputs import Input
    from ..core.runtime.feedback import Feedback
    from ..core.runtime.notices import Notice
    from .job import Job
    from .workers import Workers

Part = TypeVar("Part")

#: About the number of points in a part of a large input. More take more memory, and fewer leave more parts to search.
PART_POINTS = 1_000_000
#: About the number of points that stand for a large input when its CRS and its heights are compared with others'.
START_POINTS = 50_000


@dataclass(frozen=True)
class Reference:
    """What coordinates refer to: a `crs`, and the unit and the vertical datum of the `heights`. None is unknown."""

    crs: Any = None
    heights: HeightSystem[Any] | None = None

    @property
    def height_metres(self) -> float | None:
        """The length in metres of the unit of the heights, if that is known."""
        return None if self.heights is None else self.heights.metres


@dataclass(frozen=True)
class Inputs:
    """The points and lines of some inputs.

    Attributes
    ----------
    layers
        In the DEM's CRS, with heights that are positive up and scaled. A layer's points and lines are two of them.
    crs, heights
        As in `Reference`. The CRS is never geographic, unless it is that of an existing DEM.
    notices
        What was skipped, assumed or found suspicious, with places in the DEM's CRS.
    assumed_crs
        The CRS that the first layer without one was taken to have, if there is such a layer.
    """

    layers: tuple[Features, ...]
    crs: Any
    notices: tuple[Notice, ...]
    heights: HeightSystem[Any] | None = None
    assumed_crs: Any = None


@dataclass(frozen=True)
class Size:
    """The numbers of `points` and of the `vertices` of lines, and the bytes of files in which they are `uncounted`."""

    points: int = 0
    vertices: int = 0
    uncounted: int = 0

    def __add__(self, other: Size) -> Size:
        return Size(self.points + other.points, self.vertices + other.vertices, self.uncounted + other.uncounted)


class Host(ABC):
    """The libraries of one front end. Each CRS that it returns is a `core.crs.systems.Crs`."""

    #: The program's name and version, for the tags of a raster.
    software: str
    systems: Systems[Any]
    #: What computes tiles in other processes, if there are any.
    spread: Spread | None = None

    # Reading.

    @abstractmethod
    def name_of(self, source: Any) -> str:
        """Return the name of a source, or of an `Input`'s, that can be handed on: without a folder or a password."""

    @abstractmethod
    def names_in_messages(self, inputs: Sequence[Input]) -> list[str]:
        """Return what messages call each of some `inputs`, which tells them apart."""

    @abstractmethod
    def format_of(self, item: Input) -> Hashable:
        """Return a value that is the same for inputs that are stored in the same format."""

    @abstractmethod
    def size_of(self, item: Input, options: Options, is_rough: bool) -> Size:
        """Estimate the size of an input without reading it. A rough estimate is quicker, and may be too large."""

    @abstractmethod
    def asked_grid(self, options: Options) -> tuple[Grid | None, Any]:
        """Return the grid and the CRS that the options ``like`` and ``crs`` ask for. Either may be None."""

    @abstractmethod
    def read(
        self, inputs: Sequence[Input], options: Options, into: Reference, feedback: Feedback, only_start: bool = False
    ) -> Inputs:
        """Read the points and lines of the `inputs`, which decide whatever `into` leaves open.

        With `only_start`, about `START_POINTS` of a main input are enough.
        """

    @abstractmethod
    def read_in_parts(
        self, inputs: Sequence[Input], names: Sequence[str], options: Options, into: Reference, feedback: Feedback
    ) -> Iterator[Inputs]:
        """Yield what `read` returns for the `inputs` of one source, in parts of about `PART_POINTS` if it can be."""

    @abstractmethod
    def read_polygons(self, item: Input, options: Options, into: Reference, feedback: Feedback) -> tuple[Polygon, ...]:
        """Read an input of lakes or of a boundary."""

    @abstractmethod
    def read_checkpoints(
        self, options: Options, into: Reference, near: Bounds, feedback: Feedback
    ) -> tuple[list[Features], list[Notice]]:
        """Read the checkpoints in the `options`, which are expected to lie `near` a box."""

    @abstractmethod
    def open_dem(self, source: Any, key: str, options: Options) -> AbstractContextManager[StoredDem]:
        """Open an existing DEM. `key` is the option that names it, or "raster" for the DEM that is filled."""

    def use_reference(self, reference: Reference, options: Options) -> Options:
        """Take note of the DEM's `reference`, and return the `options` with their ``bounds`` in its CRS."""
        return options

    # Writing.

    @abstractmethod
    def new_raster(
        self, path: Path, spec: RasterSpec, threads: int | None, feedback: Feedback
    ) -> AbstractContextManager[Band]:
        """Open the band of a new GeoTIFF. On closing, add its overviews, and check that all of it reached the disk."""

    @abstractmethod
    def open_written(self, path: Path) -> AbstractContextManager[ReadHeights]:
        """Open a raster of heights that `new_raster` made."""

    @abstractmethod
    def trace_contours(
        self, target: Any, grid: Grid, read: ReadHeights, interval: float, feedback: Feedback
    ) -> Iterable[Columns]:
        """Return the contour lines of the heights at `target`, which `read` gives, as `contour_columns` in parts."""

    @abstractmethod
    def write_layer(self, key: str, target: Any, parts: Iterable[Columns], crs: Any, feedback: Feedback) -> None:
        """Write the output `key` as a vector layer. `geometry.wkb` says how the columns give its features."""

    def worded(self, message: str) -> str:
        """Return the text of a message as the user is to see it, with the host's own names for the options."""
        return str(message)

    # Working.

    def workers(self, job: Job, folder: Path, outputs: Iterable[Any], feedback: Feedback) -> Workers:
        """Return the workers for a `job` that keeps its temporary files in a `folder`, and writes to the `outputs`."""
        from .workers import Workers

        return Workers(folder, job.options.run.threads)


def in_one_reference(
    parts: Iterable[Part], read: Callable[[Part, Reference], Inputs], into: Reference
) -> Iterator[Inputs]:
    """Yield the `parts` of one input as `read` returns them, all in the reference that the first one settles.

    A part without heights is passed over, since a grid that was written as text can have a whole part of nodata.
    """
    failure, has_any = None, False
    for part in parts:
        try:
            found = read(part, into)
        except NoHeights as error:
            failure = error
            continue
        into, has_any = Reference(found.crs, found.heights), True
        yield found
    if failure is not None and not has_any:
        raise failure
