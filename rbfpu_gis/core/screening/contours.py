"""Checks that find contours which cross, or whose height does not fit their neighbours'.

A contour's level is its height, and the interval is the usual difference between consecutive levels. Each contour has a
left and a right side. Its neighbours are found along scan lines, which are parallel straight lines across the map: two
sides are adjacent where a scan line passes from one to the other without crossing another contour.
"""

from __future__ import annotations

import numpy as np

from ..geometry.lines import Lines, intersections
from ..ingest.origins import Origins
from ..runtime.arrays import grouped_quantile
from ..runtime.messages import as_height, join
from ..runtime.notices import MAX_PLACES
from .finding import Finding

#: Least number of scan lines that must find the same level next to a side for it to count as the adjacent level.
_MIN_SCAN_LINES = 3
#: Least fraction of all the scan lines that leave a side which must find that level.
_MIN_AGREEMENT = 0.6
#: Greatest difference in level, in contour intervals, between a contour that has a neighbour on one side only, such as
#: the ring around a summit, and that neighbour. A step of two is usual where the interval changes.
_MAX_ONE_SIDED_STEP = 2.5


def crossings(lines: Lines, one: np.ndarray, other: np.ndarray, contours: int, origins: Origins) -> list[Finding]:
    """Find the pairs of contours that cross or touch although their levels differ.

    The first `contours` of the `lines` are contours, and the rest are ignored. Only the pairs of segments ``one[i]``
    and ``other[i]`` are tested, which the caller has found to be close. `origins` names the features.
    """
    starts, line = lines.segments, lines.line[lines.segments]
    level = lines.xyz[starts, 2]
    differ = (level[one] != level[other]) & (np.maximum(line[one], line[other]) < contours)
    one, other, xy, _ = intersections(lines, one[differ], other[differ])
    if not len(one):
        return []
    details = [
        as_height(level[a]) + " meets " + as_height(level[b]) + f" of {origins.label(lines.origins[line[b]])}"
        for a, b in zip(one[:MAX_PLACES], other, strict=False)
    ]
    subject = "pair of contours crosses or touches", "pairs of contours cross or touch"
    rest = " at different heights. Unless there is a cliff, a line or its height is wrong."
    return [Finding("crossing", subject, rest, origins.places(lines.origins[line[one]], xy, details), len(one))]


