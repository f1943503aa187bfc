"""The NumPy backend, which defines the six functions that every backend has.

All but `crossings` work on p *patches* (local fits) of n *nodes* (data points) in m dimensions. `nodes` is (p, n, m),
and `noise` and `values` are (p, n). A patch's matrix A is its kernel between the nodes, plus the prior covariance of
the linear trend, plus `noise` on the diagonal. L is the Cholesky factor of A. Where A is not positive definite in
floating point, the results are NaN.

*Targets* are the k places where patches are evaluated. They are given as `offsets` (m, k) from their patch's centre, of
which ``starts[i]:starts[i + 1]`` belong to patch i. `transforms` (p, m, m) map offsets to the nodes' coordinates.

Threads take turns at Python's interpreter lock between NumPy's calls, and a turn costs about as much as a short call.
So each call here works on a block of many patches, and in place where it can.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from ...runtime.arrays import ranges, take_rows
from ...runtime.parallel import chunks
from ..kernels import Kernel, radial
from .numpy_matrices import (
    add_trend,
    cholesky,
    invert_triangles,
    kernel_matrices,
    kernel_sums,
    power_matrices,
    squared_distances,
)

#: The noise variance of a node that only pads its patch to the length of the others. It removes the node's influence.
PADDING_NOISE = 1e100
#: The round-off error of summing a kernel expansion, as a fraction of a coefficient.
ROUND_OFF = 2e-15
#: The largest safe coefficient for values from 0 to 1. With larger ones, that round-off shows in float32 results.
LARGEST_COEFFICIENT = 1e9
#: The matrix entries that are handled at a time. More spend less time in the interpreter, but leave the cache.
_BLOCK = 250_000
#: Patches are evaluated together if they have at least this fraction of the targets of the one with most, to which
#: they are padded. A smaller fraction wastes more work on padding, and a larger one makes more calls.
_LIKE_COUNT = 0.75


def solve(kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the coefficients ``A^-1 values``, as (p, n)."""
    out = np.full_like(values, np.nan)
    for part, work in _blocks(nodes):
        factors = _factorise(kernel.take(part), nodes[part], noise[part], work)
        for row in np.flatnonzero(np.isfinite(factors[:, -1, -1])).tolist():
            out[part.start + row] = lapack.dpotrs(factors[row].T, values[part.start + row])[0]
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
    for patches, targets, work in _target_blocks(starts, nodes.shape[1]):
        at = _transformed(transforms[patches], offsets, targets)
        sums = kernel_sums(kernel.take(patches), nodes[patches], at, coefficients[patches, None], work)
        out[targets] = (sums + trend[patches, None, 1:] @ at)[:, 0] + trend[patches, :1]
    return out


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
    for block, work in _blocks(nodes):
        inverse_factors = invert_triangles(_factorise(kernel.take(block), nodes[block], noise[block], work))
        for rows, targets, spare in _target_blocks(starts[block.start : block.stop + 1], nodes.shape[1]):
            patches = block.start + rows
            at = _transformed(transforms[patches], offsets, targets)
            covariances = kernel_matrices(kernel.take(patches), nodes[patches], at, spare)
            add_trend(covariances, kernel, nodes[patches], at, spare)
            whitened = np.matmul(inverse_factors[rows], covariances, out=spare[1])
            prior = at_zero[patches, None] + trend * (1 + (at * at).sum(axis=1))
            out[targets] = prior - np.einsum("pik,pik->pk", whitened, whitened)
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
    traces, gram = np.empty((len(nodes), 5)), np.empty((len(nodes), 6, 6))
    for part, work in _blocks(nodes):
        traces[part], gram[part] = _likelihood(
            kernel.take(part), nodes[part], noise[part], nugget[part], values[part], work
        )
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
        squared = squared_distances(nodes[patch, None, :n], nodes[patch, :n].T[None], np.empty((2, 1, n, n)))
        matrices = radial(kernel.code, squared * shapes[:, None, None] ** 2, None, None)
        np.einsum("pii->pi", matrices)[...] += noise[patch, :n]
        inverse_factor = np.zeros_like(matrices)
        valid = np.empty(len(shapes), int)
        for k, matrix in enumerate(matrices):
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
    ax, ay, bx, by = segments.T
    squared = (bx - ax) ** 2 + (by - ay) ** 2
    area, slack = ax * by - ay * bx, tolerance * np.sqrt(squared)
    for row, place in facing_pairs(segment_starts, segments, starts, offsets, tolerance):
        (x, y), (ax, ay, bx, by) = offsets.take(place, axis=1), segments.take(row, axis=0).T
        after_first, after_last = ax * y - ay * x, bx * y - by * x
        inward = area[row] + after_last - after_first
        found = np.flatnonzero((after_first >= 0) & (after_last < 0) & (inward < 0))
        np.bitwise_xor.at(crossed, place[found], bits[row[found]])
        near = np.flatnonzero(np.abs(inward) <= slack[row])
        row, place, x, y, ax, ay, bx, by = take_rows((row, place, x, y, ax, ay, bx, by), near)
        along = (x - ax) * (bx - ax) + (y - ay) * (by - ay)
        within = (along >= -slack[row]) & (along <= squared[row] + slack[row])
        np.bitwise_or.at(touched, place[within], bits[row[within]])
    return crossed, touched


