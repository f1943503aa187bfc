"""Elevation models from contours and survey points, by RBF partition-of-unity interpolation.

The names in ``__all__`` are the public interface; every submodule but ``errors`` is private. They load on first use,
so that ``rbfpu --help`` starts without NumPy and QGIS never meets a second copy of GDAL.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core.runtime.errors import Cancelled, DataWarning, InputError, LimitError, OptionError, OutputError, RbfpuError

if TYPE_CHECKING:
    from .api.batch import batch
    from .api.batch.outcome import BatchResult, Outcome
    from .api.functions import fill_dem, make_dem, validate
    from .api.result import Dem
    from .core.options.inputs import Input
    from .core.rbf.model import RBFPU
    from .core.validation.scores import Validation

__version__ = "0.4.0"

_HOMES = {
    "RBFPU": ".core.rbf.model",
    "make_dem": ".api.functions",
    "fill_dem": ".api.functions",
    "Input": ".core.options.inputs",
    "Dem": ".api.result",
    "batch": ".api.batch",
    "BatchResult": ".api.batch.outcome",
    "Outcome": ".api.batch.outcome",
    "validate": ".api.functions",
    "Validation": ".core.validation.scores",
}

__all__ = [
    "RBFPU",
    "BatchResult",
    "Cancelled",
    "DataWarning",
    "Dem",
    "Input",
    "InputError",
    "LimitError",
    "OptionError",
    "Outcome",
    "OutputError",
    "RbfpuError",
    "Validation",
    "batch",
    "fill_dem",
    "make_dem",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
