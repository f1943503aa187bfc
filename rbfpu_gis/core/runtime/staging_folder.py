"""The hidden folder in which an output is written before it is moved into place.

The folder lies beside the output, so that a rename from it is atomic. Its owner holds an operating-system lock on a
file in it. The lock ends when its process does, which is how a later run tells the folder of a killed run from that
of a live one. A lock belongs to one open file and not to the process, so two runs in one process see each other's.
"""

from __future__ import annotations

import errno
import hashlib
import os
import secrets
import shutil
import sys
from contextlib import suppress
from pathlib import Path

#: The end of every staging folder's name.
_SUFFIX = ".partial"
#: The name of the locked file inside a staging folder.
_LOCK_NAME = "lock"
#: How many folders a run makes before it gives up. It needs another only if a second run clears its new folder in
#: the moment before the lock is taken.
_ATTEMPTS = 10


class StagingFolder:
    """A new, locked folder beside `destination`, at `path`. Making one raises `OSError` if that cannot be done.

    Only its owner may look into one that `is_private`.
    """

    def __init__(self, destination: Path, is_private: bool = False) -> None:
        for _ in range(_ATTEMPTS):
            self.path = destination.absolute().with_name(f"{_prefix(destination)}{secrets.token_hex(4)}{_SUFFIX}")
            # On Windows, tempfile.mkdtemp would make the folder, and every file moved out of it, private to its owner.
            self.path.mkdir(0o700 if is_private else 0o777)
            try:
                self._lock = _take_lock(self.path, is_owner=True)
            except BaseException:
                shutil.rmtree(self.path, ignore_errors=True)
                raise
            if self._lock is not None:
                return
        raise OSError(errno.EBUSY, "its temporary folder cannot be locked", str(destination))

    def remove(self) -> None:
        """Remove the folder with all that is in it, and release the lock."""
        lock, self._lock = self._lock, None
        if lock is not None:
            _remove(self.path, lock)


def remove_leftovers(destination: Path) -> None:
    """Remove the staging folders that killed runs left for `destination`. Those of live runs stay."""
    destination = Path(os.path.realpath(destination))
    for folder in destination.parent.glob(f"{_prefix(destination)}*{_SUFFIX}"):
        with suppress(OSError):
            if not folder.is_symlink() and (lock := _take_lock(folder, is_owner=False)) is not None:
                _remove(folder, lock)


def _prefix(destination: Path) -> str:
    """Return the start of the names of all staging folders for `destination`. A hash keeps it short."""
    return f".rbfpu-{hashlib.sha256(os.fsencode(destination.name)).hexdigest()[:12]}-"


def _take_lock(folder: Path, is_owner: bool) -> int | None:
    """Return the descriptor of the folder's lock file, locked; or None if another run holds it or has removed it.

    On a file system without locks, the owner goes on without one, and no other run may take its folder.
    """
    path = folder / _LOCK_NAME
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except FileNotFoundError:
        return None
    try:
        _lock_without_waiting(descriptor)
        # The last holder may have removed the file between our opening and our locking it.
        is_ours = os.path.samestat(os.fstat(descriptor), path.stat())
    except (BlockingIOError, PermissionError, FileNotFoundError):
        is_ours = False
    except OSError:
        is_ours = is_owner
    if not is_ours:
        os.close(descriptor)
    return descriptor if is_ours else None


def _lock_without_waiting(descriptor: int) -> None:
    """Lock an open file. Raise `BlockingIOError`, or on Windows `PermissionError`, if it is locked already."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove(folder: Path, lock: int) -> None:
    """Remove as much as possible of a folder whose `lock` we hold. The lock file goes last."""
    with suppress(OSError):
        for entry in [entry for entry in folder.iterdir() if entry.name != _LOCK_NAME]:
            shutil.rmtree(entry, ignore_errors=True)
            with suppress(OSError):
                entry.unlink()
    # Windows cannot remove an open file. Other systems must remove it before closing, or another run could lock it.
    if sys.platform == "win32":
        os.close(lock)
    with suppress(OSError):
        (folder / _LOCK_NAME).unlink()
    if sys.platform != "win32":
        os.close(lock)
    with suppress(OSError):
        folder.rmdir()
