"""rbfpu:validate_raster, which tests an existing DEM against checkpoints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qgis.core import QgsProcessingParameterRasterLayer

from .destinations import Destinations
from .log import Log
from .parameters import CHECKPOINTS, described
from .validate import CHECKPOINT_SETTINGS, Validate
from .wording import LABELS

HELP = """\
<p>Says how far any DEM lies from <b>Checkpoints</b>, which are heights that were measured on their own. The two \
need not be in the same coordinate system.</p>
<p><b>Residuals</b> has a point for each checkpoint; its field <i>error</i> is the DEM minus the measured height.</p>"""

_CHECKPOINTS = replace(CHECKPOINTS, help="Heights that were measured on their own.", is_required=True)


class ValidateRaster(Validate):
    ROLES = (_CHECKPOINTS,)
    SETTINGS = CHECKPOINT_SETTINGS

    def name(self) -> str:
        return "validate_raster"

    def displayName(self) -> str:
        return "Validate an existing DEM"

    def shortDescription(self) -> str:
        return "Measures the errors of any raster DEM at checkpoints."

    def shortHelpString(self) -> str:
        return HELP.replace("\n", "")

    def initAlgorithm(self, config: Any = None) -> None:
        dem = QgsProcessingParameterRasterLayer("DEM", LABELS["DEM"])
        self.addParameter(described(dem, "A raster with one band of heights, in any CRS."))
        self.add(_CHECKPOINTS)
        self.add_checkpoint_settings()
        self.add_results()

    def work(self, destinations: Destinations, log: Log) -> dict[str, Any]:
        from rbfpu_gis.core.validation.stored import validate_stored

        from .reader import Reader
        from .stored_dem import open_dem
        from .testing import deliver

        dem = open_dem(self.request.rasters["DEM"])
        reader = Reader(self.request, log, log.progress, dem.crs, dem.height_system)
        reader.state_units()
        checkpoints = reader.checkpoints(log.progress.part(0, 0.3))
        result = validate_stored(dem, checkpoints, log.progress.part(0.3, 0.8))
        chosen = {item.option.name: getattr(self.request.checkpoints, item.option.name) for item in self.SETTINGS}
        deliver(result, reader, dem, checkpoints, chosen, destinations, log.progress.part(0.8, 0.98))
        return self.figures(result, reader, destinations)
