"""Elevation models from contours and survey points, by RBF partition-of-unity interpolation.

The names in ``__all__`` are the public interface; every submodule but ``errors`` is private. They load on first use,
so that ``rbfpu --help`` starts without NumPy and QGIS never meets a second copy of GDAL.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import Cancelled, DataWarning, InputError, LimitError, OptionError, OutputError, RbfpuError

if TYPE_CHECKING:
    from ._batch import batch
    from ._batch.outcome import BatchResult, Outcome
    from ._dem import make_dem
    from ._result import Dem
    from ._validate import validate
    from .engine.model import RBFPU
    from .terrain.validation import Validation

__version__ = "0.1.0"

_HOMES = {
    "RBFPU": ".engine.model",
    "make_dem": "._dem",
    "Dem": "._result",
    "batch": "._batch",
    "BatchResult": "._batch.outcome",
    "Outcome": "._batch.outcome",
    "validate": "._validate",
    "Validation": ".terrain.validation",
}

__all__ = [
    "RBFPU",
    "BatchResult",
    "Cancelled",
    "DataWarning",
    "Dem",
    "InputError",
    "LimitError",
    "OptionError",
    "Outcome",
    "OutputError",
    "RbfpuError",
    "Validation",
    "batch",
    "make_dem",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
