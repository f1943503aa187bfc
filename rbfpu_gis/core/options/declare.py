"""How an option is declared: one dataclass field that also carries what the command line needs to know."""

from __future__ import annotations

import math
from dataclasses import field
from numbers import Integral, Real
from typing import Any

from ..runtime.errors import OptionError


def option(default: Any, text: str, **argument: Any) -> Any:
    """Declare a field with its help `text`; `argument` holds keywords of argparse's ``add_argument``."""
    return field(default=default, metadata={"help": text, **argument})


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Refuse anything but None or a finite number above zero."""
    if value is None:
        return
    if not isinstance(value, Real) or not math.isfinite(value) or value < 0 or (value == 0 and not or_zero):
        raise OptionError(f"{name} must be {'zero or ' if or_zero else ''}a positive number, not {value!r}.")


def require_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    """Refuse anything but None or a whole number from `least` to `most`."""
    if value is not None and (not isinstance(value, Integral) or value < least):
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if isinstance(value, Integral) and int(value) > most:
        raise OptionError(f"{name} must be at most {most}, not {value!r}.")


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def as_numbers(name: str, value: Any, count: int) -> tuple[float, ...]:
    """Return `value` as `count` finite floats."""
    try:
        numbers = tuple(float(item) for item in value)
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise OptionError(f"{name} must be {count} numbers, not {value!r}.")
    return numbers
