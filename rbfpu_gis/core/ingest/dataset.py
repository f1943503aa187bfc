"""Sorting the features of all layers into points, contours and breaklines.

A contour is a line of constant height, its level. A breakline is any other line with heights: the slope of the ground
may change across it. An origin is a number that identifies one input feature among all the layers, so that a warning
can name it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.features import Features
from ..geometry.lines import Lines
from ..geometry.merge import merge_lines
from ..runtime.arrays import stack
from ..runtime.errors import InputError
from ..runtime.messages import Message
from ..runtime.notices import MAX_PLACES, Notice, Place
from .chaining import chain_contours

#: Relative difference within which two heights are equal. It allows for rounding to float32.
_SAME_HEIGHT = 2e-7
#: Least number of vertices for a level line to be a contour, in a layer that is mostly sloping lines. A shorter one is
#: probably level by chance.
_MIN_CONTOUR_VERTICES = 6


class Origins:
    """Numbers the points and lines of all layers consecutively, and turns such an origin into a name for the user.

    ``starts[i]`` is the origin of the first feature of layer ``i``.
    """

    def __init__(self, layers: Sequence[Features]) -> None:
        self._names = [(layer.name, layer.id_label, layer.ids) for layer in layers]
        self.starts = np.cumsum([0, *(len(layer.ids) for layer in layers)])

    def label(self, origin: int) -> str:
        """Return the name by which the user can look up a feature, such as "survey.csv row 12"."""
        layer = int(np.searchsorted(self.starts, origin, side="right")) - 1
        name, id_label, ids = self._names[layer]
        return f"{name} {id_label} {ids[origin - self.starts[layer]]}"

    def places(self, origins: np.ndarray, xy: np.ndarray, details: Sequence[str] = ()) -> tuple[Place, ...]:
        """Return the places for a notice: the first `MAX_PLACES` features, each with its position and any detail."""
        return tuple(
            Place(self.label(origin), float(xy[k, 0]), float(xy[k, 1]), details[k] if details else "")
            for k, origin in enumerate(origins[:MAX_PLACES])
        )


@dataclass(frozen=True)
class Dataset:
    """All the input data, in the DEM's CRS.

    Attributes
    ----------
    points : (n, 3) float64
        The points.
    point_origins : (n,) int
        The origin of each point. The lines carry their own.
    contours, breaklines
        The lines, merged into a canonical form.
    origins
        Turns origins into names.
    """

    points: np.ndarray
    point_origins: np.ndarray
    contours: Lines
    breaklines: Lines
    origins: Origins

    @property
    def lines(self) -> Lines:
        """The contours followed by the breaklines."""
        return Lines.concatenate([self.contours, self.breaklines])

    def vertices(self) -> np.ndarray:
        """Return the points, the contours' vertices and the breaklines' vertices as one (n, 3) array."""
        return stack([self.points, self.contours.xyz, self.breaklines.xyz])

    def vertex_origins(self) -> np.ndarray:
        """Return the origin of each row of `vertices`."""
        lines = self.lines
        return np.concatenate([self.point_origins, lines.origins[lines.line]])

    def without(self, origins: np.ndarray) -> Dataset:
        """Return the data without the features that have these origins."""
        kept = ~np.isin(self.point_origins, origins)
        contours, breaklines = (
            lines.take(~np.isin(lines.origins, origins)) for lines in (self.contours, self.breaklines)
        )
        return Dataset(self.points[kept], self.point_origins[kept], contours, breaklines, self.origins)


def sort_features(layers: Sequence[Features], mode: str) -> tuple[Dataset, list[Notice]]:
    """Sort the layers' features into a `Dataset`, and return it with notices of what was assumed.

    `mode` is the option ``contours``. With "no" nothing is a contour. With "yes" every level line is one, and points
    are chained into contours. With "auto" the data decides.
    """
    layers, notices = _with_chained_contours([layer for layer in layers if len(layer.xyz)], mode)
    if not layers:
        raise InputError("The inputs hold no point or line with a height.")
    origins = Origins(layers)
    points, point_origins, contours, breaklines = [], [np.empty(0, np.int32)], [], []
    for layer, start in zip(layers, origins.starts, strict=False):
        if not np.isfinite(layer.xyz).all():
            raise InputError(f"{layer.name} has coordinates that are not finite. Check its CRS and its geometry.")
        numbers = np.arange(start, start + len(layer.ids), dtype=np.int32)
        if layer.offsets is None:
            points.append(layer.xyz)
            point_origins.append(numbers)
            continue
        lines = _without_repeated_vertices(Lines(layer.xyz, layer.offsets, numbers).take(np.diff(layer.offsets) > 0))
        is_point = lines.sizes == 1
        points.append(lines.xyz[lines.first[is_point]])
        point_origins.append(lines.origins[is_point])
        lines = lines.take(~is_point)
        level = np.zeros(len(lines), bool) if mode == "no" or layer.breaklines else _are_contours(lines, mode)
        contours.append(lines.take(level))
        breaklines.append(lines.take(~level))
    contour_lines = Lines.concatenate(contours)
    contour_lines.xyz[:, 2] = _merge_levels(contour_lines.levels)[contour_lines.line]
    # Lines at a single level, such as a shore, have no contour interval and no ground between two levels.
    if len(np.unique(contour_lines.levels)) < 2:
        contour_lines, breaklines = Lines.concatenate([]), [*breaklines, contour_lines]
    data = Dataset(stack(points), np.concatenate(point_origins), contour_lines, Lines.concatenate(breaklines), origins)
    extent = max(float(np.ptp(layer.xyz[:, axis])) for layer in layers for axis in (0, 1))
    return replace(
        data, contours=merge_lines(data.contours, extent), breaklines=merge_lines(data.breaklines, extent)
    ), notices


def _with_chained_contours(layers: list[Features], mode: str) -> tuple[list[Features], list[Notice]]:
    """Return the layers with any points that are the vertices of contours joined into lines, and notices of that."""
    out, notices = [], []
    for layer in layers:
        lines, rest = chain_contours(layer, mode) if layer.offsets is None else (None, layer)
        out += [part for part in (lines, rest) if part is not None and len(part.xyz)]
        if lines is not None:
            message = Message(
                "{name}: the points line up at {levels} heights, and are read as contours. If they are not, give "
                "[[contours no]].",
                name=layer.name,
                levels=len(np.unique(lines.xyz[:, 2])),
            )
            notices.append(Notice("loose_contours", message, count=len(lines.ids), warning=False))
    return out, notices


def _without_repeated_vertices(lines: Lines) -> Lines:
    """Return the lines without each vertex that has the same x and y as the one before it."""
    moved = np.ones(len(lines.xyz), bool)
    moved[1:] = (np.diff(lines.xyz[:, 0]) != 0) | (np.diff(lines.xyz[:, 1]) != 0)
    moved[lines.first] = True
    return lines.with_vertices(moved)


def _are_contours(lines: Lines, mode: str) -> np.ndarray:
    """Return a mask of the lines of one layer that are contours."""
    z = lines.xyz[:, 2]
    level = np.maximum.reduceat(z, lines.first) - np.minimum.reduceat(z, lines.first) <= _SAME_HEIGHT * abs(
        lines.levels
    )
    if mode == "yes" or lines.sizes[level].sum() > lines.sizes[~level].sum():
        return level
    return level & (lines.sizes >= _MIN_CONTOUR_VERTICES)


def _merge_levels(levels: np.ndarray) -> np.ndarray:
    """Return the levels, with those that differ only by rounding replaced by the least of them."""
    distinct = np.unique(levels)
    kept = distinct[np.diff(distinct, prepend=-np.inf) > _SAME_HEIGHT * np.abs(distinct)]
    return kept[np.searchsorted(kept, levels, side="right") - 1]
