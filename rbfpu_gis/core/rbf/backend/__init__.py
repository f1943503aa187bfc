"""The seam between the method and its inner loops: `plain` runs on NumPy alone, `compiled` on Numba."""

from __future__ import annotations

import os
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from ...runtime.errors import OptionError
from . import plain

#: Seconds of NumPy work on one core from which it pays to import Numba and load its cache, or else to compile.
_WORTH_LOADING, _WORTH_COMPILING = 1.0, 8.0


def choose_backend(dimensions: int, numpy_seconds: float) -> str:
    """Name the backend for a job of about this cost, unless ``RBFPU_BACKEND`` names one."""
    wanted = os.environ.get("RBFPU_BACKEND", "").strip().lower() or "auto"
    if wanted not in ("auto", "numpy", "numba"):
        raise OptionError(f"RBFPU_BACKEND must be numpy, numba or auto, not {wanted!r}.")
    if wanted == "numpy" or dimensions != 2 or (wanted == "auto" and numpy_seconds < _WORTH_LOADING):
        return "numpy"
    compiled = load_backend("numba")
    if compiled is plain:
        if wanted == "numba" and _is_bundled():
            raise OptionError(
                "RBFPU_BACKEND is numba, but Numba cannot be imported. Install it, or unset the variable."
            )
        return "numpy"
    return "numba" if wanted == "numba" or numpy_seconds >= _WORTH_COMPILING or compiled.is_cached() else "numpy"


def load_backend(name: str) -> ModuleType:
    """The backend's module. Where Numba is missing or broken, as on some Dask worker, NumPy does the same work."""
    if name == "numba" and _is_bundled():
        try:
            return import_module(".compiled", __name__)
        except ImportError:
            pass
    return plain


def _is_bundled() -> bool:
    """The QGIS plugin leaves the compiled backend out, since Numba crashes QGIS."""
    return find_spec(".compiled", __name__) is not None
