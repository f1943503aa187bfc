"""The points, lines and polygons of an input layer as plain arrays, in the form that every reader hands to the core."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..runtime.notices import Caveat
from .lines import Lines
from .resample import densify

#: The kind of a part that is a point or a line, and not a ring of a polygon.
OPEN = 0
#: The kind of a part that is the outer ring of a polygon.
OUTLINE = 1
#: The kind of a part that is a hole in the last outline before it.
HOLE = 2


@dataclass(frozen=True)
class HeightSource:
    """Where the heights of a layer came from, which says how far they can be trusted.

    Attributes
    ----------
    field
        The field that gave them, or None for the geometry's Z.
    trust
        They are "confirmed" by the user, "named" as heights, or "guessed" to be in a field that may hold other things.
    is_optional
        Whether the layer is one of several in a file, among which the user has not chosen.
    factor, offset
        What the values were multiplied by, and what was then added, as the user asked.
    keeps_zero
        Whether the user said that zero is a height.
    metre
        One metre in the unit of the DEM's heights, or None if nothing says what that is.
    """

    field: str | None = None
    trust: Literal["confirmed", "named", "guessed"] = "named"
    is_optional: bool = False
    factor: float = 1.0
    offset: float = 0.0
    keeps_zero: bool = False
    metre: float | None = None


#: The source of heights of which nothing more is known.
PLAIN_SOURCE = HeightSource()


@dataclass(frozen=True)
class Features:
    """The points, or the lines, of one layer, in the DEM's CRS and with heights that are positive up.

    The heights are finite if the role needs heights. Otherwise any vertex may have NaN.

    Attributes
    ----------
    name
        The layer's name in messages.
    xyz : (n, 3) float64
        The points, or the vertices of all lines, one line after another.
    ids : (n,) or (lines,) int
        For each point or line, the feature id or row number that the user can look up.
    offsets : (lines + 1,) int, or None for points
        Line ``i`` is ``xyz[offsets[i]:offsets[i + 1]]``. A polygon's ring is a line that ends where it starts.
    id_label
        What an id is called: "feature", "row" or "point".
    role
        What the layer says about the ground (see `options.roles`). A "tin" holds each face as a closed ring, and
        "bands" holds the contour lines that were taken from filled contour polygons.
    errors : like `ids`, float64, or None
        The standard error of each point or line, in the DEM's height unit, with NaN where none is stated.
    part_kinds : (lines,) int, or None if the layer has no polygons
        `OPEN`, `OUTLINE` or `HOLE` for each line.
    is_role_guessed
        Whether a `role` other than "auto" was guessed by the reader, and not declared by the user.
    caveats
        Warnings on the accuracy of its reprojection.
    is_supporting
        Whether it was given as a supporting input, which all the sheets of a batch share. The breaklines that a main
        input holds beside its points are not.
    source
        Where its heights came from.
    """

    name: str
    xyz: np.ndarray
    ids: np.ndarray
    offsets: np.ndarray | None = None
    id_label: str = "feature"
    role: str = "auto"
    errors: np.ndarray | None = None
    part_kinds: np.ndarray | None = None
    is_role_guessed: bool = False
    caveats: tuple[Caveat, ...] = ()
    is_supporting: bool = False
    source: HeightSource = PLAIN_SOURCE

    def vertex_ids(self) -> np.ndarray:
        """Return the id of the feature to which each row of `xyz` belongs."""
        return self.ids if self.offsets is None else np.repeat(self.ids, np.diff(self.offsets))

    def stated_errors(self) -> np.ndarray:
        """Return the `errors`, which are all NaN if the layer has none."""
        return np.full(len(self.ids), np.nan) if self.errors is None else self.errors

    def as_lines(self) -> Lines:
        """Return the features as `Lines` whose origins are their ids. A point becomes a line of one vertex."""
        return Lines(self.xyz, np.arange(len(self.xyz) + 1) if self.offsets is None else self.offsets, self.ids)

    def with_lines(self, lines: Lines) -> Features:
        """Return the same layer with other lines, whose origins are ids of this layer.

        Each line takes the error of the feature that it came from. `part_kinds` is kept only if the lines correspond
        one to one with the layer's own.
        """
        if np.array_equal(lines.origins, self.ids):
            return replace(self, xyz=lines.xyz, offsets=lines.offsets)
        errors = None
        if self.errors is not None:
            order = np.argsort(self.ids, kind="stable")
            errors = self.errors[order[np.searchsorted(self.ids, lines.origins, sorter=order)]]
        return replace(self, xyz=lines.xyz, ids=lines.origins, offsets=lines.offsets, errors=errors, part_kinds=None)

    def select(self, keep: np.ndarray) -> Features:
        """Return the points or whole lines for which the boolean `keep` is true."""
        if self.offsets is None:
            return _with_parts(self, keep, self.xyz[keep], None)
        lines = self.as_lines().take(keep)
        return _with_parts(self, keep, lines.xyz, lines.offsets)


def _with_parts(layer: Features, parts: np.ndarray, xyz: np.ndarray, offsets: np.ndarray | None) -> Features:
    """Return the layer with new geometry, whose points or lines come from those that `parts` selects."""
    errors, kinds = (None if values is None else values[parts] for values in (layer.errors, layer.part_kinds))
    return replace(layer, xyz=xyz, ids=layer.ids[parts], offsets=offsets, errors=errors, part_kinds=kinds)


@dataclass(frozen=True)
class LayerFacts:
    """What a report says of a layer: its numbers of `features` and `vertices`, and its range of heights or NaN."""

    name: str
    is_points: bool
    features: int
    vertices: int
    lowest: float
    highest: float

    @classmethod
    def of(cls, layer: Features) -> LayerFacts:
        z = layer.xyz[:, 2]
        return cls(layer.name, layer.offsets is None, len(layer.ids), len(z), np.fmin.reduce(z), np.fmax.reduce(z))

    def joined(self, other: LayerFacts) -> LayerFacts:
        """Return the facts of a layer that consists of this part and an `other`."""
        counts = self.features + other.features, self.vertices + other.vertices
        ends = np.fmin(self.lowest, other.lowest), np.fmax(self.highest, other.highest)
        return LayerFacts(self.name, self.is_points, *counts, *ends)


@dataclass(frozen=True)
class Polygon:
    """One polygon of a boundary or a lake, in the DEM's CRS.

    Attributes
    ----------
    rings : tuple of (n, 2) float64
        The closed outline, then its holes.
    height
        A lake's own water level, if it has one.
    caveats
        Warnings on its reprojection, and on the conversion of its level.
    error
        The standard error of that level.
    banks : (k, 3) float64, or None
        The vertices of a river's `rings`, with the heights of the water. A river has no `height`.
    name, id, source
        The name of its layer, the id of its feature, and where its heights came from.
    """

    rings: tuple[np.ndarray, ...]
    height: float | None = None
    caveats: tuple[Caveat, ...] = ()
    error: float = 0.0
    banks: np.ndarray | None = None
    name: str = "the lakes"
    id: int = 0
    source: HeightSource = PLAIN_SOURCE


def lake_layers(lakes: Sequence[Polygon]) -> list[Features]:
    """Return the outlines of the `lakes` as a layer of lines for each input, at their levels or else at NaN."""
    layers = []
    for name in dict.fromkeys(lake.name for lake in lakes):
        own = [lake for lake in lakes if lake.name == name]
        sizes = [len(lake.rings[0]) for lake in own]
        z = [
            np.full(size, lake.height, float) if lake.banks is None else lake.banks[:size, 2]
            for lake, size in zip(own, sizes, strict=True)
        ]
        xyz = np.column_stack([np.concatenate([lake.rings[0] for lake in own]), np.concatenate(z)])
        ids, offsets = np.array([lake.id for lake in own]), np.cumsum([0, *sizes])
        layers.append(Features(name, xyz, ids, offsets, role="lakes", is_supporting=True, source=own[0].source))
    return layers


def keep_vertices(features: Features, keep: np.ndarray) -> Features:
    """Return the features with only the vertices marked in `keep`.

    A line is cut where a vertex is removed, since nothing is known of its course there. A vertex that is left on its
    own stays, as a line of two equal vertices. The pieces of a ring are `OPEN`.
    """
    if keep.all():
        return features
    if features.offsets is None:
        return features.select(keep)
    lines = Lines(features.xyz, features.offsets, np.arange(len(features.ids)))
    runs = lines.split_at_gaps(keep)
    xyz = np.repeat(runs.xyz, np.where(runs.sizes == 1, 2, 1)[runs.line], axis=0)
    kept = _with_parts(features, runs.origins, xyz, np.concatenate([[0], np.cumsum(np.maximum(runs.sizes, 2))]))
    if kept.part_kinds is None:
        return kept
    return replace(kept, part_kinds=np.where(runs.sizes == lines.sizes[runs.origins], kept.part_kinds, OPEN))


def line_of_vertex(layer: Features) -> np.ndarray:
    """Return the index of the line, or of the point, to which each row of `xyz` belongs."""
    return layer.as_lines().line


def line_lengths(layer: Features) -> np.ndarray:
    """Return the length of each line on the map, or zero for each point."""
    return np.zeros(len(layer.ids)) if layer.offsets is None else layer.as_lines().line_lengths


def densified(layer: Features, step: float) -> Features:
    """Return the layer with no segment longer than `step`. A layer of points, or a step of zero, changes nothing."""
    return layer if layer.offsets is None or not step > 0 else layer.with_lines(densify(layer.as_lines(), step))
