"""Colour ramps for the rasters, put on when Processing loads them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from qgis.core import (
    QgsBasicNumericFormat,
    QgsColorRampLegendNodeSettings,
    QgsColorRampShader,
    QgsGradientColorRamp,
    QgsGradientStop,
    QgsProcessingLayerPostProcessorInterface,
    QgsRasterShader,
    QgsSingleBandPseudoColorRenderer,
)
from qgis.PyQt import sip
from qgis.PyQt.QtGui import QColor

LAND = ("#3f7f5a", "#86b06a", "#dcdc94", "#d6ac6a", "#a9744f", "#bfa79b", "#f5f1ed")
WATER = ("#0c2a5b", "#1c5d9e", "#4b9bcb", "#9fd2e4", "#e3f4f2")
STANDARD_ERROR = ("#fdf6dd", "#f6c36b", "#e2703f", "#a32a4b", "#47124d")


class Ramp(QgsProcessingLayerPostProcessorInterface):
    """Spreads `colours` evenly from `low` to `high`."""

    #: QGIS holds only the C++ half of a post-processor, and would call the base class once Python's half is collected.
    _waiting: ClassVar[list[Ramp]] = []

    def __init__(self, colours: Sequence[str], low: float, high: float) -> None:
        super().__init__()
        self._colours, self._low, self._high = colours, low, high if high > low else low + 1

    def attach(self, path: str, context: Any) -> None:
        """Style the layer at `path`, if it is to be loaded."""
        if context.willLoadLayerOnCompletion(path):
            Ramp._waiting[:] = [*(ramp for ramp in Ramp._waiting if not sip.isdeleted(ramp)), self]
            context.layerToLoadOnCompletionDetails(path).setPostProcessor(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        stops = [(at / (len(self._colours) - 1), QColor(colour)) for at, colour in enumerate(self._colours)]
        gradient = QgsGradientColorRamp(stops[0][1], stops[-1][1], False, [QgsGradientStop(*s) for s in stops[1:-1]])
        ramp = QgsColorRampShader(self._low, self._high, gradient)
        values = [(self._low + share * (self._high - self._low), colour) for share, colour in stops]
        ramp.setColorRampItemList([QgsColorRampShader.ColorRampItem(z, colour, f"{z:.6g}") for z, colour in values])
        legend, digits = QgsColorRampLegendNodeSettings(), QgsBasicNumericFormat()
        digits.setNumberDecimalPlaces(max(0, 2 - math.floor(math.log10(self._high - self._low))))
        legend.setNumericFormat(digits)
        ramp.setLegendSettings(legend)
        shader = QgsRasterShader(self._low, self._high)
        shader.setRasterShaderFunction(ramp)
        renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
        renderer.setClassificationMin(self._low)
        renderer.setClassificationMax(self._high)
        layer.setRenderer(renderer)
        layer.triggerRepaint()
