"""Building the polygons of a boundary or of lakes from a layer, and reprojecting them into the DEM's CRS.

A part is one point, one line or one ring of a feature's geometry.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from ..crs import geography
from ..crs.datums import shift_caveats
from ..crs.systems import C, Systems, Transform
from ..geometry.boxes import bounds_of
from ..geometry.features import HOLE, OPEN, OUTLINE, PLAIN_SOURCE, Polygon
from ..geometry.lines import Lines
from ..geometry.places import Points
from ..geometry.regions import Area
from ..geometry.resample import densify
from ..options.inputs import InputOptions
from ..runtime.errors import InputError
from ..runtime.messages import Message
from ..runtime.notices import Caveat, Notice
from .heights import RawLayer, Reading, read_water, require_named_field
from .heights.build import LEVEL_TOLERANCE
from .vertical import HeightConversion, HeightSystem

#: Least number of segments into which a polygon's rings are split before reprojection, which bends straight edges.
OUTLINE_SEGMENTS = 200


@dataclass(frozen=True)
class PolygonLayer(Generic[C]):
    """A layer that may hold polygons: `raw` is the layer as it was read, and `crs` is the CRS that it states."""

    raw: RawLayer
    crs: C | None


@dataclass(frozen=True)
class PolygonReprojection(Generic[C]):
    """Reprojects polygons into the DEM's CRS.

    Attributes
    ----------
    target
        The DEM's CRS, or None if it has none.
    systems
        The projection library.
    source_crs
        The CRS that the user gave for the input data, if any.
    is_local
        Whether the user said that the coordinates are plain lengths, which are not tied to the Earth.
    height_system
        What the DEM's heights are in, to which the levels of lakes are converted.
    """

    target: C | None
    systems: Systems[C]
    source_crs: C | None
    is_local: bool
    height_system: HeightSystem[C] | None = None

    def reproject(
        self, name: str, layers: Iterable[PolygonLayer[C]], heights: InputOptions | None
    ) -> tuple[Polygon, ...]:
        """Return the polygons in the `layers` of the input called `name`, in the DEM's CRS.

        For lakes, `heights` holds the options by which their water levels are read. For a boundary it is None.
        Points and open lines are left out, and counted in a caveat of the first polygon.
        """
        layers = list(layers)
        polygons = [polygon for layer in layers for polygon in self._polygons(layer, heights)]
        if not polygons:
            raise InputError(f"{name} holds no polygons and no closed lines.")
        parts = sum(len(layer.raw.xyz if layer.raw.sizes is None else layer.raw.sizes) for layer in layers)
        if unused := parts - sum(len(polygon.rings) for polygon in polygons):
            what = "1 point or open line is" if unused == 1 else f"{unused:,} points or open lines are"
            message = f"{name}: {what} left out, as only polygons and closed lines enclose an area."
            caveat = Caveat(Notice("skipped", message, count=unused))
            polygons[0] = replace(polygons[0], caveats=(*polygons[0].caveats, caveat))
        return tuple(polygons)

    def _polygons(self, layer: PolygonLayer[C], heights: InputOptions | None) -> Iterator[Polygon]:
        """Yield the reprojected polygons of one layer."""
        outlines, owners = _outlines(layer, has_islands=heights is not None)
        if not outlines:
            return
        raw = _one_feature_each(layer.raw, outlines, owners)
        crs = self._crs_of(raw, layer.crs)
        transform = self.systems.between(crs, self.target)
        caveats = shift_caveats(raw.name, crs, self.target, raw.xyz, self.systems)
        z, source = np.full(len(raw.xyz), np.nan), PLAIN_SOURCE
        if heights is not None and heights.heights is not False:
            water = self._water(raw, crs, heights)
            z, source = water.layers[0].xyz[:, 2], water.source
            caveats += tuple(map(Caveat, water.notices))
        by_polygon = np.split(z, np.cumsum([sum(map(len, outline)) for outline in outlines])[:-1])
        for outline, own, number in zip(outlines, by_polygon, raw.ids.tolist(), strict=True):
            xyz = np.column_stack([np.concatenate(outline)[:, :2], own])
            rings = _transformed(
                Lines.of_sizes(xyz, np.array([*map(len, outline)]), np.arange(len(outline))), transform
            )
            if not np.isfinite(rings.xyz[:, :2]).all():
                raise InputError(f"{raw.name} lies outside the DEM's CRS. Check the CRS that it states.")
            # A change of datum tilts a lake a little, so it is the heights as they were read that tell a river.
            is_river = np.ptp(own) > 0 and np.ptp(outline[0][:, 2]) > LEVEL_TOLERANCE
            level, banks = None if is_river or np.isnan(own[0]) else float(own[0]), rings.xyz if is_river else None
            xy = tuple(map(np.ascontiguousarray, np.split(rings.xyz[:, :2], rings.offsets[1:-1])))
            yield Polygon(xy, level, caveats, banks=banks, name=raw.name, id=number, source=source)

    def _water(self, raw: RawLayer, crs: C | None, options: InputOptions) -> Reading:
        """Return what `read_water` does, in the unit and the datum of the DEM's heights."""
        if "z_field" in options.own:
            require_named_field([raw], options.z_field)
        water = read_water(raw, options)
        if self.height_system is None or np.isnan(water.layers[0].xyz[:, 2]).all():
            return water
        conversion = HeightConversion(self.target, True, self.systems, self.height_system)
        conversion.convert([(water, crs)])
        return replace(water, notices=tuple(conversion.notices))

    def _crs_of(self, raw: RawLayer, stated: C | None) -> C | None:
        """Return the CRS of the polygons, or None if they are taken to be in the DEM's CRS already.

        It is the CRS that they state, or else `source_crs`. A CRS in degrees is passed over if the coordinates are out
        of range for it.
        """
        may_be_degrees = geography.in_degree_range(raw.xyz).all()
        own = next((c for c in (stated, self.source_crs) if c and (may_be_degrees or not c.is_geographic)), None)
        # GeoJSON is in degrees by definition, but on a small site grid it is also a handy format for a boundary.
        lacks_target = self.target is None and own is not None and own.is_geographic and not self.is_local
        if lacks_target and geography.looks_like_degrees(np.column_stack([raw.xyz[:, :2], np.zeros(len(raw.xyz))])):
            raise InputError(
                Message(
                    "{name} is in degrees, but the data states no CRS. Give the data's with [[source_crs]].",
                    name=raw.name,
                )
            )
        return own


