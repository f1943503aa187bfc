"""The Processing provider, which lists the algorithms."""

from __future__ import annotations

from qgis.core import QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from rbfpu_gis import __version__

from .algorithm import ICON
from .dem import Dem
from .fill import Fill
from .parameters import GEOTIFF_SUFFIXES
from .validate import Validate, ValidateRaster


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "rbfpu"

    def name(self) -> str:
        return "RBF-PU DEM"

    def versionInfo(self) -> str:
        return __version__

    def icon(self) -> QIcon:
        return QIcon(ICON)

    def loadAlgorithms(self) -> None:
        self.addAlgorithm(Dem())
        self.addAlgorithm(Fill())
        self.addAlgorithm(Validate())
        self.addAlgorithm(ValidateRaster())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return list(GEOTIFF_SUFFIXES)

    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[tuple[str, str]]:
        """QGIS 4 asks this instead. The format is the name of GDAL's driver."""
        return [("GTiff", suffix) for suffix in GEOTIFF_SUFFIXES]
