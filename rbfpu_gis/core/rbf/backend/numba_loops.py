"""The loops that Numba compiles. `numpy_backend` says what each computes, and `numba_backend` lays out the arguments.

A *patch* is one local fit to n *nodes* in two dimensions, and its *targets* are the places where it is evaluated. The
loops work on SIMD vectors of LANES *lanes*, and a *block* is LANES patches, one in each lane. Unless a function says
otherwise, arrays have blocks on their first axis and lanes on their last, and these names are used:

* `code` selects the kernel (see `kernels`), and `kernel` holds two vectors: its `excess` and its `tip_squared`.
* `trend` is the prior variance of the linear trend.
* `nodes` holds n vectors of x and then n of y. `noise` holds the n vectors to add to the diagonal.
* `row` is a work array with three vectors for each node: q, ``log2(r ** excess)`` and ``r ** excess``, where
  ``q = r ** 2`` is the squared distance plus `tip_squared`. The kernel's value then replaces q.
* `work` is a tuple of work arrays. Matrices are stored as `simd_linalg` describes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import kernels
from ..kernels import POWER, log2_raised, power_derivatives, power_value, radial
from .numpy_backend import LARGEST_COEFFICIENT, ROUND_OFF
from .simd import LANES, broadcast, load, store
from .simd_linalg import (
    backward,
    cholesky,
    dot,
    forward,
    forward_pair,
    forward_shared,
    helper,
    inlined,
    inverse_from_factor,
    invert,
)

for _function in (radial, log2_raised, power_value, power_derivatives, kernels.wendland_c2):
    inlined(_function)


@helper
def _logarithms(count: int, excess: Any, row: Any) -> None:
    """Fill in ``log2(r ** excess)`` for the first `count` nodes of `row`.

    This has a loop of its own. With the exponential, the two polynomials would form a dependency chain too long for the
    processor to overlap, which takes half as long again.
    """
    for j in range(0, 3 * count, 3):
        store(row, j + 1, log2_raised(load(row, j), excess))


@helper
def _logs_and_powers(count: int, excess: Any, row: Any) -> None:
    """Fill in ``r ** excess`` and its logarithm for the first `count` nodes of `row`."""
    _logarithms(count, excess, row)
    for j in range(0, 3 * count, 3):
        store(row, j + 2, np.exp2(load(row, j + 1)))


@helper
def _apply_kernel(code: int, count: int, excess: Any, row: Any) -> None:
    """Replace q with the kernel's value for the first `count` nodes of `row`."""
    if code == POWER:
        _logarithms(count, excess, row)
        for j in range(0, 3 * count, 3):
            store(row, j, power_value(load(row, j), np.exp2(load(row, j + 1)), excess))
    else:
        for j in range(0, 3 * count, 3):
            store(row, j, radial(code, load(row, j), excess, broadcast(0.0)))


@inlined
def _kernel_sum(code: int, excess: Any, coefficients: Any, row: Any) -> Any:
    """Return the sum of the kernel's values at the q in `row`, times their `coefficients`."""
    total = broadcast(0.0)
    if code == POWER:
        # This is `power_value`, with its division taken out of the sum.
        _logarithms(len(coefficients), excess, row)
        for j in range(len(coefficients)):
            total += (np.exp2(load(row, 3 * j + 1)) - 1.0) * (load(row, 3 * j) * coefficients[j])
        return total / excess
    _apply_kernel(code, len(coefficients), excess, row)
    for j in range(len(coefficients)):
        total += load(row, 3 * j) * coefficients[j]
    return total


@inlined
def _squared_distances(nodes: Any, n: int, i: int, tip_squared: Any, row: Any) -> None:
    """Write to `row` the q between node `i` and each node up to and including it."""
    x, y = load(nodes, i), load(nodes, n + i)
    for j in range(i + 1):
        dx, dy = x - load(nodes, j), y - load(nodes, n + j)
        store(row, 3 * j, tip_squared + dx * dx + dy * dy)


