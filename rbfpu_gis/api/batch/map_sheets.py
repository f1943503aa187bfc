"""The sheets of a seamless batch once they have been read: each one's window of the map, and writing it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from ...core.blocks.store import Store
from ...core.dem.terrain import Terrain
from ...core.geometry.boxes import Bounds, bounds_of, meeting
from ...core.geometry.grid import Grid, Window
from ...core.runtime.errors import InputError
from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Notice
from ...io.write.staging import staged
from ...pipeline.fit import StoredLayers
from ...pipeline.index import IndexedFile, MapIndex
from ...pipeline.job import Job
from ...pipeline.write import Drawing
from ..host import everything_read
from .record import ExistingOutputs, record_tag
from .sheets import Sheet

#: How far a sheet grows to close a gap, as a share of the largest sheet's size. More would fill in missing sheets.
REACH = 0.6
#: A sheet may also grow to this multiple of that size, as it must if its data is only a strip beside a lake.
_FULL_SIZE = 1.05
#: Part of a cell by which data may cross a cell's edge, through rounding, without adding that cell to the sheet.
_SLACK = 1e-6


@dataclass(frozen=True)
class MapSheets:
    """The `sheets` of a `job` that could be read, the `digests` of their contents, and their `index`, in one order.

    `layers` are the paths of the outputs that they share, by key.
    """

    job: Job
    sheets: Sequence[Sheet]
    digests: Sequence[str]
    index: MapIndex
    layers: Mapping[str, Path]
    existing: ExistingOutputs

    @property
    def extents(self) -> list[Bounds]:
        """The box around each sheet's data, in the map's CRS."""
        return [file.extent for file in self.index.files.values()]

    @cached_property
    def fingerprint(self) -> str:
        """A hash that changes with any of the sheets, and with the settings."""
        return self.existing.fingerprint(self.digests, seamless=True)

    def windows(self, grid: Grid) -> list[Window | None]:
        """Return each sheet's window of the map's `grid`, or None for a sheet that lies outside it."""
        options = self.job.options.grid
        return sheet_windows(grid, self.extents, fill=options.extrapolate or options.base is not None)

    def require_drawable(self, sheet: Sheet, window: Window | None) -> Window:
        """Return the sheet's `window`. Raise an error if it has none, or if its rasters may not be replaced."""
        if window is None:
            raise InputError(f"{sheet.source.name} lies outside the grid. Check its CRS, and any --bounds or --like.")
        self.existing.require_replaceable(sheet.rasters.values(), sheet.source)
        return window

    def drawing(
        self, number: int, terrain: Terrain, window: Window, notices: Sequence[Notice], **record: Any
    ) -> Drawing:
        """Return what draws the sheet with this `number` from the map's `terrain`.

        Its record gets the `notices`, and more entries.
        """
        sheet, data, lines = self.sheets[number], self.index.data, self.index.lines
        job, bounds = replace(self.job, inputs=sheet.inputs), terrain.grid.part(window).bounds
        store = Store([*self._files[number].pieces, *(lines.pieces if lines else ())])
        lakes = tuple(compress(data.lakes, meeting(self._lake_boxes, bounds)))
        data, more_tags = (
            replace(data, lakes=lakes, notices=()),
            partial(_record, sheet, self.fingerprint, notices, record),
        )
        layers = StoredLayers(store, store)
        return Drawing(job, terrain, layers, data, sheet.rasters, job.tags(), window, more_tags=more_tags)

    @cached_property
    def _files(self) -> list[IndexedFile]:
        return list(self.index.files.values())

    @cached_property
    def _lake_boxes(self) -> np.ndarray:
        return np.reshape([bounds_of(lake.rings[:1]) for lake in self.index.data.lakes], (-1, 4))


def _record(
    sheet: Sheet, fingerprint: str, notices: Sequence[Notice], more: dict[str, Any], later: Sequence[Notice]
) -> dict[str, str]:
    return record_tag(sheet, fingerprint, [*notices, *later], **more)


def write_sheet(common: object, drawing: Drawing, feedback: Feedback) -> list[Notice]:
    """Write the rasters of one sheet, which appear only once all are whole, and return the notices of its check."""
    with staged(drawing.targets, inputs=everything_read(drawing.job), overwrite=True) as paths:
        return replace(drawing, targets=paths).draw(feedback).notices


def sheet_windows(grid: Grid, extents: Sequence[Bounds], *, fill: bool = False) -> list[Window | None]:
    """The cells of `grid` around each extent, grown until they meet; None for an extent that is outside it.

    Contours seldom reach every edge of their sheet, so the extents alone would leave strips and corners uncovered.
    Each such piece goes to the sheet that has to grow least for it. With `fill`, however far that is.
    """
    corners = (np.array(extents)[:, [0, 3, 2, 1]] - 2 * [grid.west, grid.north]) / (2 * [grid.cell, -grid.cell])
    first = np.floor(corners[:, :2] + _SLACK)
    last = np.maximum(np.ceil(corners[:, 2:] - _SLACK), first + 1)
    size = np.array([grid.cols, grid.rows])
    first, last = first.clip(0, size).astype(int), last.clip(0, size).astype(int)
    inside = np.flatnonzero((last > first).all(axis=1))
    windows: list[Window | None] = [None] * len(extents)
    if not inside.size:
        return windows
    largest = (last - first)[inside].max(axis=0)

    # The edges of all the sheets cut the grid into pieces, each of them wholly inside or outside any sheet.
    cuts = [np.unique([0, size[axis], *first[inside, axis], *last[inside, axis]]) for axis in (0, 1)]
    least = np.full([len(edges) - 1 for edges in cuts], np.inf, np.float32)
    owner = np.full(least.shape, -1, np.int32)
    near = {}
    for sheet in inside:
        growth = [
            np.maximum(first[sheet, axis] - edges[:-1], edges[1:] - last[sheet, axis]).clip(0)
            for axis, edges in enumerate(cuts)
        ]
        reach = size if fill else np.maximum(np.ceil(REACH * largest), _FULL_SIZE * largest - (last - first)[sheet])
        across, down = (np.flatnonzero(growth[axis] <= reach[axis]) for axis in (0, 1))
        near[sheet] = reached = np.s_[across[0] : across[-1] + 1, down[0] : down[-1] + 1]
        cost = growth[0][across, None] + growth[1][down]
        owner[reached][cost < least[reached]] = sheet
        least[reached] = np.minimum(least[reached], cost)
    for sheet, reached in near.items():
        for axis, pieces in enumerate(np.nonzero(owner[reached] == sheet)):
            edges = cuts[axis][reached[axis].start :]
            first[sheet, axis] = edges[pieces].min(initial=first[sheet, axis])
            last[sheet, axis] = edges[pieces + 1].max(initial=last[sheet, axis])
        (col, row), (cols, rows) = first[sheet].tolist(), (last[sheet] - first[sheet]).tolist()
        windows[sheet] = Window(row, col, rows, cols)
    return windows
