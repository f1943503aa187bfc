"""The learned correction of a fitted surface between its contours, at the cells of a tile or at points.

The network runs on lattices whose steps follow the gap between contours (see `lattice`). Its fields are interpolated
from them, faded out beside points, breaklines, cliffs and shores, and then move each height within its band (see
`levels`). They are not faded along streams without heights, which would leave those on a levee with ponds beside it.
Such streams are made to descend afterwards, on the corrected cells.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from ..constraints.barriers import near_data
from ..constraints.base import Constraint, Correction
from ..constraints.contours.constraint import Contours
from ..geometry.features import Polygon
from ..geometry.lines import Lines
from ..geometry.places import Cells, Places
from ..geometry.regions import Hull
from ..geometry.resample import subdivide
from ..ingest.dataset import Dataset
from ..ingest.spacing import Sampling, Spacing
from ..options import Options
from ..rbf.interpolant import Interpolant
from ..runtime.arrays import bounding_box, smooth_step
from ..runtime.feedback import Feedback
from .features import FADE_FROM_POINTS, Marks
from .lattice import COARSER, VALUES, Ground, Lattice, Taps, on_grid
from .levels import Levels, error, shift
from .network import trained_network

#: The number of steps of the finest lattice in the usual gap between contours. More draw sharper gullies, and the time
#: grows with the square.
_STEPS_PER_GAP = 3.5
#: The least step, as a fraction of the distance between a contour's samples. That distance grows on large maps and
#: with coarse cells, to save time, and the lattice must follow.
_MIN_STEP = 0.6
#: The coarsest lattice has at least this many steps along the data's longer side.
_FEWEST_STEPS = 12
#: As `FADE_FROM_POINTS`, for breaklines, cliffs and shores. It is wider, because the network never saw a crease.
#: The distance is measured to points along the line that are twice the first figure apart.
_FADE_FROM_CREASES = (0.125, 2.5)
#: The factor on the network's standard errors. They suit a mixture of exact and generalised contours, and without it
#: are too wide for exact ones. Less would be too narrow for the others.
_ERROR_FACTOR = 0.92


@dataclass(frozen=True)
class _Mover:
    """Moves heights within the bands of the `levels`, by the fraction `strength` of what the network says.

    Other data stays. `fixed` has, for each kind of it, its places (k, 2) sorted by y, and the distances from them
    at which the correction begins and is whole.
    """

    levels: Levels
    strength: float
    fixed: Sequence[tuple[np.ndarray, np.ndarray]]

    def near(self, low: np.ndarray, high: np.ndarray) -> _Mover:
        """Return the same with only the data that bears on the box from `low` to `high`."""
        fixed = []
        for xy, fade in self.fixed:
            xy = xy[slice(*np.searchsorted(xy[:, 1], [low[1] - fade[1], high[1] + fade[1]]))]
            fixed.append((xy[(xy[:, 0] >= low[0] - fade[1]) & (xy[:, 0] <= high[0] + fade[1])], fade))
        return replace(self, fixed=fixed)

    def __call__(self, places: Places, values: np.ndarray, z: np.ndarray, sigma: np.ndarray | None) -> None:
        """Change `z` and `sigma` at the `places` in place. `values` are the lattices' there, added up."""
        share, lift, steepening = values[:3]
        weight = self.strength / np.maximum(share, 1)
        for xy, fade in self.fixed:
            if len(xy):
                some = (share > 0) & ~np.isnan(z)
                distances = cKDTree(xy, balanced_tree=False).query(places.where(some), distance_upper_bound=fade[1])[0]
                weight[some] *= smooth_step(distances, *fade)
        place, size = self.levels.locate(z)
        z += size * shift(place, weight * lift, weight * steepening)
        if sigma is not None:
            learned = _ERROR_FACTOR * size * error(place, *(values[3:] / np.maximum(share, np.float32(1e-12))))
            sigma += weight * share * (learned - sigma)


