"""The radial functions. Both backends run these very definitions, on arrays or on SIMD vectors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..options.surface import SHAPE_KERNELS

IMQ, MATERN_C2, MATERN_C4, GAUSSIAN, WENDLAND_C2, WENDLAND_C4, POWER = range(7)
CODES = {name: code for code, name in enumerate(SHAPE_KERNELS)}

#: Prior variance of the linear trend that comes with a power kernel, for nodes within the unit ball. It makes the
#: matrix positive definite. More leaves the trend freer and costs digits.
TREND_VARIANCE = 200.0
#: The power kernel divides by ``power - 2``. This far from 2 it is the thin-plate spline to about 0.1%.
_LEAST_EXCESS = 1e-3
#: Added to squared distances so that their logarithm is finite.
_LEAST_ROUNDING = 1e-40


class Kernel(NamedTuple):
    """The kernel of each of p patches, on coordinates that already include its shape and anisotropy.

    `excess` and `rounding` are (p,) and matter to POWER alone: see `power_value`.
    """

    code: int
    excess: np.ndarray
    rounding: np.ndarray

    @classmethod
    def shaped(cls, name: str, count: int) -> Kernel:
        return cls(CODES[name], np.ones(count), np.zeros(count))

    @classmethod
    def power(cls, power: np.ndarray, core: np.ndarray) -> Kernel:
        """``r ** power``, with its tip rounded off within a distance `core`."""
        excess = power - 2.0
        return cls(POWER, np.where(np.abs(excess) < _LEAST_EXCESS, _LEAST_EXCESS, excess), core**2 + _LEAST_ROUNDING)

    @property
    def trend_variance(self) -> float:
        return TREND_VARIANCE if self.code == POWER else 0.0

    def take(self, patches: np.ndarray | slice) -> Kernel:
        return Kernel(self.code, self.excess[patches], self.rounding[patches])


def radial(code: int, squared: Any, excess: Any, rounding: Any) -> Any:
    """The kernel at `squared` distances."""
    if code == POWER:
        q = squared + rounding
        return power_value(q, raise_excess(np.log(q), excess), excess)
    if code == IMQ:
        return 1.0 / np.sqrt(1.0 + squared)
    if code == GAUSSIAN:
        return np.exp(0.0 - squared)
    r = np.sqrt(squared)
    if code == MATERN_C2:
        return np.exp(0.0 - r) * (1.0 + r)
    if code == MATERN_C4:
        return np.exp(0.0 - r) * (1.0 + r + squared / 3.0)
    if code == WENDLAND_C2:
        return wendland_c2(r)
    rest = np.maximum(1.0 - r, 0.0)
    cube = rest * rest * rest
    return cube * cube * (1.0 + 6.0 * r + squared * (35.0 / 3.0))


def wendland_c2(r: Any) -> Any:
    rest = np.maximum(1.0 - r, 0.0)
    rest = rest * rest
    return rest * rest * (1.0 + 4.0 * r)


def wendland_weight(squared: np.ndarray) -> np.ndarray:
    """The paper's weight for blending, at `squared` distances over the patch's radius."""
    return wendland_c2(np.sqrt(squared))


def biweight(squared: np.ndarray) -> np.ndarray:
    """A weight that hands over from patch to patch across twice the width, which averages more and hides seams."""
    rest = np.maximum(1.0 - squared, 0.0)
    return rest * rest


def raise_excess(log_q: Any, excess: Any) -> Any:
    """``r ** excess``, from the logarithm of ``q = r ** 2``."""
    return np.exp(log_q * (0.5 * excess))


def power_value(q: Any, raised: Any, excess: Any) -> Any:
    """``(r ** (2 + excess) - r ** 2) / excess``.

    A linear trend absorbs the ``r ** 2``. With it the family runs smoothly from -r through r ** 2 log r to r ** 3.
    """
    return (raised - 1.0) * q * (1.0 / excess)


def power_slopes(q: Any, log_q: Any, raised: Any, excess: Any) -> tuple[Any, Any]:
    """The derivatives of `power_value` by `excess` and by `q`."""
    ratio = (raised - 1.0) * (1.0 / excess)
    return (0.5 * log_q * raised - ratio) * q * (1.0 / excess), ratio + 0.5 * raised
