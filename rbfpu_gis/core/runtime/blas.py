"""Limits BLAS to one thread while our own threads run.

The patches' matrices are so small that BLAS's threads would only wait in a busy loop, and take the cores from ours.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any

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
    """Set BLAS to one thread if there is a way to, and return the function that restores the earlier number."""
    if (controller := _threadpool_controller()) is not None:
        return controller.limit(limits=1, user_api="blas").restore_original_limits
    if (library := _openblas()) is None:
        return lambda: None
    before = library.openblas_get_num_threads()
    library.openblas_set_num_threads(1)
    return lambda: library.openblas_set_num_threads(before)


@cache
def _threadpool_controller() -> Any:
    """Return threadpoolctl's controller, or None if that package is missing, as it may be in QGIS."""
    with suppress(ImportError):
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()
    return None


@cache
def _openblas() -> Any:
    """Return the library through which OpenBLAS's thread count can be set, or None if there is none.

    This works if NumPy is built on OpenBLAS and the system finds its symbols through NumPy's module, as Linux does.
    """
    try:
        library = ctypes.CDLL(import_module("numpy.linalg._umath_linalg").__file__)
    except (ImportError, OSError):
        return None
    return library if hasattr(library, "openblas_set_num_threads") else None
