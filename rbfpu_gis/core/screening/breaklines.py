"""The check that finds breaklines which cross at different heights, as at a bridge."""

from __future__ import annotations

import numpy as np

from ..geometry.intersections import intersections
from ..geometry.lines import Lines
from ..ingest.dataset import Dataset
from ..runtime.messages import as_height
from ..runtime.notices import MAX_PLACES
from .finding import Finding

#: The least difference in height at a crossing that is reported, as a fraction of the data's range of heights. Less
#: would name crossings where straight segments merely cut across uneven ground.
_MIN_DIFFERENCE = 0.02
#: The difference must also exceed this many of the lines' stated standard errors.
_STANDARD_ERRORS = 3.0


def breakline_crossings(
    lines: Lines, one: np.ndarray, other: np.ndarray, data: Dataset, relief: float
) -> list[Finding]:
    """Find the pairs of breaklines that cross at clearly different heights.

    `lines` are the contours of `data`, which are ignored, and then its breaklines. Only the pairs of segments
    ``one[i]`` and ``other[i]`` are tested, which the caller has found to be close. `relief` is the range of heights.
    """
    line = lines.line[lines.segments]
    both = np.minimum(line[one], line[other]) >= len(data.contours)
    one, other, here, there = intersections(lines, one[both], other[both])
    origins = lines.origins[line[one]], lines.origins[line[other]]
    error = np.hypot(*(np.nan_to_num(data.errors_of(numbers)) for numbers in origins))
    wrong = np.flatnonzero(np.abs(here - there)[:, 2] > np.maximum(_MIN_DIFFERENCE * relief, _STANDARD_ERRORS * error))
    if not len(wrong):
        return []
    details = [
        as_height(here[k, 2]) + " meets " + as_height(there[k, 2]) + f" of {data.origins.label(origins[1][k])}"
        for k in wrong[:MAX_PLACES]
    ]
    subject = "pair of breaklines crosses", "pairs of breaklines cross"
    rest = (
        " at different heights, so the surface cannot pass through both. Unless one is a bridge, which should be left "
        "out, a height is wrong."
    )
    places = data.origins.places(origins[0][wrong], here[wrong], details)
    return [Finding("breakline_crossing", subject, rest, places, len(wrong))]
