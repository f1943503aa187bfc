"""How the outputs are drawn. Each function gives a loaded layer its renderer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import cycle, pairwise
from typing import Any

from qgis.core import (
    QgsBasicNumericFormat,
    QgsCategorizedSymbolRenderer,
    QgsColorRampLegendNodeSettings,
    QgsColorRampShader,
    QgsFillSymbol,
    QgsGradientColorRamp,
    QgsGradientStop,
    QgsGraduatedSymbolRenderer,
    QgsHillshadeRenderer,
    QgsLineSymbol,
    QgsMarkerSymbol,
    QgsRasterDataProvider,
    QgsRasterShader,
    QgsRendererCategory,
    QgsRendererRange,
    QgsRuleBasedRenderer,
    QgsSingleBandPseudoColorRenderer,
    QgsSingleSymbolRenderer,
)
from qgis.PyQt.QtGui import QColor, QPainter

from .wording import WARNING_TITLES

LAND = ("#3f7f5a", "#86b06a", "#dcdc94", "#d6ac6a", "#a9744f", "#bfa79b", "#f5f1ed")
WATER = ("#0c2a5b", "#1c5d9e", "#4b9bcb", "#9fd2e4", "#e3f4f2")
LOW_TO_HIGH = ("#fdf6dd", "#f6c36b", "#e2703f", "#a32a4b", "#47124d")
BELOW_AND_ABOVE = ("#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b")
COMPASS = ("#3b5b92", "#5fb58a", "#f2e28a", "#d1665a", "#3b5b92")
_WARNING_COLOURS = ("#e6194b", "#ff9f1c", "#b5179e", "#00b4d8", "#ffe119", "#3a0ca3")
#: Added to the grey of the shading, out of 255. Level ground is 180, and would darken the DEM's colours too much.
_SHADING_BRIGHTNESS = 55


def ramp(layer: Any, colours: Sequence[str], low: float, high: float, unit: str = "") -> None:
    """Spread `colours` evenly from `low` to `high`, with the `unit` in the legend."""
    high = high if high > low else low + 1
    stops = [(at / (len(colours) - 1), QColor(colour)) for at, colour in enumerate(colours)]
    gradient = QgsGradientColorRamp(stops[0][1], stops[-1][1], False, [QgsGradientStop(*s) for s in stops[1:-1]])
    function = QgsColorRampShader(low, high, gradient)
    values = [(low + share * (high - low), colour) for share, colour in stops]
    function.setColorRampItemList([QgsColorRampShader.ColorRampItem(z, colour, f"{z:.6g}") for z, colour in values])
    legend, digits = QgsColorRampLegendNodeSettings(), QgsBasicNumericFormat()
    digits.setNumberDecimalPlaces(max(0, 2 - math.floor(math.log10(high - low))))
    legend.setNumericFormat(digits)
    legend.setSuffix(f" {unit}" if unit not in ("", "°") else unit)
    function.setLegendSettings(legend)
    shader = QgsRasterShader(low, high)
    shader.setRasterShaderFunction(function)
    renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
    renderer.setClassificationMin(low)
    renderer.setClassificationMax(high)
    layer.setRenderer(renderer)
    # The layer may have been the shading of an earlier run.
    layer.setBlendMode(QPainter.CompositionMode.CompositionMode_SourceOver)
    layer.brightnessFilter().setBrightness(0)


def shading(layer: Any, z_factor: float) -> None:
    """Draw a DEM as a hillshade that darkens the layer below it."""
    renderer = QgsHillshadeRenderer(layer.dataProvider(), 1, 315, 45)
    renderer.setZFactor(z_factor)
    layer.setRenderer(renderer)
    layer.setBlendMode(QPainter.CompositionMode.CompositionMode_Multiply)
    layer.brightnessFilter().setBrightness(_SHADING_BRIGHTNESS)
    # QGIS shades the screen's pixels, so the heights must be resampled first, or each cell would show as a step.
    provider, smooth = layer.dataProvider(), QgsRasterDataProvider.ResamplingMethod
    provider.setZoomedInResamplingMethod(smooth.Cubic)
    provider.setZoomedOutResamplingMethod(smooth.Bilinear)
    layer.setResamplingStage(type(layer.resamplingStage()).Provider)


def warnings(layer: Any) -> None:
    """Give each kind of warning a ring of its own colour, and name each feature by its source and its fault."""
    codes = sorted(layer.uniqueValues(layer.fields().lookupField("code")))
    categories = []
    for code, colour in zip(codes, cycle(_WARNING_COLOURS)):
        ring = {"color": "255,255,255,120", "outline_color": colour, "outline_width": "0.6", "size": "2.8"}
        title = WARNING_TITLES.get(code, code.replace("_", " ").capitalize())
        categories.append(QgsRendererCategory(code, QgsMarkerSymbol.createSimple(ring), title))
    layer.setRenderer(QgsCategorizedSymbolRenderer("code", categories))
    layer.setDisplayExpression("""concat("source", ': ' || nullif("detail", ''))""")
    layer.setMapTipTemplate('<b>[% "source" %]</b><br>[% "detail" %]<br>[% "message" %]')


def residuals(layer: Any, rmse: float, unit: str) -> None:
    """Draw errors in blue where the DEM is too low and in red where it is too high, the large ones larger."""
    near = float(f"{rmse / 2:.1g}") or 0.01
    far = 4 * near
    titles = (
        f"DEM over {far:g} {unit} too low",
        f"{near:g} to {far:g} {unit} too low",
        f"Within {near:g} {unit}",
        f"{near:g} to {far:g} {unit} too high",
        f"DEM over {far:g} {unit} too high",
    )
    ranges = []
    for at, (low, high) in enumerate(pairwise((-1e30, -far, -near, near, far, 1e30))):
        dot = {"color": BELOW_AND_ABOVE[at], "outline_color": "#404040", "size": str(1.4 + 0.7 * abs(at - 2))}
        ranges.append(QgsRendererRange(low, high, QgsMarkerSymbol.createSimple(dot), titles[at]))
    layer.setRenderer(QgsGraduatedSymbolRenderer("error", ranges))


def contour_lines(layer: Any) -> None:
    """Draw the lines in brown, the index contours bolder."""
    root = QgsRuleBasedRenderer.Rule(None)
    bold = '"is_index"' if layer.fields().lookupField("is_index") >= 0 else "\"Layer\" = 'CONTOUR_INDEX'"
    for title, condition, width in (("Index contour", bold, "0.35"), ("Contour", "ELSE", "0.12")):
        line = QgsLineSymbol.createSimple({"color": "#7a4a21", "width": width})
        root.appendChild(QgsRuleBasedRenderer.Rule(line, 0, 0, condition, title))
    layer.setRenderer(QgsRuleBasedRenderer(root))


def outlines(layer: Any) -> None:
    """Draw polygons without a fill, so that the DEM shows through."""
    symbol = QgsFillSymbol.createSimple({"style": "no", "outline_color": "#404040", "outline_width": "0.1"})
    layer.setRenderer(QgsSingleSymbolRenderer(symbol))
