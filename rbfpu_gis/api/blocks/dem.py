"""One DEM from more data than fits in memory, or from data that a cluster's workers read for themselves."""

from __future__ import annotations

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.blocks.blend import Blend
from ...core.blocks.fit import combined_notices
from ...core.blocks.settings import is_survey
from ...core.options import Options
from ...core.options.inputs import Input
from ...core.runtime.errors import InputError, LimitError
from ...core.runtime.feedback import Feedback
from ...core.runtime.messages import Message
from ...core.runtime.notices import Notice
from ..cluster import Cluster
from ..draw import draw_rasters
from ..job import Job
from ..messages import Listener
from ..sources import everything_read
from ..workers import Workers
from .index import MapIndex, index_map
from .prepare import BlockFile, MapPreparation, blend_of, fit_block, summary_of_map
from .size import Size, bytes_for, is_large, needs_whole_map, require_memory_for_data

#: Where the progress of the fit stands after reading, after learning the settings, and after the overview.
READ, LEARNT, PREPARED = 0.1, 0.12, 0.16
#: The bytes of temporary files for each point, and for each cell of the heights or of their errors.
_POINT_BYTES, _CELL_BYTES = 34, 4


@dataclass(frozen=True)
class FittedMap:
    """A map whose blocks are fitted: its `job`, which has no layers, and the `plan` that blends them."""

    job: Job
    plan: Blend
    options: Options
    workers: Workers

    def draw(
        self, targets: Mapping[str, Path | np.ndarray], tags: Mapping[str, str], feedback: Feedback
    ) -> dict[str, Any]:
        """Write the rasters with `draw_rasters`. That runs on a cluster's worker if all the `targets` are files."""
        if any(isinstance(target, np.ndarray) for target in targets.values()) or self.workers.cluster is None:
            return draw_rasters(self.job, self.plan, self.options, targets, tags, None, feedback)
        item = (self.job, replace(self.plan, notices=()), self.workers.portable(self.options), targets, tags)
        return self.workers.map(_draw, None, [item], feedback)[0]


def fit_in_blocks(
    sources: Sequence[Input],
    options: Options,
    size: Size,
    folder: Path,
    outputs: Sequence[Path],
    cluster: Cluster | None,
    is_sheet: bool,
    feedback: Feedback,
    listener: Listener,
) -> FittedMap | None:
    """Fit the DEM of the `sources` block by block, or return None if it is to be made in memory after all.

    The temporary files go to the `folder`. `outputs` are the folders that the workers of any `cluster` must see too.
    `is_sheet` says that the DEM is one of a batch, whose shared lines must not enlarge it.
    """
    workers = Workers.of(cluster, folder, [*everything_read(sources, options), *outputs], options, feedback)
    if workers.cluster is None and not size.is_large:
        return None
    _require_disk(folder, _POINT_BYTES * size.points)
    if (index := _index(sources, options, size, workers, feedback.part(0, READ))) is None:
        return None
    preparation = MapPreparation(index, options, workers, is_sheet, feedback.part(READ, READ))
    if not (is_survey(preparation.store) or is_large(bytes_for(*index.size))):
        return None  # Between contours, blocks give a slightly different surface, and a cluster must not change it.
    settings = preparation.learn(feedback.part(READ, LEARNT))
    stored = preparation.with_settings(settings, feedback.part(LEARNT, PREPARED))
    items = [BlockFile(block, folder / f"block{number}.npy") for number, block in enumerate(stored.blocks())]
    cells = sum(window.rows * window.cols for window in (stored.grid.cells_in(item.block.window) for item in items))
    _require_disk(folder, _CELL_BYTES * cells * (2 if options.output.uncertainty else 1))
    message = f"The data is worked through in {len(items):,} blocks, by way of temporary files in {folder.parent}."
    job = replace(
        index.job,
        notices=(*preparation.all_notices(settings.cell), Notice("blocks", message, count=len(items), warning=False)),
    )
    listener(job.notices)
    results = workers.map(fit_block, stored, items, feedback.part(PREPARED, 1))
    plan = blend_of(stored, stored.grid, dict(zip(items, results, strict=True)))
    notices = tuple(combined_notices(results, options.terrain.drop_blunders))
    return FittedMap(
        job, replace(plan, summary=summary_of_map(stored, results) | plan.summary, notices=notices), options, workers
    )


def _index(
    sources: Sequence[Input], options: Options, size: Size, workers: Workers, feedback: Feedback
) -> MapIndex | None:
    """Return the index of the `sources`, or None if they cannot be worked through in blocks but may fit in memory."""
    index = index_map([[source] for source in sources], options, workers, True, feedback)
    for _, error in sorted(index.failures.items()):
        if len(sources) == 1 or not isinstance(error, InputError):
            raise error
        # In memory an option such as --z-field need only suit one of the inputs, so they may still be read there.
        reason = Message("each input is then read by itself, and that fails: {error}", error=error)
        require_memory_for_data(
            size.points, 0, reason + Message(" If an option suits only other inputs, give it with --input.")
        )
        return None
    if role := index.whole_map_role:
        require_memory_for_data(*index.size, needs_whole_map(f"the layer with the role {role}"))
        return None
    return index


def _require_disk(folder: Path, needed: float) -> None:
    """Refuse to go on if so many more bytes of temporary files cannot fit in the `folder`."""
    if needed > (free := shutil.disk_usage(folder).free):
        raise LimitError(
            f"This job's temporary files need another {needed / 1e9:.3g} GB in {folder.parent}, where "
            f"{free / 1e9:.3g} GB are free. Free some space, or write the DEM to another disk."
        )


def _draw(common: None, item: tuple[Job, Blend, Options, Any, Any], feedback: Feedback) -> dict[str, Any]:
    return draw_rasters(*item, None, feedback)
