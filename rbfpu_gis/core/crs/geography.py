"""Where on Earth the data is, as far as plain coordinates tell. `placing` does the transforming.

For each layer, in its own coordinates and in this order: `drop_lost_fixes`; then `check_geographic`,
`check_projected` or `check_unreferenced`, as its CRS is in degrees, projected or missing. Data in degrees is then
interpolated in the CRS that `local_projection` names.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.boxes import bounds_of
from ..geometry.features import Features, keep_vertices
from ..runtime.errors import InputError, LimitError
from ..runtime.messages import Message
from ..runtime.notices import Notice

#: Vertices that stand for a layer in these judgements. More would cost time and change nothing.
SAMPLE_SIZE = 20_000
#: The percentage at each end of a coordinate's range that may be strays, and does not count towards the extent.
STRAY_PERCENT = 2.0
#: Among no more points than this, none can be called a stray.
FEW = 10
#: The share of a layer in degrees that must be in range. Below it the CRS is wrong; above it the rest are bad rows.
IN_RANGE_SHARE = 0.9
#: (0, 0) is a lost fix if it is this many times the data's extent away. A site grid may well have its origin beside
#: the site, whereas no survey in degrees has a reason to visit the Gulf of Guinea.
LOST_FIX_EXTENTS, LOST_FIX_EXTENTS_IN_DEGREES = 3.0, 0.25
#: As metres, data of less than this extent would fit on a desk; as degrees it is a region.
DESK = 2.0
#: Ground does not rise this many times its own width, so the heights and the positions are in different units.
IMPOSSIBLE_RELIEF = 10.0
#: A site grid or a scaled data set starts near its origin; degrees are where they are. The extent must be below this
#: share of the distance from the origin, for data that fits on a desk and for data of impossible relief.
SMALL_SHARE, STEEP_SHARE = 0.1, 0.25
#: UTM serves up to this far from its central meridian, in degrees of arc: the scale is then 0.75% too large.
UTM_REACH = 7.0
#: UTM's own limits of latitude, and the latitude from which data too wide for it takes a polar projection.
UTM_NORTH, UTM_SOUTH, POLAR = 84.0, -80.0, 70.0
#: Degrees of arc from the centre that one map can hold: a stereographic scale has doubled there.
MAP_REACH = 90.0
#: Degrees by which data may lie outside its CRS's area of use unremarked, since zones are often stretched.
AREA_MARGIN = 5.0


def sample(layers: Sequence[Features]) -> np.ndarray:
    """At most about `SAMPLE_SIZE` vertices, evenly through the layers, as an (n, 3) array."""
    step = sum(len(layer.xyz) for layer in layers) // SAMPLE_SIZE + 1
    return np.concatenate([layer.xyz[::step] for layer in layers])


def core_bounds(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each column, but for strays."""
    if len(points) <= FEW:
        return points.min(axis=0), points.max(axis=0)
    low = np.percentile(points, STRAY_PERCENT, axis=0, method="higher")
    return low, np.percentile(points, 100 - STRAY_PERCENT, axis=0, method="lower")


