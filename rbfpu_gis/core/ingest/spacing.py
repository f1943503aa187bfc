"""How far apart the data lie, and the cell size and the sampling that follow from it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..geometry.lines import Lines
from ..geometry.regions import Hull
from ..geometry.scan import Segments, scan_positions
from ..rbf.sites import BITS, Frame, z_order
from ..runtime.arrays import bounding_box

#: Cells between neighbouring points, and between neighbouring lines, at the default resolution.
_CELLS_PER_POINT, _CELLS_PER_GAP = 2.0, 4.0
#: A default grid has at least this many cells along its longer side.
_LEAST_SIDE = 100
#: It has no more cells within the hull than the larger of these: in all, and for each vertex.
_MOST_CELLS, _MOST_CELLS_PER_VERTEX = 4e6, 16
#: Nor more than this many times that in its whole extent, since empty cells cost little.
EMPTY_ALLOWANCE = 25
#: Samples along a line for each gap between lines, and how many times closer they come where lines do.
_SAMPLES_PER_GAP, _REFINEMENT = 4.0, 3.0
#: Segments are cut no shorter than a cell; and where that makes over so many samples, no shorter than so many cells,
#: which takes half the time and costs about 1% in RMSE.
_CHEAP_SAMPLES, _FLOOR_CELLS = 30_000, 3.0
#: Points over which the area per point is measured: enough to see past twins, few enough to stay within a cluster.
_RUN = 16


@dataclass(frozen=True)
class Spacing:
    """The usual distance between `points`, and the usual `gap` between lines; infinite where there are none."""

    points: float
    gap: float

    @classmethod
    def of(cls, points: np.ndarray, lines: Lines, hull: Hull) -> Spacing:
        # A few spot heights among contours are not what the resolution should follow, however they cluster.
        gap = _line_gap(lines, hull)
        counted = not len(lines) or len(points) > lines.lengths.sum() / gap
        if not counted:
            return cls(math.inf, gap)
        return cls(min(_point_spacing(points), math.sqrt(hull.area / len(points)) or math.inf), gap)

    @property
    def least(self) -> float:
        return min(self.points, self.gap)


@dataclass(frozen=True)
class Sampling:
    """Segments are cut to `longest`, and down to `shortest` where lines come close. Scan lines are `step` apart."""

    step: float
    longest: float
    shortest: float

    @classmethod
    def of(cls, spacing: Spacing, hull: Hull, length: float, cell: float) -> Sampling:
        """For lines of this total `length`, and cells of this size."""
        wanted = min(spacing.least, hull.extent / 8) / _SAMPLES_PER_GAP
        floor = min(_FLOOR_CELLS * cell, max(cell, length / _CHEAP_SAMPLES), hull.extent / 32)
        return cls(max(wanted, 2 / 3 * floor), max(wanted, floor), max(wanted / _REFINEMENT, floor))


def cell_budget(vertices: int) -> float:
    return max(_MOST_CELLS, _MOST_CELLS_PER_VERTEX * vertices)


def default_cell(spacing: Spacing, hull: Hull, vertices: int) -> float:
    """A round cell size that shows what the data hold."""
    wanted = min(spacing.points / _CELLS_PER_POINT, spacing.gap / _CELLS_PER_GAP, hull.extent / _LEAST_SIDE)
    area = max(hull.area, float(np.prod(hull.box[1] - hull.box[0])) / EMPTY_ALLOWANCE, hull.extent**2 / 1e4)
    wanted = max(wanted, math.sqrt(area / cell_budget(vertices)))
    decade = math.floor(math.log10(wanted))
    sizes = [float(f"{digits}e{decade}") for digits in (1, 2, 2.5, 5, 10)]
    return min(sizes, key=lambda size: abs(math.log(size / wanted)))


def _point_spacing(points: np.ndarray) -> float:
    """The Z-order curve preserves area, so the difference between two codes is the area that lies between them."""
    if len(points) < 2:
        return math.inf
    frame = Frame.around(*bounding_box(points[:, :2]))
    codes = np.sort(z_order(frame.to_unit(points[:, :2])))
    codes = codes[np.diff(codes, prepend=-1) != 0]
    run = min(_RUN, len(codes) - 1)
    if not run:
        return math.inf
    return math.sqrt(np.median(codes[run:] - codes[:-run]) / run) * 2.0**-BITS * frame.length


def _line_gap(lines: Lines, hull: Hull) -> float:
    """From the chords that a few hundred scan lines cut between the lines."""
    if not len(lines):
        return math.inf
    chords = []
    for x, y in (lines.xyz.T[:2], lines.xyz.T[1::-1]):
        # Between quantiles, so that a stray line does not draw the scan lines away.
        low, high = np.quantile(y, [0.01, 0.99], method="nearest")
        positions = scan_positions(low, high, max(high - low, 1e-9 * hull.extent) / 200)
        crossings = Segments(x, y, lines.segments).cross(positions).in_order()
        chords.append(np.diff(crossings.x)[np.diff(crossings.row) == 0])
    lengths = np.concatenate(chords)
    lengths = lengths[lengths > 1e-6 * hull.extent]
    return min(float(np.median(lengths)) if len(lengths) else math.inf, hull.extent / 8)
