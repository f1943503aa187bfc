"""What kind of input a file is, and which files belong to it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from ..core.options.inputs import Input
from ..core.runtime.errors import InputError

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".xyz", ".txt", ".dat", ".asc", ".pts", ".pnezd", ".penzd", ".enz", ".nez")
SHEET_SUFFIXES = (".xlsx", ".xlsm")
LIDAR_SUFFIXES = (".las", ".laz")
ARCHIVE_SUFFIXES = (".zip", ".shz", ".kmz")
VECTOR_SUFFIXES = (
    *(".shp", ".gpkg", ".sqlite", ".gdb", ".geojson", ".geojsonl", ".geojsons", ".json", ".topojson"),
    *(".fgb", ".gml", ".kml", ".gpx", ".dxf", ".dgn", ".mif", ".gmt", ".000"),
)
RASTER_SUFFIXES = (".tif", ".tiff", ".img", ".jp2", ".png", ".jpg", ".jpeg", ".hgt", ".bil", ".nc", ".grd", ".bag")
#: Files that people will try, and what to do instead.
_CURES = {
    **dict.fromkeys((".xls", ".ods", ".numbers"), "Save it as .xlsx or .csv."),
    **dict.fromkeys((".shx", ".dbf", ".prj", ".cpg"), "It is part of a shapefile: give the .shp."),
    **dict.fromkeys(RASTER_SUFFIXES, "It is a raster, and the inputs are contours or points; --like takes its grid."),
    ".dwg": "Export it as DXF.",
}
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
    if cure := _CURES.get(path.suffix.lower()):
        raise InputError(f"{path.name} cannot be an input. {cure}")
    return path


def looks_like_table(path: Path) -> bool:
    """For a file whose name does not tell: whether it is text, and neither XML nor JSON. A pipe is taken for one."""
    if not path.is_file():
        return not path.is_dir()
    with path.open("rb") as file:
        start = file.read(1024)
    is_text = b"\0" not in start or start.startswith((b"\xff\xfe", b"\xfe\xff"))
    return is_text and not start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"<", b"{"))


def sidecar(path: Path, suffix: str) -> Path | None:
    """The file beside `path` with this suffix, in lower or upper case, if there is one."""
    return next((other for other in map(path.with_suffix, (suffix, suffix.upper())) if other.is_file()), None)


def kind_of(path: Path) -> str:
    """One of "text", "sheet", "lidar", "archive", "raster" and "vector", or "" if the name does not tell."""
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
    }
    return next((kind for kind, suffixes in kinds.items() if suffix in suffixes), "")


def source_files(source: Any) -> list[Path]:
    """Every file that an input consists of, a shapefile's sidecars included; none for data in memory."""
    path = as_path(source)
    if path is None:
        return []
    if path.is_dir():
        return [path, *sorted(child for child in path.iterdir() if child.is_file())]
    suffixes = (".prj",) if kind_of(path) in ("text", "sheet") else _SIDECARS.get(path.suffix.lower(), ())
    return [path, *filter(None, (sidecar(path, suffix) for suffix in suffixes))]


def is_readable(path: str | os.PathLike[str]) -> bool:
    """Whether, by its name, a batch would take this file from a folder: no sidecars, rasters or hidden files."""
    path = Path(path)
    if path.name.startswith((".", "~$")):  # "~$" marks the lock file of an open workbook
        return False
    if path.suffix.lower() == ".dat" and sidecar(path, ".map"):
        return False
    return kind_of(path) not in ("", "raster")
