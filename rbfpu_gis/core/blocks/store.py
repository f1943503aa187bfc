"""A map's data on disk, in a form from which any part of the map can be read quickly.

A *piece* is one layer of one input, or a part of a large one, in files of its own. A piece of points is sorted in
Z-order, which keeps neighbours together, and has the bounding box of each *run* of consecutive points. Reading a part
of the map takes only the runs that meet it. A piece of lines is read whole. Only the *index*, which is a small `Piece`
for each, stays in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.boxes import bounds_of, in_bounds, meeting
from ..geometry.features import Features, line_lengths
from ..geometry.grid import Bounds
from ..geometry.lines import Lines
from ..geometry.regions import Hull
from ..ingest.spacing import averaged, square_of_each
from ..options.roles import ROLES
from ..rbf.calibration import choose_probes
from ..rbf.sites import Frame, z_order
from ..runtime.arrays import bounding_box, ranges, take_rows
from ..runtime.errors import ScratchError
from ..screening.ground import Sample, by_input, sample_size

#: The number of points in a run. With fewer, less is read in vain, but there are more boxes to test.
_RUN = 1024
#: A piece's sample holds one in this many of its vertices. A denser sample makes the index larger.
_SAMPLED = 4096
#: The least size of that sample, if the piece has as many vertices.
_MIN_SAMPLE = 64


@dataclass(frozen=True)
class Piece:
    """The index entry of one piece.

    Attributes
    ----------
    path
        The start of the names of its files.
    layer
        Its name, role and so on, as a layer without any features.
    vertices, features
        How many it holds of each.
    with_errors
        How many of its features have a stated standard error.
    box
        The box around it.
    length
        The length of its lines on the map.
    corners : (k, 2)
        The corners of the convex hull of its vertices that give the ground's height, which may be none.
    sample : (s, 3)
        Some of those vertices, evenly spread. The lowest and the highest are among them.
    probes : (k, 2)
        Those of its points that may be the map's probes (see `rbf.calibration`).
    """

    path: Path
    layer: Features
    vertices: int
    features: int
    with_errors: int
    box: Bounds
    length: float
    corners: np.ndarray
    sample: np.ndarray
    probes: np.ndarray

    @classmethod
    def write(cls, layer: Features, path: Path) -> Piece:
        """Store a layer that has at least one vertex, and return its entry."""
        if layer.offsets is None:
            layer = _in_z_order(layer)
        xyz, errors = layer.xyz, layer.stated_errors()
        with_errors = int(np.sum(~np.isnan(errors)))
        index = _run_boxes(xyz) if layer.offsets is None else layer.offsets
        arrays = {"xyz": xyz, "ids": layer.ids, "errors": errors if with_errors else np.empty(0), "index": index}
        for name, array in arrays.items():
            save(path.with_name(f"{path.name}.{name}.npy"), array)

        ground = _ground_of(layer)
        corners, sample, length = np.empty((0, 2)), np.empty((0, 3)), 0.0
        if len(ground):
            even = np.linspace(0, len(ground) - 1, max(_MIN_SAMPLE, len(ground) // _SAMPLED)).astype(int)
            sample = ground[np.union1d(even, [ground[:, 2].argmin(), ground[:, 2].argmax()])]
            corners = Hull(ground[:, :2]).corners
            length = float(line_lengths(layer).sum())
        probes = choose_probes(ground[:, :2]) if layer.offsets is None else np.empty((0, 2))
        empty = replace(layer.select(np.zeros(len(layer.ids), bool)), errors=None, part_kinds=None)
        features = len(layer.ids)
        return cls(path, empty, len(xyz), features, with_errors, bounds_of([xyz]), length, corners, sample, probes)

    def rewritten(self, layer: Features, ending: str) -> list[Piece]:
        """Store a changed copy of its `layer`, whose files have this `ending`. Return its entry, unless it is empty."""
        return [Piece.write(layer, self.path.with_name(f"{self.path.name}-{ending}"))] if len(layer.xyz) else []

    @property
    def is_points(self) -> bool:
        """Whether it holds points, and not lines."""
        return self.layer.offsets is None

    def read(self, boxes: ArrayLike | None = None) -> Features:
        """Return its features. With `boxes` (k, 4), only the points in them, or the lines whose own boxes meet them."""
        is_part = self.is_points and boxes is not None
        xyz, ids, errors, index = (self._load(name, is_mapped=is_part) for name in ("xyz", "ids", "errors", "index"))
        if not self.is_points or boxes is None:
            offsets = None if self.is_points else index
            layer = replace(self.layer, xyz=xyz, ids=ids, offsets=offsets, errors=errors if len(errors) else None)
            return layer if boxes is None else layer.select(meeting(layer.as_lines().boxes, boxes))
        boxes, found = np.reshape(boxes, (-1, 4)), [np.empty(0, int)]
        for box in boxes[meeting(boxes, self.box)]:
            starts = _RUN * np.flatnonzero(meeting(index, box))
            rows = ranges(starts, np.minimum(_RUN, len(xyz) - starts))
            found.append(rows[in_bounds(xyz[rows, 0], xyz[rows, 1], box)])
        rows = found[-1] if len(found) <= 2 else np.unique(np.concatenate(found))
        stated = np.asarray(errors[rows]) if len(errors) else None
        return replace(self.layer, xyz=np.asarray(np.take(xyz, rows, axis=0)), ids=np.asarray(ids[rows]), errors=stated)

    def sampled(self, most: int) -> Sample:
        """Return a sample of about the `most` vertices. Of many points, only those are read."""
        if not self.is_points or self.vertices <= most:
            return Sample.of(self.read(), most)
        step = self.vertices // most + 1
        xyz, ids, errors = (np.array(self._load(name, is_mapped=True)[::step]) for name in ("xyz", "ids", "errors"))
        return Sample(replace(self.layer, xyz=xyz, ids=ids, errors=errors if len(errors) else None), self.vertices)

    def every(self, step: int) -> np.ndarray:
        """Return one in `step` of its vertices (k, 3) that give the ground's height."""
        xyz = np.array(self._load("xyz", is_mapped=True)[::step]) if len(self.sample) else np.empty((0, 3))
        return xyz[~np.isnan(xyz[:, 2])]

    def _load(self, name: str, is_mapped: bool) -> np.ndarray:
        """Return one of its arrays. If it `is_mapped`, only the rows that are used are read from the file."""
        return np.load(self.path.with_name(f"{self.path.name}.{name}.npy"), "r" if is_mapped else None)


