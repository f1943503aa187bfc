"""From the index of a map on disk to its terrain: what the whole map settles, then the blocks, then their blend.

A *block* is a rectangle of the map that is fitted by itself (see `core.blocks`). The *index* says which data lies in
which temporary *piece* (see `index`). Each step that reads the data is split into calls for `Workers`, so this module
holds only the index. The functions at its end are those calls.
"""

from __future__ import annotations

import shutil
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.blocks import outline
from ..core.blocks.blend import BlendedTerrain
from ..core.blocks.fit import BlockResult, StoredMap, block_notices
from ..core.blocks.layout import Block, blocks_over
from ..core.blocks.settings import MapSettings, is_survey, learn_settings
from ..core.blocks.store import Piece, Store
from ..core.blocks.surroundings import Bins, ContourReader, OverviewPart, SurveyReader, write_overview
from ..core.constraints.lakes import level_of
from ..core.dem.extent import Extent, reach_of_shared_lines, require_area
from ..core.dem.limits import HeightLimits
from ..core.dem.plan import finding_notices
from ..core.dem.terrain import Terrain
from ..core.dem.water import Evidence, clear_sinks, descend_streams, direct_streams, require_drainable
from ..core.geometry.boxes import Bounds, bounds_of, box_around, in_bounds, widened
from ..core.geometry.features import densified, lake_layers
from ..core.geometry.lines import NO_LINES, Lines
from ..core.geometry.regions import Region
from ..core.ingest.shoreline import Water
from ..core.ingest.spacing import EMPTY_ALLOWANCE, TinSize
from ..core.ingest.tin import inside_tin_note
from ..core.options.roles import CONTOUR_ROLES
from ..core.runtime.errors import InputError, LimitError
from ..core.runtime.feedback import Feedback
from ..core.runtime.notices import MAX_PLACES, Notice, due_notices
from ..core.screening.finding import Finding, combined
from .index import MapIndex
from .job import Job
from .workers import Workers

#: The bytes of temporary files for each point, and for each cell of the heights or of their errors.
POINT_BYTES, _CELL_BYTES = 34, 4
#: The roles that the blocks do not read. What a TIN and a shoreline say of the ground is stored as breaklines.
_UNFITTED = ("tin", "shoreline", "sinks")


@dataclass(frozen=True)
class BlockTask:
    """A `block` to fit, and the start of the `path` of its files, or None if it is only checked for suspicious data."""

    block: Block
    path: Path | None


