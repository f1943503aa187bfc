"""The NumPy backend, which defines the five functions that a backend has.

All work on p patches of n nodes in m dimensions: `nodes` is (p, n, m), and `noise` and `values` are (p, n). A patch's
matrix A is its kernel between the nodes, plus the trend's prior covariance, plus `noise` on the diagonal. Where A is
not positive definite in floating point, the results hold NaN.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy.linalg import lapack

from ..kernels import Kernel, power_slopes, power_value, radial, raise_excess

#: The noise of a node that only pads its patch to the length of the others.
PADDING_NOISE = 1e100
#: What summing an expansion loses, as a share of a coefficient.
ROUNDING = 2e-15
#: Coefficients over this, for values from 0 to 1, would show that rounding as noise in a float32 DEM.
LARGEST_COEFFICIENT = 1e9
#: Matrix entries handled at a time: enough to hide the interpreter, few enough to stay in the cache.
_BLOCK = 60_000
#: Triangles up to this order go to LAPACK's general inverse, as NumPy has no triangular one.
_LEAF = 12


def solve(kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The coefficients ``A^-1 values``, as (p, n)."""
    n = nodes.shape[1]
    out = np.empty_like(values)
    for part in _blocks(nodes):
        for patch, factor in enumerate(_cholesky(_matrices(kernel.take(part), nodes[part], noise[part])), part.start):
            out[patch] = lapack.dpotrs(factor.T, values[patch])[0] if np.isfinite(factor[n - 1, n - 1]) else np.nan
    return out


