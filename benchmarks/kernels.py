"""The compiled loops on one core, against the processor's peak rate of double-precision multiply-adds.

python benchmarks/kernels.py
"""

from __future__ import annotations

import timeit
from collections.abc import Callable
from functools import partial

import numba
import numpy as np

from rbfpu_gis.core.rbf.backend import compiled, lanes, plain
from rbfpu_gis.core.rbf.backend.simd import LANES, load, store
from rbfpu_gis.core.rbf.kernels import Kernel

NODES, PATCHES, TARGETS = 64, 256, 200
#: Counted in the source, with a multiply-add as two: distance 6, logarithm 24, exponential 32, the rest 5.
FLOPS_PER_KERNEL = 67


@numba.njit
def _multiply_add(block: np.ndarray, rounds: int) -> None:
    """Five chains of vectors that never leave the registers."""
    a, b, c, d, e, step = load(block, 0), load(block, 1), load(block, 2), load(block, 3), load(block, 4), load(block, 5)
    for _ in range(rounds):
        a, b, c, d, e = a * step + step, b * step + step, c * step + step, d * step + step, e * step + step
    store(block, 0, a + b + c + d + e)


@numba.njit
def _factorise(matrices: np.ndarray, work: np.ndarray, n: int, rounds: int) -> None:
    for _ in range(rounds):
        for i in range(n):
            for j in range(i + 1):
                store(work, i * (n + 1) + j, load(matrices, i * (n + 1) + j))
        lanes.cholesky(work, n)


def seconds(call: Callable[[], object]) -> float:
    call()
    return min(timeit.repeat(call, number=1, repeat=7))


def main() -> None:
    peak = 10 * LANES * 10**7 / seconds(lambda: _multiply_add(np.full(6 * LANES, 0.5), 10**7))
    print(f"Peak: {peak / 1e9:.1f} GFlop/s")
    matrices, work = np.repeat(np.eye(NODES, NODES + 1) + 0.1, LANES), lanes.workspace(NODES * (NODES + 1))
    each = seconds(lambda: _factorise(matrices, work, NODES, 1000)) / 1000 / LANES
    print(f"Cholesky of order {NODES}: {each * 1e6:.1f} us, {NODES**3 / 3 / each / peak:.0%} of peak")

    rng = np.random.default_rng(0)
    kernel = Kernel.power(rng.uniform(1, 3, PATCHES), np.full(PATCHES, 0.01))
    nodes, values = rng.uniform(-0.7, 0.7, (PATCHES, NODES, 2)), rng.normal(size=(PATCHES, NODES))
    noise, transforms = np.full(values.shape, 1e-6), np.tile(np.eye(2), (PATCHES, 1, 1))
    places = np.arange(PATCHES + 1) * TARGETS, rng.uniform(-0.5, 0.5, (2, PATCHES * TARGETS))
    calls = {
        "likelihood": (kernel, nodes, noise, noise, values),
        "solve": (kernel, nodes, noise, values),
        "evaluate": (kernel, transforms, nodes, values, np.zeros((PATCHES, 3)), *places),
    }
    for name, arguments in calls.items():
        fast, slow = (seconds(partial(getattr(backend, name), *arguments)) / PATCHES for backend in (compiled, plain))
        print(f"{name}: {fast * 1e6:.0f} us a patch, on NumPy {slow * 1e6:.0f} us")
    each = fast / NODES / TARGETS
    print(f"Kernel value: {each * 1e9:.2f} ns, {FLOPS_PER_KERNEL / each / peak:.0%} of peak")


if __name__ == "__main__":
    main()
