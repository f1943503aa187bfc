"""From sorted features to one surface: sampling, screening, lakes, guides and the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..constraints.breaklines import crease_guides
from ..constraints.contours.bands import Bands
from ..constraints.contours.pseudo_observations import contour_errors, place_guides
from ..constraints.lakes import Lake, level_lakes, on_dry_land
from ..geometry.features import Polygon
from ..geometry.grid import Grid
from ..geometry.lines import Lines
from ..geometry.regions import Hull
from ..geometry.resample import near_segments, simplify, subdivide
from ..ingest.dataset import Dataset
from ..ingest.spacing import Sampling, Spacing
from ..ingest.thinning import thin
from ..options import MethodOptions, Options
from ..rbf.interpolant import Interpolant
from ..rbf.sites import EXACT, GUIDE, MEASURED, SKETCHED, TRACED, Errors
from ..runtime.arrays import stack
from ..runtime.feedback import Feedback
from ..screening import Finding, blunders, conflicts, crossings, misfit_contours

#: Vertices that bend a line by less than this share of the sample spacing are dropped.
_TOLERANCE = 0.05
#: Contours whose stated error is over this share of the interval bound no band.
_VAGUE = 0.1
#: A breakline keeps its heights to this share of the data's relief.
_HEIGHT_TOLERANCE = 1e-4

#: The (n, 3) samples of each kind.
Samples = dict[int, np.ndarray]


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


@dataclass(frozen=True)
class _Fitter:
    """How samples are fitted. The data at the positions `suspects` (k, 2) are gross blunders."""

    method: MethodOptions
    errors: Errors
    cells: int
    threads: int | None
    suspects: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))

    def fit(self, samples: Samples, feedback: Feedback) -> Interpolant:
        xyz = stack(list(samples.values()))
        fitted = Interpolant(
            xyz[:, :2],
            xyz[:, 2],
            self.method,
            kinds=np.repeat(np.array(list(samples), np.int8), [len(rows) for rows in samples.values()]),
            errors=self.errors,
            expected_targets=self.cells,
            threads=self.threads,
            feedback=feedback,
        )
        fitted.distrust(self.suspects)
        return fitted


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
    method, threads = options.method, options.run.threads
    sampling = Sampling.of(spacing, hull, float(data.lines.lengths.sum()), grid.cell)
    lines, findings = _sample_lines(data, hull, sampling, threads, feedback)
    contours = lines.take(np.arange(len(data.contours)))
    feedback.report(0.1)
    bands, interval, errors = None, 0.0, EXACT
    if len(contours):
        bands = Bands(contours, hull, sampling.step, threads)
        found, wrong = misfit_contours(
            contours, bands.sightings, bands.blind_chords(), bands.sides.interval, data.origins
        )
        findings += found
        bands.doubt(wrong)
        interval, errors = bands.sides.interval, contour_errors(bands)
    if method.smoothing is not None:
        errors = replace(errors, traced=method.smoothing, sketched=method.smoothing)
    if method.method != "auto" or errors.sketched > _VAGUE * interval:
        bands = None
    points = data.points if method.smoothing == 0 else thin(data.points, spacing.points, grid.cell)
    averaged = grid.cell if len(points) < len(data.points) else 0.0
    if method.smoothing and averaged:
        method = replace(method, smoothing=method.smoothing * (len(points) / len(data.points)) ** 0.5)
    feedback.report(0.2)

    samples = {MEASURED: points, SKETCHED: contours.xyz, TRACED: lines.xyz[len(contours.xyz) :]}
    fitter = _Fitter(method, errors, grid.rows * grid.cols, threads)
    first_samples = samples
    if bands is not None:
        # Guides come out best from the thin-plate kernel, and as well from every second contour sample as from all.
        # Those are counted from each line's start, so that a change to one line leaves the others alone.
        every_second = (np.arange(len(contours.xyz)) - contours.first[contours.line]) % 2 == 0
        first_samples = {**samples, SKETCHED: contours.xyz[every_second]}
        fitter = replace(fitter, method=replace(method, kernel="thin_plate"))
    interpolant = fitter.fit(first_samples, feedback.part(0.2, 0.4))
    if len(lines) or len(interpolant.sites.values) < len(points):
        findings += conflicts(data)
    named, suspects = blunders(data, interpolant, averaged, interval, threads, feedback)
    findings, fitter = findings + named, replace(fitter, suspects=suspects)
    interpolant.distrust(suspects)

    lakes = level_lakes(polygons, sampling.step, interpolant) if polygons else []
    if lakes:
        samples, first_samples = (
            _with_shores(each, polygons, lakes, sampling.step) for each in (samples, first_samples)
        )
        interpolant = fitter.fit(first_samples, feedback.part(0.4, 0.5))
    guides = np.empty((0, 3))
    if method.method == "auto" and len(samples[TRACED]) and not method.smoothing:
        guides = crease_guides(interpolant, sampling.shortest, threads, feedback.part(0.5, 0.6))
    if bands is not None:
        bands.admit(stack([samples[MEASURED], samples[TRACED]]))
        guides = stack(
            [guides, place_guides(contours, bands, interpolant, sampling.step, threads, feedback.part(0.6, 0.9))]
        )
    if lakes:
        guides = guides[on_dry_land(guides, polygons, lakes, sampling.step)]
    if bands is not None or len(guides):
        interpolant = replace(fitter, method=method).fit({**samples, GUIDE: guides}, feedback.part(0.9, 1.0))
    return Surface(interpolant, hull, stack(list(samples.values())), lines, bands, lakes, findings)


def _with_shores(samples: Samples, polygons: Sequence[Polygon], lakes: Sequence[Lake], spacing: float) -> Samples:
    """With the lakes' shores in the place of what lies in them."""
    dry = {kind: xyz[on_dry_land(xyz, polygons, lakes, spacing)] for kind, xyz in samples.items()}
    return {**dry, TRACED: stack([dry[TRACED], *(lake.shore for lake in lakes)])}


def _sample_lines(
    data: Dataset, hull: Hull, sampling: Sampling, threads: int | None, feedback: Feedback
) -> tuple[Lines, list[Finding]]:
    """The contours and then the breaklines, resampled; and where contours cross."""
    lines = data.lines
    if not len(lines):
        return lines, []
    relief = float(np.ptp(data.vertices()[:, 2])) or 1.0
    lines = subdivide(simplify(lines, _TOLERANCE * sampling.step, _HEIGHT_TOLERANCE * relief), sampling.longest)
    feedback.check()
    one, other, distances = near_segments(lines, sampling.longest, hull.extent, threads, feedback)
    findings = crossings(lines, one, other, len(data.contours), data.origins)
    if sampling.shortest == sampling.longest:
        return lines, findings
    clearances = np.full(len(lines.segments), sampling.longest)
    np.minimum.at(clearances, one, distances)
    return subdivide(lines, np.maximum(clearances, sampling.shortest)), findings
