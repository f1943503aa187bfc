"""The command that repeats a job, quoted for the user's shell."""

from __future__ import annotations

import os
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import TYPE_CHECKING, Any

from ..core.options import DECLARED, flag_of
from ..core.options.inputs import Input, input_words, is_plain
from ..core.options.roles import POLYGON_ROLES, SUPPORTING_ROLES
from ..pipeline.job import plain

if TYPE_CHECKING:
    from ..pipeline.job import Job

#: A word that means the same to cmd and to PowerShell without quotes.
_PLAIN = re.compile(r"[\w+:./\\=-]+")


def script_of(job: Job, words: Sequence[Any] = ()) -> str:
    """Return the command that has a job's main inputs, then the `words`, then a flag for each option that is given."""
    inputs = job.inputs if job.raster is None else (Input(job.raster), *job.inputs)
    # The order of the inputs decides the DEM's CRS, and those of --input come after the others.
    leading = list(takewhile(is_plain, inputs))
    line = ["rbfpu", job.command, *map(_word, leading)]
    line += [word for item in inputs[len(leading) :] for word in _input_flag(item)]
    line += map(_word, words)
    for key, value in job.options.given.items():
        if key not in vars(job.options.run):
            line += _flags(key, value)
    return join_command(line)


def _flags(key: str, value: Any) -> list[str]:
    """Return the words that give an option its `value`."""
    flag, declared = flag_of(key), DECLARED[key].metadata
    if key in SUPPORTING_ROLES and (any(item.settings for item in value) or (key in POLYGON_ROLES and len(value) > 1)):
        return [word for item in value for word in _input_flag(item)]  # The role's own flag cannot say it all.
    if declared.get("action") == "store_true":
        return [flag]
    if isinstance(value, bool):  # An output that is kept in memory has no flag.
        return [flag, "yes" if value else "no"] if "choices" in declared else []
    if declared.get("action") == "append":
        return [word for each in value for word in (flag, _word(each))]
    if "nargs" in declared:
        return [flag, *(str(number).removesuffix(".0") for number in value)]
    return [flag, ",".join(map(_word, value)) if isinstance(value, (list, tuple)) else _word(value)]


def _input_flag(item: Input) -> list[str]:
    return ["--input", _word(item), *input_words(item)]


def _word(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return "<list>"
    value = plain(value)
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def join_command(words: Iterable[str]) -> str:
    """Return the words as one line for a POSIX shell, or on Windows for cmd and PowerShell."""
    is_windows = sys.platform == "win32" and "MSYSTEM" not in os.environ  # Git Bash sets that variable.
    return " ".join(map(_quoted_for_windows, words)) if is_windows else shlex.join(words)


def _quoted_for_windows(word: str) -> str:
    if _PLAIN.fullmatch(word):
        return word
    # Only cmd sets PROMPT. PowerShell would expand these characters within double quotes.
    if "PROMPT" not in os.environ and re.search("[$`]", word):
        return "'" + word.replace("'", "''") + "'"
    # Backslashes are doubled before a quote. A doubled quote, unlike \", keeps < and > quoted in cmd.
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""') + '"'
