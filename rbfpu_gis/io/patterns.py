"""The files that one path stands for: wildcards, which Windows leaves to the program, and indexes of tiles."""

from __future__ import annotations

import glob
import json
import os
from pathlib import Path

from ..core.options.inputs import Input
from ..core.runtime.errors import InputError
from .files import as_path, is_readable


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


def tiles_of(item: Input) -> list[Input]:
    """Return the tiles of a virtual point cloud (.vpc), each with its settings. Any other input stands for itself."""
    path = as_path(item)
    if path is None or path.suffix.lower() != ".vpc" or not path.is_file():
        return [item]
    try:
        assets = [list(tile["assets"].values()) for tile in json.loads(path.read_bytes())["features"]]
        links = [next(each["href"] for each in own if "data" in each.get("roles", ["data"])) for own in assets]
        tiles = [path.parent / link for link in links]
    except (OSError, ValueError, LookupError, TypeError, AttributeError, StopIteration):
        raise InputError(
            f"{path.name} is not a whole virtual point cloud. Build it again, or give its tiles."
        ) from None
    missing = [link for link, tile in zip(links, tiles, strict=True) if not os.path.isfile(tile)]  # noqa: PTH113
    if missing or not tiles:
        lack = f"the tile {missing[0]}, which is no file on this machine" if missing else "no tile"
        raise InputError(f"{path.name} lists {lack}. Put its tiles where it says, or give them as inputs.")
    return [Input(tile, role=item.role, **item.settings) for tile in tiles]
