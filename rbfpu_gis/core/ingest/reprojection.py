"""Settle each layer's CRS and the DEM's, and bring the layers into the latter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np

from ..crs import geography
from ..crs.systems import WGS84, C, Systems, Transform
from ..geometry.boxes import bounds_of, gap_between, longer_side
from ..geometry.features import Features
from ..runtime.errors import InputError
from ..runtime.messages import Message
from ..runtime.notices import Notice
from .heights import Reading, unit_notices

#: A Mercator map is remarked on once its lengths are this many times those on the ground.
MERCATOR_STRETCH = 1.05
#: A layer without a CRS takes the other layers' if it lies within this many times their joint size of them.
NEIGHBOUR_EXTENTS = 2.0


@dataclass
class Located(Generic[C]):
    """A layer with heights, and the CRS that it states or is taken to have.

    `lon_lat` says that its columns are named longitude and latitude.
    """

    reading: Reading
    crs: C | None
    lon_lat: bool = False


@dataclass
class Placing(Generic[C]):
    """One group of layers on its way into `target`, the DEM's CRS, which `place` chooses if it is None.

    `place` also leaves each of the `inputs` with the CRS that it was taken to have.
    """

    inputs: Sequence[Located[C]]
    target: C | None
    systems: Systems[C]
    notices: list[Notice] = field(default_factory=list)

    def place(self, source_crs: C | None, is_local: bool, is_rescaled: bool) -> list[Features]:
        """The layers in the DEM's CRS. The places of the `notices` are in it too.

        `is_local` says that the coordinates are plain lengths, with no place on Earth. `is_rescaled` says that the
        heights are scaled or turned over, so that no vertical CRS holds for them.
        """
        for item in self.inputs:
            _drop_lost_fixes(item)
        if source_crs is None:
            covers_lon_lat = is_local
        else:  # a projected CRS is meant for the other layers, if there are any
            covers_lon_lat = not source_crs.is_projected or all(item.lon_lat for item in self.inputs)
        if not covers_lon_lat:
            self._assume_wgs84()
        if source_crs is not None or is_local:
            self._assign(source_crs)
        for item in self.inputs:
            if item.crs is not None or not is_local:
                self.notices += self._check(item)
        self._assume_missing()
        if self.target is None:
            self.target = self._choose_target(is_rescaled)
        map_units = [item.crs.map_unit if item.crs else None for item in self.inputs]
        self.notices += unit_notices([item.reading for item in self.inputs], map_units)
        return [features for item in self.inputs for features in self._project(item)]

    def _sample(self, item: Located[C], into: C | None = None) -> np.ndarray:
        points = geography.sample(item.reading.layers)
        if transform := self.systems.between(item.crs, into):
            transform(points)
        return points[np.isfinite(points).all(axis=1)]

    def _assume_wgs84(self) -> None:
        for item in self.inputs:
            if item.crs is None and item.lon_lat:
                item.crs, name = self.systems.named(WGS84), item.reading.name
                message = Message(
                    "{name}: longitude and latitude are taken as WGS 84. Give [[source_crs]] for another datum.",
                    name=name,
                )
                self.notices.append(Notice("assumed_crs", message, warning=False))

    def _assign(self, given: C | None) -> None:
        """The user's CRS goes to the layers that need one; only if none does, it overrules what they state."""
        flag = Message("[[source_crs local]]") if given is None else Message("[[source_crs]]")
        needy = [item for item in self.inputs if item.crs is None or self._is_contradicted(item)]
        for item in self.inputs:
            if any(item is other for other in needy):
                item.crs = given
                continue
            if given is None or self.systems.between(item.crs, given):
                outcome = "it keeps that, and " + flag + " goes to the others" if needy else flag + " overrules it"
                message = f"{item.reading.name} states its CRS ({item.crs}); " + outcome + "."
                self.notices.append(Notice("source_crs", message, warning=not needy))
            item.crs = item.crs if needy else given

    def _is_contradicted(self, item: Located[C]) -> bool:
        try:
            self._check(item)
        except InputError:
            return True
        return False

    def _check(self, item: Located[C]) -> list[Notice]:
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
        """Give a layer without a CRS that of the layers it lies among, or else the DEM's."""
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
            self.notices.append(Notice("assumed_crs", message, warning=bool(known)))

    def _lies_among(self, item: Located[C], known: Sequence[Located[C]], crs: C) -> bool:
        others = np.concatenate([self._sample(other, crs) for other in known])[:, :2]
        if not len(others):
            return False
        own_box, other_box = (bounds_of([np.array(geography.core_bounds(xy))]) for xy in (self._sample(item), others))
        return gap_between(own_box, other_box) <= NEIGHBOUR_EXTENTS * (longer_side(own_box) + longer_side(other_box))

    def _choose_target(self, is_rescaled: bool) -> C | None:
        """The first projected CRS among the inputs, or a local projection if all are in degrees."""
        for item in self.inputs:
            if item.crs is None:
                return None
            if not item.crs.is_geographic:
                if item.crs.is_web_mercator:
                    self._remark_on_mercator(item)
                return item.crs.horizontal if is_rescaled else item.crs
        definition = self._local_projection(self.inputs)
        crs = self.systems.named(definition)
        message = Message("The inputs are in degrees, so the DEM is made in {crs}. Give [[crs]] for another.", crs=crs)
        if is_wide := not definition.startswith("EPSG"):
            message += Message(" They span much of a continent: if they are really lengths, give [[source_crs local]].")
        self.notices.append(Notice("projection", message, warning=is_wide))
        return crs

    def _local_projection(self, inputs: Sequence[Located[C]]) -> str:
        points = np.concatenate([self._sample(item, self.systems.named(WGS84)) for item in inputs])
        lon, lat, _ = points[geography.in_degree_range(points)].T
        return geography.local_projection(lon, lat)

    def _remark_on_mercator(self, item: Located[C]) -> None:
        latitude = np.median(self._sample(item, self.systems.named(WGS84))[:, 1])
        stretch = 1 / np.cos(np.radians(latitude))
        if stretch > MERCATOR_STRETCH:
            message = Message(
                "{name} is in Web Mercator, whose metres are {stretch:.2f} times those on the ground here, so "
                'cell sizes and slopes in the DEM are off by as much. For true ones give [[crs "{crs}"]].',
                name=item.reading.name,
                stretch=stretch,
                crs=self._local_projection([item]),
            )
            self.notices.append(Notice("web_mercator", message))

    def _project(self, item: Located[C]) -> list[Features]:
        transform = self.systems.between(item.crs, self.target)
        self.notices += [_moved(notice, transform) for notice in item.reading.notices]
        if transform is None:
            return list(item.reading.layers)
        layers = []
        for features in item.reading.layers:
            if item.crs is not None and item.crs.is_geographic:
                features.xyz[~geography.in_degree_range(features.xyz), :2] = np.inf  # PROJ would wrap some of them
            x, y, _ = transform(features.xyz).T
            placed = np.isfinite(x) & np.isfinite(y)
            if placed.mean() < 0.5:
                raise InputError(
                    Message(
                        "{name} lies outside {target}. Check [[source_crs]] and [[crs]].",
                        name=features.name,
                        target=self.target,
                    )
                )
            kept, dropped = geography.drop_unplaced(features, placed)
            layers.append(kept)
            self.notices += dropped
        return layers


def _drop_lost_fixes(item: Located[C]) -> None:
    is_geographic = item.lon_lat or (item.crs is not None and item.crs.is_geographic)
    kept, found = zip(*(geography.drop_lost_fixes(layer, is_geographic) for layer in item.reading.layers), strict=True)
    item.reading = replace(item.reading, layers=kept, notices=sum(map(tuple, found), item.reading.notices))


def _moved(notice: Notice, transform: Transform | None) -> Notice:
    if transform is None or not notice.places:
        return notice
    moved = zip(notice.places, transform(np.array([(spot.x, spot.y) for spot in notice.places])).tolist(), strict=True)
    return replace(notice, places=tuple(replace(spot, x=x, y=y) for spot, (x, y) in moved if np.isfinite(x + y)))