@inlined
def _distances_to_targets(own: Any, nodes: Any, offsets: Any, start: int, row: Any) -> Any:
    """Write to `row` the q between one patch's `nodes` (n, 2) and the LANES targets from `start` on.

    `own` is the patch's row of parameters, as in `evaluate`. Returns the targets' transformed x and y.
    """
    dx, dy = load(offsets[0, start:], 0), load(offsets[1, start:], 0)
    x, y, tip_squared = dx * own[2] + dy * own[4], dx * own[3] + dy * own[5], broadcast(own[1])
    for j in range(len(nodes)):
        dx, dy = x - nodes[j, 0], y - nodes[j, 1]
        store(row, 3 * j, tip_squared + dx * dx + dy * dy)
    return x, y


@helper
def _factorise(code: int, trend: float, kernel: Any, nodes: Any, noise: Any, matrix: Any, row: Any) -> None:
    """Build one block's matrices in `matrix`, and replace them with their Cholesky factors."""
    n = len(noise)
    for i in range(n):
        _squared_distances(nodes, n, i, load(kernel, 1), row)
        _apply_kernel(code, i + 1, load(kernel, 0), row)
        x, y, start = trend * load(nodes, i), trend * load(nodes, n + i), i * (n + 1)
        for j in range(i + 1):
            store(matrix, start + j, load(row, 3 * j) + (trend + x * load(nodes, j) + y * load(nodes, n + j)))
        store(matrix, start + i, load(matrix, start + i) + load(noise, i))
    cholesky(matrix, n)


def solve(code: int, trend: float, kernel: Any, nodes: Any, noise: Any, values: Any, work: Any) -> None:
    """Overwrite `values` (blocks, n, LANES) with the coefficients."""
    matrix, row = work[:2]
    n = noise.shape[1]
    for block in range(len(noise)):
        _factorise(code, trend, kernel[block], nodes[block], noise[block], matrix, row)
        forward(matrix, n, values[block], 0)
        backward(matrix, n, values[block], 0)


def evaluate(
    code: int, parameters: Any, nodes: Any, coefficients: Any, starts: Any, offsets: Any, out: Any, row: Any
) -> None:
    """Write the values at the targets to `out`.

    Here the arrays have one entry for each patch, and the lanes run over its targets, whose `offsets` are (2, k +
    LANES). A row of `parameters` holds the excess, `tip_squared`, the four entries of the transform, and the trend's
    constant and two slopes.
    """
    for patch in range(len(nodes)):
        own = parameters[patch]
        # The last vector runs over into the next patch's targets, which that patch then overwrites.
        for start in range(starts[patch], starts[patch + 1], LANES):
            x, y = _distances_to_targets(own, nodes[patch], offsets, start, row)
            total = _kernel_sum(code, broadcast(own[0]), coefficients[patch], row)
            store(out[start:], 0, total + x * own[7] + y * own[8] + own[6])


def variance(
    code: int, trend: float, system: Any, parameters: Any, nodes: Any, starts: Any, offsets: Any, out: Any, work: Any
) -> None:
    """Write the kriging variance at the targets to `out`.

    `system` holds the kernel, nodes and noise in blocks, which are factorised with a patch in each lane. Each patch's
    factor is then solved with a target in each lane, for which the other arguments are as in `evaluate`.
    """
    matrix, row, factor, covariances = work
    n = nodes.shape[1]
    for patch in range(len(nodes)):
        block, lane = patch // LANES, patch % LANES
        if lane == 0:
            _factorise(code, trend, system[0][block], system[1][block], system[2][block], matrix, row)
        for i in range(n):
            for j in range(i + 1):
                factor[i * n + j] = matrix[(i * (n + 1) + j) * LANES + lane]
        store(row, 0, broadcast(parameters[patch, 1]))
        _apply_kernel(code, 1, broadcast(parameters[patch, 0]), row)
        at_zero = load(row, 0)
        for start in range(starts[patch], starts[patch + 1], LANES):
            x, y = _distances_to_targets(parameters[patch], nodes[patch], offsets, start, row)
            _apply_kernel(code, n, broadcast(parameters[patch, 0]), row)
            for j in range(n):
                store(
                    covariances, j, load(row, 3 * j) + trend * (1.0 + x * nodes[patch, j, 0] + y * nodes[patch, j, 1])
                )
            store(out[start:], 0, at_zero + trend * (1.0 + x * x + y * y) - forward_shared(factor, n, covariances))


