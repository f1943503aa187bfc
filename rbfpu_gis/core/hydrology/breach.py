"""Opening the sinks of a raster by cutting valleys through their rims. `basins` explains the terms.

A sink's *channel* leads from its pit up to its pass, and from there downhill. Each pit gets a *water level*. The
channel is cut down to that level, and `fill` later raises the hollow to it. The level is the one that moves the least
ground within the leeway that the data gives. A sink that has no level within the leeway is one that the data shows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..runtime.feedback import Feedback
from .basins import Basins, Overflow, highest_downstream, lowest_of_each, running_minimum
from .leeway import Leeway, steepest_rise

#: The least distance, in cells, over which a cut fades out to each side. With less it shows as a trench.
_MIN_RADIUS = 2.5
#: The greatest such distance. The time grows with its square, and the raster's border must be as wide.
MAX_RADIUS = 12
#: Between those, the radius is the distance in which the ground there rises by this many times the cut's depth.
_RADIUS_PER_DEPTH = 1.5
#: The width of a cut with square sides that weighs as much against filling, in radii. With more, more is filled.
_CUT_WIDTH = 0.8
#: Just below a contour, a bank is lowered by at most this many times its depth below it. More is steeper there.
_BELOW_CONTOUR = 2.0
#: How far the banks of a cut may move a contour, in cells. With less, a cut between close contours shows as a trench.
_CONTOUR_SHIFT = 0.5
#: The fall of a channel along its cut, as a fraction of the cut's depth. More is steeper, but moves more ground.
_FALL = 0.25
#: The rounds in which only the deepest sink of a pond is kept, so that the others can drain to it. Then all are.
_CAREFUL_ROUNDS = 8
#: The least number of measured points that can show a hollow and its rim. Fewer are spot heights among contours.
_SURVEY_POINTS = 4
#: The number of times that the range of a water level is halved.
_BISECTIONS = 10
#: A height difference that stands in for zero as a divisor.
_TINY = 1e-30


@dataclass(frozen=True)
class _Channels:
    """The channels as a tree of `cells` (n,), ascending, with links from the indices `tails` to `heads`.

    `basins` (k,) are those that overflow, with the lowest pit first, and `sources` (k,) the indices of their pits.
    `owners` (n,) gives for each cell the position, in those two, of the lowest pit upstream.
    """

    cells: np.ndarray
    tails: np.ndarray
    heads: np.ndarray
    basins: np.ndarray
    sources: np.ndarray
    owners: np.ndarray

    def below(self, levels: np.ndarray, drops: np.ndarray | None = None) -> np.ndarray:
        """Return the height (n,) of water that starts from the pits at `levels` (k,), and falls by `drops` (n,)."""
        start = np.full(len(self.cells), np.inf)
        start[self.sources] = levels
        return running_minimum(start, self.tails, self.heads, drops=drops)

    def barrier(self, floors: np.ndarray) -> np.ndarray:
        """Return the height (n,) that water needs to get out if no cell may be cut below its floor."""
        return highest_downstream(floors, self.tails, self.heads)


def breach(z: np.ndarray, basins: Basins, kept: np.ndarray, leeway: Leeway, feedback: Feedback) -> np.ndarray:
    """Cut the channels into the raster `z` in place, and return `kept` with the basins added that cannot be opened."""
    flat, kept = z.ravel(), kept.copy()
    # Only a measured height, a contour, a lake or a TIN can show a hollow. Up to the lowest of those, it may be filled.
    unseen, evidence = leeway.band(basins.bottoms)[1], np.flatnonzero(leeway.measured | leeway.fixed)
    np.minimum.at(unseen, basins.labels[evidence], flat[evidence])
    # Likewise a rim between contours is only a guess, unless the basin has been surveyed. It may be cut to its band.
    surveyed = np.bincount(basins.labels[leeway.measured], minlength=len(basins)) >= _SURVEY_POINTS
    errors, rounds = np.full(z.size, -1, np.float32), 0
    while True:
        rounds += 1
        feedback.report(1 - 1 / rounds)
        overflow = basins.overflow(kept)
        channels = _find_channels(basins, overflow)
        cells, sources = channels.cells, channels.sources
        # Standard errors are slow to compute, and are needed only where the ground may have to move far.
        heights, bottoms = flat[cells], flat[cells[sources]]
        floors, ceilings = leeway.limits(z, cells, np.zeros(len(cells)))
        in_doubt = floors > bottoms[channels.owners]
        in_doubt[sources] |= overflow.level[channels.basins] > np.maximum(ceilings[sources], unseen[channels.basins])
        if len(unknown := cells[in_doubt & (errors[cells] < 0)]):
            errors[unknown] = leeway.errors(unknown)
        floors, ceilings = leeway.limits(z, cells, np.maximum(errors[cells], 0))
        if len(leeway.levels) > 1:
            is_guess = ~(surveyed[channels.basins[channels.owners]] | leeway.fixed[cells] | leeway.measured[cells])
            floors = np.where(is_guess, np.minimum(floors, leeway.band(heights)[0]), floors)
        floors = np.where(np.isin(cells, basins.pits[kept]), heights, floors)
        least, most = channels.barrier(floors)[sources], np.maximum(ceilings[sources], unseen[channels.basins])
        shown = channels.basins[least > most]
        if not len(shown):
            break
        kept[
            shown[lowest_of_each(overflow.level[shown], basins.bottoms[shown])] if rounds <= _CAREFUL_ROUNDS else shown
        ] = True
    # The bands yield to the other limits, since contours can pass between cell centres and leave a false barrier.
    low, high = leeway.band(heights)
    in_band = channels.barrier(np.maximum(low, floors))
    levels = np.minimum(np.maximum(_cheapest_levels(z, basins, overflow, channels), in_band[sources]), high[sources])
    level = channels.below(np.clip(levels, np.maximum(least, bottoms), most))
    depths, owners = np.maximum(heights - level, 0), channels.owners
    deepest, length = np.zeros(len(sources)), np.bincount(owners, depths > 0, len(sources))
    np.maximum.at(deepest, owners, depths)
    drops = (depths > 0) * (_FALL * deepest / np.maximum(length, 1))[owners]
    bed = np.maximum(channels.below(level[sources], drops), np.minimum(in_band, level))
    is_cut = (bed < heights) & ~leeway.fixed[cells]
    _cut(z, cells[is_cut], bed[is_cut], leeway)
    return kept


def _find_channels(basins: Basins, overflow: Overflow) -> _Channels:
    """Return the channels of all the basins that overflow. Each round of a loop follows them all by one cell."""
    receivers, open_basins = basins.receivers.copy(), np.flatnonzero(overflow.inner >= 0)
    open_basins = open_basins[np.argsort(basins.bottoms[open_basins], kind="stable")]
    here, previous = overflow.inner[open_basins], overflow.outer[open_basins]
    while len(here):  # The way from each pass down to its pit is reversed.
        receivers[here], following = previous, basins.receivers[here]
        here, previous = following[following != here], here[following != here]
    is_channel, here = np.zeros(len(receivers), bool), basins.pits[open_basins]
    while len(here):
        is_channel[here] = True
        here = receivers[here]
        here = here[~is_channel[here]]
    cells = np.flatnonzero(is_channel)
    tails = np.flatnonzero(receivers[cells] != cells)
    heads, sources = np.searchsorted(cells, receivers[cells[tails]]), np.searchsorted(cells, basins.pits[open_basins])
    ranks = np.full(len(cells), np.inf)
    ranks[sources] = np.arange(len(sources))
    return _Channels(cells, tails, heads, open_basins, sources, running_minimum(ranks, tails, heads).astype(np.intp))


def _cheapest_levels(z: np.ndarray, basins: Basins, overflow: Overflow, channels: _Channels) -> np.ndarray:
    """Return the water level of each pit at which the sum of the squared changes is least.

    At that level the volume that is filled equals the volume that is cut.
    """
    flat, slopes = z.ravel(), steepest_rise(z, channels.cells)
    count, position = len(channels.basins), np.zeros(len(basins), np.intp)
    position[channels.basins] = np.arange(count)
    wet = np.flatnonzero(flat < overflow.level.astype(flat.dtype)[basins.labels])
    hollow, pit, rim = flat[wet], position[basins.labels[wet]], flat[channels.cells]
    low, high = basins.bottoms[channels.basins].astype(float), overflow.level[channels.basins]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        filled = np.bincount(pit, np.maximum(middle[pit] - hollow, 0), count)
        depths = np.maximum(rim - middle[channels.owners], 0)
        cut = np.bincount(channels.owners, depths * _CUT_WIDTH * _radii(depths, slopes), count)
        low, high = np.where(filled < cut, middle, low), np.where(filled < cut, high, middle)
    return low


def _radii(depths: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the radii of cuts that are `depths` deep, where the ground rises by `slopes` per cell."""
    return np.clip(_RADIUS_PER_DEPTH * depths / np.maximum(slopes, _TINY), _MIN_RADIUS, MAX_RADIUS)


