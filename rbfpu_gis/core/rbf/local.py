"""The local fits that every method produces: a kernel expansion plus a linear trend for each patch.

A *patch* is a ball within which one fit is used, and its *nodes* are the data points of that fit. Arrays are for p
patches of n nodes in m dimensions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import take_rows
from .backend import Backend
from .kernels import Kernel


@dataclass(frozen=True)
class LocalFits:
    """The fits of p patches, each in its own coordinates ``u = (x - centre) @ transform``.

    Attributes
    ----------
    transforms : (p, m, m)
    nodes : (p, n, m)
        The nodes in those coordinates.
    noise : (p, n)
        What is added to the kernel matrix's diagonal when the error variance is computed.
    coefficients : (p, n)
        The factor on each node's kernel.
    trend : (p, m + 1)
        The constant, and then the gradient by u.
    variance : (p,)
        The factor that makes the kernel the covariance of a Gaussian process.
    """

    kernel: Kernel
    transforms: np.ndarray
    nodes: np.ndarray
    noise: np.ndarray
    coefficients: np.ndarray
    trend: np.ndarray
    variance: np.ndarray

    def take(self, patches: np.ndarray | slice) -> LocalFits:
        """Return the fits of some of the patches."""
        kernel, *arrays = vars(self).values()
        return LocalFits(kernel.take(patches), *(array[patches] for array in arrays))

    def evaluate(self, backend: Backend, starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the values (k,) at `offsets` (m, k).

        Those in ``starts[i]:starts[i + 1]`` are from patch i's centre.
        """
        return backend.evaluate(
            self.kernel, self.transforms, self.nodes, self.coefficients, self.trend, starts, offsets
        )

    def error_variance(self, backend: Backend, starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the kriging variance (k,) of the noise-free surface, at the same places as `evaluate`."""
        relative = backend.variance(self.kernel, self.transforms, self.nodes, self.noise, starts, offsets)
        return np.fmax(relative, 0.0) * np.repeat(self.variance, np.diff(starts))


@dataclass(frozen=True)
class PatchFits:
    """Fitted patches, with their `centres` (p, m) and `radii` (p,).

    `weight` gives the blending weight from the squared distance over the squared radius, and is multiplied by any
    `factors` (p,). `columns` holds the parameters that each patch chose, as arrays (p,) by name. `limits`,
    if given, are the least and greatest values (p,) that the fits may return.
    """

    centres: np.ndarray
    radii: np.ndarray
    weight: Callable[[np.ndarray], np.ndarray]
    fits: LocalFits
    columns: dict[str, np.ndarray]
    limits: tuple[np.ndarray, np.ndarray] | None = None
    factors: np.ndarray | None = None

    def take(self, patches: np.ndarray) -> PatchFits:
        """Return some of the patches."""
        columns = {name: column[patches] for name, column in self.columns.items()}
        limits = self.limits and (self.limits[0][patches], self.limits[1][patches])
        centres, radii, factors = take_rows((self.centres, self.radii, self.factors), patches)
        return PatchFits(centres, radii, self.weight, self.fits.take(patches), columns, limits, factors)

    def weights(self, starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the blending weights (k,) at `offsets` (m, k), of which ``starts[i]:starts[i + 1]`` are patch i's."""
        counts = np.diff(starts)
        weights = self.weight(np.einsum("ik,ik->k", offsets, offsets) * np.repeat(self.radii**-2.0, counts))
        return weights if self.factors is None else weights * np.repeat(self.factors, counts)


def solve_with_jitter(
    backend: Backend, kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients (p, n), and the `noise` (p, n) with which they were found.

    Wherever a matrix is singular in floating point, ever more jitter is added to its diagonal until it can be solved.
    """
    coefficients, noise = backend.solve(kernel, nodes, noise, values), noise.copy()
    for jitter in 10.0 ** np.arange(-14, 5, 2):
        failed = np.flatnonzero(~np.isfinite(coefficients).all(axis=1))
        if not len(failed):
            break
        noise[failed] += jitter
        coefficients[failed] = backend.solve(kernel.take(failed), nodes[failed], noise[failed], values[failed])
    return coefficients, noise
