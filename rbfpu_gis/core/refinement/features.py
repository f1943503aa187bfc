"""What the network sees: the fitted surface and the data on a square lattice, in terms that are free of any unit.

A *node* is a point of the lattice. Positions are columns and rows, and lengths are counted in steps between nodes.
A *mark* is a small piece of the data: a spot height, or the middle of a segment of a line.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy  # scipy.ndimage loads on first use, which spares most jobs its import time

from ..geometry.lines import Lines
from .levels import Levels

#: The number of features at each node.
CHANNELS = 12
#: The distances, in steps, from a point with a height at which the correction begins, and at which it is whole. The
#: network sees the point, so a wider fade would only waste what it knows.
FADE_FROM_POINTS = (0.125, 1.0)
#: The side, in nodes, of the square over which the slope is averaged to scale the other features.
_SLOPE_WINDOW = 5
#: Added to that average, in bands per step, so that the ripples of level ground are not magnified.
_MIN_SLOPE = 0.01
#: Features are clipped to this size, so that a cliff or a blunder cannot swamp its surroundings.
_LARGEST = 4.0


@dataclass(frozen=True)
class Marks:
    """Marks at `xy` (k, 2) with the heights `z` (k,). `weight` (k,) is the length of a segment, or 1 for a point."""

    xy: np.ndarray
    z: np.ndarray
    weight: np.ndarray

    @classmethod
    def of_points(cls, xyz: np.ndarray) -> Marks:
        """Return a mark for each of the points `xyz` (k, 3)."""
        return cls(xyz[:, :2], xyz[:, 2], np.ones(len(xyz)))

    @classmethod
    def of_lines(cls, lines: Lines) -> Marks:
        """Return a mark for each segment of the `lines`."""
        middles = (lines.xyz[lines.segments] + lines.xyz[lines.segments + 1]) / 2
        return cls(middles[:, :2], middles[:, 2], lines.lengths)

    def by_y(self) -> Marks:
        """Return the marks from south to north."""
        return self.take(np.argsort(self.xy[:, 1]))

    def take(self, rows: np.ndarray | slice) -> Marks:
        """Return the marks that `rows` selects."""
        return Marks(self.xy[rows], self.z[rows], self.weight[rows])


class Footprints:
    """The four nodes around each of the `marks`, with bilinear weights, on a lattice of this `shape`.

    Marks beyond the lattice are left out.
    """

    def __init__(self, marks: Marks, shape: tuple[int, ...]) -> None:
        (col, row), self._shape = marks.xy.T, shape
        self.marks = marks.take((col >= 0) & (row >= 0) & (col < shape[1] - 1) & (row < shape[0] - 1))
        corner = self.marks.xy.astype(np.intp)
        right, down = (self.marks.xy - corner).T
        self._nodes = corner[:, 1] * shape[1] + corner[:, 0] + np.array([[0], [1], [shape[1]], [shape[1] + 1]])
        self._shares = np.array([(1 - right) * (1 - down), right * (1 - down), (1 - right) * down, right * down])

    def spread(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the sum at each node (rows, cols) of its shares of the marks' weights, times their `values` (k,)."""
        shares = self._shares * (self.marks.weight * values)
        sums = np.bincount(self._nodes.ravel(), shares.ravel(), self._shape[0] * self._shape[1])
        return sums.reshape(self._shape).astype(np.float32)

    def read(self, values: np.ndarray) -> np.ndarray:
        """Return the nodes' `values` (rows, cols) interpolated at the marks (k,)."""
        return (values.ravel()[self._nodes] * self._shares).sum(axis=0)


def features(z: np.ndarray, levels: Levels, contours: Marks, spots: Marks, streams: Marks) -> tuple[np.ndarray, ...]:
    """Return the features (`CHANNELS`, rows, cols) of the heights `z` (rows, cols), in which NaN marks unknown nodes.
    Also return the slope (rows, cols) in height per step, and the size (rows, cols) of each node's band.

    The features are: the two slopes and three curvatures over the local mean slope; the logarithm of that slope in
    bands per step; the sine and cosine of the height's place in its band; the length of contour; how far the contours
    lie above the surface; the number of spot heights; and the length of stream. All are 0 where they are not known.
    """
    place, size = levels.locate(z)
    out = np.zeros((CHANNELS, *z.shape), np.float32)
    east, south = np.diff(z, axis=1).astype(np.float32), np.diff(z, axis=0).astype(np.float32)
    out[0, :, 1:-1], out[1, 1:-1] = (east[:, 1:] + east[:, :-1]) / 2, (south[1:] + south[:-1]) / 2
    out[2, :, 1:-1], out[3, 1:-1] = 2 * np.diff(east, axis=1), 2 * np.diff(south, axis=0)
    out[4, 1:-1] = out[0, 2:] - out[0, :-2]
    slope = np.sqrt(out[0] ** 2 + out[1] ** 2)
    known = ~np.isnan(slope)
    mean_slope = scipy.ndimage.uniform_filter(np.where(known, slope, 0), _SLOPE_WINDOW)
    mean_slope /= np.maximum(scipy.ndimage.uniform_filter(known.astype(np.float32), _SLOPE_WINDOW), 1e-3)
    mean_slope += _MIN_SLOPE * size
    out[:5] /= mean_slope
    out[5] = (np.log(mean_slope / size) + 2) * known
    out[6], out[7] = np.sin(2 * np.pi * place), np.cos(2 * np.pi * place)
    drawn = Footprints(contours, z.shape)
    out[8], out[9] = 2 * drawn.spread(), 8 * drawn.spread(drawn.marks.z - drawn.read(z)) / mean_slope
    for channel, marks, scale in ((10, spots, 4), (11, streams, 2)):
        if len(marks.z):
            out[channel] = scale * Footprints(marks, z.shape).spread()
    out[np.isnan(out)] = 0
    return np.clip(out, -_LARGEST, _LARGEST, out=out), slope, size