@helper
def _matrix_and_derivatives(
    trend: float, kernel: Any, nodes: Any, noise: Any, matrix: Any, row: Any, derivatives: Any
) -> None:
    """Build one block's matrices for the power kernel in `matrix`.

    `derivatives` gets each entry's derivatives by the power and by q, in pairs, as a packed lower triangle.
    """
    n, excess = len(noise), load(kernel, 0)
    for i in range(n):
        _squared_distances(nodes, n, i, load(kernel, 1), row)
        _logs_and_powers(i + 1, excess, row)
        x, y, start, packed = trend * load(nodes, i), trend * load(nodes, n + i), i * (n + 1), i * (i + 1)
        for j in range(i + 1):
            q, logarithm, raised = load(row, 3 * j), load(row, 3 * j + 1), load(row, 3 * j + 2)
            prior = trend + x * load(nodes, j) + y * load(nodes, n + j)
            store(matrix, start + j, power_value(q, raised, excess) + prior)
            by_power, by_q = power_derivatives(q, logarithm, raised, excess)
            store(derivatives, packed + 2 * j, by_power)
            store(derivatives, packed + 2 * j + 1, by_q)
        store(matrix, start + i, load(matrix, start + i) + load(noise, i))


@helper
def _products_and_traces(
    nodes: Any, n: int, derivatives: Any, inverse: Any, alpha: Any, products: Any, traces: Any
) -> None:
    """For the four derivatives D of the kernel matrix, write ``D alpha`` to `products` and ``trace(inverse D)`` to
    `traces`.

    `alpha` holds the coefficients. The derivatives are by the power, by the two components of anisotropy, and by q.
    """
    t0 = t1 = t2 = t3 = broadcast(0.0)
    stride = n + 1
    for i in range(n):
        x, y, own = load(nodes, i), load(nodes, n + i), load(alpha, i)
        row, packed = i * stride, i * (i + 1)
        d0, d3, half = (
            load(derivatives, packed + 2 * i),
            load(derivatives, packed + 2 * i + 1),
            0.5 * load(inverse, row + i),
        )
        t0, t3 = t0 + half * d0, t3 + half * d3
        p0, p1, p2, p3 = d0 * own, broadcast(0.0), broadcast(0.0), d3 * own
        for j in range(i):
            dx, dy = x - load(nodes, j), y - load(nodes, n + j)
            d0, d3 = load(derivatives, packed + 2 * j), load(derivatives, packed + 2 * j + 1)
            d1, d2 = d3 * (dx * dx - dy * dy), d3 * (2.0 * dx * dy)
            entry, other = load(inverse, row + j), load(alpha, j)
            t0, t1, t2, t3 = t0 + entry * d0, t1 + entry * d1, t2 + entry * d2, t3 + entry * d3
            p0, p1, p2, p3 = p0 + other * d0, p1 + other * d1, p2 + other * d2, p3 + other * d3
            store(products, j, load(products, j) + own * d0)
            store(products, stride + j, load(products, stride + j) + own * d1)
            store(products, 2 * stride + j, load(products, 2 * stride + j) + own * d2)
            store(products, 3 * stride + j, load(products, 3 * stride + j) + own * d3)
        store(products, i, p0)
        store(products, stride + i, p1)
        store(products, 2 * stride + i, p2)
        store(products, 3 * stride + i, p3)
    store(traces, 0, 2.0 * t0)
    store(traces, 1, 2.0 * t1)
    store(traces, 2, 2.0 * t2)
    store(traces, 3, 2.0 * t3)


