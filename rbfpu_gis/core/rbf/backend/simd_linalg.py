"""Dense linear algebra on LANES matrices at once, one in each lane (element) of a SIMD vector.

The matrices are too small for BLAS to be efficient, but across LANES of them every operation fills the vector unit.
Their order n is even, and all indices count vectors. Entry (i, j) is vector ``i * (n + 1) + j``: the odd stride keeps
the rows from sharing cache sets. L is a lower Cholesky factor, and `factor` is L as `cholesky` stores it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.extending import register_jitable

from .simd import LANES, broadcast, load, store

#: Marks a function that is compiled, and cached, as part of its callers. It keeps no reference counts, for speed.
helper = register_jitable(error_model="numpy", _nrt=False)
#: The same as `helper`, for a function that must also be inlined.
inlined = register_jitable(error_model="numpy", _nrt=False, forceinline=True)


def workspace(vectors: int) -> np.ndarray:
    """Return zeros for so many `vectors`. They start on a cache line, so that no vector straddles two."""
    block = np.zeros((vectors + 1) * LANES)
    start = -block.ctypes.data % 64 // 8
    return block[start : start + vectors * LANES]


@inlined
def dot(a: Any, row_a: int, b: Any, row_b: int, start: int, stop: int) -> Any:
    """Return the dot product of entries `start` to `stop` of the rows at `row_a` of `a` and `row_b` of `b`."""
    total = broadcast(0.0)
    for k in range(start, stop):
        total += load(a, row_a + k) * load(b, row_b + k)
    return total


@inlined
def _dot_2x2(a: Any, row_a: int, b: Any, row_b: int, stride: int, start: int, stop: int) -> Any:
    """Return the four dot products of two consecutive rows of `a` with two of `b`.

    Doing them together takes only one load for each multiply-add.
    """
    s00 = s01 = s10 = s11 = broadcast(0.0)
    for k in range(start, stop):
        a0, a1 = load(a, row_a + k), load(a, row_a + stride + k)
        b0, b1 = load(b, row_b + k), load(b, row_b + stride + k)
        s00 += a0 * b0
        s01 += a0 * b1
        s10 += a1 * b0
        s11 += a1 * b1
    return s00, s01, s10, s11


@inlined
def _eliminate(x: Any, upper: int, factor: Any, j: int, stride: int) -> None:
    """Do forward substitution for entries j and j + 1 of two consecutive rows of `x`, which begin at `upper`."""
    s00, s01, s10, s11 = _dot_2x2(x, upper, factor, j * stride, stride, 0, j)
    lower, corner = upper + stride, j * stride + j
    first, off_diagonal, second = load(factor, corner), load(factor, corner + stride), load(factor, corner + stride + 1)
    x00, x10 = (load(x, upper + j) - s00) * first, (load(x, lower + j) - s10) * first
    store(x, upper + j, x00)
    store(x, lower + j, x10)
    store(x, upper + j + 1, (load(x, upper + j + 1) - s01 - x00 * off_diagonal) * second)
    store(x, lower + j + 1, (load(x, lower + j + 1) - s11 - x10 * off_diagonal) * second)


@helper
def cholesky(a: Any, n: int) -> None:
    """Overwrite the lower triangle of `a` with its factor L, but with the reciprocals of L's diagonal.

    Where a lane's matrix is not positive definite, the rows from the failure on are NaN and the earlier rows are valid.
    """
    stride = n + 1
    for i in range(0, n, 2):
        upper, lower = i * stride, (i + 1) * stride
        for j in range(0, i, 2):
            _eliminate(a, upper, a, j, stride)
        s00, _, s10, s11 = _dot_2x2(a, upper, a, upper, stride, 0, i)
        first = 1.0 / np.sqrt(load(a, upper + i) - s00)
        off_diagonal = (load(a, lower + i) - s10) * first
        store(a, upper + i, first)
        store(a, lower + i, off_diagonal)
        store(a, lower + i + 1, 1.0 / np.sqrt(load(a, lower + i + 1) - s11 - off_diagonal * off_diagonal))


@helper
def forward(factor: Any, n: int, x: Any, at: int) -> None:
    """Solve ``L x = b`` in place, for the b that starts at vector `at` of `x`."""
    for i in range(n):
        row = i * (n + 1)
        store(x, at + i, (load(x, at + i) - dot(factor, row, x, at, 0, i)) * load(factor, row + i))


@helper
def forward_pair(factor: Any, n: int, x: Any, at: int) -> None:
    """Do as `forward` does, for two right-hand sides in consecutive rows of `x`."""
    for j in range(0, n, 2):
        _eliminate(x, at, factor, j, n + 1)


@helper
def forward_shared(factor: Any, n: int, x: Any) -> Any:
    """Solve ``L x = b`` in place with the same L in all lanes, and return the squared length of the solution.

    Here `factor` is a flat array of scalars with a stride of n.
    """
    total = broadcast(0.0)
    for i in range(0, n, 2):
        s0, s1, t0, t1 = load(x, i), load(x, i + 1), broadcast(0.0), broadcast(0.0)
        for k in range(0, i, 2):
            even, odd = load(x, k), load(x, k + 1)
            s0, t0 = s0 - even * factor[i * n + k], t0 - odd * factor[i * n + k + 1]
            s1, t1 = s1 - even * factor[(i + 1) * n + k], t1 - odd * factor[(i + 1) * n + k + 1]
        first = (s0 + t0) * factor[i * n + i]
        second = (s1 + t1 - first * factor[(i + 1) * n + i]) * factor[(i + 1) * (n + 1)]
        store(x, i, first)
        store(x, i + 1, second)
        total += first * first + second * second
    return total


@helper
def backward(factor: Any, n: int, x: Any, at: int) -> None:
    """Solve ``L' x = b`` in place, for the b that starts at vector `at` of `x`."""
    for i in range(n - 1, -1, -1):
        row = i * (n + 1)
        solved = load(x, at + i) * load(factor, row + i)
        store(x, at + i, solved)
        for k in range(i):
            store(x, at + k, load(x, at + k) - load(factor, row + k) * solved)


