"""Where the segments of polylines cross."""

from __future__ import annotations

import numpy as np

from .lines import Lines


def intersections(lines: Lines, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, ...]:
    """Test the pairs of segments ``one[i]`` and ``other[i]``, and return one crossing per pair of lines.

    Segments that only touch count as crossing. Returns the two segments of each crossing, and then the point (k, 3) on
    each. The two points share their position, but each has its own line's height.
    """
    starts, line = lines.segments, lines.line[lines.segments]
    x, y = lines.xyz[:, 0], lines.xyz[:, 1]
    dx, dy, x, y = np.diff(x)[starts], np.diff(y)[starts], x[starts], y[starts]
    gap_x, gap_y, cross = x[other] - x[one], y[other] - y[one], dx[one] * dy[other] - dy[one] * dx[other]
    with np.errstate(divide="ignore", invalid="ignore"):
        along_one, along_other = ((gap_x * dy[k] - gap_y * dx[k]) / cross for k in (other, one))
    found = np.flatnonzero((np.abs(along_one - 0.5) <= 0.5 + 1e-9) & (np.abs(along_other - 0.5) <= 0.5 + 1e-9))
    pairs = np.sort([line[one[found]], line[other[found]]], axis=0)
    found = found[np.unique(pairs[0] * len(lines) + pairs[1], return_index=True)[1]]

    def point(segment: np.ndarray, along: np.ndarray) -> np.ndarray:
        start, stop = lines.xyz[starts[segment]], lines.xyz[starts[segment] + 1]
        return start + along[:, None] * (stop - start)

    return one[found], other[found], point(one[found], along_one[found]), point(other[found], along_other[found])
