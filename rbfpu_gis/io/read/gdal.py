"""Calling GDAL so that it writes nothing beside an input, and never returns part of a damaged one."""

from __future__ import annotations

import json
import mmap
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from ...core.ingest.heights.source import listed
from ...core.runtime.errors import InputError
from ...core.runtime.messages import Message
from ..files import VECTOR_SUFFIXES, opening_text, sidecar, source_files, xml_root
from .decoding import find_encoding, write_as_utf8
from .where import WhereError, require_quoted_fields

#: Formats that do not say, or not reliably, how their text is encoded. The others ignore --encoding.
_CODE_PAGE_SUFFIXES = (".shp", ".mif", ".tab", ".csv", ".tsv")
_FAILURES = (DataSourceError, DataLayerError, ValueError)
_GEOMETRY_KEY = re.compile(rb'"geometry"\s*:')
#: What GDAL is to read of OpenStreetMap data. By default it drops the tag ele.
_OSM_SETTINGS = "closed_ways_are_polygons=building,landuse,natural\n" + "".join(
    f"[{layer}]\nosm_id=yes\nattributes=name,ele\nother_tags=yes\n"
    for layer in ("points", "lines", "multipolygons", "multilinestrings", "other_relations")
)
#: The root elements of the XML formats that are read, in lower case, besides GML's many.
_XML_ROOTS = ("kml", "gpx", "osm")


@dataclass(frozen=True)
class Table:
    """One layer as GDAL gives it: a well-known binary geometry, an id and field values for each feature."""

    wkb: np.ndarray
    ids: np.ndarray
    fields: dict[str, np.ndarray]
    crs: str | None

    def select(self, keep: np.ndarray) -> Table:
        return Table(self.wkb[keep], self.ids[keep], {name: self.fields[name][keep] for name in self.fields}, self.crs)


@dataclass(frozen=True)
class Dataset:
    """A vector file, and what to tell GDAL when opening it."""

    path: Path
    name: str
    encoding: str | None
    open_options: dict[str, str]
    is_encoding_guessed: bool = False

    def titles(self) -> list[str]:
        """The names of the layers that have geometry."""
        return [title for title, has_geometry in self.layers().items() if has_geometry]

    def layers(self) -> dict[str, bool]:
        """The name of each layer, and whether it has geometry."""
        with self._errors():
            if not self.open_options:
                return {title: kind is not None for title, kind in pyogrio.list_layers(self.path)}
            layers = {}
            for index in count():  # list_layers takes no open options
                try:
                    info = pyogrio.read_info(self.path, layer=index, **self.open_options)
                except DataLayerError:
                    break
                layers[info["layer_name"]] = bool(info["geometry_type"])
            return layers

    def passed_over(self, found: int) -> int:
        """How many features a GeoJSON lists beyond the `found` ones. GDAL skips those whose "type" is misspelt."""
        if not (self.path.suffix.lower() in (".geojson", ".json") and self.path.is_file()):
            return 0
        with self.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
            if sum(1 for _ in _GEOMETRY_KEY.finditer(text)) <= found:  # This spares parsing a sound file twice.
                return 0
            try:
                return max(len(json.loads(text[:])["features"]) - found, 0)
            except (ValueError, LookupError, TypeError, RecursionError):
                return 0

    def read(self, title: str, where: str | None) -> Table:
        keywords: dict[str, Any] = {"layer": title, "encoding": self.encoding, **self.open_options}
        with self._errors():
            if where is not None and '"' in where:
                info = pyogrio.read_info(self.path, **keywords)
                if info["driver"] in ("GPKG", "SQLite"):
                    own = filter(None, (info["fid_column"], info["geometry_name"]))
                    require_quoted_fields(where, [*info["fields"], *own], self.name)
            try:
                meta, ids, wkb, columns = pyogrio.raw.read(
                    self.path, where=where, return_fids=True, datetime_as_string=True, **keywords
                )
            except _FAILURES as error:
                if where is None or "SQL" not in str(error):
                    raise
                fields = listed(pyogrio.read_info(self.path, **keywords)["fields"])
                raise WhereError(
                    Message(
                        "[[where]] {where} does not apply to {name}. Its fields are: {fields}. Text goes in single "
                        "quotes, as in Layer = 'CONTOURS'.",
                        where=where,
                        name=self.name,
                        fields=fields,
                    )
                ) from None
        names = map(_as_utf8, meta["fields"]) if self.encoding is None else meta["fields"]
        return Table(wkb, ids, dict(zip(names, columns, strict=True)), meta["crs"])

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                # What matters among GDAL's remarks shows as a feature without geometry, and is counted there.
                warnings.filterwarnings("ignore", module="pyogrio")
                yield
        except InputError:
            raise
        except UnicodeError:
            raise InputError(
                Message("The text in {name} is in another encoding. Give it with [[encoding]].", name=self.name)
            ) from None
        except _FAILURES as error:
            reason = str(error).replace(str(self.path), self.name).split("; It might help")[0][:300]
            raise InputError(Message("{name} cannot be read: {why}", name=self.name, why=self._why(reason))) from None

    def _why(self, reason: str) -> str:
        """Say why GDAL failed for this `reason`, without calling a sound file of another format damaged."""
        convert = "Export it as GeoPackage, DXF, LandXML or CSV from the program that made it, or try ogr2ogr."
        suffix, root = self.path.suffix.lower(), xml_root(self.path)
        if self.path.is_file() and not self.path.stat().st_size:
            return "it is empty. Copy or export it again."
        if root is not None and root.lower() not in _XML_ROOTS and "gml" not in opening_text(self.path).lower():
            return f"it is XML of the kind <{root}>, and only LandXML, GML, KML, GPX and OSM are read. {convert}"
        if "not recognized" in reason:
            if suffix in (".json", ".geojson", ".topojson") or opening_text(self.path).startswith("{"):
                if fault := _json_fault(self.path):
                    return f"it is cut short or is not valid JSON ({fault}). Correct that, or export it again."
                return f"it is JSON, but not GeoJSON, TopoJSON or Esri JSON. {convert}"
            if suffix == ".gz":
                return "it is compressed. Unpack it first."
            if suffix not in (*VECTOR_SUFFIXES, ".000"):
                return f"its format is not one that is read. {convert}"
        message = f"it is cut short, damaged or in an unknown format ({reason}). Copy or export it again."
        hint = Message(" If it is in an Asian code page, give [[encoding]].")
        return message + hint if self.is_encoding_guessed and suffix != ".shp" else message


