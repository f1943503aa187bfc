"""What concerns a stored map as a whole, found without holding its data: its strays, its TINs, its shore, its outline.

The rules are those of a map in memory. They are applied here to one *piece* at a time, which is a layer of the map in
files of its own (see `store`), or to a *sketch*, which is a thinned copy of all the pieces. The sketch of a small map
is all its data. *Strays* are features far from all the others, such as a point at (0, 0), and the *body* is the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..dem.extent import concave_hull
from ..geometry.boxes import Bounds, widened
from ..geometry.features import Features, keep_vertices
from ..geometry.grid import Grid
from ..geometry.lines import Lines
from ..geometry.regions import Hull, Region
from ..geometry.triangles import Triangles
from ..ingest.dataset import Dataset, sort_features
from ..ingest.origins import Origins
from ..ingest.shoreline import Water, with_shoreline
from ..ingest.spacing import Spacing, TinSize
from ..ingest.tin import inside_tin_notice, split_by_tin, with_tin
from ..options import GridOptions, Options
from ..rbf.sites import Frame, z_order
from ..runtime.arrays import bounding_box
from ..runtime.feedback import Feedback
from ..runtime.notices import Notice
from ..screening.finding import Finding
from ..screening.points import body_of, stray_finding
from .store import Piece, Store

#: About the most vertices in a sketch, and in the sample among which strays are sought.
_SKETCH_VERTICES = 400_000
#: The radius beyond which data are strays, as a multiple of the radius of the sampled body. It is over 1 because the
#: sample misses some outer points, and under the 4 from which `screening.points` finds a stray.
_BODY_ALLOWANCE = 2.0
#: The number of areas in which a map that is larger than a sketch is validated.
_TEST_AREAS = 4
#: The margin of such an area, as a fraction of half its side. Its data is fitted, but not tested.
_TEST_MARGIN = 0.2


def hull_of(pieces: Sequence[Piece]) -> Hull:
    """Return the convex hull of the `pieces`' vertices that give the ground's height."""
    return Hull(np.concatenate([piece.corners for piece in pieces]))


@dataclass(frozen=True)
class Body:
    """The circle around the body of a map, with this `middle` (2,) and `radius`."""

    middle: np.ndarray
    radius: float

    @classmethod
    def of(cls, store: Store) -> Body | None:
        """Return the body of the map in a `store`, or None if it has no strays."""
        xy = store.sample(_SKETCH_VERTICES)[:, :2]
        if len(xy) < store.vertex_count:  # A single stray may be missing from the sample, but not from the corners.
            xy = np.concatenate([xy, hull_of(store.pieces).corners])
        middle, radius = body_of(xy)
        return cls(middle, radius) if math.isfinite(radius) else None

    def lacks_some_of(self, piece: Piece) -> bool:
        """Return whether a piece has strays."""
        return bool((self._distances(piece.corners) > _BODY_ALLOWANCE * self.radius).any())

    def part_of(self, piece: Piece) -> tuple[list[Piece], Finding]:
        """Store a piece again without its strays. Return it, unless it is empty, and the finding on them."""
        layer = piece.read()
        distances = self._distances(layer.xyz)
        is_stray = distances > _BODY_ALLOWANCE * self.radius
        origins = layer.as_lines().line
        finding = stray_finding(self.radius, Origins([layer]), origins[is_stray], layer.xyz[is_stray], self.middle)
        return piece.rewritten(keep_vertices(layer, ~is_stray), "body"), finding

    def _distances(self, xy: np.ndarray) -> np.ndarray:
        return np.hypot(*(xy[:, :2] - self.middle).T)


def edges_of_tin(piece: Piece) -> tuple[list[Piece], TinSize]:
    """Store the outer edges of the TIN in a `piece` as breaklines. Return them, and the TIN's size."""
    data = with_tin(sort_features([piece.read()], "auto")[0])[0]
    edges = [each for layer in data.origins.as_breaklines(data.breaklines) for each in piece.rewritten(layer, "edges")]
    return edges, TinSize.of(data.tin or Triangles(data.faces))


def outside_tins(piece: Piece, tins: Store) -> tuple[list[Piece], list[Notice]]:
    """Store a piece again without what lies inside the `tins`. Return it, unless empty, and a note on the rest."""
    layer, faces = piece.read(), list(tins.lines(piece.box))
    if not faces:
        return [piece], []
    tin = Triangles(Lines.concatenate([each.as_lines() for each in faces]))
    lines = replace(layer.as_lines(), origins=np.arange(piece.features))
    if piece.is_points:
        is_inside = ~np.isnan(tin.heights(layer.xyz[:, :2]))
        rest, inside = layer.select(~is_inside), lines.take(is_inside)
    else:
        outside, inside = split_by_tin(lines, tin)
        rest = layer.with_lines(replace(outside, origins=layer.ids[outside.origins]))
    if not len(inside):
        return [piece], []
    return piece.rewritten(rest, "outside"), inside_tin_notice(
        Origins([layer]), inside.origins, inside.xyz[inside.first]
    )


