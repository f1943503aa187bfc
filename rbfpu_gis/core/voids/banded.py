"""LAPACK's solver for banded, positive definite systems, called so that other threads can run meanwhile."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_lapack


def solve_banded(band: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Return the solution of ``A x = rhs``, where ``band[j, k]`` is ``A[j + k, j]``. It may overwrite `band`.

    ``scipy.linalg.solveh_banded`` does the same, but holds Python's global interpreter lock.
    """
    band, x = np.ascontiguousarray(band, float), np.array(rhs, float)
    order, width, one, lead, info = map(ctypes.c_int, (len(band), band.shape[1] - 1, 1, band.shape[1], 0))
    ref = ctypes.byref
    _dpbsv()(b"L", ref(order), ref(width), ref(one), band.ctypes.data, ref(lead), x.ctypes.data, ref(order), ref(info))
    if info.value:
        raise np.linalg.LinAlgError(f"The banded system is not positive definite (LAPACK's code {info.value}).")
    return x


@cache
def _dpbsv() -> Callable[..., None]:
    """Return the routine that SciPy exports for Cython."""
    capsule = cython_lapack.__pyx_capi__["dpbsv"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_void_p] * 8)(pointer(capsule, name(capsule)))
