"""Adds the provider to Processing and the algorithms to the Raster menu, and takes them away again."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

from qgis.core import Qgis, QgsApplication, QgsMessageLog

from .needs import python_problem

TITLE = "RBF-PU DEM"


class Plugin:
    """The desktop calls `initGui`; qgis_process has no `iface`, and calls only `initProcessing`."""

    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: Any = None
        self.menu: Any = None
        self._table_type: Any = None
        self._table_editors: Any = None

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
        from .inputs_table import InputsType
        from .provider import Provider

        self.provider, self._table_type = Provider(), InputsType()
        QgsApplication.processingRegistry().addParameterType(self._table_type)
        QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()
        if self.provider is None or self.iface is None:
            return
        from qgis.gui import QgsGui
        from qgis.PyQt.QtCore import QUrl
        from qgis.PyQt.QtGui import QDesktopServices

        from .algorithm import MANUAL
        from .inputs_widget import InputsWrapperFactory

        self._table_editors = InputsWrapperFactory()
        QgsGui.processingGuiRegistry().addParameterWidgetFactory(self._table_editors)
        self.menu = self.iface.rasterMenu().addMenu(self.provider.icon(), TITLE)
        for algorithm in self.provider.algorithms():
            self.menu.addAction(f"{algorithm.displayName()}…", partial(self._open_dialog, algorithm.id()))
        self.menu.addSeparator()
        self.menu.addAction("Help", lambda: QDesktopServices.openUrl(QUrl(MANUAL)))

    def unload(self) -> None:
        if self.menu is not None:
            from qgis.gui import QgsGui

            QgsGui.processingGuiRegistry().removeParameterWidgetFactory(self._table_editors)
            self.iface.rasterMenu().removeAction(self.menu.menuAction())
            self.menu.deleteLater()
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider("rbfpu")
            QgsApplication.processingRegistry().removeParameterType(self._table_type)
        self.provider = self.menu = self._table_type = self._table_editors = None

    def _open_dialog(self, algorithm: str) -> None:
        from qgis import processing, utils

        if utils.isPluginLoaded("processing"):
            processing.execAlgorithmDialog(algorithm)
        else:
            advice = "Switch on the plugin Processing, in Plugins > Manage and Install Plugins."
            self.iface.messageBar().pushWarning(TITLE, advice)
