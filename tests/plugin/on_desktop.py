"""Runs inside the QGIS desktop (qgis --code): uses the menu, the dialog, the batch dialog and the model designer.

RBFPU_LAYERS names the contours, spot heights in degrees, and a breakline. The outcome goes to desktop.json.
"""

import json
import os
import sys
import traceback
from pathlib import Path

import qgis.utils
from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog
from processing.modeler.ModelerParametersDialog import ModelerParametersDialog
from qgis.core import (
    QgsApplication,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProject,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtWidgets import QApplication, QDialog, QTextEdit
from qgis.utils import iface


def settle(signal=None):
    loop = QEventLoop()
    signal.connect(loop.quit) if signal else QTimer.singleShot(100, loop.quit)
    loop.exec()


def algorithm():
    return QgsApplication.processingRegistry().createAlgorithmById("rbfpu:dem")


def our_menu():
    return next((item.menu() for item in iface.rasterMenu().actions() if item.text() == "RBF-PU DEM"), None)


def pick(editor, layer, role="auto"):
    """Add a row as a user would."""
    editor.menu.aboutToShow.emit()
    next(item for item in editor.menu.actions() if item.text() == layer.name()).trigger()
    editor.table.cellWidget(editor.table.rowCount() - 1, 1).setCurrentText(role)


def use_dialog(contours, spots, ditch):
    dialog = next(w for w in QApplication.topLevelWidgets() if isinstance(w, QDialog) and w.isVisible())
    wrappers, seen = dialog.mainWidget().wrappers, {"labels": []}
    seen["in sight"] = [name for name, one in wrappers.items() if not one.wrappedWidget().visibleRegion().isEmpty()]
    for parameters in ({"INPUT": spots}, {"TARGET_CRS": "EPSG:2227"}, {"INPUT": contours, "TARGET_CRS": None}):
        dialog.setParameters(parameters | {"RESOLUTION": 4})
        seen["labels"].append(wrappers["RESOLUTION"].wrappedLabel().text())
    editor = wrappers["INPUTS"].editor
    pick(editor, spots)
    editor.table.cellWidget(0, 2).setCurrentText("RL")
    editor.table.cellWidget(0, 3).setCurrentText("depth")
    editor.table.cellWidget(0, 4).setText("-1")
    editor.table.cellWidget(0, 5).setText('where="RL > 103"')
    pick(editor, ditch, "breaklines")
    pick(editor, contours)
    editor.remove_rows()
    seen["cells"] = editor.cells()
    dialog.setParameters({"INPUTS": seen["cells"]})  # as from the history
    seen["cells again"] = editor.cells()
    dialog.runButton().click()
    settle(dialog.algorithmFinished)
    layers = [node.layer() for node in QgsProject.instance().layerTreeRoot().findLayers()]
    dem = QgsProject.instance().mapLayersByName("DEM")[0]
    seen["layers"] = [(layer.name(), layer.renderer().type()) for layer in layers]
    seen["range"] = dem.renderer().classificationMin(), dem.renderer().classificationMax()
    seen |= {"path": dem.source(), "log": dialog.findChild(QTextEdit, "txtLog").toPlainText()}
    dialog.hide()
    return seen


def use_batch_dialog(contours, spots, ditch):
    dialog = BatchAlgorithmDialog(algorithm(), iface.mainWindow())
    dialog.show()
    panel, paths = dialog.mainWidget(), [str(Path.cwd() / f"batch_{row}.tif") for row in range(2)]
    panel.addRow(2 - panel.batchRowCount())
    column = panel.parameter_to_column
    for row, layer in enumerate([contours, spots]):
        panel.wrappers[row][column["INPUT"]].setParameterValue(layer.id(), panel.processing_context)
        panel.tblParameters.cellWidget(row + 1, column["OUTPUT"]).setValue(paths[row])
    pick(panel.wrappers[0][column["INPUTS"]].editor, ditch, "breaklines")
    dialog.runButton().click()
    while not dialog.runButton().isEnabled():  # A newer QGIS runs the rows in the background.
        settle()
    return paths


def use_model_designer(cells):
    """Open a step that has rows, and return the rows that it has after OK."""
    model, step = QgsProcessingModelAlgorithm("model"), QgsProcessingModelChildAlgorithm("rbfpu:dem")
    step.addParameterSources("INPUTS", [QgsProcessingModelChildParameterSource.fromStaticValue(cells)])
    dialog = ModelerParametersDialog(algorithm(), model, model.addChildAlgorithm(step))
    return dialog.createAlgorithm().parameterSources()["INPUTS"][0].staticValue()


def finish(outcome):
    Path("desktop.json").write_text(json.dumps(outcome))
    os._exit(0)  # without the question about saving the project


def once_the_dialog_is_open(layers):
    outcome = {"menu": [item.text() for item in our_menu().actions()], "dialog": use_dialog(*layers)}
    outcome |= {"batch": use_batch_dialog(*layers), "model": use_model_designer(outcome["dialog"]["cells"])}
    qgis.utils.unloadPlugin("rbfpu")
    outcome["menu after unloading"] = our_menu() is not None
    outcome["starts again"] = qgis.utils.loadPlugin("rbfpu") and qgis.utils.startPlugin("rbfpu") and bool(our_menu())
    finish(outcome)


def main():
    sys.excepthook = lambda *error: finish({"traceback": "".join(traceback.format_exception(*error))})
    layers = [QgsVectorLayer(path, Path(path).stem) for path in os.environ["RBFPU_LAYERS"].split(os.pathsep)]
    for layer in layers:
        QgsProject.instance().addMapLayer(layer)
    QTimer.singleShot(0, lambda: (settle(), once_the_dialog_is_open(layers)))
    our_menu().actions()[0].trigger()


QTimer.singleShot(0, main)
