"""Checking a job's DEM against its data: which data can have no say, and what the user has asked to leave out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.dem.stored import StoredDem
from ..core.dem.terrain import Terrain
from ..core.geometry.features import Polygon, lake_layers
from ..core.geometry.grid import Window
from ..core.geometry.lines import Lines
from ..core.geometry.places import Points
from ..core.geometry.regions import Area
from ..core.geometry.triangles import Triangles
from ..core.runtime.feedback import Feedback
from ..core.runtime.messages import Message
from ..core.runtime.notices import Notice
from ..core.screening.ground import Sample, samples_of
from ..core.validation.misses import DataCheck, Overruled
from .fit import HeldLayers, StoredLayers
from .job import Job
from .read import MapData

#: About the most vertices of an input that are checked if the DEM is not drawn, and must be computed there.
_UNDRAWN_VERTICES = 300


@dataclass
class JobCheck:
    """The check of a `job`'s `terrain`, or of the `sheet` that is a window of it, against its `layers` and `data`.

    `stored` is the DEM that is filled. Give the tiles to `cells`, or call `read`, and then ask for the `results`.
    """

    job: Job
    terrain: Terrain
    layers: HeldLayers | StoredLayers
    data: MapData
    sheet: Window | None = None
    stored: StoredDem | None = None

    @cached_property
    def cells(self) -> DataCheck:
        """What reads the DEM."""
        if self.sheet is None:
            return DataCheck(self._samples, self.terrain.grid, self.terrain.locator)
        return DataCheck(self._samples, self.terrain.grid.part(self.sheet), self.terrain.grid.part(self.sheet))

    def read(self, feedback: Feedback) -> None:
        """Read a DEM that is not drawn, at fewer vertices."""
        self._samples = [
            each.select(np.arange(len(each.xyz)) % (len(each.xyz) // _UNDRAWN_VERTICES + 1) == 0)
            for each in self._samples
        ]
        self.cells.read(self.terrain, feedback)

    def results(self) -> tuple[list[dict[str, Any]], list[Notice]]:
        """Return the summary's entry for each input, and the warnings on the inputs."""
        return self.cells.of_inputs(
            self.terrain.summary.get("noise") or 0.0, self._overruled, self._is_cut, self.terrain.dropped
        )

    def cover_notices(self, share: float, low: float, high: float) -> list[Notice]:
        """Return the warnings on a whole DEM that has heights from `low` to `high` in this `share` of its cells."""
        grid = self.job.options.grid
        if self.stored is not None or self.sheet not in (None, self.terrain.grid.whole):
            return []
        if (
            grid.hull == "concave"
            or grid.extrapolate
            or grid.max_distance
            or grid.base is not None
            or self.data.boundary
        ):
            return self.cells.of_cover(share, low, high, None)
        return self.cells.of_cover(share, low, high, self._overruled)

    @cached_property
    def _samples(self) -> list[Sample]:
        return [*self.layers.samples(), *samples_of(lake_layers(self.data.lakes))]

    def _is_cut(self, sample: Sample) -> bool:
        """Return whether an input may well lie outside the DEM. A fill and a shoreline have warnings of their own."""
        grid, layer = self.job.options.grid, sample.points
        is_chosen = any(option is not None for option in (grid.bounds, grid.like, grid.base)) or bool(
            self.data.boundary
        )
        is_shared = self.job.is_sheet and layer.is_supporting
        return is_chosen or is_shared or self.stored is not None or layer.role == "shoreline"

    @cached_property
    def _overruled(self) -> list[Overruled]:
        """Return the parts of the map in which data has no say."""
        parts, stored, lakes = [], self.stored, self.data.lakes
        if stored is not None:
            is_replaced = _holder(self.data.boundary)
            to_cell = self.terrain.locator.position
            parts.append(
                Overruled(lambda xy: ~np.isnan(stored.heights(stored.cells.to_map(to_cell(xy)))) & ~is_replaced(xy))
            )
        elif self.data.boundary:
            is_wanted = _holder(self.data.boundary)
            parts.append(Overruled(lambda xy: ~is_wanted(xy)))
        if lakes:
            reason = Message(
                "in [[lakes]], which are made flat. For the bed of a lake, give its outline as [[shoreline]]."
            )
            parts.append(Overruled(_holder(lakes), reason, "lakes"))
        if len(self._samples) > 1 and (tins := self.layers.tins):
            tin = Triangles(Lines.concatenate([layer.as_lines() for layer in tins]))
            reason = Message(
                "inside {name}, a TIN that is kept exactly. To use both, give that the role points.", name=tins[0].name
            )
            parts.append(Overruled(lambda xy: ~np.isnan(tin.heights(xy)), reason, "tin"))
        return parts


def _holder(polygons: Sequence[Polygon]) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that marks those of some places (k, 2) that lie in the `polygons`."""
    area = Area(polygons) if polygons else None
    return lambda xy: np.zeros(len(xy), bool) if area is None else area.holds(Points(xy))
