"""Outputs that appear whole or not at all."""

from __future__ import annotations

import errno
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...core.runtime.errors import OptionError, OutputError, RbfpuError
from ..files import as_path, source_files

_GEOTIFF = ("a GeoTIFF", (".tif", ".tiff", ".gtiff", ".geotiff"))
_GEOPACKAGE = ("a GeoPackage", (".gpkg",))
#: Programs go by a file's name, so one that promises another format is refused.
_FORMATS = {
    "--output": _GEOTIFF,
    "--uncertainty": _GEOTIFF,
    "--hillshade": _GEOTIFF,
    "--patches": _GEOPACKAGE,
    "--residuals": _GEOPACKAGE,
    "--report": ("a web page", (".html", ".htm")),
}
#: What GDAL, QGIS and SQLite add to a file's name. Left from an older file, these would overrule the new one.
_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", "-wal", "-shm", "-journal")
_PARTIAL = ".partial"
#: With less than this free, a failed write is put down to a full disk.
_NEARLY_FULL = 2**20


@contextmanager
def staged(
    outputs: Mapping[str, Any], *, inputs: Iterable[Any] = (), overwrite: bool = False
) -> Iterator[dict[str, Path]]:
    """Check the outputs' paths, yield a temporary path for each, and put them all in place if the block succeeds.

    Parameters
    ----------
    outputs
        Destinations by flag, such as ``{"--report": "out.html"}``; None stands for one that is not wanted, and gets
        no temporary path. The first is put in place last, so that it vouches for the others.
    inputs
        Everything that the job reads. Data in memory and None are ignored.
    """
    destinations = {flag: _as_destination(flag, value) for flag, value in outputs.items() if value is not None}
    _check(destinations, [file for source in inputs for file in _files_of(source)], overwrite)
    temporaries: dict[str, Path] = {}
    try:
        for flag, path in destinations.items():
            temporaries[flag] = _make_folder(path) / f"new{path.suffix.lower()}"
        moves = [(temporaries[flag], path) for flag, path in reversed(destinations.items())]
        try:
            yield dict(temporaries)
            _put_in_place(moves, overwrite)
        except OSError as error:
            if not moves or (isinstance(error, RbfpuError) and not isinstance(error, WriteFailed)):
                raise
            blamed = (path for new, path in moves if str(error.filename) in (str(new), str(path)))
            raise _cannot_write(next(blamed, moves[-1][1]), error) from None
    finally:
        for temporary in temporaries.values():
            shutil.rmtree(temporary.parent, ignore_errors=True)


class WriteFailed(OutputError):
    """A library failed to write a temporary file. `staged` words this for the user, with the destination's name."""

    def __init__(self, path: Path, reason: object) -> None:
        super().__init__(errno.EIO, str(reason).replace(str(path), "the file"), str(path))


def remove_leftovers(destination: Path) -> None:
    """Remove the temporary folders of runs that were killed outright while they wrote `destination`."""
    destination = Path(os.path.realpath(destination))
    for folder in destination.parent.glob(f"{_prefix(destination)}*{_PARTIAL}"):
        shutil.rmtree(folder, ignore_errors=True)


def _as_destination(flag: str, value: Any) -> Path:
    path = as_path(value)
    if path is None or not path.name or "\0" in str(path):
        raise OptionError(f"{flag} must be the path of a file, not {value!r}.")
    # A link is written through, as any other program would.
    return Path(os.path.realpath(path)) if os.path.islink(path) else path  # noqa: PTH114 - never raises


def _files_of(source: Any) -> list[Path]:
    try:
        return source_files(source)
    except (OSError, ValueError):  # the reader says what is wrong with it
        return []


def _identity(path: Path) -> object:
    """What is equal for two paths to one file, through links too."""
    with suppress(OSError, ValueError):
        status = path.stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    return None if "\0" in str(path) else os.path.normcase(os.path.realpath(path))


