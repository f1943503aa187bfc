"""The NumPy backend, which defines the six functions that every backend has.

All but `crossings` work on p *patches* (local fits) of n *nodes* (data points) in m dimensions. `nodes` is (p, n, m),
and `noise` and `values` are (p, n). A patch's matrix A is its kernel between the nodes, plus the prior covariance of
the linear trend, plus `noise` on the diagonal. L is the Cholesky factor of A. Where A is not positive definite in
floating point, the results are NaN.

*Targets* are the k places where patches are evaluated. They are given as `offsets` (m, k) from their patch's centre, of
which ``starts[i]:starts[i + 1]`` belong to patch i. `transforms` (p, m, m) map offsets to the nodes' coordinates.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy.linalg import lapack

from ..kernels import Kernel, power_derivatives, power_value, radial, raise_excess

#: The noise variance of a node that only pads its patch to the length of the others. It removes the node's influence.
PADDING_NOISE = 1e100
#: The round-off error of summing a kernel expansion, as a fraction of a coefficient.
ROUND_OFF = 2e-15
#: The largest safe coefficient for values from 0 to 1. With larger ones, that round-off shows in float32 results.
LARGEST_COEFFICIENT = 1e9
#: The matrix entries that are handled at a time. More spend less time in the interpreter, but leave the cache.
_BLOCK = 60_000
#: Triangular matrices up to this order are inverted by LAPACK's general inverse, since NumPy has no triangular one.
_LEAF = 12


def solve(kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the coefficients ``A^-1 values``, as (p, n)."""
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
    """Return the values (k,) at the targets: the kernels times `coefficients` (p, n), plus `trend` (p, m + 1)."""
    out = np.empty(offsets.shape[1])
    step = max(1, _BLOCK // nodes.shape[1])
    for patch in range(len(nodes)):
        for start in range(starts[patch], starts[patch + 1], step):
            part = slice(start, min(start + step, starts[patch + 1]))
            at = transforms[patch].T @ offsets[:, part]
            out[part] = (
                coefficients[patch] @ _kernel_to_targets(kernel, patch, nodes[patch], at) + trend[patch, 1:] @ at
            )
    return out + np.repeat(trend[:, 0], np.diff(starts))


def variance(
    kernel: Kernel,
    transforms: np.ndarray,
    nodes: np.ndarray,
    noise: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """Return the kriging variance ``K(x, x) - K(x)' A^-1 K(x)`` at the targets, as (k,).

    K includes the trend's prior.
    """
    out, trend = np.empty(offsets.shape[1]), kernel.trend_variance
    at_zero = radial(kernel.code, np.zeros(len(nodes)), kernel.excess, kernel.tip_squared)
    step = max(1, _BLOCK // nodes.shape[1])
    for block in _blocks(nodes):
        inverse_factors = _invert_triangles(_cholesky(_matrices(kernel.take(block), nodes[block], noise[block])))
        for patch, inverse_factor in enumerate(inverse_factors, block.start):
            for start in range(starts[patch], starts[patch + 1], step):
                part = slice(start, min(start + step, starts[patch + 1]))
                at = transforms[patch].T @ offsets[:, part]
                whitened = inverse_factor @ (
                    _kernel_to_targets(kernel, patch, nodes[patch], at) + trend * (1 + nodes[patch] @ at)
                )
                out[part] = (
                    at_zero[patch] + trend * (1 + (at * at).sum(axis=0)) - np.einsum("ik,ik->k", whitened, whitened)
                )
    return out


def likelihood(
    kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, nugget: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms from which the score and the information of a power kernel's likelihood are computed.

    They involve five derivatives D of A: by the power, by anisotropy along the x axis, by anisotropy along the
    diagonal, by the squared distance, and by the logarithm of the noise, which is ``diag(nugget)``. `nugget` (p, n) is
    the part of `noise` that is being estimated. The derivatives by anisotropy are zero unless m is 2.

    Returns
    -------
    traces : (p, 5)
        ``trace(A^-1 D)`` for each D.
    gram : (p, 6, 6)
        ``V' A^-1 V``, where the columns of V are ``D A^-1 values`` for each D, and then `values`.
    """
    traces, gram = np.zeros((len(nodes), 5)), np.empty((len(nodes), 6, 6))
    for part in _blocks(nodes):
        differences = [axis[:, :, None] - axis[:, None, :] for axis in nodes[part].transpose(2, 0, 1)]
        squares = [difference * difference for difference in differences]
        q, excess = sum(squares, kernel.tip_squared[part, None, None]), kernel.excess[part, None, None]
        log_q = np.log(q)
        raised = raise_excess(log_q, excess)
        matrix, (by_power, by_q) = power_value(q, raised, excess), power_derivatives(q, log_q, raised, excess)
        inverse_factor = _invert_triangles(_cholesky(_add_trend_and_noise(matrix, kernel, nodes[part], noise[part])))
        inverse = inverse_factor.transpose(0, 2, 1) @ inverse_factor
        alpha = inverse_factor.transpose(0, 2, 1) @ (inverse_factor @ values[part, :, None])
        derivatives = {0: by_power, 3: by_q}
        if len(differences) == 2:
            derivatives |= {1: by_q * (squares[0] - squares[1]), 2: 2.0 * by_q * differences[0] * differences[1]}
        columns = np.zeros((*alpha.shape[:2], 6))
        for k, derivative in derivatives.items():
            traces[part, k] = np.einsum("pij,pij->p", inverse, derivative)
            columns[:, :, k : k + 1] = derivative @ alpha
        traces[part, 4] = np.einsum("pii,pi->p", inverse, nugget[part])
        columns[:, :, 4], columns[:, :, 5] = nugget[part] * alpha[:, :, 0], values[part]
        columns = inverse_factor @ columns
        gram[part] = columns.transpose(0, 2, 1) @ columns
    return traces, gram


def leave_one_out_errors(
    name: str, nodes: np.ndarray, noise: np.ndarray, values: np.ndarray, shapes: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Return the largest leave-one-out error of each patch for each candidate, as (p, Q, P).

    A candidate is the kernel `name` with one of Q `shapes`, on the first nodes up to one of P ascending `sizes` (p, P).

    Rippa's formula gives the error at node i as ``c[i] / A^-1[i, i]``, where c are the coefficients. The inverse factor
    of a leading block of A is the leading block of ``L^-1``, so one factorisation serves every size. Round-off is added
    to the error, because a matrix that is singular to working precision can show any error by chance. A coefficient's
    excess over `LARGEST_COEFFICIENT` also counts as an error.
    """
    out = np.empty((len(nodes), len(shapes), sizes.shape[1]))
    kernel = Kernel.shaped(name, len(shapes))
    for patch, counts in enumerate(sizes):
        n = counts[-1]
        matrices = radial(
            kernel.code, _squared_distances(nodes[patch, None, :n]) * shapes[:, None, None] ** 2, None, None
        )
        inverse_factor = np.zeros_like(matrices)
        valid = np.empty(len(shapes), int)
        for k, matrix in enumerate(_add_trend_and_noise(matrices, kernel, nodes[patch, None, :n], noise[patch, :n])):
            factor, failed_at = lapack.dpotrf(matrix, lower=True)
            valid[k] = good = failed_at - 1 if failed_at else n
            inverse_factor[k, :good, :good] = lapack.dtrtri(factor[:good, :good], lower=True)[0]
        inside = np.arange(n) < counts[:, None]
        coefficients = (inside * (inverse_factor @ values[patch, :n])[:, None, :]) @ inverse_factor
        diagonal = inside.astype(float) @ (inverse_factor * inverse_factor)
        errors = np.abs(coefficients) * (1 / np.where(diagonal > 0, diagonal, np.inf) + ROUND_OFF)
        errors = np.maximum(errors, np.abs(coefficients) - LARGEST_COEFFICIENT)
        out[patch] = np.where(counts <= valid[:, None], errors.max(axis=2), np.nan)
    return out


def crossings(
    segment_starts: np.ndarray,
    segments: np.ndarray,
    bits: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the segments that the straight paths from the origin to the places at `offsets` (2, k) cross.

    Patch i has the rows ``segment_starts[i]:segment_starts[i + 1]`` of `segments` (s, 4) and `bits` (s,). A row holds x
    and y of a segment's two ends, which run anticlockwise around the origin. A segment owns its first end alone, so a
    path through a vertex of a line crosses the line once.

    Returns
    -------
    crossed : (k,) uint64
        The exclusive or of the bits of the segments that each path crosses.
    touched : (k,) uint64
        The inclusive or of the bits of the segments that are within `tolerance` of each place.
    """
    crossed, touched = np.zeros((2, offsets.shape[1]), np.uint64)
    for patch in np.flatnonzero(np.diff(segment_starts) * np.diff(starts)):
        rows = slice(segment_starts[patch], segment_starts[patch + 1])
        ax, ay, bx, by = segments[rows].T[:, :, None]
        own, squared = bits[rows, None], (bx - ax) ** 2 + (by - ay) ** 2
        area, slack = ax * by - ay * bx, tolerance * np.sqrt(squared)
        step = max(1, _BLOCK // len(own))
        for start in range(starts[patch], starts[patch + 1], step):
            part = slice(start, min(start + step, starts[patch + 1]))
            x, y = offsets[:, part]
            after_first, after_last = ax * y - ay * x, bx * y - by * x
            inward = area + after_last - after_first
            crossed[part] = np.bitwise_xor.reduce(own * ((after_first >= 0) & (after_last < 0) & (inward < 0)))
            row, column = np.nonzero(np.abs(inward) <= slack)
            if len(row):
                along = (x[column] - ax[row, 0]) * (bx - ax)[row, 0] + (y[column] - ay[row, 0]) * (by - ay)[row, 0]
                within = (along >= -slack[row, 0]) & (along <= squared[row, 0] + slack[row, 0])
                np.bitwise_or.at(touched, start + column[within], own[row[within], 0])
    return crossed, touched


def _kernel_to_targets(kernel: Kernel, patch: int, nodes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return one patch's kernel between its `nodes` (n, m) and the targets `at` (m, k), as (n, k)."""
    squared = reduce(np.add, ((nodes[:, axis, None] - at[axis]) ** 2 for axis in range(len(at))))
    return radial(kernel.code, squared, kernel.excess[patch], kernel.tip_squared[patch])


def _blocks(nodes: np.ndarray) -> list[slice]:
    """Return slices of the patches whose matrices together have about `_BLOCK` entries."""
    step = max(1, _BLOCK // nodes.shape[1] ** 2)
    return [slice(start, start + step) for start in range(0, len(nodes), step)]


def _squared_distances(nodes: np.ndarray) -> np.ndarray:
    """Return the squared distances (p, n, n) between each patch's nodes."""
    return reduce(np.add, ((axis[:, :, None] - axis[:, None, :]) ** 2 for axis in nodes.transpose(2, 0, 1)))


def _matrices(kernel: Kernel, nodes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the matrices A, as (p, n, n)."""
    values = radial(
        kernel.code, _squared_distances(nodes), kernel.excess[:, None, None], kernel.tip_squared[:, None, None]
    )
    return _add_trend_and_noise(values, kernel, nodes, noise)


def _add_trend_and_noise(matrices: np.ndarray, kernel: Kernel, nodes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Turn the kernel's values (p, n, n) into the matrices A in place, and return them."""
    if kernel.trend_variance:
        basis = np.concatenate([np.ones_like(nodes[:, :, :1]), nodes], axis=2)
        matrices += (kernel.trend_variance * basis) @ basis.transpose(0, 2, 1)
    np.einsum("pii->pi", matrices)[...] += noise
    return matrices


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factors (p, n, n). That of a matrix that is not positive definite is all NaN."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([_cholesky(matrix[None]) for matrix in matrices])


def _invert_triangles(factors: np.ndarray) -> np.ndarray:
    """Return the inverses of lower triangular matrices.

    It splits them in halves, so most of the work is matrix products.
    """
    n = factors.shape[1]
    if n <= _LEAF:
        return np.tril(np.linalg.inv(factors))
    half = n // 2
    out = np.zeros_like(factors)
    out[:, :half, :half] = first = _invert_triangles(factors[:, :half, :half])
    out[:, half:, half:] = second = _invert_triangles(factors[:, half:, half:])
    out[:, half:, :half] = -second @ (factors[:, half:, :half] @ first)
    return out
