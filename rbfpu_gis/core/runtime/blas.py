"""Keeps BLAS's threads from fighting ours: on matrices this small they only spin."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any

_lock = threading.Lock()
#: For each job that is running, what undoes the limit that the first of them set.
_undo: list[Callable[[], object]] = []


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so it comes back when the last job ends."""
    with _lock:
        _undo.append(_undo[0] if _undo else _limit())
    try:
        yield
    finally:
        with _lock:
            undo = _undo.pop()
            if not _undo:
                undo()


def _limit() -> Callable[[], object]:
    if (controller := _controller()) is not None:
        return controller.limit(limits=1, user_api="blas").restore_original_limits
    if (library := _openblas()) is None:
        return lambda: None
    before = library.openblas_get_num_threads()
    library.openblas_set_num_threads(1)
    return lambda: library.openblas_set_num_threads(before)


@cache
def _controller() -> Any:
    """QGIS may lack threadpoolctl."""
    with suppress(ImportError):
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()
    return None


@cache
def _openblas() -> Any:
    """NumPy's linear algebra, if it is built on OpenBLAS and the system finds symbols through it, as Linux does."""
    try:
        library = ctypes.CDLL(import_module("numpy.linalg._umath_linalg").__file__)
    except (ImportError, OSError):
        return None
    return library if hasattr(library, "openblas_set_num_threads") else None
