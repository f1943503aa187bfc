"""What a test of a DEM gives: its figures in the log, the layer of residuals, and the HTML report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from rbfpu_gis.core.dem.plan import DemPlan
from rbfpu_gis.core.dem.stored import StoredDem
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.validation.scores import FIGURES, Validation, comparison_rows
from rbfpu_gis.report import Report, render

from . import style
from .destinations import Destinations
from .layers import write_layer
from .loading import Level, Look
from .log import Log
from .reader import Reader


def deliver(
    result: Validation | None,
    reader: Reader,
    subject: DemPlan | StoredDem,
    layers: Sequence[Features],
    settings: Mapping[str, Any],
    destinations: Destinations,
    feedback: Feedback,
) -> None:
    """Log the `result` of testing a planned or a stored DEM, and write those of its outputs that are wanted.

    The result is None if there was too little data for a test. `layers` and `settings` are those that the report shows.
    """
    log, crs = reader.log, reader.crs
    if result is not None:
        log.report(result.notices)
        _log_figures(result, log)
        result = replace(result, description=log.worded(result.description), reading=log.worded(result.reading))
    if result is not None and "RESIDUALS" in destinations:
        write_layer(destinations, "RESIDUALS", result.residuals, crs, feedback.part(0, 0.2))
        paint = partial(style.residuals, rmse=result.rmse, unit=log.units["height"])
        destinations.looks["RESIDUALS"] = Look(Level.VECTOR_OUTPUT, paint)
    if path := destinations.stage("REPORT"):
        log.step("Drawing the report")
        notices = [replace(notice, message=log.worded(notice.message)) for notice in log.notices]
        names = None if crs is None else (str(crs), crs.unit_name)
        report = Report(subject, layers, names, notices, result, settings, reader.request.script, reader.roles)
        path.write_text(render(report, feedback.part(0.2, 1)), encoding="utf-8")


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
