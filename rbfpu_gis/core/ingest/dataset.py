"""Sorting the features of all layers by their roles, which are declared or guessed.

A contour is a line of constant height, its level. A breakline is any other line with heights: the slope of the ground
may change across it. An origin is a number that identifies one input feature among all the layers, so that a warning
can name it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..geometry.features import Features
from ..geometry.lines import NO_LINES, Lines
from ..geometry.merge import merge_lines
from ..geometry.triangles import Triangles
from ..options.roles import CONTOUR_ROLES, LINE_ROLES
from ..runtime.arrays import stack, take_rows
from ..runtime.errors import InputError
from ..runtime.messages import Message
from ..runtime.notices import Notice
from .chaining import chain_contours
from .origins import Origins

#: Relative difference within which two heights are equal. It allows for rounding to float32.
_SAME_HEIGHT = 2e-7
#: Least number of vertices for a level line to be a contour, in a layer that is mostly sloping lines. A shorter one is
#: probably level by chance.
_MIN_CONTOUR_VERTICES = 6
#: Greatest number of level rings that may be the edges of something built. More are probably a map.
_FEW_RINGS = 12
#: A segment is a straight side of a ring if it is over this fraction of its length. Contours bend sooner.
_SIDE_SHARE = 0.1


@dataclass(frozen=True)
class Dataset:
    """All the input data, in the DEM's CRS. Contours, breaklines and cliffs are merged by `merge_lines`.

    Attributes
    ----------
    points : (n, 3) float64
        The points.
    point_origins : (n,) int
        The origin of each point. The lines carry their own.
    contours, breaklines
        The lines that have a height at every vertex.
    origins
        Turns origins into names and standard errors.
    breaklines_2d
        The breaklines, and the stretches of breaklines, that have no heights. Their z is NaN.
    cliffs
        The lines across which the height may jump. Each has a height at every vertex, or NaN at every vertex.
    streams
        The streams as they were given, without repeated vertices, and with NaN for z where they have no height.
    sinks
        The hollows that drainage keeps: the closed rings of polygons, and points as lines of one vertex. Those that
        have heights are among the `points` and `breaklines` too.
    shores
        The shorelines as they were given, with NaN for z.
    faces
        The faces of a TIN as they were given, each as a closed ring.
    tin
        The triangles of those faces, once `tin.with_tin` has made them.
    roles
        What the layers were taken for: a "name", a "role", a "count" of points or lines, and whether it was "guessed".
    """

    points: np.ndarray
    point_origins: np.ndarray
    contours: Lines
    breaklines: Lines
    origins: Origins
    breaklines_2d: Lines = NO_LINES
    cliffs: Lines = NO_LINES
    streams: Lines = NO_LINES
    sinks: Lines = NO_LINES
    shores: Lines = NO_LINES
    faces: Lines = NO_LINES
    tin: Triangles | None = None
    roles: tuple[dict[str, Any], ...] = ()

    @property
    def lines(self) -> Lines:
        """The contours followed by the breaklines."""
        return Lines.concatenate([self.contours, self.breaklines])

    @property
    def has_errors(self) -> bool:
        """Whether any feature has a stated standard error."""
        return self.origins.errors is not None

    def errors_of(self, origins: np.ndarray) -> np.ndarray:
        """Return the standard error of the feature with each of the `origins`, or NaN where none is stated."""
        return np.full(len(origins), np.nan) if self.origins.errors is None else self.origins.errors[origins]

    def vertices(self) -> np.ndarray:
        """Return the points, the contours' vertices and the breaklines' vertices as one (n, 3) array."""
        return stack([self.points, self.contours.xyz, self.breaklines.xyz])

    def vertex_origins(self) -> np.ndarray:
        """Return the origin of each row of `vertices`."""
        lines = self.lines
        return np.concatenate([self.point_origins, lines.origins[lines.line]])

    def without(self, origins: np.ndarray) -> Dataset:
        """Return the data without the points, contours and breaklines that have these origins."""
        kept = ~np.isin(self.point_origins, origins)
        contours, breaklines = (
            lines.take(~np.isin(lines.origins, origins)) for lines in (self.contours, self.breaklines)
        )
        return replace(
            self,
            points=self.points[kept],
            point_origins=self.point_origins[kept],
            contours=contours,
            breaklines=breaklines,
        )

    def merged(self, lines: Lines, extent: float) -> Lines:
        """Return `lines` of this data as `merge_lines` merges them. Lines without heights are joined to each other."""
        errors_of = self.errors_of if self.has_errors else None
        flat = np.isnan(lines.levels)
        if not flat.any():
            return merge_lines(lines, extent, errors_of)
        without_heights = merge_lines(lines.take(flat).at_height(0.0), extent, errors_of).at_height(np.nan)
        return Lines.concatenate([merge_lines(lines.take(~flat), extent, errors_of), without_heights])


def sort_features(layers: Sequence[Features], mode: str) -> tuple[Dataset, list[Notice]]:
    """Sort the layers' features into a `Dataset`, and return it with notices of what was assumed.

    `mode` is the option ``contours``, which applies to the layers whose role is not declared. With "no" nothing is a
    contour. With "yes" every level line is one, and points are chained into contours. With "auto" the data decides.
    """
    layers, notices = with_chained_contours([layer for layer in layers if len(layer.xyz)], mode)
    if not any(np.isfinite(layer.xyz[:, 2]).any() for layer in layers if layer.role not in ("cliffs", "streams")):
        others = " Cliffs, streams, shorelines and lines without heights only shape other data." if layers else ""
        raise InputError("The inputs hold no point or line with a height." + others)
    origins = Origins(layers)
    parts = [_sort_layer(layer, start, mode) for layer, start in zip(layers, origins.starts, strict=False)]
    # Lines at a single level, such as a shore, have no contour interval and no ground between two levels.
    contours = Lines.concatenate([part.lines["contours"] for part in parts if "contours" in part.lines])
    contours.xyz[:, 2] = _merge_levels(contours.levels)[contours.line]
    one_level = len(np.unique(contours.levels)) < 2

    def gathered(kind: str) -> Lines:
        return Lines.concatenate([part.lines[kind] for part in parts if kind in part.lines])

    # The stretches of streams that have heights are also breaklines.
    streams = gathered("streams")
    known = ~np.isnan(streams.xyz[:, 2])
    measured_streams = streams.with_segments(known[streams.segments] & known[streams.segments + 1])
    breaklines = Lines.concatenate([gathered("breaklines"), measured_streams])
    if one_level:
        contours, breaklines = NO_LINES, Lines.concatenate([breaklines, contours])
    data = Dataset(
        stack([part.points for part in parts]),
        np.concatenate([part.point_origins for part in parts]),
        contours,
        breaklines,
        origins,
        streams=streams,
        sinks=gathered("sinks"),
        shores=gathered("shoreline"),
        faces=gathered("tin"),
        roles=_roles(layers, parts, one_level),
    )
    measured = [layer for layer in layers if layer.role not in ("cliffs", "streams", "shoreline")]
    extent = max(float(np.ptp(layer.xyz[:, axis])) for layer in measured for axis in (0, 1))
    data = replace(
        data,
        contours=data.merged(contours, extent),
        breaklines=data.merged(breaklines, extent),
        breaklines_2d=data.merged(gathered("breaklines_2d"), extent),
        cliffs=data.merged(gathered("cliffs"), extent),
    )
    return data, notices + (_level_ring_notices(data) if mode == "auto" else [])


def contour_mode(layer: Features, mode: str) -> str:
    """Return the value of the option ``contours`` for a layer: `mode`, unless the layer's role overrules it."""
    return mode if layer.role == "auto" else "yes" if layer.role in CONTOUR_ROLES else "no"


