"""Deciding the CRS of each input layer and of the DEM, and reprojecting the layers into the DEM's CRS.

The checks on the coordinates are in `crs.geography`, and the conversion of heights is in `ingest.vertical`. The
projection library is passed in as a `Systems`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np

from ..crs import geography
from ..crs.datums import shift_caveats
from ..crs.systems import WGS84, C, Systems, Transform
from ..geometry.boxes import bounds_of, gap_between, longer_side
from ..geometry.features import Features
from ..options.roles import LINE_ROLES
from ..runtime.errors import InputError
from ..runtime.messages import Message
from ..runtime.notices import Notice, PlaceArray
from .heights import Reading
from .vertical import HeightConversion, HeightSystem

#: Ratio of Web Mercator lengths to those on the ground above which the user is warned.
MAX_MERCATOR_SCALE = 1.05
#: Greatest gap between a layer without a CRS and the other layers at which it is taken to share their CRS, as a
#: multiple of the sum of the longer sides of their two bounding boxes.
NEIGHBOUR_EXTENTS = 2.0
#: Relative difference within which a file's unit is taken to be that of its CRS. Programs write "foot" for either
#: foot, and the two differ by two parts in a million.
SAME_MAP_UNIT = 1e-5


@dataclass
class LayerWithCrs(Generic[C]):
    """One input layer with its CRS.

    Attributes
    ----------
    reading
        The layer's features with their heights, in the layer's own coordinates.
    crs
        The CRS that the layer states or is taken to have, or None.
    lon_lat
        Whether the layer is a table whose columns are named longitude and latitude.
    has_own_crs
        Whether `crs` is the one that the user gave for this layer alone, which nothing overrules. None then stands for
        plain lengths.
    is_bare
        Whether the layer is geometry that cannot state a CRS, so that its lack of one says nothing.
    map_metres
        The length of the unit of its x and y, if its file states one apart from its CRS.
    """

    reading: Reading
    crs: C | None
    lon_lat: bool = False
    has_own_crs: bool = False
    is_bare: bool = False
    map_metres: float | None = None

    def factor_to(self, crs: C | None) -> float:
        """Return what its x and y must be multiplied by, if they are taken to be in a `crs`."""
        factor = self.map_metres / crs.unit_metres if self.map_metres and crs and crs.is_projected else 1.0
        return factor if abs(factor - 1) > SAME_MAP_UNIT else 1.0


@dataclass
class Reprojection(Generic[C]):
    """The reprojection of a group of layers into the DEM's CRS.

    Attributes
    ----------
    inputs
        The layers. Reprojecting them sets the `crs` of each to the one that it was taken to have.
    target
        The DEM's CRS. If it is None, reprojecting chooses one, and leaves None only if no layer has a CRS.
    systems
        The projection library.
    heights
        The unit and the vertical datum of the DEM's heights. If it is None, reprojecting chooses them.
    notices
        What was assumed or skipped, with places in the DEM's CRS. Reprojecting fills the list.
    """

    inputs: Sequence[LayerWithCrs[C]]
    target: C | None
    systems: Systems[C]
    heights: HeightSystem[C] | None = None
    notices: list[Notice] = field(default_factory=list)

    def reproject(self, source_crs: C | None, is_local: bool) -> list[Features]:
        """Decide and check each layer's CRS, choose the DEM's if need be, and return the layers in it.

        `source_crs` is the CRS that the user gave for the inputs, if any. `is_local` says that the coordinates are
        plain lengths, which are not tied to the Earth.
        """
        for item in self.inputs:
            _drop_lost_fixes(item)
        if source_crs is None:
            given_applies_to_lon_lat = is_local
        else:
            # A projected CRS is meant for the layers that are not in longitude and latitude, if there are any.
            given_applies_to_lon_lat = not source_crs.is_projected or all(
                item.lon_lat for item in self.inputs if not (item.has_own_crs or item.is_bare)
            )
        if not given_applies_to_lon_lat:
            self._assume_wgs84()
        if source_crs is not None or is_local:
            self._assign(source_crs)
        for item in self.inputs:
            if item.crs is not None or not (is_local or item.has_own_crs):
                self.notices += self._check(item)
        self._assume_missing()
        for item in self.inputs:
            self._convert_positions(item)
        is_given = self.target is not None
        conversion = HeightConversion(self.target or self._choose_target(), is_given, self.systems, self.heights)
        conversion.convert([(item.reading, item.crs) for item in self.inputs])
        self.target, self.heights = conversion.target, conversion.system
        self.notices += conversion.notices
        for item in self.inputs:
            if any(item.reading is reading for reading in conversion.negated):  # Advice on its sign no longer holds.
                notices = tuple(notice for notice in item.reading.notices if notice.code != "depth_sign")
                item.reading = replace(item.reading, notices=notices)
        map_metres = self.target.unit_metres if self.target and self.target.is_projected else None
        metres = (self.heights and self.heights.metres) or map_metres
        sources = [replace(item.reading.source, metre=1 / metres if metres else None) for item in self.inputs]
        pairs = zip(self.inputs, sources, strict=True)
        return [replace(layer, source=source) for item, source in pairs for layer in self._project(item)]

    def _sample(self, item: LayerWithCrs[C], into: C | None = None) -> np.ndarray:
        """Return an (n, 3) sample of the layer's vertices, in the CRS `into` if one is given.

        A vertex without a height gets that of the lowest, so that it adds nothing to the relief.
        """
        points = geography.sample(item.reading.layers)
        points[:, :2] *= item.factor_to(item.crs)
        points[np.isnan(points[:, 2]), 2] = np.nan_to_num(np.fmin.reduce(points[:, 2]))
        if transform := self.systems.between(item.crs, into):
            transform(points)
        return points[np.isfinite(points).all(axis=1)]

    def _assume_wgs84(self) -> None:
        """Give WGS 84 to each layer without a CRS whose columns are named longitude and latitude."""
        for item in self.inputs:
            if item.crs is None and item.lon_lat and not item.has_own_crs:
                item.crs, name = self.systems.named(WGS84), item.reading.name
                message = Message(
                    "{name}: longitude and latitude are taken as WGS 84. Give [[source_crs]] for another datum.",
                    name=name,
                )
                self.notices.append(Notice("assumed_crs", message, warning=False))

    def _assign(self, given: C | None) -> None:
        """Apply the CRS that the user gave, which is None for plain lengths.

        It goes to the layers that state no CRS, or state one that their coordinates contradict. Only if there are no
        such layers does it overrule the CRSs that the layers state.
        """
        option = Message("[[source_crs local]]") if given is None else Message("[[source_crs]]")
        inputs = [item for item in self.inputs if not item.has_own_crs]
        lacking_crs = [
            item for item in inputs if not item.is_bare and (item.crs is None or self._is_contradicted(item))
        ]
        for item in inputs:
            if item.is_bare or any(item is other for other in lacking_crs):
                item.crs = given
                continue
            if given is None or self.systems.between(item.crs, given):
                outcome = (
                    "it keeps that, and " + option + " goes to the others" if lacking_crs else option + " overrules it"
                )
                message = f"{item.reading.name} states its CRS ({item.crs}); " + outcome + "."
                self.notices.append(Notice("source_crs", message, warning=not lacking_crs))
            item.crs = item.crs if lacking_crs else given

    def _is_contradicted(self, item: LayerWithCrs[C]) -> bool:
        """Return whether the layer's coordinates cannot be in the CRS that it states."""
        try:
            self._check(item)
        except InputError:
            return True
        return False

    def _check(self, item: LayerWithCrs[C]) -> list[Notice]:
        """Raise an error if the layer's coordinates cannot be in its CRS, and return warnings if that is doubtful."""
        name, points, crs = item.reading.name, self._sample(item), item.crs
        if crs is None:
            return geography.check_unreferenced(name, points)
        if crs.is_geocentric:
            raise InputError(f"{name} is in geocentric coordinates ({crs}). Export it in a map's CRS.")
        if crs.is_geographic:
            geography.check_geographic(name, points, str(crs))
            return []
        centre = None
        if crs.area_of_use and (transform := self.systems.between(crs, crs.geographic)):
            centre = transform(np.median(points, axis=0, keepdims=True))[0, :2].tolist()
        return geography.check_projected(name, points, str(crs), centre, crs.area_of_use)

    def _assume_missing(self) -> None:
        """Give each layer without a CRS that of the layers among which it lies, or else the DEM's."""
        known = [item for item in self.inputs if item.crs is not None]
        choices = [crs for crs in (*(item.crs for item in known), self.target) if crs and not crs.is_geographic]
        if not known and not choices:
            message = Message("The inputs state no CRS, so the DEM has none. Give [[source_crs]] to place it on a map.")
            self.notices.append(Notice("no_crs", message, warning=False))
            return
        for item in [item for item in self.inputs if item.crs is None]:
            name = item.reading.name
            item.crs = next((crs for crs in choices if not known or self._lies_among(item, known, crs)), None)
            if item.crs is None:
                raise InputError(
                    Message(
                        "{name} states no CRS, and its coordinates do not match those of {other}. Give its CRS with "
                        "[[source_crs]], or, if x and y are swapped, [[columns]].",
                        name=name,
                        other=known[0].reading.name,
                    )
                )
            message = Message(
                "{name} states no CRS, and is taken to be in {crs}. Give [[source_crs]] if it is not.",
                name=name,
                crs=item.crs,
            )
            self.notices.append(Notice("assumed_crs", message, warning=bool(known) and not item.is_bare))

    def _lies_among(self, item: LayerWithCrs[C], known: Sequence[LayerWithCrs[C]], crs: C) -> bool:
        """Return whether `item`, if its coordinates are in `crs`, lies near the `known` layers."""
        others = np.concatenate([self._sample(other, crs) for other in known])[:, :2]
        if not len(others):
            return False
        own = self._sample(item) * item.factor_to(crs)
        own_box, other_box = (bounds_of([np.array(geography.trimmed_range(xy))]) for xy in (own, others))
        return gap_between(own_box, other_box) <= NEIGHBOUR_EXTENTS * (longer_side(own_box) + longer_side(other_box))

    def _convert_positions(self, item: LayerWithCrs[C]) -> None:
        """Convert the x and y of a layer whose file states their unit to the unit of its CRS, which is now settled."""
        if item.crs is None or (factor := item.factor_to(item.crs)) == 1:
            return
        for layer in item.reading.layers:
            layer.xyz[:, :2] *= factor
        notices = tuple(_transformed_notice(notice, lambda xy: factor * xy) for notice in item.reading.notices)
        item.reading, item.map_metres = replace(item.reading, notices=notices), None
        message = f"{item.reading.name}: its positions are read in {item.crs.unit_name}, the unit of {item.crs}."
        self.notices.append(Notice("converted_units", message, warning=False))

    def _choose_target(self) -> C | None:
        """Return the first projected CRS among the inputs, or a local projection if all are in degrees."""
        for item in self.inputs:
            if item.crs is None:
                return None
            if not item.crs.is_geographic:
                if item.crs.is_web_mercator:
                    self._remark_on_mercator(item)
                return item.crs
        definition = self._local_projection(self.inputs)
        crs = self.systems.named(definition)
        message = Message("The inputs are in degrees, so the DEM is made in {crs}. Give [[crs]] for another.", crs=crs)
        if is_wide := not definition.startswith("EPSG"):
            message += Message(" They span much of a continent: if they are really lengths, give [[source_crs local]].")
        self.notices.append(Notice("projection", message, warning=is_wide))
        return crs

    def _local_projection(self, inputs: Sequence[LayerWithCrs[C]]) -> str:
        """Return the definition of a projected CRS that suits the place where `inputs` lie."""
        points = np.concatenate([self._sample(item, self.systems.named(WGS84)) for item in inputs])
        lon, lat, _ = points[geography.in_degree_range(points)].T
        return geography.local_projection(lon, lat)

    def _remark_on_mercator(self, item: LayerWithCrs[C]) -> None:
        """Add a warning if Web Mercator distorts lengths noticeably at the layer's latitude."""
        latitude = np.median(self._sample(item, self.systems.named(WGS84))[:, 1])
        stretch = 1 / np.cos(np.radians(latitude))
        if stretch > MAX_MERCATOR_SCALE:
            message = Message(
                "{name} is in Web Mercator, whose metres are {stretch:.2f} times those on the ground here, so "
                'cell sizes and slopes in the DEM are off by as much. For true ones give [[crs "{crs}"]].',
                name=item.reading.name,
                stretch=stretch,
                crs=self._local_projection([item]),
            )
            self.notices.append(Notice("web_mercator", message))

    def _project(self, item: LayerWithCrs[C]) -> list[Features]:
        """Return one layer's features in the DEM's CRS, without the vertices that cannot be transformed."""
        transform = self.systems.between(item.crs, self.target)
        self.notices += [_transformed_notice(notice, transform) for notice in item.reading.notices]
        if transform is None:
            return list(item.reading.layers)
        layers = []
        caveats = shift_caveats(item.reading.name, item.crs, self.target, self._sample(item), self.systems)
        for features in item.reading.layers:
            if item.crs is not None and item.crs.is_geographic:
                # PROJ would wrap some coordinates that are out of range, instead of failing on them.
                features.xyz[~geography.in_degree_range(features.xyz), :2] = np.inf
            x, y, _ = transform(features.xyz).T
            transformed = np.isfinite(x) & np.isfinite(y)
            if transformed.mean() < 0.5:
                raise InputError(
                    Message(
                        "{name} lies outside {target}. Check [[source_crs]] and [[crs]].",
                        name=features.name,
                        target=self.target,
                    )
                )
            kept, dropped = geography.drop_untransformed(features, transformed)
            layers.append(replace(kept, caveats=caveats))
            self.notices += dropped
        return layers


