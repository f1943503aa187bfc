"""Runs work on several threads.

Threads are used because QGIS cannot start worker processes. They are enough, since NumPy, SciPy's k-d trees and the
compiled loops all release Python's global interpreter lock. Wherever `threads` is None, every core is used.
"""

from __future__ import annotations

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count(wanted: int | None) -> int:
    """Return `wanted`, or if that is None the number of cores that this process may use."""
    if wanted:
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None
) -> Generator[Result, None, None]:
    """Yield `function` of each item, in order. Only a few results per thread are held, so memory stays bounded."""
    threads = thread_count(threads)
    with single_blas_thread():
        if threads == 1:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(threads, thread_name_prefix="rbfpu")
        pending: deque[Future[Result]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) >= 4 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def together(threads: int | None, *calls: Callable[[], Any]) -> list[Any]:
    """Run independent `calls` at the same time, and return their results in order."""
    return list(ordered_map(lambda call: call(), calls, threads))


def in_chunks(function: Callable[[slice], np.ndarray], count: int, size: int, threads: int | None) -> np.ndarray:
    """Call `function` on slices of `size` rows out of `count`, and return the results concatenated in order."""
    parts = chunks(count, size) or [slice(0, 0)]
    return np.concatenate(list(ordered_map(function, parts, threads if len(parts) > 1 else 1)))


def chunks(count: int, size: int) -> list[slice]:
    """Return the slices that split `count` rows into runs of `size`. The last may be shorter."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


# Limits BLAS to one thread while our own threads run.
#
# The patches' matrices are so small that BLAS's threads would only wait in a busy loop, and take the cores from ours.

#: The compiled modules that call BLAS. NumPy's and SciPy's wheels each bring an OpenBLAS of their own.
_BLAS_USERS = ("numpy.linalg._umath_linalg", "scipy.linalg._flapack")
#: What builds of OpenBLAS put before and after the names of its functions. "64_" marks 64-bit integers.
_AFFIXES = tuple(product(("", "scipy_"), ("", "64_", "_64")))

#: Guards `_restorers`, as jobs may start and end on any thread.
_lock = threading.Lock()
#: One entry for each running job. Each is the function that restores the thread count from before the first job.
_restorers: list[Callable[[], object]] = []


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread in this block. The limit is process-wide, so it is lifted when the last job ends."""
    with _lock:
        _restorers.append(_restorers[0] if _restorers else _limit_threads())
    try:
        yield
    finally:
        with _lock:
            restore = _restorers.pop()
            if not _restorers:
                restore()


def _limit_threads() -> Callable[[], object]:
    """Set BLAS to one thread if there is a way to, and return the function that restores the earlier number.

    Both ways are taken, since threadpoolctl alone knows MKL and BLIS, but before 3.5 misses the wheels' OpenBLAS.
    """
    restorers = ExitStack()
    for get_threads, set_threads in openblas_controls():
        restorers.callback(set_threads, get_threads())
        set_threads(1)
    if (controller := _threadpool_controller()) is not None:
        restorers.callback(controller.limit(limits=1, user_api="blas").restore_original_limits)
    return restorers.close


@cache
def _threadpool_controller() -> Any:
    """Return threadpoolctl's controller, or None if that package is missing, as it may be in QGIS."""
    with suppress(ImportError):
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()
    return None


@cache
def openblas_controls() -> list[tuple[Any, Any]]:
    """Return the functions that get and set the thread count, for each OpenBLAS that NumPy or SciPy uses."""
    controls = {}
    for path in (path for module in _BLAS_USERS for path in _libraries_of(module)):
        for prefix, suffix in _AFFIXES:
            with suppress(OSError, AttributeError):
                library = ctypes.CDLL(str(path))  # It is loaded already, so this only finds it.
                getter = getattr(library, f"{prefix}openblas_get_num_threads{suffix}")
                setter = getattr(library, f"{prefix}openblas_set_num_threads{suffix}")
                controls[ctypes.cast(setter, ctypes.c_void_p).value] = getter, setter
    return list(controls.values())


def _libraries_of(module: str) -> list[Path]:
    """Return the files in which to look for the OpenBLAS that a compiled `module` calls.

    Linux and macOS find a library's functions through any module that links to it. Windows does not, so the DLLs
    that a wheel keeps in or beside its package are listed too.
    """
    try:
        path = Path(import_module(module).__file__ or "")
    except ImportError:
        return []
    package = path.parent.parent
    folders = package / ".libs", package.parent / f"{package.name}.libs"
    return [path, *(library for folder in folders for library in sorted(folder.glob("*openblas*")))]
