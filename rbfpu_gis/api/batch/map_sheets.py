"""The sheets of a seamless batch once they have been read, as both `in_blocks` and `in_memory` take them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from ...core.geometry.grid import Bounds, Grid
from ...core.options import Options
from ...core.runtime.errors import InputError
from ..draw import LAYER_FLAGS
from .layout import sheet_grids
from .record import ExistingOutputs
from .sheets import Sheet

if TYPE_CHECKING:
    from ..blocks.index import MapIndex


@dataclass(frozen=True)
class MapSheets:
    """The `sheets` that could be read, the `digests` of their contents, and their `index`, all in the same order.

    Their DEMs go to the `folder`, as do the `layers` that they share, which are given by flag.
    """

    sheets: Sequence[Sheet]
    digests: Sequence[str]
    index: MapIndex
    folder: Path
    layers: Mapping[str, Path]
    options: Options
    existing: ExistingOutputs

    @property
    def extents(self) -> list[Bounds]:
        """The box around each sheet's data, in the map's CRS."""
        return [file.extent for file in self.index.files.values()]

    @cached_property
    def fingerprint(self) -> str:
        """A hash that changes with any of the sheets, and with the settings."""
        return self.existing.fingerprint(self.digests, seamless=True)

    def grids(self, whole: Grid) -> list[Grid | None]:
        """Return each sheet's part of the `whole` grid, or None for a sheet that lies outside it."""
        return sheet_grids(
            whole, self.extents, fill=self.options.grid.extrapolate or self.options.grid.base is not None
        )

    def require_drawable(self, sheet: Sheet, grid: Grid | None) -> Grid:
        """Return the sheet's `grid`. Raise an error if it has none, or if its rasters may not be replaced."""
        if grid is None:
            raise InputError(f"{sheet.source.name} lies outside the grid. Check its CRS, and any --bounds or --like.")
        self.existing.require_replaceable(without_layers(sheet).outputs.values(), sheet.source)
        return grid


def without_layers(sheet: Sheet) -> Sheet:
    """Return the sheet with only its rasters as outputs."""
    return replace(sheet, outputs={flag: path for flag, path in sheet.outputs.items() if flag not in LAYER_FLAGS})
