"""Polylines with heights, stored in flat arrays so that NumPy can work on all of them at once.

A segment is the straight piece between two consecutive vertices of one line. Lengths are measured on the map, without
the heights. `resample` changes the vertices of lines, and `merge` joins lines.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..runtime.arrays import ranges, stack


@dataclass(frozen=True)
class Lines:
    """A set of polylines. Line ``i`` is ``xyz[offsets[i]:offsets[i + 1]]``.

    Lines have at least two vertices, except where a method says that it may leave fewer.

    Attributes
    ----------
    xyz : (vertices, 3) float64
        The vertices of all lines, one line after another.
    offsets : (lines + 1,) int
        The row of `xyz` at which each line starts, and lastly the number of rows.
    origins : (lines,) int
        A number that identifies the input feature from which each line came. It stays with the line and its pieces.
    """

    xyz: np.ndarray
    offsets: np.ndarray
    origins: np.ndarray

    @classmethod
    def of_sizes(cls, xyz: np.ndarray, sizes: np.ndarray, origins: np.ndarray) -> Lines:
        """Build lines from their vertices and the number of vertices in each."""
        return cls(xyz, np.concatenate([[0], np.cumsum(sizes)]).astype(np.intp), origins)

    @classmethod
    def concatenate(cls, many: Sequence[Lines]) -> Lines:
        """Return the lines of all the sets in `many` as one set, in order."""
        return cls.of_sizes(
            np.concatenate([np.empty((0, 3)), *(lines.xyz for lines in many)]),
            np.concatenate([np.empty(0, int), *(lines.sizes for lines in many)]),
            np.concatenate([np.empty(0, int), *(lines.origins for lines in many)]),
        )

    @classmethod
    def of_rings(cls, rings: Sequence[np.ndarray]) -> Lines:
        """Return the `rings` (n, 2) of polygons as closed lines at the height 0, with their numbers as origins."""
        closed = [np.insert(np.vstack([ring, ring[:1]]), 2, 0.0, axis=1) for ring in rings]
        return cls.of_sizes(stack(closed), np.array([len(ring) for ring in closed], int), np.arange(len(closed)))

    def __len__(self) -> int:
        return len(self.origins)

    @property
    def sizes(self) -> np.ndarray:
        """The number of vertices of each line."""
        return np.diff(self.offsets)

    @property
    def first(self) -> np.ndarray:
        """The row of `xyz` that holds each line's first vertex."""
        return self.offsets[:-1]

    @property
    def last(self) -> np.ndarray:
        """The row of `xyz` that holds each line's last vertex."""
        return self.offsets[1:] - 1

    @property
    def levels(self) -> np.ndarray:
        """The height of each line's first vertex, which for a contour is its level."""
        return self.xyz[self.first, 2]

    @property
    def closed(self) -> np.ndarray:
        """Whether each line ends exactly where it starts. Two heights that are both NaN count as equal."""
        start, end = self.xyz[self.first], self.xyz[self.last]
        return ((start == end) | (np.isnan(start) & np.isnan(end))).all(axis=1)

    @cached_property
    def line(self) -> np.ndarray:
        """For each vertex, the index of its line."""
        return np.repeat(np.arange(len(self), dtype=np.intp), self.sizes)

    @cached_property
    def segments(self) -> np.ndarray:
        """For each segment, the row of `xyz` at which it starts. It ends at the next row."""
        return np.flatnonzero(self.line[1:] == self.line[:-1])

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each segment on the map."""
        return np.sqrt(np.diff(self.xyz[:, 0]) ** 2 + np.diff(self.xyz[:, 1]) ** 2)[self.segments]

    @property
    def line_lengths(self) -> np.ndarray:
        """The length of each line on the map."""
        return np.bincount(self.line[self.segments], self.lengths, len(self))

    @property
    def boxes(self) -> np.ndarray:
        """The west, south, east and north (lines, 4) of each line."""
        return np.hstack([extreme.reduceat(self.xyz[:, :2], self.first) for extreme in (np.minimum, np.maximum)])

    def take(self, lines: np.ndarray) -> Lines:
        """Return the lines selected by `lines`, an array of indices or a boolean mask."""
        sizes = self.sizes[lines]
        return Lines.of_sizes(np.take(self.xyz, ranges(self.first[lines], sizes), axis=0), sizes, self.origins[lines])

    def with_vertices(self, keep: np.ndarray) -> Lines:
        """Return the lines with only the vertices marked in `keep`, which may leave a line fewer than two.

        A line runs straight across the place where a vertex was removed.
        """
        return Lines(self.xyz[keep], np.concatenate([[0], np.cumsum(keep)])[self.offsets], self.origins)

    def at_height(self, z: float) -> Lines:
        """Return the same lines with every vertex at the height `z`."""
        return Lines(np.insert(self.xyz[:, :2], 2, z, axis=1), self.offsets, self.origins)

    def with_segments(self, keep: np.ndarray) -> Lines:
        """Return each unbroken run of the segments marked in `keep` as a line."""
        starts = self.segments[keep]
        heads = np.flatnonzero(np.diff(starts, prepend=-2) != 1)
        sizes = np.diff(heads, append=len(starts)) + 1
        return Lines.of_sizes(self.xyz[ranges(starts[heads], sizes)], sizes, self.origins[self.line[starts[heads]]])

    def clipped(self, low: np.ndarray, high: np.ndarray) -> Lines:
        """Return the pieces of the lines that lie in the box with the corners `low` (2,) and `high` (2,)."""
        start, end = self.xyz[self.segments], self.xyz[self.segments + 1]
        step = (end - start)[:, :2]
        is_inside = (start[:, :2] >= low) & (start[:, :2] <= high)
        # A segment is inside from where it has entered the ranges of both x and y, until it leaves either.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ends = np.sort([(low - start[:, :2]) / step, (high - start[:, :2]) / step], axis=0)
        enters = np.where(step == 0, np.where(is_inside, 0, np.inf), ends[0]).max(axis=1, initial=0)
        leaves = np.where(step == 0, 1, ends[1]).min(axis=1, initial=1)
        kept = np.flatnonzero(enters < leaves)
        start, end, rows = start[kept], end[kept], self.segments[kept]
        enters, leaves = enters[kept, None], leaves[kept, None]
        # A piece starts at each segment that enters the box, or that does not follow on from the last one kept.
        heads = np.flatnonzero((np.diff(rows, prepend=-2) != 1) | (enters[:, 0] > 0))
        first = np.where(enters == 0, start, start + enters * (end - start))
        last = np.where(leaves == 1, end, start + leaves * (end - start))
        sizes = np.diff(heads, append=len(rows)) + 1
        return Lines.of_sizes(np.insert(last, heads, first[heads], axis=0), sizes, self.origins[self.line[rows[heads]]])

    def split_at_gaps(self, keep: np.ndarray) -> Lines:
        """Return each unbroken run of the vertices marked in `keep` as a line. A run may be a single vertex."""
        starts_run = np.concatenate([[True], ~keep[:-1]])
        starts_run[self.first] = True
        first = np.flatnonzero(starts_run[keep])
        return Lines(self.xyz[keep], np.append(first, np.count_nonzero(keep)), self.origins[self.line[keep][first]])


#: An empty set of lines.
NO_LINES = Lines.concatenate([])


# Where the segments of polylines cross.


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
