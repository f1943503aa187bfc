"""The partition of unity: Shepard's average of the local fits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np

from .local import PatchFits
from .targets import Targets


@dataclass(frozen=True)
class Query:
    """Targets in the unit cube's coordinates, and the box that the patches cover.

    A target outside the box takes the weights of the nearest place in it. The local fits are followed for a `margin`
    beyond the box, and from there on the surface is level.
    """

    targets: Targets
    low: np.ndarray
    high: np.ndarray
    margin: float
    with_std: bool

    @cached_property
    def inside(self) -> Targets:
        return self.targets.clipped(self.low, self.high)

    @cached_property
    def followed(self) -> Targets | None:
        """The places where the fits are evaluated, if they are not those of the weights."""
        return self.targets.clipped(self.low - self.margin, self.high + self.margin) if self.margin else None


@dataclass(frozen=True)
class PartialSum:
    """What some patches add to the targets from number `start` on: weights, weighted values and weighted variances."""

    start: int
    sums: np.ndarray


def partial_sum(patches: PatchFits, query: Query, backend: ModuleType) -> PartialSum:
    starts, numbers, offsets = query.inside.pairs(patches.centres, patches.radii)
    if not len(numbers):
        return PartialSum(0, np.zeros((3 if query.with_std else 2, 0)))
    weights = patches.weight(np.einsum("ik,ik->k", offsets, offsets) * np.repeat(patches.radii**-2.0, np.diff(starts)))
    if query.followed is not None:
        offsets = offsets + (query.followed.coordinates(numbers) - query.inside.coordinates(numbers))
    terms = [weights, weights * patches.fits.evaluate(backend, starts, offsets)]
    if query.with_std:
        # Overlapping patches partial their data, so their errors are far from independent, and averaging gains nothing.
        terms.append(weights * patches.fits.error_variance(backend, starts, offsets))
    first = int(numbers.min())
    numbers = numbers - first
    return PartialSum(first, np.array([np.bincount(numbers, term) for term in terms]))


class Blend:
    """The running sums of one query."""

    def __init__(self, query: Query) -> None:
        self._sums = np.zeros((3 if query.with_std else 2, query.targets.size))

    def add(self, partial: PartialSum) -> None:
        self._sums[:, partial.start : partial.start + partial.sums.shape[1]] += partial.sums

    def result(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Values and standard errors; NaN for the targets that were not wanted."""
        with np.errstate(invalid="ignore"):
            means = self._sums[1:] / self._sums[0]
        return means[0], np.sqrt(means[1]) if len(means) > 1 else None
