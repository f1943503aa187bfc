"""Writing a terrain's outputs: its heights and errors, what is derived from them, and the vector layers.

The outputs are declared in `core.options.output`. Each goes to a *target*, which is a path, whatever else the host can
write to, or `IN_MEMORY`. A *sheet* is a window of a terrain whose neighbours are written too.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.crs.datums import unit_name
from ..core.dem.contour_lines import choose_interval
from ..core.dem.derivatives import DERIVATIVES, ReadHeights, derived_tiles, z_factor_of
from ..core.dem.raster_format import Band, BandStatistics, RasterSpec
from ..core.dem.stored import StoredDem
from ..core.dem.terrain import Terrain
from ..core.geometry.boxes import Bounds, bounds_of, boxes_meet
from ..core.geometry.grid import Grid, Tile, Window
from ..core.options import OUTPUTS
from ..core.runtime.errors import InputError
from ..core.runtime.feedback import Feedback
from ..core.runtime.memory import require_memory
from ..core.runtime.messages import Message, join
from ..core.runtime.notices import Notice, warning_columns
from .check import JobCheck
from .fit import HeldLayers, StoredLayers
from .job import Job
from .read import MapData

#: The target of a raster that is kept in an array.
IN_MEMORY = "<memory>"
#: Returns further tags for the rasters, given the notices of the check against the data.
MoreTags = Callable[[Sequence[Notice]], Mapping[str, str]]


@dataclass
class Drawn:
    """What is known of the rasters that were written, each by its key.

    `arrays` are those that were kept in memory, and `checksums` those of the windows of the others. `figures` are the
    entries for the summary, and `notices` those of the check against the data.
    """

    statistics: dict[str, BandStatistics] = field(default_factory=dict)
    checksums: dict[str, Mapping[Window, int]] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)


class _ArrayBand(Band):
    """A band that is kept in an `array`, with NaN for nodata."""

    def __init__(self, spec: RasterSpec) -> None:
        super().__init__(spec)
        self.array = np.full((spec.grid.rows, spec.grid.cols), np.nan, spec.dtype)

    def write(self, window: Window, values: np.ndarray) -> None:
        self.statistics.add(values)
        self.put(window, values)

    def put(self, window: Window, cells: np.ndarray) -> None:
        self.array[window.slices] = cells


@dataclass(frozen=True)
class Drawing:
    """The rasters and the contour lines of a `job`'s `terrain`, or of the `sheet` that is a window of it.

    They go to the `targets`, by key, and get the `tags`. `data` is that of the map, and needs no layers. `stored` is
    the DEM that is filled, whose cells need not be squares. The DEM is checked against the `layers`.
    `more_tags` is then asked for further tags, with the notices of that check.
    """

    job: Job
    terrain: Terrain
    layers: HeldLayers | StoredLayers
    data: MapData
    targets: Mapping[str, Any]
    tags: Mapping[str, str]
    sheet: Window | None = None
    stored: StoredDem | None = None
    more_tags: MoreTags | None = None

    @property
    def grid(self) -> Grid:
        """The cells that are written."""
        return self.terrain.grid if self.sheet is None else self.terrain.grid.part(self.sheet)

    def draw(self, feedback: Feedback) -> Drawn:
        """Write them all."""
        derived, drawn = [key for key in DERIVATIVES if key in self.targets], Drawn()
        tiling, finishing, deriving, tracing = feedback.split(
            tiling=2 if self.terrain.is_drawn else 30,
            finishing=1,
            deriving=len(derived),
            tracing=3 * ("contour_lines" in self.targets),
        )
        require_room(self.grid, self.targets)
        with ExitStack() as stack:
            keys = [key for key in ("output", "uncertainty") if key in self.targets]
            bands = self._open(keys, stack, drawn, finishing)
            check = JobCheck(self.job, self.terrain, self.layers, self.data, self.sheet, self.stored)
            for tile in stack.enter_context(closing(self._tiles(tiling))):
                check.cells.add(tile)
                bands["output"].write(tile.window, tile.z)
                if "uncertainty" in bands and tile.sigma is not None:
                    bands["uncertainty"].write(tile.window, tile.sigma)
            heights = drawn.statistics["output"]
            if not heights.count:
                raise InputError("No cell of the DEM has a height. " + self._why_empty())
            drawn.figures["agreement"], drawn.notices = check.results()
            share = heights.count / (self.grid.cols * self.grid.rows)
            drawn.notices += check.cover_notices(share, heights.least, heights.greatest)
            more_tags = {} if self.more_tags is None else self.more_tags(drawn.notices)
            for band in bands.values():
                band.late_tags = more_tags
        drawn.figures |= {"cells_with_height": heights.count, "z_min": heights.least, "z_max": heights.greatest}
        if self.stored is not None:
            drawn.figures["cells_filled"] = heights.count - self.terrain.summary["cells_kept"]
        if derived:
            drawn.figures["z_factor"] = z_factor(self.job, self.data, self.stored)
            replace(self, tags={**self.tags, **more_tags})._derive(derived, drawn, deriving)
        if "contour_lines" in self.targets:
            drawn.figures["interval"] = choose_interval(
                self.job.options.output.interval, heights.least, heights.greatest
            )
            self.trace(drawn, drawn.figures["interval"], tracing)
        return drawn

    def trace(self, drawn: Drawn, interval: float, feedback: Feedback) -> None:
        """Write the contour lines of the heights that were `drawn`."""
        host = self.job.host
        with ExitStack() as stack:
            lines = host.trace_contours(
                self.targets["output"], self.grid, self.reader(drawn, stack), interval, feedback
            )
            host.write_layer("contour_lines", self.targets["contour_lines"], lines, self._crs, feedback.quiet)

    def reader(self, drawn: Drawn, stack: ExitStack) -> ReadHeights:
        """Return what reads the heights that were `drawn`, for as long as the `stack` lasts."""
        if "output" in drawn.arrays:
            return lambda window: drawn.arrays["output"][window.slices].copy()
        return stack.enter_context(self.job.host.open_written(self.targets["output"]))

    @property
    def _crs(self) -> Any:
        return self.data.reference.crs if self.stored is None else self.stored.crs

    def _tiles(self, feedback: Feedback) -> Generator[Tile, None, None]:
        """Yield the tiles of the `grid`."""
        with_std, sheet = "uncertainty" in self.targets, self.sheet
        if sheet is None:
            yield from self.terrain.tiles(with_std, feedback)
            return
        for tile in self.terrain.draw(list(sheet.tiles()), with_std, feedback):
            yield replace(tile, window=tile.window.moved(-sheet.row, -sheet.col))

    def _derive(self, keys: list[str], drawn: Drawn, feedback: Feedback) -> None:
        """Write the rasters with these `keys` from the heights that were `drawn`."""
        deriving, finishing = feedback.split(deriving=3, finishing=1)
        beyond = None if self.sheet is None else self._heights_at
        steps = None if self.stored is None else self.stored.cell_steps
        with ExitStack() as stack:
            bands, read = self._open(keys, stack, drawn, finishing), self.reader(drawn, stack)
            for key, window, values in derived_tiles(
                keys, self.grid, read, drawn.figures["z_factor"], deriving, beyond, steps
            ):
                bands[key].write(window, values)

    def _heights_at(self, xy: np.ndarray) -> np.ndarray:
        """Return the terrain's heights at the centres `xy` of cells, as they are stored."""
        return self.terrain.heights(xy)[0].astype(np.float32)

    def _open(self, keys: list[str], stack: ExitStack, drawn: Drawn, finishing: Feedback) -> dict[str, Band]:
        """Open the bands with these `keys`, which are finished when the `stack` closes, and enter them in `drawn`."""
        bands: dict[str, Band] = {}
        # The stack finishes the last band first.
        for key, step in zip(keys, reversed([step for _, step in finishing.each(keys)]), strict=True):
            spec, target = self._spec(key), self.targets[key]
            if target == IN_MEMORY:
                bands[key] = band = _ArrayBand(spec)
                drawn.arrays[key] = band.array
            else:
                bands[key] = stack.enter_context(
                    self.job.host.new_raster(target, spec, self.job.options.run.threads, step)
                )
            drawn.statistics[key], drawn.checksums[key] = bands[key].statistics, bands[key].checksums
        return bands

    def _spec(self, key: str) -> RasterSpec:
        """Return how the raster with this `key` is stored. A filled DEM is stored as its source is."""
        output, metres = OUTPUTS[key], self.data.reference.height_metres
        dtype = self.terrain.dtype if key == "output" else output.dtype
        spec = RasterSpec(self.grid, self._crs, output.title, self.tags, dtype)
        unit = (metres and unit_name(metres)) or ""
        if self.stored is None:
            spec = replace(spec, tags={**self.tags, "RBFPU_REFINEMENT": self.terrain.summary["refinement"] or "none"})
        else:
            spec, unit = (
                replace(spec, tags={**self.tags, **self.stored.tags}, storage=self.stored.storage),
                self.stored.unit,
            )
        return replace(spec, unit=unit) if key in ("output", "uncertainty") else spec

    def _why_empty(self) -> str:
        """Return the likely reason why no cell has a height, and the cure."""
        options, grid, data = self.job.options.grid, self.grid, self.terrain.extent
        if self.data.boundary:
            boundary = bounds_of(polygon.rings[0] for polygon in self.data.boundary)
            others = {"the grid": grid.bounds} if options.extrapolate else {"the data": data, "the grid": grid.bounds}
            for name, other in others.items():
                if not boxes_meet(boundary, other):
                    places = {"own": _span(boundary), "name": name, "other": _span(other)}
                    return Message(
                        "The [[boundary]], at {own}, lies outside {name}, at {other}. Check its CRS.", **places
                    )
        if not boxes_meet(grid.bounds, data):
            cure = (
                Message("[[like]]") if options.like is not None else Message("[[bounds]], which are in the DEM's CRS")
            )
            return f"The grid, at {_span(grid.bounds)}, lies outside the data, at {_span(data)}. Check " + cure + "."
        limits = []
        if not options.extrapolate:
            limits.append((Message("inside the data's convex hull"), Message("give [[extrapolate]]")))
        if self.data.boundary:
            limits.append((Message("inside the [[boundary]]"), Message("check the [[boundary]]")))
        if options.max_distance is not None:
            limits.append((Message("within [[max_distance]] of the data"), Message("raise [[max_distance]]")))
        return Message(
            "With cells of {cell:g}, no centre lies {conditions}. Give a finer [[resolution]]{cures}.",
            cell=grid.cell,
            conditions=join(" and ", (condition for condition, _ in limits)),
            cures=join("", (", or " + cure for _, cure in limits)),
        )