def _in_z_order(layer: Features) -> Features:
    """Return a layer of points sorted so that neighbours lie together."""
    xy = layer.xyz[:, :2]
    order = np.argsort(z_order(Frame.around(*bounding_box(xy)).to_unit(xy)), kind="stable")
    ids, errors = take_rows((layer.ids, layer.errors), order)
    return replace(layer, xyz=np.take(layer.xyz, order, axis=0), ids=ids, errors=errors)


def _run_boxes(xyz: np.ndarray) -> np.ndarray:
    """Return the box (runs, 4) around each run of the points."""
    offsets = np.append(np.arange(0, len(xyz), _RUN), len(xyz))
    return Lines(xyz, offsets, offsets[:-1]).boxes


def _ground_of(layer: Features) -> np.ndarray:
    """Return the vertices (k, 3) of a layer that the ground is fitted to. A TIN counts only by its outer edges."""
    if not ROLES[layer.role].is_ground or layer.role == "tin":
        return layer.xyz[:0]
    return layer.xyz if layer.offsets is None else layer.xyz[~np.isnan(layer.xyz[:, 2])]


class Store:
    """The `pieces` of a map. Points without a stated error are given the `usual_error`, unless that is None."""

    def __init__(self, pieces: Iterable[Piece], usual_error: float | None = None) -> None:
        self.pieces, self._usual_error = tuple(pieces), usual_error
        self.boxes = np.reshape([piece.box for piece in self.pieces], (-1, 4))

    @property
    def point_count(self) -> int:
        """The number of its points, without the vertices of lines."""
        return sum(piece.vertices for piece in self.pieces if piece.is_points)

    @property
    def vertex_count(self) -> int:
        """The number of its points and of the vertices of those lines that give the ground's height."""
        return sum(piece.vertices for piece in self.pieces if len(piece.sample))

    @property
    def is_mostly_points(self) -> bool:
        """Whether most of those are points."""
        return 2 * self.point_count > self.vertex_count

    @property
    def has_mixed_errors(self) -> bool:
        """Whether some of its points have a stated error, and others have none."""
        return 0 < sum(piece.with_errors for piece in self.pieces if piece.is_points) < self.point_count

    def sample(self, most: int) -> np.ndarray:
        """Return about so many of the vertices (k, 3) that give the ground's height, evenly chosen, or all of them."""
        step = self.vertex_count // most + 1
        return np.concatenate([piece.every(step) for piece in self.pieces])

    def samples(self) -> list[Sample]:
        """Return the sample of each input."""
        return by_input(piece.sampled(sample_size(len(self.pieces))) for piece in self.pieces)

    def with_roles(self, *roles: str) -> Store:
        """Return the part of the store that has any of these `roles`."""
        return Store(piece for piece in self.pieces if piece.layer.role in roles)

    def layers(self) -> Iterator[Features]:
        """Yield each piece whole, one at a time."""
        return (piece.read() for piece in self.pieces)

    def clipped_lines(self, box: Bounds) -> list[Features]:
        """Return the stretches of the lines that lie in a `box`."""
        clipped = (layer.with_lines(layer.as_lines().clipped(*np.reshape(box, (2, 2)))) for layer in self.lines(box))
        return [layer for layer in clipped if len(layer.ids)]

    def points(
        self, boxes: ArrayLike, square: float = 0.0, keep: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> list[Features]:
        """Return the points in the `boxes` (k, 4), as a layer for each piece that has any.

        With a `square`, the points in each square of that side become one, as in `SquareMeans`. `keep` takes the
        positions (n, 2) of the resulting points, and returns a mask of those to keep.
        """
        layers: Iterable[Features] = self._read(boxes, is_points=True)
        if (usual := self._usual_error) is not None:
            layers = (replace(layer, errors=np.nan_to_num(layer.stated_errors(), nan=usual)) for layer in layers)
        if square:
            means = SquareMeans(square)
            for layer in layers:
                means.add(layer)
            layers = means.layers()
        if keep is not None:
            layers = (layer.select(keep(layer.xyz[:, :2])) for layer in layers)
        return [layer for layer in layers if len(layer.xyz)]

    def lines(self, boxes: ArrayLike) -> Iterator[Features]:
        """Yield the whole lines whose own boxes meet the `boxes` (k, 4), as a layer for each piece that has any."""
        return self._read(boxes, is_points=False)

    def _read(self, boxes: ArrayLike, is_points: bool) -> Iterator[Features]:
        for number in np.flatnonzero(meeting(self.boxes, boxes)):
            piece = self.pieces[number]
            if piece.is_points == is_points and len((layer := piece.read(boxes)).xyz):
                yield layer


def joined(layers: list[Features]) -> Features:
    """Return layers of points as one, which has the name of the first."""
    xyz, ids = (np.concatenate([getattr(layer, name) for layer in layers]) for name in ("xyz", "ids"))
    errors = np.concatenate([layer.stated_errors() for layer in layers])
    return replace(layers[0], xyz=xyz, ids=ids, errors=None if np.isnan(errors).all() else errors)


def save(path: Path, array: np.ndarray) -> None:
    """Write an array to `path`. The file appears only when it is whole, even if two workers write it at once."""
    partial = path.with_name(f"{path.name}.{np.random.default_rng().bytes(4).hex()}")
    try:
        with partial.open("wb") as file:
            np.save(file, array)
        partial.replace(path)
    except OSError as error:
        raise ScratchError(
            f"The temporary files in {path.parent} cannot be written: {error.strerror or error}. They need about 32 "
            "bytes a point and 8 a cell. Free some space, or write the output to another disk."
        ) from None


# Averaging dense points square by square while they are read, so that they are never all in memory.
#
# The result is that of `spacing.averaged` on all the points at once. The *squares* lie on multiples of their side.

#: The fields of a table of means, after x, y and z. They are the total weight, and the layer's number, the id and the
#: height of the point that stands for the square in warnings.
_WEIGHT, _LAYER, _ID, _OWN_HEIGHT = range(3, 7)
#: The least standard error. It gives points that are said to be exact a finite weight.
_MIN_ERROR = 1e-9


class SquareMeans:
    """The running means of the points in each square of this `side`.

    Either all the points have stated errors, by which they are weighted, or none has. A mean takes the id of the point
    that lies farthest above or below it, since that is the one to look up if the mean turns out to be a blunder. Only
    one such point is remembered for each square from one layer to the next.
    """

    def __init__(self, side: float) -> None:
        self._side, self._table = side, np.empty((7, 0))
        self._layers: list[Features] = []

    def add(self, layer: Features) -> None:
        """Include the points of a layer that has at least one."""
        errors = layer.stated_errors()
        weights = np.nan_to_num(np.maximum(errors, _MIN_ERROR) ** -2.0, nan=1.0)
        numbers = np.full(len(errors), len(self._layers))
        self._layers.append(layer.select(np.zeros(len(errors), bool)))
        rows = np.vstack([layer.xyz.T, weights, numbers, layer.ids, layer.xyz[:, 2]])
        self._table = self._reduced(np.hstack([self._table, self._reduced(rows)]))

    def layers(self) -> list[Features]:
        """Return the means, each in the layer of the point whose id it has."""
        found = []
        for number, layer in enumerate(self._layers):
            rows = self._table[:, self._table[_LAYER] == number]
            errors = None if layer.errors is None else rows[_WEIGHT] ** -0.5
            found.append(replace(layer, xyz=rows[:3].T.copy(), ids=rows[_ID].astype(np.int64), errors=errors))
        return found

    def _reduced(self, table: np.ndarray) -> np.ndarray:
        """Return the `table` (7, n) of points or means, with those in each square merged into one weighted mean."""
        squares = square_of_each(table.T, self._side)
        means, totals = averaged(table[:3].T, squares, table[_WEIGHT])
        mean_of = (np.cumsum(np.bincount(squares) > 0) - 1)[squares]
        misses, worst = np.abs(table[_OWN_HEIGHT] - means[mean_of, 2]), np.zeros(len(totals))
        np.maximum.at(worst, mean_of, misses)
        chosen, candidates = np.zeros(len(totals), int), np.flatnonzero(misses == worst[mean_of])
        chosen[mean_of[candidates]] = candidates
        reduced = table[:, chosen]
        reduced[:3], reduced[_WEIGHT] = means.T, totals
        return reduced
