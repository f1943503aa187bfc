"""What the caller knows about its points: their errors, and hints for the kernel.

Each point belongs to a *group*, numbered from 1 to 127, and a `GroupTable` describes each group. Number 0 marks the
padding in arrays of points. Only the method "auto" uses errors and hints.

A *patch* is one local fit, and its *stencil* is the points that it is fitted to. A patch is *tuned* if its kernel is
chosen by likelihood. Other patches follow the hints, each in proportion to the fraction of the stencil that carries it.
Groups with equal hints count together.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

#: The group of all points when the caller gives no groups.
DEFAULT_GROUP = 1


@dataclass(frozen=True)
class PowerHint:
    """A preferred exponent for the kernel ``r ** power``.

    A patch moves towards `power` by `weight` times the fraction of its stencil with this hint, and at most all the way.
    """

    power: float
    weight: float


@dataclass(frozen=True)
class ElongationHint:
    """A preference for a kernel that is elongated along the gradient of the stencil's least-squares plane.

    `log_ratio` is the logarithm of the axis ratio where the values lie on that plane. The elongation is halved where
    the squared gradient is `fading` times the variance of the residuals, with the stencil's radius as unit of length.
    """

    log_ratio: float
    fading: float


@dataclass(frozen=True)
class UnresolvedVariation:
    """Variation of the surface that the points do not reveal, which only the predicted standard error includes.

    `deviation` is its standard deviation, in the values' unit. The standard error is then multiplied by `factor`.
    """

    deviation: float
    factor: float


@dataclass(frozen=True)
class PointGroup:
    """What is known about the points of one group.

    Attributes
    ----------
    error
        The standard error of the values. None means the data set's noise, which is the option ``smoothing`` if that is
        given, and is otherwise estimated.
    tunes_kernel
        Whether the points are a fair sample of the surface's roughness. A patch is tuned if most of its points are.
    precedence
        Points at one position merge into one, which joins the group with the highest precedence.
    power, elongation
        Hints for the kernel of patches that are not tuned.
    extra_error
        A further standard error that counts in the predicted standard error, but not in the fit. If it is infinite, the
        points steer the surface without making it more certain.
    unresolved
        What the points add to the predicted standard error around them.
    fills_voids
        Whether the caller places these points in the voids of the data. If any group in the table does, patches in
        voids do not get larger stencils.
    on_barrier
        Whether the points are samples along barriers (see `barriers`). If the interpolant has barriers, these points
        never tune a kernel, and do not count against the points that may.
    outlier
        Whether the points are probably wrong. They are fitted only by the patches that contain them, with the linear
        kernel, so that they do not bend the surface farther away.
    """

    error: float | None = None
    tunes_kernel: bool = False
    precedence: int = 0
    power: PowerHint | None = None
    elongation: ElongationHint | None = None
    extra_error: float = 0.0
    unresolved: UnresolvedVariation | None = None
    fills_voids: bool = False
    on_barrier: bool = False
    outlier: bool = False

    def in_unit(self, unit: float) -> PointGroup:
        """Return the same group for values that were divided by `unit`."""
        return replace(
            self,
            error=None if self.error is None else self.error / unit,
            extra_error=self.extra_error / unit,
            unresolved=self.unresolved and replace(self.unresolved, deviation=self.unresolved.deviation / unit),
        )


class GroupTable:
    """The `groups` by number, and their properties as arrays that a group number indexes.

    `untuned_power` is the kernel's exponent in patches that are not tuned, before any hint. The attributes `powers`,
    `elongations` and `unresolved` pair each distinct hint with a boolean array of the groups that carry it.
    """

    def __init__(self, groups: Mapping[int, PointGroup], untuned_power: float = 2.0) -> None:
        self.groups, self.untuned_power = dict(groups), untuned_power
        self.size = max(groups) + 1
        rows = [groups.get(number, PointGroup(error=0.0)) for number in range(self.size)]
        self.stated_variance = np.array([row.error or 0.0 for row in rows]) ** 2
        self.has_noise = np.array([row.error is None for row in rows])
        self.tunes_kernel = np.array([row.tunes_kernel for row in rows])
        self.precedence = np.array([row.precedence for row in rows])
        self.extra_variance = np.array([row.extra_error**2 for row in rows])
        self.on_barrier = np.array([row.on_barrier for row in rows])
        self.outlier = np.array([row.outlier for row in rows])
        self.fills_voids = any(row.fills_voids for row in rows)
        self.powers: list[tuple[PowerHint, np.ndarray]] = _distinct([row.power for row in rows])
        self.elongations: list[tuple[ElongationHint, np.ndarray]] = _distinct([row.elongation for row in rows])
        self.unresolved: list[tuple[UnresolvedVariation, np.ndarray]] = _distinct([row.unresolved for row in rows])

    def in_unit(self, unit: float) -> GroupTable:
        """Return the same table for values that were divided by `unit`."""
        return GroupTable({number: group.in_unit(unit) for number, group in self.groups.items()}, self.untuned_power)


def _distinct(hints: list[Any]) -> list[tuple[Any, np.ndarray]]:
    """Return each distinct hint other than None, with a boolean array of the places where it occurs."""
    return [(hint, np.array([own == hint for own in hints])) for hint in dict.fromkeys(hints) if hint is not None]


#: The table for plain measurements, which share one unknown noise.
DEFAULT_TABLE = GroupTable({DEFAULT_GROUP: PointGroup(tunes_kernel=True)})