def _check(destinations: Mapping[str, Path], inputs: list[Path], overwrite: bool) -> None:
    read = {_identity(file): file for file in inputs}
    written: dict[object, str] = {}
    for flag, path in destinations.items():
        for file in (path, *_stale_sidecars(path)):
            if (source := read.get(_identity(file))) is not None:
                raise OutputError(f"{flag} {path} would replace {source}, which is an input. Give it another name.")
        if path.parent.suffix.lower() == ".gdb" and _identity(path.parent) in read:
            raise OutputError(f"{flag} {path} lies inside an input. Put it in another folder.")
        if (other := written.setdefault(_identity(path), flag)) != flag:
            raise OptionError(f"{other} and {flag} are the same file, {path}. Give each its own name.")
    for flag, path in destinations.items():
        try:
            if path.exists() and not path.is_file():
                raise OutputError(f"{flag} {path} is a folder or a device. Give the name of a file.")
            kind, suffixes = _FORMATS.get(flag, ("", (path.suffix.lower(),)))
            if path.suffix.lower() not in suffixes:
                raise OptionError(f"{flag} writes {kind}, so its name must end in {suffixes[0]}, unlike {path}.")
            if any("\ud800" <= letter <= "\udfff" for letter in str(path.absolute())):
                raise OutputError(f"The path of {flag} has bytes that are not UTF-8, which GDAL needs. Give another.")
            if not path.parent.is_dir():
                raise OutputError(f"The folder {path.parent} does not exist. Create it, or change {flag}.")
            _require_vacant(path, overwrite)
        except OSError as error:
            raise (error if isinstance(error, RbfpuError) else _cannot_write(path, error)) from None


def _require_vacant(path: Path, overwrite: bool) -> None:
    if not overwrite and path.exists():
        raise OutputError(f"{path} exists already. Give --overwrite to replace it, or another name.")


def _prefix(destination: Path) -> str:
    return f".rbfpu-{hashlib.sha256(os.fsencode(destination.name)).hexdigest()[:12]}-"


def _make_folder(destination: Path) -> Path:
    """A folder beside `destination`: a rename from it is atomic, and it also catches any sidecar that GDAL adds."""
    try:
        return Path(tempfile.mkdtemp(_PARTIAL, _prefix(destination), destination.parent)).absolute()
    except OSError as error:
        raise _cannot_write(destination, error) from None


def _stale_sidecars(path: Path) -> list[Path]:
    names = [f"{path}{ending}" for ending in _SIDECARS]
    if path.suffix.lower() in _GEOTIFF[1] and os.path.isfile(path):  # noqa: PTH113 - never raises
        names.append(str(path.with_suffix(".tfw")))
    return [Path(name) for name in names if os.path.isfile(name)]  # noqa: PTH113


def _put_in_place(moves: list[tuple[Path, Path]], overwrite: bool) -> None:
    """Rename each new file and its sidecars. If that stops half way, every earlier output comes back."""
    steps: list[tuple[Path | None, Path, Path]] = []  # the new file, if any, where it goes, and where the old one waits
    for new, path in moves:
        _require_vacant(path, overwrite)  # it may have appeared during the work
        with new.open("rb+") as file:
            os.fsync(file.fileno())  # a network drive reports a full disk only now
        news: dict[Path, Path | None] = dict.fromkeys(_stale_sidecars(path))
        news |= {Path(f"{path}{end}"): Path(f"{new}{end}") for end in (*_SIDECARS, "") if Path(f"{new}{end}").exists()}
        steps += [(file, to, new.with_name(f"old{index}")) for index, (to, file) in enumerate(news.items())]
    begun = []
    try:
        for file_or_none, to, old in steps:
            begun.append((to, old, to.exists()))
            if to.exists():
                _set_aside(to, old)
            if file_or_none is None:
                to.unlink(missing_ok=True)
            else:
                file_or_none.replace(to)
    except BaseException:
        for to, old, existed in reversed(begun):
            with suppress(OSError):
                old.replace(to) if existed else to.unlink()
        raise
    for _, path in moves:
        remove_leftovers(path)


def _set_aside(path: Path, old: Path) -> None:
    try:
        os.link(path, old)  # unlike a rename, this leaves no moment without the file
    except OSError:
        path.replace(old)


def _cannot_write(path: Path, error: OSError) -> OutputError:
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
