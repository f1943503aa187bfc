"""From sorted features to one surface: sampling, screening, lakes, guides and the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..engine.feedback import Feedback
from ..engine.interpolant import Interpolant
from ..engine.sites import EXACT, GUIDE, MEASURED, SKETCHED, TRACED
from ..options import MethodOptions, Options
from .bands import Bands
from .dataset import Dataset, stack
from .features import Polygon
from .grid import Grid
from .guides import contour_errors, place_guides
from .lakes import Lake, level_lakes, on_dry_land
from .lines import Lines
from .regions import Hull
from .resample import clearances, near_segments, simplify, subdivide
from .screening import Finding, blunders, conflicts, crossings, misfit_contours
from .spacing import Spacing
from .thinning import thin

#: Samples along a line for each gap between lines. More follow it better, at a cost in proportion.
_SAMPLES_PER_GAP = 4.0
#: Lines are sampled no more finely than this many cells, apart from their own vertices. One cell gains 0.1% in RMSE.
_FINEST_CELLS = 2.0
#: Where lines come close, samples come up to this many times closer.
_REFINEMENT = 3.0
#: Vertices that bend a line by less than this share of the sample spacing are dropped.
_TOLERANCE = 0.05
#: Contours whose stated error is over this share of the interval bound no band.
_VAGUE = 0.1
#: A breakline keeps its heights to this share of the data's relief.
_HEIGHT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Surface:
    """The fitted ground, and all else that decides a cell's height.

    `samples` (n, 3) are the data that it was fitted to, and `lines` the resampled lines among them.
    """

    interpolant: Interpolant
    hull: Hull
    samples: np.ndarray
    lines: Lines
    bands: Bands | None
    lakes: Sequence[Lake]
    findings: list[Finding]


def build_surface(
    data: Dataset,
    hull: Hull,
    spacing: Spacing,
    grid: Grid,
    options: Options,
    polygons: Sequence[Polygon],
    feedback: Feedback,
) -> Surface:
    """The surface for cells of the `grid`'s size, wherever they lie. `polygons` are the lakes."""
    method, threads, cell = options.method, options.run.threads, grid.cell
    step = max(min(spacing.least, hull.extent / 8) / _SAMPLES_PER_GAP, min(_FINEST_CELLS * cell, hull.extent / 24))
    lines, findings = _sample_lines(data, hull, step, cell, threads, feedback)
    contours = lines.take(np.arange(len(data.contours)))
    feedback.report(0.1)
    bands = Bands(contours, hull, step) if len(contours) else None
    interval = 0.0 if bands is None else bands.sides.interval
    if bands is not None:
        findings += misfit_contours(contours, bands, data.origins)
    errors = EXACT if bands is None else contour_errors(bands)
    if method.smoothing is not None:
        errors = replace(errors, traced=method.smoothing, sketched=method.smoothing)
    points = data.points if method.smoothing == 0 else thin(data.points, spacing.points, cell)
    averaged = len(points) < len(data.points)
    if method.smoothing and averaged:
        method = replace(method, smoothing=method.smoothing * (len(points) / len(data.points)) ** 0.5)
    feedback.report(0.2)

    suspects = np.empty((0, 2))

    def fit(samples: dict[int, np.ndarray], method: MethodOptions, part: Feedback) -> Interpolant:
        xyz = stack(list(samples.values()))
        kinds = np.repeat(np.array(list(samples), np.int8), [len(rows) for rows in samples.values()])
        work = {"expected_targets": grid.rows * grid.cols, "threads": threads, "feedback": part}
        fitted = Interpolant(xyz[:, :2], xyz[:, 2], method, kinds=kinds, errors=errors, **work)
        fitted.distrust(suspects)
        return fitted

    samples = {MEASURED: points, SKETCHED: contours.xyz, TRACED: lines.xyz[len(contours.xyz) :]}
    if method.method != "auto" or errors.sketched > _VAGUE * interval:
        bands = None
    # Guides are taken from a first fit. It does best with the thin-plate kernel, whose overshoot the bands then remove,
    # and as well with every second sample of the contours as with all.
    first = method if bands is None else replace(method, kernel="thin_plate")

    def first_fit(part: Feedback) -> Interpolant:
        return fit(samples if bands is None else {**samples, SKETCHED: samples[SKETCHED][::2]}, first, part)

    interpolant = first_fit(feedback.part(0.2, 0.4))
    if len(lines) or len(interpolant.sites.values) < len(points):
        findings += conflicts(data)
    named, suspects = blunders(data, interpolant, cell if averaged else 0.0, interval, feedback)
    findings += named
    interpolant.distrust(suspects)

    lakes = level_lakes(polygons, step, interpolant) if polygons else []
    if lakes:
        samples = {kind: xyz[on_dry_land(xyz, polygons, lakes, step)] for kind, xyz in samples.items()}
        samples[TRACED] = stack([samples[TRACED], *(lake.shore for lake in lakes)])
        interpolant = first_fit(feedback.part(0.4, 0.5))
    if bands is not None:
        bands.admit(stack([samples[MEASURED], samples[TRACED]]))
        guides = place_guides(contours, bands, interpolant, step, threads, feedback.part(0.5, 0.9))
        if lakes:
            guides = guides[on_dry_land(guides, polygons, lakes, step)]
        interpolant = fit({**samples, GUIDE: guides}, method, feedback.part(0.9, 1.0))
    return Surface(interpolant, hull, stack(list(samples.values())), lines, bands, lakes, findings)


def _sample_lines(
    data: Dataset, hull: Hull, step: float, cell: float, threads: int | None, feedback: Feedback
) -> tuple[Lines, list[Finding]]:
    """The contours and then the breaklines, resampled; and where contours cross."""
    lines = data.lines
    if not len(lines):
        return lines, []
    relief = float(np.ptp(data.vertices()[:, 2])) or 1.0
    lines = subdivide(simplify(lines, _TOLERANCE * step, _HEIGHT_TOLERANCE * relief), step)
    feedback.check()
    distances, found = near_segments(lines, hull.extent, threads, feedback)
    findings = crossings(lines, found, len(data.contours), data.origins)
    finest = max(step / _REFINEMENT, min(step, _FINEST_CELLS * cell))
    return subdivide(lines, np.maximum(clearances(lines, distances, found), finest)), findings