def z_factor(job: Job, data: MapData, stored: StoredDem | None = None) -> float:
    """Return the length of one unit of height in the unit of x and y, for a `job` on this `data` or `stored` DEM."""
    if job.options.output.z_factor:
        return job.options.output.z_factor
    if stored is not None:
        return stored.z_factor
    crs = data.reference.crs
    return z_factor_of(data.reference.height_metres, None if crs is None else crs.unit_metres)


def require_room(grid: Grid | None, targets: Mapping[str, Any]) -> None:
    """Refuse to keep the rasters of a `grid` whose `targets` are in memory, if they would crowd it."""
    if grid is not None and (count := sum(target == IN_MEMORY for target in targets.values())):
        cure = "Give a path, so that the tiles stream to disk, or a coarser resolution."
        require_memory(grid.cols, grid.rows, 4 * count, cure)


def write_warnings(job: Job, target: Any, notices: Iterable[Notice], crs: Any, feedback: Feedback) -> None:
    """Write the layer with a point for each place that a warning names, which may be none."""
    job.host.write_layer("warnings", target, [warning_columns(notices, job.host.worded)], crs, feedback)


def _span(bounds: Bounds) -> str:
    return "x {0:.8g} to {2:.8g} and y {1:.8g} to {3:.8g}".format(*bounds)
