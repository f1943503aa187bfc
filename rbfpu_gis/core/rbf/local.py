"""The local approximants that every method ends in: a kernel expansion and a linear trend per patch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from .kernels import Kernel


@dataclass(frozen=True)
class LocalFits:
    """The approximants of p patches, each in its own coordinates ``u = offset from the centre @ transform``.

    Attributes
    ----------
    transforms : (p, m, m)
    nodes : (p, n, m)
    noise, coefficients : (p, n)
        The diagonal to add to the kernel matrix for the error variance, and the solution.
    trend : (p, m + 1)
        The constant, then the slopes by u.
    variance : (p,)
        The kernel's factor, read as the covariance of a Gaussian process.
    """

    kernel: Kernel
    transforms: np.ndarray
    nodes: np.ndarray
    noise: np.ndarray
    coefficients: np.ndarray
    trend: np.ndarray
    variance: np.ndarray

    def take(self, patches: np.ndarray | slice) -> LocalFits:
        kernel, *arrays = vars(self).values()
        return LocalFits(kernel.take(patches), *(array[patches] for array in arrays))

    def evaluate(self, backend: ModuleType, starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The values at `offsets` (m, k), of which ``starts[i]:starts[i + 1]`` are from patch i's centre."""
        return backend.evaluate(
            self.kernel, self.transforms, self.nodes, self.coefficients, self.trend, starts, offsets
        )

    def error_variance(self, backend: ModuleType, starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The kriging variance of the noise-free surface at the same places."""
        shares = backend.variance(self.kernel, self.transforms, self.nodes, self.noise, starts, offsets)
        return np.fmax(shares, 0.0) * np.repeat(self.variance, np.diff(starts))


@dataclass(frozen=True)
class PatchFits:
    """Fitted patches: their supports and weight, their approximants, and `columns` of what each chose."""

    centres: np.ndarray
    radii: np.ndarray
    weight: Callable[[np.ndarray], np.ndarray]
    fits: LocalFits
    columns: dict[str, np.ndarray]


def solve_with_jitter(
    backend: ModuleType, kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the noise that it took: more is added wherever a matrix is singular in floating point."""
    coefficients, noise = backend.solve(kernel, nodes, noise, values), noise.copy()
    for jitter in 10.0 ** np.arange(-14, 5, 2):
        failed = np.flatnonzero(~np.isfinite(coefficients).all(axis=1))
        if not len(failed):
            break
        noise[failed] += jitter
        coefficients[failed] = backend.solve(kernel.take(failed), nodes[failed], noise[failed], values[failed])
    return coefficients, noise