def _drop_lost_fixes(item: LayerWithCrs[C]) -> None:
    """Remove from the layer the vertices at a placeholder such as (0, 0), which a GPS without a fix writes."""
    if any(layer.role in ("tin", *LINE_ROLES) for layer in item.reading.layers):
        return  # Such layers are drawn and not logged, and may well start at the origin of a site grid.
    is_geographic = item.lon_lat or (item.crs is not None and item.crs.is_geographic)
    kept, found = zip(*(geography.drop_lost_fixes(layer, is_geographic) for layer in item.reading.layers), strict=True)
    item.reading = replace(item.reading, layers=kept, notices=sum(map(tuple, found), item.reading.notices))


def _transformed_notice(notice: Notice, transform: Transform | None) -> Notice:
    """Return the notice with its places transformed, and without those that cannot be."""
    if transform is None or not notice.places:
        return notice
    if isinstance(places := notice.places, PlaceArray):
        xy = transform(places.xy.copy())
        keep = np.isfinite(xy).all(axis=1)
        return replace(notice, places=PlaceArray(places.prefix, places.ids[keep], xy[keep]))
    moved = zip(notice.places, transform(np.array([(spot.x, spot.y) for spot in notice.places])).tolist(), strict=True)
    return replace(notice, places=tuple(replace(spot, x=x, y=y) for spot, (x, y) in moved if np.isfinite(x + y)))
