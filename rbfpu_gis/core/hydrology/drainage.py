"""Making a raster drain: its false sinks are cleared, and those that the data shows are kept.

Channels are cut first (`breach`), and what is left of the hollows is filled (`fill`). `basins` explains the terms.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..geometry.lines import Lines
from ..runtime.feedback import Feedback
from .basins import Basins
from .breach import MAX_RADIUS, breach
from .fill import fill
from .hollows import contoured_basins, marked_basins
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
