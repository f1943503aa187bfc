"""The roles that an input can have, and what the rest of the code needs to know of each.

A *role* is what an input says about the ground. The *main* inputs carry the heights. The others are *supporting*
inputs, and each of their roles is also the key of an option that takes such inputs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Role:
    """One role.

    Attributes
    ----------
    kind
        Whether it is a main role, or a supporting one that is read as "lines" or as "polygons".
    geometry
        What it needs of a layer's geometry, for messages. It is empty if any will do.
    heights
        Whether its features need heights, may have them, or never do.
    is_ground
        Whether its heights are simply the ground's, and so give the DEM its extent and its range.
    is_tested
        Whether validation may hold its features out.
    is_local
        Whether it bears only on the ground nearby, so that a seamless batch can remake single sheets.
    """

    kind: Literal["main", "lines", "polygons"]
    geometry: str = ""
    heights: Literal["needed", "optional", "none"] = "needed"
    is_ground: bool = True
    is_tested: bool = True
    is_local: bool = True


_LINES = "lines or polygons"
#: Every role, by name. With "auto" the role is guessed.
ROLES = {
    "auto": Role("main"),
    "points": Role("main", "points"),
    "contours": Role("main"),
    "bands": Role("main", "polygons"),
    "tin": Role("main", "triangles or quadrilaterals with a Z", is_tested=False, is_local=False),
    "breaklines": Role("lines", _LINES, "optional"),
    "cliffs": Role("lines", _LINES, "optional", is_ground=False, is_tested=False),
    "streams": Role("lines", _LINES, "optional", is_tested=False, is_local=False),
    "sinks": Role("lines", "points or polygons", "optional", is_tested=False, is_local=False),
    "shoreline": Role("lines", _LINES, "none", is_ground=False, is_tested=False, is_local=False),
    "lakes": Role("polygons", heights="optional"),
    "boundary": Role("polygons", heights="none"),
}
MAIN_ROLES = tuple(name for name, role in ROLES.items() if role.kind == "main")
LINE_ROLES = tuple(name for name, role in ROLES.items() if role.kind == "lines")
POLYGON_ROLES = tuple(name for name, role in ROLES.items() if role.kind == "polygons")
SUPPORTING_ROLES = (*LINE_ROLES, *POLYGON_ROLES)
#: The roles of the lines that bound the ground between them.
CONTOUR_ROLES = ("contours", "bands")
#: The role that a reader gives to the corners of a tile which has no ground, and the code of the warning on that tile.
FOOTPRINT, NO_GROUND = "boundary", "no_ground"
