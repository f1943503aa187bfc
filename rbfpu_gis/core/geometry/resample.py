"""Resampling polylines: removing and adding vertices, spacing points along lines, and finding where lines are close.

A segment is the straight piece between two consecutive vertices. Lengths are measured on the map.
"""

from __future__ import annotations

import numpy as np

from ..rbf.sites import build_tree
from ..runtime.arrays import ranges
from ..runtime.errors import LimitError
from ..runtime.feedback import Feedback
from ..runtime.messages import Message
from ..runtime.parallel import chunks, ordered_map
from .lines import Lines

#: Greatest number of points into which `subdivide` cuts lines. A DEM of this many takes about 25 GB of memory.
MAX_SAMPLES = 30_000_000
#: Number of nearest segments that `near_segments` examines for each segment, counting the segment itself and its two
#: neighbours on the same line. More would find more pairs, and take longer.
_NEIGHBOUR_SEGMENTS = 6


def simplify(lines: Lines, tolerance: float, height_tolerance: float) -> Lines:
    """Simplify all lines at once by the Douglas-Peucker algorithm.

    No removed vertex lies farther from the result than `tolerance` on the map, or `height_tolerance` in height.
    """
    keep = np.zeros(len(lines.xyz), bool)
    keep[lines.first] = keep[lines.last] = True
    x, y, z = (
        (column - column[:1]) / scale
        for column, scale in zip(lines.xyz.T, (tolerance, tolerance, height_tolerance), strict=True)
    )
    start, stop = lines.first, lines.last
    while (has_inner := stop - start > 1).any():
        start, stop = start[has_inner], stop[has_inner]
        counts = stop - start - 1
        inner, heads = ranges(start + 1, counts), np.cumsum(counts) - counts
        (dx, ex), (dy, ey), (dz, ez) = (
            (axis[inner] - np.repeat(axis[start], counts), np.repeat(axis[stop] - axis[start], counts))
            for axis in (x, y, z)
        )
        along = np.clip((dx * ex + dy * ey) / (ex * ex + ey * ey + 1e-30), 0, 1)
        # In whole thousandths of the tolerance, so that ties are broken alike whatever the unit of length.
        deviation = np.rint(1e3 * np.sqrt((dx - along * ex) ** 2 + (dy - along * ey) ** 2 + (dz - along * ez) ** 2))
        worst = np.maximum.reduceat(deviation, heads)
        farthest = np.flatnonzero(deviation == np.repeat(worst, counts))
        split = worst > 1e3
        middle = inner[farthest[np.searchsorted(farthest, heads[split])]]
        keep[middle] = True
        start, stop = np.concatenate([start[split], middle]), np.concatenate([middle, stop[split]])
    return lines.with_vertices(keep)


def subdivide(lines: Lines, longest: float | np.ndarray) -> Lines:
    """Split each segment into equal parts no longer than `longest`, which is one number or one for each segment.

    This makes the samples that a surface is fitted to. A segment may exceed a whole number of parts by a millionth of a
    part, so that rounding does not change the samples. Raises `LimitError` for more than `MAX_SAMPLES` parts.
    """
    parts = np.maximum(1, np.ceil(lines.lengths / longest - 1e-6))
    if parts.sum() > MAX_SAMPLES:
        raise LimitError(
            Message(
                "The lines are {length:.4g} long and would be resampled to {count:.3g} points; the limit is "
                "{limit:,}. Look for a vertex with a wrong coordinate, or give a coarser [[resolution]].",
                length=lines.lengths.sum(),
                count=parts.sum(),
                limit=MAX_SAMPLES,
            )
        )
    return _split_segments(lines, parts)


def densify(lines: Lines, longest: float | np.ndarray) -> Lines:
    """Split each segment into equal parts no longer than `longest`, without the allowance or limit of `subdivide`."""
    return _split_segments(lines, np.maximum(1, np.ceil(lines.lengths / longest)))


def _split_segments(lines: Lines, parts: np.ndarray) -> Lines:
    """Split segment ``i`` into ``parts[i]`` equal parts, with heights interpolated linearly."""
    counts = np.ones(len(lines.xyz), np.intp)
    counts[lines.segments] = parts
    steps = np.diff(lines.xyz, axis=0, append=lines.xyz[-1:]) / counts[:, None]
    xyz = np.repeat(steps, counts, axis=0)
    xyz *= ranges(np.zeros_like(counts), counts)[:, None]
    xyz += np.repeat(lines.xyz, counts, axis=0)
    return Lines(xyz, np.concatenate([[0], np.cumsum(counts)])[lines.offsets], lines.origins)


def points_along(lines: Lines, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return (n, 3) points about `step` apart along the lines, and the origin of the line of each.

    Each line is divided into stretches of equal length, at least one, and gives the midpoint of each. The number of
    points thus depends on a line's length and not on its vertices.
    """
    lengths = lines.line_lengths
    counts = np.maximum(1, np.round(lengths / step)).astype(int)
    line = np.repeat(np.arange(len(lines)), counts)
    to_next = np.zeros(len(lines.xyz))
    to_next[lines.segments] = lines.lengths
    chainage = np.concatenate([[0], np.cumsum(to_next)])
    first, last = lines.first[line], lines.last[line]
    target = chainage[first] + (ranges(np.zeros_like(counts), counts) + 0.5) / counts[line] * lengths[line]
    vertex = np.clip(np.searchsorted(chainage, target, "right") - 1, first, last)
    fraction = np.divide(target - chainage[vertex], to_next[vertex], out=np.zeros(len(line)), where=to_next[vertex] > 0)
    start, end = lines.xyz[vertex], lines.xyz[np.minimum(vertex + 1, last)]
    return start + fraction[:, None] * (end - start), lines.origins[line]


def near_segments(
    lines: Lines, reach: float, extent: float, threads: int | None, feedback: Feedback
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the pairs of segments of different lines whose midpoints are within `reach` of each other.

    Returns the index of one segment of each pair, the index of the other, and the distance between their midpoints.
    Each segment is paired only with its few nearest, which bounds the work where lines crowd. `extent` is the longer
    side of the data's bounding box, by which coordinates are scaled for the search.
    """
    starts, line = lines.segments, lines.line[lines.segments]
    middles = np.column_stack([(axis[starts] + axis[starts + 1]) / 2 - axis[0] for axis in lines.xyz.T[:2]])
    tree = build_tree(middles / extent)

    def search(part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        feedback.check()
        distances, found = tree.query(tree.data[part], _NEIGHBOUR_SEGMENTS, distance_upper_bound=reach / extent)
        one, column = np.nonzero((found < tree.n) & (np.take(line, found, mode="clip") != line[part, None]))
        return one + part.start, found[one, column], distances[one, column] * extent

    one, other, distances = map(np.concatenate, zip(*ordered_map(search, chunks(tree.n, 50_000), threads), strict=True))
    return one, other, distances
