"""Takes the pictures of docs/qgis.md, by following its tutorial. It runs inside the QGIS desktop: see releasing.md.

RBFPU_LAYERS names the contours, the spot heights and the streams. The pictures go to the working folder.
"""

import os
import sys
import traceback
from collections import Counter
from pathlib import Path

import processing
from qgis.core import QgsProject, QgsVectorLayer
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtGui import QColor, QImage
from qgis.PyQt.QtWidgets import QDockWidget
from qgis.utils import iface


def settle(signal=None):
    loop = QEventLoop()
    signal.connect(loop.quit) if signal else QTimer.singleShot(500, loop.quit)
    loop.exec()


def add_layers():
    layers = [QgsVectorLayer(path, Path(path).stem) for path in os.environ["RBFPU_LAYERS"].split(os.pathsep)]
    for layer, colour in zip(layers, ("#4a3421", "#202020", "#1f6fc0"), strict=True):
        layer.renderer().symbol().setColor(QColor(colour))
        QgsProject.instance().addMapLayer(layer)
    layers[0].renderer().symbol().setWidth(0.1)
    layers[1].renderer().symbol().setSize(1.2)
    return layers


def with_palette(image):
    """The image in its 256 most frequent colours, which takes a third of the bytes."""
    counts = Counter(image.pixel(x, y) for x in range(image.width()) for y in range(image.height()))
    return image.convertToFormat(QImage.Format.Format_Indexed8, [colour for colour, _ in counts.most_common(256)])


def main():
    contours, spot_heights, streams = add_layers()
    window, canvas = iface.mainWindow(), iface.mapCanvas()
    for dock in window.findChildren(QDockWidget):
        dock.setVisible(dock.objectName() == "Layers")
    window.resize(1100, 720)
    rows = [spot_heights, "", "", streams, "streams", ""]
    dialog = processing.createAlgorithmDialog("rbfpu:dem", {"INPUT": contours, "RESOLUTION": 4, "INPUTS": rows})
    dialog.resize(880, 590)
    dialog.show()
    settle()
    with_palette(dialog.grab().toImage()).save("qgis_dialog.png", None, 0)
    dialog.runButton().click()
    settle(dialog.algorithmFinished)
    dialog.hide()
    iface.messageBar().clearWidgets()
    canvas.zoomToFullExtent()
    settle()
    canvas.waitWhileRendering()
    settle()
    window.grab().save("qgis_map.jpg", None, 70)


def run():
    try:
        main()
    except Exception:
        traceback.print_exc(file=sys.__stderr__)
    os._exit(0)  # without the question about saving the project


QTimer.singleShot(0, run)