@contextmanager
def open_dataset(path: Path, name: str, encoding: str | None) -> Iterator[Dataset]:
    suffix = path.suffix.lower()
    options = {}
    if suffix in (".gml", ".xml"):
        options = {"DOWNLOAD_SCHEMA": "NO"}
    elif suffix == ".gpkg" and _is_idle_wal(path):
        options = {"IMMUTABLE": "YES"}
    elif suffix in (".csv", ".tsv"):
        options = {"GEOM_POSSIBLE_NAMES": "wkt*,geom*,the_geom,shape", "KEEP_GEOM_COLUMNS": "NO"}
    path = path.absolute()
    is_markup = opening_text(path).startswith(("<", "{", "[", "\x1e{")) and suffix not in _CODE_PAGE_SUFFIXES
    found, is_guess = find_encoding(path, encoding) if is_markup else ("utf-8", False)
    is_guess |= suffix == ".shp" and encoding is None and sidecar(path, ".cpg") is None
    with ExitStack() as stack:

        def new_folder() -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rbfpu-")))

        if suffix in (".osm", ".pbf"):
            (settings := new_folder() / "osmconf.ini").write_text(_OSM_SETTINGS)
            options = {"CONFIG_FILE": str(settings)}
        # GDAL keeps its notes on a GML file beside it, and pyogrio takes "!" and ";" for parts of a URL.
        writes_beside = suffix in (".gml", ".xml") or (suffix in (".sqlite", ".db") and _is_idle_wal(path))
        if writes_beside or "!" in str(path) or ";" in path.name or found != "utf-8":
            original, path = path, _copy(path, new_folder())
            if found != "utf-8":  # GDAL reads JSON and XML reliably only in UTF-8.
                write_as_utf8(original, name, found, path)
        require_whole(path, name)
        yield Dataset(path, name, encoding if suffix in _CODE_PAGE_SUFFIXES else None, options, is_guess)


def _json_fault(path: Path) -> str | None:
    """What keeps a file from being valid JSON, with the line, or None if it is valid."""
    try:
        json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        return str(error)
    return None


def _copy(path: Path, folder: Path) -> Path:
    def plain(file: Path) -> Path:
        return folder / file.name.replace("!", "_").replace(";", "_")

    if path.is_dir():
        return Path(shutil.copytree(path, plain(path)))
    for file in source_files(path):
        shutil.copyfile(file, plain(file))
    return plain(path)


def _is_idle_wal(path: Path) -> bool:
    """Whether SQLite would start a write-ahead log beside the file. A log that exists holds edits, and must be read."""
    with path.open("rb") as file:
        return file.read(19)[18:] == b"\x02" and not Path(f"{path}-wal").exists()


def require_whole(path: Path, name: str) -> None:
    """Refuse the kinds of incomplete file of which GDAL would return the first part without an error."""
    suffix, is_whole = path.suffix.lower(), True
    if suffix == ".shp":
        index = sidecar(path, ".shx")
        if index is None:
            raise InputError(f"{name} lacks its .shx file. Keep the .shp, .shx, .dbf and .prj files together.")
        is_whole = _has_stated_length(path) and _has_stated_length(index)
        if is_whole and (table := sidecar(path, ".dbf")):
            with table.open("rb") as file:
                head = file.read(12)
            rows, start, length = (int.from_bytes(head[a:b], "little") for a, b in ((4, 8), (8, 10), (10, 12)))
            is_whole = len(head) == 12 and table.stat().st_size >= start + rows * length
    elif suffix in (".geojsonl", ".geojsons"):
        try:
            json.loads(path.read_bytes().rstrip().rpartition(b"\n")[2].lstrip(b"\x1e"))
        except ValueError:
            is_whole = False
    elif suffix == ".dxf":
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 1024, 0))
            is_whole = b"EOF" in file.read()
    if not is_whole:
        raise InputError(f"{name} is cut short: it ends before its data does. Copy or export it again.")


def _has_stated_length(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(100)
    return len(head) == 100 and path.stat().st_size >= 2 * int.from_bytes(head[24:28], "big")


def _as_utf8(name: str) -> str:
    """Mend a UTF-8 name from a shapefile without a .cpg, which is read as Latin-1."""
    try:
        return name.encode("latin-1").decode("utf-8")
    except UnicodeError:
        return name
