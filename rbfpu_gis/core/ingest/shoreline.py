"""Joining a shoreline to the other data: which stretch of it matters, and which side of it is water.

The *shore* is the shoreline's lines or polygon outlines. It becomes breaklines at the water level. *Soundings* are the
data below that level. Nothing is assumed of the shore's direction, or of whether a polygon is the water or the land:
the water is the side on which the data lies lower. The *window* is the rectangle within which the shore is used.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.boxes import Bounds, in_bounds
from ..geometry.grid import Grid
from ..geometry.lines import Lines
from ..geometry.places import Cells, Places, Points
from ..geometry.regions import Hull
from ..geometry.resample import densify
from ..geometry.scan import Segments
from ..options import Options
from ..runtime.arrays import bounding_box, connected_groups
from ..runtime.messages import Message, as_height
from ..runtime.notices import Notice
from ..runtime.parallel import chunks
from .dataset import Dataset
from .tin import split_by_tin

#: Greatest distance from the data to the nearest shore, as a multiple of the data's extent, for the shore to be used.
_MAX_GAP = 3.0
#: Greatest distance from a height on land to a shore that the window is extended to, as a fraction of the data's
#: extent. More would reach out to lakes beside the survey.
_LAND_REACH = 0.25
#: Margin of the window around the data and the shore that faces it, as a fraction of their extent. More carries a coast
#: farther beyond the survey.
_MARGIN = 0.05
#: Least fraction of the data that must lie on the land side to count as land data if none is above the water level,
#: as in a polder. Fewer are soundings with a poor position.
_LAND_SHARE = 0.1
#: Least number of vertices that a polygon must have away from a rectangular frame for that to be taken for the edge of
#: a map sheet. With fewer, it may be a dock or a basin.
_MIN_COAST_VERTICES = 12
#: The water level is doubted if it is farther from all the heights than this multiple of their range.
_DOUBTFUL_LEVEL = 3.0


@dataclass(frozen=True)
class Water:
    """The places that are under water: the regions of the `partition` whose codes have the last bit `side`.

    If the data is only soundings, `surveyed` holds the codes of the regions that have any, and only those count.
    """

    partition: Partition
    side: int
    surveyed: np.ndarray | None

    def is_lake_within(self, bounds: Bounds) -> bool:
        """Return whether the data is only soundings, and the shore closes around them within the `bounds`."""
        if self.surveyed is None:
            return False
        is_shore = self.partition.borders(self.surveyed)
        x, y, _ = self.partition.lines.take(is_shore).xyz.T
        return bool(self.partition.is_ring[is_shore].all() and in_bounds(x, y, bounds).all())

    def holds(self, places: Places) -> np.ndarray:
        """Return a mask of the `places` that are water."""
        codes = self.partition.codes(places)
        return codes & 1 == self.side if self.surveyed is None else np.isin(codes, self.surveyed)


def with_shoreline(
    data: Dataset, strays: np.ndarray, options: Options, grid: Grid | None
) -> tuple[Dataset, Water | None, list[Notice]]:
    """Return the data with its shore among the breaklines, the water if it is clear where that is, and notices.

    `strays` holds the origins of the features that are passed over. With the option ``extrapolate``, the window also
    covers the `grid`, or the bounds in the `options`, if either is given.
    """
    if not len(data.shores):
        return data, None, []
    level, bounds = options.terrain.water_level, grid.bounds if grid else options.grid.bounds
    xyz, origins = data.vertices(), data.vertex_origins()
    if (kept := ~np.isin(origins, strays)).any():
        xyz, origins = xyz[kept], origins[kept]
    hull = Hull(xyz[:, :2])
    shore = _outlines(data, level, hull.extent)
    window = _window(shore, xyz, hull, level) if len(shore) else None
    if window is None:
        message = "The shoreline is not used, because it lies far from the data. Check its CRS."
        return data, None, [Notice("shoreline_unused", message)]
    if bounds is not None and options.grid.extrapolate:
        window = bounding_box(np.vstack([window, bounds[:2], bounds[2:]]))
    partition = Partition(shore, _within_frame(window, shore, hull))
    codes, below = partition.codes(Points(xyz[:, :2])), np.sign(level - xyz[:, 2])
    side = _water_side(codes & 1, level - xyz[:, 2])
    on_land, in_water = (below != 0) & (codes & 1 != side), (below != 0) & (codes & 1 == side)
    has_land = (below[on_land] < 0).any() or on_land.sum() >= _LAND_SHARE * np.count_nonzero(below)
    notices = _level_notices(xyz[:, 2], level)
    water: Water | None = Water(partition, side, None if has_land else np.unique(codes[in_water]))
    lines = partition.lines
    if not has_land:
        lines = lines.take(partition.borders(np.unique(codes[in_water])))
        message = "There is no data on land, so the DEM is the water inside the shoreline."
        notices.append(Notice("water_only", message, warning=False))
    elif (hull.depth(partition.loose_ends) > _MARGIN * hull.extent).any() and not partition.is_ring.all():
        # The shore stops short among the data, so beyond its end it is not known what is water.
        water = None
    misplaced = (in_water & (below < 0) if water else np.zeros(len(xyz), bool)) | (on_land & (not has_land))
    notices += _misplaced_notices(data, xyz[misplaced], origins[misplaced], level)
    if data.tin:
        lines = split_by_tin(lines, data.tin)[0]
    lines = data.merged(lines, float(np.ptp(window, axis=0).max()))
    return replace(data, breaklines=Lines.concatenate([data.breaklines, lines])), water, notices


def _outlines(data: Dataset, level: float, extent: float) -> Lines:
    """Return the shore at the water `level`, merged, and without the edges that two adjoining polygons share."""
    shore = data.shores.at_height(level)
    ends = (shore.xyz[:, 0] + 1j * shore.xyz[:, 1])[shore.segments + np.array([[0], [1]])]
    vertex = np.sort(np.unique(ends, return_inverse=True)[1].reshape(2, -1), axis=0)
    _, first, edge, copies = np.unique(vertex[0] * ends.size + vertex[1], True, True, True)
    line = shore.line[shore.segments]
    # A ring that shares all its edges with just one other is a repeat of it, and not a neighbour.
    same_company = np.bincount(edge, line + 1)[edge]
    heads = shore.first - np.arange(len(shore))
    repeats = np.minimum.reduceat(same_company, heads) == np.maximum.reduceat(same_company, heads)
    between_rings = (copies == 2) & (np.bincount(edge, (shore.closed & ~repeats)[line]) == 2)
    keep = np.zeros(len(edge), bool)
    keep[first[~between_rings]] = True
    return data.merged(shore.with_segments(keep), extent or float(np.ptp(shore.xyz[:, :2], axis=0).max()))


def _window(shore: Lines, xyz: np.ndarray, hull: Hull, level: float) -> np.ndarray | None:
    """Return the corners (2, 2) of the window for the data `xyz`, or None if the shore is too far away.

    It holds the data and the shore nearest to it. It also holds the whole of a lake or an island around the data, if
    that reaches no farther beyond the data than the data's own extent.
    """
    widen = np.array([[-1], [1]])
    extent = hull.extent or float(np.ptp(shore.xyz[:, :2], axis=0).max())
    near = shore.clipped(*(hull.box + widen * _MAX_GAP * extent))
    if not len(near):
        return None
    # One vertex in each square of a lattice stands for the data there, which bounds the search.
    squares = np.floor((xyz[:, :2] - hull.box[0]) / extent * 100) @ (2, 256) + (xyz[:, 2] < level)
    index = np.unique(squares, return_inverse=True)[1]
    sample = np.column_stack([np.bincount(index, axis) / np.bincount(index) for axis in xyz.T])
    along = densify(near, extent / 200).xyz[:, :2]
    distances, nearest = cKDTree(along).query(sample[:, :2])
    reach = np.maximum(np.where(sample[:, 2] < level, 1, _LAND_REACH) * extent, 2 * distances.min())
    held = [hull.box, along[nearest[distances <= reach]]]
    wide = Partition(near, hull.box + widen * max(extent, 3 * distances.min()))
    around_data = wide.is_ring & wide.borders(np.unique(wide.codes(Points(sample[:, :2]))))
    for key in np.unique(wide.keys[around_data]):
        box = bounding_box(wide.lines.take(wide.keys == key).xyz[:, :2])
        if (box[0] <= hull.box[1]).all() and (box[1] >= hull.box[0]).all():
            held.append(box)
    box = bounding_box(np.concatenate(held))
    return box + widen * _MARGIN * np.ptp(box, axis=0).max()


def _within_frame(window: np.ndarray, shore: Lines, hull: Hull) -> np.ndarray:
    """Return the `window`, narrowed to leave out the frame along which a map sheet cut the polygons of the `shore`.

    The frame is those sides of the polygons' bounding box that end in one of their corners and have no data beyond.
    """
    xy = shore.take(shore.closed).xyz[:, :2]
    if not len(xy):
        return window
    box = bounding_box(xy)
    slack = 1e-6 * np.ptp(box, axis=0).max()
    on_sides = np.abs(np.tile(xy, 2) - box.ravel()) <= slack
    has_data_beyond = np.concatenate([box[0] - hull.box[0], hull.box[1] - box[1]]) > _MARGIN * hull.extent
    if not has_data_beyond.any() and np.sum(~on_sides.any(axis=1)) < _MIN_COAST_VERTICES:
        return window
    is_frame = (on_sides[on_sides.sum(axis=1) > 1].any(axis=0) & ~has_data_beyond).reshape(2, 2)
    inner = np.array([np.maximum(window[0], box[0] + 2 * slack), np.minimum(window[1], box[1] - 2 * slack)])
    return np.where(is_frame, inner, window)


def _water_side(sides: np.ndarray, depths: np.ndarray) -> int:
    """Return the side, 0 or 1, that is water, given the side of each vertex and its depth below the water level.

    That is the side on which more of the data is under water. If most is on both, it is the deeper side.
    """
    counts = np.bincount(sides, minlength=2)
    under = np.bincount(sides, np.sign(depths), 2) / np.maximum(counts, 1)
    # The added count keeps a few misplaced soundings from outweighing all the others.
    return int(np.argmax(np.bincount(sides, depths, 2) / (counts + 10) if under.min() > 0.5 else under))


def _level_notices(z: np.ndarray, level: float) -> list[Notice]:
    """Return a warning if the water `level` does not seem to belong with the heights `z`."""
    low, high = float(z.min()), float(z.max())
    if not 0 < _DOUBTFUL_LEVEL * (high - low) < max(low - level, level - high):
        return []
    message = Message(
        "The shoreline is at {level}, far from the other heights, which run from {low:.6g} to {high}. Check "
        "[[water_level]]. Depths below a water level other than 0 also need [[z_offset]].",
        level=as_height(level),
        low=low,
        high=as_height(high),
    )
    return [Notice("water_level", message)]


def _misplaced_notices(data: Dataset, xyz: np.ndarray, origins: np.ndarray, level: float) -> list[Notice]:
    """Return a warning on the vertices `xyz`, with these `origins`, whose heights belong on the shore's other side."""
    origins, first = np.unique(origins, return_index=True)
    if not len(origins):
        return []
    message = Message(
        "The shoreline disagrees with {count:,} of the features: they lie in the water but above [[water_level]] "
        "{level}, or on land but below it. The DEM follows the shoreline there.",
        count=len(origins),
        level=as_height(level),
    )
    return [Notice("wrong_side_of_shore", message, data.origins.places(origins, xyz[first]), len(origins))]


