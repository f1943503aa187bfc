"""Zip archives, which are unpacked to a temporary folder so that their checksums are verified."""

from __future__ import annotations

import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...core.runtime.errors import InputError, LimitError
from ..files import is_readable, kind_of


@contextmanager
def unpacked(path: Path, name: str) -> Iterator[list[Path]]:
    """The inputs in an archive. Text files count only if there is nothing else, since they are mostly notes."""
    with tempfile.TemporaryDirectory(prefix="rbfpu-") as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                size, free = sum(member.file_size for member in archive.infolist()), shutil.disk_usage(folder).free
                if size > free:
                    raise LimitError(
                        f"{name} unpacks to {size / 1e9:.1f} GB, and the temporary folder has {free / 1e9:.1f} GB "
                        "free. Unpack it elsewhere, and give the file inside."
                    )
                archive.extractall(folder)  # zipfile keeps every member inside the folder
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError) as error:
            raise InputError(f"{name} cannot be unpacked: it is cut short, damaged or locked ({error}).") from None
        members = [
            member
            for member in sorted(Path(folder).rglob("*"))
            if is_readable(member) and kind_of(member) != "archive" and member.parent.suffix.lower() != ".gdb"
        ]
        if not members:
            raise InputError(f"{name} holds no shapefile, table or other file that can be read.")
        yield [member for member in members if kind_of(member) != "text"] or members