def evaluate(
    kernel: Kernel,
    transforms: np.ndarray,
    nodes: np.ndarray,
    coefficients: np.ndarray,
    trend: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """Kernel expansion plus `trend` at `offsets` (m, k), of which ``starts[i]:starts[i + 1]`` belong to patch i."""
    out = np.empty(offsets.shape[1])
    step = max(1, _BLOCK // nodes.shape[1])
    for patch in range(len(nodes)):
        for start in range(starts[patch], starts[patch + 1], step):
            part = slice(start, min(start + step, starts[patch + 1]))
            at = transforms[patch].T @ offsets[:, part]
            out[part] = coefficients[patch] @ _between(kernel, patch, nodes[patch], at) + trend[patch, 1:] @ at
    return out + np.repeat(trend[:, 0], np.diff(starts))


def variance(
    kernel: Kernel,
    transforms: np.ndarray,
    nodes: np.ndarray,
    noise: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """The kriging variance ``k(x, x) - k' A^-1 k`` at the same places as `evaluate`; k includes the trend's prior."""
    out, trend = np.empty(offsets.shape[1]), kernel.trend_variance
    own = radial(kernel.code, np.zeros(len(nodes)), kernel.excess, kernel.rounding)
    step = max(1, _BLOCK // nodes.shape[1])
    for block in _blocks(nodes):
        whites = _invert(_cholesky(_matrices(kernel.take(block), nodes[block], noise[block])))
        for patch, white in enumerate(whites, block.start):
            for start in range(starts[patch], starts[patch + 1], step):
                part = slice(start, min(start + step, starts[patch + 1]))
                at = transforms[patch].T @ offsets[:, part]
                links = white @ (_between(kernel, patch, nodes[patch], at) + trend * (1 + nodes[patch] @ at))
                out[part] = own[patch] + trend * (1 + (at * at).sum(axis=0)) - np.einsum("ik,ik->k", links, links)
    return out


def likelihood(
    kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, nugget: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the slope and the curvature of a power kernel's likelihood are made of.

    The five derivatives D of A are by the power, by a stretch along x, by one along the diagonal, by the squared
    distance, and ``diag(nugget)``. Outside two dimensions the stretches are zero.

    Returns
    -------
    traces : (p, 5)
        ``trace(A^-1 D)``.
    gram : (p, 6, 6)
        ``V' A^-1 V``, where V has the columns ``D A^-1 values``, and then `values`.
    """
    traces, gram = np.zeros((len(nodes), 5)), np.empty((len(nodes), 6, 6))
    for part in _blocks(nodes):
        gaps = [axis[:, :, None] - axis[:, None, :] for axis in nodes[part].transpose(2, 0, 1)]
        squares = [gap * gap for gap in gaps]
        q, excess = sum(squares, kernel.rounding[part, None, None]), kernel.excess[part, None, None]
        log_q = np.log(q)
        raised = raise_excess(log_q, excess)
        matrix, (by_power, by_q) = power_value(q, raised, excess), power_slopes(q, log_q, raised, excess)
        white = _invert(_cholesky(_complete(matrix, kernel, nodes[part], noise[part])))
        inverse = white.transpose(0, 2, 1) @ white
        alpha = white.transpose(0, 2, 1) @ (white @ values[part, :, None])
        slopes = {0: by_power, 3: by_q}
        if len(gaps) == 2:
            slopes |= {1: by_q * (squares[0] - squares[1]), 2: 2.0 * by_q * gaps[0] * gaps[1]}
        columns = np.zeros((*alpha.shape[:2], 6))
        for k, slope in slopes.items():
            traces[part, k] = np.einsum("pij,pij->p", inverse, slope)
            columns[:, :, k : k + 1] = slope @ alpha
        traces[part, 4] = np.einsum("pii,pi->p", inverse, nugget[part])
        columns[:, :, 4], columns[:, :, 5] = nugget[part] * alpha[:, :, 0], values[part]
        columns = white @ columns
        gram[part] = columns.transpose(0, 2, 1) @ columns
    return traces, gram


def nested_errors(
    name: str, nodes: np.ndarray, noise: np.ndarray, values: np.ndarray, shapes: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The largest leave-one-out error, as (p, Q, P), for Q `shapes` and the first `sizes` (p, P, ascending) nodes.

    Rippa's formula gives the error at node i as ``c[i] / A^-1[i, i]``. A leading block of A has the leading block of
    W as its own, so that one factorisation serves every size. The rounding error is added, since a matrix
    that is singular to working precision can show any error by chance; and a coefficient's excess over the largest
    that is safe counts as an error too.
    """
    out = np.empty((len(nodes), len(shapes), sizes.shape[1]))
    kernel = Kernel.shaped(name, len(shapes))
    for patch, counts in enumerate(sizes):
        n = counts[-1]
        matrices = radial(kernel.code, _squared(nodes[patch, None, :n]) * shapes[:, None, None] ** 2, None, None)
        white = np.zeros_like(matrices)
        valid = np.empty(len(shapes), int)
        for k, matrix in enumerate(_complete(matrices, kernel, nodes[patch, None, :n], noise[patch, :n])):
            factor, broke = lapack.dpotrf(matrix, lower=True)
            valid[k] = good = broke - 1 if broke else n
            white[k, :good, :good] = lapack.dtrtri(factor[:good, :good], lower=True)[0]
        inside = np.arange(n) < counts[:, None]
        coefficients = (inside * (white @ values[patch, :n])[:, None, :]) @ white
        diagonal = inside.astype(float) @ (white * white)
        errors = np.abs(coefficients) * (1 / np.where(diagonal > 0, diagonal, np.inf) + ROUNDING)
        errors = np.maximum(errors, np.abs(coefficients) - LARGEST_COEFFICIENT)
        out[patch] = np.where(counts <= valid[:, None], errors.max(axis=2), np.nan)
    return out


def _between(kernel: Kernel, patch: int, nodes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """One patch's kernel between its `nodes` (n, m) and the targets `at` (m, k), as (n, k)."""
    squared = reduce(np.add, ((nodes[:, axis, None] - at[axis]) ** 2 for axis in range(len(at))))
    return radial(kernel.code, squared, kernel.excess[patch], kernel.rounding[patch])


def _blocks(nodes: np.ndarray) -> list[slice]:
    step = max(1, _BLOCK // nodes.shape[1] ** 2)
    return [slice(start, start + step) for start in range(0, len(nodes), step)]


def _squared(nodes: np.ndarray) -> np.ndarray:
    return reduce(np.add, ((axis[:, :, None] - axis[:, None, :]) ** 2 for axis in nodes.transpose(2, 0, 1)))


def _matrices(kernel: Kernel, nodes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    values = radial(kernel.code, _squared(nodes), kernel.excess[:, None, None], kernel.rounding[:, None, None])
    return _complete(values, kernel, nodes, noise)


def _complete(matrices: np.ndarray, kernel: Kernel, nodes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Add the trend and the noise to the kernel's values, in place."""
    if kernel.trend_variance:
        basis = np.concatenate([np.ones_like(nodes[:, :, :1]), nodes], axis=2)
        matrices += (kernel.trend_variance * basis) @ basis.transpose(0, 2, 1)
    np.einsum("pii->pi", matrices)[...] += noise
    return matrices


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([_cholesky(matrix[None]) for matrix in matrices])


def _invert(factors: np.ndarray) -> np.ndarray:
    """Invert lower triangles by halves, so that most of the work is matrix products."""
    n = factors.shape[1]
    if n <= _LEAF:
        return np.tril(np.linalg.inv(factors))
    half = n // 2
    out = np.zeros_like(factors)
    out[:, :half, :half] = first = _invert(factors[:, :half, :half])
    out[:, half:, half:] = second = _invert(factors[:, half:, half:])
    out[:, half:, :half] = -second @ (factors[:, half:, :half] @ first)
    return out
