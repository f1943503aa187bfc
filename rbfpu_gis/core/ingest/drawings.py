"""Telling whether a DXF drawing holds things that GDAL, and therefore QGIS, misreads or passes over."""

from __future__ import annotations

import mmap
import re
from pathlib import Path

from ..runtime.notices import Notice

#: The fields that the entities of a drawing have, besides the attributes of blocks.
ENTITY_FIELDS = ("Layer", "PaperSpace", "SubClasses", "Linetype", "EntityHandle", "Text", "BlockName")

#: The types of entity that GDAL reads in full, and the words that end a section and the file.
_PLAIN_TYPES = (
    b"POINT|LINE|LWPOLYLINE|POLYLINE|VERTEX|SEQEND|ARC|CIRCLE|ELLIPSE|SPLINE|3DFACE|SOLID|TRACE|TEXT|MTEXT|ATTDEF|"
    b"HATCH|LEADER|VIEWPORT|ENDSEC|EOF"
)
# A DXF is pairs of lines, a group code and a value. A 0 followed by a line with a letter can only be the code that
# starts an entity, because the line after a value is a number.
_ENTITIES = re.compile(rb"\n *2\r?\nENTITIES\s")
_SECTION_END = re.compile(rb"\n *0\r?\nENDSEC\s")
_OTHER_ENTITY = re.compile(rb"\n *0\r?\n(?!(?:" + _PLAIN_TYPES + rb")\s)\d?[A-Z]")
#: A POLYLINE with an elevation, in group 30 or the older 38, that is not zero; or one that is a polygon mesh.
_RAISED_POLYLINE = re.compile(
    rb"\nPOLYLINE\r?\n(?: *[1-9]\d*\r?\n.*\n)*? *(?:3[08]\r?\n[ +-]*[0.]*[1-9]|70\r?\n *(?:16|17|48|49)\s)"
)


def _may_be_misread(path: Path) -> bool:
    """Return whether a DXF is binary, or has inserted blocks, POLYLINEs with an elevation, or unusual entities."""
    if not path.stat().st_size:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        if text[:18] == b"AutoCAD Binary DXF":
            return True
        if (section := _ENTITIES.search(text)) is None:
            return False
        start = section.start() + 1
        end = ending.start() if (ending := _SECTION_END.search(text, start)) else len(text)
        return bool(_OTHER_ENTITY.search(text, start, end) or _RAISED_POLYLINE.search(text, start, end))


def drawing_notices(path: Path, name: str) -> list[Notice]:
    """Return a warning for the layer `name`, which QGIS has opened from the DXF `path`, if it may be misread."""
    if not (path.is_file() and _may_be_misread(path)):
        return []
    message = (
        f"{name} is from a drawing with inserted blocks, POLYLINEs with an elevation, or unusual entities. QGIS may "
        "draw a block's symbol as lines, and lose heights. If the terrain is among them, make the DEM with the "
        "command rbfpu dem, which reads them."
    )
    return [Notice("unread_entities", message)]
