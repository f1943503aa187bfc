"""What kind of input a file is, and which files belong to it."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterable, Sequence
from itertools import takewhile
from numbers import Real
from pathlib import Path
from typing import Any

from ..core.options.inputs import Input
from ..core.runtime.errors import InputError
from .other_formats import RASTER_SUFFIXES, describe_other_format

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".xyz", ".txt", ".dat", ".asc", ".pts", ".pnezd", ".penzd", ".enz", ".nez")
SHEET_SUFFIXES = (".xlsx", ".xlsm")
LIDAR_SUFFIXES = (".las", ".laz")
ARCHIVE_SUFFIXES = (".zip", ".shz", ".kmz")
VECTOR_SUFFIXES = (
    *(".shp", ".gpkg", ".sqlite", ".gdb", ".geojson", ".geojsonl", ".geojsons", ".json", ".topojson"),
    *(".fgb", ".gml", ".kml", ".gpx", ".dgn", ".mif", ".gmt", ".osm", ".pbf"),
)
#: The number of bytes at the start of a file from which its format and its encoding are told.
START_BYTES = 4096

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_XML_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)
#: The first element of an XML file, or the DOCTYPE that names it.
_XML_ROOT = re.compile(r"<(?:!DOCTYPE\s+)?(?:[\w.-]+:)?([A-Za-z_][\w.-]*)")
_SIDECARS = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj"),
    ".tab": (".dat", ".map", ".id", ".ind"),
    ".mif": (".mid",),
    ".gml": (".xsd", ".gfs"),
}


def as_path(source: Any) -> Path | None:
    """The path that `source` is, or that an `Input` reads, or None for data in memory."""
    source = source.source if isinstance(source, Input) else source
    return Path(os.fsdecode(source)).expanduser() if isinstance(source, (str, os.PathLike)) else None


def is_geometry(source: Any) -> bool:
    """Whether `source` is a single Shapely geometry."""
    return hasattr(source, "geom_type") and not hasattr(source, "index")


def as_sources(sources: Any) -> list[Any]:
    """Return one input or several as a list of inputs. A list of rows of numbers, or of geometries, is one input."""
    if as_path(sources) or hasattr(sources, "shape") or not isinstance(sources, Iterable):
        return [sources]
    sources = list(sources)
    if sources and all(map(is_geometry, sources)):
        return [sources]
    first: Any = sources[0] if sources else ()
    is_row = (isinstance(first, Sequence) or getattr(first, "ndim", 0) == 1) and not hasattr(first, "geom_type")
    return [sources] if is_row and isinstance(next(iter(first), None), Real) else sources


def require_file(path: Path) -> Path:
    """Return `path`, if it exists and is of a kind that can be an input."""
    try:
        exists, is_folder = path.exists(), path.is_dir()
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}.") from None
    if not exists:
        raise InputError(f"{path} does not exist. Check the name and the folder.")
    if is_folder and path.suffix.lower() != ".gdb":
        raise InputError(f"{path} is a folder. Name the files in it, or use rbfpu batch for a DEM from each.")
    if cure := other_format(path):
        raise InputError(f"{path.name} cannot be an input. {cure}")
    return path


def other_format(path: Path) -> str | None:
    """What a file is and how to convert it, if it is in a known format that is not read."""
    return describe_other_format(path, _start_of(path))


def _start_of(path: Path) -> bytes:
    """The first bytes of a file. There are none for a folder, for a file that cannot be opened, or for a pipe."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(START_BYTES)
    except OSError:
        return b""


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def opening_text(path: Path) -> str:
    """The start of a file as text, without leading white space."""
    start = _start_of(path)
    return start.decode(marked_encoding(start) or "utf-8", "replace").lstrip("\ufeff \t\r\n")


def xml_root(path: Path) -> str | None:
    """The name of the root element of an XML file, or None if the file is not XML."""
    text = opening_text(path)
    match = _XML_ROOT.search(_XML_COMMENT.sub("", text)) if text.startswith("<") else None
    return match[1] if match else None


def looks_like_table(path: Path) -> bool:
    """For a file whose name does not tell: whether it is text, and neither XML nor JSON. A pipe is taken for one."""
    if not path.is_file():
        return not path.is_dir()
    text = opening_text(path)
    return "\0" not in text and not text.startswith(("<", "{"))


def sidecar(path: Path, suffix: str) -> Path | None:
    """The file beside `path` with this suffix, in lower or upper case, if there is one."""
    return next((other for other in map(path.with_suffix, (suffix, suffix.upper())) if other.is_file()), None)


def kind_of(path: Path) -> str:
    """The kind of reader that a file needs, or "" if its name does not tell.

    The kinds are "text", "sheet", "lidar", "archive", "raster", "vector", "drawing", "chart" and "landxml". LandXML
    has no suffix of its own, so it is told by its content.
    """
    suffix = path.suffix.lower()
    if suffix == ".gz" and Path(path.stem).suffix.lower() in TEXT_SUFFIXES:
        return "text"
    if suffix == ".tab" and sidecar(path, ".map"):  # MapInfo's, not a table with tabs
        return "vector"
    kinds = {
        "text": TEXT_SUFFIXES,
        "sheet": SHEET_SUFFIXES,
        "lidar": LIDAR_SUFFIXES,
        "archive": ARCHIVE_SUFFIXES,
        "raster": RASTER_SUFFIXES,
        "vector": VECTOR_SUFFIXES,
        "drawing": (".dxf",),
        "chart": (".000",),
    }
    kind = next((kind for kind, suffixes in kinds.items() if suffix in suffixes), "")
    return kind or ("landxml" if (xml_root(path) or "").lower() == "landxml" else "")


def source_files(source: Any) -> list[Path]:
    """Every file that an input consists of, a shapefile's sidecars included; none for data in memory."""
    path = as_path(source)
    if path is None:
        return []
    if path.is_dir():
        return [path, *sorted(child for child in path.iterdir() if child.is_file())]
    if kind_of(path) == "chart":  # GDAL applies the updates .001, .002 and so on.
        return [path, *takewhile(Path.is_file, (path.with_suffix(f".{number:03}") for number in range(1, 1000)))]
    suffixes = (".prj",) if kind_of(path) in ("text", "sheet") else _SIDECARS.get(path.suffix.lower(), ())
    return [path, *filter(None, (sidecar(path, suffix) for suffix in suffixes))]


def is_readable(path: str | os.PathLike[str]) -> bool:
    """Whether a batch would take this file from a folder: no sidecars, rasters or hidden files."""
    path = Path(path)
    if path.name.startswith((".", "~$")):  # "~$" marks the lock file of an open workbook
        return False
    if path.suffix.lower() == ".dat" and sidecar(path, ".map"):
        return False
    return kind_of(path) not in ("", "raster")
