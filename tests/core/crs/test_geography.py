import numpy as np
import pytest

from rbfpu_gis.core.crs import geography
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.errors import InputError, LimitError


def cloud(x, y, z=(0, 1)):
    return np.random.default_rng(0).uniform(*zip(x, y, z, strict=True), (500, 3))


@pytest.mark.parametrize(
    ("lon", "lat", "expected"),
    [
        ((-75.3, -75.1), (39.9, 40), "EPSG:32618"),
        ((151, 151.2), (-34, -33), "EPSG:32756"),
        ((245, 255), (20, 30), "EPSG:32612"),
        ((179, 180.4), (-17, -16), "EPSG:32760"),
        ((-1, 0.5), (51, 52), "EPSG:32630"),
        ((15, 16), (78, 79), "EPSG:32633"),
        ((0, 360), (87, 90), "EPSG:5041"),
        ((160, 170), (-86, -84), "EPSG:5042"),
        ((0, 360), (-75, -62), "EPSG:5042"),
        ((-10, 30), (40, 60), "+proj=stere"),
    ],
)
@pytest.mark.parametrize("start", [-180, 0])
def test_local_projection(lon, lat, expected, start):
    points = cloud(lon, lat)
    assert geography.local_projection((points[:, 0] - start) % 360 + start, points[:, 1]).startswith(expected)


@pytest.mark.parametrize("count", [12, 500])
def test_a_stray_does_not_move_the_projection(count):
    points = cloud((10, 10.1), (47, 47.1))[:count]
    points[0, :2] = (-120, -30)
    assert geography.local_projection(points[:, 0], points[:, 1]) == "EPSG:32632"


def test_the_whole_earth_has_no_local_projection():
    with pytest.raises(LimitError, match="--crs"):
        geography.local_projection(*cloud((-180, 180), (-80, 80))[:, :2].T)


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        (cloud((-93.7, -93.6), (49.6, 49.7), (-10, 0)), True),
        (cloud((49.6, 49.7), (-93.7, -93.6), (-10, 0)), True),
        (cloud((245, 255), (20, 30), (-7000, 0)), True),
        (cloud((-0.2, 0.1), (51.4, 51.6), (0, 3)), True),
        (cloud((0, 1), (0, 1), (0, 2000)), False),
        (cloud((5, 20), (2, 15), (1000, 2000)), False),
        (cloud((100, 120), (50, 70), (10, 14)), False),
        (cloud((5e5, 5e5 + 1), (5e6, 5e6 + 1)), False),
    ],
)
def test_looks_like_degrees(points, expected):
    assert geography.looks_like_degrees(points) == expected


def test_degrees_across_the_antimeridian():
    points = cloud((179.8, 180.2), (-17, -16.8))
    points[points[:, 0] > 180, 0] -= 360
    assert geography.looks_like_degrees(points)


@pytest.mark.parametrize(
    ("points", "dropped"),
    [
        (cloud((10, 10.1), (47, 47.1)), 2),
        (cloud((5e5, 6e5), (5e6, 6e6)), 2),
        (cloud((0, 100), (0, 100)), 0),
        (cloud((20, 50), (30, 60)), 0),
    ],
)
def test_the_origin_is_dropped_only_far_from_the_data(points, dropped):
    points[[3, 7], :2] = 0
    kept, notices = geography.drop_lost_fixes(Features("track", points, np.arange(500)))
    assert len(kept.xyz) == 500 - dropped
    assert sum(notice.count for notice in notices) == dropped


def test_coordinates_that_contradict_their_crs():
    with pytest.raises(InputError, match="--source-crs"):
        geography.check_geographic("a", cloud((5e5, 6e5), (5e6, 6e6)), "WGS 84")
    with pytest.raises(InputError, match="--columns yxz"):
        geography.check_geographic("a", cloud((49, 50), (-94, -93)), "WGS 84")
    with pytest.raises(InputError, match="look like degrees"):
        geography.check_projected("a", cloud((10, 10.1), (47, 47.1)), "UTM", None, None)


@pytest.mark.parametrize(("centre", "warned"), [((-179, -17), False), ((100, -17), True), ((np.inf, np.inf), True)])
def test_area_of_use_across_the_antimeridian(centre, warned):
    notices = geography.check_projected("a", cloud((5e5, 6e5), (5e6, 6e6)), "Fiji", centre, (176, -21, -178, -12))
    assert bool(notices) == warned
