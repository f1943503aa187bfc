"""Quoting a command for the user's shell."""

from __future__ import annotations

import os
import re
import shlex
import sys
from collections.abc import Iterable

#: A word that means the same to cmd and to PowerShell without quotes.
_PLAIN = re.compile(r"[\w+:./\\=-]+")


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