def likelihood(
    trend: float, kernel: Any, nodes: Any, noise: Any, nugget: Any, values: Any, traces: Any, gram: Any, work: Any
) -> None:
    """Write the likelihood's terms to `traces` (blocks, 5, LANES) and `gram` (blocks, 6, 6, LANES).

    `values` is overwritten.
    """
    matrix, row, upper, derivatives, products = work
    n = noise.shape[1]
    stride = n + 1
    for block in range(len(noise)):
        alpha, weights = values[block], nugget[block]
        _matrix_and_derivatives(trend, kernel[block], nodes[block], noise[block], matrix, row, derivatives)
        cholesky(matrix, n)
        for i in range(n):
            store(products, 5 * stride + i, load(alpha, i))
        forward(matrix, n, alpha, 0)
        backward(matrix, n, alpha, 0)
        invert(matrix, n, upper)
        inverse_from_factor(upper, n)
        _products_and_traces(nodes[block], n, derivatives, upper, alpha, products, traces[block])
        trace = broadcast(0.0)
        for i in range(n):
            trace += load(weights, i) * load(upper, i * (n + 2))
            store(products, 4 * stride + i, load(weights, i) * load(alpha, i))
        store(traces[block], 4, trace)
        for k in range(0, 6, 2):
            forward_pair(matrix, n, products, k * stride)
        for k in range(6):
            for j in range(6):
                store(gram[block], 6 * k + j, dot(products, k * stride, products, j * stride, 0, n))


def leave_one_out_errors(
    code: int, kernel: Any, nodes: Any, noise: Any, values: Any, sizes: Any, out: Any, work: Any
) -> None:
    """Write the largest leave-one-out error for each of the P `sizes` to `out` (blocks, P, LANES), which starts as
    zeros.

    Here a block is one patch at LANES shape parameters, so its lanes share `values` (blocks, n) and `sizes` (blocks,
    P).
    """
    matrix, row, upper, whitened = work
    n = noise.shape[1]
    for block in range(len(noise)):
        _factorise(code, 0.0, kernel[block], nodes[block], noise[block], matrix, row)
        invert(matrix, n, upper)
        for i in range(n):
            store(whitened, i, broadcast(values[block, i]))
        forward(matrix, n, whitened, 0)
        for i in range(n):
            coefficient = diagonal = broadcast(0.0)
            done = i
            for choice in range(sizes.shape[1]):
                if sizes[block, choice] > i:
                    for k in range(done, sizes[block, choice]):
                        entry = load(upper, i * (n + 1) + k)
                        coefficient += entry * load(whitened, k)
                        diagonal += entry * entry
                    done = sizes[block, choice]
                    size = np.maximum(coefficient, 0.0 - coefficient)
                    error = np.maximum(size - LARGEST_COEFFICIENT, size * (1.0 / diagonal + ROUND_OFF))
                    # A NaN must propagate, and this maximum returns its second argument if either is NaN.
                    store(out[block], choice, np.maximum(load(out[block], choice), error))


def crossings(
    segment_starts: Any, segments: Any, bits: Any, starts: Any, offsets: Any, tolerance: float, out: Any
) -> None:
    """Fill `out` (2, k), which holds zeros, with the bits crossed and touched. The arrays here have no lanes."""
    for patch in range(len(starts) - 1):
        start, stop = starts[patch], starts[patch + 1]
        x, y, crossed, touched = offsets[0, start:stop], offsets[1, start:stop], out[0, start:stop], out[1, start:stop]
        for row in range(segment_starts[patch], segment_starts[patch + 1]):
            ax, ay, bx, by, bit = segments[row, 0], segments[row, 1], segments[row, 2], segments[row, 3], bits[row]
            squared = (bx - ax) ** 2 + (by - ay) ** 2
            area, slack = ax * by - ay * bx, tolerance * np.sqrt(squared)
            # Without branches, the compiler turns this loop into SIMD instructions.
            for k in range(len(x)):
                after_first, after_last = ax * y[k] - ay * x[k], bx * y[k] - by * x[k]
                inward, along = area + after_last - after_first, (x[k] - ax) * (bx - ax) + (y[k] - ay) * (by - ay)
                crossed[k] ^= bit if (after_first >= 0) & (after_last < 0) & (inward < 0) else np.uint64(0)
                touches = (abs(inward) <= slack) & (along >= -slack) & (along <= squared + slack)
                touched[k] |= bit if touches else np.uint64(0)