class MapPreparation:
    """The map of a `job` with this `index`, joined to its TINs and its shoreline, and without the strays that it omits.

    `notices` are those on it so far, and `roles` are the summary's entries for its layers.
    """

    def __init__(self, job: Job, index: MapIndex, workers: Workers, feedback: Feedback) -> None:
        self.index, self.notices, self.roles = index, index.notices, _roles_of(index)
        self._is_sheet, self._options, self._workers = job.is_sheet, workers.portable(job).options, workers
        self._cell = index.data.grid.cell if index.data.grid else self._options.grid.resolution
        #: The paths of the pieces that were made from a TIN's edges or from the shoreline.
        self._derived: set[Path] = set()
        #: The paths of those that extend a batch's map: the shore of its own lake.
        self._own_shore: set[Path] = set()
        self._tin: TinSize | None = None
        self._water: Water | None = None
        self._join_tins(feedback)
        if not self._own(self.index).vertex_count:
            raise InputError("The inputs hold no point or line with a height.")
        if job.is_sheet:
            self._drop_far_lines(feedback)
        bodies, strays = self._find_strays(feedback)
        self._join_shoreline(bodies, feedback)
        self._settle_extent(bodies, strays, feedback)

    @property
    def store(self) -> Store:
        """The pieces that the blocks are fitted to."""
        return Store(piece for piece in self.index.pieces if piece.layer.role not in _UNFITTED)

    @property
    def inputs(self) -> Store:
        """The pieces that hold the inputs, each in its own role."""
        return Store(piece for piece in self.index.pieces if piece.path not in self._derived)

    def learn(self, feedback: Feedback) -> MapSettings:
        """Return the settings that suit the map as it is now."""
        own = self._own(self.index)
        if self._cell is None and len(own.pieces) < len(self.store.pieces):
            self._cell = self._learn(own, feedback.quiet).cell
        return self._learn(self.store, feedback)

    def with_settings(self, settings: MapSettings, feedback: Feedback) -> StoredMap:
        """Return the map with these `settings`, once its overview is written and its lakes have their levels."""
        data, options, store = self.index.data, self._options, Store(self.store.pieces, settings.usual_error)
        thinning, outlining, levelling = feedback.split(
            thinning=4, outlining=2 * (options.grid.hull == "concave"), levelling=4 * bool(data.lakes)
        )
        grid = self._extent.choose_grid(data.grid, settings.cell, data.boundary)[0]
        if options.terrain.drainage:
            require_drainable(grid)
        reader, heights = self._reader(store, settings, thinning)
        z = np.concatenate([heights, *(layer.xyz[:, 2] for layer in lake_layers(data.lakes))])
        limits = HeightLimits(float(np.nanmin(z)), float(np.nanmax(z)), *settings.margins)
        is_all_tin = self._tin is not None and not self.inputs.vertex_count and self._water is None
        is_only_tin = is_all_tin and not (options.grid.extrapolate or data.lakes)
        coverage = self._extent.outline, self._outlines(outlining), self._water, is_only_tin
        tins = self.inputs.with_roles("tin")
        stored = StoredMap(store, tins, settings, reader, grid, *coverage, limits, data.lakes, data.boundary, options)
        stored = replace(stored, options=self._workers.sharing_threads(options, len(stored.blocks())))
        return self._with_lake_levels(stored, levelling)

    def all_notices(self, cell: float) -> list[Notice]:
        """Return the `notices`, and those on the reprojection and the extent that apply to cells of this size."""
        data = self.index.data
        caveats = [caveat for part in self.index.parts for caveat in part.caveats]
        caveats += [caveat for polygon in (*data.lakes, *data.boundary) for caveat in polygon.caveats]
        return [
            *self.notices,
            *due_notices(caveats, cell),
            *self._extent.choose_grid(data.grid, cell, data.boundary)[1],
        ]

    @property
    def _reach(self) -> Bounds:
        """The box within which a batch's shared lines are used."""
        return reach_of_shared_lines(box_around([file.extent for file in self.index.files.values()]))

    def _own(self, index: MapIndex) -> Store:
        """Return the fitted pieces that give the map its extent. A batch's shared lines may reach far beyond it."""
        fitted = (piece for piece in index.pieces if piece.layer.role not in _UNFITTED)
        if not self._is_sheet:
            return Store(fitted)
        return Store(piece for piece in fitted if not piece.layer.is_supporting or piece.path in self._own_shore)

    def _learn(self, store: Store, feedback: Feedback) -> MapSettings:
        """Return the settings for the data in a `store`."""
        hull = outline.hull_of(self._own(self.index).pieces) if self._has_strays_in_fit else self._extent.body
        arguments = store, hull, self.index.data.lakes, self._cell, self._tin, self._options
        return self._workers.call(learn_settings, *arguments, feedback=feedback)

    def _join_tins(self, feedback: Feedback) -> None:
        """Add the outer edges of any TINs as breaklines, and leave out the other data that lies inside them."""
        tins = self.inputs.with_roles("tin")
        if not tins.pieces:
            return
        others = [piece for piece in self.store.pieces if piece.layer.role not in ("cliffs", "streams")]
        edges = self._workers.each(outline.edges_of_tin, tins.pieces, feedback.quiet)
        outside = self._workers.each(partial(outline.outside_tins, tins=tins), others, feedback.quiet)
        changed = {tin.path: [tin, *own] for tin, (own, _) in zip(tins.pieces, edges, strict=True)}
        changed |= {piece.path: rest for piece, (rest, _) in zip(others, outside, strict=True)}
        self.index = self.index.with_pieces(changed)
        self._derived.update(piece.path for own, _ in edges for piece in own)
        sizes = [size for _, size in edges]
        self._tin = TinSize(
            sum(size.triangles for size in sizes), float(np.median([size.usual_area for size in sizes]))
        )
        if notes := [note for _, own in outside for note in own]:
            places = tuple(place for note in notes for place in note.places)[:MAX_PLACES]
            self.notices.append(inside_tin_note(places, sum(note.count for note in notes)))

    def _drop_far_lines(self, feedback: Feedback) -> None:
        """Leave out those of a batch's shared lines that are far from its sheets."""
        shared = self.index.lines.pieces if self.index.lines else ()
        near = self._workers.map(_lines_near, self._reach, shared, feedback.quiet)
        self.index = self.index.with_pieces({piece.path: rest for piece, rest in zip(shared, near, strict=True)})

    def _find_strays(self, feedback: Feedback) -> tuple[dict[Path, list[Piece]], list[Finding]]:
        """Return what is left of each piece that has strays, by its path, and the finding on them if there are any."""
        own = self._own(self.index)
        body = self._workers.each(outline.Body.of, [own], feedback.quiet)[0]
        outer = [piece for piece in own.pieces if body is not None and body.lacks_some_of(piece)]
        # A TIN has few edges, however much ground it covers.
        if body is None or any(piece.path in self._derived for piece in outer):
            return {}, []
        parts = self._workers.each(body.part_of, outer, feedback.quiet)
        bodies = {piece.path: rest for piece, (rest, _) in zip(outer, parts, strict=True)}
        rest = self.index.with_pieces(bodies)
        if self._is_sheet and not all(file.pieces for file in rest.files.values()):
            # A whole sheet that lies apart, as an island does, keeps its DEM unless the map would be almost empty.
            box_area = np.ptp(outline.hull_of(own.pieces).box, axis=0).prod()
            if box_area <= EMPTY_ALLOWANCE * outline.hull_of(self._own(rest).pieces).extent ** 2:
                return {}, []
        return bodies, combined(finding for _, finding in parts)

    def _join_shoreline(self, bodies: Mapping[Path, Sequence[Piece]], feedback: Feedback) -> None:
        """Add any shoreline as breaklines, and find the water. The `bodies` stand for the pieces that have strays."""
        others = self.inputs.with_roles("shoreline", "tin")
        if not (shorelines := others.with_roles("shoreline").pieces):
            return
        ground = Store(piece for piece in self.index.with_pieces(bodies).pieces if piece.layer.role not in _UNFITTED)
        arguments = ground, others, self._options, self.index.data.grid
        shore, self._water, notices = self._workers.call(outline.shore_of, *arguments, feedback=feedback.quiet)
        self.index = self.index.with_pieces({shorelines[0].path: [shorelines[0], *shore]})
        self._derived.update(piece.path for piece in shore)
        if self._water is not None and self._water.is_lake_within(self._reach):
            self._own_shore = {piece.path for piece in shore}
        self.notices += notices

    def _settle_extent(self, bodies: Mapping[Path, Sequence[Piece]], strays: list[Finding], feedback: Feedback) -> None:
        """Decide the ground that the map covers. Strays that lie off its grid are left out of the fit too."""
        options, trimmed = self._options, self.index.with_pieces(bodies)
        is_dropped = options.terrain.drop_blunders
        self.notices += finding_notices(strays if is_dropped else [], [] if is_dropped else strays, options)
        own = self._own(trimmed if is_dropped else self.index)
        hull = require_area(outline.hull_of(own.pieces), options.grid)
        body = outline.hull_of(self._own(trimmed).pieces) if strays and not is_dropped else hull
        self._extent, self._has_strays_in_fit = Extent(hull, body, own.vertex_count, options.grid), False
        if strays and not is_dropped and not self._extent.leaves_strays_out:
            self._cell = self._cell or self._learn(self._own(trimmed), feedback.quiet).cell
            self._has_strays_in_fit = not self._extent.choose_grid(self.index.data.grid, self._cell, ())[1]
        if not self._has_strays_in_fit:
            self.index = trimmed

    def _outlines(self, feedback: Feedback) -> list[Region]:
        """Return the regions within all of which a cell must lie to get a height."""
        options, outlines = self._options.grid, list[Region]()
        if not options.extrapolate:
            outlines.append(self._extent.outline)
        if not options.extrapolate and options.hull == "concave":
            arguments = self._own(self.index), self._extent.outline, options
            outlines.append(self._workers.call(outline.concave_outline, *arguments, feedback=feedback))
        if self._water is not None and self._water.surveyed is not None:
            outlines.append(self._water)
        return outlines

    def _reader(
        self, store: Store, settings: MapSettings, feedback: Feedback
    ) -> tuple[SurveyReader | ContourReader, np.ndarray]:
        """Return what reads the data around a block, and heights that include the lowest and highest of them."""
        options = self._options.grid
        wanted = None if options.extrapolate else self._extent.outline, options.max_distance or np.inf
        if not is_survey(store):
            return ContourReader(store, settings, *wanted), np.concatenate([each.sample[:, 2] for each in store.pieces])
        extent = box_around([piece.box for piece in store.pieces if piece.is_points])
        bins = Bins.of(settings, extent)
        # The overview is written block by block too. Unless points are averaged, only their number limits a block.
        longest = settings.block_sides[1] if settings.square else np.inf
        blocks = blocks_over(widened(extent, bins.side), store, settings, longest)
        items = [(block.bounds, self._workers.folder / f"overview{number}") for number, block in enumerate(blocks)]
        parts = list(filter(None, self._workers.map(_overview, (store, bins, settings.square), items, feedback)))
        heights = [piece.sample[:, 2] for piece in store.pieces if not piece.is_points]
        heights += [np.array([part.lowest, part.highest]) for part in parts]
        overview = Store(part.piece for part in parts)
        return SurveyReader(store, overview, bins, settings.square, *wanted), np.concatenate(heights)

    def _with_lake_levels(self, stored: StoredMap, feedback: Feedback) -> StoredMap:
        """Return the map with a level for each lake, so that all the blocks along its shore agree on it."""
        unknown = (number for number, lake in enumerate(stored.lakes) if lake.height is None and lake.banks is None)
        shores = {number: stored.shore_samples(stored.lakes[number]) for number in unknown}
        if not shores:
            return stored
        xy = np.concatenate(list(shores.values()))
        heights, is_left, rows = np.empty((len(xy), 2)), np.ones(len(xy), bool), {}
        for block in stored.blocks_over(bounds_of([xy])):
            near = is_left & in_bounds(xy[:, 0], xy[:, 1], widened(block.bounds, stored.settings.overlap / 2))
            if near.any():
                rows[block], is_left = np.flatnonzero(near), is_left & ~near
        found = self._workers.map(_ground_at, stored, [(block, xy[some]) for block, some in rows.items()], feedback)
        heights[np.concatenate(list(rows.values()))] = np.concatenate(found)
        lakes, ends = list(stored.lakes), np.cumsum([len(shore) for shore in shores.values()])
        for number, along in zip(shores, np.split(heights, ends[:-1]), strict=True):
            # Rounding to what the DEM can hold keeps a level from changing with the round-off of a block's fit.
            level, error = np.array(level_of(along, stored.settings.scales.sampling.step), np.float32).tolist()
            lakes[number] = replace(lakes[number], height=level, error=error)
        return replace(stored, lakes=tuple(lakes))


