"""The check that finds contour levels which repeat down one slope, as when they were rounded to whole numbers.

Side ``2 * line`` is a contour's left and ``2 * line + 1`` its right. Two contours of one level are rightly neighbours
across a ridge or a valley, but then the ground beyond both is lower, or beyond both higher. A *run* is two or more
neighbours of one level that have the level below on one side and the level above on the other.
"""

from __future__ import annotations

import numpy as np

from ..geometry.lines import Lines
from ..ingest.origins import Origins
from .finding import Finding

#: Least number of levels that must have a run. A single one may be a bank and its ditch, or one wrong label.
_MIN_LEVELS = 2
#: Least fraction of the steps up to a level that must begin a run, by the length of the contours. Less would name flat
#: ground with many banks, and more would miss a rounding that repeats only some of the levels.
_MIN_SHARE = 0.15
#: Most contours in a run, which ends the search. It is ten for levels in decimetres that were cut to metres.
_LONGEST_RUN = 20


def repeated_levels(contours: Lines, neighbour: np.ndarray, interval: float, origins: Origins) -> list[Finding]:
    """Find the runs of contours at one level, if the map has many.

    `neighbour` holds, for each side, the side that it faces, or -1 if that is unclear. `origins` names the features.
    """
    levels = contours.levels
    rise = np.where(neighbour < 0, np.nan, levels[neighbour >> 1] - np.repeat(levels, 2)) / interval
    starts = np.flatnonzero((rise < 0) & (rise > -1.5))
    # Walk uphill from each side that faces the level below: across its contour, and on while the level stays the same.
    side, lengths = starts ^ 1, np.ones(len(starts), int)
    for _ in range(_LONGEST_RUN):
        same = rise[side] == 0
        side, lengths = np.where(same, neighbour[side] ^ 1, side), lengths + same
    climbs = (rise[side] > 0) & (rise[side] < 1.5)
    is_run, weights = climbs & (lengths > 1), contours.line_lengths[starts >> 1]
    lines = starts[is_run] >> 1
    repeated = np.unique(levels[lines])
    if len(repeated) < _MIN_LEVELS or weights[is_run].sum() < _MIN_SHARE * weights[climbs].sum():
        return []
    usual = int(np.bincount(lengths[is_run]).argmax())
    subject = "place has", "places have"
    rest = (
        f" contour levels that come {'twice' if usual == 2 else f'{usual} times'} on one slope, as when "
        "heights were rounded or cut to whole numbers. The DEM has a terrace at each. Use a field with the full "
        "heights, or export the contours again with their decimals."
    )
    details = [f"{level:.6g} comes {count} times" for level, count in zip(levels[lines], lengths[is_run], strict=True)]
    middles = contours.xyz[(contours.first[lines] + contours.last[lines]) // 2]
    return [
        Finding("repeated_levels", subject, rest, origins.places(contours.origins[lines], middles, details), len(lines))
    ]
