"""From the index of a map to blocks that are ready to be fitted: the steps that concern the whole map.

The *index* says what data lies in which temporary file (see `index`). Each step that reads the data is split into calls
for `Workers`, so this module holds only the index. The functions at its end are those calls.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.blocks.blend import Blend
from ...core.blocks.fit import BlockResult, StoredMap
from ...core.blocks.layout import Block, blocks_over
from ...core.blocks.outline import has_strays, hull_of, stray_circle, stray_notice, without_strays
from ...core.blocks.overview import Bins, OverviewPart, write_overview
from ...core.blocks.settings import MapSettings, is_survey, learn_settings
from ...core.blocks.store import CONTOUR_ROLES, Piece, Store
from ...core.blocks.surroundings import ContourReader, SurveyReader
from ...core.constraints.lakes import level_of
from ...core.dem.extent import grid_over
from ...core.dem.postprocess import HeightLimits
from ...core.geometry.boxes import bounds_of, box_around, in_bounds, widened
from ...core.geometry.grid import Bounds, Grid
from ...core.geometry.regions import Hull
from ...core.options import Options
from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Notice, due_notices
from ..shared_lines import reach_of_lines
from ..workers import Workers
from .index import MapIndex


@dataclass(frozen=True)
class BlockFile:
    """A `block` to fit, and the `path` for its heights, or None if it is only to be checked for suspicious data."""

    block: Block
    path: Path | None


class MapPreparation:
    """A map's data without its strays: its `index`, its `store` and its `hull`, and the `notices` on it so far.

    With `is_batch`, the supporting lines, such as breaklines, count towards neither the hull nor the cell size, and
    only those near the hull are kept. A batch's lines may reach far beyond its sheets.
    """

    def __init__(self, index: MapIndex, options: Options, workers: Workers, is_batch: bool, feedback: Feedback) -> None:
        self.index, self._options, self._workers = index, workers.portable(options), workers
        self.notices: list[Notice] = index.notices

        def own_pieces() -> list[Piece]:
            return [
                piece for part in (self.index.files.values() if is_batch else self.index.parts) for piece in part.pieces
            ]

        if circle := stray_circle(own_pieces(), options.grid):
            outer = [piece for piece in own_pieces() if has_strays(piece, *circle)]
            trimmed = workers.map(_without_strays, circle, outer, feedback)
            self.index = index.with_pieces({old.path: new for old, (new, _) in zip(outer, trimmed, strict=True)})
            self.notices.append(stray_notice(circle[1], [place for _, places in trimmed for place in places]))
        self._own, self.hull = Store(own_pieces()), hull_of(own_pieces())
        if is_batch and index.lines is not None:
            near = workers.map(_lines_near, reach_of_lines(bounds_of([self.hull.box])), index.lines.pieces, feedback)
            self.index = self.index.with_pieces(
                {old.path: new for old, new in zip(index.lines.pieces, near, strict=True)}
            )
        self.store = Store(piece for part in self.index.parts for piece in part.pieces)

    def learn(self, feedback: Feedback) -> MapSettings:
        """Return the settings that suit the map as it is now."""
        job = self.index.job
        cell = job.grid.cell if job.grid else self._options.grid.resolution

        def learnt(store: Store) -> MapSettings:
            return self._workers.map(
                _learn, None, [(store, self.hull, job.lakes, cell, self._options)], feedback.part(0, 0)
            )[0]

        if cell is None and len(self._own.pieces) < len(self.store.pieces):
            cell = learnt(self._own).cell
        return learnt(self.store)

    def with_settings(self, settings: MapSettings, feedback: Feedback) -> StoredMap:
        """Return the map with these `settings`, once its overview is written and its lakes have their levels."""
        job, options, store = self.index.job, self._options, Store(self.store.pieces, settings.usual_error)
        grid = job.grid or grid_over(self.hull.box, settings.cell, options.grid, job.boundary)
        wanted = None if options.grid.extrapolate else self.hull, options.grid.max_distance or np.inf
        reader: SurveyReader | ContourReader = ContourReader(store, settings, *wanted)
        heights = [piece.sample[:, 2] for piece in store.pieces]
        if is_survey(store):
            extent = box_around([piece.box for piece in store.pieces if piece.is_points])
            bins = Bins.of(settings, extent)
            # The overview is written block by block too. Unless points are averaged, only their number limits a block.
            blocks = blocks_over(
                widened(extent, bins.side), store, settings, settings.block_sides[1] if settings.square else np.inf
            )
            files = [(block.bounds, self._workers.folder / f"overview{number}") for number, block in enumerate(blocks)]
            parts = list(
                filter(None, self._workers.map(_overview, (store, bins, settings.square), files, feedback.part(0, 0.5)))
            )
            reader = SurveyReader(store, Store(part.piece for part in parts), bins, settings.square, *wanted)
            heights = [piece.sample[:, 2] for piece in store.pieces if not piece.is_points]
            heights += [np.array([part.lowest, part.highest]) for part in parts]
        z = np.concatenate([*heights, [lake.height for lake in job.lakes if lake.height is not None]])
        limits = HeightLimits(float(z.min()), float(z.max()), *settings.margins)
        stored = StoredMap(store, settings, reader, grid, self.hull, limits, job.lakes, job.boundary, options)
        stored = replace(stored, options=self._workers.sharing_threads(options, len(stored.blocks())))
        return self._with_lake_levels(stored, feedback.part(0.5, 1))

    def all_notices(self, cell: float) -> list[Notice]:
        """Return the `notices`, and those on the reprojection that apply to cells of this size."""
        job = self.index.job
        caveats = [caveat for part in self.index.parts for caveat in part.caveats]
        caveats += [caveat for polygon in (*job.lakes, *job.boundary) for caveat in polygon.caveats]
        return [*self.notices, *due_notices(caveats, cell)]

    def _with_lake_levels(self, stored: StoredMap, feedback: Feedback) -> StoredMap:
        """Return the map with a level for each lake, so that all the blocks along its shore agree on it."""
        shores = {number: stored.shore_samples(lake) for number, lake in enumerate(stored.lakes) if lake.height is None}
        if not shores:
            return stored
        xy = np.concatenate(list(shores.values()))
        heights, is_left, rows = np.empty(len(xy)), np.ones(len(xy), bool), {}
        for block in stored.blocks_over(bounds_of([xy])):
            near = is_left & in_bounds(xy[:, 0], xy[:, 1], widened(block.bounds, stored.settings.overlap / 2))
            if near.any():
                rows[block], is_left = np.flatnonzero(near), is_left & ~near
        found = self._workers.map(_ground_at, stored, [(block, xy[some]) for block, some in rows.items()], feedback)
        heights[np.concatenate(list(rows.values()))] = np.concatenate(found)
        lakes, ends = list(stored.lakes), np.cumsum([len(shore) for shore in shores.values()])
        for number, along in zip(shores, np.split(heights, ends[:-1]), strict=True):
            # Rounding to what the DEM can hold keeps a level from changing with the round-off of a block's fit.
            level, error = np.array(level_of(along), np.float32).tolist()
            lakes[number] = replace(lakes[number], height=level, error=error)
        return replace(stored, lakes=tuple(lakes))


def fit_block(stored: StoredMap, item: BlockFile, feedback: Feedback) -> BlockResult:
    """Fit one block, as a call for `Workers`."""
    return stored.fit(item.block, item.path, stored.options.output.uncertainty not in (None, False), feedback)


def blend_of(stored: StoredMap, grid: Grid, fitted: Mapping[BlockFile, BlockResult]) -> Blend:
    """Return the cells of `grid`, which is a part of the map's, as a blend of the `fitted` blocks."""
    files = {item.block: item.path for item in fitted if item.path is not None}
    summary = {"refinement": next(filter(None, (result.summary["refinement"] for result in fitted.values())), None)}
    return Blend(grid, stored.grid, files, bounds_of([stored.hull.box]), summary)


