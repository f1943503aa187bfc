"""What all the patches of one surface share, in a form that lets a part of the data give a part of that same surface.

A *patch* is one local fit. Its size and its points depend only on the data around it, and on three things that are
settled for the whole surface: where the quadtree's cells lie, the finest thinning of the data (see `stencil`), and the
prior of the kernel's parameters (see `auto.tuning`). A `Calibration` holds those three. For a large data set they are
learnt around a few of its points, the *probes*, so they can be learnt without holding all the data. Its quadtree
follows the coordinates and not the data's extent, so a place keeps its patches when data is added elsewhere.

The data has m dimensions. The *cube* is the square, if m is 2, that the quadtree halves, and a `Frame` scales it to the
unit cube.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .auto.likelihood import NOISE, TIP_RADIUS
from .sites import Frame, snap

#: The number of points above which a surface is calibrated at probes. With fewer, patches from all over it are used.
MIN_POINTS_FOR_PROBES = 100_000
#: The number of probes. More cost every job time, and change the prior little.
_PROBES = 96
#: The cells of a large data set's quadtree have sides of `_CELL_UNIT` times a power of two, and one has its corner at
#: `_CELL_SHIFT` times that unit. Both are far from round numbers, so that points on a regular grid do not lie equally
#: far from a patch's centre.
_CELL_UNIT, _CELL_SHIFT = 0.7853981634, 0.3819660113
#: The coarsest level whose cells are aligned in that way. A higher one would fit the quadtree more tightly around the
#: data, but leave more of the large cells dependent on its extent.
_ALIGNED_LEVEL = 4
#: How far points may lie outside a frame through round-off, as a fraction of its length.
_FRAME_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Probes:
    """The probes at `xy` (k, m) of a data set whose bounding box has the corners `box` (2, m)."""

    xy: np.ndarray
    box: np.ndarray

    def cube(self) -> tuple[np.ndarray, float]:
        """Return the low corner (m,) and the side of the cube that the data set's quadtree halves."""
        extent = float(np.max(self.box[1] - self.box[0])) / (1 - 2.0**-_ALIGNED_LEVEL)
        length = _CELL_UNIT * 2.0 ** math.ceil(math.log2((extent or 1.0) / _CELL_UNIT))
        step, shift = length * 2.0**-_ALIGNED_LEVEL, _CELL_SHIFT * _CELL_UNIT
        return shift + step * np.floor((self.box[0] - shift) / step), length


def choose_probes(xy: np.ndarray) -> np.ndarray:
    """Return those (k, m) of the points `xy` (n, m) whose positions have the lowest hashes.

    The probes among the probes of several parts of a data set are therefore the probes of the whole.
    """
    hashes = np.full(len(xy), 0x9E3779B97F4A7C15, np.uint64)
    # The constants are those of the generator SplitMix64 (Steele, Lea and Flood, 2014).
    for column in xy.T:
        hashes ^= column.astype(np.float64).view(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            hashes ^= hashes >> np.uint64(30)
            hashes *= np.uint64(factor)
    # Only the lowest hashes are sorted. More are taken if repeated positions leave too few distinct ones.
    count = 2 * _PROBES
    while True:
        rows = np.argpartition(hashes, count)[:count] if count < len(xy) else np.arange(len(xy))
        first = np.unique(hashes[rows], return_index=True)[1]
        if len(first) >= _PROBES or count >= len(xy):
            return xy[rows[first[:_PROBES]]]
        count *= 8


@dataclass(frozen=True)
class Calibration:
    """What the patches of one surface share, in the caller's units.

    Attributes
    ----------
    origin, length
        The low corner and the side of the cube that the quadtree halves.
    finest_level
        The level of the finest thinning. A cell of level L has the side ``length / 2 ** L``.
    mean, std
        The prior of the kernel's parameters.
    noise
        The usual standard error of the values, if it could be estimated.
    """

    origin: tuple[float, ...]
    length: float
    finest_level: int
    mean: tuple[float, ...]
    std: tuple[float, ...]
    noise: float | None

    def scaled(self, length: float, value: float) -> Calibration:
        """Return the calibration for lengths that were multiplied by `length`, and values by `value`."""
        mean = np.array(self.mean)
        mean[[TIP_RADIUS, NOISE]] += np.log(length), 2 * np.log(value)
        origin, noise = tuple(length * each for each in self.origin), self.noise and self.noise * value
        return replace(self, origin=origin, length=self.length * length, mean=tuple(mean.tolist()), noise=noise)

    def holding(self, box: np.ndarray) -> Calibration:
        """Return the same calibration with a cube that holds the `box` (2, m). The quadtree's cells stay in place."""
        frame = frame_holding(np.array(self.origin), self.length, box)
        doublings = round(np.log2(frame.length / self.length))
        origin = tuple(frame.origin.tolist())
        return replace(self, origin=origin, length=frame.length, finest_level=self.finest_level + doublings)


def frame_holding(origin: np.ndarray, length: float, box: np.ndarray) -> Frame:
    """Return the frame of the cube at `origin` (m,) with this `length`, doubled until it holds the `box` (2, m)."""
    while True:
        is_below = box[0] < origin - _FRAME_TOLERANCE * length
        if not is_below.any() and (box[1] <= origin + (1 + _FRAME_TOLERANCE) * length).all():
            return Frame(origin, length, snap((box[1] - origin) / length))
        origin, length = origin - is_below * length, 2 * length


def frame_for(box: np.ndarray, shared: Calibration | Probes | None) -> Frame:
    """Return the frame for data within the `box` (2, m), whose quadtree has its cells where `shared` puts them."""
    if shared is None:
        return Frame.around(*box)
    origin, length = shared.cube() if isinstance(shared, Probes) else (np.array(shared.origin), shared.length)
    return frame_holding(origin, length, box)
