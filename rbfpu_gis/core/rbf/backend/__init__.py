"""The choice between the two implementations of the interpolator's inner loops.

A *backend* is the six functions that `numpy_backend` defines. `numba_backend` has compiled versions for two
dimensions, whose results are the same except for round-off. If Numba fails to import, to load its cache or to compile,
NumPy does the work for the rest of the process. The environment variable ``RBFPU_BACKEND`` forces either backend, and a
forced Numba that fails is an error.
"""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from ...runtime.errors import OptionError
from . import numpy_backend

#: The seconds of NumPy work on one core from which it pays to import Numba and load its cache.
_WORTH_LOADING = 1.0
#: The seconds of such work from which it pays to compile the loops, if they are not cached.
_WORTH_COMPILING = 8.0

#: Why Numba cannot be used in this process, once it has failed.
_numba_failure: str | None = None
_failure_lock = threading.Lock()


class Backend(NamedTuple):
    """The inner loops. `numpy_backend` documents each."""

    solve: Callable[..., np.ndarray]
    evaluate: Callable[..., np.ndarray]
    variance: Callable[..., np.ndarray]
    likelihood: Callable[..., tuple[np.ndarray, np.ndarray]]
    leave_one_out_errors: Callable[..., np.ndarray]
    crossings: Callable[..., tuple[np.ndarray, np.ndarray]]


def choose_backend(dimensions: int, numpy_seconds: float) -> str:
    """Return "numpy" or "numba" for a job in so many `dimensions` that would take NumPy about `numpy_seconds`."""
    wanted = _wanted()
    if wanted == "numpy" or dimensions != 2 or (wanted == "auto" and numpy_seconds < _WORTH_LOADING):
        return "numpy"
    is_cached = _try_numba("is_cached") if _is_bundled() else None
    if is_cached is None:
        return "numpy"
    return "numba" if wanted == "numba" or numpy_seconds >= _WORTH_COMPILING or is_cached else "numpy"


def load_backend(name: str) -> Backend:
    """Return the backend that `choose_backend` named, which may have been in another process."""
    return _NUMBA if name == "numba" else _NUMPY


def backend_in_use(name: str) -> str:
    """Return the `name` of a chosen backend, or "numpy" if Numba has failed since."""
    return name if _numba_failure is None else "numpy"


def _wanted() -> str:
    """Return the value of ``RBFPU_BACKEND``, or "auto" if it is not set."""
    wanted = os.environ.get("RBFPU_BACKEND", "").strip().lower() or "auto"
    if wanted not in ("auto", "numpy", "numba"):
        raise OptionError(f"RBFPU_BACKEND must be numpy, numba or auto, not {wanted!r}.")
    return wanted


def _is_bundled() -> bool:
    """Return whether the Numba backend's files are here. The QGIS plugin leaves them out, since Numba crashes QGIS."""
    return find_spec(".numba_backend", __name__) is not None


def _try_numba(function: str, *arguments: Any) -> Any:
    """Return the result of a `function` of the Numba backend, or None if Numba fails or has failed before.

    Numba compiles each loop, or loads it from its cache, at the first call. So any call may be the one that fails.
    """
    if _numba_failure is None:
        try:
            return getattr(import_module(".numba_backend", __name__), function)(*arguments)
        except MemoryError:  # This is not Numba's fault, and NumPy needs no less memory.
            raise
        except Exception as error:
            _record_failure(error)
    if _wanted() == "numba":
        raise OptionError(
            f"RBFPU_BACKEND is numba, but Numba cannot be used ({_numba_failure}). Install it again and delete its "
            "cache files (*.nbi and *.nbc), or unset the variable."
        )
    return None


def _record_failure(error: Exception) -> None:
    """Remember the first failure of Numba. Log it if Numba is installed, since jobs will be slower than expected."""
    global _numba_failure
    with _failure_lock:
        if _numba_failure is not None:
            return
        _numba_failure = f"{type(error).__name__}: " + str(error).strip().partition("\n")[0]
    is_missing = isinstance(error, ModuleNotFoundError) and error.name == "numba"
    if not is_missing and _wanted() != "numba":
        logging.getLogger(__name__).warning("Numba cannot be used (%s), so the slower NumPy is.", _numba_failure)


def _numba_or_numpy(function: str, *arguments: Any) -> Any:
    """Return the result of a backend's `function`, from Numba if it works and otherwise from NumPy."""
    result = _try_numba(function, *arguments)
    return getattr(numpy_backend, function)(*arguments) if result is None else result


_NUMPY = Backend._make(getattr(numpy_backend, function) for function in Backend._fields)
_NUMBA = Backend._make(partial(_numba_or_numpy, function) for function in Backend._fields)
