"""The Numba backend, for nodes in two dimensions.

`numpy_backend` documents the six public functions and their arguments, and gives the same results except for
round-off. The functions here only lay out the arrays for the compiled `numba_loops`. Those work on SIMD vectors, whose
LANES elements are called *lanes*. Usually each lane holds another patch, and a *block* is LANES patches.
"""

from __future__ import annotations

import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from .. import kernels
from ..kernels import Kernel
from . import numba_loops, numpy_backend, simd, simd_linalg
from .simd import LANES
from .simd_linalg import workspace

#: Each thread's work arrays.
_scratch = threading.local()


#: A checksum of the source files that the loops depend on. Numba notices changes only to a cached function's own file,
#: so this is made part of each function's name.
_SOURCES = zlib.crc32(
    b"".join(
        Path(str(module.__file__)).read_bytes() for module in (kernels, simd_linalg, numba_loops, numpy_backend, simd)
    )
)


def _compile(function: Callable[..., None]) -> Any:
    """Return `function` wrapped for Numba to compile at its first call, with a cache on disk if one can be written."""
    function.__qualname__ = f"{function.__name__}_{_SOURCES:08x}"
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # Neither the installation nor the user's cache folder is writable.
        return numba.njit(function, nogil=True, error_model="numpy")


_solve, _evaluate, _variance = (
    _compile(numba_loops.solve),
    _compile(numba_loops.evaluate),
    _compile(numba_loops.variance),
)
_likelihood, _leave_one_out_errors = _compile(numba_loops.likelihood), _compile(numba_loops.leave_one_out_errors)
_crossings = _compile(numba_loops.crossings)


def is_cached() -> bool:
    """Return whether an earlier run has left compiled loops to load."""
    folder = _evaluate.stats.cache_path
    return bool(folder) and any(Path(folder).glob(f"numba_loops.{numba_loops.evaluate.__qualname__}-*.nbi"))


def _to_lanes(array: np.ndarray) -> np.ndarray:
    """Return an array (p, ...) as a new array (blocks, ..., LANES). Spare lanes repeat the last patch."""
    if spare := -len(array) % LANES:
        array = np.concatenate([array, *[array[-1:]] * spare])
    return array.reshape(-1, LANES, *array.shape[1:]).transpose(0, *range(2, array.ndim + 1), 1).copy()


def _from_lanes(array: np.ndarray, count: int) -> np.ndarray:
    """Return an array (blocks, ..., LANES) as (count, ...), which undoes `_to_lanes`."""
    return np.moveaxis(array, -1, 1).reshape(-1, *array.shape[1:-1])[:count]


def _pad_to_even(array: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Return an array (p, n, ...) with n made even, because the loops take two rows at a time."""
    if array.shape[1] % 2 == 0:
        return array
    return np.concatenate([array, np.full_like(array[:, :1], fill)], axis=1)


def _system(kernel: Kernel, nodes: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the kernel's parameters, the nodes and the noise in blocks.

    Their shapes are (blocks, 2, LANES), (blocks, 2, n, LANES) and (blocks, n, LANES).
    """
    return (
        _to_lanes(np.column_stack([kernel.excess, kernel.tip_squared])),
        _to_lanes(_pad_to_even(nodes).transpose(0, 2, 1)),
        _to_lanes(_pad_to_even(noise, numpy_backend.PADDING_NOISE)),
    )


def _work_arrays(nodes: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Return `count` work arrays, each large enough for one block's matrices.

    Each thread reuses its own, because new memory is slow at its first use.
    """
    n = max(6, nodes.shape[1] + 1)
    if getattr(_scratch, "order", 0) < n:
        _scratch.order, _scratch.arrays = n, tuple(workspace(n * (n + 1)) for _ in range(5))
    return _scratch.arrays[:count]


def _padded_targets(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and an array for the results, both LANES longer so that the last vector may run over."""
    return np.pad(np.ascontiguousarray(offsets), ((0, 0), (0, LANES))), np.empty(offsets.shape[1] + LANES)


def solve(kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = _to_lanes(_pad_to_even(values))
    _solve(kernel.code, kernel.trend_variance, *_system(kernel, nodes, noise), out, _work_arrays(nodes, 2))
    return _from_lanes(out, len(nodes))[:, : nodes.shape[1]]


def evaluate(
    kernel: Kernel,
    transforms: np.ndarray,
    nodes: np.ndarray,
    coefficients: np.ndarray,
    trend: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    padded, out = _padded_targets(offsets)
    parameters = np.column_stack([kernel.excess, kernel.tip_squared, transforms.reshape(-1, 4), trend])
    _evaluate(
        kernel.code,
        parameters,
        *map(np.ascontiguousarray, (nodes, coefficients, starts)),
        padded,
        out,
        *_work_arrays(nodes, 1),
    )
    return out[:-LANES]


def variance(
    kernel: Kernel,
    transforms: np.ndarray,
    nodes: np.ndarray,
    noise: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    system, nodes = _system(kernel, nodes, noise), np.ascontiguousarray(_pad_to_even(nodes))
    parameters = np.column_stack([kernel.excess, kernel.tip_squared, transforms.reshape(-1, 4)])
    padded, out = _padded_targets(offsets)
    _variance(
        kernel.code, kernel.trend_variance, system, parameters, nodes, starts, padded, out, _work_arrays(nodes, 4)
    )
    return out[:-LANES]


def likelihood(
    kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, nugget: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    system = _system(kernel, nodes, noise)
    groups = len(system[2])
    traces, gram = np.empty((groups, 5, LANES)), np.empty((groups, 6, 6, LANES))
    work = _work_arrays(nodes, 5)
    _likelihood(
        kernel.trend_variance,
        *system,
        _to_lanes(_pad_to_even(nugget)),
        _to_lanes(_pad_to_even(values)),
        traces,
        gram,
        work,
    )
    return _from_lanes(traces, len(nodes)), _from_lanes(gram, len(nodes))


def leave_one_out_errors(
    name: str, nodes: np.ndarray, noise: np.ndarray, values: np.ndarray, shapes: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    by_lane = _to_lanes(shapes)
    nodes, noise, values = _pad_to_even(nodes), _pad_to_even(noise, numpy_backend.PADDING_NOISE), _pad_to_even(values)
    count, n, repeats = *noise.shape, len(by_lane)
    scaled = (nodes.transpose(0, 2, 1)[:, None, :, :, None] * by_lane[:, None, None]).reshape(-1, 2, n, LANES)
    noise, values, sizes = (np.repeat(array, repeats, axis=0) for array in (noise, values, sizes))
    out = np.zeros((*sizes.shape, LANES))
    _leave_one_out_errors(
        Kernel.shaped(name, 0).code,
        np.zeros((len(out), 2, LANES)),
        np.ascontiguousarray(scaled),
        np.repeat(noise[:, :, None], LANES, axis=2),
        values,
        sizes,
        out,
        _work_arrays(nodes, 4),
    )
    return _from_lanes(out, out.size).reshape(count, -1, sizes.shape[1])[:, : len(shapes)]


def crossings(
    segment_starts: np.ndarray,
    segments: np.ndarray,
    bits: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    out = np.zeros((2, offsets.shape[1]), np.uint64)
    _crossings(*map(np.ascontiguousarray, (segment_starts, segments, bits, starts, offsets)), tolerance, out)
    return out[0], out[1]
