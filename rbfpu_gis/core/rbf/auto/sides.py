"""Patches that barriers cut into sides, each of which has a stencil and a fit of its own.

A *patch* is a disc with a local fit, a *site* is a data point, and a *stencil* is the sites of one fit: the nearest,
and then *rings* of sparser ones. `barriers` explains sides and their codes. A patch near barriers has more *candidate*
sites than a stencil holds, and each side takes those that lie on it. Sites on the barriers are searched for apart from
the others, because they are often much denser and would crowd them out. Arrays are for p patches with c candidates
each, or for s sides.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...runtime.arrays import ranges
from ..backend import Backend, load_backend
from ..barriers import Barriers, BarrierSearch, PatchBarriers
from ..blend import PartialSum, Query, sum_by_target
from ..cover import Cover
from ..local import PatchFits
from ..sites import Sites
from ..stencil import NEAREST, RINGS, VOID_RINGS, RingSearch, Stencils
from .calming import DISC_PLACES
from .fitter import AutoFitter

#: A patch is near barriers if one is within this many of its radii, which is about as far as its stencil reaches.
_BARRIER_REACH = 5.0
#: The rings of candidates on the barriers, in the form of `stencil.RINGS`.
_BARRIER_RINGS = ((0, 12, 6),)
#: Further rings for patches whose candidates lie mostly in one direction, so that the other side gets some too. More
#: would bridge wider voids beside a barrier, but every barrier within their reach must be tested.
_FAR_RINGS = ((-2, 20, 12), (-3, 20, 12))
#: The candidates lie mostly in one direction if the mean of their unit vectors is longer than this. For a half plane
#: it is 0.64.
_ONE_SIDED = 0.5
#: A site lies in the other direction if it is within this many radians of it.
_OPPOSITE = 1.3
#: The number of nearest sites off the barriers that are candidates however many barriers lie as near.
_ALWAYS_IN_REACH = 16
#: The most sites in a side's stencil. More cost cubically, and gain little.
_STENCIL_SIZE = 44
#: The same for patches in voids, where errors are largest.
_VOID_STENCIL_SIZE = 64
#: Either is raised to leave room for this many sites beyond the disc, so that a dense line does not hide the next.
_BEYOND_DISC = 16
#: If a side has more candidates than that, it takes them from four lists in these proportions: the nearest and the
#: ring sites off the barriers, and the nearest and the ring sites on them.
_PROPORTIONS = (8, 4, 6, 3)
#: A side with fewer sites than this cannot estimate its own error variance, and adds the variance of all candidates.
_MIN_FOR_VARIANCE = 6


class SideSearch:
    """Finds the `barriers` and the candidate `sites` around the patches of `cover`.

    `off_barrier` searches the sites that are not on barriers, and `on_barrier` (n,) marks the others. The attribute
    `near_barriers` (p,) marks the patches that must be fitted side by side.
    """

    def __init__(
        self, barriers: Barriers, sites: Sites, on_barrier: np.ndarray, off_barrier: RingSearch, cover: Cover
    ) -> None:
        self._barriers, self._sites = BarrierSearch(barriers), sites
        self._off_barrier, self._on_barrier = off_barrier, RingSearch(sites, np.flatnonzero(on_barrier))
        self.near_barriers = self._barriers.distances(cover.centres) < _BARRIER_REACH * cover.radii

    def batch(self, patches: Cover, fitter: AutoFitter, backend: str) -> DividedBatch:
        """Return the `patches` as a batch. Either all or none of them should be in voids."""
        centres, radii, in_void = patches.centres, patches.radii, patches.in_void.all()
        levels = patches.levels(np.arange(len(radii)))
        rings = VOID_RINGS if in_void else RINGS
        off = self._off_barrier.members(centres, levels, rings)
        offsets = self._offsets(centres, off)
        mean_direction = (offsets / (np.abs(offsets) + 1e-300)).sum(axis=1) / np.maximum(1, (off >= 0).sum(axis=1))
        rows = np.flatnonzero((np.abs(mean_direction) > _ONE_SIDED) & (self._barriers.distances(centres) < 2 * radii))
        if len(rows):
            far = self._off_barrier.members(centres[rows], levels[rows], rings + _FAR_RINGS)[:, off.shape[1] :]
            # Only sites in the other direction are kept. At the edge of the data there are none, which saves time.
            opposite = np.abs(np.angle(self._offsets(centres[rows], far) / -mean_direction[rows, None])) < _OPPOSITE
            off = np.pad(off, ((0, 0), (0, far.shape[1])), constant_values=-1)
            off[rows, off.shape[1] - far.shape[1] :] = np.where(opposite, far, -1)
        on = self._on_barrier.members(centres, levels, _BARRIER_RINGS)
        to_off, to_on = np.abs(self._offsets(centres, off)), np.abs(self._offsets(centres, on))
        # The candidates end where those off the barriers do, unless there are too few of those to fill a stencil.
        reach = (to_off if off.shape[1] > NEAREST else np.hstack([to_off, to_on])).max(axis=1)
        least = np.maximum(radii, to_off[:, :_ALWAYS_IN_REACH].max(axis=1, initial=0))
        reach = np.maximum(self._barriers.affordable_reach(centres, reach), least)
        members = np.where(np.hstack([to_off, to_on]) <= reach[:, None], np.hstack([off, on]), -1)
        barriers = self._barriers.around(centres, radii, reach)
        size = _VOID_STENCIL_SIZE if in_void else _STENCIL_SIZE
        return DividedBatch(fitter, backend, self._sites, members, off.shape[1], size, centres, radii, barriers)

    def _offsets(self, centres: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the offsets (p, c) of the sites `members` from the `centres`, as complex numbers. Padding gives 0."""
        positions = self._sites.points.view(complex)[:, 0]
        return (positions[members] - centres.view(complex)) * (members >= 0)


