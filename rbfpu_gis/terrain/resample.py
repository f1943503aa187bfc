"""Turning lines into points that the surface can follow, however sparse or dense their vertices are."""

from __future__ import annotations

import numpy as np

from ..engine.feedback import Feedback
from ..engine.parallel import chunks, ordered_map
from ..engine.sites import build_tree
from ..engine.targets import ranges
from ..errors import LimitError
from .lines import Lines

#: About 20 GB of memory, and a hundred times a national 1:25,000 sheet.
MAX_SAMPLES = 100_000_000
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
            f"The lines are {lines.lengths.sum():.4g} long and would be resampled to {parts.sum():.3g} points; the "
            f"limit is {MAX_SAMPLES:,}. Look for a vertex with a wrong coordinate, or give a coarser --resolution."
        )
    counts = np.ones(len(lines.xyz), np.intp)
    counts[lines.segments] = parts
    steps = np.diff(lines.xyz, axis=0, append=lines.xyz[-1:]) / counts[:, None]
    xyz = np.repeat(steps, counts, axis=0)
    xyz *= ranges(np.zeros_like(counts), counts)[:, None]
    xyz += np.repeat(lines.xyz, counts, axis=0)
    return Lines(xyz, np.concatenate([[0], np.cumsum(counts)])[lines.offsets], lines.origins)


def near_segments(
    lines: Lines, extent: float, threads: int | None, feedback: Feedback
) -> tuple[np.ndarray, np.ndarray]:
    """For each segment, the distances between its middle and those of the nearest others, and their numbers."""
    xy = lines.xyz[:, :2] - lines.xyz[0, :2]
    tree = build_tree(np.take(xy[:-1] + xy[1:], lines.segments, axis=0) / (2 * extent))
    wanted = list(range(1, min(_NEAR, tree.n) + 1))

    def search(part: slice) -> tuple[np.ndarray, np.ndarray]:
        feedback.check()
        distances, found = tree.query(tree.data[part], wanted)
        return distances * extent, found.astype(np.int32)

    distances, found = zip(*ordered_map(search, chunks(tree.n, 50_000), threads), strict=True)
    return np.concatenate(distances), np.concatenate(found)


def clearances(lines: Lines, distances: np.ndarray, found: np.ndarray) -> np.ndarray:
    """How far each segment is from the nearest of another line; infinite if none is among its nearest."""
    line = lines.line[lines.segments].astype(np.int32)
    return np.where(line[found] != line[:, None], distances, np.inf).min(axis=1)