def _cut(z: np.ndarray, cells: np.ndarray, bed: np.ndarray, leeway: Leeway) -> None:
    """Lower the `cells` of `z` to `bed`, and their banks with them as far as bands and measured points allow."""
    flat = z.ravel()
    lowering = bank_lowering(flat, cells, bed, _radii(flat[cells] - bed, steepest_rise(z, cells)), z.shape[1])
    banks = np.flatnonzero((lowering > 0) & ~leeway.fixed)
    clearance = np.ones(len(banks))
    for step, distance in zip(*offsets_within(_MIN_RADIUS, z.shape[1]), strict=True):
        clearance = np.where(leeway.measured[banks + step], np.minimum(clearance, distance / _MIN_RADIUS), clearance)
    wanted = lowering[banks] * np.sin(np.pi / 2 * clearance) ** 2
    # The lowering fades out towards the contours on both sides, so that they hardly move and no step forms at them.
    (low, high), heights = leeway.band(flat[banks]), flat[banks]
    room = np.minimum(heights - low, _BELOW_CONTOUR * (np.where(high < leeway.z_range[1], high, np.inf) - heights))
    room = np.maximum(room + _CONTOUR_SHIFT * steepest_rise(z, banks), _TINY)
    flat[banks] -= wanted / (1 + (wanted / room) ** 4) ** 0.25
    flat[cells] = np.minimum(flat[cells], bed)


