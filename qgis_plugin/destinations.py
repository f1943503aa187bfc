"""Outputs that are checked before the work, and appear whole or not at all."""

from __future__ import annotations

import errno
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsDataSourceUri,
    QgsProcessing,
    QgsProcessingOutputLayerDefinition,
    QgsProperty,
    QgsProviderRegistry,
    QgsVectorFileWriter,
)

from rbfpu_gis.core.runtime.errors import Cancelled, OptionError, OutputError, RbfpuError

from .parameters import GEOTIFF_SUFFIXES
from .request import Request

#: What GDAL, QGIS and SQLite add to a file's name. Left from an older file, these would overrule the new one.
_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", "-wal", "-shm", "-journal")
#: The same for endings that take the place of the file's own.
_SIBLINGS = {".tif": (".tfw",), ".tiff": (".tfw",), ".shp": (".prj", ".cpg", ".qix", ".sbn", ".sbx")}
_SHAPEFILE = (".shp", ".shx", ".dbf")
#: "memory:", "ogr:dbname=..." or "postgres://...", as against a file; one letter is a Windows drive.
_PROVIDER_PREFIX = re.compile(r"[a-z]{2,}:(?://)?", re.IGNORECASE)


class Destinations:
    """The outputs that the user wants. Files are written into a folder beside their place, until `commit`."""

    def __init__(self, algorithm: Any, parameters: dict[str, Any], context: Any) -> None:
        self.algorithm, self.parameters, self.context = algorithm, parameters, context
        self._wanted = _wanted(algorithm, parameters, context)
        self._files: dict[str, tuple[Path, str]] = {}
        #: Writers of memory layers and database tables, for the main thread to call with its context at the very end.
        self.deferred: dict[str, Callable[[Any], str]] = {}

    def __enter__(self) -> Destinations:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        for staged, _ in self._files.values():
            shutil.rmtree(staged.parent.parent, ignore_errors=True)
        if isinstance(error, OSError) and not isinstance(error, RbfpuError):
            named = (final for staged, final in self._files.values() if str(error.filename) in (str(staged), final))
            raise _cannot_write(next(named, error.filename or "An output"), error) from None

    def __contains__(self, name: str) -> bool:
        return name in self._wanted

    def stage(self, name: str) -> Path | None:
        """The temporary path to write the output to; None if it is not wanted, or no file."""
        if not isinstance(self._wanted.get(name), Path):
            return None
        final, given = str(self._wanted[name]), self.parameters[name]
        if isinstance(given, QgsProcessingOutputLayerDefinition):
            given = QgsProcessingOutputLayerDefinition(given)
            given.sink = QgsProperty.fromValue(final)
            # This has the layer loaded afterwards, if the user asked for that.
            final = self.algorithm.parameterAsOutputLayer({name: given}, name, self.context)
        path = Path(final).resolve()  # a link is written through, as any other program would
        staged = _make_folder(path) / "new" / path.name
        self._files[name] = staged, final
        staged.parent.mkdir()
        return staged

    def commit(self, log: Any) -> dict[str, str]:
        """Put every file in its place, and return where each is."""
        if log.isCanceled():
            raise Cancelled("The job was cancelled.")
        undo: list[tuple[Path, Path]] = []
        try:
            for staged, final in self._files.values():
                _put_in_place(staged, Path(final).resolve(), undo)
        except BaseException:
            for now, before in reversed(undo):
                with suppress(OSError):
                    now.replace(before)
            raise
        for path in (Path(final).resolve() for _, final in self._files.values()):
            for folder in path.parent.glob(f"{_prefix(path)}*.partial"):  # also those of a QGIS that was killed
                shutil.rmtree(folder, ignore_errors=True)
        return {name: final for name, (_, final) in self._files.items()}


def check_destinations(algorithm: Any, parameters: dict[str, Any], context: Any, request: Request) -> None:
    """Refuse an output that is an input or another output, has the wrong format, or cannot be written."""
    layers = [source.layer_uri for source in request.sources.values()] + (
        [request.like.layer_uri] if request.like else []
    )
    inputs = [(QgsProviderRegistry.instance().decodeUri(*layer), layer[1]) for layer in layers]
    files = [Path(parts["path"]) for parts, _ in inputs if parts.get("path")]
    files = [_unwrapped(file) for file in files]
    files += [file.with_suffix(end) for file in files if file.suffix.lower() in _SHAPEFILE for end in _SHAPEFILE]
    taken: list[tuple[str, Path]] = []
    for name, path in _wanted(algorithm, parameters, context).items():
        definition = algorithm.parameterDefinition(name)
        label = f"“{definition.description()}”"
        if not isinstance(path, Path):
            if any(_is_table(path, *source) for source in inputs):
                raise OutputError(f"{label} would replace a table that is an input. Give it another name.")
            continue
        if source := next((file for file in files if _is_same(file, path)), None):
            raise OutputError(f"{label} would replace {source}, which is an input. Give it another name.")
        if other := next((other for other, file in taken if _is_same(file, path)), None):
            raise OptionError(f"{other} and {label} are the same file, {path}. Give each its own name.")
        taken.append((label, path))
        _check_file(label, path, definition.type() == "rasterDestination")