def with_declared_roles(layer: Features, mode: str) -> list[Features]:
    """Return a layer as layers of points, contours and breaklines that keep those roles in any part of them.

    `mode` is as for `sort_features`. Sinks are parted from the heights that they have. A layer of another role is
    returned as it is.
    """
    if layer.role not in ("auto", "points", "contours", "bands", "sinks"):
        return [layer]
    part, is_guessed = _sort_layer(layer, 0, mode), layer.role == "auto" or layer.is_role_guessed
    found: list[tuple[str, np.ndarray, np.ndarray | None, np.ndarray]] = [
        ("points", part.points, None, part.point_origins)
    ]
    found += [(role, lines.xyz, lines.offsets, lines.origins) for role, lines in part.lines.items()]
    layers = []
    for role, xyz, offsets, rows in found:
        ids, errors = take_rows((layer.ids, layer.errors), rows)
        role = "bands" if (layer.role, role) == ("bands", "contours") else role
        geometry: dict[str, Any] = {"xyz": xyz, "ids": ids, "offsets": offsets, "errors": errors, "part_kinds": None}
        layers.append(replace(layer, **geometry, role=role, is_role_guessed=is_guessed, caveats=()))
    return [each for each in layers if len(each.xyz)]


@dataclass(frozen=True)
class _SortedLayer:
    """The `points` (n, 3) of one layer with their origins, and its `lines` by their role, or as "breaklines_2d"."""

    points: np.ndarray
    point_origins: np.ndarray
    lines: dict[str, Lines]


