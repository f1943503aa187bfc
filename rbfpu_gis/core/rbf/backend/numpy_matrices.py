"""Stacks of small matrices for the NumPy backend: kernels, Cholesky factors and their inverses.

There are p *patches* (local fits) in m dimensions. Each has n `nodes` (p, n, m), and is wanted at k `places` (p, m, k).
The power kernel and its derivatives are those of `kernels`, rearranged to work in place. There ``q = r ** 2`` is the
squared distance plus `tip_squared`.

`work` is four arrays (p, n, k), which a function overwrites and in which it returns its results. The caller reuses
them, because new memory is slow at its first use. Sums and differences of a row and a column are written as matrix
products, which BLAS computes three times as fast as NumPy broadcasts them.
"""

from __future__ import annotations

import numpy as np

from ..kernels import POWER, Kernel, radial

#: The least `tip_squared` at which q is taken from ``|a|^2 - 2 a.b + |b|^2``, for nodes near the unit ball. That is
#: five times as fast as from the differences, but has a round-off error of about 1e-15, which must be far below q.
_MIN_TIP_TO_EXPAND = 1e-6


def squared_distances(nodes: np.ndarray, places: np.ndarray, work: np.ndarray) -> np.ndarray:
    """Return the squared distances in ``work[0]``, from the differences of the coordinates."""
    left, right = np.ones((*nodes.shape[:2], 2)), np.full((len(places), 2, places.shape[2]), -1.0)
    for axis in range(nodes.shape[2]):
        left[:, :, 1], right[:, 0] = nodes[:, :, axis], places[:, axis]
        differences = np.matmul(left, right, out=work[min(axis, 1)])
        np.square(differences, out=differences)
        if axis:
            np.add(work[0], differences, out=work[0])
    return work[0]


def kernel_matrices(kernel: Kernel, nodes: np.ndarray, places: np.ndarray, work: np.ndarray) -> np.ndarray:
    """Return the kernel's values (p, n, k), in ``work[0]`` or in a new array."""
    if kernel.code != POWER:
        return radial(kernel.code, squared_distances(nodes, places, work), None, None)
    q, logarithm = _q_and_logarithm(kernel, nodes, places, work)
    raised = np.exp(logarithm, out=logarithm)
    raised -= 1.0
    q *= raised
    q *= 1.0 / kernel.excess[:, None, None]
    return q


def kernel_sums(
    kernel: Kernel, nodes: np.ndarray, places: np.ndarray, weights: np.ndarray, work: np.ndarray
) -> np.ndarray:
    """Return `weights` (p, 1, n) times the kernel's values, as (p, 1, k)."""
    if kernel.code != POWER:
        return weights @ kernel_matrices(kernel, nodes, places, work)
    q, logarithm = _q_and_logarithm(kernel, nodes, places, work)
    raised = np.exp(logarithm, out=logarithm)
    raised *= q
    return (weights @ raised - weights @ q) / kernel.excess[:, None, None]


def power_matrices(kernel: Kernel, nodes: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the power kernel between the nodes, and its derivatives by the excess and by q, in ``work[:3]``."""
    q, by_excess = _q_and_logarithm(kernel, nodes, nodes.transpose(0, 2, 1), work)
    by_q, reciprocal = np.exp(by_excess, out=work[2]), 1.0 / kernel.excess[:, None, None]
    by_excess *= by_q
    by_q -= 1.0
    by_excess -= by_q
    q *= reciprocal
    by_excess *= q
    by_excess *= reciprocal
    values = np.multiply(q, by_q, out=q)
    by_q *= reciprocal + 0.5
    by_q += 0.5
    return values, by_excess, by_q


def add_trend(matrices: np.ndarray, kernel: Kernel, nodes: np.ndarray, places: np.ndarray, work: np.ndarray) -> None:
    """Add the prior covariance of the linear trend to the kernel's values (p, n, k). It overwrites only ``work[3]``."""
    if kernel.trend_variance:
        left = np.concatenate([np.ones_like(nodes[:, :, :1]), nodes], axis=2)
        right = kernel.trend_variance * np.concatenate([np.ones_like(places[:, :1]), places], axis=1)
        matrices += np.matmul(left, right, out=work[3])


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factors (p, n, n). That of a matrix that is not positive definite is all NaN."""
    try:
        # The matrices are symmetric, and their transposes are already in LAPACK's order.
        return np.linalg.cholesky(matrices.transpose(0, 2, 1))
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([cholesky(matrix[None]) for matrix in matrices])


def invert_triangles(factors: np.ndarray) -> np.ndarray:
    """Return the inverses of lower triangular matrices (p, n, n), which overwrite them.

    NumPy has no triangular inverse. This starts from the inverses of the diagonal's entries, and joins neighbouring
    blocks in pairs until one is left, so all the work is matrix products.
    """
    count, n, _ = factors.shape
    diagonal = np.einsum("pii->pi", factors)
    reciprocals = 1.0 / diagonal
    np.negative(factors, out=factors)
    diagonal[...] = reciprocals
    for half in (2**level for level in range((n - 1).bit_length())):
        pairs, rest = divmod(n, 2 * half)
        if pairs:
            grid = factors[:, : n - rest, : n - rest].reshape(count, pairs, 2 * half, pairs, 2 * half)
            _join(np.einsum("pkikj->pkij", grid), half)
        if rest > half:
            _join(factors[:, -rest:, -rest:], half)
    return factors


def _join(blocks: np.ndarray, half: int) -> None:
    """Complete the inverses of triangular `blocks` in place.

    The two parts of their diagonal, before and after row `half`, are already inverted, and the rest is negated.
    """
    product = np.multiply if half == 1 else np.matmul
    corner = blocks[..., half:, :half]
    corner[...] = product(blocks[..., half:, half:], product(corner, blocks[..., :half, :half]))


def _q_and_logarithm(
    kernel: Kernel, nodes: np.ndarray, places: np.ndarray, work: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return q in ``work[0]``, and ``log(r ** excess)`` in ``work[1]``."""
    sharp = kernel.tip_squared < _MIN_TIP_TO_EXPAND
    if sharp.all():
        q = squared_distances(nodes, places, work)
        q += kernel.tip_squared[:, None, None]
    else:
        q = _expanded_q(kernel, nodes, places, work[0])
        if sharp.any():
            exact = squared_distances(nodes[sharp], places[sharp], work[1:, : sharp.sum()])
            q[sharp] = np.add(exact, kernel.tip_squared[sharp, None, None], out=exact)
    logarithm = np.log(q, out=work[1])
    logarithm *= 0.5 * kernel.excess[:, None, None]
    return q, logarithm


def _expanded_q(kernel: Kernel, nodes: np.ndarray, places: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Return q in `out`, as one matrix product."""
    count, n, m = nodes.shape
    left, right = np.ones((count, m + 2, n)), np.ones((count, m + 2, places.shape[2]))
    left[:, :m], right[:, :m] = nodes.transpose(0, 2, 1), -2 * places
    left[:, m] = np.einsum("pin,pin->pn", left[:, :m], left[:, :m]) + kernel.tip_squared[:, None]
    right[:, m + 1] = np.einsum("pik,pik->pk", places, places)
    return np.matmul(left.transpose(0, 2, 1), right, out=out)
