"""Lets contours, points, streams, breaklines and lakes guide a fill.

The guides and the known cells around their voids are fitted as any DEM's data is. That surface gives the heights of
the cells on the guides, which the fill then treats as known.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from ..dem.derivatives import ReadHeights
from ..dem.plan import plan_dem
from ..dem.stored import StoredDem
from ..geometry.boxes import bounds_of
from ..geometry.features import Features, HeightSource, Polygon
from ..geometry.grid import Grid, Window
from ..geometry.lines import Lines
from ..geometry.resample import densify
from ..options import GridOptions, Options
from ..options.roles import LINE_ROLES
from ..runtime.feedback import Feedback
from ..runtime.messages import Message
from ..runtime.notices import Notice, due_notices
from ..screening.agreement import in_agreement
from .frame import CellFrame
from .runs import Runs, sharing
from .spline import REACH

#: The width, in cells, of the known ground around a void that is fitted with its guides. More is slower, and no truer.
_RIM = 4
#: The roles that drainage uses all over the DEM, and not only in its voids.
_FOR_DRAINAGE = ("streams", "sinks")


@dataclass(frozen=True)
class Guided:
    """The `cells` on the guides, their `heights` and standard `errors`, the inputs' `roles`, and `notices`."""

    cells: Runs = field(default_factory=Runs.none)
    heights: np.ndarray = field(default_factory=lambda: np.empty(0))
    errors: np.ndarray | None = None
    roles: Sequence[dict[str, object]] = ()
    notices: Sequence[Notice] = ()

    def put(self, values: np.ndarray, window: Window, into: np.ndarray) -> None:
        """Write the `values`, one for each of the cells, `into` the array of a `window`."""
        if len(self.cells):
            rows, cols = np.nonzero(self.cells.mask(window))
            into[rows, cols] = values[self.cells.numbers(rows + window.row, cols + window.col)]


def guide(
    dem: StoredDem,
    read: ReadHeights,
    frame: CellFrame,
    voids: Runs,
    layers: Sequence[Features],
    lakes: Sequence[Polygon],
    options: Options,
    feedback: Feedback,
) -> Guided:
    """Return the cells of the `voids` that the `layers` and `lakes` give a height. `read` returns the known heights."""
    used, notices, parts = [], [], [frame.cells_in(lakes)]
    for layer in layers:
        if layer.role == "sinks" and np.isnan(layer.xyz[:, 2]).all():
            continue
        cells, touches = _cells_on(layer, frame, voids, dem)
        parts.append(cells)
        if touches.any():
            used.append(layer.select(touches))
        elif not (options.terrain.drainage and layer.role in _FOR_DRAINAGE):
            message = Message(
                "{name} lies in no void that is filled, so it changes nothing. Check its CRS. Cells that have a height "
                "keep it, unless they are in [[replace]].",
                name=layer.name,
            )
            notices.append(Notice("unused_guide", message))
    rows, cols = Runs.union(parts).cells()
    run = voids.find(rows, cols)
    rows, cols = rows[run >= 0], cols[run >= 0]
    if not len(rows):
        return Guided(notices=notices)
    reading, fitting, evaluating = feedback.split(reading=1, fitting=6, evaluating=3)
    rim = _rim(dem, read, frame, voids[sharing(voids.components(), run[run >= 0])], reading)
    grid = dem.grid if dem.is_plain else Grid.around(bounds_of([rim.xyz]), float(min(dem.cell_lengths())))
    # The learned correction was trained on whole contour maps, and not on voids with a rim of cells.
    options = replace(options, grid=GridOptions(extrapolate=True)).changed(refine="no", drainage=False)
    (_, *used), lakes, on_heights = in_agreement([rim, *used], lakes)
    plan = plan_dem([rim, *used], options, lakes=lakes, grid=grid, feedback=fitting)
    with_std = "uncertainty" in options.output.wanted
    heights, errors = plan.heights(frame.centres(rows, cols), with_std, evaluating)
    # The DEM's own cells stay whatever a check says of them, and remarks on the extent do not apply to a fill.
    notices += on_heights + due_notices(
        (caveat for items in (used, lakes) for item in items for caveat in item.caveats), grid.cell
    )
    notices += [
        notice
        for notice in plan.notices
        if notice.places and not any(place.label.startswith(rim.name) for place in notice.places[:100])
    ]
    roles = [role for role in plan.summary["roles"] if role["name"] != rim.name]
    return Guided(Runs.of_cells(rows, cols), heights, errors, roles, notices)


def _cells_on(layer: Features, frame: CellFrame, voids: Runs, dem: StoredDem) -> tuple[Runs, np.ndarray]:
    """Return the cells that a layer decides, and which of its points or lines lie in the `voids`.

    Where the slope may change across a line, they include the cells beside it. Beside a cliff they reach so far that no
    equation of the fill spans it.
    """
    lines = layer.as_lines()
    position = np.column_stack([frame.position(lines.xyz), np.zeros(len(lines.xyz))])
    # Lines are sampled densely, so those that cannot meet the raster are left out first.
    low, high = np.hsplit(replace(lines, xyz=position).boxes, 2)
    meets = ((high >= 0) & (low < (dem.cols, dem.rows)) & np.isfinite(high - low)).all(axis=1)
    touches = np.zeros(len(meets), bool)
    if not meets.any():
        return Runs.none(), touches
    if layer.role == "tin":
        faces = [Polygon((ring[:, :2],)) for ring in np.split(lines.xyz, lines.offsets[1:-1])]
        cells = frame.cells_in(faces)
        return cells, touches | (voids.find(*cells.cells()) >= 0).any()
    along = Lines(position, lines.offsets, np.arange(len(meets))).take(meets)
    along = along if layer.offsets is None else densify(along, 0.5)
    (cols, rows), feature = np.floor(along.xyz[:, :2]).astype(np.int64).T, along.origins[along.line]
    inside = (voids.find(rows, cols) >= 0) & (cols >= 0)
    touches[feature[inside]] = True
    is_level = np.maximum.reduceat(lines.xyz[:, 2], lines.first) == np.minimum.reduceat(lines.xyz[:, 2], lines.first)
    is_sharp = layer.role in LINE_ROLES or ~is_level[feature[inside]]
    reach = (REACH if layer.role == "cliffs" else 1) * np.broadcast_to(is_sharp, inside.sum())
    rows, cols, parts = rows[inside], cols[inside], []
    for down in range(-REACH, REACH + 1):
        near = reach >= abs(down)
        parts.append(Runs.of_cells(rows[near] + down, (cols - reach)[near].clip(0), (cols + reach + 1)[near]))
    return Runs.union(parts), touches


def _rim(dem: StoredDem, read: ReadHeights, frame: CellFrame, voids: Runs, feedback: Feedback) -> Features:
    """Return the known cells around the `voids`, as a layer of points."""
    found = []
    for window in Grid(0, 0, 1, dem.cols, dem.rows).windows():
        feedback.report(window.row / dem.rows)
        wide = window.widened(_RIM)
        if len(voids.meeting(wide)):
            z, is_near = read(window), ndimage.maximum_filter(voids.mask(wide), 2 * _RIM + 1)[window.within(wide)]
            rows, cols = np.nonzero(is_near & ~np.isnan(z))
            found.append(np.column_stack([frame.centres(rows + window.row, cols + window.col), z[rows, cols]]))
    xyz = np.concatenate(found)
    source = HeightSource(trust="confirmed", metre=1 / (dem.height_system.metres or 1.0))
    return Features(f"the cells of {dem.name}", xyz, np.arange(len(xyz)), None, "point", "points", source=source)
