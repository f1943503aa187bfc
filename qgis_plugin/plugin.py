"""Adds the provider to Processing, and takes it away again."""

from __future__ import annotations

import sys
from typing import Any

from qgis.core import Qgis, QgsApplication, QgsMessageLog

from .needs import python_problem

TITLE = "RBF-PU DEM"


class Plugin:
    """The desktop calls `initGui`; qgis_process has no `iface`, and calls only `initProcessing`."""

    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: Any = None

    def initProcessing(self) -> None:
        if self.provider is not None:
            return
        problem = python_problem()
        if problem:
            QgsMessageLog.logMessage(problem, TITLE, Qgis.MessageLevel.Critical)
            if self.iface is None:
                print(problem, file=sys.stderr)
            else:
                self.iface.messageBar().pushCritical(TITLE, problem)
            return
        from .provider import Provider

        self.provider = Provider()
        QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider("rbfpu")
            self.provider = None
