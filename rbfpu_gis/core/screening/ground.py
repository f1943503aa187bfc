"""Samples of the inputs, and the rough ground that some of them give, with which other heights can be compared.

An *input* is here all the layers that have one name, such as the points and the lines of one file. Its *sample* is a
bounded number of its vertices, evenly chosen, so that checks take the same time for a map of any size.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..geometry.boxes import Bounds, bounds_of, longer_side
from ..geometry.features import Features, densified
from ..geometry.places import Points
from ..geometry.regions import Hull
from ..runtime.notices import PLACES_IN_SUMMARY, Place

#: The most vertices in the sample of one layer, the most in those of all the layers, and the least in one all the same.
_MOST, _MOST_IN_ALL, _LEAST = 10_000, 50_000, 200
#: Lines with few vertices get more, so that their layer's longer side would have this many.
_ALONG_SIDE = 60
#: The number of vertices to which a plane is fitted for the ground at a place.
_NEIGHBOURS = 10
#: A place is close to those vertices if the nearest is at most this fraction as far off as the farthest.
_CLOSE = 0.6
#: The ground may lie this many steps between levels from the nearest contours, and so many RMS errors from a plane.
_STEPS, _PLANE_ERRORS = 1.5, 2.0


@dataclass(frozen=True)
class Sample:
    """Some vertices of a layer or an input, as a layer of `points` with the ids of their features.

    It stands for so many `vertices`, which are on lines if it `is_lines`. `level_length` is that of the level lines.
    """

    points: Features
    vertices: int
    is_lines: bool = False
    level_length: float = 0.0

    @classmethod
    def of(cls, layer: Features, most: int) -> Sample:
        """Return about the `most` vertices of a `layer` that has any, with its lowest and highest."""
        vertices, length = len(layer.xyz), 0.0
        if layer.offsets is not None and layer.role != "tin":
            lines, z = layer.as_lines(), layer.xyz[:, 2]
            lengths = lines.line_lengths
            length = float(lengths[np.maximum.reduceat(z, lines.first) == np.minimum.reduceat(z, lines.first)].sum())
            if vertices < most:
                layer = _with_more_vertices(
                    layer, max(lengths.sum() / most, longer_side(bounds_of([layer.xyz])) / _ALONG_SIDE)
                )
        z = layer.xyz[:, 2]
        rows = np.arange(0, len(z), len(z) // most + 1)
        if len(rows) < len(z):
            rows = np.union1d(rows, [np.argmax(z == end) for end in (np.fmin.reduce(z), np.fmax.reduce(z))])
        features = rows if layer.offsets is None else np.searchsorted(layer.offsets, rows, "right") - 1
        errors = None if layer.errors is None else layer.errors[features]
        points = replace(
            layer, xyz=layer.xyz[rows], ids=layer.ids[features], errors=errors, offsets=None, part_kinds=None
        )
        return cls(points, vertices, layer.offsets is not None, length)

    @property
    def name(self) -> str:
        return self.points.name

    @property
    def xyz(self) -> np.ndarray:
        return self.points.xyz

    @cached_property
    def box(self) -> Bounds:
        return bounds_of([self.xyz])

    @cached_property
    def step(self) -> float:
        """The usual step between its distinct heights: the interval of contours, and next to nothing for a survey."""
        levels = np.unique(self.xyz[~np.isnan(self.xyz[:, 2]), 2])
        return float(np.median(np.diff(levels))) if len(levels) > 1 else 0.0

    def select(self, keep: np.ndarray) -> Sample:
        return replace(self, points=self.points.select(keep))

    def places(self, rows: np.ndarray, details: Iterable[str]) -> tuple[Place, ...]:
        """Return a place for the first of these `rows` in each feature. There is one of the `details` for each row."""
        label, found = f"{self.name} {self.points.id_label}", dict[int, Place]()
        for row, detail in zip(rows[: 10 * PLACES_IN_SUMMARY].tolist(), details, strict=False):
            number = int(self.points.ids[row])
            x, y, _ = self.xyz[row].tolist()
            found.setdefault(number, Place(f"{label} {number}", x, y, detail))
        return tuple(found.values())[:PLACES_IN_SUMMARY]


def _with_more_vertices(layer: Features, step: float) -> Features:
    """Return a layer of lines with vertices at most a `step` apart. A new one has a height only on a level segment."""
    z = layer.xyz[:, 2]
    dense = densified(replace(layer, xyz=np.column_stack([layer.xyz[:, :2], np.arange(len(z))])), step)
    before, after = z[np.floor(dense.xyz[:, 2]).astype(int)], z[np.ceil(dense.xyz[:, 2]).astype(int)]
    return replace(dense, xyz=np.column_stack([dense.xyz[:, :2], np.where(before == after, before, np.nan)]))


def sample_size(layers: int) -> int:
    """Return the most vertices in the sample of each of so many `layers`."""
    return min(_MOST, max(_LEAST, _MOST_IN_ALL // max(1, layers)))


def key_of(layer: Features) -> Hashable:
    """Return what is the same for all the layers of one input. One file may be several inputs, in several roles."""
    return layer.name, layer.role if layer.is_supporting else "", layer.source


def samples_of(layers: Sequence[Features]) -> list[Sample]:
    """Return the sample of each input among the `layers`."""
    return by_input(Sample.of(layer, sample_size(len(layers))) for layer in layers if len(layer.xyz))


def by_input(samples: Iterable[Sample]) -> list[Sample]:
    """Return the `samples` of layers joined into one for each input."""
    groups = defaultdict(list)
    for sample in samples:
        groups[key_of(sample.points)].append(sample)
    return [group[0] if len(group) == 1 else _joined(group) for group in groups.values()]


def _joined(samples: list[Sample]) -> Sample:
    layers, largest = [sample.points for sample in samples], max(samples, key=lambda sample: sample.vertices)
    xyz, ids = np.concatenate([layer.xyz for layer in layers]), np.concatenate([layer.ids for layer in layers])
    points = replace(largest.points, xyz=xyz, ids=ids, errors=np.concatenate([each.stated_errors() for each in layers]))
    length = sum(sample.level_length for sample in samples)
    return Sample(points, sum(sample.vertices for sample in samples), largest.is_lines, length)


@dataclass(frozen=True)
class Estimate:
    """The ground at k places, as arrays (k,).

    Attributes
    ----------
    z, leeway
        Its height, and how far from that it may well be if there is data all around.
    nearest : (k, n)
        The heights of the nearest data.
    distance
        How far off the very nearest is.
    is_inside, is_close
        Whether the place lies in the data's convex hull, and whether it is as close to the data as that is to itself.
    """

    z: np.ndarray
    leeway: np.ndarray
    nearest: np.ndarray
    distance: np.ndarray
    is_inside: np.ndarray
    is_close: np.ndarray


class Ground:
    """The ground that some `samples` give, all of whose vertices `xyz` have heights."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.samples = samples
        # A TIN has each corner many times.
        parts = [np.unique(each.xyz, axis=0) if each.points.role == "tin" else each.xyz for each in samples]
        self.xyz = np.concatenate(parts)
        errors = [np.nan_to_num(np.fmax.reduce(each.points.stated_errors())) for each in samples]
        leeways = [_STEPS * each.step + _PLANE_ERRORS * error for each, error in zip(samples, errors, strict=True)]
        self._leeways = np.repeat(leeways, [len(part) for part in parts])
        self._tree = cKDTree(self.xyz[:, :2], balanced_tree=False)
        self.hull = Hull(self.xyz[:, :2])
        length = sum(each.level_length for each in samples if each.step)
        #: The usual distance between its contours, or 0.
        self._gap = max(self.hull.area / length, length / len(self.xyz)) if length > self.hull.extent else 0.0

    def at(self, xy: np.ndarray) -> Estimate:
        """Return the ground at the places `xy` (k, 2), from a plane through the nearest vertices."""
        distances, found = self._tree.query(xy, np.arange(1, min(_NEIGHBOURS, len(self.xyz)) + 1))
        heights, offsets = self.xyz[found, 2], self.xyz[found, :2] - xy[:, None]
        middle = offsets.mean(axis=1, keepdims=True)
        offsets, rises = offsets - middle, heights - heights.mean(axis=1, keepdims=True)
        spread = offsets.transpose(0, 2, 1) @ offsets
        # The plane stays level across vertices that lie on one line.
        spread += np.eye(2) * (0.01 * np.trace(spread, axis1=1, axis2=2) + 1e-12)[:, None, None]
        slopes = np.linalg.solve(spread, offsets.transpose(0, 2, 1) @ rises[:, :, None])
        errors = np.sqrt(np.mean((rises - (offsets @ slopes)[:, :, 0]) ** 2, axis=1))
        z = np.clip(heights.mean(axis=1) - (middle @ slopes)[:, 0, 0], heights.min(axis=1), heights.max(axis=1))
        nearest = distances[:, 0]
        is_close = (nearest <= _CLOSE * distances[:, -1]) & (found.shape[1] == _NEIGHBOURS)
        is_inside = self.hull.holds(Points(xy))
        is_close |= is_inside & (nearest <= self._gap)
        return Estimate(
            z, self._leeways[found].max(axis=1) + _PLANE_ERRORS * errors, heights, nearest, is_inside, is_close
        )
