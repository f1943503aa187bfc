"""The hot loops for Numba. `plain` says what each computes; `compiled` lays out their arguments.

Arrays have one entry per group of LANES patches on their first axis, and the lanes on their last. Nodes are 2-D.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import kernels
from ..kernels import power_terms, radial
from .lanes import backward, cholesky, dot, forward, forward_shared, inlined, inner, invert, square
from .plain import ROUNDING
from .simd import LANES, load, spread, store

for _function in (radial, power_terms, kernels.power_value, kernels.wendland_c2):
    inlined(_function)


@inner
def _factorise(code: int, trend: float, kernel: Any, nodes: Any, noise: Any, matrix: Any) -> None:
    n = len(noise)
    excess, rounding = load(kernel, 0), load(kernel, 1)
    for i in range(n):
        x, y = load(nodes, i), load(nodes, n + i)
        row = i * (n + 1)
        for j in range(i + 1):
            xj, yj = load(nodes, j), load(nodes, n + j)
            value = radial(code, (x - xj) * (x - xj) + (y - yj) * (y - yj), excess, rounding)
            store(matrix, row + j, value + trend * (1.0 + x * xj + y * yj))
        store(matrix, row + i, load(matrix, row + i) + load(noise, i))
    cholesky(matrix, n)


def solve(code: int, trend: float, kernel: Any, nodes: Any, noise: Any, values: Any, matrix: Any) -> None:
    """Overwrite `values` with the coefficients."""
    n = noise.shape[1]
    for group in range(len(noise)):
        _factorise(code, trend, kernel[group], nodes[group], noise[group], matrix)
        forward(matrix, n, values[group], 0)
        backward(matrix, n, values[group], 0)


def evaluate(code: int, parameters: Any, nodes: Any, coefficients: Any, starts: Any, offsets: Any, out: Any) -> None:
    """Here the arrays have one entry per patch, and the lanes run over its `offsets`, which are (2, k + LANES)."""
    for patch in range(len(nodes)):
        own = parameters[patch]
        excess, rounding = spread(own[0]), spread(own[1])
        # The last vector runs over into the next patch's targets, whose values are then written again.
        for start in range(starts[patch], starts[patch + 1], LANES):
            dx, dy = load(offsets[0, start:], 0), load(offsets[1, start:], 0)
            x, y = dx * own[2] + dy * own[4], dx * own[3] + dy * own[5]
            total = spread(0.0)
            for j in range(nodes.shape[1]):
                dx, dy = x - nodes[patch, j, 0], y - nodes[patch, j, 1]
                total += radial(code, dx * dx + dy * dy, excess, rounding) * coefficients[patch, j]
            store(out[start:], 0, total + x * own[7] + y * own[8] + own[6])


def variance(
    code: int, trend: float, system: Any, parameters: Any, nodes: Any, starts: Any, offsets: Any, out: Any, work: Any
) -> None:
    """The `system` is factorised across patches, and then each patch's factor is solved across its targets."""
    matrix, factor, links = work
    n = nodes.shape[1]
    for patch in range(len(nodes)):
        group, lane = divmod(patch, LANES)
        if lane == 0:
            _factorise(code, trend, system[0][group], system[1][group], system[2][group], matrix)
        for i in range(n):
            for j in range(i + 1):
                factor[i, j] = matrix[(i * (n + 1) + j) * LANES + lane]
        own = parameters[patch]
        excess, rounding = spread(own[0]), spread(own[1])
        for start in range(starts[patch], starts[patch + 1], LANES):
            dx, dy = load(offsets[0, start:], 0), load(offsets[1, start:], 0)
            x, y = dx * own[2] + dy * own[4], dx * own[3] + dy * own[5]
            for j in range(n):
                dx, dy = x - nodes[patch, j, 0], y - nodes[patch, j, 1]
                prior = trend * (1.0 + x * nodes[patch, j, 0] + y * nodes[patch, j, 1])
                store(links, j, radial(code, dx * dx + dy * dy, excess, rounding) + prior)
            total = radial(code, spread(0.0), excess, rounding) + trend * (1.0 + x * x + y * y)
            store(out[start:], 0, total - forward_shared(factor, n, links))


