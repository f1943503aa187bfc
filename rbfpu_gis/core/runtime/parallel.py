"""Threads. NumPy, SciPy's trees and the compiled loops all release the interpreter, and QGIS cannot start processes."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from .blas import single_blas_thread

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count(wanted: int | None) -> int:
    """`wanted`, or the number of cores that this process may use."""
    if wanted:
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def ordered_map(function: Callable[[Item], Result], items: Iterable[Item], threads: int | None) -> Iterator[Result]:
    """Map lazily and in order, with few enough results waiting that memory stays bounded."""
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
    """The results of independent calls."""
    return list(ordered_map(lambda call: call(), calls, threads))


def in_chunks(function: Callable[[slice], np.ndarray], count: int, size: int, threads: int | None) -> np.ndarray:
    """The results of `function` for runs of `size` out of `count` rows, one after the other."""
    parts = chunks(count, size) or [slice(0, 0)]
    return np.concatenate(list(ordered_map(function, parts, threads if len(parts) > 1 else 1)))


def chunks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
