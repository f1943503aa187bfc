"""Runs work on several threads.

Threads are used because QGIS cannot start worker processes. They are enough, since NumPy, SciPy's k-d trees and the
compiled loops all release Python's global interpreter lock. Wherever `threads` is None, every core is used.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from .blas import single_blas_thread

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