def block_tasks(stored: StoredMap, folder: Path) -> list[BlockTask]:
    """Return the task of each block of a map, with its files in the `folder`. Refuse if they cannot fit there."""
    tasks = [BlockTask(block, folder / f"block{number}") for number, block in enumerate(stored.blocks())]
    windows = (stored.grid.cells_in(task.block.window) for task in tasks)
    require_disk(folder, _CELL_BYTES * (1 + stored.with_std) * sum(window.rows * window.cols for window in windows))
    return tasks


def require_disk(folder: Path, needed: float) -> None:
    """Refuse to go on if so many more bytes of temporary files cannot fit in the `folder`."""
    if needed > (free := shutil.disk_usage(folder).free):
        raise LimitError(
            f"This job's temporary files need another {needed / 1e9:.3g} GB in {folder.parent}, where "
            f"{free / 1e9:.3g} GB are free. Free some space, or write the DEM to another disk."
        )


def blend_of(stored: StoredMap, roles: Sequence[dict[str, Any]], fitted: Mapping[BlockTask, BlockResult]) -> Terrain:
    """Return the blend of the `fitted` blocks of a map whose layers have these `roles`, with their notices."""
    paths, results = {task.block: task.path for task in fitted if task.path is not None}, list(fitted.values())
    terrain = BlendedTerrain(stored.grid, paths, bounds_of([stored.hull.box]), _summary_of(stored, roles, results))
    terrain.dropped = frozenset().union(*(result.dropped_labels for result in results))
    terrain.notices = tuple(block_notices(results, stored.options))
    return terrain


