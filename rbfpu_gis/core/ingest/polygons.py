"""The polygons of a boundary or of lakes, in the DEM's CRS."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np

from ..crs import geography
from ..crs.systems import C, Systems, Transform
from ..geometry.features import Polygon
from ..geometry.lines import Lines
from ..geometry.resample import densify
from ..options.reading import ReadOptions
from ..runtime.errors import InputError
from ..runtime.messages import Message
from .heights import RawLayer, lake_levels

#: What a part is: a point or a line, the outline of a polygon, or a hole in the outline before it.
OPEN, OUTLINE, HOLE = range(3)
#: Before reprojection an outline gets at least this many pieces, since its straight edges become curves.
OUTLINE_PIECES = 200


@dataclass(frozen=True)
class Shapes(Generic[C]):
    """A layer as it was read, the kind of each of its parts, and the CRS that it states."""

    raw: RawLayer
    kinds: np.ndarray
    crs: C | None


@dataclass(frozen=True)
class PolygonPlacing(Generic[C]):
    """Brings polygons into `target`, the DEM's CRS. `source_crs` and `is_local` are what the user said of the data."""

    target: C | None
    systems: Systems[C]
    source_crs: C | None
    is_local: bool

    def place(self, name: str, layers: Iterable[Shapes[C]], heights: ReadOptions | None) -> tuple[Polygon, ...]:
        """The polygons in the `layers` of the input `name`, with their water levels if `heights` says how to read."""
        polygons = tuple(polygon for layer in layers for polygon in self._polygons(layer, heights))
        if not polygons:
            raise InputError(f"{name} holds no polygons and no closed lines.")
        return polygons

    def _polygons(self, layer: Shapes[C], heights: ReadOptions | None) -> Iterator[Polygon]:
        outlines, owners = _outlines(layer)
        if not outlines:
            return
        raw = _one_feature_each(layer.raw, outlines, owners)
        levels = [None] * len(outlines) if heights is None else lake_levels(raw, heights)
        transform = self.systems.between(self._crs_of(raw, layer.crs), self.target)
        for outline, level in zip(outlines, levels, strict=True):
            rings = _moved([ring[:, :2] for ring in outline], transform)
            if not all(np.isfinite(ring).all() for ring in rings):
                raise InputError(f"{raw.name} lies outside the DEM's CRS. Check the CRS that it states.")
            yield Polygon(tuple(map(np.ascontiguousarray, rings)), level)

    def _crs_of(self, raw: RawLayer, stated: C | None) -> C | None:
        """The CRS that the polygons state, if their coordinates bear it out; else the data's; else None, the DEM's."""
        may_be_degrees = geography.in_degree_range(raw.xyz).all()
        own = next((c for c in (stated, self.source_crs) if c and (may_be_degrees or not c.is_geographic)), None)
        # GeoJSON is in degrees by definition, but on a small site grid it is also a handy format for a boundary.
        is_unplaced = self.target is None and own is not None and own.is_geographic and not self.is_local
        if is_unplaced and geography.looks_like_degrees(np.column_stack([raw.xyz[:, :2], np.zeros(len(raw.xyz))])):
            raise InputError(
                Message(
                    "{name} is in degrees, but the data states no CRS. Give the data's with [[source_crs]].",
                    name=raw.name,
                )
            )
        return own


def _outlines(layer: Shapes[C]) -> tuple[list[list[np.ndarray]], list[int]]:
    """Each polygon's rings, and its feature's position. Closed lines count as polygons, since CAD has no others."""
    raw = layer.raw
    parts = [] if raw.sizes is None else np.split(raw.xyz, np.cumsum(raw.sizes)[:-1])
    outlines: list[list[np.ndarray]] = []
    owners = []
    for index, (ring, kind) in enumerate(zip(parts, layer.kinds, strict=False)):
        if kind == HOLE and outlines:
            outlines[-1].append(ring)
        elif kind == OUTLINE or (len(ring) > 3 and (ring[0, :2] == ring[-1, :2]).all()):
            outlines.append([ring])
            owners.append(index if raw.owners is None else int(raw.owners[index]))
    return outlines, owners


def _one_feature_each(raw: RawLayer, outlines: list[list[np.ndarray]], owners: list[int]) -> RawLayer:
    """The polygons alone, each as a feature, since the parts of a multipolygon may lie at different levels."""
    rings = [ring for outline in outlines for ring in outline]
    return RawLayer(
        raw.name,
        np.concatenate(rings),
        raw.ids[owners],
        sizes=np.array([len(ring) for ring in rings]),
        owners=np.repeat(np.arange(len(outlines)), [len(outline) for outline in outlines]),
        fields={title: values[owners] for title, values in raw.fields.items()},
    )


def _moved(rings: list[np.ndarray], transform: Transform | None) -> list[np.ndarray]:
    if transform is None:
        return rings
    xyz = np.insert(np.concatenate(rings), 2, 0.0, axis=1)
    lines = Lines.of_sizes(xyz, np.array([len(ring) for ring in rings]), np.arange(len(rings)))
    perimeter = sum(lengths.sum() for lengths in np.split(lines.lengths, np.cumsum(lines.sizes - 1)[:-1]))
    lines = densify(lines, max(perimeter / OUTLINE_PIECES, 1e-12))
    return np.split(transform(lines.xyz)[:, :2], lines.offsets[1:-1])
