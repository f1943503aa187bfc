"""Making a raster drain: its false sinks are cleared, and those that the data shows are kept.

Channels are cut first (`breach`), and what is left of the hollows is filled (`fill`). `basins` explains the terms.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # scipy.ndimage loads on first use, which spares most jobs its import time
from scipy.spatial import cKDTree

from ..geometry.lines import Lines
from ..geometry.scan import Segments
from ..runtime.arrays import ranges
from ..runtime.feedback import Feedback
from .basins import Basins, lowest_of_each
from .breach import MAX_RADIUS, breach
from .fill import fill
from .leeway import Leeway, steepest_rise

#: The width, in cells, of the border of NaN that a raster needs.
BORDER = MAX_RADIUS
#: Why a sink is kept. If several reasons hold, the last counts.
REASONS = (
    "deeper than the errors of the data allow for",
    "in a lake without an outlet, or in a TIN",
    "within a depression contour",
    "given as a sink",
)


@dataclass(frozen=True)
class Sinks:
    """The number of sinks that were `cleared`, and those that remain, with the deepest first.

    Each of those has its pit in `cells`, the depth of water that it could hold in `depths`, and an index into `REASONS`
    in `reasons`.
    """

    cleared: int
    cells: np.ndarray
    depths: np.ndarray
    reasons: np.ndarray


def drain(
    z: np.ndarray, leeway: Leeway, rings: Lines, sinks: Lines, follow_streams: Callable[[], None], feedback: Feedback
) -> Sinks:
    """Clear the false sinks of the float32 raster `z` in place. It has a border of NaN that is `BORDER` cells wide.

    The closed contours `rings` and the `sinks` are in columns and rows, with 0 at a cell's centre.
    `follow_streams` makes the streams descend in `z`. It is called before the cuts, and again after them because they
    may have lowered a stream's bed.
    """
    finding, cutting, finding_again, filling = feedback.split(finding=2, cutting=4, finding_again=2, filling=2)
    follow_streams()
    basins = Basins(z)
    finding.report(1.0)
    reasons = np.maximum(2 * contoured_basins(z, basins, rings), 3 * marked_basins(z, basins, sinks))
    kept = breach(z, basins, reasons > 0, leeway, cutting)
    count, pits, reasons = int(basins.is_sink.sum()), basins.pits[kept], reasons[kept]
    del basins
    follow_streams()
    finding_again.report(0.0)

    basins = Basins(z)
    why = np.full(len(basins), -1)
    np.maximum.at(why, basins.labels[pits], reasons)
    depths = basins.overflow(np.zeros(len(basins), bool)).level - basins.bottoms
    # A cut nearby may have opened a measured sink so far that it is a sink no more.
    why[(why == 0) & (depths < steepest_rise(z, np.maximum(basins.pits, z.shape[1] + 1)))] = why[0] = -1
    remain = np.flatnonzero(fill(z, basins, why >= 0, leeway, filling) & basins.is_sink)
    depths = depths[remain]
    order = np.argsort(-depths, kind="stable")
    cells = basins.pits[remain[order]]
    return Sinks(max(count - len(cells), 0), cells, depths[order], np.maximum(why[remain[order]], leeway.fixed[cells]))


# The sinks that the user or the map marks as real. `basins` explains the terms.

#: The distance, in cells, within which a point marks a pit even though it lies outside the hollow.
_NEAR = 3.0
#: The distance, in cells, to each side of a contour at which the ground is read to tell which side is lower.
_BESIDE = 0.5


def marked_basins(z: np.ndarray, basins: Basins, sinks: Lines) -> np.ndarray:
    """Return which basins of the raster `z` the `sinks` mark. Those are in columns and rows, with 0 at a cell's centre.

    A polygon marks every pit in it. A point, or a polygon's corner if it holds no pit, marks the hollow around it.
    """
    marked, pits = np.zeros(len(basins), bool), _positions(z, basins.pits)
    is_ring = sinks.sizes > 1
    pit, ring = _enclosures(pits, sinks.take(is_ring))
    marked[pit] = True
    points = np.concatenate([sinks.first[~is_ring], np.delete(sinks.first[is_ring], ring)])
    xy = sinks.xyz[points, :2]
    if len(xy := xy[((xy >= 0) & (xy <= np.subtract(z.shape[::-1], 1))).all(axis=1)]):
        cells = np.rint(xy).astype(np.intp) @ (1, z.shape[1])
        own = basins.labels[cells]
        is_wet = z.ravel()[cells] <= basins.overflow(np.zeros_like(marked)).level[own]
        distances, nearest = cKDTree(pits).query(xy[~is_wet])
        marked[own[is_wet]] = marked[nearest[distances <= _NEAR]] = True
    marked[0] = False
    return marked


def contoured_basins(z: np.ndarray, basins: Basins, rings: Lines) -> np.ndarray:
    """Return which basins of `z` are the lowest within a depression contour, a ring with lower ground inside it.

    The `rings` are the closed contours, in columns and rows, with 0 at a cell's centre.
    """
    found = np.zeros(len(basins), bool)
    start, end, line = rings.xyz[rings.segments, :2], rings.xyz[rings.segments + 1, :2], rings.line[rings.segments]
    left = (end - start)[:, ::-1] * (-1, 1) * _BESIDE / np.maximum(rings.lengths, 1e-9)[:, None]
    on_left, on_right = (
        scipy.ndimage.map_coordinates(z, ((start + end) / 2 + side).T[::-1], order=1, cval=np.nan)
        for side in (left, -left)
    )
    rise_to_left = np.bincount(line, np.nan_to_num(on_left - on_right) * rings.lengths, len(rings))
    area_on_left = np.bincount(line, start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0], len(rings))
    rings = rings.take(rise_to_left * area_on_left < 0)
    pit, ring = _enclosures(pits := _positions(z, basins.pits), rings)
    found[pit[lowest_of_each(ring, basins.bottoms[pit])]] = True
    # A ring of about a cell's size may miss the centre of its pit.
    distances, nearest = cKDTree(pits).query(rings.xyz[np.delete(rings.first, ring), :2])
    found[nearest[distances <= _NEAR]] = True
    found[0] = False
    return found


def _positions(z: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the column and the row (k, 2) of each of the `cells` of the raster `z`."""
    return np.column_stack(np.divmod(cells, z.shape[1])[::-1])


def _enclosures(points: np.ndarray, rings: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of the point and of the ring for each of the `points` (k, 2), at whole rows, inside a ring."""
    rows = np.unique(points[:, 1])
    crossings = Segments(rings.xyz[:, 0], rings.xyz[:, 1], rings.segments).cross(rows)
    ring = rings.line[rings.segments[crossings.segment]]
    # Along a row, the crossings of one ring alternately enter it and leave it.
    spans = np.lexsort((crossings.x, crossings.row, ring)).reshape(-1, 2).T
    order = np.lexsort(points.T)
    keys = points[order, 1] + 1j * points[order, 0]  # Complex numbers sort by their real part first.
    first, stop = np.searchsorted(keys, rows[crossings.row[spans]] + 1j * crossings.x[spans])
    return order[ranges(first, stop - first)], np.repeat(ring[spans[0]], stop - first)
