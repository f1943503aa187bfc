"""From sorted features to one surface: sampling, screening, lakes, guides and the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..engine.feedback import Feedback
from ..engine.interpolant import Interpolant
from ..engine.sites import GUIDE, MEASURED, TRACED
from ..options import Options
from .bands import Bands
from .dataset import Dataset, stack
from .features import Polygon
from .guides import place_guides
from .lakes import Lake, level_lakes, on_dry_land
from .lines import Lines
from .regions import Hull
from .resample import clearances, near_segments, simplify, subdivide
from .screening import Finding, blunders, conflicts, crossings, misfit_contours
from .spacing import Spacing
from .thinning import thin

#: Samples along a line for each gap between lines. More follow it better, at a cost in proportion.
_SAMPLES_PER_GAP = 3.0
#: Lines are sampled no more finely than this many cells, unless their own vertices are.
_FINEST_CELLS = 1.0
#: Where lines come close, samples come up to this many times closer.
_REFINEMENT = 3.0
#: Vertices that bend a line by less than this share of the sample spacing are dropped.
_TOLERANCE = 0.05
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
    cell: float,
    cells: int,
    options: Options,
    polygons: Sequence[Polygon],
    feedback: Feedback,
) -> Surface:
    """The surface for a grid of about so many `cells` of this size. `polygons` are the lakes."""
    method, threads = options.method, options.run.threads
    step = max(min(spacing.least, hull.extent / 8) / _SAMPLES_PER_GAP, min(_FINEST_CELLS * cell, hull.extent / 24))
    lines, findings = _sample_lines(data, hull, step, cell, threads, feedback)
    contours = lines.take(np.arange(len(data.contours)))
    points = data.points if method.smoothing == 0 else thin(data.points, spacing.points, cell)
    if method.smoothing and len(points) < len(data.points):
        method = replace(method, smoothing=method.smoothing * (len(points) / len(data.points)) ** 0.5)
    feedback.report(0.1)

    def fit(parts: dict[int, np.ndarray], part: Feedback, guide_error: float = 0.0) -> Interpolant:
        xyz = stack(list(parts.values()))
        kinds = np.repeat(np.array(list(parts), np.int8), [len(rows) for rows in parts.values()])
        return Interpolant(
            xyz[:, :2],
            xyz[:, 2],
            method,
            kinds=kinds,
            guide_error=guide_error,
            expected_targets=cells,
            threads=threads,
            feedback=part,
        )

    samples = {MEASURED: points, TRACED: lines.xyz}
    interpolant = fit(samples, feedback.part(0.1, 0.3))
    bands = Bands(contours, hull, step) if len(contours) else None
    feedback.report(0.35)
    if bands is not None:
        findings += misfit_contours(contours, bands, data.origins)
    if len(interpolant.sites.values) < len(points) + len(lines.xyz) - lines.closed.sum():
        findings += conflicts(data)
    interval = 0.0 if bands is None else bands.sides.interval
    findings += blunders(data, interpolant, cell if len(points) < len(data.points) else 0.0, interval, feedback)

    lakes: list[Lake] = []
    others = [points, lines.xyz[len(contours.xyz) :]]
    if polygons:
        lakes = level_lakes(polygons, step, interpolant)
        shores = np.concatenate([lake.shore for lake in lakes])
        samples = {kind: xyz[on_dry_land(xyz, polygons, lakes, step)] for kind, xyz in samples.items()}
        samples[TRACED] = np.concatenate([samples[TRACED], shores])
        others.append(shores)
        interpolant = fit(samples, feedback.part(0.35, 0.45))
    if method.method != "auto" or method.smoothing:
        bands = None
    if bands is not None:
        bands.admit(stack(others))
        guides = place_guides(bands, interpolant, step, threads, feedback.part(0.45, 0.85))
        if polygons:
            guides = guides[on_dry_land(guides, polygons, lakes, step)]
        interpolant = fit({**samples, GUIDE: guides}, feedback.part(0.85, 1.0), interval)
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
