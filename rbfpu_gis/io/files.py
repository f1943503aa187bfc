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


# Formats that people will try and that are not read: what each is called, and what converts it.

RASTER_SUFFIXES = (".tif", ".tiff", ".img", ".jp2", ".png", ".jpg", ".jpeg", ".hgt", ".bil", ".nc", ".grd", ".bag")
#: What to do with a raster that was given as an input.
RASTER_ADVICE = (
    "The inputs are contours or points. rbfpu fill fills the voids of a DEM, --base updates one with the inputs, and "
    "--like takes its grid."
)

_AS_POINTS = "Export its points as CSV or LandXML"
_AS_CLOUD = "Convert it to LAS with CloudCompare or PDAL."
_AS_LAYER = "Convert it to GeoPackage with QGIS or ogr2ogr."
#: For each format: its suffixes, a pattern for its first bytes or None, what it is, and what to do.
_FORMATS: tuple[tuple[str, bytes | None, str, str], ...] = (
    (".xls .ods .numbers", None, "a spreadsheet in another format", "Save it as .xlsx or .csv."),
    (".shx .dbf .prj .cpg", None, "part of a shapefile", "Keep its files together, and give the .shp."),
    (
        " ".join(RASTER_SUFFIXES) + " .dem .dt0 .dt1 .dt2 .ecw .sid .adf .flt .sdat .kap",
        rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff|CDF[\x01\x02]|\s*<VRTDataset",
        "a raster",
        RASTER_ADVICE,
    ),
    (".dwg", rb"AC10\d\d\0", "an AutoCAD DWG drawing", "Export it as DXF, or use the ODA File Converter."),
    (".dwf .dwfx", rb"\(DWF V", "a DWF plot", "Ask for the drawing as DXF."),
    (".pdf", rb"%PDF-", "a PDF document", "Ask for the data as DXF; ogr2ogr extracts the lines of a GeoPDF."),
    (".e57", rb"ASTM-E57", "an E57 point cloud", _AS_CLOUD),
    (".pcd .ptx .rcp .rcs .fls .rxp", rb"# \.PCD", "a laser scan", "Export it as LAS from the program that made it."),
    (".vpc", None, "an index of point clouds, which is read only as a main input", "Give its tiles."),
    (
        "",
        rb'(?s)\s*\{.*?"(?:stac_version|hierarchyType)"',
        "a STAC or EPT index of other files",
        "Give the files that it lists, as LAS or LAZ.",
    ),
    (".zlas", None, "an Esri zLAS point cloud", "Convert it to LAS with EzLAS."),
    (".ply", rb"ply\r?\nformat ", "a PLY mesh or point cloud", _AS_CLOUD),
    (".obj .stl .glb .gltf .fbx .dae .3ds", rb"glTF", "a 3D mesh", "Convert it to DXF with CloudCompare or MeshLab."),
    (".skp .3dm .rvt .vwx .pln", None, "a design program's own model", "Export its terrain as DXF."),
    (".ifc", rb"ISO-10303-21;", "an IFC or STEP model", "Export its terrain as LandXML or DXF."),
    (".ttm .job .jxl .vce", None, "a Trimble survey file", f"{_AS_POINTS} from Trimble Access or Business Center."),
    (".gsi", rb"\*?11\d{4}\+\w{8,16} \d\d[\d.]{4}[+-]", "a Leica GSI file", f"{_AS_POINTS} with Total Open Station."),
    (".rw5 .crd .sdr .fbk .tp3 .tn3", None, "a survey controller's file", f"{_AS_POINTS} from its office program."),
    (".12da .12daz", None, "a 12d Model archive", "Export it as LandXML or DXF from 12d Model."),
    (".sl2 .sl3 .slg .usr .rsd", None, "a fish finder's log", "Export its soundings as CSV with ReefMaster."),
    (".gsf .all .kmall .s7k .xtf .hsx", None, "a raw sonar file", "Export its soundings as XYZ with MB-System."),
    (".fit .tcx", None, "a Garmin activity file", "Convert it to GPX with GPSBabel."),
    (".h5 .hdf", rb"\x89HDF", "an HDF5 file, as S-102 and BAG are", "gdal_translate -of XYZ makes points of a grid."),
    (".parquet .geoparquet .feather .arrow", rb"PAR1|ARROW1", "a Parquet or Arrow table", _AS_LAYER),
    (".mdb .accdb", rb"\0\x01\0\0Standard (?:Jet|ACE)", "an Access database or personal geodatabase", _AS_LAYER),
    (".sos", rb"\.HODE\s", "a SOSI file", "Convert it to a shapefile with Sosicon."),
    (".ocd .omap .xmap", None, "an orienteering map", "Export it as DXF from OCAD or OpenOrienteering Mapper."),
    (".qgz .qgs .qlr .mxd .aprx .lyr .lyrx", None, "a GIS project or layer style", "Give the data that it shows."),
    (".7z .rar .tar .tgz .bz2 .xz", rb"7z\xbc\xaf|Rar!\x1a|\xfd7zXZ", "an archive other than ZIP", "Unpack it first."),
    (
        "",
        rb"\xd0\xcf\x11\xe0",
        "a MicroStation V8 drawing, or an old or encrypted Office file",
        "Export a drawing as DXF, and save a workbook as .xlsx or .csv.",
    ),
    (
        "",
        rb"(?:\xef\xbb\xbf)?\s*(?:var|let|const) \w+ ?= ?\{",
        "JavaScript",
        "Remove what comes before the first { and after the last }, and save it as .geojson.",
    ),
)


def describe_other_format(path: Path, start: bytes) -> str | None:
    """Return what a file is and how to convert it, if its first bytes or its suffix show a format that is not read."""
    by_content = (entry for entry in _FORMATS if entry[1] is not None and re.match(entry[1], start))
    by_suffix = (entry for entry in _FORMATS if path.suffix.lower() in entry[0].split())
    found = next(by_suffix, None) or next(by_content, None)
    return None if found is None else f"It is {found[2]}. {found[3]}"
