"""Outputs that are checked before the work, and appear whole or not at all."""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Callable, Mapping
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

from rbfpu_gis.core.runtime.errors import OptionError, OutputError
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.runtime.staging import (
    GEOTIFF,
    WEB_PAGE,
    FileFormat,
    Staging,
    cannot_write,
    file_identity,
    require_distinct,
    require_usable,
)

from .loading import Level, Look, do_not_load, layers_of, load_styled, reload_layers
from .request import Request

#: The format that each type of output must have. A layer may have any that QGIS writes.
_FORMATS = {"rasterDestination": GEOTIFF, "fileDestination": WEB_PAGE}
_SHAPEFILE = (".shp", ".shx", ".dbf")
#: "memory:", "ogr:dbname=..." or "postgres://...", as against a file; one letter is a Windows drive.
_PROVIDER_PREFIX = re.compile(r"[a-z]{2,}:(?://)?", re.IGNORECASE)


class Destinations:
    """The outputs that the user wants. Files are written into a folder beside their place, until `commit`."""

    def __init__(self, algorithm: Any, parameters: dict[str, Any], context: Any) -> None:
        self.algorithm, self.parameters, self.context = algorithm, parameters, context
        self._wanted = _wanted(algorithm, parameters, context)
        self._staging = Staging(overwrite=True, explain=_cannot_write)
        self._files: dict[str, str] = {}
        #: Writers of memory layers and database tables, for the main thread to call with its context at the very end.
        self.deferred: dict[str, Callable[[Any], str]] = {}
        #: How each output is shown if it is loaded. One with None has nothing to show, and is not loaded.
        self.looks: dict[str, Look | None] = {}

    def __enter__(self) -> Destinations:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._staging.__exit__(kind, error, trace)

    def __contains__(self, name: str) -> bool:
        return name in self._wanted

    @property
    def files(self) -> list[Path]:
        """Where the outputs that are staged will be."""
        return [Path(path) for path in self._files.values()]

    def stage(self, name: str) -> Path | None:
        """The temporary path to write the output to; None if it is not wanted, or no file."""
        if not isinstance(self._wanted.get(name), Path):
            return None
        final, given = str(self._wanted[name]), self.parameters[name]
        is_layer = self.algorithm.parameterDefinition(name).type() != "fileDestination"
        if is_layer and isinstance(given, QgsProcessingOutputLayerDefinition):
            given = QgsProcessingOutputLayerDefinition(given)
            given.sink = QgsProperty.fromValue(final)
            # This has the layer loaded afterwards, if the user asked for that.
            final = self.algorithm.parameterAsOutputLayer({name: given}, name, self.context)
        path = Path(final).resolve()  # a link is written through, as any other program would
        self._files[name] = final
        return self._staging.add(path, path.name)  # many formats name their layer after the file

    def commit(self, feedback: Feedback) -> dict[str, str]:
        """Put every file in its place, and return where each is."""
        feedback.check()
        self._staging.commit()
        return dict(self._files)

    def load(self, inputs: Mapping[str, Level], context: Any) -> dict[str, str]:
        """Write the deferred layers, prepare all outputs for the project, and return where each is."""
        reload_layers(self._files.values(), context.project())
        places = self._files | {name: write(context) for name, write in self.deferred.items()}
        for name, look in self.looks.items():
            if look is None:
                do_not_load(places[name], context)
        load_styled({places[name]: look for name, look in self.looks.items() if look is not None}, inputs, context)
        return places


def check_destinations(algorithm: Any, parameters: dict[str, Any], context: Any, request: Request) -> None:
    """Refuse an output that is an input or another output, has the wrong format, or cannot be written."""
    from .geotiff import raster_files

    layers = [item.layer_uri for group in (request.sources, request.rasters) for item in group.values()]
    inputs = [(QgsProviderRegistry.instance().decodeUri(*layer), layer[1]) for layer in layers]
    files = [Path(parts["path"]) for parts, _ in inputs if parts.get("path")]
    files += [
        file
        for item in request.rasters.values()
        if item.layer_uri[0] == "gdal"
        for file in raster_files(item.layer_uri[1])
    ]
    files = [_unwrapped(file) for file in files]
    files += [file.with_suffix(end) for file in files if file.suffix.lower() in _SHAPEFILE for end in _SHAPEFILE]
    paths: dict[str, Path] = {}
    formats: dict[str, FileFormat | None] = {}
    for name, path in _wanted(algorithm, parameters, context).items():
        definition = algorithm.parameterDefinition(name)
        label = f"“{definition.description()}”"
        if isinstance(path, Path):
            paths[label], formats[label] = path, _FORMATS.get(definition.type())
        elif any(_is_table(path, *source) for source in inputs):
            raise OutputError(f"{label} would replace a table that is an input. Give it another name.")
    require_distinct(paths, files)
    for label, path in paths.items():
        _check_file(label, path, formats[label])
        _require_replaceable(label, path, context.project())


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


def _check_file(label: str, path: Path, file_format: FileFormat | None) -> None:
    if file_format is None and not QgsVectorFileWriter.driverForExtension(path.suffix.lower().lstrip(".")):
        raise OptionError(f"{label}: QGIS knows no format for {path}. End its name in .gpkg.")
    require_usable(label, path, file_format, overwrite=True)
    with Staging(overwrite=True, explain=_cannot_write) as trial:
        trial.add(path.resolve(), path.name)  # on Windows and network drives, only trying shows what may be written


def _require_replaceable(label: str, path: Path, project: Any) -> None:
    """Refuse an existing file that is held open on Windows, where replacing it would fail after all the work."""
    try:
        if path.is_file():
            path.replace(path)  # This changes nothing, but needs the same right as replacing the file does.
    except PermissionError:
        names = " and ".join(f"“{layer.name()}”" for layer in layers_of(path, project))
        cure = f"Remove {names} from the project" if names else "Close the program that has it open"
        raise OutputError(f"{label} {path} is in use, and cannot be replaced. {cure}, or give another name.") from None
    except OSError as error:
        raise _cannot_write(path, error) from None


def _unwrapped(path: Path) -> Path:
    """The file on disk behind GDAL's /vsizip/archive.zip/member."""
    if not path.as_posix().startswith("/vsi"):
        return path
    inner = Path(re.sub(r"^(/vsi\w+)+/?(?=[A-Za-z]:|/)", "", path.as_posix()))
    return next((part for part in (inner, *inner.parents) if os.path.isfile(part)), path)  # noqa: PTH113 - never raises


def _is_table(destination: str, parts: dict[str, Any], source: str) -> bool:
    """Whether the database table `destination` is the layer with this `source`, which decodes to `parts`."""
    table, layer = QgsDataSourceUri(_PROVIDER_PREFIX.sub("", destination, count=1)), QgsDataSourceUri(source)
    if not table.table():
        return False
    if parts.get("path"):  # a layer that is not named may be any of the file's
        is_named_alike = (parts.get("layerName") or table.table()).casefold() == table.table().casefold()
        return is_named_alike and file_identity(Path(parts["path"])) == file_identity(Path(table.database()))
    return (table.database(), table.schema(), table.table()) == (layer.database(), layer.schema(), layer.table())


def _cannot_write(path: Path, error: OSError) -> OutputError:
    """The shared error, with the cures that apply only in QGIS."""
    advice = ""
    if isinstance(error, PermissionError):
        advice = " If the file is loaded, remove it from the project."
    elif error.errno == errno.EIO and path.suffix.lower() not in (*GEOTIFF.suffixes, ".gpkg"):
        advice = " If the format is at fault, try a .gpkg."
    return OutputError(f"{cannot_write(path, error)}{advice}")
