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
from ..geometry.features import HOLE, OPEN, OUTLINE, Features, Polygon
from ..geometry.lines import Lines
from ..geometry.resample import densify
from ..options.inputs import InputOptions
from ..options.reading import ReadOptions
from ..runtime.errors import InputError
from ..runtime.messages import Message
from ..runtime.notices import Caveat, Notice
from .heights import RawLayer, Reading, lake_levels, require_named_field
from .heights.names import find_name, is_depth_name, is_height_name, unit_in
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
        self, name: str, layers: Iterable[PolygonLayer[C]], heights: ReadOptions | None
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

    def _polygons(self, layer: PolygonLayer[C], heights: ReadOptions | None) -> Iterator[Polygon]:
        """Yield the reprojected polygons of one layer."""
        outlines, owners = _outlines(layer)
        if not outlines:
            return
        raw = _one_feature_each(layer.raw, outlines, owners)
        if isinstance(heights, InputOptions) and "z_field" in heights.own:
            require_named_field([raw], heights.z_field)
        levels: list[float | None] = [None] * len(outlines) if heights is None else lake_levels(raw, heights)
        crs = self._crs_of(raw, layer.crs)
        transform = self.systems.between(crs, self.target)
        caveats = shift_caveats(raw.name, crs, self.target, raw.xyz, self.systems)
        if heights is not None:
            caveats += self._convert_levels(raw, crs, [outline[0][0] for outline in outlines], levels, heights)
        for outline, level in zip(outlines, levels, strict=True):
            rings = _transformed([ring[:, :2] for ring in outline], transform)
            if not all(np.isfinite(ring).all() for ring in rings):
                raise InputError(f"{raw.name} lies outside the DEM's CRS. Check the CRS that it states.")
            yield Polygon(tuple(map(np.ascontiguousarray, rings)), level, caveats)

    def _convert_levels(
        self, raw: RawLayer, crs: C | None, corners: list[np.ndarray], levels: list[float | None], options: ReadOptions
    ) -> tuple[Caveat, ...]:
        """Convert the lakes' `levels` in place, each as a point at its corner, and return what there is to say."""
        known = [at for at, level in enumerate(levels) if level is not None]
        if not known or self.height_system is None:
            return ()
        names = [name for wanted in options.z_field if (name := find_name(wanted, raw.fields))]
        names += [name for name in raw.fields if is_height_name(name) and not is_depth_name(name)]
        field = next(iter(names), None)
        xyz = np.array([(*corners[at][:2], levels[at]) for at in known])
        points = Features(raw.name, xyz, raw.ids[known], role="points")
        reading = Reading(raw.name, (points,), unit=unit_in(field or ""), field=field, options=options)
        conversion = HeightConversion(self.target, True, self.systems, self.height_system)
        conversion.convert([(reading, crs)])
        for at, level in zip(known, xyz[:, 2].tolist(), strict=True):
            levels[at] = level
        return tuple(map(Caveat, conversion.notices))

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


def _outlines(layer: PolygonLayer[C]) -> tuple[list[list[np.ndarray]], list[int]]:
    """Return the rings of each polygon, outline first, and the index of the feature to which each polygon belongs.

    Closed lines count as polygons, because CAD drawings have no other kind.
    """
    raw = layer.raw
    parts = [] if raw.sizes is None else np.split(raw.xyz, np.cumsum(raw.sizes)[:-1])
    outlines: list[list[np.ndarray]] = []
    owners = []
    kinds = np.full(len(parts), OPEN) if raw.kinds is None else raw.kinds
    for index, (ring, kind) in enumerate(zip(parts, kinds, strict=True)):
        if kind == HOLE and outlines:
            outlines[-1].append(ring)
        elif kind == OUTLINE or (len(ring) > 3 and (ring[0, :2] == ring[-1, :2]).all()):
            outlines.append([ring])
            owners.append(index if raw.owners is None else int(raw.owners[index]))
    order = np.argsort(owners, kind="stable")
    return [outlines[index] for index in order], sorted(owners)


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


def _transformed(rings: list[np.ndarray], transform: Transform | None) -> list[np.ndarray]:
    """Return the (n, 2) rings of one polygon transformed, with vertices added so that their edges can bend."""
    if transform is None:
        return rings
    xyz = np.insert(np.concatenate(rings), 2, 0.0, axis=1)
    lines = Lines.of_sizes(xyz, np.array([len(ring) for ring in rings]), np.arange(len(rings)))
    perimeter = sum(lengths.sum() for lengths in np.split(lines.lengths, np.cumsum(lines.sizes - 1)[:-1]))
    lines = densify(lines, max(perimeter / OUTLINE_SEGMENTS, 1e-12))
    return np.split(transform(lines.xyz)[:, :2], lines.offsets[1:-1])
