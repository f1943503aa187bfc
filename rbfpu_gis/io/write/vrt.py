"""A virtual mosaic of rasters that share one grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from .geotiff import open_raster

_GDAL_TYPES = {"float32": "Float32", "uint8": "Byte"}


def write_vrt(path: Path, sheets: Sequence[Path], tags: Mapping[str, str], *, is_beside: bool = True) -> None:
    """Write the mosaic of `sheets`. If it `is_beside` them, in their folder, it refers to them by name alone."""
    boxes = []
    for sheet in sheets:
        with open_raster(sheet) as raster:
            boxes.append((raster.transform.c, raster.transform.f, raster.width, raster.height))
            cell, crs, dtype, nodata = raster.transform.a, raster.crs, raster.dtypes[0], f"{raster.nodata:g}"
            unit = raster.units[0]
    west, north = min(box[0] for box in boxes), max(box[1] for box in boxes)
    places = [(round((x - west) / cell), round((north - y) / cell), cols, rows) for x, y, cols, rows in boxes]
    width, height = (max(place[axis] + place[axis + 2] for place in places) for axis in (0, 1))

    root = Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    if crs:
        SubElement(root, "SRS").text = crs.to_wkt()
    SubElement(root, "GeoTransform").text = ", ".join(map(repr, (west, cell, 0.0, north, 0.0, -cell)))
    metadata = SubElement(root, "Metadata")
    for key, text in tags.items():
        SubElement(metadata, "MDI", key=key).text = text
    band = SubElement(root, "VRTRasterBand", dataType=_GDAL_TYPES[dtype], band="1")
    SubElement(band, "NoDataValue").text = nodata
    if unit:
        SubElement(band, "UnitType").text = unit
    for sheet, (col, row, cols, rows) in zip(sheets, places, strict=True):
        source = SubElement(band, "ComplexSource")
        name = sheet.name if is_beside else str(sheet.absolute())
        SubElement(source, "SourceFilename", relativeToVRT=str(int(is_beside))).text = name
        SubElement(source, "SourceBand").text = "1"
        SubElement(source, "SrcRect", xOff="0", yOff="0", xSize=str(cols), ySize=str(rows))
        SubElement(source, "DstRect", xOff=str(col), yOff=str(row), xSize=str(cols), ySize=str(rows))
        SubElement(source, "NODATA").text = nodata
    indent(root)
    ElementTree(root).write(path, encoding="utf-8")
