"""Checks that coordinates suit their CRS, and the choice of a projection for data in degrees.

These functions look only at the numbers. `ingest.reprojection` transforms the coordinates, and calls them for each
layer, in the layer's own coordinates and in this order:

1. `drop_lost_fixes`. A lost fix is the position (0, 0) that a GPS receiver writes when it does not know where it is.
2. `check_geographic`, `check_projected` or `check_unreferenced`, for a CRS in degrees, a projected CRS or none.
3. `local_projection`, if all the data is in degrees.

The extent of data is the longer side of its bounding box. A site grid is a local system of lengths that is not tied to
the Earth.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.boxes import bounds_of
from ..geometry.features import Features, keep_vertices
from ..runtime.errors import InputError, LimitError
from ..runtime.messages import Message
from ..runtime.notices import Notice

#: Number of vertices that represent a layer in these checks. More would cost time and not change the outcome.
SAMPLE_SIZE = 20_000
#: Percentage of the values at each end of a coordinate's range that `trimmed_range` ignores as possible outliers.
TRIM_PERCENT = 2.0
#: Up to this number of points, none is ignored, because there are too few to tell an outlier.
MAX_UNTRIMMED_POINTS = 10
#: Least fraction of a layer in degrees that must be valid longitudes and latitudes. Below it the CRS is taken to be
#: wrong, and above it the other vertices are taken to be bad rows.
IN_RANGE_SHARE = 0.9
#: Distance from the nearest other vertex beyond which (0, 0) is a lost fix, as a multiple of the diagonal of the data's
#: bounding box. It is large because a site grid may well have its origin beside the site.
LOST_FIX_EXTENTS = 3.0
#: The same distance for data in degrees. It is small because (0, 0) is then in the open sea, in the Gulf of Guinea.
LOST_FIX_EXTENTS_IN_DEGREES = 0.25
#: Greatest number of different placeholder positions in a layer. With more, they are the nodes of a regular grid.
MAX_PLACEHOLDERS = 3
#: Extent below which coordinates suggest degrees: 2 metres is too small for terrain, while 2 degrees is a region.
MAX_SMALL_EXTENT = 2.0
#: Greatest credible ratio of the range of heights to the extent. Above it, heights and positions are taken to be in
#: different units.
MAX_RELIEF_RATIO = 10.0
#: Data of a small extent is taken for degrees only if its extent is below this fraction of its distance from the
#: origin. A site grid or a rescaled data set starts near its origin, whereas longitudes and latitudes seldom do.
SMALL_EXTENT_RATIO = 0.1
#: The same fraction for data whose relief is beyond `MAX_RELIEF_RATIO`.
STEEP_EXTENT_RATIO = 0.25
#: Greatest distance from the central meridian at which UTM is used, in degrees of arc. Its scale is 0.75% too large
#: there.
UTM_MAX_OFFSET = 7.0
#: The northernmost latitude for which UTM is defined.
UTM_NORTH = 84.0
#: The southernmost latitude for which UTM is defined.
UTM_SOUTH = -80.0
#: Latitude, north or south, from which data that is too wide for UTM gets a polar projection.
POLAR_LATITUDE = 70.0
#: Greatest distance of the data from the centre of a stereographic projection, in degrees of arc. The scale has doubled
#: there.
STEREOGRAPHIC_RADIUS = 90.0
#: Degrees by which data may lie outside its CRS's area of use without a warning, since zones are often used beyond
#: their limits.
AREA_MARGIN = 5.0


def sample(layers: Sequence[Features]) -> np.ndarray:
    """Return an (n, 3) array of at most about `SAMPLE_SIZE` vertices, taken evenly through the layers."""
    step = sum(len(layer.xyz) for layer in layers) // SAMPLE_SIZE + 1
    return np.concatenate([layer.xyz[::step] for layer in layers])


def trimmed_range(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value of each column, ignoring `TRIM_PERCENT` of the values at each end."""
    if len(points) <= MAX_UNTRIMMED_POINTS:
        return points.min(axis=0), points.max(axis=0)
    low = np.percentile(points, TRIM_PERCENT, axis=0, method="higher")
    return low, np.percentile(points, 100 - TRIM_PERCENT, axis=0, method="lower")


