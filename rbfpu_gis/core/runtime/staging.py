"""Staged outputs: files that are checked before the work, written under temporary names, and moved into place together.

An output therefore appears whole or not at all. In this module a `label` is what the front end calls an output in
messages: a flag of the command, or the label of a parameter in QGIS.
"""

from __future__ import annotations

import errno
import hashlib
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .errors import OptionError, OutputError, RbfpuError
from .messages import Message


@dataclass(frozen=True)
class FileFormat:
    """A format's `title` in messages, and the `suffixes` that its files may have, the usual one first."""

    title: str
    suffixes: tuple[str, ...]


GEOTIFF = FileFormat("a GeoTIFF", (".tif", ".tiff", ".gtiff", ".geotiff"))
GEOPACKAGE = FileFormat("a GeoPackage", (".gpkg",))
WEB_PAGE = FileFormat("a web page", (".html", ".htm"))
#: Endings that GDAL, QGIS and SQLite add to a file's name. Left from an older file, these would overrule the new one.
_APPENDED_SUFFIXES = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", "-wal", "-shm", "-journal")
#: The suffixes of sidecars that take the place of a file's own suffix, by that suffix.
_REPLACING_SUFFIXES = {**dict.fromkeys(GEOTIFF.suffixes, (".tfw",)), ".shp": (".prj", ".cpg", ".qix", ".sbn", ".sbx")}
#: The free bytes below which a write that failed for no stated reason is put down to a full disk.
_NEARLY_FULL = 2**20


class WriteFailed(OutputError):
    """A library failed to write a temporary file. `Staging` words this for the user, with the destination's name."""

    def __init__(self, path: Path, reason: object) -> None:
        super().__init__(errno.EIO, str(reason).replace(str(path), "the file"), str(path))


def cannot_write(path: Path, error: OSError) -> OutputError:
    """Return the error that tells the user why `path` could not be written, and what to do about it."""
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    with suppress(OSError):
        is_full = is_full or (error.errno == errno.EIO and shutil.disk_usage(path.parent).free < _NEARLY_FULL)
    if is_full:
        return OutputError(f"{path} cannot be written: the disk is full. Free some space, or write to another disk.")
    cure = "Check the free space on its disk, and any quota or limit on the size of files."
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.EBUSY):
        cure = "Choose a folder that you may write to, and close any program that has the file open."
    elif error.errno in (errno.ENAMETOOLONG, errno.EINVAL):
        cure = "Give it another name."
    return OutputError(f"{path} cannot be written: {str(error.strerror or error).rstrip('.')}. {cure}")


class Staging:
    """The outputs of one job while they are written. Use it in ``with``, `add` each output, and `commit` at the end.

    Leaving the block removes the temporary files. An `OSError` from the block is raised again as
    ``explain(destination, error)``, with the destination that it concerns.
    """

    def __init__(self, overwrite: bool, explain: Callable[[Path, OSError], OutputError] = cannot_write) -> None:
        self._overwrite, self._explain = overwrite, explain
        self._folders: list[StagingFolder] = []
        #: The destination of each temporary path, in the order in which they were added.
        self._destinations: dict[Path, Path] = {}

    def __enter__(self) -> Staging:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            is_unexplained = isinstance(error, WriteFailed) or not isinstance(error, RbfpuError)
            if isinstance(error, OSError) and is_unexplained and self._destinations:
                named = (
                    path for new, path in self._destinations.items() if str(error.filename) in (str(new), str(path))
                )
                raise self._explain(next(named, next(iter(self._destinations.values()))), error) from None
        finally:  # Removing frees space, so it comes after the test for a full disk.
            for folder in self._folders:
                folder.remove()

    def add(self, destination: Path, name: str) -> Path:
        """Return the temporary path, with this file `name`, to write `destination` to.

        The name may be plainer than the destination's, which a library could misread. Files that the
        writer puts beside it, such as the other parts of a shapefile, are moved into place with it and keep their stem.
        """
        try:
            self._folders.append(StagingFolder(destination))
            temporary = self._folders[-1].path / "new" / name
            temporary.parent.mkdir()
        except OSError as error:
            raise self._explain(destination, error) from None
        self._destinations[temporary] = destination
        return temporary

    def commit(self) -> None:
        """Move every output into place. If that stops half way, the replaced files are restored.

        The output that was added first is moved last, so its presence shows that the others are there too.
        """
        moves = []
        for temporary, destination in reversed(self._destinations.items()):
            _require_vacant(destination, self._overwrite)  # it may have appeared during the work
            moves += _moves_for(temporary, destination)
        begun = []
        try:
            for new, target, backup in moves:
                begun.append((target, backup, target.is_file()))
                if target.is_file():
                    _back_up(target, backup)
                if new is None:
                    target.unlink(missing_ok=True)
                else:
                    new.replace(target)
        except BaseException:
            for target, backup, existed in reversed(begun):
                with suppress(OSError):
                    backup.replace(target) if existed else target.unlink()
            raise
        for destination in self._destinations.values():
            remove_leftovers(destination)  # the staging folders of runs that crashed