def drop_lost_fixes(features: Features, geographic: bool = False) -> tuple[Features, list[Notice]]:
    """Leave out vertices at exactly (0, 0) if that is far from all others, as a GPS without a fix writes them."""
    at_origin = (features.xyz[:, 0] == 0) & (features.xyz[:, 1] == 0)
    count = int(np.count_nonzero(at_origin))
    if count == 0 or len(at_origin) - count < 3:
        return features, []
    others = features.xyz[~at_origin, :2]
    low, high = core_bounds(others[:: len(others) // SAMPLE_SIZE + 1])
    extents = LOST_FIX_EXTENTS_IN_DEGREES if geographic else LOST_FIX_EXTENTS
    if np.hypot(others[:, 0], others[:, 1]).min() <= extents * np.hypot(*(high - low)):
        return features, []
    ids = np.unique(features.vertex_ids()[at_origin])
    named = ", ".join(map(str, ids[:10])) + (", ..." if len(ids) > 10 else "")
    message = (
        f"{features.name}: {count} skipped at (0, 0), far from the rest, as a GPS without a fix writes them "
        f"({features.id_label} {named})."
    )
    return keep_vertices(features, ~at_origin), [Notice("lost_fix", message, count=count)]


def in_degree_range(xy: np.ndarray) -> np.ndarray:
    """Mark the rows that can be a longitude, from -360 to 360, and a latitude."""
    return (np.abs(xy[:, 0]) <= 360) & (np.abs(xy[:, 1]) <= 90)


def looks_like_degrees(xyz: np.ndarray) -> bool:
    """Whether positions without a CRS are far more likely longitudes and latitudes, in either order, than lengths.

    They must be in range, lie well away from the origin, and make no sense as lengths: either all would fit on a
    desk, or the ground would rise many times its own width.
    """
    low, high = core_bounds(xyz)
    if not _could_be_degrees(low, high):
        return False
    extent, distance = (high - low)[:2].max(), np.abs([low[:2], high[:2]]).max()
    if low[0] < -170 and high[0] > 170 and not np.any(np.abs(xyz[:, 0]) < 90):  # across the antimeridian
        extent = max(np.ptp(xyz[:, 0] % 360), high[1] - low[1])
    is_small = 0 < extent < min(DESK, SMALL_SHARE * distance)
    return bool(is_small or 0 < extent < min(STEEP_SHARE * distance, (high[2] - low[2]) / IMPOSSIBLE_RELIEF))


def check_unreferenced(name: str, xyz: np.ndarray) -> list[Notice]:
    """For a `sample` without a CRS: refuse it if it looks like degrees, and warn if it only may be."""
    low, high = core_bounds(xyz)
    if looks_like_degrees(xyz):
        raise InputError(
            Message(
                "{name} states no CRS, and its coordinates ({ranges}) look like degrees. Give "
                "[[source_crs EPSG:4326]] if they are longitude and latitude (with [[columns yxz]] if latitude comes "
                "first), or [[source_crs local]] if they are lengths.",
                name=name,
                ranges=_ranges(xyz),
            )
        )
    if _could_be_degrees(low, high) and high[2] - low[2] > IMPOSSIBLE_RELIEF * (high - low)[:2].max() > 0:
        message = Message(
            "{name}: the heights span far more than the positions do, which are read as lengths. If they are "
            "longitude and latitude, give [[source_crs EPSG:4326]].",
            name=name,
        )
        return [Notice("maybe_degrees", message)]
    return []


def check_geographic(name: str, xyz: np.ndarray, crs_name: str) -> None:
    """Refuse a `sample` whose CRS is in degrees while most of its coordinates cannot be."""
    if in_degree_range(xyz).mean() >= IN_RANGE_SHARE:
        return
    if in_degree_range(xyz[:, 1::-1]).mean() > 0.5:
        cure = Message(
            "If latitude comes first, give [[columns yxz]]; otherwise give the true CRS with [[source_crs]]."
        )
    else:
        cure = Message("Give the true CRS with [[source_crs]], or [[source_crs local]] for a site grid.")
    raise InputError(
        f"{name} is taken to be in degrees ({crs_name}), but its coordinates ({_ranges(xyz)}) cannot be. " + cure
    )


def check_projected(
    name: str, xyz: np.ndarray, crs_name: str, centre: Sequence[float] | None, area: Sequence[float] | None
) -> list[Notice]:
    """Refuse a `sample` in degrees that claims a projected CRS, and warn if it lies outside that CRS's area of use.

    `centre` is the longitude and latitude that the CRS gives the data's median, and `area` is west, south, east and
    north in degrees. Either may be None if it is not known.
    """
    if looks_like_degrees(xyz):
        raise InputError(
            Message(
                "{name} is taken to be in {crs_name}, but its coordinates ({ranges}) look like degrees. Give "
                "[[source_crs EPSG:4326]] if they are longitude and latitude; [[crs]] sets the CRS of the DEM.",
                name=name,
                crs_name=crs_name,
                ranges=_ranges(xyz),
            )
        )
    if centre is None or area is None:
        return []
    west, south, east, north = area
    width = east - west if east >= west else east - west + 360
    if np.isfinite(centre).all():
        within_longitudes = (centre[0] - west + AREA_MARGIN) % 360 <= width + 2 * AREA_MARGIN
        if within_longitudes and south - AREA_MARGIN <= centre[1] <= north + AREA_MARGIN:
            return []
    message = Message(
        "{name}: the coordinates ({ranges}) lie outside the area that {crs_name} is meant for. If the CRS is "
        "wrong, give [[source_crs]]; if x and y are swapped in a table, give [[columns]].",
        name=name,
        ranges=_ranges(xyz),
        crs_name=crs_name,
    )
    return [Notice("outside_crs", message)]


def drop_unplaced(features: Features, placed: np.ndarray) -> tuple[Features, list[Notice]]:
    """Keep the vertices marked in `placed`, and count the others: those for which the CRS has no place on Earth."""
    if placed.all():
        return features, []
    count = int(np.count_nonzero(~placed))
    ids = np.unique(features.vertex_ids()[~placed])
    message = (
        f"{features.name}: {count} skipped, at positions that its CRS cannot place "
        f"({features.id_label} {', '.join(map(str, ids[:10]))}{', ...' if len(ids) > 10 else ''})."
    )
    return keep_vertices(features, placed), [Notice("skipped", message, count=count)]


def local_projection(lon: np.ndarray, lat: np.ndarray) -> str:
    """A conformal CRS in metres for data at these WGS 84 degrees, as "EPSG:code" or as a PROJ string.

    It is the UTM zone of the data's middle; polar stereographic (UPS) near a pole; or, for data too wide for UTM,
    a stereographic projection about its middle. Longitudes may run from 0 to 360 or cross the antimeridian, and a
    few strays do not move the choice. Raises `LimitError` for data that covers more than a hemisphere.
    """
    radians = np.radians(lon)
    mean = np.degrees(np.arctan2(np.sin(radians).mean(), np.cos(radians).mean()))
    low, high = core_bounds(np.column_stack([mean + _wrapped(lon - mean), lat]))
    middle_lon, middle_lat = float(_wrapped((low[0] + high[0]) / 2)), float(low[1] + high[1]) / 2
    zone = int((middle_lon + 180) // 6) % 60 + 1
    off_meridian = np.radians(np.minimum(np.abs(_wrapped(lon - (6 * zone - 183))), 90))
    reach = np.degrees(np.arcsin(np.sin(off_meridian) * np.cos(np.radians(lat))))
    fits_utm = core_bounds(reach)[1] <= UTM_REACH and high[0] - low[0] < 90
    if fits_utm and UTM_SOUTH <= middle_lat <= UTM_NORTH:
        return f"EPSG:{(32600 if middle_lat >= 0 else 32700) + zone}"
    if abs(middle_lat) >= POLAR or (high[0] - low[0] > 180 and low[1] * high[1] > 0):
        return "EPSG:5041" if middle_lat > 0 else "EPSG:5042"
    here, middle = np.radians(lat), np.radians(middle_lat)
    cosine = np.sin(here) * np.sin(middle) + np.cos(here) * np.cos(middle) * np.cos(np.radians(lon - middle_lon))
    if core_bounds(cosine)[0] < np.cos(np.radians(MAP_REACH)):
        raise LimitError(
            Message(
                "The data covers more than a hemisphere, which no local projection holds. Give [[crs]], or, if the "
                "coordinates are really lengths, [[source_crs local]]."
            )
        )
    return f"+proj=stere +lat_0={middle_lat:.1f} +lon_0={middle_lon:.1f} +datum=WGS84 +units=m +no_defs"


def _wrapped(degrees: np.ndarray) -> np.ndarray:
    return (degrees + 180) % 360 - 180


def _could_be_degrees(low: np.ndarray, high: np.ndarray) -> bool:
    corners = np.array([low[:2], high[:2]])
    return bool(in_degree_range(corners).all() or in_degree_range(corners[:, ::-1]).all())


def _ranges(xyz: np.ndarray) -> str:
    west, south, east, north = bounds_of([xyz])
    return f"x {west:.8g} to {east:.8g}, y {south:.8g} to {north:.8g}"
