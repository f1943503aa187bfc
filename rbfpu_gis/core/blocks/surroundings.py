"""Which data bears on a rectangle of a map, the *window*, and reading just that.

In a survey, the surface blends circular local fits, the *patches*, each fitted to its nearest points and to a few
farther ones, its *rings*, from ever sparser thinnings of the data. Among dense points these all lie within a narrow
margin. In a *void*, a gap in the data such as a lake, the patches are large, and their nearest points may be on the
far shore. The *overview* has one point for each small square or *bin*, and that point's id is the number of points in
the bin (see `overview`). It is searched for the patches that may touch the window. The bins nearest to those patches
are read in full, and the overview supplies the farther points.

Contours say where the ground between them lies only if none is missing. So for a map with contours, all the data in a
rectangle is read, and that rectangle is widened until it reaches across any void in the window.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.boxes import bounds_of, box_around, common_part, distances_to, in_bounds, widened
from ..geometry.features import Features
from ..geometry.grid import Bounds
from ..geometry.regions import Hull
from ..options.roles import ROLES
from ..rbf.calibration import frame_holding
from ..rbf.cover import OVERLAP
from ..rbf.sites import Frame, Sites, cell_keys, z_order
from ..rbf.stencil import NEAREST, nearest
from ..runtime.arrays import stack
from ..runtime.feedback import Feedback
from .settings import MapSettings
from .store import Piece, Store, joined

#: The number of bins around a patch's centre that are read in full. They hold its nearest points and its finer rings.
_FULL_BINS = 32
#: How far the rings of a patch reach from its centre, in sides of its quadtree cell.
_RING_REACH = 7.0
#: How far a patch's rings are read, as a multiple of the distance from the window to the patch's nearest points. Points
#: beyond that have almost no weight in the window, which kriging calls the screening effect.
_SCREENING = 12.0
#: A patch counts as touching the window if it does so within this fraction of its radius. Its weight is small
#: beyond, and counting the rim too would make each sheet at the edge of a survey depend on distant ones.
_EFFECTIVE_RADIUS = 0.9
#: A cell of the quadtree is thinned to a single point if it lies more than this many of its sides from the window.
_COARSENING_DISTANCE = 48
#: The side, in bins, of the squares in which the bins that are read in full are fetched.
_FETCHED_BINS = 16
#: The longest ``max_distance``, in bins, with which the patches farther than that from the data are skipped. The search
#: must be wider by that distance, so a longer one would cost more than it saves.
_MAX_DISTANCE_USED = 200
#: The least margin around a window with contours, in distances between them.
_MARGIN_GAPS = 8
#: The least margin around it, in distances between any points that outnumber the contours.
_MARGIN_SPACINGS = 32
#: Around each place of a lattice over such a window, data is read to at least this multiple of the distance from the
#: place to its nearest data.
_VOID_REACH = 2.5
#: The number of such places along each side of the window.
_PLACES = 33
#: The factor by which a margin that proves too narrow is widened.
_WIDENING = 1.5


@dataclass(frozen=True)
class SurveyReader:
    """Reads the surroundings of windows in a survey, given its `store`, its `overview` and its `bins`.

    `square` is the side of the squares in which points are averaged, or 0. No heights are wanted beyond the hull
    `outline`, if there is one, or farther than `max_distance` from the data.
    """

    store: Store
    overview: Store
    bins: Bins
    square: float
    outline: Hull | None
    max_distance: float

    @property
    def margin(self) -> float:
        """The distance around a window within which data bears on it where there is no void."""
        return _RING_REACH * self.bins.side

    def reach(self, window: Bounds, feedback: Feedback) -> Bounds:
        """Return the box beyond which no data bears on the `window`."""
        return self._search(window, feedback)[2]

    def read(self, window: Bounds, feedback: Feedback) -> list[Features]:
        """Return the data that bears on the `window`. Lines are whole."""
        overview, is_full, reach = self._search(window, feedback)
        full, step = overview.xyz[is_full, :2], _FETCHED_BINS * self.bins.side
        near, origin = widened(window, self.margin), self.bins.frame.origin
        far = full[distances_to(widened(near, -self.bins.side), full) > 0]
        corners = origin + step * np.unique(np.floor((self.bins.centres(far) - origin) / step), axis=0)
        boxes = np.vstack([near, np.hstack([corners, corners + step])])
        boxes += (self.square + 1e-6 * step) * np.array([-1, -1, 1, 1])
        keys = self.bins.keys(full)
        layers = self.store.points(boxes, self.square, lambda xy: np.isin(self.bins.keys(xy), keys))
        in_reach = in_bounds(overview.xyz[:, 0], overview.xyz[:, 1], reach)
        rest = self._coarsened(overview.select(in_reach & ~is_full), keys, window)
        return [*layers, rest, *self.store.lines(reach)]

    def _search(self, window: Bounds, feedback: Feedback) -> tuple[Features, np.ndarray, Bounds]:
        """Return the overview around the `window`, which of its bins are needed in full, and the `reach`."""
        # The search is widened until it holds all the data that it finds to be needed.
        limit = self.max_distance if self.max_distance < _MAX_DISTANCE_USED * self.bins.side else np.inf
        margin, whole = 2 * self.margin + (limit if limit < np.inf else 0), box_around(self.overview.boxes)
        while True:
            feedback.check()
            searched, margin = widened(window, margin), 3 * margin
            if not (layers := self.overview.points(searched)):
                continue
            overview = joined(layers)
            is_full, reach = self._needed_bins(overview, window, limit)
            if common_part(reach, whole) == common_part(common_part(reach, whole), searched):
                return overview, is_full, reach

    def _needed_bins(self, overview: Features, window: Bounds, max_distance: float) -> tuple[np.ndarray, Bounds]:
        """Return which bins of the `overview` are needed in full, and the box that holds all the needed data.

        This repeats the interpolator's splitting of the quadtree (see `rbf.cover`), down to the size of a bin. The
        overview tells the distances only to within `doubt`, about a bin's diagonal, so a cell may count both as a patch
        and as one to be split. Each pass of the loop handles the cells of one size, given by their `centres`.
        """
        tree, bins = cKDTree(overview.xyz[:, :2], balanced_tree=False), self.bins
        is_full = distances_to(window, tree.data) <= 2 * bins.side
        boxes, doubt = [np.array([window])], 1.5 * bins.side
        if not is_full.any():  # A fit needs some data, even if no patch is wanted.
            closest = np.argsort(distances_to(window, tree.data), kind="stable")[:_FULL_BINS]
            is_full[closest] = True
            boxes.append(np.array([widened(bounds_of([tree.data[closest]]), doubt)]))
        centres, side = bins.frame.origin[None], 8 * bins.frame.length
        while side > 1.5 * bins.side and len(centres):
            side /= 2
            radius = OVERLAP * side / 2**0.5
            centres = (centres[:, None] + side / 2 * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])).reshape(-1, 2)
            gaps = self._gaps(centres, window)
            is_smallest = side < 1.5 * bins.side
            # All the data of a patch that lies deep within the window is in the window, and so is read anyway.
            is_deep = in_bounds(centres[:, 0], centres[:, 1], widened(window, -_RING_REACH * side))
            # A patch in a void grows to at most twice its radius.
            centres, gaps = (array[(gaps < 2 * radius) & ~is_deep] for array in (centres, gaps))
            distances, found = nearest(tree, centres, NEAREST + 1)
            gaps = np.maximum(gaps, distances[:, 0] - doubt - max_distance)
            # `filled` is the radius at which a patch holds more than NEAREST points. A patch grows no larger than that,
            # and its cell is split if it starts larger.
            filled = np.where(overview.ids[found].cumsum(axis=1) > NEAREST, distances, np.inf).min(axis=1)
            # The nearest points of a mostly empty cell are needed even if the cell is split. Without them the block's
            # quadtree would not split it, and so would differ from that of the whole survey.
            is_sparse = (distances[:, 0] > radius / 2) | (distances[:, -1] > radius - doubt) | (tree.n <= NEAREST)
            is_patch = is_smallest | (is_sparse & (gaps < _EFFECTIVE_RADIUS * (filled - doubt / 2)))
            is_full[found[is_patch, :_FULL_BINS]] = True
            rings = np.minimum(_RING_REACH * side, _SCREENING * (filled - gaps - doubt / 2))
            reach = np.maximum(rings, distances[:, :_FULL_BINS][:, -1] + doubt / 2)[is_patch, None]
            boxes.append(np.hstack([centres[is_patch] - reach, centres[is_patch] + reach]))
            centres = centres[filled < radius + doubt]
        return is_full, box_around(np.vstack(boxes))

    def _gaps(self, centres: np.ndarray, window: Bounds) -> np.ndarray:
        """Return a lower bound on the distance from each of the `centres` (k, 2) to where heights are wanted."""
        gaps = distances_to(window, centres)
        return gaps if self.outline is None else np.maximum(gaps, self.outline.distances(centres))

    def _coarsened(self, overview: Features, full_keys: np.ndarray, window: Bounds) -> Features:
        """Return the `overview` thinned ever more with the distance from the `window`, as the interpolator thins.

        `full_keys` are the keys of the bins that are read in full. A cell that holds one of those is not thinned, since
        the point that the interpolator would keep for it may lie in that bin.
        """
        frame = self.bins.frame
        # `Sites.merge` reorders the points. Their row numbers go in as its variance factors, to be read back.
        sites = Sites.merge(
            frame.to_unit(overview.xyz[:, :2]), overview.xyz[:, 2], variance_factors=np.arange(len(overview.ids))
        )
        rows, is_kept = np.asarray(sites.variance_factors), np.zeros(len(overview.ids), bool)
        far = np.arange(len(rows))
        for level in range(self.bins.level - 1, -1, -1):
            side = 2.0**-level
            middles = frame.from_unit((np.floor(sites.points[far] / side) + 0.5) * side)
            stays = distances_to(window, middles) <= _COARSENING_DISTANCE * side * frame.length
            stays |= np.isin(cell_keys(sites.codes[far], 2, level), full_keys >> 2 * (self.bins.level - level))
            is_kept[rows[far[stays]]] = True
            far = sites.thin(far[~stays], level)
        is_kept[rows[far]] = True
        return overview.select(is_kept)


@dataclass(frozen=True)
class ContourReader:
    """Reads the surroundings of windows in a map with contours, given its `store` and its `settings`.

    No heights are wanted beyond the hull `outline`, if there is one, or farther than `max_distance` from the data.
    """

    store: Store
    settings: MapSettings
    outline: Hull | None
    max_distance: float

    @property
    def margin(self) -> float:
        """The distance around a window within which data bears on it where there is no void."""
        points, gap = self.settings.spacing.points, self.settings.spacing.gap
        return max(_MARGIN_GAPS * gap, _MARGIN_SPACINGS * points if np.isfinite(points) else 0.0)

    def reach(self, window: Bounds, feedback: Feedback) -> Bounds:
        """Return the box beyond which no data bears on the `window`: the smallest that reaches across its voids."""
        margin, whole = self.margin, box_around(self.store.boxes)
        axes = (np.linspace(window[axis], window[axis + 2], _PLACES) for axis in (0, 1))
        places = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        if self.outline is not None:
            places = places[self.outline.distances(places) <= 0]
        depths = np.minimum(places - window[:2], window[2:] - places).min(axis=1)
        while common_part(box := widened(window, margin), whole) != whole:
            feedback.check()
            layers = [*self.store.points(box, self.settings.square), *self.store.lines(box)]
            xyz = stack([layer.xyz for layer in layers if ROLES[layer.role].is_ground])
            xy = xyz[in_bounds(xyz[:, 0], xyz[:, 1], box) & ~np.isnan(xyz[:, 2]), :2]
            if len(xy) > NEAREST and not Hull(xy).is_flat:
                distances = cKDTree(xy, balanced_tree=False, compact_nodes=False).query(places)[0]
                if (_VOID_REACH * np.minimum(distances, self.max_distance) <= margin + depths).all():
                    break
            margin *= _WIDENING
        return box

    def read(self, window: Bounds, feedback: Feedback) -> list[Features]:
        """Return the data that bears on the `window`. Lines end at the edge of its `reach`."""
        box = self.reach(window, feedback)
        return [*self.store.points(box, self.settings.square), *self.store.clipped_lines(box)]


# A thinned copy of a survey, from which a block learns what lies beyond its margin.
#
# *Sites* are the points as they are fitted, that is, after any averaging. A *bin* is a cell of the interpolator's
# quadtree whose side is a few times the distance between the sites. The overview holds one site for each bin that has
# any. It is the site that the interpolator keeps there when it thins all the sites (see `rbf.stencil`). A large
# *patch*, or local fit, as over a lake, takes its distant points from such thinnings. It therefore finds the same
# points in the overview as it would in the whole survey.
#
# The overview is stored as pieces of points, in which each point's id is the number of sites in its bin.

#: The least side of a bin, in distances between the sites. Larger bins give a smaller overview, but wider margins.
_BIN_SPACINGS = 4.0


@dataclass(frozen=True)
class Bins:
    """The bins of a survey: the squares that result when the `frame` is halved `level` times along each axis.

    `finest_level` is the level of the smallest squares by which the interpolator thins the sites.
    """

    frame: Frame
    level: int
    finest_level: int

    @classmethod
    def of(cls, settings: MapSettings, bounds: Bounds) -> Bins:
        """Return the bins of a survey within the `bounds`."""
        if settings.calibration is None:
            raise ValueError("Only a survey has bins.")
        box = np.reshape(bounds, (2, 2))
        shared = settings.calibration.holding(box)
        spacing = max(settings.square, min(settings.spacing.least, settings.length))
        level = min(shared.finest_level, math.floor(math.log2(shared.length / (_BIN_SPACINGS * spacing))))
        return cls(frame_holding(np.array(shared.origin), shared.length, box), max(0, level), shared.finest_level)

    @property
    def side(self) -> float:
        """The side of a bin."""
        return self.frame.length * 2.0**-self.level

    def keys(self, xy: np.ndarray) -> np.ndarray:
        """Return the Z-order key (k,) of the bin in which each of the points `xy` (k, 2) lies."""
        return cell_keys(z_order(self.frame.to_unit(xy)), 2, self.level)

    def centres(self, xy: np.ndarray) -> np.ndarray:
        """Return the centre (k, 2) of the bin in which each of the points `xy` (k, 2) lies."""
        index = np.clip(np.floor(self.frame.to_unit(xy) * 2.0**self.level), 0, 2**self.level - 1)
        return self.frame.origin + (index + 0.5) * self.side


@dataclass(frozen=True)
class OverviewPart:
    """The overview of one block, as a `piece`, and the `lowest` and the `highest` of all the block's sites."""

    piece: Piece
    lowest: float
    highest: float


