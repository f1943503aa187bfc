"""Zip archives, which are unpacked to a temporary folder so that their checksums are verified."""

from __future__ import annotations

import re
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ...core.ingest.heights import NoHeights
from ...core.ingest.heights.names import find_name
from ...core.ingest.heights.source import listed
from ...core.options.inputs import InputOptions
from ...core.runtime.errors import InputError, LimitError
from ...core.runtime.feedback import Feedback
from ...core.runtime.messages import join, message_of
from ...core.runtime.notices import Notice
from ...core.runtime.staging import scratch_folder
from ..files import is_readable, kind_of, other_format, source_files
from .source_layer import SourceLayer
from .where import WhereError, unfiltered_notice

#: The greatest number of reasons that the warning on an archive's unused files gives.
MAX_REASONS = 3

_NOTES = re.compile(r"read.?me|licen[cs]e|copyright|metadata|lisez.?moi|lies.?mich|leeme", re.IGNORECASE)
#: Suffixes of documents, styles and pictures, which are not expected to hold data.
_DOCUMENTS = (".pdf", ".htm", ".html", ".md", ".doc", ".docx", ".xml", ".qml", ".qmd", ".sld", ".lyr", ".png", ".jpg")

Reader = Callable[[Path, str, InputOptions, Feedback], list[SourceLayer]]


@contextmanager
def unpacked(path: Path, name: str) -> Iterator[tuple[list[Path], list[Path]]]:
    """Give the files in an archive that can be inputs, and the other files that are no part of those."""
    with scratch_folder() as scratch:
        (folder := scratch / "unpacked").mkdir()
        try:
            with zipfile.ZipFile(path) as archive:
                size, free = sum(member.file_size for member in archive.infolist()), shutil.disk_usage(folder).free
                if size > free:
                    raise LimitError(
                        f"{name} unpacks to {size / 1e9:.1f} GB, and the temporary folder has {free / 1e9:.1f} GB "
                        "free. Unpack it elsewhere, and give the file inside."
                    )
                archive.extractall(folder)  # zipfile keeps every member inside the folder
        except NotImplementedError:
            raise InputError(f"{name} is packed by a method that is not read, such as Deflate64. Unpack it.") from None
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError) as error:
            raise InputError(f"{name} cannot be unpacked: it is cut short, damaged or locked ({error}).") from None
        files = [file for file in sorted(folder.rglob("*")) if not file.name.startswith(".")]
        members = [
            file
            for file in files
            if is_readable(file) and kind_of(file) != "archive" and file.parent.suffix.lower() != ".gdb"
            if not (kind_of(file) == "text" and _NOTES.search(file.stem))
        ]
        parts = {part for member in members for part in source_files(member)}
        others = [file for file in files if file.is_file() and file not in parts]
        if not members:
            cure = next((f" {file.name}: {text}" for file in others if (text := other_format(file))), "")
            found = listed(file.name for file in others)
            raise InputError(f"{name} holds no shapefile, table or other file that can be read, only: {found}.{cure}")
        yield members, others


def read_archive(path: Path, name: str, options: InputOptions, feedback: Feedback, read: Reader) -> list[SourceLayer]:
    """Read each input in an archive with `read`, or those that --layer names, and name the files that are not used."""
    layers: list[SourceLayer] = []
    failures: dict[Path, InputError] = {}
    unfiltered = []
    with unpacked(path, name) as (members, others):
        named = [member for member in members if find_name(member.stem, options.layer)]
        options = replace(options, layer=()) if named else options
        for member in named or members:
            label = name if len(members) == 1 else f"{name}/{member.name}"
            try:
                try:
                    found = read(member, label, options, feedback)
                except WhereError as error:
                    found = read(member, label, replace(options, where=None), feedback)
                    found = [replace(one, notices=(*one.notices, unfiltered_notice(one.raw.name))) for one in found]
                    unfiltered.append(error)
            except InputError as error:
                # A table beside other data may well be a list of attributes, or notes.
                if not (isinstance(error, NoHeights) or (kind_of(member) in ("text", "sheet") and not named)):
                    raise
                failures[member] = error
                continue
            layers += [replace(layer, titles=(member.stem, *layer.titles)) for layer in found]
        tables_only = all(kind_of(member) in ("text", "sheet") for member in members)
    needing_flags = [error for error in failures.values() if tables_only and not isinstance(error, NoHeights)]
    if needing_flags or not layers:
        raise (needing_flags or list(failures.values()))[0]
    if len(unfiltered) + len(failures) == len(named or members):
        raise unfiltered[0]
    if not named and (failures or others):
        layers[0] = replace(layers[0], notices=(_unused_notice(name, failures, others), *layers[0].notices))
    return layers


def _unused_notice(name: str, failures: dict[Path, InputError], others: list[Path]) -> Notice:
    """Return the notice on the files that gave no data. It is a mere note if they are all documents."""
    files = [*failures, *others]
    message = f"{name}: these files in it are not used: {listed(file.name for file in files)}."
    reasons = [message_of(error) for error in failures.values()][:MAX_REASONS]
    may_be_data = any(file.suffix.lower() not in _DOCUMENTS and not _NOTES.search(file.stem) for file in files)
    return Notice("unused_files", join(" ", [message, *reasons]), count=len(files), warning=may_be_data)