# The regions into which lines divide a rectangular window, whatever their order and direction.
#
# Lines that end inside the window are first closed: two ends are joined to each other, or an end is led to the window's
# edge. A *barrier* is a set of lines that are joined in this way. Each barrier has two sides and a random key. A
# region's *code* is the exclusive or of the keys of the barriers that a ray from it to the west crosses.

#: Number of points whose rays are traced at once. It bounds the memory.
_RAYS_AT_ONCE = 20_000
#: Distance by which places are kept inside the window's edge, as a fraction of its size.
_INSET = 1e-7


class Partition:
    """The regions of the `window`, a (2, 2) array of its south-west and north-east corners, between the `lines`.

    The codes of two regions that border each other differ in their last bit. Places beyond the window belong to the
    region at its edge.

    Attributes
    ----------
    lines
        The parts of the lines that lie in the window.
    keys : (lines,)
        The key of each line's barrier.
    is_ring : (lines,)
        Whether each line's barrier closes without reaching the window's edge.
    loose_ends : (k, 2)
        The ends of lines inside the window.
    """

    def __init__(self, lines: Lines, window: np.ndarray) -> None:
        self.lines = lines = lines.clipped(*window)
        self._inner = window + _INSET * (window[1] - window[0]) * np.array([[1], [-1]])
        line = np.tile(np.flatnonzero(~lines.closed), 2)
        ends = lines.xyz[np.concatenate([lines.first[~lines.closed], lines.last[~lines.closed]]), :2]
        to_edges = np.abs(np.hstack([ends - window[0], ends - window[1]]))
        is_loose = ((ends > self._inner[0]) & (ends < self._inner[1])).all(axis=1)
        self.loose_ends = ends[is_loose]
        one, other = _pair_ends(ends, to_edges.min(axis=1) * is_loose)
        barrier = connected_groups(line[one], line[other], len(lines))
        self.keys = np.random.default_rng(0).integers(2**62, size=len(lines))[barrier] | 1
        free = np.setdiff1d(np.arange(len(ends)), [one, other])
        self.is_ring = ~np.isin(barrier, barrier[line[free]])
        edge, exits = to_edges[free].argmin(axis=1), ends[free]
        exits[np.arange(len(free)), edge % 2] = window.ravel()[edge]
        # A barrier is closed along the window's edge, of which rays cross only the west side.
        west = exits[edge == 0]
        starts = np.concatenate([lines.xyz[lines.segments, :2], ends[one], ends[free], west])
        stops = np.concatenate([lines.xyz[lines.segments + 1, :2], ends[other], exits, 0 * west + window[0]])
        owners = np.concatenate([lines.line[lines.segments], line[one], line[free], line[free[edge == 0]]])
        x, y = np.stack([starts, stops], axis=1).reshape(-1, 2).T
        self._segments, self._segment_keys = Segments(x, y, np.arange(0, len(x), 2)), self.keys[owners]

    def codes(self, places: Places) -> np.ndarray:
        """Return the code of the region of each of the `places`."""
        return self._codes_of_cells(places.xs, places.ys) if isinstance(places, Cells) else self._codes_at(places.xy)

    def _codes_of_cells(self, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
        """Return the codes (rows, cols) of cells, from one ray along each row."""
        xs, ys = np.clip(xs, *self._inner[:, 0]), np.clip(ys, *self._inner[:, 1])
        crossings = self._segments.cross(ys[::-1])
        codes = np.zeros((len(ys), len(xs) + 1), np.int64)
        np.bitwise_xor.at(
            codes, (crossings.row, np.searchsorted(xs, crossings.x)), self._segment_keys[crossings.segment]
        )
        return np.bitwise_xor.accumulate(codes, axis=1)[::-1, :-1]

    def _codes_at(self, xy: np.ndarray) -> np.ndarray:
        """Return the codes (k,) of the points `xy` (k, 2), from a ray to each."""
        xy, codes = np.clip(np.nan_to_num(xy), *self._inner), np.zeros(len(xy), np.int64)
        order = np.argsort(xy[:, 1])
        for part in chunks(len(order), _RAYS_AT_ONCE):
            crossings = self._segments.cross(xy[order[part], 1])
            point = order[part][crossings.row]
            west = crossings.x <= xy[point, 0]
            np.bitwise_xor.at(codes, point[west], self._segment_keys[crossings.segment[west]])
        return codes

    def borders(self, codes: np.ndarray) -> np.ndarray:
        """Return a mask of the `lines` that border any of the regions with these `codes`."""
        lines = self.lines
        beside = self._codes_at((lines.xyz[lines.first, :2] + lines.xyz[lines.first + 1, :2]) / 2)
        return np.isin(beside, codes) | np.isin(beside ^ self.keys, codes)


def _pair_ends(ends: np.ndarray, to_edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the pairs of `ends` (k, 2) to join, given the distance of each `to_edge` of the window.

    Two ends are joined if each is the other's nearest, and that is shorter than leading both to the edge.
    """
    pairs, left = [np.empty((2, 0), int)], np.flatnonzero(to_edge > 0)
    while len(left) > 1:
        own = np.arange(len(left))
        distances, found = cKDTree(ends[left]).query(ends[left], 2)
        nearest = np.where(found[:, 1] == own, found[:, 0], found[:, 1])
        joined = (nearest[nearest] == own) & (distances[:, 1] < to_edge[left] + to_edge[left[nearest]])
        if not joined.any():
            break
        pairs.append(np.array([left, left[nearest]])[:, joined & (own < nearest)])
        left = left[~joined]
    one, other = np.concatenate(pairs, axis=1)
    return one, other