def with_water(
    terrain: Terrain, stored: StoredMap, inputs: Store, results: Sequence[BlockResult], feedback: Feedback
) -> Terrain:
    """Return the blended `terrain` of a whole map with its streams descending, and drained if the options ask.

    Each block has shaped its valleys to the streams already. They are directed once more here, as one network.
    """
    options, cell = stored.options, stored.grid.cell
    directing, changing = feedback.split(directing=1, changing=9 if options.terrain.drainage else 1)
    network, passable = NO_LINES, np.concatenate([np.empty((0, 2)), *(result.streams for result in results)])
    if len(passable):
        streams, step = list(inputs.with_roles("streams").layers()), max(cell, stored.settings.scales.sampling.longest)
        network = direct_streams(terrain, streams, stored.lakes, stored.hull, cell, step, directing, passable)
    if not options.terrain.drainage:
        return descend_streams(terrain, network, options, changing)
    evidence = Evidence()
    if contours := list(inputs.with_roles(*CONTOUR_ROLES).layers()):
        step = stored.settings.scales.sampling.step
        evidence = Evidence.of(outline.dataset_of(contours), stored.hull, step, cell, options)
    # The points are read a piece at a time, as the cells that hold them are marked.
    surveyed = (
        densified(layer, cell).xyz for layer in stored.store.with_roles("points", "breaklines", "streams").layers()
    )
    evidence = replace(
        evidence,
        measured=(xyz[~np.isnan(xyz[:, 2])] for xyz in surveyed),
        levels=[*evidence.levels, *([options.terrain.water_level] if inputs.with_roles("shoreline").pieces else [])],
        sinks=Lines.concatenate([layer.as_lines() for layer in inputs.with_roles("sinks").layers()]),
    )
    return clear_sinks(terrain, network, evidence, options, changing)


