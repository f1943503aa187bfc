"""rbfpu:fill, which fills the voids of an existing DEM."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingParameterRasterLayer

from rbfpu_gis.core.runtime.errors import OptionError
from rbfpu_gis.core.runtime.messages import Message

from .algorithm import DATA_SETTINGS, PRODUCT_SETTINGS, THREADS, Algorithm
from .inputs_table import InputsTable
from .parameters import (
    BREAKLINES,
    CLIFFS,
    LAKES,
    LINES,
    POLYGONS,
    SHORELINE,
    SINKS,
    SPOT_HEIGHTS,
    STREAMS,
    Role,
    Setting,
    described,
    settings,
)
from .request import Request
from .wording import LABELS

_HELP = """\
<p>Fills the holes in an existing elevation model (DEM), and carries ridges and valleys across them. Every other cell \
keeps its exact value, and the grid stays as it is.</p>
<p><b>Cut out and refill</b> removes buildings, bridges or clouds too.</p>
<p>Under <b>More layers</b>, add any contours, points or streams that should guide the fill.</p>
<p><b>Clear false sinks</b>, among the advanced parameters, also makes the whole DEM drain.</p>"""

_REPLACE = Role(
    "REPLACE",
    None,
    (POLYGONS, LINES),
    "Polygons whose cells are cut out and filled too.",
    "boundary",
    is_advanced=False,
)
_GUIDES = (SPOT_HEIGHTS, BREAKLINES, CLIFFS, STREAMS, SINKS, SHORELINE, LAKES)
_CHANGES = tuple(Setting(name, command="fill") for name in ("EXTRAPOLATE", "MAX_DISTANCE", "DRAINAGE"))
_GUIDE_SETTINGS = settings("WATER_LEVEL DEPTH")


class Fill(Algorithm):
    COMMAND = "fill"
    ROLES = (_REPLACE, *_GUIDES)
    SETTINGS = (*_CHANGES, *_GUIDE_SETTINGS, *DATA_SETTINGS, *PRODUCT_SETTINGS, THREADS)
    NAME, TITLE = "fill", "Fill holes in a DEM"
    SUMMARY = "Fills the voids of a raster DEM, and cuts out and refills polygons."
    HELP = _HELP
    TAGS = ("buildings", "dem", "drainage", "dtm", "elevation", "fill", "gaps", "nodata", "sinks", "voids")

    def initAlgorithm(self, config: Any = None) -> None:
        dem = QgsProcessingParameterRasterLayer("INPUT", "DEM with holes")
        self.addParameter(described(dem, "A raster of heights. It is never changed."))
        self.add(_REPLACE)
        self.addParameter(InputsTable())
        self.add(*_CHANGES, *_GUIDES, *_GUIDE_SETTINGS)
        self.add_reading()
        self.add(*PRODUCT_SETTINGS, THREADS)
        self.add_dem_outputs("Filled DEM")
        self.add_report("One page with the filled DEM, its warnings and its settings.")

    def check(self, request: Request) -> None:
        for name, source in request.sources.items():
            if source.item.role == "boundary" and name != _REPLACE.name:
                message = Message(
                    "[[input]] {name}: A fill takes no layer with the role {role}. To cut polygons out, use {cure}.",
                    name=name,
                    role=source.item.role,
                    cure=f"“{LABELS['REPLACE']}”",
                )
                raise OptionError(message)
