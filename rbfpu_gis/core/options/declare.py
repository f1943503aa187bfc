"""How an option is declared as a dataclass field, and the checks on its value that several options share."""

from __future__ import annotations

import math
from dataclasses import Field, field
from numbers import Integral, Real
from typing import Any

from ..runtime.errors import OptionError
from ..runtime.messages import Message, keyword

#: The commands that fit a surface to inputs, those that write a DEM, and all of them.
FITTING, DRAWING = ("dem", "batch", "validate"), ("dem", "batch", "fill")
COMMANDS = ("dem", "batch", "validate", "fill")
#: The keys of an option's metadata that are not keywords for argparse.
_NOT_FOR_ARGPARSE = ("commands", "needs", "help_in_fill", "output")


def option(
    default: Any, text: str, *, commands: tuple[str, ...] = COMMANDS, needs: tuple[str, ...] = (), **argument: Any
) -> Any:
    """Return a dataclass field with this `default`, whose metadata declares an option with the help `text`.

    `commands` are those that take it. It has an effect only in a job that has one of its `needs`, which
    `pipeline.job.unused_options` explains. `argument` holds the keywords of argparse's ``add_argument`` for its flag,
    and `help_in_fill` if it means something else to that command.
    """
    return field(default=default, metadata={"help": text, "commands": commands, "needs": needs, **argument})


def flag_arguments(declared: Field[Any], command: str) -> dict[str, Any]:
    """Return the keywords of argparse's ``add_argument`` for an option of a `command`."""
    arguments = {key: value for key, value in declared.metadata.items() if key not in _NOT_FOR_ARGPARSE}
    if command == "fill":
        arguments["help"] = declared.metadata.get("help_in_fill", arguments["help"])
    return arguments


def help_sentence(declared: Field[Any], command: str = "dem") -> str:
    """Return an option's help as a sentence, for tooltips and docstrings. A method's name keeps its lower case."""
    text = flag_arguments(declared, command)["help"]
    return f"{text if text.startswith(('auto', 'bloocv', 'fixed')) else text[0].upper() + text[1:]}."


def invalid(name: str, complaint: str) -> OptionError:
    """Return the error whose message is the option `name` followed by `complaint`, such as "must be positive."."""
    return OptionError(Message("{name} {complaint}", name=keyword(name), complaint=complaint))


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Raise `OptionError` unless `value` is None or a finite number above zero, or with `or_zero` also zero."""
    if value is None:
        return
    if not isinstance(value, Real) or not math.isfinite(value) or value < 0 or (value == 0 and not or_zero):
        raise invalid(name, f"must be {'zero or ' if or_zero else ''}a positive number, not {value!r}.")


def require_finite(name: str, value: object) -> None:
    """Raise `OptionError` unless `value` is a finite number."""
    if not isinstance(value, Real) or not math.isfinite(value):
        raise invalid(name, f"must be a number, not {value!r}.")


def require_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    """Raise `OptionError` unless `value` is None or a whole number from `least` to `most`."""
    if value is not None and (not isinstance(value, Integral) or value < least):
        raise invalid(name, f"must be a whole number of at least {least}, not {value!r}.")
    if isinstance(value, Integral) and int(value) > most:
        raise invalid(name, f"must be at most {most}, not {value!r}.")


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise `OptionError` unless `value` is one of `choices`."""
    if value not in choices:
        raise invalid(name, f"must be one of {', '.join(choices)}, not {value!r}.")


def as_numbers(name: str, value: Any, count: int) -> tuple[float, ...]:
    """Return `value` as a tuple of `count` finite floats, or raise `OptionError`."""
    try:
        numbers = tuple(float(item) for item in value)
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise invalid(name, f"must be {count} numbers, not {value!r}.")
    return numbers
