"""Keeps OpenBLAS's threads from fighting the engine's, which does so itself only where threadpoolctl is installed."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

_lock = threading.Lock()
#: For each job that is running, the number of threads that OpenBLAS had before the first of them.
_before: list[int] = []


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """The setting is the whole of QGIS's, so it comes back when the last job ends."""
    blas = _openblas()
    if blas is None:
        yield
        return
    with _lock:
        _before.append(_before[0] if _before else blas.openblas_get_num_threads())
        blas.openblas_set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            count = _before.pop()
            blas.openblas_set_num_threads(1 if _before else count)


def _openblas() -> Any:
    """NumPy's linear algebra, if it is built on OpenBLAS and the system finds symbols through it, as Linux does."""
    try:
        library = ctypes.CDLL(import_module("numpy.linalg._umath_linalg").__file__)
    except (ImportError, OSError):
        return None
    return library if hasattr(library, "openblas_set_num_threads") else None
