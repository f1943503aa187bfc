"""How notices reach a Python caller, and a script that reads JSON."""

from __future__ import annotations

import logging
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

from ..core.options.inputs import Input
from ..core.runtime.errors import DataWarning, OptionError
from ..core.runtime.feedback import Feedback
from ..core.runtime.messages import Message
from ..core.runtime.notices import PLACES_IN_SUMMARY, Notice

log = logging.getLogger("rbfpu_gis")

#: Takes notices as soon as they are known: `announce` in Python, and the console's own on the command line.
Listener = Callable[[Iterable[Notice]], None]


def announce(notices: Iterable[Notice]) -> None:
    """Issue each warning as a `DataWarning` from the caller's own line, and log the remarks."""
    package, frame, level = f"{Path(__file__).parents[1]}{os.sep}", sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for notice in notices:
        if notice.warning:
            warnings.warn(str(notice), DataWarning, stacklevel=level)
        else:
            log.info("%s", notice)


def feedback_from(progress: Any, cancel: Any) -> Feedback:
    """The feedback for a public function's two callbacks."""
    for name, callback in (("progress", progress), ("cancel", cancel)):
        if callback is not None and not callable(callback):
            raise OptionError(f"{name} must be a function, not {callback!r}.")
    return Feedback(progress, cancel)


def plain(value: Any) -> Any:
    """`value` in the types that strict JSON has: NaN becomes None, and data in memory the name of its type."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Input):
        return (
            plain(value.source) if isinstance(value.source, (str, os.PathLike)) else f"<{type(value.source).__name__}>"
        )
    if isinstance(value, Notice):
        return plain(vars(value) | {"places": value.places[:PLACES_IN_SUMMARY]})
    if isinstance(value, Message):
        return str(value)
    if value is None or isinstance(value, (str, int)):
        return value
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if getattr(value, "shape", None) == ():  # a NumPy scalar
        return plain(value.item())
    if hasattr(value, "to_wkt") and hasattr(value, "is_geographic"):  # pyproj's CRS, or rasterio's
        return value.to_string()
    return f"<{type(value).__name__}>"
