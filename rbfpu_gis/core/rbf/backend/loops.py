"""The hot loops for Numba. `plain` says what each computes; `compiled` lays out their arguments.

Arrays have one entry per group of LANES patches on their first axis, and the lanes on their last. Nodes are 2-D.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import kernels
from ..kernels import POWER, power_slopes, power_value, radial, raise_excess
from .lanes import backward, cholesky, dot, forward, forward_pair, forward_shared, inlined, inner, invert, square
from .plain import LARGEST_COEFFICIENT, ROUNDING
from .simd import LANES, load, spread, store

for _function in (radial, raise_excess, power_value, power_slopes, kernels.wendland_c2):
    inlined(_function)


@inner
def _raise(count: int, excess: Any, row: Any) -> None:
    """Follow each of `count` values of q, three vectors apart, with its logarithm and ``r ** excess``.

    In one loop the two polynomials make a chain too long for the processor to overlap, and take half as long again.
    """
    for j in range(0, 3 * count, 3):
        store(row, j + 1, np.log(load(row, j)))
    for j in range(0, 3 * count, 3):
        store(row, j + 2, raise_excess(load(row, j + 1), excess))


@inner
def _radials(code: int, count: int, excess: Any, row: Any) -> None:
    """Replace `count` squared distances, three vectors apart and rounded already, with the kernel."""
    if code == POWER:
        _raise(count, excess, row)
        for j in range(0, 3 * count, 3):
            store(row, j, power_value(load(row, j), load(row, j + 2), excess))
    else:
        for j in range(0, 3 * count, 3):
            store(row, j, radial(code, load(row, j), excess, spread(0.0)))


@inlined
def _to_earlier_nodes(nodes: Any, n: int, i: int, rounding: Any, row: Any) -> None:
    x, y = load(nodes, i), load(nodes, n + i)
    for j in range(i + 1):
        dx, dy = x - load(nodes, j), y - load(nodes, n + j)
        store(row, 3 * j, rounding + dx * dx + dy * dy)


@inlined
def _to_targets(code: int, own: Any, nodes: Any, offsets: Any, start: int, row: Any) -> Any:
    """The kernel between one patch's nodes and a vector of its targets, whose coordinates are returned."""
    dx, dy = load(offsets[0, start:], 0), load(offsets[1, start:], 0)
    x, y, rounding = dx * own[2] + dy * own[4], dx * own[3] + dy * own[5], spread(own[1])
    for j in range(len(nodes)):
        dx, dy = x - nodes[j, 0], y - nodes[j, 1]
        store(row, 3 * j, rounding + dx * dx + dy * dy)
    _radials(code, len(nodes), spread(own[0]), row)
    return x, y


@inner
def _factorise(code: int, trend: float, kernel: Any, nodes: Any, noise: Any, matrix: Any, row: Any) -> None:
    n = len(noise)
    for i in range(n):
        _to_earlier_nodes(nodes, n, i, load(kernel, 1), row)
        _radials(code, i + 1, load(kernel, 0), row)
        x, y, start = trend * load(nodes, i), trend * load(nodes, n + i), i * (n + 1)
        for j in range(i + 1):
            store(matrix, start + j, load(row, 3 * j) + (trend + x * load(nodes, j) + y * load(nodes, n + j)))
        store(matrix, start + i, load(matrix, start + i) + load(noise, i))
    cholesky(matrix, n)


def solve(code: int, trend: float, kernel: Any, nodes: Any, noise: Any, values: Any, work: Any) -> None:
    """Overwrite `values` with the coefficients."""
    matrix, row = work[:2]
    n = noise.shape[1]
    for group in range(len(noise)):
        _factorise(code, trend, kernel[group], nodes[group], noise[group], matrix, row)
        forward(matrix, n, values[group], 0)
        backward(matrix, n, values[group], 0)


def evaluate(
    code: int, parameters: Any, nodes: Any, coefficients: Any, starts: Any, offsets: Any, out: Any, row: Any
) -> None:
    """Here the arrays have one entry per patch, and the lanes run over its `offsets`, which are (2, k + LANES)."""
    for patch in range(len(nodes)):
        own = parameters[patch]
        # The last vector runs over into the next patch's targets, whose values are then written again.
        for start in range(starts[patch], starts[patch + 1], LANES):
            x, y = _to_targets(code, own, nodes[patch], offsets, start, row)
            total = spread(0.0)
            for j in range(nodes.shape[1]):
                total += load(row, 3 * j) * coefficients[patch, j]
            store(out[start:], 0, total + x * own[7] + y * own[8] + own[6])


