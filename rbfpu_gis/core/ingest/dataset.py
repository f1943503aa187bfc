"""The layers' features sorted by what they mean: points, contours and breaklines."""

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

#: Heights within this share of their size are equal, as they are after a trip through float32.
_SAME_HEIGHT = 2e-7
#: Among sloping lines, a level one with fewer vertices than this is level by chance, and no contour.
_LEVEL_BY_CHANCE = 6


class Origins:
    """Numbers every point and line of the layers in a row, and turns those numbers into what the user can look up."""

    def __init__(self, layers: Sequence[Features]) -> None:
        self._names = [(layer.name, layer.id_label, layer.ids) for layer in layers]
        self.starts = np.cumsum([0, *(len(layer.ids) for layer in layers)])

    def label(self, origin: int) -> str:
        layer = int(np.searchsorted(self.starts, origin, side="right")) - 1
        name, id_label, ids = self._names[layer]
        return f"{name} {id_label} {ids[origin - self.starts[layer]]}"

    def places(self, origins: np.ndarray, xy: np.ndarray, details: Sequence[str] = ()) -> tuple[Place, ...]:
        return tuple(
            Place(self.label(origin), float(xy[k, 0]), float(xy[k, 1]), details[k] if details else "")
            for k, origin in enumerate(origins[:MAX_PLACES])
        )


@dataclass(frozen=True)
class Dataset:
    """`points` (n, 3) with their `point_origins` (n,), and the lines."""

    points: np.ndarray
    point_origins: np.ndarray
    contours: Lines
    breaklines: Lines
    origins: Origins

    @property
    def lines(self) -> Lines:
        return Lines.concatenate([self.contours, self.breaklines])

    def vertices(self) -> np.ndarray:
        return stack([self.points, self.contours.xyz, self.breaklines.xyz])

    def vertex_origins(self) -> np.ndarray:
        lines = self.lines
        return np.concatenate([self.point_origins, lines.origins[lines.line]])

    def without(self, origins: np.ndarray) -> Dataset:
        kept = ~np.isin(self.point_origins, origins)
        contours, breaklines = (
            lines.take(~np.isin(lines.origins, origins)) for lines in (self.contours, self.breaklines)
        )
        return Dataset(self.points[kept], self.point_origins[kept], contours, breaklines, self.origins)


def sort_features(layers: Sequence[Features], mode: str) -> tuple[Dataset, list[Notice]]:
    """`mode` is the option ``contours``."""
    layers, notices = _with_loose_contours([layer for layer in layers if len(layer.xyz)], mode)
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
        lines = _without_repeats(Lines(layer.xyz, layer.offsets, numbers).take(np.diff(layer.offsets) > 0))
        dots = lines.sizes == 1
        points.append(lines.xyz[lines.first[dots]])
        point_origins.append(lines.origins[dots])
        lines = lines.take(~dots)
        level = np.zeros(len(lines), bool) if mode == "no" or layer.breaklines else _are_contours(lines, mode)
        contours.append(lines.take(level))
        breaklines.append(lines.take(~level))
    traced = Lines.concatenate(contours)
    traced.xyz[:, 2] = _merge_levels(traced.levels)[traced.line]
    if len(np.unique(traced.levels)) < 2:  # One level, such as a shore, has no interval and bounds no band.
        traced, breaklines = Lines.concatenate([]), [*breaklines, traced]
    data = Dataset(stack(points), np.concatenate(point_origins), traced, Lines.concatenate(breaklines), origins)
    extent = max(float(np.ptp(layer.xyz[:, axis])) for layer in layers for axis in (0, 1))
    return replace(
        data, contours=merge_lines(data.contours, extent), breaklines=merge_lines(data.breaklines, extent)
    ), notices


def _with_loose_contours(layers: list[Features], mode: str) -> tuple[list[Features], list[Notice]]:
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


def _without_repeats(lines: Lines) -> Lines:
    moved = np.ones(len(lines.xyz), bool)
    moved[1:] = (np.diff(lines.xyz[:, 0]) != 0) | (np.diff(lines.xyz[:, 1]) != 0)
    moved[lines.first] = True
    return lines.with_vertices(moved)


def _are_contours(lines: Lines, mode: str) -> np.ndarray:
    z = lines.xyz[:, 2]
    level = np.maximum.reduceat(z, lines.first) - np.minimum.reduceat(z, lines.first) <= _SAME_HEIGHT * abs(
        lines.levels
    )
    if mode == "yes" or lines.sizes[level].sum() > lines.sizes[~level].sum():
        return level
    return level & (lines.sizes >= _LEVEL_BY_CHANCE)


def _merge_levels(levels: np.ndarray) -> np.ndarray:
    """Give levels that differ by rounding the least of their values."""
    distinct = np.unique(levels)
    kept = distinct[np.diff(distinct, prepend=-np.inf) > _SAME_HEIGHT * np.abs(distinct)]
    return kept[np.searchsorted(kept, levels, side="right") - 1]
