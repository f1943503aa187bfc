"""rbfpu:validate_raster, which tests an existing DEM against checkpoints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qgis.core import QgsProcessingParameterRasterLayer

from .destinations import Destinations
from .parameters import CHECKPOINTS, described, settings
from .validate import Validate
from .wording import LABELS

HELP = """\
<p>Says how far any DEM lies from <b>Checkpoints</b>: RMSE, mean absolute error, maximum error, bias and 95th \
percentile. The two may be in different CRSs, and the DEM may be in degrees.</p>
<p><b>Residuals</b> has a point for each checkpoint; its field <i>error</i> is the DEM minus the measured height.</p>"""

_CHECKPOINTS = replace(CHECKPOINTS, help="Heights that were measured on their own.", is_required=True)


class ValidateRaster(Validate):
    ROLES = (_CHECKPOINTS,)
    SETTINGS = settings("CHECKPOINT_DEPTH CHECKPOINT_Z_SCALE CHECKPOINT_Z_OFFSET")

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
        self.add_checkpoint_crs()
        self.add(*self.SETTINGS)
        self.add_results()

    def work(self, destinations: Destinations, log: Any) -> dict[str, Any]:
        from rbfpu_gis.core.validation.stored import validate_stored

        from .job import Reader, as_feedback
        from .stored_dem import open_dem

        feedback = as_feedback(log)
        dem = open_dem(self.request.rasters["DEM"])
        reader = Reader(self.request, log, feedback, dem.crs, dem.height_system)
        result = validate_stored(dem, reader.checkpoints(feedback.part(0, 0.3)), feedback.part(0.3, 0.95))
        return self.deliver(result, reader, destinations, log)