def dataset_of(layers: Sequence[Features]) -> Dataset:
    """Return the data of some stored `layers`. The rest of the data is joined to any TIN among them already."""
    data = sort_features(layers, "auto")[0]
    return replace(data, tin=Triangles(data.faces) or None) if len(data.faces) else data


def sketch_of(store: Store, feedback: Feedback) -> tuple[list[Features], float]:
    """Return the layers of a `store`, thinned on a lattice if they are large, and the side of its squares or 0."""
    if sum(piece.vertices for piece in store.pieces) <= _SKETCH_VERTICES:
        return list(store.layers()), 0.0
    hull = hull_of(store.pieces)
    area = min(hull.area, sum(Hull(piece.corners).area for piece in store.pieces if len(piece.corners)))
    length = sum(piece.length for piece in store.pieces)
    side = max(math.sqrt(area / _SKETCH_VERTICES), length / _SKETCH_VERTICES)
    layers, taken = [], np.empty(0, np.int64)
    for piece, step in feedback.each(store.pieces):
        step.report(0.0)
        layer = piece.read()
        squares = np.floor((layer.xyz[:, :2] - hull.box[0]) / side).astype(np.int64) @ (1, 2**31)
        if piece.is_points:  # A square keeps the first point of all the pieces.
            new, rows = np.unique(squares, return_index=True)
            is_kept = np.zeros(len(squares), bool)
            is_kept[rows[~np.isin(new, taken)]] = True
            taken = np.union1d(taken, new)
            layers.append(layer.select(is_kept))
        else:  # A line keeps its ends, and a vertex wherever it enters a square.
            lines, is_kept = layer.as_lines(), np.diff(squares, prepend=-1) != 0
            is_kept[lines.first] = is_kept[lines.last] = True
            layers.append(layer.with_lines(lines.with_vertices(is_kept)))
    return [layer for layer in layers if len(layer.xyz)], side


def shore_of(
    ground: Store, others: Store, options: Options, grid: Grid | None, feedback: Feedback
) -> tuple[list[Piece], Water | None, list[Notice]]:
    """Store the stretches of the shoreline that bear on the `ground` as breaklines.

    `others` has the shoreline and any TINs. Return those breaklines, the water, and the notices, as `with_shoreline`.
    """
    data = dataset_of([*sketch_of(ground, feedback)[0], *others.layers()])
    joined, water, notices = with_shoreline(data, np.empty(0, int), options, grid)
    shore = joined.breaklines.take(np.arange(len(data.breaklines), len(joined.breaklines)))
    first = others.with_roles("shoreline").pieces[0]
    layers = enumerate(data.origins.as_breaklines(shore))
    return [piece for number, layer in layers for piece in first.rewritten(layer, f"shore{number}")], water, notices


def concave_outline(store: Store, hull: Hull, options: GridOptions, feedback: Feedback) -> Region:
    """Return the concave hull of the map in a `store`, within its convex `hull`."""
    layers, side = sketch_of(store, feedback)
    data = dataset_of(layers)
    return concave_hull(data, hull, Spacing.of(data.points, data.lines, hull), options, slack=2**0.5 * side)


def areas_to_test(store: Store) -> list[tuple[Bounds, Bounds]] | None:
    """Return a few squares that are spread over the data, each as the box to fit and the box to test within it.

    Together they hold about as much data as a sketch. The result is None if the map is no larger than that.
    """
    if store.vertex_count <= _SKETCH_VERTICES:
        return None
    xy = store.sample(_SKETCH_VERTICES)[:, :2]
    in_each = max(2, int(len(xy) * _SKETCH_VERTICES / _TEST_AREAS / store.vertex_count))
    in_order = np.argsort(z_order(Frame.around(*bounding_box(xy)).to_unit(xy)))
    areas = []
    for rows in np.array_split(in_order, _TEST_AREAS):
        x, y = xy[rows[len(rows) // 2]].tolist()
        half = float(np.partition(np.abs(xy - (x, y)).max(axis=1), in_each)[in_each])
        areas.append((widened((x, y, x, y), half), widened((x, y, x, y), (1 - _TEST_MARGIN) * half)))
    return areas
