"""Times the compiled loops on one core, and compares them with its peak rate of double-precision multiply-adds.

python benchmarks/kernels.py
"""

from __future__ import annotations

import timeit
from collections.abc import Callable
from functools import partial

import numba
import numpy as np

from rbfpu_gis.core.rbf.backend import numba_backend, numpy_backend, simd_linalg
from rbfpu_gis.core.rbf.backend.simd import LANES, load, store
from rbfpu_gis.core.rbf.kernels import Kernel

#: Nodes in each patch, as in a stencil of the method auto.
NODES = 64
#: Patches in each timed call.
PATCHES = 256
#: Places at which each patch is evaluated.
TARGETS = 200
#: Floating-point operations for one kernel value, counted in the source with a multiply-add as two: 6 for the distance,
#: 23 for the logarithm, 26 for the exponential and 4 for the rest.
FLOPS_PER_KERNEL = 59


@numba.njit
def _multiply_add(block: np.ndarray, rounds: int) -> None:
    """Run five independent chains of multiply-adds that never leave the registers, which gives the peak rate."""
    a, b, c, d, e, step = load(block, 0), load(block, 1), load(block, 2), load(block, 3), load(block, 4), load(block, 5)
    for _ in range(rounds):
        a, b, c, d, e = a * step + step, b * step + step, c * step + step, d * step + step, e * step + step
    store(block, 0, a + b + c + d + e)


@numba.njit
def _factorise(matrices: np.ndarray, work: np.ndarray, n: int, rounds: int) -> None:
    """Copy and factorise one SIMD vector of matrices of order `n`, `rounds` times."""
    for _ in range(rounds):
        for i in range(n):
            for j in range(i + 1):
                store(work, i * (n + 1) + j, load(matrices, i * (n + 1) + j))
        simd_linalg.cholesky(work, n)


def seconds(call: Callable[[], object]) -> float:
    """Return the least time of seven calls, after one call to warm up."""
    call()
    return min(timeit.repeat(call, number=1, repeat=7))


def main() -> None:
    peak = 10 * LANES * 10**7 / seconds(lambda: _multiply_add(np.full(6 * LANES, 0.5), 10**7))
    print(f"Peak: {peak / 1e9:.1f} GFlop/s")
    matrices, work = np.repeat(np.eye(NODES, NODES + 1) + 0.1, LANES), simd_linalg.workspace(NODES * (NODES + 1))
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
        fast, slow = (
            seconds(partial(getattr(backend, name), *arguments)) / PATCHES for backend in (numba_backend, numpy_backend)
        )
        print(f"{name}: {fast * 1e6:.0f} us a patch, on NumPy {slow * 1e6:.0f} us")
    each = fast / NODES / TARGETS
    print(f"Kernel value: {each * 1e9:.2f} ns, {FLOPS_PER_KERNEL / each / peak:.0%} of peak")


if __name__ == "__main__":
    main()