def summary_of_map(stored: StoredMap, results: Sequence[BlockResult]) -> dict[str, Any]:
    """Return the summary of a whole map, as a `DemPlan` has it, from the `results` of all its blocks."""
    roles: Counter[tuple[str, str, bool]] = Counter()
    for piece in stored.store.pieces:
        roles[piece.layer.name, piece.layer.role, piece.layer.is_role_guessed] += piece.features
    counts = {
        "points": stored.store.point_count,
        "lines": sum(count for (_, role, _), count in roles.items() if role in (*CONTOUR_ROLES, "breaklines")),
        "contours": sum(count for (_, role, _), count in roles.items() if role in CONTOUR_ROLES),
        "roles": [
            {"name": name, "role": role, "count": count, "guessed": guessed}
            for (name, role, guessed), count in roles.items()
        ],
        "lakes": len(stored.lakes),
        "blocks": len(results),
    }
    values: dict[str, list[Any]] = defaultdict(list)
    for name, value in (entry for result in results for entry in result.summary.items()):
        values[name] += [] if value is None else [value]
    summary = {name: found[0] if found else None for name, found in values.items()}
    summary |= {name: sum(values[name]) for name in ("samples", "patches")}
    summary |= {name: float(np.median(values[name])) for name in ("noise", "contour_interval") if values[name]}
    return summary | counts


def _without_strays(circle: tuple[np.ndarray, float], piece: Piece, feedback: Feedback) -> Any:
    return without_strays(piece, *circle)


def _lines_near(bounds: Bounds, piece: Piece, feedback: Feedback) -> Piece | None:
    near = piece.read(bounds)
    return Piece.write(near, piece.path.with_name(f"{piece.path.name}-near")) if len(near.xyz) else None


def _learn(common: None, arguments: tuple[Store, Hull, Any, float | None, Options], feedback: Feedback) -> MapSettings:
    return learn_settings(*arguments, feedback)


def _overview(common: tuple[Store, Bins, float], item: tuple[Bounds, Path], feedback: Feedback) -> OverviewPart | None:
    return write_overview(*common, *item)


def _ground_at(stored: StoredMap, item: tuple[Block, np.ndarray], feedback: Feedback) -> np.ndarray:
    return stored.ground_at(*item, feedback)
