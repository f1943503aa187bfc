"""How far apart the data lie, and what follows: the default cell size, the sampling of lines, and any averaging.

The hull is the convex hull of the data, and its extent is the longer side of its bounding box. Samples are the points
along a line to which the surface is fitted. Scan lines are parallel straight lines across the map.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..geometry.lines import Lines
from ..geometry.regions import Hull
from ..geometry.scan import Segments, scan_positions
from ..geometry.triangles import Triangles
from ..rbf.sites import BITS, Frame, z_order
from ..runtime.arrays import bounding_box

#: Number of cells between neighbouring points at the default resolution.
_CELLS_PER_POINT = 2.0
#: Number of cells between neighbouring lines at the default resolution.
_CELLS_PER_GAP = 4.0
#: Least number of cells along the longer side of a default grid.
_MIN_CELLS_PER_SIDE = 100
#: Greatest number of cells inside the hull of a default grid, unless the budget per vertex allows more.
_CELL_BUDGET = 4e6
#: Number of cells inside the hull that a default grid may have for each input vertex.
_CELL_BUDGET_PER_VERTEX = 16
#: Greatest number of cells in the whole of a default grid, as a multiple of the budget for those inside the hull. Cells
#: outside the hull are empty, and cost little.
EMPTY_ALLOWANCE = 25
#: Number of samples along a line in a length equal to the spacing of the data. More follow the line more closely, and
#: take longer to fit.
_SAMPLES_PER_GAP = 4.0
#: Greatest factor by which samples are made denser where lines come close to each other.
_REFINEMENT = 3.0
#: Number of samples above which the floor on their spacing rises from one cell towards `_MAX_FLOOR_CELLS`.
_SAMPLE_BUDGET = 30_000
#: Greatest floor on the spacing of samples, in cells. Compared with one cell, it halves the time and adds about 1% to
#: the RMSE.
_MAX_FLOOR_CELLS = 3.0
#: Number of consecutive points in Z-order over which the area per point is measured. It is large enough that
#: near-duplicate points do not dominate, and small enough to stay within one cluster.
_RUN_LENGTH = 16


@dataclass(frozen=True)
class Spacing:
    """The typical distance between neighbouring `points`, and the typical `gap` between neighbouring lines.

    Each is infinite if there is no such data. `points` is also infinite if the points are few beside the lines.
    """

    points: float
    gap: float

    @classmethod
    def of(cls, points: np.ndarray, lines: Lines, hull: Hull, totals: tuple[int, float] | None = None) -> Spacing:
        """Measure the spacing of the (n, 3) `points` and of the `lines`.

        If they are only parts of the data in the `hull`, `totals` are its number of points and its length of lines.
        """
        count, length = totals or (len(points), lines.lengths.sum())
        # The resolution should not follow a few spot heights among contours, however closely they cluster.
        gap = _line_gap(lines, hull)
        points_matter = not len(lines) or count > length / gap
        if not points_matter:
            return cls(math.inf, gap)
        return cls(min(_point_spacing(points), math.sqrt(hull.area / count) or math.inf), gap)

    @property
    def least(self) -> float:
        """The smaller of the two distances."""
        return min(self.points, self.gap)

    def sample_step(self, hull: Hull) -> float:
        """Return the distance between samples along a line that suits this data, whatever the cell size."""
        return min(self.least, hull.extent / 8) / _SAMPLES_PER_GAP


@dataclass(frozen=True)
class Sampling:
    """How finely lines are sampled and scanned.

    Attributes
    ----------
    step
        The distance between scan lines, which is also the scale of the other details derived from lines.
    longest
        The greatest distance between samples along a line.
    shortest
        The distance to which that is reduced where lines come close to each other.
    """

    step: float
    longest: float
    shortest: float

    @classmethod
    def of(cls, spacing: Spacing, hull: Hull, length: float, cell: float) -> Sampling:
        """Choose the sampling for lines whose total length is `length`, and for cells of size `cell`."""
        wanted = spacing.sample_step(hull)
        floor = min(_MAX_FLOOR_CELLS * cell, max(cell, length / _SAMPLE_BUDGET), hull.extent / 32)
        return cls(max(wanted, 2 / 3 * floor), max(wanted, floor), max(wanted / _REFINEMENT, floor))


@dataclass(frozen=True)
class TinSize:
    """The number of a TIN's `triangles`, and their median area."""

    triangles: int
    usual_area: float

    @classmethod
    def of(cls, tin: Triangles) -> TinSize:
        return cls(len(tin), float(np.median(tin.areas)))


