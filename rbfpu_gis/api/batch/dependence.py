"""What a sheet's DEM depends on when a map is made block by block, and so whether it must be made again.

A DEM depends on the settings that the whole map shares, and on its *surroundings*: the files whose data is near enough
to bear on it, its cells, which of those lie in the map's hull, and the levels of the lakes nearby. Its *record*, a tag
in the GeoTIFF (see `record`), has these entries for that:

- "job": a hash of the options, the supporting inputs and the CRS.
- "map": the settings that the whole map shares.
- "surroundings": a hash of the surroundings, and of the two entries above.
- "limits": the heights beyond which the surface was levelled off. They follow the lowest and the highest data of the
  whole map. A change to them outdates only a DEM that reaches the old limit or the new one.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from json import dumps, loads
from typing import Any, cast

import numpy as np

from ...core.blocks.fit import StoredMap
from ...core.blocks.layout import Block
from ...core.blocks.settings import MapSettings
from ...core.blocks.store import Store
from ...core.blocks.surroundings import SurveyReader
from ...core.geometry.boxes import box_around, meeting, widened
from ...core.geometry.grid import Bounds, Grid, Window
from ...core.runtime.feedback import Feedback
from ...pipeline.workers import Workers
from .map_sheets import MapSheets
from .outcome import SKIPPED
from .record import ExistingOutputs, outcome_of
from .sheets import Sheet


@dataclass(frozen=True)
class SheetPlan:
    """A `sheet` with its `window` of the map, the `blocks` that its cells come from, and the entries for its `record`.

    It `is_current` if its rasters are there, and would come out the same if they were made again.
    """

    sheet: Sheet
    window: Window | None
    blocks: Sequence[Block]
    record: dict[str, Any]
    is_current: bool


def earlier_settings(sheets: MapSheets, store: Store) -> MapSettings | None:
    """Return the settings with which most of the existing DEMs were made, if they still suit the map in the `store`.

    Settings that were learnt again would differ a little, and so would change every sheet's DEM.
    """
    job, records = _job_hash(sheets), map(sheets.existing.record_of, sheets.sheets)
    counts = Counter(dumps(record["map"]) for record in records if record.get("job") == job)
    for text, _ in counts.most_common(1):
        with suppress(KeyError, TypeError, ValueError):
            if (settings := MapSettings.from_record(loads(text))).suits(store):
                return settings
    return None


def plan_sheets(sheets: MapSheets, stored: StoredMap, workers: Workers, feedback: Feedback) -> list[SheetPlan]:
    """Return the plan of each sheet."""
    blocks, cells = stored.blocks(), sheets.windows(stored.grid)
    grids = [window and stored.grid.part(window) for window in cells]
    windows, extents = [block.window for block in blocks], np.array(sheets.extents)
    window_boxes = np.reshape(windows, (-1, 4))
    # A hillshade needs one more cell on every side.
    areas = [widened(grid.bounds, grid.cell) if grid else None for grid in grids]
    used = [np.flatnonzero(meeting(window_boxes, area)) if area else np.empty(0, int) for area in areas]
    # For each sheet, `reaches` has the box whose data bears on it, and `fitted` the box whose lakes do.
    if isinstance(stored.reader, SurveyReader):
        # Among points a cell depends only on the data around it. Among contours it depends on all of its blocks' data.
        reaches = workers.map(_reach, stored, areas, feedback)
        fitted = areas
    else:
        by_block = np.reshape(workers.map(_reach, stored, windows, feedback), (-1, 4))
        reaches = [box_around(by_block[some]) if len(some) else None for some in used]
        fitted = [box_around([windows[number] for number in some]) if len(some) else None for some in used]
    limits = stored.limits
    shared = {
        "job": _job_hash(sheets),
        "map": stored.settings.as_record(),
        "limits": [limits.low - limits.below, limits.high + limits.above],
    }
    plans = []
    for number, sheet in enumerate(sheets.sheets):
        grid, reach, area = grids[number], reaches[number], fitted[number]
        own_blocks = [blocks[index] for index in used[number]]
        parts: list[Any] = [shared["job"], shared["map"]]
        if grid and reach and area:
            parts.append([sheets.digests[index] for index in np.flatnonzero(meeting(extents, reach)).tolist()])
            parts.append([(lake.height, lake.error) for lake in stored.lakes_near(area)])
            parts.append(_cells_hash(stored, grid))
            parts.append([] if isinstance(stored.reader, SurveyReader) else own_blocks)
        record = shared | {"surroundings": sheets.existing.fingerprint(parts, seamless=True)}
        plans.append(SheetPlan(sheet, cells[number], own_blocks, record, _is_current(sheet, record, sheets.existing)))
    return plans


def _is_current(sheet: Sheet, record: dict[str, Any], existing: ExistingOutputs) -> bool:
    """Return whether a sheet's rasters are there, and are what they would be with this new `record`."""
    if not existing.is_current(sheet, sheet.rasters, record["surroundings"], "surroundings"):
        return False
    made = outcome_of(sheet, SKIPPED)
    (old_low, old_high), (low, high) = existing.record_of(sheet)["limits"], record["limits"]
    least, greatest = cast(tuple[float, float], (made.z_min, made.z_max))
    return (low == old_low or least > max(low, old_low)) and (high == old_high or greatest < min(high, old_high))


def _job_hash(sheets: MapSheets) -> str:
    """Return a hash of the options, of the supporting inputs, and of the map's CRS and unit of heights."""
    reference = sheets.index.data.reference
    systems = (reference.crs, reference.heights and reference.heights.crs)
    return sheets.existing.fingerprint([[crs and crs.proj.to_wkt() for crs in systems], reference.height_metres])


def _cells_hash(stored: StoredMap, grid: Grid) -> str:
    """Return a hash of where a sheet's `grid` lies, and of which cells in it and just around it are in the hull."""
    xs, ys = Grid.within(widened(grid.bounds, grid.cell), grid.cell).axes()
    west, east = np.nan_to_num(stored.hull.span(ys), nan=-np.inf)
    inside = [] if stored.options.grid.extrapolate else [np.searchsorted(xs, west), np.searchsorted(xs, east, "right")]
    place = [round(1e3 * edge / grid.cell) for edge in grid.bounds]
    return hashlib.sha256(dumps([place, np.array(inside).tolist()]).encode()).hexdigest()


def _reach(stored: StoredMap, window: Bounds | None, feedback: Feedback) -> Bounds | None:
    return window and stored.reader.reach(window, feedback)
