"""The Numba backend: the functions of `plain`, for 2-D nodes, with the same results to rounding."""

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
from . import lanes, loops, plain, simd
from .lanes import workspace
from .simd import LANES

_scratch = threading.local()


#: Numba notices changes to a cached function's own file only, so the others' are made part of its name.
_SOURCES = zlib.crc32(
    b"".join(Path(str(module.__file__)).read_bytes() for module in (kernels, lanes, loops, plain, simd))
)


def _compile(function: Callable[..., None]) -> Any:
    function.__qualname__ = f"{function.__name__}_{_SOURCES:08x}"
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # Neither the installation nor the user's cache folder is writable.
        return numba.njit(function, nogil=True, error_model="numpy")


_solve, _evaluate, _variance = _compile(loops.solve), _compile(loops.evaluate), _compile(loops.variance)
_likelihood, _nested_errors = _compile(loops.likelihood), _compile(loops.nested_errors)


def is_cached() -> bool:
    """Whether an earlier run has left compiled loops to load."""
    folder = _evaluate.stats.cache_path
    return bool(folder) and any(Path(folder).glob(f"loops.{loops.evaluate.__qualname__}-*.nbi"))


def _to_lanes(array: np.ndarray) -> np.ndarray:
    """(p, ...) to a new (groups, ..., LANES); spare lanes repeat the last patch."""
    if spare := -len(array) % LANES:
        array = np.concatenate([array, *[array[-1:]] * spare])
    return array.reshape(-1, LANES, *array.shape[1:]).transpose(0, *range(2, array.ndim + 1), 1).copy()


def _from_lanes(array: np.ndarray, count: int) -> np.ndarray:
    return np.moveaxis(array, -1, 1).reshape(-1, *array.shape[1:-1])[:count]


def _even(array: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Pad the nodes' axis to an even length."""
    if array.shape[1] % 2 == 0:
        return array
    return np.concatenate([array, np.full_like(array[:, :1], fill)], axis=1)


def _system(kernel: Kernel, nodes: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return (
        _to_lanes(np.column_stack([kernel.excess, kernel.rounding])),
        _to_lanes(_even(nodes).transpose(0, 2, 1)),
        _to_lanes(_even(noise, plain.PADDING_NOISE)),
    )


def _work(nodes: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Room for `count` matrices. Each thread keeps its own, as new memory is slow to touch."""
    n = max(6, nodes.shape[1] + 1)
    if getattr(_scratch, "order", 0) < n:
        _scratch.order, _scratch.arrays = n, tuple(workspace(n * (n + 1)) for _ in range(5))
    return _scratch.arrays[:count]


def _with_room(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and an array for the results, both long enough for the last vector to run over."""
    return np.pad(np.ascontiguousarray(offsets), ((0, 0), (0, LANES))), np.empty(offsets.shape[1] + LANES)


def solve(kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = _to_lanes(_even(values))
    _solve(kernel.code, kernel.trend_variance, *_system(kernel, nodes, noise), out, _work(nodes, 2))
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
    padded, out = _with_room(offsets)
    parameters = np.column_stack([kernel.excess, kernel.rounding, transforms.reshape(-1, 4), trend])
    _evaluate(
        kernel.code,
        parameters,
        *map(np.ascontiguousarray, (nodes, coefficients, starts)),
        padded,
        out,
        *_work(nodes, 1),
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
    system, nodes = _system(kernel, nodes, noise), np.ascontiguousarray(_even(nodes))
    parameters = np.column_stack([kernel.excess, kernel.rounding, transforms.reshape(-1, 4)])
    padded, out = _with_room(offsets)
    _variance(kernel.code, kernel.trend_variance, system, parameters, nodes, starts, padded, out, _work(nodes, 4))
    return out[:-LANES]


def likelihood(
    kernel: Kernel, nodes: np.ndarray, noise: np.ndarray, nugget: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    system = _system(kernel, nodes, noise)
    groups = len(system[2])
    traces, gram = np.empty((groups, 5, LANES)), np.empty((groups, 6, 6, LANES))
    work = _work(nodes, 5)
    _likelihood(kernel.trend_variance, *system, _to_lanes(_even(nugget)), _to_lanes(_even(values)), traces, gram, work)
    return _from_lanes(traces, len(nodes)), _from_lanes(gram, len(nodes))


def nested_errors(
    name: str, nodes: np.ndarray, noise: np.ndarray, values: np.ndarray, shapes: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    by_lane = _to_lanes(shapes)
    nodes, noise, values = _even(nodes), _even(noise, plain.PADDING_NOISE), _even(values)
    count, n, repeats = *noise.shape, len(by_lane)
    scaled = (nodes.transpose(0, 2, 1)[:, None, :, :, None] * by_lane[:, None, None]).reshape(-1, 2, n, LANES)
    noise, values, sizes = (np.repeat(array, repeats, axis=0) for array in (noise, values, sizes))
    out = np.zeros((*sizes.shape, LANES))
    _nested_errors(
        Kernel.shaped(name, 0).code,
        np.zeros((len(out), 2, LANES)),
        np.ascontiguousarray(scaled),
        np.repeat(noise[:, :, None], LANES, axis=2),
        values,
        sizes,
        out,
        _work(nodes, 4),
    )
    return _from_lanes(out, out.size).reshape(count, -1, sizes.shape[1])[:, : len(shapes)]