def _likelihood(
    kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, nugget: np.ndarray, values: np.ndarray, work: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what `likelihood` does, for one block of patches."""
    matrices, by_power, by_q = power_matrices(kernel, nodes, work)
    inverse_factors = invert_triangles(cholesky(_with_trend_and_noise(matrices, kernel, nodes, noise, work)))
    transposed = inverse_factors.transpose(0, 2, 1)
    inverses = np.matmul(transposed, inverse_factors, out=matrices)
    alpha = values[:, None] @ transposed @ inverse_factors
    # The derivatives by anisotropy are by_q times matrices of low rank, entry by entry, so they need not be formed.
    left, right = _anisotropy_factors(nodes)
    products = (right * alpha) @ by_q
    rows = [alpha @ by_power, (left * products[:, None]).sum(axis=2), products[:, :1], nugget[:, None] * alpha]
    whitened = np.concatenate([*rows, values[:, None]], axis=1) @ transposed
    products = right @ np.multiply(by_q, inverses, out=by_q)
    traces = [
        (inverses.reshape(len(nodes), 1, -1) @ by_power.reshape(len(nodes), -1, 1))[:, 0],
        np.einsum("pdkn,pkn->pd", left, products),
        products[:, 0].sum(axis=1),
        np.einsum("pii,pi->p", inverses, nugget),
    ]
    return np.column_stack(traces), whitened @ whitened.transpose(0, 2, 1)


def _anisotropy_factors(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives of the nodes' squared distances by the two components of anisotropy, in factors.

    They are ``dx ** 2 - dy ** 2`` and ``2 dx dy``. That by component d is ``left[:, d].T @ right``, where `left` is
    (p, 2, 5, n) and `right` is (p, 5, n). The first row of `right` is all ones.
    """
    left, right = np.zeros((len(nodes), 2, 5, nodes.shape[1])), np.ones((len(nodes), 5, nodes.shape[1]))
    if nodes.shape[2] == 2:
        x, y = nodes.transpose(2, 0, 1)
        right[:, 1], right[:, 2], right[:, 3], right[:, 4] = x * x - y * y, 2 * x * y, x, y
        left[:, :, 0], left[:, 0, 1], left[:, 1, 2] = right[:, 1:3], 1.0, 1.0
        left[:, 0, 3], left[:, 0, 4], left[:, 1, 3], left[:, 1, 4] = -2 * x, 2 * y, -2 * y, -2 * x
    return left, right


def _blocks(nodes: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield slices of the patches whose matrices together have about `_BLOCK` entries, and work arrays for each."""
    count, n, _ = nodes.shape
    step = max(1, _BLOCK // n**2)
    work = np.empty((4, min(count, step), n, n))
    for part in chunks(count, step):
        yield part, work[:, : part.stop - part.start]


def _target_blocks(starts: np.ndarray, n: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the indices of some patches (r,) of `n` nodes, those of equally many targets (r, t), and work arrays.

    A row with fewer targets repeats its last. A patch with too many for one block comes in several rows.
    """
    most = max(1, _BLOCK // n)
    pieces = -(-np.diff(starts) // most)
    patches = np.repeat(np.arange(len(pieces)), pieces)
    firsts = starts[patches] + most * ranges(np.zeros_like(pieces), pieces)
    counts = np.minimum(starts[patches + 1] - firsts, most)
    order = np.argsort(counts, kind="stable")
    ascending, stop = counts[order], len(order)
    memory = np.empty((4, n * min(most, len(counts) * counts.max(initial=0))))
    while stop:
        width = int(ascending[stop - 1])
        start = max(stop - most // width, int(np.searchsorted(ascending, _LIKE_COUNT * width)))
        rows, stop = order[start:stop], start
        targets = firsts[rows, None] + np.minimum(np.arange(width), counts[rows, None] - 1)
        yield patches[rows], targets, memory[:, : targets.size * n].reshape(4, len(rows), n, width)


def _transformed(transforms: np.ndarray, offsets: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the `targets` (r, t) of r patches in the coordinates of their nodes, as (r, m, t)."""
    return transforms.transpose(0, 2, 1) @ offsets.take(targets, axis=1).transpose(1, 0, 2)


def _factorise(kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, work: np.ndarray) -> np.ndarray:
    """Return the Cholesky factors L, as a new array (p, n, n)."""
    matrices = kernel_matrices(kernel, nodes, nodes.transpose(0, 2, 1), work)
    return cholesky(_with_trend_and_noise(matrices, kernel, nodes, noise, work))


def _with_trend_and_noise(
    matrices: np.ndarray, kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, work: np.ndarray
) -> np.ndarray:
    """Turn the kernel's values (p, n, n) into the matrices A in place, and return them."""
    add_trend(matrices, kernel, nodes, nodes.transpose(0, 2, 1), work)
    np.einsum("pii->pi", matrices)[...] += noise
    return matrices


# Pairs each segment with the places that lie in its direction, for the NumPy backend's `crossings`.
#
# A straight path from the origin can cross a segment only if it runs within the segment's *sector*, which is the angle
# that the segment fills as seen from there. Sorting each patch's places by direction thus spares most of the tests.

#: Roughly the most pairs in a block. More spend less time in the interpreter, but leave the cache.
_MAX_PAIRS = 50_000
#: The angle in radians by which every sector is widened. It is far above the round-off of the sort keys.
_MARGIN = 1e-8
#: An angle just beyond pi, so that every direction lies strictly between its negative and it.
_BEYOND = 3.5


def facing_pairs(
    segment_starts: np.ndarray, segments: np.ndarray, starts: np.ndarray, offsets: np.ndarray, tolerance: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield blocks of the indices of segments and of places, for the arguments of `crossings`.

    Every pair of a segment and a place whose path crosses it, or that is within `tolerance` of it, comes exactly once.
    """
    # Each patch has its own range of keys, so that one sort and one search serve them all.
    middles = 8.0 * np.arange(len(starts) - 1)
    keys = np.arctan2(offsets[1], offsets[0]) + np.repeat(middles, np.diff(starts))
    order = np.argsort(keys)
    rows, limits = _sectors(segments, tolerance)
    first, stop = np.searchsorted(keys[order], limits + np.repeat(middles, np.diff(segment_starts))[rows])
    counts = stop - first
    for block in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(np.cumsum(counts) // _MAX_PAIRS)) + 1):
        yield np.repeat(rows[block], counts[block]), order[ranges(first[block], counts[block])]


def _sectors(segments: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (j,) of the anticlockwise `segments`, and the least and greatest angles (2, j) of each.

    A sector is widened to hold the places within `tolerance`. One that spans the angle pi comes in two parts.
    """
    ax, ay, bx, by = segments.T
    area, slack = ax * by - ay * bx, tolerance * np.hypot(bx - ax, by - ay)
    # A segment whose line passes this close to the origin may be touched in any direction.
    is_close = area <= 4 * slack
    margin = 2 * slack / np.where(is_close, np.inf, area) + _MARGIN
    low = (np.arctan2(ay, ax) - margin + np.pi) % (2 * np.pi) - np.pi
    high = low + np.arctan2(area, ax * bx + ay * by) + 2 * margin
    wrapped = np.flatnonzero((high > np.pi) & ~is_close)
    rest = np.full(len(wrapped), -_BEYOND), high[wrapped] - 2 * np.pi
    low[is_close], high[is_close] = -_BEYOND, _BEYOND
    return np.append(np.arange(len(segments)), wrapped), np.hstack([(low, np.minimum(high, _BEYOND)), rest])
