"""rbfpu:validate, which says how good the DEM of some layers is, and rbfpu:validate_raster for an existing DEM."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingOutputString,
    QgsProcessingParameterCrs,
    QgsProcessingParameterRasterLayer,
)

from rbfpu_gis.core.options.surface import METHODS

from .algorithm import SURFACE_ROLES, SURFACE_SETTINGS, Algorithm
from .inputs_table import InputsTable
from .parameters import CHECKPOINTS, DEPTH, INPUT, Role, Setting, described, option_help, settings
from .wording import LABELS

_HELP = """\
<p>Says how far the DEM of these layers lies from the truth, and how often its error map held. Give the same layers \
and settings as for the DEM.</p>
<p>With <b>Checkpoints</b>, the DEM is compared with them. Without, part of the data is left out and predicted from \
the rest. The log says which was done, and how to read the figures.</p>
<p><b>Residuals</b> has a point for each test; its field <i>error</i> is the DEM minus the measured height.</p>"""

_RASTER_HELP = """\
<p>Says how far any DEM lies from <b>Checkpoints</b>, which are heights that were measured on their own. The two \
need not be in the same coordinate system.</p>
<p><b>Residuals</b> has a point for each checkpoint; its field <i>error</i> is the DEM minus the measured height.</p>"""

#: The results that are numbers, each named as in `Validation`.
FIGURES = {
    "RMSE": "Root mean square error",
    "MAE": "Mean absolute error",
    "MAX_ERROR": "Maximum error",
    "BIAS": "Bias",
    "P95": "95th percentile",
    "COVERAGE": "Share of errors within 1.96 standard errors",
    "COUNT": "Points tested",
}
CHECKPOINT_SETTINGS = settings("CHECKPOINT_DEPTH CHECKPOINT_Z_SCALE CHECKPOINT_Z_OFFSET")
_CHECKPOINTS = replace(CHECKPOINTS, help="Heights that were measured on their own.", is_required=True)
_BAND = Setting("BAND")
_TESTING = settings("COMPARE HOLDOUT BLOCK_SIZE SEED RESOLUTION")


class Validate(Algorithm):
    COMMAND = "validate"
    ROLES: tuple[Role, ...] = (INPUT, CHECKPOINTS, *SURFACE_ROLES)
    SETTINGS: tuple[Setting, ...] = (DEPTH, *CHECKPOINT_SETTINGS, *_TESTING, *SURFACE_SETTINGS)
    NAME, TITLE = "validate", "Validate DEM"
    SUMMARY = "Measures a DEM's errors at checkpoints, or at data that is held out."
    HELP = _HELP
    TAGS = ("accuracy", "checkpoints", "cross-validation", "dem", "error", "residuals", "rmse")

    def initAlgorithm(self, config: Any = None) -> None:
        self.add(INPUT, DEPTH)
        self.addParameter(InputsTable())
        self.add(CHECKPOINTS)
        self.add_checkpoint_settings()
        self.add(*_TESTING)
        self.add_surface()
        self.add_results()
        for method in (*METHODS, "tin"):
            self.addOutput(QgsProcessingOutputNumber(f"RMSE_{method.upper()}", f"RMSE of {method}, if compared"))

    def add_checkpoint_settings(self) -> None:
        crs = QgsProcessingParameterCrs("CHECKPOINT_CRS", LABELS["CHECKPOINT_CRS"], optional=True)
        self.addParameter(described(crs, option_help("checkpoint_crs"), advanced=True))
        self.add(*CHECKPOINT_SETTINGS)

    def add_results(self) -> None:
        """The layers and the figures that every validation gives."""
        self.add_test_outputs(with_residuals=True)
        self.add_warnings()
        for name, title in FIGURES.items():
            self.addOutput(QgsProcessingOutputNumber(name, title))
        self.addOutput(QgsProcessingOutputString("SCHEME", "What was tested against"))

    def figures(self, validation: Any) -> dict[str, Any]:
        compared = {f"RMSE_{method.upper()}": score.rmse for method, score in validation.comparison.items()}
        return {name: getattr(validation, name.lower()) for name in (*FIGURES, "SCHEME")} | compared


class ValidateRaster(Validate):
    ROLES = (_CHECKPOINTS,)
    SETTINGS = (*CHECKPOINT_SETTINGS, _BAND)
    NAME, TITLE = "validate_raster", "Validate an existing DEM"
    SUMMARY = "Measures the errors of any raster DEM at checkpoints."
    HELP = _RASTER_HELP

    def initAlgorithm(self, config: Any = None) -> None:
        dem = QgsProcessingParameterRasterLayer("DEM", LABELS["DEM"])
        self.addParameter(described(dem, "A raster of heights, in any CRS."))
        self.add(_CHECKPOINTS, _BAND)
        self.add_checkpoint_settings()
        self.add_results()
