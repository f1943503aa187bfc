"""What all the patches of one surface share, in a form that lets a part of the data give a part of that same surface.

A *patch* is one local fit. Its size and its points depend only on the data around it, and on three things that are
settled for the whole surface: where the quadtree's cells lie, the finest thinning of the data (see `stencil`), and the
prior of the kernel's parameters (see `auto.tuning`). A `Calibration` holds those three. For a large data set they are
learnt around a few of its points, the *probes*, so they can be learnt without holding all the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .auto.likelihood import NOISE, TIP_RADIUS
from .sites import Frame, snap, z_order

#: The number of points above which a surface is calibrated at probes. With fewer, patches from all over it are used.
MIN_POINTS_FOR_PROBES = 250_000
#: The number of probes. More cost every job time, and change the prior little.
_PROBES = 96
#: How far points may lie outside a frame through round-off, as a fraction of its length.
_FRAME_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Probes:
    """The probes at `xy` (k, m) of a data set whose bounding box has the corners `box` (2, m)."""

    xy: np.ndarray
    box: np.ndarray

    @classmethod
    def among(cls, xy: np.ndarray, box: np.ndarray) -> Probes:
        """Choose the probes among the points `xy` (n, m): those whose positions in the `box` have the lowest hashes.

        The probes among the probes of several parts of a data set are therefore the probes of the whole.
        """
        # The mixing steps are those of the generator SplitMix64 (Steele, Lea and Flood, 2014).
        hashes = z_order(Frame.around(*box).to_unit(xy)).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            hashes ^= hashes >> np.uint64(shift)
            hashes *= np.uint64(factor)
        last = min(_PROBES, len(xy)) - 1
        lowest = np.flatnonzero(hashes <= np.partition(hashes, last)[last])
        return cls(xy[lowest[np.argsort(hashes[lowest], kind="stable")[:_PROBES]]], box)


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
    whole = Frame.around(*shared.box) if isinstance(shared, Probes) else shared
    return frame_holding(np.array(whole.origin), whole.length, box)