@inner
def _fill_with_slopes(trend: float, kernel: Any, nodes: Any, noise: Any, matrix: Any, slopes: Any) -> None:
    n = len(noise)
    excess, rounding = load(kernel, 0), load(kernel, 1)
    for i in range(n):
        x, y = load(nodes, i), load(nodes, n + i)
        row, packed = i * (n + 1), i * (i + 1)
        for j in range(i + 1):
            xj, yj = load(nodes, j), load(nodes, n + j)
            value, by_power, by_q = power_terms((x - xj) * (x - xj) + (y - yj) * (y - yj) + rounding, excess)
            store(matrix, row + j, value + trend * (1.0 + x * xj + y * yj))
            store(slopes, packed + 2 * j, by_power)
            store(slopes, packed + 2 * j + 1, by_q)
        store(matrix, row + i, load(matrix, row + i) + load(noise, i))


@inner
def _contract(nodes: Any, n: int, slopes: Any, inverse: Any, alpha: Any, products: Any, traces: Any) -> None:
    """For the four derivatives D of the matrix: ``D alpha`` to `products`, and ``trace(inverse D)`` to `traces`."""
    t0 = t1 = t2 = t3 = spread(0.0)
    for i in range(n):
        x, y, own = load(nodes, i), load(nodes, n + i), load(alpha, i)
        row, packed = i * (n + 1), i * (i + 1)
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
            store(products, n + j, load(products, n + j) + own * d1)
            store(products, 2 * n + j, load(products, 2 * n + j) + own * d2)
            store(products, 3 * n + j, load(products, 3 * n + j) + own * d3)
        store(products, i, p0)
        store(products, n + i, p1)
        store(products, 2 * n + i, p2)
        store(products, 3 * n + i, p3)
    store(traces, 0, 2.0 * t0)
    store(traces, 1, 2.0 * t1)
    store(traces, 2, 2.0 * t2)
    store(traces, 3, 2.0 * t3)


def likelihood(
    trend: float, kernel: Any, nodes: Any, noise: Any, nugget: Any, values: Any, traces: Any, gram: Any, work: Any
) -> None:
    matrix, upper, slopes, products = work
    n = noise.shape[1]
    for group in range(len(noise)):
        alpha, weights = values[group], nugget[group]
        _fill_with_slopes(trend, kernel[group], nodes[group], noise[group], matrix, slopes)
        cholesky(matrix, n)
        for i in range(n):
            store(products, 5 * n + i, load(alpha, i))
        forward(matrix, n, alpha, 0)
        backward(matrix, n, alpha, 0)
        invert(matrix, n, upper)
        square(upper, n, matrix)
        _contract(nodes[group], n, slopes, matrix, alpha, products, traces[group])
        trace = spread(0.0)
        for i in range(n):
            trace += load(weights, i) * load(matrix, i * (n + 2))
            store(products, 4 * n + i, load(weights, i) * load(alpha, i))
        store(traces[group], 4, trace)
        # Multiplying by U' whitens the six vectors; the matrix's own storage is free to take them.
        for k in range(6):
            for i in range(n):
                store(matrix, k * n + i, spread(0.0))
        for i in range(n):
            for k in range(6):
                entry = load(products, k * n + i)
                for j in range(i, n):
                    store(matrix, k * n + j, load(matrix, k * n + j) + entry * load(upper, i * (n + 1) + j))
        for k in range(6):
            for j in range(6):
                store(gram[group], 6 * k + j, dot(matrix, k * n, matrix, j * n, 0, n))


def nested_errors(code: int, kernel: Any, nodes: Any, noise: Any, values: Any, sizes: Any, out: Any, work: Any) -> None:
    """The lanes hold one patch's nodes at LANES shape parameters, and share its `values` and `sizes`."""
    matrix, upper, whitened = work
    n = noise.shape[1]
    for group in range(len(noise)):
        _factorise(code, 0.0, kernel[group], nodes[group], noise[group], matrix)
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
                    error = coefficient * (1.0 / diagonal + ROUNDING)
                    # A NaN must win, and as the second argument it does; it then fills the rest of the block.
                    store(out[group], choice, np.maximum(load(out[group], choice), error * error))