def _outlines(layer: PolygonLayer[C], has_islands: bool) -> tuple[list[list[np.ndarray]], list[int]]:
    """Return the rings of each polygon, outline first, and the index of the feature to which each polygon belongs.

    Closed lines count as polygons, because CAD drawings have no other kind. With `has_islands`, one that lies within
    another is a hole in it.
    """
    raw = layer.raw
    parts = [] if raw.sizes is None else np.split(raw.xyz, np.cumsum(raw.sizes)[:-1])
    outlines: list[list[np.ndarray]] = []
    owners, are_lines = [], []
    kinds = np.full(len(parts), OPEN) if raw.kinds is None else raw.kinds
    for index, (ring, kind) in enumerate(zip(parts, kinds, strict=True)):
        if kind == HOLE and outlines:
            outlines[-1].append(ring)
        elif kind == OUTLINE or (len(ring) > 3 and (ring[0, :2] == ring[-1, :2]).all()):
            outlines.append([ring])
            owners.append(index if raw.owners is None else int(raw.owners[index]))
            are_lines.append(kind != OUTLINE)
    islands = _islands(outlines, np.flatnonzero(are_lines)) if has_islands else {}
    for island, lake in islands.items():
        outlines[lake].append(outlines[island][0])
    order = [index for index in np.argsort(owners, kind="stable") if index not in islands]
    return [outlines[index] for index in order], [owners[index] for index in order]


def _islands(outlines: list[list[np.ndarray]], lines: np.ndarray) -> dict[int, int]:
    """Return the index of the lake around each island, among the `outlines` with the indexes `lines`.

    A line within an island is a lake again.
    """
    boxes = np.reshape([bounds_of(outlines[index]) for index in lines], (-1, 4))
    islands: dict[int, int] = {}
    by_size = np.argsort((boxes[:, :2] - boxes[:, 2:]).sum(axis=1), kind="stable")
    lines, boxes = lines[by_size], boxes[by_size] * (1, 1, -1, -1)
    for rank, index in enumerate(lines.tolist()):
        ring = Points(outlines[index][0][:, :2])
        larger = lines[:rank][(boxes[:rank] < boxes[rank]).all(axis=1)].tolist()
        around = (
            other for other in reversed(larger) if Area([Polygon((outlines[other][0][:, :2],))]).holds(ring).all()
        )
        if (lake := next(around, None)) is not None and lake not in islands:
            islands[index] = lake
    return islands


def _one_feature_each(raw: RawLayer, outlines: list[list[np.ndarray]], owners: list[int]) -> RawLayer:
    """Return a layer with each polygon as a feature, since the parts of a multipolygon may lie at different levels."""
    rings = [ring for outline in outlines for ring in outline]
    return RawLayer(
        raw.name,
        np.concatenate(rings),
        raw.ids[owners],
        sizes=np.array([len(ring) for ring in rings]),
        owners=np.repeat(np.arange(len(outlines)), [len(outline) for outline in outlines]),
        fields={title: values[owners] for title, values in raw.fields.items()},
    )


def _transformed(rings: Lines, transform: Transform | None) -> Lines:
    """Return the rings of one polygon transformed, with vertices added so that their edges can bend."""
    if transform is None:
        return rings
    rings = densify(rings, max(rings.lengths.sum() / OUTLINE_SEGMENTS, 1e-12))
    return replace(rings, xyz=transform(rings.xyz))
