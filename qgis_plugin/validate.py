"""rbfpu:validate, which says how good the DEM of some layers is."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingOutputString,
    QgsProcessingParameterCrs,
    QgsProcessingParameterFeatureSink,
)

from rbfpu_gis.core.options.surface import METHODS

from .algorithm import DRAINAGE, SHARED_SETTINGS, WATER_LEVEL, Algorithm
from .destinations import Destinations
from .parameters import (
    BOUNDARY,
    BREAKLINES,
    CHECKPOINTS,
    CLIFFS,
    INPUT,
    LAKES,
    POINTS,
    SHORELINE,
    SINKS,
    SPOT_HEIGHTS,
    STREAMS,
    Role,
    Setting,
    described,
    option_help,
    settings,
)
from .wording import LABELS, in_dialog_terms

HELP = """\
<p>Says how far the DEM of these layers lies from the truth: RMSE, mean absolute error, maximum error, bias, 95th \
percentile, and how often the error map held. Give the same layers and settings as for the DEM.</p>
<p>With <b>Checkpoints</b>, the DEM is compared with them. Without, part of the data is held out and predicted from \
the rest: whole contour levels, lines or blocks where single vertices would flatter the result. The log says which \
was done, and how to read the figures.</p>
<p><b>Compare the methods</b> puts auto, bloocv, fixed and a linear TIN side by side. <b>Residuals</b> has a point \
for each test; its field <i>error</i> is the DEM minus the measured height.</p>"""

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
_MAIN = settings("HOLDOUT COMPARE DEPTH", advanced=False)
_ADVANCED = settings(
    "CHECKPOINT_DEPTH CHECKPOINT_Z_SCALE CHECKPOINT_Z_OFFSET BLOCK_SIZE SEED "
    "RESOLUTION SMOOTHING MAX_DISTANCE EXTRAPOLATE HULL"
)


class Validate(Algorithm):
    ROLES: tuple[Role, ...] = (
        INPUT,
        CHECKPOINTS,
        SPOT_HEIGHTS,
        BREAKLINES,
        CLIFFS,
        STREAMS,
        SINKS,
        SHORELINE,
        LAKES,
        BOUNDARY,
    )
    SETTINGS: tuple[Setting, ...] = (*_MAIN, *_ADVANCED, *SHARED_SETTINGS)

    def name(self) -> str:
        return "validate"

    def displayName(self) -> str:
        return "Validate DEM"

    def shortDescription(self) -> str:
        return "Measures a DEM's errors at checkpoints, or at data that is held out."

    def shortHelpString(self) -> str:
        return HELP.replace("\n", "")

    def tags(self) -> list[str]:
        return ["accuracy", "checkpoints", "cross-validation", "dem", "error", "residuals", "rmse"]

    def initAlgorithm(self, config: Any = None) -> None:
        self.add(INPUT, CHECKPOINTS, *_MAIN, SPOT_HEIGHTS, BREAKLINES, CLIFFS, SHORELINE, WATER_LEVEL, LAKES, BOUNDARY)
        self.add(STREAMS, DRAINAGE, SINKS)
        self.add_checkpoint_crs()
        self.add(*_ADVANCED)
        self.add_place(advanced=True)
        self.add_advanced()
        self.add_results()
        for method in (*METHODS, "tin"):
            self.addOutput(QgsProcessingOutputNumber(f"RMSE_{method.upper()}", f"RMSE of {method}, if compared"))

    def add_checkpoint_crs(self) -> None:
        crs = QgsProcessingParameterCrs("CHECKPOINT_CRS", LABELS["CHECKPOINT_CRS"], optional=True)
        self.addParameter(described(crs, option_help("checkpoint_crs"), advanced=True))

    def add_results(self) -> None:
        """The layers and the figures that every validation gives."""
        residuals = QgsProcessingParameterFeatureSink("RESIDUALS", LABELS["RESIDUALS"], POINTS, optional=True)
        self.addParameter(described(residuals, "A point for each test, with its error."))
        self.add_warnings()
        for name, title in FIGURES.items():
            self.addOutput(QgsProcessingOutputNumber(name, title))
        self.addOutput(QgsProcessingOutputString("SCHEME", "What was tested against"))

    def work(self, destinations: Destinations, log: Any) -> dict[str, Any]:
        from rbfpu_gis.core.validation.accuracy import validate_plan

        from .job import Job, as_feedback

        feedback = as_feedback(log)
        job = Job(self.request, log, feedback.part(0, 0.07))
        checkpoints = job.checkpoints(feedback.part(0.07, 0.1))
        plan = job.plan(feedback.part(0.1, 0.2))
        log.setProgressText("Testing")
        result = validate_plan(
            plan,
            job.layers,
            job.options,
            self.request.validation,
            checkpoints=checkpoints,
            lakes=job.lakes,
            boundary=job.boundary,
            feedback=feedback.part(0.2, 0.95),
        )
        return self.deliver(result, job, destinations, log)

    def deliver(self, result: Any, job: Any, destinations: Destinations, log: Any) -> dict[str, Any]:
        """Log the `result`, write its layers, and return its figures."""
        from .job import as_feedback
        from .layers import write_layer

        feedback = as_feedback(log)
        job.report(result.notices)
        for block in in_dialog_terms(result).split("\n\n"):
            if "\n" in block:  # a table, whose columns need fixed-width type and spaces that the log keeps
                log.pushCommandInfo(block.replace(" ", "\N{NO-BREAK SPACE}"))
            else:
                log.pushInfo(block)
        if "RESIDUALS" in destinations:
            write_layer(destinations, "RESIDUALS", result.residuals, job.crs, feedback.part(0.95, 0.99))
        if "WARNINGS" in destinations:
            write_layer(destinations, "WARNINGS", job.warning_places(), job.crs, feedback.part(0.99, 1))
        compared = {f"RMSE_{method.upper()}": score.rmse for method, score in result.comparison.items()}
        return {name: getattr(result, name.lower()) for name in (*FIGURES, "SCHEME")} | compared
