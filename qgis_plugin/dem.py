"""rbfpu:dem, which makes a DEM from contours and points."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingParameterRasterLayer

from .algorithm import PRODUCT_SETTINGS, SURFACE_ROLES, SURFACE_SETTINGS, Algorithm
from .inputs_table import InputsTable
from .parameters import DEPTH, INPUT, POLYGONS, Setting, described, option_help
from .wording import LABELS

_HELP = """\
<p>Makes an elevation model (DEM) from contour lines, survey points or soundings. Choose a layer and press Run: \
everything else is optional.</p>
<p>Under <b>More layers</b>, add spot heights, streams, lakes, cliffs or a boundary, and say what each one is.</p>
<p>Read the Log afterwards. It names heights that look wrong, and <b>Places of the warnings</b> shows them on the \
map.</p>
<p>Scroll down for an error map, slopes, contour lines and a report. <b>Help</b> has a short tutorial.</p>"""

_RESOLUTION = Setting("RESOLUTION", advanced=False)


class Dem(Algorithm):
    ROLES = (INPUT, *SURFACE_ROLES)
    SETTINGS = (_RESOLUTION, DEPTH, *PRODUCT_SETTINGS, *SURFACE_SETTINGS)
    NAME, TITLE = "dem", "DEM from contours or points"
    SUMMARY = "Interpolates contours, spot heights and soundings to a GeoTIFF elevation model."
    HELP = _HELP
    TAGS = ("bathymetry", "contours", "dtm", "elevation", "grid", "interpolation", "rbf", "terrain", "tin")

    def initAlgorithm(self, config: Any = None) -> None:
        self.add(INPUT, DEPTH, _RESOLUTION)
        self.addParameter(InputsTable())
        like = QgsProcessingParameterRasterLayer("LIKE", LABELS["LIKE"], optional=True)
        self.add_surface(described(like, option_help("like"), advanced=True))
        self.add(*PRODUCT_SETTINGS)
        self.add_dem_outputs(LABELS["OUTPUT"])
        self.add_test_outputs(with_residuals=False)
        self.add_layer_output("PATCHES", POLYGONS, option_help("patches"))
