"""What the user is shown of a finished job: its figures in the log, and the look of each output on the map."""

from __future__ import annotations

from functools import partial

import numpy as np

from rbfpu_gis.core.dem.raster_format import BandStatistics
from rbfpu_gis.core.dem.water import describe_drainage
from rbfpu_gis.core.ingest.roles import describe_roles
from rbfpu_gis.core.runtime.messages import as_height
from rbfpu_gis.core.validation.scores import FIGURES, Validation, comparison_rows
from rbfpu_gis.pipeline.run import Result
from rbfpu_gis.pipeline.write import z_factor

from . import style
from .loading import Level, Look
from .log import Log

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
    for text in describe_roles(made.roles):
        log.info(text)
    if drainage := describe_drainage(made.terrain.summary):
        log.info("Drainage: " + drainage + ".")
    if figures:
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
        return Look(Level.WARNINGS, style.warnings) if has_places else None
    if key == "residuals" and result.validation is not None:
        return Look(Level.VECTOR_OUTPUT, partial(style.residuals, rmse=result.validation.rmse, unit=unit))
    if key not in result.drawn.statistics:
        return Look(Level.VECTOR_OUTPUT, {"contour_lines": style.contour_lines, "patches": style.outlines}[key])
    statistics = result.drawn.statistics[key]
    size = _usual_size(statistics)
    # The errors of a fill are mostly 0, so their usual size says nothing.
    largest_error = size if result.made.stored is None else statistics.greatest
    paint = {
        "uncertainty": partial(style.ramp, colours=style.LOW_TO_HIGH, low=0.0, high=largest_error, unit=unit),
        "slope": partial(style.ramp, colours=style.LOW_TO_HIGH, low=0.0, high=size, unit="°"),
        "aspect": partial(style.ramp, colours=style.COMPASS, low=0.0, high=360.0, unit="°"),
        "curvature": partial(style.ramp, colours=style.BELOW_AND_ABOVE, low=-size, high=size),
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
    paint = partial(style.ramp, colours=style.WATER if is_water else style.LAND, low=low, high=high, unit=unit)
    return Look(Level.DEM, paint, partial(style.shading, z_factor=float(factor * exaggeration)))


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