def _roles_of(index: MapIndex) -> list[dict[str, Any]]:
    """Return the summary's entries for the layers of a map, as `Dataset.roles` has them."""
    counts: Counter[tuple[str, str, bool]] = Counter()
    for piece in index.pieces:
        counts[piece.layer.name, piece.layer.role, piece.layer.is_role_guessed] += piece.features
    return [
        {"name": name, "role": role, "count": count, "guessed": guessed}
        for (name, role, guessed), count in counts.items()
    ]


def _summary_of(stored: StoredMap, roles: Sequence[dict[str, Any]], results: Sequence[BlockResult]) -> dict[str, Any]:
    """Return the summary of a map from the `results` of its blocks."""

    def count(*wanted: str) -> int:
        return sum(entry["count"] for entry in roles if entry["role"] in wanted)

    values: dict[str, list[Any]] = defaultdict(list)
    for result in results:
        for name, value in result.summary.items():
            values[name] += [] if value is None else [value]
    summary = {"refinement": None} | {name: found[0] if found else None for name, found in values.items()}
    summary |= {name: sum(values[name]) for name in ("samples", "patches")}
    summary |= {name: float(np.median(values[name])) for name in ("noise", "contour_interval") if values[name]}
    return summary | {
        "points": stored.store.point_count,
        "lines": count(*CONTOUR_ROLES, "breaklines"),
        "triangles": count("tin"),
        "contours": count(*CONTOUR_ROLES),
        "roles": list(roles),
        "lakes": len(stored.lakes),
        "blocks": len(results),
    }


def fit_block(stored: StoredMap, task: BlockTask, feedback: Feedback) -> BlockResult:
    return stored.fit(task.block, task.path, feedback)


def _lines_near(bounds: Bounds, piece: Piece, feedback: Feedback) -> list[Piece]:
    return piece.rewritten(piece.read(bounds), "near")


def _overview(common: tuple[Store, Bins, float], item: tuple[Bounds, Path], feedback: Feedback) -> OverviewPart | None:
    return write_overview(*common, *item)


def _ground_at(stored: StoredMap, item: tuple[Block, np.ndarray], feedback: Feedback) -> np.ndarray:
    return stored.ground_at(*item, feedback)
