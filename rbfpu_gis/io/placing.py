"""Settle each layer's CRS and the DEM's, and bring the layers into the latter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, OptionError
from ..options.reading import ReadOptions
from ..terrain import geography
from ..terrain.features import Features
from ..terrain.heights import Reading, unit_notices
from ..terrain.notices import Notice
from . import crs as systems

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

#: A Mercator map is remarked on once its lengths are this many times those on the ground.
MERCATOR_STRETCH = 1.05
#: A layer without a CRS takes the other layers' if it lies within this many times their joint size of them.
NEIGHBOUR_EXTENTS = 2.0


@dataclass(frozen=True)
class Located:
    """A layer with heights, and the CRS that it states or is taken to have."""

    reading: Reading
    crs: CRS | None
    lon_lat: bool = False

    def sample(self, into: CRS | str | None = None) -> np.ndarray:
        """Some of its vertices, in its own CRS or in `into`."""
        points = geography.sample(self.reading.layers)
        systems.transform_in_place(points, systems.transformer(self.crs, into))
        return points[np.isfinite(points).all(axis=1)]


def parse_target(value: Any) -> CRS | None:
    """The CRS that the user asks of the DEM."""
    if value is None:
        return None
    crs = systems.parse_crs(value, "--crs")
    if crs.is_geographic:
        raise OptionError(
            f"--crs {systems.describe(crs)} is in degrees, and a DEM is made in lengths. Leave out --crs for a local "
            "projection, or give a projected CRS; gdalwarp can take the finished DEM to degrees. To say that the "
            "inputs are in degrees, use --source-crs."
        )
    return crs


def place(
    inputs: Sequence[Located], options: ReadOptions, target: CRS | None
) -> tuple[list[Features], CRS | None, list[Notice]]:
    """The layers in the DEM's CRS, that CRS, and all notices with their places in it."""
    notices: list[Notice] = []
    inputs = [_without_lost_fixes(item) for item in inputs]
    inputs = _with_source_crs(inputs, options.source_crs, notices)
    for item in inputs:
        if item.crs is not None or not systems.is_local(options.source_crs):
            notices += _check(item)
    inputs = _with_assumed_crs(inputs, target, notices)
    if target is None:
        target = _choose_target(inputs, options, notices)
    notices += unit_notices([item.reading for item in inputs], [systems.map_unit(item.crs) for item in inputs])
    layers: list[Features] = []
    for item in inputs:
        layers += _project(item, target, notices)
    return layers, target, notices


def _without_lost_fixes(item: Located) -> Located:
    geographic = item.lon_lat or (item.crs is not None and item.crs.is_geographic)
    results = [geography.drop_lost_fixes(features, geographic) for features in item.reading.layers]
    notices = (*item.reading.notices, *(notice for _, found in results for notice in found))
    return replace(item, reading=replace(item.reading, layers=tuple(kept for kept, _ in results), notices=notices))


def _with_source_crs(inputs: Sequence[Located], source_crs: Any, notices: list[Notice]) -> list[Located]:
    """--source-crs goes to the layers that need one; only if none does, it overrules what they state."""
    if source_crs is None:
        return [_as_lon_lat(item, notices) if item.crs is None and item.lon_lat else item for item in inputs]
    given = None if systems.is_local(source_crs) else systems.parse_crs(source_crs, "--source-crs")
    if given is not None and given.is_projected and not all(item.lon_lat for item in inputs):
        inputs = [_as_lon_lat(item, notices) if item.crs is None and item.lon_lat else item for item in inputs]
    needs = [item.crs is None or _is_contradicted(item) for item in inputs]
    result = []
    for item, needed in zip(inputs, needs, strict=True):
        overruled = needed or not any(needs)
        if not needed and item.crs is not None and (given is None or systems.transformer(item.crs, given)):
            outcome = "--source-crs overrules it" if overruled else "it keeps that, and --source-crs goes to the others"
            message = f"{item.reading.name} states its CRS ({systems.describe(item.crs)}); {outcome}."
            notices.append(Notice("source_crs", message, warning=overruled))
        result.append(replace(item, crs=given) if overruled else item)
    return result


def _as_lon_lat(item: Located, notices: list[Notice]) -> Located:
    message = f"{item.reading.name}: longitude and latitude are taken as WGS 84. Give --source-crs for another datum."
    notices.append(Notice("assumed_crs", message, warning=False))
    return replace(item, crs=systems.parse_crs(systems.WGS84, "--source-crs"))


def _is_contradicted(item: Located) -> bool:
    try:
        _check(item)
    except InputError:
        return True
    return False


def _check(item: Located) -> list[Notice]:
    name, points = item.reading.name, item.sample()
    if item.crs is None:
        return geography.check_unreferenced(name, points)
    if item.crs.is_geocentric:
        raise InputError(f"{name} is in geocentric coordinates ({item.crs.name}). Export it in a map's CRS.")
    if item.crs.is_geographic:
        geography.check_geographic(name, points, systems.describe(item.crs))
        return []
    centre, area = None, item.crs.area_of_use
    if area is not None and item.crs.is_projected:
        middle = np.median(points, axis=0, keepdims=True)
        centre = systems.transform_in_place(middle, systems.transformer(item.crs, item.crs.geodetic_crs))[
            0, :2
        ].tolist()
    return geography.check_projected(name, points, systems.describe(item.crs), centre, area.bounds if area else None)


