"""What the user is shown of a finished job: its figures in the log, and the look of each output on the map."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import cycle, pairwise
from typing import Any

import numpy as np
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

from rbfpu_gis.core.dem.raster_format import BandStatistics
from rbfpu_gis.core.dem.water import describe_drainage
from rbfpu_gis.core.ingest.roles import describe_roles
from rbfpu_gis.core.runtime.messages import as_height
from rbfpu_gis.core.validation.misses import describe_agreement
from rbfpu_gis.core.validation.scores import FIGURES, Validation, comparison_rows
from rbfpu_gis.pipeline.run import Result
from rbfpu_gis.pipeline.write import z_factor

from .loading import Level, Look
from .log import Log
from .wording import WARNING_TITLES

#: A DEM is drawn in blues if this share of its range lies below zero.
WATER_SHARE = 0.9
#: The shading raises a DEM's relief to this share of its longer side, or flat and wide ground would show no forms.
SHADED_RELIEF = 0.02
#: The greatest exaggeration of the shading. More would show the noise of a survey as ground.
MAX_EXAGGERATION = 10
#: A ramp ends this many standard deviations from the mean, so that a few extreme cells do not wash it out.
RAMP_DEVIATIONS = 3


def log_result(result: Result, log: Log) -> None:
    """Say what each input was taken for, and what was made."""
    made, figures = result.made, result.drawn.figures
    for text in (*describe_roles(made.roles), *describe_agreement(figures.get("agreement", ()))):
        log.info(text)
    if drainage := describe_drainage(made.terrain.summary):
        log.info("Drainage: " + drainage + ".")
    if "z_min" in figures:
        cells, count = made.terrain.grid.cols * made.terrain.grid.rows, figures["cells_with_height"]
        crs = made.data.reference.crs if made.stored is None else made.stored.crs
        span = f"{figures['z_min']:.6g} to " + as_height(figures["z_max"])
        log.info("Heights from " + span + f" in {count / cells:.0%} of the cells. CRS: {crs or 'none'}.")
        if "cells_filled" in figures:
            log.info(f"Cells filled: {figures['cells_filled']:,}. Still empty: {cells - count:,}.")
    if "z_factor" in figures:
        log.info(f"Slopes are made with a z-factor of {figures['z_factor']:.6g}.")
    if "interval" in figures:
        log.info("The contour lines have an interval of " + as_height(figures["interval"]) + ".")
    if result.validation is not None:
        _log_figures(result.validation, log)


def look_of(key: str, result: Result, unit: str) -> Look | None:
    """Return how the output with this `key` is drawn, or None if there is nothing to show. `unit` is the heights'."""
    if key == "output":
        return _look_of_dem(result, unit)
    if key == "warnings":
        has_places = any(notice.warning and len(notice.places) for notice in result.notices)
        return Look(Level.WARNINGS, warnings) if has_places else None
    if key == "residuals" and result.validation is not None:
        return Look(Level.VECTOR_OUTPUT, partial(residuals, rmse=result.validation.rmse, unit=unit))
    if key not in result.drawn.statistics:
        return Look(Level.VECTOR_OUTPUT, {"contour_lines": contour_lines, "patches": outlines}[key])
    statistics = result.drawn.statistics[key]
    size = _usual_size(statistics)
    # The errors of a fill are mostly 0, so their usual size says nothing.
    largest_error = size if result.made.stored is None else statistics.greatest
    paint = {
        "uncertainty": partial(ramp, colours=LOW_TO_HIGH, low=0.0, high=largest_error, unit=unit),
        "slope": partial(ramp, colours=LOW_TO_HIGH, low=0.0, high=size, unit="°"),
        "aspect": partial(ramp, colours=COMPASS, low=0.0, high=360.0, unit="°"),
        "curvature": partial(ramp, colours=BELOW_AND_ABOVE, low=-size, high=size),
    }
    return Look(Level.RASTER_OUTPUT, paint.get(key))


def _look_of_dem(result: Result, unit: str) -> Look:
    """Return the ramp and the shading of a DEM."""
    made, heights = result.made, result.drawn.statistics["output"]
    low, high, grid = heights.least, heights.greatest, made.terrain.grid
    factor = z_factor(made.job, made.data, made.stored)
    if made.stored is not None:  # QGIS shades a DEM in degrees as if those were its lengths.
        factor *= made.stored.cell_sides[1] / made.stored.cell_lengths()[1]
    relief = factor * (high - low or 1) / (grid.cell * max(grid.cols, grid.rows))
    exaggeration = np.clip(SHADED_RELIEF / relief, 1, MAX_EXAGGERATION)
    is_water = made.job.options.read.depth or low < -WATER_SHARE * (high - low)
    paint = partial(ramp, colours=WATER if is_water else LAND, low=low, high=high, unit=unit)
    return Look(Level.DEM, paint, partial(shading, z_factor=float(factor * exaggeration)))


def _usual_size(statistics: BandStatistics) -> float:
    """Return the absolute value that few cells of a band exceed, or 1 if it has none."""
    if not statistics.count:
        return 1.0
    usual = abs(statistics.mean) + RAMP_DEVIATIONS * statistics.deviation
    return min(usual, max(-statistics.least, statistics.greatest))


def _log_figures(result: Validation, log: Log) -> None:
    unit = log.units["height"]
    outside = f" ({result.outside:,} more lie outside the DEM)" if result.outside else ""
    titles = {"rmse": "RMSE", "area_rmse": "RMSE by area", **FIGURES, "bias": "Bias (DEM minus measured)"}
    rows = [("Points tested", f"{result.count:,}{outside}")]
    for name, title in titles.items():
        if getattr(result, name) is not None:
            rows.append((title, f"{result.figure(name)} {unit}"))
    if result.coverage is not None:
        rows.append(("Error map held", f"{result.figure('coverage')} (ideally 95%)"))
    log.info(result.description)
    log.table(rows)
    if result.comparison:
        count = next(iter(result.comparison.values())).count
        log.info(f"On the {count:,} points that every method could predict, in {unit}:")
        log.table(comparison_rows(result), ("RMSE", "MAE", "Max", "Bias", "95th", "Held"))
    log.info(result.reading)


# How the outputs are drawn. Each function gives a loaded layer its renderer.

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