@helper
def invert(factor: Any, n: int, out: Any) -> None:
    """Write U, the transposed inverse of L, to the upper triangle of `out`."""
    stride = n + 1
    for j in range(0, n, 2):
        upper, lower = j * stride, (j + 1) * stride
        first, second = load(factor, upper + j), load(factor, lower + j + 1)
        store(out, upper + j, first)
        store(out, upper + j + 1, 0.0 - first * load(factor, lower + j) * second)
        store(out, lower + j, broadcast(0.0))
        store(out, lower + j + 1, second)
        for i in range(j + 2, n, 2):
            s00, s01, s10, s11 = _dot_2x2(out, upper, factor, i * stride, stride, j, i)
            corner = i * stride + i
            first, second = 0.0 - load(factor, corner), 0.0 - load(factor, corner + stride + 1)
            off_diagonal = load(factor, corner + stride)
            u00, u10 = s00 * first, s10 * first
            store(out, upper + i, u00)
            store(out, lower + i, u10)
            store(out, upper + i + 1, (s01 + off_diagonal * u00) * second)
            store(out, lower + i + 1, (s11 + off_diagonal * u10) * second)


@helper
def inverse_from_factor(upper: Any, n: int) -> None:
    """Write ``U U'``, the inverse of the matrix, over the lower triangle and diagonal of the U that `invert` gave."""
    stride = n + 1
    for i in range(0, n, 2):
        row = i * stride
        for j in range(0, i + 1, 2):
            s00, s01, s10, s11 = _dot_2x2(upper, row, upper, j * stride, stride, i, n)
            store(upper, row + j, s00)
            store(upper, row + j + 1, s01)
            store(upper, row + stride + j, s10)
            store(upper, row + stride + j + 1, s11)