def misfit_contours(
    contours: Lines, adjacent: tuple[np.ndarray, np.ndarray], unpaired: np.ndarray, interval: float, origins: Origins
) -> tuple[list[Finding], np.ndarray]:
    """Find the contours whose level does not fit between those of their neighbours.

    Side ``2 * line`` is a line's left and ``2 * line + 1`` its right. `adjacent` holds the pairs of sides that follow
    each other along a scan line, in both orders. `unpaired` counts, for each side, the scan lines that gave no pair
    because they ended on the data's hull or were unreliable. `origins` names the features.

    Returns the findings, among them any on levels that repeat, and the indices of the wrong contours, worst first.
    """
    levels = contours.levels
    side, opposite = adjacent
    side, opposite = side[side >> 1 != opposite >> 1], opposite[side >> 1 != opposite >> 1]
    adjacent_level = grouped_quantile(side, levels[opposite >> 1], 2 * len(levels), 0.5)
    agreeing = levels[opposite >> 1] == adjacent_level[side]
    support, total = (np.bincount(sides, minlength=len(adjacent_level)) for sides in (side[agreeing], side))
    # Counting the unpaired scan lines keeps a contour across unmapped ground from being taken for a neighbour.
    adjacent_level[(support < _MIN_SCAN_LINES) | (support < _MIN_AGREEMENT * (total + unpaired))] = np.nan
    neighbour = _most_frequent(side[agreeing], opposite[agreeing], len(adjacent_level))
    repeated = repeated_levels(contours, np.where(np.isnan(adjacent_level), -1, neighbour), interval, origins)
    rise = (adjacent_level.reshape(-1, 2) - levels[:, None]) / interval
    near, far = np.fmin(*np.abs(rise).T), np.fmax(*np.abs(rise).T)
    # A contour is wrong if both its neighbours are higher, or both lower, and one is two intervals or more away. It is
    # also wrong if it repeats one neighbour's level, while a level is missing between it and the other.
    wrong = (rise[:, 0] * rise[:, 1] > 0) & (far > 1.5)
    wrong |= (near == 0) & (far > 1.5) & _is_regular_level(adjacent_level.reshape(-1, 2).mean(axis=1), levels, interval)
    one_sided = (total.reshape(-1, 2) < _MIN_SCAN_LINES).any(axis=1)
    wrong |= (
        one_sided
        & (far > _MAX_ONE_SIDED_STEP)
        & _skips_levels(levels, np.fmax(*adjacent_level.reshape(-1, 2).T), interval)
    )
    # One wrong line makes its neighbours look wrong too, but less so.
    misfit = np.where(wrong, near + far, 0.0)
    worst_neighbour = np.zeros(len(levels))
    np.maximum.at(
        worst_neighbour, side[agreeing & wrong[side >> 1]] >> 1, misfit[opposite[agreeing & wrong[side >> 1]] >> 1]
    )
    wrong = np.flatnonzero(wrong & (misfit >= worst_neighbour))
    if not len(wrong):
        return repeated, wrong
    wrong = wrong[np.argsort(-misfit[wrong], kind="stable")]
    details = [
        as_height(levels[k])
        + " beside "
        + join(" and ", (as_height(z) for z in np.unique(adjacent_level[2 * k : 2 * k + 2]) if not np.isnan(z)))
        for k in wrong[:MAX_PLACES]
    ]
    middles = contours.xyz[(contours.first[wrong] + contours.last[wrong]) // 2]
    subject, rest = ("contour does", "contours do"), " not fit the heights of the neighbouring contours."
    places = origins.places(contours.origins[wrong], middles, details)
    return [Finding("contour_height", subject, rest, places, len(wrong), contours.origins[wrong]), *repeated], wrong


def _most_frequent(side: np.ndarray, opposite: np.ndarray, count: int) -> np.ndarray:
    """Return for each of `count` sides the one that it is most often paired with, or -1."""
    pairs, times = np.unique(side.astype(np.int64) * count + opposite, return_counts=True)
    pairs = pairs[np.lexsort((times, pairs // count))]
    pairs = pairs[np.diff(pairs // count, append=-1) != 0]
    found = np.full(count, -1)
    found[pairs // count] = pairs % count
    return found


def _is_regular_level(heights: np.ndarray, levels: np.ndarray, interval: float) -> np.ndarray:
    """Return a mask of the `heights` that are a whole number of intervals from the map's lowest level."""
    return np.abs(((heights - levels.min()) / interval + 0.5) % 1 - 0.5) < 1e-3


def _skips_levels(levels: np.ndarray, adjacent_level: np.ndarray, interval: float) -> np.ndarray:
    """Return a mask of the contours whose step to the adjacent level is too large for the map's own series of levels.

    The steps of depth contours often grow with depth, so a step of many intervals need not be wrong. It is wrong if it
    passes over two or more of the map's levels, or is over five times the next step in the series.
    """
    distinct = np.unique(levels)
    own, other = (
        np.searchsorted(distinct, levels),
        np.searchsorted(distinct, np.nan_to_num(adjacent_level, nan=distinct[0])),
    )
    further = distinct[np.clip(2 * other - own, 0, len(distinct) - 1)]
    return (np.abs(own - other) > 2) | (
        np.abs(levels - adjacent_level) > 5 * np.maximum(np.abs(adjacent_level - further), interval)
    )


# The check that finds contour levels which repeat down one slope, as when they were rounded to whole numbers.
#
# Side ``2 * line`` is a contour's left and ``2 * line + 1`` its right. Two contours of one level are rightly neighbours
# across a ridge or a valley, but then the ground beyond both is lower, or beyond both higher. A *run* is two or more
# neighbours of one level that have the level below on one side and the level above on the other.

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
