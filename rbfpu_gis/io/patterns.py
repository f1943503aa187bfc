"""Expanding wildcards in paths, which the shells of Windows leave to the program."""

from __future__ import annotations

import glob
import os
from pathlib import Path

from .files import is_readable


def matches_of(pattern: Path) -> list[Path]:
    """Return the paths that match, in order. ``**`` stands for any depth of folders.

    Brackets are common in names, so they are taken literally first. Only if nothing then matches are they sets of
    characters, except in the part of the path that exists.
    """
    base = next((folder for folder in pattern.parents if os.path.lexists(folder)), Path())
    rest = str(pattern.relative_to(base))
    for tail in (rest.replace("[", "[[]"), rest):
        text = str(Path(glob.escape(str(base)), tail))
        if found := glob.glob(text, recursive=True):  # noqa: PTH207 - may be absolute
            return sorted(map(Path, found))
    return []


def expand(word: str) -> list[str]:
    """Return the files that a word of the command line stands for, or the word itself if it exists or matches none.

    Sidecars, rasters and hidden files are left out if anything else matches.
    """
    if os.path.lexists(word) or not any(mark in word for mark in "*?["):
        return [word]
    files = [path for path in matches_of(Path(word).expanduser()) if path.suffix.lower() == ".gdb" or path.is_file()]
    return [str(path) for path in [path for path in files if is_readable(path)] or files] or [word]