def _sort_layer(layer: Features, start: int, mode: str) -> _SortedLayer:
    """Sort the features of one layer, whose first has the origin `start`."""
    if layer.role == "sinks":
        return _sort_sinks(layer, start)
    may_lack_heights = layer.role in LINE_ROLES
    if np.isinf(layer.xyz).any() or np.isnan(layer.xyz[:, :2] if may_lack_heights else layer.xyz).any():
        raise InputError(f"{layer.name} has coordinates that are not finite. Check its CRS and its geometry.")
    numbers = np.arange(start, start + len(layer.ids), dtype=np.int32)
    if layer.offsets is None and layer.role in ("cliffs", "streams", "shoreline"):
        return _SortedLayer(layer.xyz[:0], numbers[:0], {})
    if layer.offsets is None:
        known = ~np.isnan(layer.xyz[:, 2]) if may_lack_heights else slice(None)
        return _SortedLayer(layer.xyz[known], numbers[known], {})
    lines = Lines(layer.xyz, layer.offsets, numbers).take(np.diff(layer.offsets) > 0)
    if layer.role == "points":
        return _SortedLayer(lines.xyz, lines.origins[lines.line], {})
    if layer.role == "tin":
        return _SortedLayer(layer.xyz[:0], numbers[:0], {"tin": lines})
    lines = _without_repeated_vertices(lines)
    if layer.role in ("streams", "shoreline"):
        return _SortedLayer(layer.xyz[:0], numbers[:0], {layer.role: lines.take(lines.sizes > 1)})
    known = ~np.isnan(lines.xyz[:, 2])
    flat = NO_LINES
    if not known.all():
        flat = lines.with_segments(~(known[lines.segments] & known[lines.segments + 1])).at_height(np.nan)
        lines = lines.split_at_gaps(known)
    single, lines = lines.take(lines.sizes == 1), lines.take(lines.sizes > 1)
    if layer.role == "cliffs":
        return _SortedLayer(layer.xyz[:0], numbers[:0], {"cliffs": Lines.concatenate([lines, flat])})
    level = _are_contours(lines, contour_mode(layer, mode))
    if layer.role == "contours" and not level.all():
        raise _sloping_contours_error(layer, lines.take(~level), start)
    by_role = {"contours": lines.take(level), "breaklines": lines.take(~level), "breaklines_2d": flat}
    return _SortedLayer(single.xyz, single.origins, by_role)


def _sort_sinks(layer: Features, start: int) -> _SortedLayer:
    """Sort a layer of sinks. A point with a height is a spot height too, and an outline with heights a breakline."""
    measured = _sort_layer(replace(layer, role="breaklines"), start, "no")
    sinks = replace(
        layer.as_lines().at_height(np.nan), origins=np.arange(start, start + len(layer.ids), dtype=np.int32)
    )
    return replace(measured, lines={"breaklines": measured.lines.get("breaklines", NO_LINES), "sinks": sinks})


def _sloping_contours_error(layer: Features, sloping: Lines, start: int) -> InputError:
    """Return the error for a layer that is declared to be contours, but has the `sloping` lines."""
    z = sloping.xyz[: sloping.sizes[0], 2]
    return InputError(
        Message(
            "{name} is given as contours, but not all its lines are level: {label} {id} runs from {low:.6g} to "
            "{high:.6g}, and {count:,} slope in all. Name the field of the levels with [[z_field]], give sloping lines "
            "as [[breaklines]], or leave the role to be guessed.",
            name=layer.name,
            label=layer.id_label,
            id=layer.ids[sloping.origins[0] - start],
            low=z.min(),
            high=z.max(),
            count=len(sloping),
        )
    )


