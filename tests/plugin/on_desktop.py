"""Runs inside the QGIS desktop (qgis --code): presses Run in the dialog and in the batch dialog, and notes the outcome.

RBFPU_LAYERS names the contours and, optionally, spot heights; desktop.json and the pictures go to the working folder.
"""

import json
import os
import traceback
from pathlib import Path

import processing
from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog
from qgis.core import QgsApplication, QgsProject, QgsVectorLayer
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtGui import QColor, QPainter
from qgis.PyQt.QtWidgets import QDockWidget, QTextEdit
from qgis.utils import iface


def settle(signal=None):
    loop = QEventLoop()
    signal.connect(loop.quit) if signal else QTimer.singleShot(300, loop.quit)
    loop.exec()


def add_layers():
    layers = [QgsVectorLayer(path, Path(path).stem) for path in os.environ["RBFPU_LAYERS"].split(os.pathsep)]
    for layer in layers:
        layer.renderer().symbol().setColor(QColor("#4a3421"))
        QgsProject.instance().addMapLayer(layer)
    layers[0].renderer().symbol().setWidth(0.1)
    return layers


def photograph(dialog):
    """The window, with the dialog over the right of it."""
    window, canvas, tree = iface.mainWindow(), iface.mapCanvas(), QgsProject.instance().layerTreeRoot()
    tree.setCustomLayerOrder(sorted(tree.layerOrder(), key=lambda layer: not isinstance(layer, QgsVectorLayer)))
    tree.setHasCustomLayerOrder(True)
    for dock in window.findChildren(QDockWidget):
        dock.setVisible(dock.objectName() == "Layers")
    window.resize(1560, 860)
    dialog.resize(740, 720)
    dialog.showParameters()
    settle()
    extent, free = canvas.fullExtent(), 1 - (dialog.width() + 10) / canvas.width()
    extent.scale(1.06)
    extent.setXMaximum(extent.xMinimum() + extent.width() / free)
    canvas.setExtent(extent)
    canvas.refresh()
    settle()
    canvas.waitWhileRendering()
    settle()
    picture = window.grab()
    painter = QPainter(picture)
    place = dialog.rect().translated(window.width() - dialog.width() - 10, 100)
    painter.drawPixmap(place, dialog.grab())
    painter.drawRect(place)
    painter.end()
    picture.save("qgis.png")


def use_dialog(layers):
    parameters = dict(zip(("INPUT", "SPOT_HEIGHTS"), layers, strict=False))
    dialog = processing.createAlgorithmDialog("rbfpu:dem", parameters | {"RESOLUTION": 4})
    dialog.show()
    dialog.runButton().click()
    settle(dialog.algorithmFinished)
    dem = QgsProject.instance().mapLayersByName("DEM")[0]
    renderer = dem.renderer()
    photograph(dialog)
    return {
        "path": dem.source(),
        "renderer": renderer.type(),
        "range": [renderer.classificationMin(), renderer.classificationMax()],
        "log": dialog.findChild(QTextEdit, "txtLog").toPlainText(),
    }


def use_batch_dialog(layers):
    algorithm = QgsApplication.processingRegistry().createAlgorithmById("rbfpu:dem")
    dialog = BatchAlgorithmDialog(algorithm, iface.mainWindow())
    panel, paths = dialog.mainWidget(), [str(Path.cwd() / f"batch_{row}.tif") for row in range(len(layers))]
    panel.addRow(len(layers) - panel.batchRowCount())
    for row, (layer, path) in enumerate(zip(layers, paths, strict=True)):
        panel.wrappers[row][panel.parameter_to_column["INPUT"]].setParameterValue(layer.id(), panel.processing_context)
        panel.tblParameters.cellWidget(row + 1, panel.parameter_to_column["OUTPUT"]).setValue(path)
    dialog.runButton().click()
    return paths


def main():
    try:
        layers = add_layers()
        outcome = {"dialog": use_dialog(layers), "batch": use_batch_dialog(layers)}
    except Exception:
        outcome = {"traceback": traceback.format_exc()}
    Path("desktop.json").write_text(json.dumps(outcome))
    os._exit(0)  # without the question about saving the project


QTimer.singleShot(0, main)