@contextmanager
def scratch_folder(beside: Path | None = None) -> Iterator[Path]:
    """Yield a hidden folder `beside` an output, or else in the system's temporary folder, and remove it afterwards.

    Any such folder that a killed run left there is removed first. If the output is a link, the folder lies beside the
    file that it leads to.
    """
    neighbour = Path(os.path.realpath(beside or Path(tempfile.gettempdir(), "rbfpu")))
    remove_leftovers(neighbour)
    try:
        folder = StagingFolder(neighbour, is_private=beside is None)
    except OSError as error:
        raise cannot_write(neighbour, error) from None
    try:
        yield folder.path
    finally:
        folder.remove()


def require_distinct(destinations: Mapping[str, Path], inputs: Iterable[Path]) -> None:
    """Refuse any of the `destinations`, given by label, that would replace an input file or another output."""
    read = {file_identity(file): file for file in inputs}
    written: dict[object, str] = {}
    for label, path in destinations.items():
        for file in (path, *_old_sidecars(path)):
            if (source := read.get(file_identity(file))) is not None:
                raise OutputError(f"{label} {path} would replace {source}, which is an input. Give it another name.")
        if path.parent.suffix.lower() == ".gdb" and file_identity(path.parent) in read:
            raise OutputError(f"{label} {path} lies inside an input. Put it in another folder.")
        if (other := written.setdefault(file_identity(path), label)) != label:
            raise OptionError(f"{other} and {label} are the same file, {path}. Give each its own name.")


def require_usable(label: str, path: Path, file_format: FileFormat | None, overwrite: bool) -> None:
    """Refuse a `path` at which no file can be made, or whose suffix promises another format than `file_format`."""
    try:
        if path.exists() and not path.is_file():
            raise OutputError(f"{label} {path} is a folder or a device. Give the name of a file.")
        if file_format is not None and path.suffix.lower() not in file_format.suffixes:
            title, suffix = file_format.title, file_format.suffixes[0]
            raise OptionError(f"{label} writes {title}, so its name must end in {suffix}, unlike {path}.")
        if any("\ud800" <= letter <= "\udfff" for letter in str(path.absolute())):
            raise OutputError(f"The path of {label} has bytes that are not UTF-8, which GDAL needs. Give another.")
        if not path.parent.is_dir():
            raise OutputError(f"The folder {path.parent} does not exist. Create it, or change {label}.")
        _require_vacant(path, overwrite)
    except OSError as error:
        raise (error if isinstance(error, RbfpuError) else cannot_write(path, error)) from None


def file_identity(path: Path) -> object:
    """Return a value that is equal for any two paths to one file, even through links or before the file exists."""
    with suppress(OSError, ValueError):
        status = path.stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    return None if "\0" in str(path) else os.path.normcase(os.path.realpath(path))


def _require_vacant(path: Path, overwrite: bool) -> None:
    """Refuse a `path` that exists, unless it may be overwritten."""
    if not overwrite and path.exists():
        raise OutputError(
            Message("{path} exists already. Give [[overwrite]] to replace it, or another name.", path=path)
        )


def _old_sidecars(path: Path) -> list[Path]:
    """Return the existing sidecars that must go when a new file is put at `path`."""
    names = [f"{path}{ending}" for ending in _APPENDED_SUFFIXES]
    if os.path.isfile(path):  # noqa: PTH113 - unlike Path.is_file, this never raises
        names += [str(path.with_suffix(suffix)) for suffix in _REPLACING_SUFFIXES.get(path.suffix.lower(), ())]
    return [Path(name) for name in names if os.path.isfile(name)]  # noqa: PTH113


def _moves_for(temporary: Path, destination: Path) -> list[tuple[Path | None, Path, Path]]:
    """Flush one output's files to disk, and return the moves that put them in place, the main file's last.

    Each move is the new file (None for an old sidecar that is only removed), its target, and the path at which the
    target's old contents are kept until all moves have succeeded.
    """
    new_at: dict[Path, Path | None] = dict.fromkeys(_old_sidecars(destination))
    for file in [*sorted(set(temporary.parent.iterdir()) - {temporary}), temporary]:
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())  # a network drive reports a full disk only now
        new_at[destination.with_name(file.name.replace(temporary.name, destination.name, 1))] = file
    return [(new, target, temporary.parent.with_name(f"old{at}")) for at, (target, new) in enumerate(new_at.items())]


def _back_up(path: Path, backup: Path) -> None:
    """Keep the file at `path` as `backup`, by a hard link if the file system has them."""
    try:
        os.link(path, backup)  # unlike a rename, this leaves no moment without the file
    except OSError:
        path.replace(backup)


# The hidden folder in which an output is written before it is moved into place.
#
# The folder lies beside the output, so that a rename from it is atomic. Its owner holds an operating-system lock on a
# file in it. The lock ends when its process does, which is how a later run tells the folder of a killed run from that
# of a live one. A lock belongs to one open file and not to the process, so two runs in one process see each other's.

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