def _roles(layers: Sequence[Features], parts: Sequence[_SortedLayer], one_level: bool) -> tuple[dict[str, Any], ...]:
    """Return `Dataset.roles` for the `layers`, sorted into `parts`. With `one_level`, contours became breaklines."""
    counts: Counter[tuple[str, str, bool]] = Counter()
    for layer, part in zip(layers, parts, strict=True):
        contours = "bands" if layer.role == "bands" else "breaklines" if one_level else "contours"
        origins: dict[str, list[np.ndarray]] = {}
        for kind, lines in part.lines.items():
            role = {"contours": contours, "breaklines_2d": "breaklines"}.get(kind, kind)
            origins.setdefault(role, []).append(lines.origins)
        guessed = layer.role == "auto" or layer.is_role_guessed
        for role, found in origins.items():
            counts[layer.name, role, guessed] += len(np.unique(np.concatenate(found)))
        counts[layer.name, "points", guessed] += len(part.points)
    return tuple(
        {"name": name, "role": role, "count": count, "guessed": guessed}
        for (name, role, guessed), count in counts.items()
        if count
    )


def _level_ring_notices(data: Dataset) -> list[Notice]:
    """Return a note if all the contours are a few rings among other data, and were only guessed to be contours."""
    rings = data.contours
    guessed = {(entry["role"], entry["guessed"]) for entry in data.roles}.isdisjoint(
        [("contours", False), ("bands", False), ("bands", True)]
    )
    few = 0 < len(rings) <= min(_FEW_RINGS, len(data.points) + len(data.breaklines) - 1)
    if not (guessed and few and rings.closed.all()):
        return []
    message = Message(
        "{count} level rings are read as contours, so the ground inside them is rounded. If they are edges, as of a "
        "pad or a pond, give them as [[breaklines]].",
        count=len(rings),
    )
    places = data.origins.places(rings.origins, rings.xyz[rings.first])
    return [Notice("level_rings", message, places, len(rings), warning=False)]


def with_chained_contours(layers: list[Features], mode: str) -> tuple[list[Features], list[Notice]]:
    """Return the layers with any points that are the vertices of contours joined into lines, and notices of that."""
    out, notices = [], []
    for layer in layers:
        lines, rest = chain_contours(layer, contour_mode(layer, mode)) if layer.offsets is None else (None, layer)
        out += [part for part in (lines, rest) if part is not None and len(part.xyz)]
        if lines is not None and layer.role == "auto":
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
    if mode == "no":
        return np.zeros(len(lines), bool)
    z = lines.xyz[:, 2]
    level = np.maximum.reduceat(z, lines.first) - np.minimum.reduceat(z, lines.first) <= _SAME_HEIGHT * abs(
        lines.levels
    )
    if mode == "auto" and _are_built_edges(lines.take(level)):
        return np.zeros(len(lines), bool)
    if mode == "yes" or lines.sizes[level].sum() > lines.sizes[~level].sum():
        return level
    return level & (lines.sizes >= _MIN_CONTOUR_VERTICES)


def _are_built_edges(rings: Lines) -> bool:
    """Return whether some level lines are a few rings with straight sides, such as the top and the toe of a pad."""
    if not 0 < len(rings) <= _FEW_RINGS or not rings.closed.all():
        return False
    is_side = rings.lengths > _SIDE_SHARE * rings.line_lengths[rings.line[rings.segments]]
    return bool(rings.lengths[is_side].sum() > rings.lengths.sum() / 2)


def _merge_levels(levels: np.ndarray) -> np.ndarray:
    """Return the levels, with those that differ only by rounding replaced by the least of them."""
    distinct = np.unique(levels)
    kept = distinct[np.diff(distinct, prepend=-np.inf) > _SAME_HEIGHT * np.abs(distinct)]
    return kept[np.searchsorted(kept, levels, side="right") - 1]
