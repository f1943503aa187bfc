"""The pipeline's host in the pip package: sources are paths or data in memory, and targets are paths.

Each library is imported when it is first needed, since GDAL and pandas take longer to load than a small job to run.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__
from ..core.options import Options
from ..core.options.inputs import Input, as_input, options_for
from ..core.options.roles import SUPPORTING_ROLES
from ..core.runtime.errors import OptionError
from ..core.runtime.feedback import Feedback
from ..core.runtime.parallel import thread_count
from ..io.crs import ProjCrs, ProjSystems, parse_target
from ..io.files import as_path, as_sources, kind_of, source_files
from ..io.patterns import tiles_of
from ..io.read.inputs import input_names, is_divisible, read_in_parts, read_inputs, read_polygons
from ..pipeline.host import Host, Inputs, Reference, Size
from ..pipeline.job import Job, plain

if TYPE_CHECKING:
    from ..core.dem.derivatives import ReadHeights
    from ..core.dem.raster_format import Band, RasterSpec
    from ..core.dem.stored import StoredDem
    from ..core.dem.terrain import Columns
    from ..core.geometry.boxes import Bounds
    from ..core.geometry.features import Features, Polygon
    from ..core.geometry.grid import Grid
    from ..core.runtime.notices import Notice


class FileHost(Host):
    """Reads and writes with rasterio, pyogrio, pyproj and the package's own readers."""

    software = f"rbfpu-gis {__version__}"
    systems = ProjSystems()

    def name_of(self, source: Any) -> str:
        path = as_path(source)
        return path.name if path else plain(as_input(source))

    def names_in_messages(self, inputs: Sequence[Input]) -> list[str]:
        return input_names(inputs)

    def format_of(self, item: Input) -> Hashable:
        path = as_path(item)
        return path and path.suffix.lower()

    def size_of(self, item: Input, options: Options, is_rough: bool) -> Size:
        path, own = as_path(item), options_for(item, options.read)
        with suppress(OSError, ValueError):  # The reader says what is wrong with it.
            is_countable = path is not None and path.is_file() and is_divisible(path)
            if path and is_countable and kind_of(path) == "lidar":
                from ..io.read.lidar import estimate_points

                return Size(points=estimate_points(path, own, is_rough))
            if path and is_countable and own.where is None:
                from ..io.read.table.text import estimate_rows

                return Size(points=estimate_rows(path))
            return Size(uncounted=sum(file.stat().st_size for file in source_files(path) if file.is_file()))
        return Size()

    def asked_grid(self, options: Options) -> tuple[Grid | None, Any]:
        if options.grid.like is None:
            return None, ProjCrs.of(parse_target(options.grid.crs))
        from ..io.read.stored_dem import read_like

        return read_like(options.grid.like)

    def read(
        self, inputs: Sequence[Input], options: Options, into: Reference, feedback: Feedback, only_start: bool = False
    ) -> Inputs:
        threads = options.run.threads
        found = read_inputs(
            inputs, options.read, into.crs, feedback, into.heights, only_start=only_start, threads=threads
        )
        return _with_own_crs(found)

    def read_in_parts(
        self, inputs: Sequence[Input], names: Sequence[str], options: Options, into: Reference, feedback: Feedback
    ) -> Iterator[Inputs]:
        parts = read_in_parts(inputs, names, options.read, into.crs, feedback, into.heights, options.run.threads)
        return map(_with_own_crs, parts)

    def read_polygons(self, item: Input, options: Options, into: Reference, feedback: Feedback) -> tuple[Polygon, ...]:
        return read_polygons(item, into.crs, options.read, with_heights=item.role == "lakes", heights=into.heights)

    def read_checkpoints(
        self, options: Options, into: Reference, near: Bounds, feedback: Feedback
    ) -> tuple[list[Features], list[Notice]]:
        from ..io.read.checkpoints import own_options, read_checkpoints

        sources, own = options.checks.checkpoints, own_options(options.checks)
        return read_checkpoints(sources, options.read, own, into.crs, near, feedback, into.heights)

    def open_dem(self, source: Any, key: str, options: Options) -> AbstractContextManager[StoredDem]:
        from ..io.read.stored_dem import open_dem

        # The option nodata describes the checkpoints, and not the DEM that they test.
        label, nodata = "The DEM" if key == "raster" else f"--{key}", () if key == "dem" else options.read.nodata
        return open_dem(source, label, nodata, thread_count(options.run.threads), options.read.band)

    def new_raster(
        self, path: Path, spec: RasterSpec, threads: int | None, feedback: Feedback
    ) -> AbstractContextManager[Band]:
        from ..io.write.geotiff import new_raster

        return new_raster(path, spec, threads, feedback)

    @contextmanager
    def open_written(self, path: Path) -> Iterator[ReadHeights]:
        from ..io.write.geotiff import open_raster, read_window

        with open_raster(path) as raster:
            yield partial(read_window, raster)

    def trace_contours(
        self, target: Any, grid: Grid, read: ReadHeights, interval: float, feedback: Feedback
    ) -> Iterable[Columns]:
        from contourpy import contour_generator

        from ..core.dem.contour_lines import trace_contours

        return trace_contours(grid, read, interval, contour_generator, feedback)

    def write_layer(self, key: str, target: Any, parts: Iterable[Columns], crs: Any, feedback: Feedback) -> None:
        from ..io.write.layers import write_layer

        write_layer(target, key, parts, crs and crs.proj, feedback)


