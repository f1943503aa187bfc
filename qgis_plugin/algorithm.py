"""What the algorithms share: their input parameters, their checks, and the way that errors reach the user.

NumPy, SciPy and GDAL are imported only inside methods, so that QGIS starts as fast as without the plugin, and can
list the algorithms where one of them is missing.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterCrs,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)
from qgis.PyQt.QtGui import QIcon

from rbfpu_gis.core.options import OUTPUTS
from rbfpu_gis.core.runtime.errors import RbfpuError
from rbfpu_gis.core.runtime.messages import Message

from .destinations import Destinations, check_destinations
from .log import Log
from .needs import library_problem
from .parameters import (
    BOUNDARY,
    BREAKLINES,
    CLIFFS,
    LAKES,
    LINES,
    POINTS,
    SHORELINE,
    SINKS,
    SPOT_HEIGHTS,
    STREAMS,
    Role,
    Setting,
    described,
    number,
    option_default,
    option_help,
    settings,
    with_enum_indexes,
)
from .request import Request, read_request
from .wording import LABELS, in_dialog_terms

ICON = str(Path(__file__).with_name("icon.png"))
#: The address of the plugin's page in the copy of the manual that the zip holds.
MANUAL = (Path(__file__).absolute().with_name("help") / "qgis.html").as_uri()

#: The layer parameters and the options that `add_surface` adds.
SURFACE_ROLES = (SPOT_HEIGHTS, BREAKLINES, CLIFFS, STREAMS, SINKS, SHORELINE, LAKES, BOUNDARY)
_GROUND_SETTINGS = settings("DRAINAGE WATER_LEVEL")
_COVER_SETTINGS = settings("MAX_DISTANCE EXTRAPOLATE HULL")
DATA_SETTINGS = settings("Z_SCALE Z_OFFSET DECIMAL CONTOURS DROP_BLUNDERS BAND")
_METHOD_SETTINGS = settings("SMOOTHING REFINE METHOD KERNEL SHAPE RADIUS_FACTOR RADIUS_COUNT SHAPE_COUNT")
THREADS = Setting("THREADS")
PRODUCT_SETTINGS = settings("INTERVAL Z_FACTOR")
SURFACE_SETTINGS = (*_GROUND_SETTINGS, *_COVER_SETTINGS, *DATA_SETTINGS, *_METHOD_SETTINGS, THREADS)


class Algorithm(QgsProcessingAlgorithm):
    """One `COMMAND` of the pipeline. A subclass lists its layer parameters in `ROLES` and its options in `SETTINGS`.

    QGIS knows it by its `NAME`, and shows its `TITLE`, its `SUMMARY` and its `HELP`. The search looks at its `TAGS`.
    """

    COMMAND = "dem"
    NAME = TITLE = SUMMARY = HELP = ""
    TAGS: tuple[str, ...] = ()
    ROLES: tuple[Role, ...] = ()
    SETTINGS: tuple[Setting, ...] = ()
    request: Request
    results: dict[str, Any]
    _destinations: Destinations | None = None

    def work(self, destinations: Destinations, log: Log) -> dict[str, Any]:
        """Run on the worker thread, write to the `destinations`, and return the results that are not layers."""
        from rbfpu_gis.pipeline.run import run_job

        from .host import job_of
        from .results import log_result, look_of

        job = job_of(self.request, destinations, log)
        targets = {key: destinations.stage(key.upper()) for key in OUTPUTS if key.upper() in destinations}
        result = run_job(job, targets, log.progress, log.report, destinations.files)
        log_result(result, log)
        for key in (key for key in targets if key != "report"):
            destinations.looks[key.upper()] = look_of(key, result, log.units["height"])
        return self.figures(result.validation)

    def figures(self, validation: Any) -> dict[str, Any]:
        """Return the results that are not layers, given the job's `validation` if it had one."""
        return {}

    def check(self, request: Request) -> None:
        """Raise an `RbfpuError`, before the run, for whatever only this algorithm cannot take."""

    def createInstance(self) -> Algorithm:
        return type(self)()

    def name(self) -> str:
        return self.NAME

    def displayName(self) -> str:
        return self.TITLE

    def shortDescription(self) -> str:
        return self.SUMMARY

    def shortHelpString(self) -> str:
        return self.HELP.replace("\n", "")

    def tags(self) -> list[str]:
        return list(self.TAGS)

    def icon(self) -> QIcon:
        return QIcon(ICON)

    def helpUrl(self) -> str:
        return MANUAL

    def add(self, *items: Role | Setting) -> None:
        for item in items:
            for definition in item.definitions():
                self.addParameter(definition)

    def add_surface(self, *rasters: Any) -> None:
        """All the advanced parameters that shape a DEM, the most used first. `rasters` join those of the grid."""
        self.add(*_GROUND_SETTINGS)
        extent = QgsProcessingParameterExtent("EXTENT", LABELS["EXTENT"], optional=True)
        self.addParameter(described(extent, "The area of the DEM (default: the data's).", advanced=True))
        crs = QgsProcessingParameterCrs("TARGET_CRS", LABELS["TARGET_CRS"], optional=True)
        self.addParameter(described(crs, option_help("crs"), advanced=True))
        base = QgsProcessingParameterRasterLayer("BASE", LABELS["BASE"], optional=True)
        for raster in (described(base, option_help("base"), advanced=True), *rasters):
            self.addParameter(raster)
        self.add(*_COVER_SETTINGS, *SURFACE_ROLES)
        self.add_reading()
        for name, text in (("Z_MIN", "below"), ("Z_MAX", "above")):
            self.addParameter(described(number(name, None), f"The surface never goes {text} this.", advanced=True))
        self.add(*_METHOD_SETTINGS)
        for name, default in zip(("SHAPE_MIN", "SHAPE_MAX"), option_default("shape_range"), strict=True):
            self.addParameter(described(number(name, default), option_help("shape_range"), advanced=True))
        self.add(THREADS)

    def add_reading(self) -> None:
        """The parameters on how the data is read."""
        for parameter, text in (
            (
                QgsProcessingParameterBoolean("USE_Z", LABELS["USE_Z"], False),
                "Use Z wherever no field is chosen, even where it is zero or a field looks like a height.",
            ),
            (
                QgsProcessingParameterCrs("SOURCE_CRS", LABELS["SOURCE_CRS"], optional=True),
                "For layers that state no CRS, or a wrong one.",
            ),
            (
                QgsProcessingParameterBoolean("LOCAL_GRID", LABELS["LOCAL_GRID"], False),
                "The coordinates are plain lengths with no place on Earth, whatever CRS the layer states.",
            ),
            (
                QgsProcessingParameterString("NODATA", LABELS["NODATA"], optional=True),
                "Numbers with spaces between them. Usual ones like -9999 are recognised anyway.",
            ),
        ):
            self.addParameter(described(parameter, text, advanced=True))
        self.add(*DATA_SETTINGS)

    def add_dem_outputs(self, title: str) -> None:
        """The DEM, which is called `title`, with its error map, its warnings, and all that is derived from it."""
        dem = QgsProcessingParameterRasterDestination("OUTPUT", title)
        self.addParameter(described(dem, "A GeoTIFF. An earlier file is replaced only once the new one is whole."))
        self.add_raster_output("UNCERTAINTY")
        self.add_warnings()
        for name in ("HILLSHADE", "SLOPE", "ASPECT", "CURVATURE"):
            self.add_raster_output(name)
        self.add_layer_output("CONTOUR_LINES", LINES, "The DEM's contour lines, with the fields height and is_index.")

    def add_raster_output(self, name: str) -> None:
        raster = QgsProcessingParameterRasterDestination(name, LABELS[name], optional=True, createByDefault=False)
        self.addParameter(described(raster, option_help(name.lower())))

    def add_layer_output(self, name: str, geometry: Any, text: str, by_default: bool = False) -> None:
        sink = QgsProcessingParameterFeatureSink(name, LABELS[name], geometry, None, True, by_default)
        self.addParameter(described(sink, text))

    def add_warnings(self) -> None:
        text = "A point for every place that a warning in the log names. It is loaded only if there is one."
        self.add_layer_output("WARNINGS", POINTS, text, by_default=True)

    def add_test_outputs(self, with_residuals: bool) -> None:
        """The residuals, which the dialog asks for by default if `with_residuals`, and the report."""
        self.add_layer_output("RESIDUALS", POINTS, "A point for each test of the DEM, with its error.", with_residuals)
        self.add_report("One page with the DEM's errors, maps, warnings and settings.")

    def add_report(self, text: str) -> None:
        report = QgsProcessingParameterFileDestination(
            "REPORT", LABELS["REPORT"], "HTML files (*.html)", optional=True, createByDefault=False
        )
        self.addParameter(described(report, text))

    def canExecute(self) -> tuple[bool, str]:
        problem = library_problem()
        return problem is None, problem or ""

    def preprocessParameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        return with_enum_indexes(parameters, self.SETTINGS)

    def checkParameterValues(self, parameters: dict[str, Any], context: Any) -> tuple[bool, str]:
        try:
            self._checked_request(parameters, context)
        except QgsProcessingException as error:
            return False, str(error)
        return True, ""

    def prepareAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> bool:
        # Batch rows and the steps of a model come here without passing `checkParameterValues`.
        self.request = self._checked_request(parameters, context)
        return True

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        log = Log(feedback)
        try:
            with Destinations(self, parameters, context) as destinations:
                self.results = self.work(destinations, log) | destinations.commit(log.progress)
            self._destinations = destinations
            feedback.setProgress(100)
            return self.results
        except RbfpuError as error:
            raise QgsProcessingException(log.worded(error)) from None
        except MemoryError:
            message = Message("There is not enough memory. Use a part of the data, or fewer [[threads]].")
            raise QgsProcessingException(log.worded(message)) from None

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, Any]:
        destinations, self._destinations = self._destinations, None
        if destinations is not None:
            self.results |= destinations.load(self.request.levels, context)
        return self.results

    def _checked_request(self, parameters: dict[str, Any], context: Any) -> Request:
        parameters = self.preprocessParameters(parameters)
        is_valid, complaint = super().checkParameterValues(parameters, context)
        if (problem := library_problem()) or not is_valid:
            raise QgsProcessingException(problem or complaint)
        from .host import check_request

        try:
            request = read_request(self, parameters, context)
            self.check(request)
            check_request(request)
            check_destinations(self, parameters, context, request)
        except RbfpuError as error:
            raise QgsProcessingException(in_dialog_terms(error)) from None
        return request
