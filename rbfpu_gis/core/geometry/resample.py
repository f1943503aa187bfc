"""Turning lines into points that the surface can follow, however sparse or dense their vertices are."""

from __future__ import annotations

import numpy as np

from ..rbf.sites import build_tree
from ..runtime.arrays import ranges
from ..runtime.errors import LimitError
from ..runtime.feedback import Feedback
from ..runtime.messages import Message
from ..runtime.parallel import chunks, ordered_map
from .lines import Lines

#: These would take some 25 GB of memory.
MAX_SAMPLES = 30_000_000
#: Segments looked at around each one, itself and its two neighbours in line included.
_NEAR = 6


def simplify(lines: Lines, tolerance: float, height_tolerance: float) -> Lines:
    """Douglas and Peucker's simplification, of all lines at once, on the map and in height."""
    keep = np.zeros(len(lines.xyz), bool)
    keep[lines.first] = keep[lines.last] = True
    x, y, z = (
        (column - column[:1]) / scale
        for column, scale in zip(lines.xyz.T, (tolerance, tolerance, height_tolerance), strict=True)
    )
    start, stop = lines.first, lines.last
    while (wide := stop - start > 1).any():
        start, stop = start[wide], stop[wide]
        counts = stop - start - 1
        inner, heads = ranges(start + 1, counts), np.cumsum(counts) - counts
        (dx, ex), (dy, ey), (dz, ez) = (
            (axis[inner] - np.repeat(axis[start], counts), np.repeat(axis[stop] - axis[start], counts))
            for axis in (x, y, z)
        )
        along = np.clip((dx * ex + dy * ey) / (ex * ex + ey * ey + 1e-30), 0, 1)
        # Rounded, so that equal distances stay equal in another unit.
        astray = np.rint(1e3 * np.sqrt((dx - along * ex) ** 2 + (dy - along * ey) ** 2 + (dz - along * ez) ** 2))
        worst = np.maximum.reduceat(astray, heads)
        farthest = np.flatnonzero(astray == np.repeat(worst, counts))
        split = worst > 1e3
        middle = inner[farthest[np.searchsorted(farthest, heads[split])]]
        keep[middle] = True
        start, stop = np.concatenate([start[split], middle]), np.concatenate([middle, stop[split]])
    return lines.with_vertices(keep)


def subdivide(lines: Lines, longest: float | np.ndarray) -> Lines:
    """Cut each segment into equal parts that are no longer than `longest`, one number or one for each segment."""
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
    counts = np.ones(len(lines.xyz), np.intp)
    counts[lines.segments] = parts
    steps = np.diff(lines.xyz, axis=0, append=lines.xyz[-1:]) / counts[:, None]
    xyz = np.repeat(steps, counts, axis=0)
    xyz *= ranges(np.zeros_like(counts), counts)[:, None]
    xyz += np.repeat(lines.xyz, counts, axis=0)
    return Lines(xyz, np.concatenate([[0], np.cumsum(counts)])[lines.offsets], lines.origins)


def near_segments(
    lines: Lines, reach: float, extent: float, threads: int | None, feedback: Feedback
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of segments of different lines whose middles are within `reach`: their numbers, and that distance.

    Each segment is paired with its few nearest only, which bounds the work where lines crowd.
    """
    starts, line = lines.segments, lines.line[lines.segments]
    middles = np.column_stack([(axis[starts] + axis[starts + 1]) / 2 - axis[0] for axis in lines.xyz.T[:2]])
    tree = build_tree(middles / extent)

    def search(part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        feedback.check()
        distances, found = tree.query(tree.data[part], _NEAR, distance_upper_bound=reach / extent)
        one, column = np.nonzero((found < tree.n) & (np.take(line, found, mode="clip") != line[part, None]))
        return one + part.start, found[one, column], distances[one, column] * extent

    one, other, distances = map(np.concatenate, zip(*ordered_map(search, chunks(tree.n, 50_000), threads), strict=True))
    return one, other, distances