def job_of(command: str, sources: Any, options: Options, **more: Any) -> Job:
    """Return the job of a `command` on files or data. The `sources`, and those of an option, may be one or many."""
    values = options.values
    lists = {
        key: as_sources(values[key]) for key in (*SUPPORTING_ROLES, "replace", "checkpoints") if values[key] is not None
    }
    inputs = [tile for source in as_sources(sources) for tile in tiles_of(as_input(source))]
    job = Job.of(command, inputs, options.changed(**lists), FileHost(), **more)
    return _with_band(job)


def _with_band(job: Job) -> Job:
    """Return the job with the setting ``band`` of an input as its option. Such an input is the job's existing DEM."""
    rasters = {"raster": job.raster, "base": job.options.grid.base, "dem": job.options.checks.dem}
    banded = [item for item in (*job.inputs, *rasters.values()) if isinstance(item, Input) and "band" in item.settings]
    if job.command == "fill" and job.raster is None:
        if not banded:
            raise OptionError("There is no DEM to fill. Give its path before any other input.")
        rasters["raster"] = banded[0]
    rasters = (
        {key: source.source if source in banded else source for key, source in rasters.items()} if banded else rasters
    )
    for item in banded:
        if as_path(item) not in map(as_path, rasters.values()) or len(item.settings) > 1:
            raise OptionError("band is for the DEM of fill, --base or --dem, and goes with no other setting.")
        job = job.changed(band=item.settings["band"], base=rasters["base"], dem=rasters["dem"])
    return replace(job, raster=rasters["raster"], inputs=tuple(item for item in job.inputs if item not in banded))


def everything_read(job: Job) -> list[Any]:
    """Return all that a `job` reads, and that no output may replace."""
    options = job.options
    inputs = [*job.inputs, *job.supporting, *(options.grid.replace or ()), *(options.checks.checkpoints or ())]
    own_systems = [item.settings.get("source_crs") for item in inputs if isinstance(item, Input)]
    systems = [options.grid.crs, options.read.source_crs, options.checks.checkpoint_crs, *own_systems]
    rasters = [
        file for source in (job.raster, options.grid.base, options.checks.dem) for file in files_of_raster(source)
    ]
    return [*inputs, *rasters, *(item for item in (options.grid.like, *systems) if as_path(item))]


def files_of_raster(source: Any) -> list[Path]:
    """Return the files that a raster consists of, or none if the `source` is None."""
    if source is None:
        return []
    from ..io.read.stored_dem import raster_files

    return raster_files(source)


def _with_own_crs(found: Inputs) -> Inputs:
    """Return the inputs with the pipeline's kind of CRS in place of pyproj's."""
    return replace(found, crs=ProjCrs.of(found.crs), assumed_crs=ProjCrs.of(found.assumed_crs))