def variance(
    code: int, trend: float, system: Any, parameters: Any, nodes: Any, starts: Any, offsets: Any, out: Any, work: Any
) -> None:
    """The `system` is factorised across patches, and then each patch's factor is solved across its targets."""
    matrix, row, factor, links = work
    n = nodes.shape[1]
    for patch in range(len(nodes)):
        group, lane = patch // LANES, patch % LANES
        if lane == 0:
            _factorise(code, trend, system[0][group], system[1][group], system[2][group], matrix, row)
        for i in range(n):
            for j in range(i + 1):
                factor[i * n + j] = matrix[(i * (n + 1) + j) * LANES + lane]
        store(row, 0, spread(parameters[patch, 1]))
        _radials(code, 1, spread(parameters[patch, 0]), row)
        at_zero = load(row, 0)
        for start in range(starts[patch], starts[patch + 1], LANES):
            x, y = _to_targets(code, parameters[patch], nodes[patch], offsets, start, row)
            for j in range(n):
                store(links, j, load(row, 3 * j) + trend * (1.0 + x * nodes[patch, j, 0] + y * nodes[patch, j, 1]))
            store(out[start:], 0, at_zero + trend * (1.0 + x * x + y * y) - forward_shared(factor, n, links))


@inner
def _fill_with_slopes(trend: float, kernel: Any, nodes: Any, noise: Any, matrix: Any, row: Any, slopes: Any) -> None:
    n, excess = len(noise), load(kernel, 0)
    for i in range(n):
        _to_earlier_nodes(nodes, n, i, load(kernel, 1), row)
        _raise(i + 1, excess, row)
        x, y, start, packed = trend * load(nodes, i), trend * load(nodes, n + i), i * (n + 1), i * (i + 1)
        for j in range(i + 1):
            q, log_q, raised = load(row, 3 * j), load(row, 3 * j + 1), load(row, 3 * j + 2)
            prior = trend + x * load(nodes, j) + y * load(nodes, n + j)
            store(matrix, start + j, power_value(q, raised, excess) + prior)
            by_power, by_q = power_slopes(q, log_q, raised, excess)
            store(slopes, packed + 2 * j, by_power)
            store(slopes, packed + 2 * j + 1, by_q)
        store(matrix, start + i, load(matrix, start + i) + load(noise, i))


@inner
def _contract(nodes: Any, n: int, slopes: Any, inverse: Any, alpha: Any, products: Any, traces: Any) -> None:
    """For the four derivatives D of the matrix: ``D alpha`` to `products`, and ``trace(inverse D)`` to `traces`."""
    t0 = t1 = t2 = t3 = spread(0.0)
    stride = n + 1
    for i in range(n):
        x, y, own = load(nodes, i), load(nodes, n + i), load(alpha, i)
        row, packed = i * stride, i * (i + 1)
        d0, d3, half = load(slopes, packed + 2 * i), load(slopes, packed + 2 * i + 1), 0.5 * load(inverse, row + i)
        t0, t3 = t0 + half * d0, t3 + half * d3
        p0, p1, p2, p3 = d0 * own, spread(0.0), spread(0.0), d3 * own
        for j in range(i):
            dx, dy = x - load(nodes, j), y - load(nodes, n + j)
            d0, d3 = load(slopes, packed + 2 * j), load(slopes, packed + 2 * j + 1)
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
    matrix, row, upper, slopes, products = work
    n = noise.shape[1]
    stride = n + 1
    for group in range(len(noise)):
        alpha, weights = values[group], nugget[group]
        _fill_with_slopes(trend, kernel[group], nodes[group], noise[group], matrix, row, slopes)
        cholesky(matrix, n)
        for i in range(n):
            store(products, 5 * stride + i, load(alpha, i))
        forward(matrix, n, alpha, 0)
        backward(matrix, n, alpha, 0)
        invert(matrix, n, upper)
        square(upper, n)
        _contract(nodes[group], n, slopes, upper, alpha, products, traces[group])
        trace = spread(0.0)
        for i in range(n):
            trace += load(weights, i) * load(upper, i * (n + 2))
            store(products, 4 * stride + i, load(weights, i) * load(alpha, i))
        store(traces[group], 4, trace)
        for k in range(0, 6, 2):
            forward_pair(matrix, n, products, k * stride)
        for k in range(6):
            for j in range(6):
                store(gram[group], 6 * k + j, dot(products, k * stride, products, j * stride, 0, n))


def nested_errors(code: int, kernel: Any, nodes: Any, noise: Any, values: Any, sizes: Any, out: Any, work: Any) -> None:
    """The lanes hold one patch's nodes at LANES shape parameters, and share its `values` and `sizes`."""
    matrix, row, upper, whitened = work
    n = noise.shape[1]
    for group in range(len(noise)):
        _factorise(code, 0.0, kernel[group], nodes[group], noise[group], matrix, row)
        invert(matrix, n, upper)
        for i in range(n):
            store(whitened, i, spread(values[group, i]))
        forward(matrix, n, whitened, 0)
        for i in range(n):
            coefficient = diagonal = spread(0.0)
            done = i
            for choice in range(sizes.shape[1]):
                if sizes[group, choice] > i:
                    for k in range(done, sizes[group, choice]):
                        entry = load(upper, i * (n + 1) + k)
                        coefficient += entry * load(whitened, k)
                        diagonal += entry * entry
                    done = sizes[group, choice]
                    size = np.maximum(coefficient, 0.0 - coefficient)
                    error = np.maximum(size - LARGEST_COEFFICIENT, size * (1.0 / diagonal + ROUNDING))
                    # A NaN must win, and as the second argument it does; it then fills the rest of the block.
                    store(out[group], choice, np.maximum(load(out[group], choice), error))
