"""Formats that people will try and that are not read: what each is called, and what converts it."""

from __future__ import annotations

import re
from pathlib import Path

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
