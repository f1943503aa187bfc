"""The radial kernels, and the weights that blend local fits.

There are six kernels with a shape parameter, and the *power kernel*, which is essentially ``r ** power``. Its *excess*
is ``power - 2``. Its tip at distance 0 is rounded off by using ``q = r ** 2 = distance ** 2 + tip_squared``. These
definitions run on arrays and on SIMD vectors alike. For speed, each backend also rearranges the power kernel.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..options.surface import SHAPE_KERNELS

#: The codes by which compiled loops select a kernel. The first six are in the order of SHAPE_KERNELS.
IMQ, MATERN_C2, MATERN_C4, GAUSSIAN, WENDLAND_C2, WENDLAND_C4, POWER = range(7)
#: The code of each kernel that has a shape parameter, by its name.
CODES = {name: code for code, name in enumerate(SHAPE_KERNELS)}

#: The prior variance of the linear trend that accompanies a power kernel, for nodes within the unit ball. It makes the
#: matrix positive definite. More leaves the trend freer, but costs digits of precision.
TREND_VARIANCE = 200.0
#: The least size of the excess, by which the power kernel divides. At this it is the thin-plate spline to about 0.1%.
_MIN_EXCESS = 1e-3
#: Added to squared distances so that their logarithm is finite.
_MIN_TIP_SQUARED = 1e-40
#: Turns a binary logarithm into a natural one.
_LOG_2 = float(np.log(2))


class Kernel(NamedTuple):
    """The kernel of each of p patches (local fits).

    `code` selects the kernel. `excess` and `tip_squared` are (p,), and only the power kernel uses them. Any shape
    parameter or anisotropy is already part of the coordinates.
    """

    code: int
    excess: np.ndarray
    tip_squared: np.ndarray

    @classmethod
    def shaped(cls, name: str, count: int) -> Kernel:
        """Return the kernel `name`, one of those with a shape parameter, for `count` patches."""
        return cls(CODES[name], np.ones(count), np.zeros(count))

    @classmethod
    def power(cls, power: np.ndarray, tip_radius: np.ndarray) -> Kernel:
        """Return the power kernels with the exponents `power` (p,), rounded off within `tip_radius` (p,)."""
        excess = power - 2.0
        return cls(POWER, np.where(np.abs(excess) < _MIN_EXCESS, _MIN_EXCESS, excess), tip_radius**2 + _MIN_TIP_SQUARED)

    @property
    def trend_variance(self) -> float:
        """The prior variance of the linear trend, which only the power kernel has."""
        return TREND_VARIANCE if self.code == POWER else 0.0

    def take(self, patches: np.ndarray | slice) -> Kernel:
        """Return the kernels of some of the patches."""
        return Kernel(self.code, self.excess[patches], self.tip_squared[patches])


def radial(code: int, squared: Any, excess: Any, tip_squared: Any) -> Any:
    """Return the value of the kernel `code` at the `squared` distances."""
    if code == POWER:
        q = squared + tip_squared
        return power_value(q, np.exp2(log2_raised(q, excess)), excess)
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
    """Return Wendland's C2 function, which is zero from a distance `r` of 1."""
    rest = np.maximum(1.0 - r, 0.0)
    rest = rest * rest
    return rest * rest * (1.0 + 4.0 * r)


def wendland_weight(squared: np.ndarray) -> np.ndarray:
    """Return the paper's blending weight. `squared` is the square of the distance divided by the patch's radius."""
    return wendland_c2(np.sqrt(squared))


def biweight(squared: np.ndarray) -> np.ndarray:
    """Return the blending weight ``(1 - squared) ** 2``, for the same argument as `wendland_weight`.

    Neighbouring patches blend across twice the width that they do with Wendland's weight, which hides seams.
    """
    rest = np.maximum(1.0 - squared, 0.0)
    return rest * rest


def log2_raised(q: Any, excess: Any) -> Any:
    """Return the binary logarithm of ``r ** excess``, where ``q = r ** 2``. Compiled powers are fastest in base 2."""
    return np.log2(q) * (0.5 * excess)


def power_value(q: Any, raised: Any, excess: Any) -> Any:
    """Return the power kernel, ``(r ** (2 + excess) - r ** 2) / excess``, where `raised` is ``r ** excess``.

    The linear trend absorbs the term ``r ** 2``. With that term the family runs smoothly from ``-r`` through
    ``r ** 2 log r`` to ``r ** 3``.
    """
    return (raised - 1.0) * q * (1.0 / excess)


def power_derivatives(q: Any, logarithm: Any, raised: Any, excess: Any) -> tuple[Any, Any]:
    """Return the derivatives of `power_value` by `excess` and by `q`. `logarithm` is that of `log2_raised`."""
    ratio = (raised - 1.0) * (1.0 / excess)
    return ((_LOG_2 / excess) * logarithm * raised - ratio) * q * (1.0 / excess), ratio + 0.5 * raised
