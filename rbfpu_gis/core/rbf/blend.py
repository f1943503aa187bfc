"""The partition of unity: the weighted average of the local fits, by Shepard's method.

A *patch* is a ball with a local fit and a weight that falls to zero at its rim. *Targets* are the k places where the
surface is evaluated. Patches are added batch by batch, so they need not all be in memory at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .backend import Backend
from .local import PatchFits
from .targets import Targets


@dataclass(frozen=True)
class Query:
    """A request for the surface at `targets`, and for its standard error if `with_std`.

    Coordinates are those of the unit cube, and the patches cover the box from `low` to `high`. A target outside that
    box takes the weights of the nearest place in it. The local fits are extrapolated for a `margin` beyond the box, and
    from there outwards the surface is constant.
    """

    targets: Targets
    low: np.ndarray
    high: np.ndarray
    margin: float
    with_std: bool

    @cached_property
    def inside(self) -> Targets:
        """The targets clipped to the box, which is where the weights are evaluated."""
        return self.targets.clipped(self.low, self.high)

    @cached_property
    def extrapolated(self) -> Targets | None:
        """The targets clipped to the box with its margin, which is where the fits are evaluated.

        None if there is no margin.
        """
        return self.targets.clipped(self.low - self.margin, self.high + self.margin) if self.margin else None


@dataclass(frozen=True)
class PartialSum:
    """What some patches add to consecutive targets, from index `start` on.

    The rows of `sums` are the weights, the weighted values and, if they were asked for, the weighted variances.
    """

    start: int
    sums: np.ndarray

    @classmethod
    def empty(cls, query: Query) -> PartialSum:
        """Return the sum of patches that hold none of the `query`'s targets."""
        return cls(0, np.zeros((3 if query.with_std else 2, 0)))


def partial_sum(patches: PatchFits, query: Query, backend: Backend) -> PartialSum:
    """Return what these `patches` add to the targets of the `query`."""
    starts, indices, offsets = query.inside.pairs(patches.centres, patches.radii)
    if not len(indices):
        return PartialSum.empty(query)
    weights = patches.weights(starts, offsets)
    if query.extrapolated is not None:
        offsets = offsets + (query.extrapolated.coordinates(indices) - query.inside.coordinates(indices))
    return sum_by_target(patches, starts, indices, offsets, weights, query.with_std, backend)


def sum_by_target(
    patches: PatchFits,
    starts: np.ndarray,
    indices: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    with_std: bool,
    backend: Backend,
) -> PartialSum:
    """Evaluate the `patches` at `offsets` (m, k), and add up the results with `weights` (k,) by target.

    `indices` (k,) are the targets, of which ``starts[i]:starts[i + 1]`` belong to patch i.
    """
    values = patches.fits.evaluate(backend, starts, offsets)
    if patches.limits is not None:
        low, high = (np.repeat(limit, np.diff(starts)) for limit in patches.limits)
        values = np.clip(values, low, high)
    terms = [weights, weights * values]
    if with_std:
        # Variances are averaged like values. Overlapping patches share their data, so their errors do not cancel.
        terms.append(weights * patches.fits.error_variance(backend, starts, offsets))
    first = int(indices.min())
    indices = indices - first
    return PartialSum(first, np.array([np.bincount(indices, term) for term in terms]))


class Blend:
    """The running sums of one query."""

    def __init__(self, query: Query) -> None:
        self._sums = np.zeros((3 if query.with_std else 2, query.targets.size))

    def add(self, partial: PartialSum) -> None:
        """Add the contribution of some patches."""
        self._sums[:, partial.start : partial.start + partial.sums.shape[1]] += partial.sums

    def result(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the values (k,), and the standard errors (k,) or None. Targets that no added patch reached are NaN."""
        with np.errstate(invalid="ignore"):
            means = self._sums[1:] / self._sums[0]
        return means[0], np.sqrt(means[1]) if len(means) > 1 else None