def cell_budget(vertices: int) -> float:
    """Return the greatest number of cells inside the hull of a default grid, for this number of input vertices."""
    return max(_CELL_BUDGET, _CELL_BUDGET_PER_VERTEX * vertices)


def default_cell(spacing: Spacing, hull: Hull, vertices: int, tin: TinSize | None = None) -> float:
    """Return a round cell size that is fine enough to show the data's detail, and keeps to about the cell budget.

    The vertices of a `tin` count as points, with two triangles to each.
    """
    if tin is not None:
        spacing = Spacing(min(spacing.points, math.sqrt(2 * tin.usual_area)), spacing.gap)
        vertices += tin.triangles // 2
    wanted = min(spacing.points / _CELLS_PER_POINT, spacing.gap / _CELLS_PER_GAP, hull.extent / _MIN_CELLS_PER_SIDE)
    area = max(hull.area, float(np.prod(hull.box[1] - hull.box[0])) / EMPTY_ALLOWANCE, hull.extent**2 / 1e4)
    wanted = max(wanted, math.sqrt(area / cell_budget(vertices)))
    decade = math.floor(math.log10(wanted))
    sizes = [float(f"{digits}e{decade}") for digits in (1, 2, 2.5, 5, 10)]
    return min(sizes, key=lambda size: abs(math.log(size / wanted)))


def _point_spacing(points: np.ndarray) -> float:
    """Estimate the typical distance between neighbouring points, without a search for neighbours.

    The points are sorted along a Z-order (Morton) curve. That curve preserves area, so the difference between the codes
    of two points is the area that the curve covers between them.
    """
    if len(points) < 2:
        return math.inf
    frame = Frame.around(*bounding_box(points[:, :2]))
    codes = np.sort(z_order(frame.to_unit(points[:, :2])))
    codes = codes[np.diff(codes, prepend=-1) != 0]
    run = min(_RUN_LENGTH, len(codes) - 1)
    if not run:
        return math.inf
    return math.sqrt(np.median(codes[run:] - codes[:-run]) / run) * 2.0**-BITS * frame.length


def _line_gap(lines: Lines, hull: Hull) -> float:
    """Estimate the typical distance between lines, as the median distance between their crossings of scan lines."""
    if not len(lines):
        return math.inf
    chords = []
    for x, y in (lines.xyz.T[:2], lines.xyz.T[1::-1]):
        # Quantiles set the range, so that one outlying line does not spread the scan lines over empty ground.
        low, high = np.quantile(y, [0.01, 0.99], method="nearest")
        positions = scan_positions(low, high, max(high - low, 1e-9 * hull.extent) / 200)
        crossings = Segments(x, y, lines.segments).cross(positions).in_order()
        chords.append(np.diff(crossings.x)[np.diff(crossings.row) == 0])
    lengths = np.concatenate(chords)
    lengths = lengths[lengths > 1e-6 * hull.extent]
    return min(float(np.median(lengths)) if len(lengths) else math.inf, hull.extent / 8)


# Averaging points: those that are far denser than the grid, such as LiDAR's, and those that share a position.

#: The least number of points that are thinned. Fewer are quick to use as they are.
_MIN_POINTS = 50_000
#: Points are thinned if their spacing is under this fraction of a cell, which is two points to a cell.
_DENSE = 0.7


def is_dense(count: int, spacing: float, cell: float) -> bool:
    """Return whether so many points that lie about `spacing` apart should be averaged for cells of this size."""
    return count >= _MIN_POINTS and spacing <= _DENSE * cell


def square_of_each(points: np.ndarray, cell: float) -> np.ndarray:
    """Return a number (n,) for the square of side `cell` in which each point lies.

    The squares lie on multiples of `cell`, wherever the grid does, so that heights do not depend on its extent.
    """
    col, row = (np.floor(points[:, axis] / cell + 1e-6).astype(np.int64) for axis in (0, 1))
    col -= col.min()
    row -= row.min()
    squares = row * (col.max() + 1) + col
    return np.unique(squares, return_inverse=True)[1] if squares.max() > 4 * len(points) else squares


def position_of_each(points: np.ndarray) -> np.ndarray:
    """Return a number (n,) for each point, which points at exactly the same position share."""
    return np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)[1]


def averaged(points: np.ndarray, sets: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean (k, 3) of the `points` with each number in `sets` (n,), and the total of their `weights` (k,)."""
    totals = np.bincount(sets, weights)
    filled = np.flatnonzero(totals)
    means = []
    for column in points.T:
        above = column - column.min()
        means.append(
            np.bincount(sets, above if weights is None else above * weights)[filled] / totals[filled] + column.min()
        )
    return np.column_stack(means), totals[filled]