@dataclass(frozen=True)
class DividedBatch:
    """Some patches near barriers, with all that is needed to fit their sides.

    Attributes
    ----------
    backend
        A name for `load_backend`.
    members : (p, c)
        The candidates, as indices of the `sites`, with -1 for padding. The first `off_barrier` columns are sites off
        the barriers, and the rest are on them. Each part has the nearest sites first, and then its rings.
    size
        The most sites in a side's stencil.
    centres : (p, 2)
    radii : (p,)
    """

    fitter: AutoFitter
    backend: str
    sites: Sites
    members: np.ndarray
    off_barrier: int
    size: int
    centres: np.ndarray
    radii: np.ndarray
    barriers: PatchBarriers

    def fit(self) -> PatchFits:
        """Fit the side of each patch on which its centre lies."""
        return self._fit_sides(*self._centre_sides())

    def centre_stencils(self) -> tuple[Stencils, Stencils]:
        """Return the stencils of the sides on which the centres lie, with and without the sites on barriers."""
        return self._stencils(*self._centre_sides(), load_backend(self.backend))[:2]

    def partial_sum(self, query: Query) -> PartialSum:
        """Fit the sides that hold targets of the `query`, and return what they add to the blend."""
        backend = load_backend(self.backend)
        starts, indices, offsets = query.inside.pairs(self.centres, self.radii)
        if not len(indices):
            return PartialSum.empty(query)
        pair, codes, shares = self.barriers.sides_of_targets(starts, offsets, backend)
        patch = np.repeat(np.arange(len(self.radii)), np.diff(starts))[pair]
        order, starts, patch, codes = _sort_by_side(patch, codes)
        sides, pair = self._fit_sides(patch, codes), pair[order]
        offsets = np.take(offsets, pair, axis=1)
        weights = shares[order] * sides.weights(starts, offsets)
        return sum_by_target(sides, starts, indices[pair], offsets, weights, query.with_std, backend)

    def portable(self) -> DividedBatch:
        """Return the same batch with only the sites that it uses, to send to another process."""
        sites, members = self.sites.used_by(self.members)
        return replace(self, sites=sites, members=members)

    def _centre_sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of each patch, and the code of its centre's side, which is always 0."""
        return np.arange(len(self.radii)), np.zeros(len(self.radii), np.uint64)

    def _fit_sides(self, patch: np.ndarray, codes: np.ndarray) -> PatchFits:
        """Fit the sides with these `codes` (s,) of the patches with the indices `patch` (s,)."""
        backend = load_backend(self.backend)
        stencils, tuning, found = self._stencils(patch, codes, backend)
        used = self.barriers.sides_of_places(self.radii[:, None, None] * DISC_PLACES, backend)[patch] == codes[:, None]
        sides = self.fitter.fit_sides(self.centres[patch], self.radii[patch, None], stencils, tuning, used, backend)
        few = np.flatnonzero(found < _MIN_FOR_VARIANCE)
        candidates = self.members[patch[few]]
        sides.fits.variance[few] += self.sites.values[candidates].var(axis=1, where=candidates >= 0)
        # The sites of a narrow side may be almost collinear, and a plane through them can be absurdly steep.
        values = np.where(stencils.present, stencils.values, stencils.values[:, :1])
        low, high = values.min(axis=1), values.max(axis=1)
        return replace(sides, limits=(2 * low - high, 2 * high - low))

    def _stencils(
        self, patch: np.ndarray, codes: np.ndarray, backend: Backend
    ) -> tuple[Stencils, Stencils, np.ndarray]:
        """Return the sides' stencils, the same without the sites on barriers, and how many candidates each side has.

        A side without any candidate takes them from all the sides.
        """
        around = Stencils.gather(self.sites, self.centres, self.members)
        own, ignored = self.barriers.sides_of_data(around.offsets, backend)
        on_side = around.present[patch] & ((own[patch] ^ codes[:, None]) & ~ignored[patch] == 0)
        found = on_side.sum(axis=1)
        on_side[found == 0] = around.present[patch[found == 0]]

        # A candidate's rank is its place in its list over that list's proportion. Those in the disc are always taken.
        off, end = self.off_barrier, self.members.shape[1]
        lists = pairwise([0, min(NEAREST, off), off, min(off + NEAREST, end), end])
        rank = np.empty(on_side.shape, np.float32)
        for (start, stop), proportion in zip(lists, _PROPORTIONS, strict=True):
            rank[:, start:stop] = on_side[:, start:stop].cumsum(axis=1, dtype=np.int16) / np.float32(proportion)
        x, y = around.offsets.transpose(2, 0, 1)
        in_disc = (x * x + y * y < self.radii[:, None] ** 2)[patch] & on_side
        rank[in_disc], rank[~on_side] = 0, np.inf
        sizes = np.maximum(self.size, in_disc.sum(axis=1) + _BEYOND_DISC)
        crowded = np.flatnonzero(on_side.sum(axis=1) > sizes)
        order = np.argsort(rank[crowded], axis=1, kind="stable")
        on_side[crowded[:, None], order] &= np.arange(end) < sizes[crowded, None]

        centres, members = self.centres[patch], _compact(self.members[patch], on_side)
        stencils = Stencils.gather(self.sites, centres, members)
        counts = on_side[:, :off].sum(axis=1)
        tuning = stencils.without(np.arange(members.shape[1]) >= counts[:, None])
        return stencils, tuning, found


def _compact(members: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the `wanted` entries of each row of `members`, moved to the front and padded with -1."""
    counts = wanted.sum(axis=1)
    compact = np.full((len(members), counts.max()), -1)
    compact[np.arange(counts.max()) < counts[:, None]] = members[wanted]
    return compact


def _sort_by_side(patch: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sort entries by side, given the `patch` and the side code of each.

    Returns the order, where each side starts in it (s + 1,), and each side's patch and code. Consecutive entries are
    mostly on one side, so it is the runs of such entries that are sorted.
    """
    heads = _run_heads(patch, codes)
    by_side = np.lexsort((codes[heads], patch[heads]))
    heads, lengths = heads[by_side], np.diff(heads, append=len(patch))[by_side]
    first = _run_heads(patch[heads], codes[heads])
    starts = np.append((np.cumsum(lengths) - lengths)[first], len(patch))
    return ranges(heads, lengths), starts, patch[heads[first]], codes[heads[first]]


def _run_heads(patch: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return the index at which each run of entries with the same patch and code starts."""
    return np.flatnonzero(np.append(True, (patch[1:] != patch[:-1]) | (codes[1:] != codes[:-1])))
