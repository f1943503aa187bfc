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
    QgsProcessingParameterString,
)
from qgis.PyQt.QtGui import QIcon

from rbfpu_gis.core.runtime.errors import RbfpuError
from rbfpu_gis.core.runtime.messages import Message

from .destinations import Destinations, check_destinations
from .needs import library_problem
from .parameters import (
    POINTS,
    Role,
    Setting,
    described,
    inputs_table,
    number,
    option_default,
    option_help,
    settings,
    with_enum_indexes,
)
from .request import Request, read_request
from .wording import LABELS, in_dialog_terms

ICON = str(Path(__file__).with_name("icon.png"))

DATA_SETTINGS = settings("Z_SCALE Z_OFFSET DECIMAL CONTOURS DROP_BLUNDERS")
METHOD_SETTINGS = settings("METHOD KERNEL SHAPE RADIUS_FACTOR RADIUS_COUNT SHAPE_COUNT")
THREADS = Setting("THREADS")
WATER_LEVEL = Setting("WATER_LEVEL", advanced=False)
DRAINAGE = Setting("DRAINAGE", advanced=False)
SHARED_SETTINGS = (*DATA_SETTINGS, *METHOD_SETTINGS, THREADS, WATER_LEVEL, DRAINAGE)


class Algorithm(QgsProcessingAlgorithm):
    """A subclass lists its layer parameters in `ROLES` and its options in `SETTINGS`, and does its work in `work`."""

    ROLES: tuple[Role, ...] = ()
    SETTINGS: tuple[Setting, ...] = ()
    request: Request
    results: dict[str, Any]

    def work(self, destinations: Destinations, log: Any) -> dict[str, Any]:
        """Run on the worker thread, write to `destinations`, and return the results that are not layers."""
        raise NotImplementedError

    def createInstance(self) -> Algorithm:
        return type(self)()

    def icon(self) -> QIcon:
        return QIcon(ICON)

    def add(self, *items: Role | Setting) -> None:
        for item in items:
            for definition in item.definitions():
                self.addParameter(definition)

    def add_place(self, advanced: bool) -> None:
        """The DEM's extent and CRS."""
        extent = QgsProcessingParameterExtent("EXTENT", LABELS["EXTENT"], optional=True)
        self.addParameter(described(extent, "The area of the DEM (default: the data's).", advanced))
        crs = QgsProcessingParameterCrs("TARGET_CRS", LABELS["TARGET_CRS"], optional=True)
        self.addParameter(described(crs, option_help("crs"), advanced))

    def add_advanced(self) -> None:
        """The parameters on how the data is read, then those of the method."""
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
        self.addParameter(inputs_table())
        for name, text in (("Z_MIN", "below"), ("Z_MAX", "above")):
            self.addParameter(described(number(name, None), f"The surface never goes {text} this.", advanced=True))
        self.add(*METHOD_SETTINGS)
        for name, default in zip(("SHAPE_MIN", "SHAPE_MAX"), option_default("shape_range"), strict=True):
            self.addParameter(described(number(name, default), option_help("shape_range"), advanced=True))
        self.add(THREADS)

    def add_warnings(self) -> None:
        """The optional output with every place that a warning names."""
        sink = QgsProcessingParameterFeatureSink(
            "WARNINGS", LABELS["WARNINGS"], POINTS, optional=True, createByDefault=False
        )
        self.addParameter(described(sink, "A point for every place that a warning in the log names."))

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
        try:
            with Destinations(self, parameters, context) as destinations:
                self.results = self.work(destinations, feedback) | destinations.commit(feedback)
            self._deferred = destinations.deferred
            return self.results
        except RbfpuError as error:
            raise QgsProcessingException(in_dialog_terms(error)) from None
        except MemoryError:
            message = Message("There is not enough memory. Use a part of the data, or fewer [[threads]].")
            raise QgsProcessingException(in_dialog_terms(message)) from None

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, Any]:
        self.results |= {name: write(context) for name, write in self._deferred.items()}
        self._deferred = {}
        return self.results

    def _checked_request(self, parameters: dict[str, Any], context: Any) -> Request:
        parameters = self.preprocessParameters(parameters)
        is_valid, complaint = super().checkParameterValues(parameters, context)
        if (problem := library_problem()) or not is_valid:
            raise QgsProcessingException(problem or complaint)
        from .job import check_request

        try:
            request = read_request(self, parameters, context)
            check_request(request)
            check_destinations(self, parameters, context, request)
        except RbfpuError as error:
            raise QgsProcessingException(in_dialog_terms(error)) from None
        return request