@dataclass(frozen=True)
class TileRefinement:
    """The correction of a tile's `cells`. It holds only what that tile needs.

    `lattices` has, for each lattice that has a share there, the values at its nodes and the taps down and across.
    """

    cells: Cells
    lattices: Sequence[tuple[np.ndarray, Taps, Taps]]
    mover: _Mover

    def __call__(self, z: np.ndarray, sigma: np.ndarray | None) -> None:
        values = np.zeros((len(self.lattices[0][0]), *z.shape), np.float32)
        for nodes, down, across in self.lattices:
            for total, channel in zip(values, nodes, strict=True):
                total += on_grid(channel, down, across)
        self.mover(self.cells, values, z, sigma)


class Refinement:
    """The correction from the `lattices`, finest first, by the network with the name `model`."""

    def __init__(self, lattices: Sequence[Lattice], mover: _Mover, model: str) -> None:
        self._lattices, self._mover, self.model = lattices, mover, model

    def correction(self, places: Places, with_std: bool, east: float, feedback: Feedback) -> Correction | None:
        """Return the correction at the `places`, or None if they need none. Tiles come in rows that end at `east`."""
        mover = self._mover.near(*np.reshape(places.bounds, (2, 2)))
        if not isinstance(places, Cells):
            values = np.sum([lattice.at_points(places.xy, feedback) for lattice in self._lattices], axis=0)
            return partial(mover, places, values)
        found = []
        for lattice in self._lattices:
            rows, down = Taps.at(lattice.rows(places.ys)).compact()
            cols, across = Taps.at(lattice.cols(places.xs)).compact()
            if (nodes := lattice.at_nodes(rows, cols, east, feedback)) is not None:
                found.append((nodes[: VALUES if with_std else 3], down, across))
        return TileRefinement(places, found, mover) if found else None


def plan_refinement(
    data: Dataset,
    lakes: Sequence[Polygon],
    hull: Hull,
    cell: float,
    constraints: Sequence[Constraint],
    surface: Interpolant,
    options: Options,
) -> Refinement | None:
    """Return the correction of the `surface` that was fitted to the `constraints`, or None if there is to be none.

    It needs contours of real ground that bound bands, and the default kernel, on which the network was trained.
    """
    contours = next((each for each in constraints if isinstance(each, Contours)), None)
    if options.terrain.refine == "no" or options.method.kernel or contours is None:
        return None
    if not (strength := contours.realism()):
        return None
    step, levels, network = _finest_step(data.contours, hull, cell), Levels.of(contours.lines.levels), trained_network()
    streams = Lines.concatenate([each.stream_network for each in constraints if each.stream_network is not None])
    marks = Marks.of_lines(contours.lines).by_y(), Marks.of_points(data.points).by_y(), Marks.of_lines(streams).by_y()
    ground = Ground(surface, hull, levels, *marks, network, options.run.threads)
    (west, _), (_, north) = bounding_box(data.contours.xyz[:, :2])
    count = 1 + max(0, int(math.log(hull.extent / (_FEWEST_STEPS * step), COARSER)))
    lattices = [Lattice(ground, np.array([west, north]), step * COARSER**k, k == 0) for k in range(count)]
    shores = Lines.of_rings([ring for lake in lakes for ring in lake.rings])
    creases = Lines.concatenate([data.breaklines, data.breaklines_2d, data.cliffs, shores]).at_height(0.0)
    along = Marks.of_points(subdivide(near_data(creases, hull), 2 * _FADE_FROM_CREASES[0] * step).xyz).by_y()
    fixed = [(ground.spots.xy, step * np.array(FADE_FROM_POINTS)), (along.xy, step * np.array(_FADE_FROM_CREASES))]
    return Refinement(lattices, _Mover(levels, strength, fixed), network.name)


def _finest_step(contours: Lines, hull: Hull, cell: float) -> float:
    """Return the step of the finest lattice, for a DEM with cells of this size."""
    spacing = Spacing.of(np.empty((0, 3)), contours, hull)
    between_samples = Sampling.of(spacing, hull, float(contours.lengths.sum()), cell).longest
    return max(spacing.gap / _STEPS_PER_GAP, _MIN_STEP * between_samples, min(cell, between_samples))