def drop_lost_fixes(features: Features, geographic: bool = False) -> tuple[Features, list[Notice]]:
    """Return the features without the vertices whose position is a placeholder, and a notice for each such position.

    A placeholder lies far from all other vertices. It is (0, 0), or one whole number that is repeated as both x and y,
    such as -9999. `geographic` says that the coordinates are in degrees.
    """
    x, y = features.xyz[:, 0], features.xyz[:, 1]
    diagonal = x[x == y]
    codes, counts = np.unique(diagonal[diagonal == np.round(diagonal)], return_counts=True)
    codes = codes[(codes == 0) | ((counts > 1) & (features.offsets is None))]  # Rings repeat their first vertex.
    if not 0 < len(codes) <= MAX_PLACEHOLDERS:
        return features, []
    others = features.xyz[~((x == y) & np.isin(x, codes)), :2]
    if len(others) < 3:
        return features, []
    low, high = trimmed_range(others[:: len(others) // SAMPLE_SIZE + 1])
    reach = (LOST_FIX_EXTENTS_IN_DEGREES if geographic else LOST_FIX_EXTENTS) * np.hypot(*(high - low))
    lost, notices = np.zeros(len(x), bool), []
    for code in codes[[np.hypot(*(others - code).T).min() > reach for code in codes]] + 0.0:
        here = (x == code) & (y == code)
        lost |= here
        ids, count = np.unique(features.vertex_ids()[here]), int(np.count_nonzero(here))
        named = ", ".join(map(str, ids[:10])) + (", ..." if len(ids) > 10 else "")
        message = (
            f"{features.name}: {count} skipped at ({code:.0f}, {code:.0f}), far from the rest, as a GPS without a fix "
            f"writes them ({features.id_label} {named})."
        )
        notices.append(Notice("lost_fix", message, count=count))
    return keep_vertices(features, ~lost), notices


def in_degree_range(xy: np.ndarray) -> np.ndarray:
    """Return a mask of the rows whose x can be a longitude, from -360 to 360, and whose y can be a latitude."""
    return (np.abs(xy[:, 0]) <= 360) & (np.abs(xy[:, 1]) <= 90)


def looks_like_degrees(xyz: np.ndarray) -> bool:
    """Return whether positions are far more likely to be longitudes and latitudes, in either order, than lengths.

    They must be in range, lie well away from the origin, and make no sense as lengths: either their extent is too small
    for terrain, or the heights span many times that extent.
    """
    low, high = trimmed_range(xyz)
    if not _could_be_degrees(low, high):
        return False
    extent, distance = (high - low)[:2].max(), np.abs([low[:2], high[:2]]).max()
    if low[0] < -170 and high[0] > 170 and not np.any(np.abs(xyz[:, 0]) < 90):  # across the antimeridian
        extent = max(np.ptp(xyz[:, 0] % 360), high[1] - low[1])
    is_small = 0 < extent < min(MAX_SMALL_EXTENT, SMALL_EXTENT_RATIO * distance)
    return bool(is_small or 0 < extent < min(STEEP_EXTENT_RATIO * distance, (high[2] - low[2]) / MAX_RELIEF_RATIO))


def check_unreferenced(name: str, xyz: np.ndarray) -> list[Notice]:
    """Check a `sample` of a layer that has no CRS: raise an error if it looks like degrees, and warn if it may be."""
    low, high = trimmed_range(xyz)
    if looks_like_degrees(xyz):
        raise InputError(
            Message(
                "{name} states no CRS, and its coordinates ({ranges}) look like degrees. Give "
                "[[source_crs EPSG:4326]] if they are longitude and latitude (with [[columns yxz]] if latitude comes "
                "first), or [[source_crs local]] if they are lengths.",
                name=name,
                ranges=_describe_ranges(xyz),
            )
        )
    if _could_be_degrees(low, high) and high[2] - low[2] > MAX_RELIEF_RATIO * (high - low)[:2].max() > 0:
        message = Message(
            "{name}: the heights span far more than the positions do, which are read as lengths. If they are "
            "longitude and latitude, give [[source_crs EPSG:4326]].",
            name=name,
        )
        return [Notice("maybe_degrees", message)]
    return []


def check_geographic(name: str, xyz: np.ndarray, crs_name: str) -> None:
    """Check a `sample` of a layer whose CRS is in degrees: raise an error if too much of it is out of range."""
    if in_degree_range(xyz).mean() >= IN_RANGE_SHARE:
        return
    if in_degree_range(xyz[:, 1::-1]).mean() > 0.5:
        cure = Message(
            "If latitude comes first, give [[columns yxz]]; otherwise give the true CRS with [[source_crs]]."
        )
    else:
        cure = Message("Give the true CRS with [[source_crs]], or [[source_crs local]] for a site grid.")
    raise InputError(
        f"{name} is taken to be in degrees ({crs_name}), but its coordinates ({_describe_ranges(xyz)}) cannot be. "
        + cure
    )


def check_projected(
    name: str, xyz: np.ndarray, crs_name: str, centre: Sequence[float] | None, area: Sequence[float] | None
) -> list[Notice]:
    """Check a `sample` of a layer whose CRS is projected.

    Raises an error if the coordinates look like degrees, and returns a warning if they lie outside the CRS's area of
    use. `centre` is the longitude and latitude of the data's median in that CRS, and `area` is the area of use as west,
    south, east and north in degrees. Either may be None if it is not known.
    """
    if looks_like_degrees(xyz):
        raise InputError(
            Message(
                "{name} is taken to be in {crs_name}, but its coordinates ({ranges}) look like degrees. Give "
                "[[source_crs EPSG:4326]] if they are longitude and latitude; [[crs]] sets the CRS of the DEM.",
                name=name,
                crs_name=crs_name,
                ranges=_describe_ranges(xyz),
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
        ranges=_describe_ranges(xyz),
        crs_name=crs_name,
    )
    return [Notice("outside_crs", message)]


def drop_untransformed(features: Features, transformed: np.ndarray) -> tuple[Features, list[Notice]]:
    """Return the features with only the vertices marked in `transformed`, and a notice that counts the others."""
    if transformed.all():
        return features, []
    count = int(np.count_nonzero(~transformed))
    ids = np.unique(features.vertex_ids()[~transformed])
    message = (
        f"{features.name}: {count} skipped, at positions that its CRS cannot place "
        f"({features.id_label} {', '.join(map(str, ids[:10]))}{', ...' if len(ids) > 10 else ''})."
    )
    return keep_vertices(features, transformed), [Notice("skipped", message, count=count)]


def local_projection(lon: np.ndarray, lat: np.ndarray) -> str:
    """Choose a conformal CRS in metres for data at these WGS 84 degrees. Return its "EPSG:code" or PROJ string.

    It is the UTM zone of the data's middle; polar stereographic (UPS) near a pole; or, for data too wide for UTM, a
    stereographic projection about its middle. Longitudes may run from 0 to 360 or cross the antimeridian, and a few
    outliers do not change the choice. Raises `LimitError` for data that covers more than a hemisphere.
    """
    radians = np.radians(lon)
    mean = np.degrees(np.arctan2(np.sin(radians).mean(), np.cos(radians).mean()))
    low, high = trimmed_range(np.column_stack([mean + _wrapped(lon - mean), lat]))
    middle_lon, middle_lat = float(_wrapped((low[0] + high[0]) / 2)), float(low[1] + high[1]) / 2
    zone = int((middle_lon + 180) // 6) % 60 + 1
    off_meridian = np.radians(np.minimum(np.abs(_wrapped(lon - (6 * zone - 183))), 90))
    offset = np.degrees(np.arcsin(np.sin(off_meridian) * np.cos(np.radians(lat))))
    fits_utm = trimmed_range(offset)[1] <= UTM_MAX_OFFSET and high[0] - low[0] < 90
    if fits_utm and UTM_SOUTH <= middle_lat <= UTM_NORTH:
        return f"EPSG:{(32600 if middle_lat >= 0 else 32700) + zone}"
    if abs(middle_lat) >= POLAR_LATITUDE or (high[0] - low[0] > 180 and low[1] * high[1] > 0):
        return "EPSG:5041" if middle_lat > 0 else "EPSG:5042"
    here, middle = np.radians(lat), np.radians(middle_lat)
    cosine = np.sin(here) * np.sin(middle) + np.cos(here) * np.cos(middle) * np.cos(np.radians(lon - middle_lon))
    if trimmed_range(cosine)[0] < np.cos(np.radians(STEREOGRAPHIC_RADIUS)):
        raise LimitError(
            Message(
                "The data covers more than a hemisphere, which no local projection holds. Give [[crs]], or, if the "
                "coordinates are really lengths, [[source_crs local]]."
            )
        )
    return f"+proj=stere +lat_0={middle_lat:.1f} +lon_0={middle_lon:.1f} +datum=WGS84 +units=m +no_defs"


def _wrapped(degrees: np.ndarray) -> np.ndarray:
    """Return the same longitudes in the range from -180 to 180."""
    return (degrees + 180) % 360 - 180


def _could_be_degrees(low: np.ndarray, high: np.ndarray) -> bool:
    """Return whether both corners of a box are valid longitudes and latitudes, in either order."""
    corners = np.array([low[:2], high[:2]])
    return bool(in_degree_range(corners).all() or in_degree_range(corners[:, ::-1]).all())


def _describe_ranges(xyz: np.ndarray) -> str:
    """Return the ranges of x and y as text for a message."""
    west, south, east, north = bounds_of([xyz])
    return f"x {west:.8g} to {east:.8g}, y {south:.8g} to {north:.8g}"