# Spreading a change in a channel's height over its banks, so that it makes a valley and not a trench.


def offsets_within(radius: float, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps in flat index to the cells nearer than `radius`, in rows `width` long, and their distances."""
    reach = math.ceil(radius) - 1
    rows, cols = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    distances = np.hypot(rows, cols)
    return (rows * width + cols)[distances < radius], distances[distances < radius]


def bank_lowering(
    z: np.ndarray,
    cells: np.ndarray,
    heights: np.ndarray,
    radii: np.ndarray,
    width: int,
    locate: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """Return how far to lower each of the heights `z` (n,) when the distinct `cells` (k,) are cut down to `heights`.

    The lowering fades to zero at each cell's radius, in cells, and takes no bank below the cut. `cells` are flat
    indices in rows `width` long. `locate` turns such indices into those of `z`, if that holds only some cells.
    """
    order = np.argsort(-radii, kind="stable")
    cells, heights, radii = cells[order], heights[order], radii[order]
    depths, lowering = z[locate(cells)] - heights, np.zeros_like(z)
    for step, distance in zip(*offsets_within(radii.max(initial=1.0), width), strict=True):
        near = slice(np.searchsorted(-radii, -distance))
        banks = locate(cells[near] + step)
        wanted = (1 - (distance / radii[near]) ** 2) ** 2 * np.minimum(depths[near], z[banks] - heights[near])
        lowering[banks] = np.fmax(lowering[banks], wanted)
    return lowering
