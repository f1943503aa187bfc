"""The plan for filling the voids of an existing DEM. The command, `fill_dem` and QGIS all start here.

A *void* is a set of cells without a height that are joined by their sides. A front end opens the raster as a
`StoredDem`, reads any polygons and guiding data into `frame.working_crs` and the DEM's `height_system`, calls
`plan_fill`, and writes the plan's tiles.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..crs.systems import Systems
from ..dem.stored import AffineGrid, StoredDem
from ..geometry.features import Features, Polygon
from ..geometry.grid import Tile, Window
from ..options import Options
from ..options.fill import FillOptions
from ..runtime.errors import InputError, OptionError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Message
from ..runtime.notices import Notice, due_notices
from .filler import Filler, spans
from .frame import CellFrame
from .guides import Guided, guide
from .runs import Runs, sharing
from .spline import continuity_for, differences


@dataclass(frozen=True)
class FillPlan:
    """A filled DEM that is ready to be drawn.

    Attributes
    ----------
    grid
        The cells of the DEM. Its `geotransform` is the raster's own.
    dtype
        The type of the tiles' heights: "float32", or "float64" if only that holds the known heights exactly.
    notices
        What the user should know of the raster and the other inputs.
    summary
        The numbers of "voids" to fill, of "cells_kept", "cells_replaced" and "edge_cells_left", and the "roles" of the
        guides. The cells that were filled are those of the tiles that have a height, less the kept ones.
    """

    grid: AffineGrid
    dtype: str
    notices: tuple[Notice, ...]
    summary: dict[str, Any]
    _filler: Filler
    _guided: Guided
    _left: Runs
    _replaced: Runs

    def tiles(self, feedback: Feedback = SILENT) -> Iterator[Tile]:
        """Yield all the tiles, with standard errors if the options ask for them. These are zero for kept cells."""
        for tile in self._filler.tiles(feedback):
            window, z, sigma = tile.window, tile.z.astype(self.dtype, copy=False), tile.sigma
            if sigma is not None and self._guided.errors is not None:
                self._guided.put(self._guided.errors, window, sigma)
            if len(self._left):
                z[self._left.mask(window) & ~self._replaced.mask(window)] = np.nan
            yield Tile(window, z, None if sigma is None else np.where(np.isnan(z), np.float32(np.nan), sigma))


def plan_fill(
    dem: StoredDem,
    fill: FillOptions,
    options: Options,
    systems: Systems[Any],
    *,
    replaced: Sequence[Polygon] = (),
    layers: Sequence[Features] = (),
    lakes: Sequence[Polygon] = (),
    feedback: Feedback = SILENT,
) -> FillPlan:
    """Find the voids of the `dem`, cut out the polygons `replaced`, and fit the guiding `layers` and `lakes`."""
    width, height = map(float, dem.cell_lengths())
    if fill.max_distance is not None and fill.max_distance < min(width, height) * (1 - 1e-9):
        raise OptionError(
            Message(
                "A [[max_distance]] of {given:g} is less than a cell, which is {cell:.4g}{unit}, so nothing would be "
                "filled. Give a greater one.",
                given=fill.max_distance,
                cell=min(width, height),
                unit=" m: for a DEM in degrees it is in metres" if dem.is_in_degrees else "",
            )
        )
    share = 0.4 if layers or lakes else 1.0
    empty, dtype, continuity = _scan(dem, feedback.part(0, share))
    frame = CellFrame(dem, systems) if replaced or layers or lakes else None
    cut = frame.cells_in(replaced) if frame else Runs.none()
    missing = Runs.union([empty, cut]) if len(cut) else empty
    kept = dem.rows * dem.cols - missing.area
    if not kept:
        if empty.area < missing.area:
            raise InputError(
                Message("[[replace]] covers every height of {name}. Give smaller polygons.", name=dem.name)
            )
        raise InputError(f"{dem.name} has no heights: every cell is nodata. Check the file, and its nodata value.")
    voids, count, left = _choose(dem, empty, missing, cut, fill.extrapolate)
    guided = Guided()

    def read(window: Window) -> np.ndarray:
        z = dem.window(window)
        if len(cut):
            z[cut.mask(window)] = np.nan
        guided.put(guided.heights, window, z)
        return z

    if frame and (layers or lakes):
        guided = guide(dem, read, frame, voids, layers, lakes, options, feedback.part(share, 1))
    filler = Filler(
        read,
        (dem.rows, dem.cols),
        voids,
        continuity,
        with_std=options.output.uncertainty not in (None, False),
        max_distance=fill.max_distance,
        cell_sides=(height, width),
        threads=options.run.threads,
    )
    left_area = Runs.union([left, cut]).area - cut.area
    notices = [*dem.nodata_notices(), *due_notices((c for each in replaced for c in each.caveats), min(width, height))]
    if replaced and not len(cut):
        message = Message(
            "[[replace]] holds no cell's centre in {name}, so it changes nothing. Check its CRS.", name=dem.name
        )
        notices.append(Notice("nothing_replaced", message))
    if left_area:
        message = Message(
            "{count:,} empty cells reach the edge, and stay empty. [[extrapolate]] fills them.", count=left_area
        )
        notices.append(Notice("edge_voids", message, count=left_area, warning=False))
    elif not count:
        message = Message("{name} has no voids. If a value such as 0 marks them, give it as [[nodata]].", name=dem.name)
        notices.append(Notice("no_voids", message, warning=False))
    summary = {
        "voids": count,
        "cells_kept": kept,
        "cells_replaced": missing.area - empty.area,
        "edge_cells_left": left_area,
        "roles": list(guided.roles),
    }
    return FillPlan(dem.cells, dtype, (*notices, *guided.notices), summary, filler, guided, left, cut)


def _scan(dem: StoredDem, feedback: Feedback) -> tuple[Runs, str, float]:
    """Return the cells that have no height, the smallest type that holds the others exactly, and the continuity."""
    parts, dtype, sums = [], "float32", np.zeros(2)
    for span in spans(dem.rows, dem.cols):
        feedback.report(span.row / dem.rows)
        z = dem.window(span)
        is_empty = np.isnan(z)
        if z.dtype != dtype and dtype == "float32" and not ((z == z.astype(np.float32)) | is_empty).all():
            dtype = "float64"
        parts.append(Runs.of(is_empty, span))
        sums += differences(z)
    return Runs.union(parts), dtype, continuity_for(sums)


def _choose(dem: StoredDem, empty: Runs, missing: Runs, cut: Runs, extrapolate: bool) -> tuple[Runs, int, Runs]:
    """Return the cells to solve for, the number of voids that they form, and the cells that stay empty unless `cut`.

    `missing` holds the `empty` cells and the `cut` ones. A void that touches the edge is solved for if a cut joins it,
    since the cut may have no other link to known ground.
    """
    labels = empty.components()
    stays = sharing(labels, empty.on_edge(dem.rows, dem.cols) & (not extrapolate))
    is_solved = ~stays
    if len(cut):
        labels, wanted = missing.components(), Runs.union([empty[~stays], cut])
        is_solved = sharing(labels, missing.find(wanted.rows, wanted.first_cols))
    return missing[is_solved], int(np.count_nonzero(np.bincount(labels[is_solved]))), empty[stays]