def _wanted(algorithm: Any, parameters: dict[str, Any], context: Any) -> dict[str, Path | str]:
    """Each output that is not skipped: the path of a file, or the text that names a memory layer or a table."""
    wanted: dict[str, Path | str] = {}
    for definition in algorithm.destinationParameterDefinitions():
        name = definition.name()
        value = parameters.get(name)
        value = value.sink if isinstance(value, QgsProcessingOutputLayerDefinition) else value
        text = value.valueAsString(context.expressionContext(), "")[0] if isinstance(value, QgsProperty) else value
        if not text:
            continue
        is_sink = definition.type() == "sink"
        if is_sink and (text == QgsProcessing.TEMPORARY_OUTPUT or _PROVIDER_PREFIX.match(text)):
            wanted[name] = text
            continue
        path = algorithm.parameterAsFileOutput(parameters, name, context)
        if _PROVIDER_PREFIX.match(path):
            raise OptionError(f"“{definition.description()}” must be the path of a file, not {path}.")
        wanted[name] = Path(path if Path(path).suffix else f"{path}.{definition.defaultFileExtension()}")
    return wanted


def _check_file(label: str, path: Path, is_raster: bool) -> None:
    suffix = path.suffix.lower().lstrip(".")
    if is_raster and suffix not in GEOTIFF_SUFFIXES:
        raise OptionError(f"{label} is a GeoTIFF, so its name must end in .tif, unlike {path}.")
    if not is_raster and not QgsVectorFileWriter.driverForExtension(suffix):
        raise OptionError(f"{label}: QGIS knows no format for {path}. End its name in .gpkg.")
    try:
        if path.exists() and not path.is_file():
            raise OutputError(f"{label} {path} is a folder or a device. Give the name of a file.")
        if not path.parent.is_dir():
            raise OutputError(f"The folder {path.parent} does not exist. Create it, or change {label}.")
        _make_folder(path.resolve()).rmdir()  # only trying tells, on Windows and on network drives
    except OSError as error:
        raise (error if isinstance(error, RbfpuError) else _cannot_write(path, error)) from None


def _unwrapped(path: Path) -> Path:
    """The file on disk behind GDAL's /vsizip/archive.zip/member."""
    if not path.as_posix().startswith("/vsi"):
        return path
    inner = Path(re.sub(r"^(/vsi\w+)+/?(?=[A-Za-z]:|/)", "", path.as_posix()))
    return next((part for part in (inner, *inner.parents) if os.path.isfile(part)), path)  # noqa: PTH113 - never raises


def _is_same(one: Path, other: Path) -> bool:
    with suppress(OSError):
        return one.samefile(other)
    return os.path.normcase(os.path.realpath(one)) == os.path.normcase(os.path.realpath(other))


def _is_table(destination: str, parts: dict[str, Any], source: str) -> bool:
    """Whether the database table `destination` is the layer with this `source`, which decodes to `parts`."""
    table, layer = QgsDataSourceUri(_PROVIDER_PREFIX.sub("", destination, count=1)), QgsDataSourceUri(source)
    if not table.table():
        return False
    if parts.get("path"):  # a layer that is not named may be any of the file's
        is_named_alike = (parts.get("layerName") or table.table()).casefold() == table.table().casefold()
        return is_named_alike and _is_same(Path(parts["path"]), Path(table.database()))
    return (table.database(), table.schema(), table.table()) == (layer.database(), layer.schema(), layer.table())


def _prefix(path: Path) -> str:
    """Starts the names of the temporary folders of this one file, as on the command line."""
    return f".rbfpu-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}-"


def _make_folder(path: Path) -> Path:
    """A folder beside `path`: a rename from it is atomic, and it catches every file of a shapefile."""
    try:
        return Path(tempfile.mkdtemp(".partial", _prefix(path), path.parent))
    except OSError as error:
        raise _cannot_write(path, error) from None


def _put_in_place(staged: Path, path: Path, undo: list[tuple[Path, Path]]) -> None:
    """Move the earlier output aside and the new one in, noting each rename in `undo`."""
    files = sorted(staged.parent.iterdir(), key=lambda file: file == staged)  # the main file last
    for file in files:
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())  # a network drive reports a full disk only now
    earlier = {path.with_name(file.name) for file in files} | {Path(f"{path}{end}") for end in _SIDECARS}
    if path.exists():
        earlier |= {path.with_suffix(end) for end in _SIBLINGS.get(path.suffix.lower(), ())}
    moves = [(file, staged.parent.with_name(f"old-{file.name}")) for file in sorted(earlier) if file.is_file()]
    for before, now in moves + [(file, path.with_name(file.name)) for file in files]:
        before.replace(now)
        undo.append((now, before))


def _cannot_write(path: object, error: OSError) -> OutputError:
    is_raster = str(path).lower().endswith(GEOTIFF_SUFFIXES)
    cure = "Check the free space on its disk." if is_raster else "Check the free space on its disk, or try a .gpkg."
    if isinstance(error, (PermissionError, FileNotFoundError)) or error.errno == errno.EROFS:
        cure = "Choose a folder that you may write to, and remove the file from the project if it is loaded."
    return OutputError(f"{path} cannot be written: {str(error.strerror or error).rstrip('.')}. {cure}")