def _with_assumed_crs(inputs: Sequence[Located], target: CRS | None, notices: list[Notice]) -> list[Located]:
    """Give a layer without a CRS that of the layers it lies among, or else the DEM's."""
    known = [item for item in inputs if item.crs is not None]
    if not known and target is None:
        message = "The inputs state no CRS, so the DEM has none. Give --source-crs to place it on a map."
        notices.append(Notice("no_crs", message, warning=False))
        return list(inputs)
    choices = [crs for crs in (*(item.crs for item in known), target) if crs is not None and not crs.is_geographic]
    result = []
    for item in inputs:
        if item.crs is None:
            crs = next((crs for crs in choices if not known or _lies_among(item, known, crs)), None)
            if crs is None:
                raise InputError(
                    f"{item.reading.name} states no CRS, and its coordinates do not match those of "
                    f"{known[0].reading.name}. Give its CRS with --source-crs, or, if x and y are swapped, --columns."
                )
            message = (
                f"{item.reading.name} states no CRS, and is taken to be in {systems.describe(crs)}. "
                "Give --source-crs if it is not."
            )
            notices.append(Notice("assumed_crs", message, warning=bool(known)))
            item = replace(item, crs=crs)
        result.append(item)
    return result


def _lies_among(item: Located, known: Sequence[Located], crs: CRS) -> bool:
    others = np.concatenate([other.sample(crs) for other in known])
    if not len(others):
        return False
    (low, high), (other_low, other_high) = (geography.core_bounds(points[:, :2]) for points in (item.sample(), others))
    gap = np.maximum(low - other_high, other_low - high).max()
    return bool(gap <= NEIGHBOUR_EXTENTS * ((high - low).max() + (other_high - other_low).max()))


def _choose_target(inputs: Sequence[Located], options: ReadOptions, notices: list[Notice]) -> CRS | None:
    """The first projected CRS among the inputs, or a local projection if all are in degrees."""
    for item in inputs:
        if item.crs is None:
            return None
        if not item.crs.is_geographic:
            notices += _mercator_notices(item, item.crs)
            # A vertical CRS would misstate heights that are scaled or turned over.
            return systems.horizontal(item.crs) if options.depth or options.z_scale != 1 else item.crs
    definition = _local_projection(inputs)
    crs = systems.parse_crs(definition, "--crs")
    message = f"The inputs are in degrees, so the DEM is made in {systems.describe(crs)}. Give --crs for another."
    if is_wide := not definition.startswith("EPSG"):
        message += " They span much of a continent: if they are really lengths, give --source-crs local."
    notices.append(Notice("projection", message, warning=is_wide))
    return crs


def _local_projection(inputs: Sequence[Located]) -> str:
    points = np.concatenate([item.sample(systems.WGS84) for item in inputs])
    points = points[geography.in_degree_range(points)]
    return geography.local_projection(points[:, 0], points[:, 1])


def _mercator_notices(item: Located, crs: CRS) -> list[Notice]:
    operation = systems.horizontal(crs).coordinate_operation
    if operation is None or "Pseudo Mercator" not in operation.method_name:
        return []
    stretch = 1 / np.cos(np.radians(np.median(item.sample(systems.WGS84)[:, 1])))
    if not stretch > MERCATOR_STRETCH:
        return []
    message = (
        f"{item.reading.name} is in Web Mercator, whose metres are {stretch:.2f} times those on the ground here, so "
        f'cell sizes and slopes in the DEM are off by as much. For true ones give --crs "{_local_projection([item])}".'
    )
    return [Notice("web_mercator", message)]


def _project(item: Located, target: CRS | None, notices: list[Notice]) -> list[Features]:
    how = systems.transformer(item.crs, target)
    notices += [_moved(notice, how) for notice in item.reading.notices]
    if how is None:
        return list(item.reading.layers)
    layers = []
    for features in item.reading.layers:
        if item.crs is not None and item.crs.is_geographic:
            features.xyz[~geography.in_degree_range(features.xyz), :2] = np.inf  # PROJ would wrap some of them
        systems.transform_in_place(features.xyz, how)
        placed = np.isfinite(features.xyz[:, 0]) & np.isfinite(features.xyz[:, 1])
        if target is not None and placed.mean() < 0.5:
            raise InputError(f"{features.name} lies outside {systems.describe(target)}. Check --source-crs and --crs.")
        features, dropped = geography.drop_unplaced(features, placed)
        layers.append(features)
        notices += dropped
    return layers


def _moved(notice: Notice, how: Transformer | None) -> Notice:
    if how is None or not notice.places:
        return notice
    moved = systems.transform_in_place(np.array([(spot.x, spot.y) for spot in notice.places]), how).tolist()
    places = (replace(spot, x=x, y=y) for spot, (x, y) in zip(notice.places, moved, strict=True) if np.isfinite(x + y))
    return replace(notice, places=tuple(places))
