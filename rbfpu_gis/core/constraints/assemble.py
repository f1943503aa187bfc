"""Turning a data set into the list of constraints that a surface is built from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.features import Polygon
from ..geometry.lines import Lines
from ..geometry.regions import Hull
from ..geometry.resample import near_segments, simplify, subdivide
from ..ingest.dataset import Dataset
from ..ingest.spacing import Sampling, Spacing
from ..options import Options
from ..runtime.errors import InputError
from ..runtime.feedback import Feedback
from ..runtime.messages import Message
from ..screening import Finding, crossings
from ..screening.sections import unguided_sections
from .base import Constraint, Context, Scales
from .breaklines import Breaklines, Breaklines2d, UncertainBreaklines, breakline_crossings, mitres
from .cliffs import Cliffs
from .contours.constraint import ContourErrors, Contours
from .groups import CONTOUR
from .lakes import Lakes
from .points import Points
from .streams.channels import Channels
from .streams.constraint import Streams
from .tin import Tin

#: How far simplifying may move a contour on the map, as a fraction of the sample spacing. More leaves fewer samples.
_CONTOUR_TOLERANCE = 0.05
#: The same for a breakline. It is less, so that lines as close as the top and foot of a kerb do not swap places.
_BREAKLINE_TOLERANCE = 0.005
#: How far simplifying may change a breakline's heights, as a fraction of the data's range of heights.
_HEIGHT_TOLERANCE = 1e-4


def make_constraints(
    data: Dataset,
    lakes: Sequence[Polygon],
    hull: Hull,
    spacing: Spacing,
    cell: float,
    options: Options,
    feedback: Feedback,
    whole: Scales | None = None,
) -> list[Constraint]:
    """Return the constraints for a DEM with cells of size `cell`. `whole` describes any map that `data` is part of.

    Their order matters: a later constraint's correction of a tile overrules an earlier one's.
    """
    if options.method.method != "auto" and (len(data.cliffs) or len(data.streams) or len(data.breaklines_2d)):
        raise InputError(
            Message("Cliffs, streams and breaklines without heights need [[method auto]]. Use that, or leave them out.")
        )
    sampling = whole.sampling if whole else Sampling.of(spacing, hull, float(data.lines.lengths.sum()), cell)
    context = Context(hull, sampling, cell, options.method, options.run.threads, whole)
    lines, crossed, crossed_breaklines = _resample_lines(data, context, feedback)
    feedback.check()
    is_contour = np.arange(len(lines)) < len(data.contours)
    contours = (
        Contours(lines.take(is_contour), crossed, data.origins, data.cliffs, context) if is_contour.any() else None
    )
    points = Points(data, spacing.points, contours.interval if contours else 0.0, context)
    breaklines = lines.take(~is_contour)
    errors = np.nan_to_num(data.errors_of(breaklines.origins), nan=options.method.smoothing or 0.0)
    uncertain = (errors > 0) & (options.method.method == "auto")
    water = Lakes(lakes, context) if lakes else None
    centre_lines = data.streams
    if options.method.method == "auto" and not len(centre_lines):
        centre_lines = unguided_sections(data).middles
    channels = Channels(data, centre_lines, points.xyz, context) if len(centre_lines) else None
    constraints = [
        points,
        # This is needed even without lines of its own, because other constraints add samples to its group.
        Breaklines(breaklines.take(~uncertain), crossed_breaklines, context),
        UncertainBreaklines(breaklines.take(uncertain), errors[uncertain], context) if uncertain.any() else None,
        Breaklines2d(data.breaklines_2d, context) if len(data.breaklines_2d) else None,
        contours,
        _contour_errors(data, lines, points, contours, spacing.gap) if contours and data.has_errors else None,
        channels,
        Cliffs(data.cliffs, context) if len(data.cliffs) else None,
        water,
        Streams(data, contours, water, channels, context) if channels and len(data.streams) else None,
        Tin(data.tin, data.errors_of) if data.tin else None,
    ]
    feedback.report(1.0)
    return [constraint for constraint in constraints if constraint is not None]


def _contour_errors(
    data: Dataset, lines: Lines, points: Points, contours: Contours, gap: float
) -> ContourErrors | None:
    """Return the constraint for the contours' stated errors, if they have any. `lines` start with the contours."""
    on_lines = np.column_stack([lines.xyz[:, :2], np.nan_to_num(data.errors_of(lines.origins))[lines.line]])
    on_contours, on_breaklines = np.split(on_lines, [len(contours.lines.xyz)])
    if not on_contours[:, 2].any():
        return None
    at_points = np.insert(points.xyz[:, :2], 2, 0.0 if points.errors is None else points.errors, axis=1)
    return ContourErrors(
        on_contours, np.vstack([on_breaklines, at_points]), contours.groups()[CONTOUR].error or 0.0, gap
    )


def _resample_lines(data: Dataset, context: Context, feedback: Feedback) -> tuple[Lines, list[Finding], list[Finding]]:
    """Return the contours and then the breaklines with a vertex at each sample, and the crossings of each kind.

    All lines are resampled together, because samples are placed closer where any two lines come close.
    """
    lines, sampling = data.lines, context.sampling
    if not len(lines):
        return lines, [], []
    relief = (context.whole.relief if context.whole else float(np.ptp(data.vertices()[:, 2]))) or 1.0
    simplified = [
        simplify(kind, tolerance * sampling.step, _HEIGHT_TOLERANCE * relief)
        for kind, tolerance in ((data.contours, _CONTOUR_TOLERANCE), (data.breaklines, _BREAKLINE_TOLERANCE))
    ]
    if len(data.breaklines):
        simplified.append(mitres(simplified[1], context, feedback))
    lines = subdivide(Lines.concatenate(simplified), sampling.longest)
    feedback.check()
    one, other, distances = near_segments(lines, sampling.longest, context.hull.extent, context.threads, feedback)
    findings = (
        crossings(lines, one, other, len(data.contours), data.origins),
        breakline_crossings(lines, one, other, data, relief),
    )
    if sampling.shortest == sampling.longest:
        return lines, *findings
    clearances = np.full(len(lines.segments), sampling.longest)
    np.minimum.at(clearances, one, distances)
    return subdivide(lines, np.maximum(clearances, sampling.shortest)), *findings
