"""Reading a map and making its terrain: in memory as one block, in blocks from disk, or from an existing DEM.

Each route gives a `MadeMap`, so that what is tested and written afterwards need not know which was taken.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.blocks import outline
from ..core.blocks.settings import is_survey
from ..core.blocks.store import Store
from ..core.dem.extent import reach_of_shared_lines
from ..core.dem.plan import WholeMap, plan_dem, water_weight
from ..core.dem.stored import StoredDem
from ..core.dem.terrain import Terrain
from ..core.dem.update import OFFSET_SAMPLES, ExistingTerrain, UpdatedTerrain, check_update
from ..core.geometry.boxes import bounds_of, meeting
from ..core.geometry.features import Features, LayerFacts
from ..core.geometry.grid import Grid
from ..core.geometry.regions import Hull
from ..core.options import Options
from ..core.runtime.errors import InputError
from ..core.runtime.feedback import Feedback
from ..core.runtime.messages import Message
from ..core.runtime.notices import Notice
from ..core.runtime.staging import scratch_folder
from ..core.screening.ground import Sample, samples_of
from ..core.validation.accuracy import Area
from . import blocks
from .host import Reference
from .index import MapIndex, index_map
from .job import Job, Listener, unused_options
from .read import MapData, estimate_size, read_map, require_memory_for, suits_blocks
from .workers import Workers

#: The least number of points that a cluster's workers read for themselves. Fewer are sent to them, tile by tile.
_MIN_POINTS_FOR_CLUSTER = 400_000


@dataclass(frozen=True)
class OnDisk:
    """The `index` of a map in temporary files, and the `workers` that can read those."""

    index: MapIndex
    workers: Workers


@dataclass(frozen=True)
class HeldLayers:
    """The `layers` of a map in memory."""

    layers: Sequence[Features]

    def __iter__(self) -> Iterator[Features]:
        return iter(self.layers)

    @property
    def facts(self) -> Sequence[LayerFacts]:
        return [LayerFacts.of(layer) for layer in self.layers]

    @property
    def tins(self) -> list[Features]:
        return [layer for layer in self.layers if layer.role == "tin"]

    def samples(self) -> list[Sample]:
        """Return the sample of each input."""
        return samples_of(self.layers)

    def sketch(self, feedback: Feedback) -> Sequence[Features]:
        """Return the layers, thinned if they are too large to be held."""
        return self.layers

    def areas(self, grid: Grid) -> list[Area] | None:
        """Return the parts of the map on this `grid` that validation fits again, or None for all of it."""
        return None


@dataclass(frozen=True)
class StoredLayers:
    """The layers of a map in a `store` on disk, and their `facts`. `HeldLayers` documents the methods.

    `given` has them as they were read, with any strays and any data inside a TIN.
    """

    store: Store
    given: Store
    facts: Sequence[LayerFacts] = ()

    @property
    def tins(self) -> list[Features]:
        return list(self.store.with_roles("tin").layers())

    def samples(self) -> list[Sample]:
        return self.given.samples()

    def __iter__(self) -> Iterator[Features]:
        return self.store.layers()

    def sketch(self, feedback: Feedback) -> Sequence[Features]:
        return outline.sketch_of(self.store, feedback)[0] if self.store.vertex_count else list(self)

    def areas(self, grid: Grid) -> list[Area] | None:
        if (boxes := outline.areas_to_test(self.store)) is None:
            return None
        whole = "tin", "shoreline", "sinks"
        uncut = self.store.with_roles(*whole)
        cut = Store(piece for piece in self.store.pieces if piece.layer.role not in whole)
        return [
            Area([*cut.points(fitted), *cut.clipped_lines(fitted), *uncut.lines(fitted)], grid.part(window))
            for fitted, tested in boxes
            if not (window := grid.cells_in(tested)).is_empty
        ]


@dataclass(frozen=True)
class MadeMap:
    """The `terrain` of a `job`, the `data` and the `layers` that it was made from, and all the `notices` on them.

    `stored` is the existing DEM that is filled or tested, and `base` the one that is updated. `workers` are those of a
    map in blocks.
    """

    job: Job
    terrain: Terrain
    data: MapData
    layers: HeldLayers | StoredLayers
    notices: tuple[Notice, ...]
    stored: StoredDem | None = None
    base: ExistingTerrain | None = None
    workers: Workers | None = None

    @property
    def roles(self) -> list[dict[str, Any]]:
        """What each input was taken for: its "name", "role", "count" of features, and whether that was "guessed"."""
        return [*self.terrain.summary.get("roles", ()), *self.data.polygon_roles]

    def refit(self, area: Area, options: Options, feedback: Feedback) -> Terrain:
        """Return the terrain that an `area` of the map would have with other `options`."""
        data = replace(self.data, layers=tuple(area.layers), grid=area.grid)
        job = replace(self.job, options=options, is_sheet=False)
        return _fit_in_memory(job, data, None if options.grid.base is None else self.base, feedback)


def read_job(job: Job, outputs: Sequence[Path], stack: ExitStack, feedback: Feedback) -> MapData | OnDisk:
    """Read the data of a `job` into memory, or into temporary files that last as long as the `stack`.

    Those lie beside the first of the files `outputs`, if there are any.
    """
    size, roles = estimate_size(job), {item.role for item in (*job.inputs, *job.supporting)}
    has_cluster = job.host.spread is not None and size.points > _MIN_POINTS_FOR_CLUSTER
    if not suits_blocks(job, size, roles, has_cluster):
        return read_map(job, feedback)
    folder = stack.enter_context(scratch_folder(outputs[0] if outputs else None))
    workers = job.host.workers(job, folder, [path.parent for path in outputs], feedback)
    if not suits_blocks(job, size, roles, workers.is_remote):
        return read_map(job, feedback)
    blocks.require_disk(folder, blocks.POINT_BYTES * size.points)
    index = index_map(job, [[item] for item in job.inputs], workers, feedback)
    for _, error in sorted(index.failures.items()):
        if len(job.inputs) == 1 or not isinstance(error, InputError):
            raise error
        # In memory an option such as z_field need only suit one of the inputs, so they may still be read there.
        reason = Message("each input is then read by itself, and that fails: {error}", error=error)
        require_memory_for(size, reason + Message(" If an option suits only other inputs, give it with [[input]]."))
        return read_map(job, feedback.quiet)
    # Between contours, blocks give a slightly different surface, and a cluster must not change the result.
    if suits_blocks(job, index.size, index.roles, is_survey(Store(index.pieces))):
        return OnDisk(index, workers)
    return read_map(job, feedback.quiet)


def fit_weight(job: Job, source: MapData | OnDisk) -> tuple[float, float]:
    """Return the time that it takes to make the terrain of a `source`, and then to draw it, as weights."""
    options = job.options
    if isinstance(source, OnDisk):
        return 40 + water_weight(options, False) / 2, 3
    has_streams = any(layer.role == "streams" for layer in source.layers)
    vertices = sum(len(layer.xyz) for layer in source.layers if layer.offsets is not None)
    # Lines are sampled and fitted twice before any cell is computed. The patches of points wait for their cells.
    fitting = 11.0 if 10 * vertices > sum(len(layer.xyz) for layer in source.layers) else 4.0
    fitting *= (11 + water_weight(options, has_streams)) / 11
    is_drawn = options.terrain.drainage and "uncertainty" not in options.output.wanted
    return fitting, 2 if is_drawn else 14


def fit_map(job: Job, source: MapData | OnDisk, stack: ExitStack, feedback: Feedback, listener: Listener) -> MadeMap:
    """Make the terrain of a `job` from its data. Any base stays open as long as the `stack`."""
    data = source.index.data if isinstance(source, OnDisk) else source
    job = replace(job, options=job.host.use_reference(data.reference, job.options))
    base = None
    if job.options.grid.base is not None:
        dem = stack.enter_context(job.host.open_dem(job.options.grid.base, "base", job.options))
        base = ExistingTerrain(dem, data.reference.crs, job.host.systems)
    if isinstance(source, OnDisk):
        made = _fit_in_blocks(job, source, base, feedback, listener)
        id_labels = {piece.layer.id_label for piece in source.index.pieces}
    else:
        listener(data.notices)
        data = _without_far_lines(data) if job.is_sheet else data
        terrain = _fit_in_memory(job, data, base, feedback.begin("Checking the data and preparing the surface"))
        made = MadeMap(job, terrain, data, HeldLayers(data.layers), data.notices, base=base)
        id_labels = {layer.id_label for layer in data.layers}
    later = (*made.terrain.notices, *unused_options(job, {entry["role"] for entry in made.roles}, id_labels))
    listener(later)
    return replace(made, notices=(*made.notices, *later))


def fill_map(job: Job, dem: StoredDem, feedback: Feedback, listener: Listener) -> MadeMap:
    """Read the guides of a `job`, and make the terrain of its existing `dem` with the voids filled."""
    from ..core.voids.fill import plan_fill
    from ..core.voids.frame import working_crs

    reading, planning = feedback.split(reading=1, planning=40 if job.options.terrain.drainage else 4)
    systems = job.host.systems
    data = read_map(job, reading.begin("Reading the inputs"), Reference(working_crs(dem, systems), dem.height_system))
    job.host.use_reference(data.reference, job.options)
    if dem.holds_depths:
        data = _upside_down(data, dem, job.options)
    notices = [notice for notice in data.notices if notice.code not in ("no_crs", "depth_axis")]
    listener(notices)
    polygons: dict[str, Any] = {"replaced": data.boundary, "lakes": data.lakes}
    planning.begin("Finding the holes")
    terrain = plan_fill(dem, job.options, systems, layers=data.layers, **polygons, feedback=planning)
    roles, id_labels = {layer.role for layer in data.layers}, {layer.id_label for layer in data.layers}
    later = (*terrain.notices, *unused_options(job, roles, id_labels))
    listener(later)
    return MadeMap(job, terrain, replace(data, polygon_roles=()), HeldLayers(data.layers), (*notices, *later), dem)


def _upside_down(data: MapData, dem: StoredDem, options: Options) -> MapData:
    """Return the guides of a `dem` that holds depths, with their heights as depths too."""
    if options.terrain.drainage or options.terrain.shoreline or options.terrain.streams or data.lakes:
        message = "{name} holds depths, but water is made to run down heights. Negate it, or leave out {water}."
        raise InputError(
            Message(message, name=dem.name, water=Message("[[drainage]], [[streams]], [[shoreline]] and [[lakes]]"))
        )
    return replace(data, layers=tuple(replace(layer, xyz=layer.xyz * (1, 1, -1)) for layer in data.layers))


def _fit_in_memory(job: Job, data: MapData, base: ExistingTerrain | None, feedback: Feedback) -> Terrain:
    """Return the terrain of `data` that is held in memory, over any `base`."""
    fitting, updating = feedback.split(fitting=4, updating=base is not None)
    options, grid, within = _on_base(job).options, data.grid, None
    if job.is_sheet and any(layer.is_supporting for layer in data.layers):
        grid, within = _extent_of_sheet(data, options)
    sample, notices = np.empty((0, 3)), []
    if base is not None and grid is not None:
        sample = np.concatenate([layer.xyz[np.isfinite(layer.xyz[:, 2])] for layer in data.layers])
        sample = sample[:: len(sample) // OFFSET_SAMPLES + 1]
        notices = check_update(base, grid, sample, options.grid, bool(data.boundary))
    polygons: dict[str, Any] = {"lakes": data.lakes, "boundary": data.boundary}
    terrain = plan_dem(
        data.layers, options, **polygons, grid=grid, within=within, spread=job.host.spread, feedback=fitting
    )
    return terrain if base is None else UpdatedTerrain(terrain, base, sample, notices, job.options, updating)


def _extent_of_sheet(data: MapData, options: Options) -> tuple[Grid, Hull | None]:
    """Return the grid and any outline of a sheet. Shared lines add to neither, except the shore of its own lake."""
    own = [layer for layer in data.layers if not layer.is_supporting]
    shorelines = [layer for layer in data.layers if layer.role == "shoreline"]
    whole = WholeMap([*own, *shorelines], options, data.lakes, data.boundary, data.grid)
    reach = reach_of_shared_lines(bounds_of(layer.xyz for layer in own))
    if shorelines and not (whole.water and whole.water.is_lake_within(reach)):
        whole = WholeMap(own, options, data.lakes, data.boundary, data.grid)
    measures = whole.measure(whole.data)
    return measures.grid, None if options.grid.extrapolate else measures.hull


def _fit_in_blocks(
    job: Job, source: OnDisk, base: ExistingTerrain | None, feedback: Feedback, listener: Listener
) -> MadeMap:
    """Return the map on disk with all its blocks fitted, over any `base`. Its notices are those before the fit."""
    workers, has_streams = source.workers, "streams" in source.index.roles
    learning, preparing, fitting, watering, updating = feedback.split(
        learning=1,
        preparing=2,
        fitting=40,
        watering=10 if job.options.terrain.drainage else has_streams,
        updating=base is not None,
    )
    preparation = blocks.MapPreparation(_on_base(job), source.index, workers, learning.begin("Preparing the map"))
    data, sample, on_update = preparation.index.data, np.empty((0, 3)), []
    if base is not None and data.grid is not None:
        sample = preparation.store.sample(OFFSET_SAMPLES)
        on_update = check_update(base, data.grid, sample, job.options.grid, bool(data.boundary))
    stored = preparation.with_settings(preparation.learn(learning), preparing)
    tasks = blocks.block_tasks(stored, workers.folder)
    message = (
        f"The data is worked through in {len(tasks):,} blocks, by way of temporary files in {workers.folder.parent}."
    )
    notices = (*preparation.all_notices(stored.grid.cell), Notice("blocks", message, count=len(tasks), warning=False))
    listener(notices)
    results = workers.map(blocks.fit_block, stored, tasks, fitting.begin("Fitting the blocks"))
    terrain = blocks.blend_of(stored, preparation.roles, dict(zip(tasks, results, strict=True)))
    if stored.is_watered:
        terrain = blocks.with_water(terrain, stored, preparation.inputs, results, watering.begin("Following the water"))
    if base is not None:
        terrain = UpdatedTerrain(terrain, base, sample, on_update, job.options, updating)
    layers = StoredLayers(preparation.inputs, Store(source.index.pieces), source.index.facts)
    return MadeMap(job, terrain, data, layers, notices, base=base, workers=workers)


def _on_base(job: Job) -> Job:
    """Return the job with a concave hull if it has a base, which then holds in bays and between separate surveys."""
    return job if job.options.grid.base is None else job.changed(hull="concave")


def _without_far_lines(data: MapData) -> MapData:
    """Return the data of a sheet without those of its batch's shared lines that are far from its own layers."""
    own = [layer for layer in data.layers if not layer.is_supporting]
    reach = reach_of_shared_lines(bounds_of(layer.xyz for layer in own))
    near = [layer.select(meeting(layer.as_lines().boxes, reach)) for layer in data.layers if layer.is_supporting]
    return replace(data, layers=(*own, *(layer for layer in near if len(layer.ids))))