def write_overview(store: Store, bins: Bins, square: float, block: Bounds, path: Path) -> OverviewPart | None:
    """Store the overview of the bins whose centres lie in the `block`, unless they are empty.

    `square` is the side of the squares in which points are averaged, or 0.
    """
    # The shift keeps a centre that lies on an edge from counting in both blocks.
    own = box_around(np.add(block, bins.side / 1024))
    layers = store.points(widened(block, bins.side + square), square)
    if not layers:
        return None
    points = joined(layers)
    xyz = points.xyz
    # `Sites.merge` reorders the points. Their row numbers go in as its variance factors, to be read back afterwards.
    sites = Sites.merge(bins.frame.to_unit(xyz[:, :2]), xyz[:, 2], variance_factors=np.arange(len(xyz)))
    kept = np.arange(len(sites.values))
    for level in range(bins.finest_level, bins.level - 1, -1):
        kept = sites.thin(kept, level)
    keys = cell_keys(sites.codes, 2, bins.level)
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    rows = np.asarray(sites.variance_factors)[kept]
    x, y = bins.centres(xyz[rows, :2]).T
    is_own = in_bounds(x, y, own)
    if not is_own.any():
        return None
    counts, rows = np.diff(starts, append=len(keys))[is_own], rows[is_own]
    layer = Features(
        "the overview",
        np.column_stack([xyz[rows, :2], sites.values[kept[is_own]]]),
        counts,
        role="points",
        errors=None if points.errors is None else points.errors[rows],
    )
    lowest, highest = (extreme.reduceat(sites.values, starts)[is_own] for extreme in (np.minimum, np.maximum))
    return OverviewPart(Piece.write(layer, path), float(lowest.min()), float(highest.max()))
