"""Surveys of built ground and of corridors, on which single patches used to show."""

import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpu_gis import RBFPU, make_dem

CRS, ORIGIN = "EPSG:32633", np.array([500_000, 5_200_000, 0])


def layer(*lines):
    return geopandas.GeoDataFrame(geometry=[shapely.LineString(line + ORIGIN) for line in lines], crs=CRS)


def shots(xy, ground):
    return np.c_[xy, ground(*xy.T)] + ORIGIN


def cells(dem):
    rows, cols = np.indices(dem.array.shape) + 0.5
    west, cell, _, north, _, _ = dem.transform.to_gdal()
    return west + cell * cols - ORIGIN[0], north - cell * rows - ORIGIN[1], dem.array


@settings(max_examples=12)
@given(st.integers(0, 10_000))
def test_a_survey_with_a_wall_has_no_hill_or_hollow_that_its_data_do_not_support(seed):
    rng = np.random.default_rng(seed)
    phase, height = rng.uniform(0, 6), rng.uniform(0.5, 2.5)

    def axis(x):
        return 70 + 6 * np.sin(x / 28 + phase)

    def ground(x, y):
        return 100 + 0.02 * x + 0.5 * np.sin(y / 25 + x / 40) + height * np.clip((y - axis(x)) / 0.25, 0, 1)

    lines = []
    for offset in (0, 0.25):
        x = np.linspace(1, 139, 18) + rng.normal(0, 0.15, 18)
        lines.append(np.c_[x, axis(x) + offset, ground(x, axis(x) + offset)])
    xy = np.mgrid[1:139:14j, 1:139:14j].reshape(2, -1).T + rng.uniform(-3, 3, (196, 2))
    xy = xy[np.abs(xy[:, 1] - axis(xy[:, 0])) > 1.5]
    x, y, z = cells(make_dem(shots(xy, ground), breaklines=layer(*lines), source_crs=CRS, resolution=1))
    beside = (np.abs(y - axis(x)) > 1) & (np.abs(x - 70) < 64) & (np.abs(y - 70) < 64)
    assert np.nanmax(np.abs(z - ground(x, y))[beside]) < 0.15


def test_the_ground_beyond_an_outline_does_not_swing():
    def ground(x, y):
        return 18 + 2 * np.sin(x / 45) + 1.2 * np.cos(y / 30 + x / 70)

    def polar(turn, radius):
        return (radius * np.array([np.cos(turn), np.sin(turn)])).T

    rng, turn = np.random.default_rng(0), np.linspace(1.1, 2, 150)
    rim = np.r_[polar(turn, 280), polar(turn[::-1], 305)]
    rim = np.c_[rim, ground(*rim.T) + rng.normal(0, 0.06, 300)]
    survey = shots(polar(rng.uniform(1.1, 2, 1500), rng.uniform(281, 304, 1500)), ground)
    x, y, z = cells(make_dem(survey, breaklines=layer(np.r_[rim, rim[:1]]), source_crs=CRS, resolution=1))
    outside = np.abs(np.hypot(x, y) - 273) < 7
    assert np.nanmax(np.abs(z - ground(x, y))[outside]) < 0.7


def test_a_plane_is_carried_far_beyond_a_corridor():
    xy = np.random.default_rng(0).uniform(0, (100, 2), (400, 2))
    targets = np.array([[50, 40], [20, -30.0]])
    np.testing.assert_allclose(RBFPU().fit(xy, xy @ (0.1, 0.3)).predict(targets), targets @ (0.1, 0.3), atol=1e-6)


def test_the_noise_of_a_corridor_is_not_carried_beyond_it():
    rng = np.random.default_rng(0)
    xy, targets = rng.uniform(0, (100, 0.3), (400, 2)), np.mgrid[10:90:2, 10:30:2].reshape(2, -1).T
    assert np.abs(RBFPU().fit(xy, rng.normal(0, 0.1, 400)).predict(targets)).max() < 0.1


def test_a_lane_is_a_plane_between_its_strings_though_a_narrow_shoulder_lies_beside_it():
    offsets, drops = [-6.6, -3.75, -3.5, 0, 3.5, 3.75, 6.5], [1.08, 0.118, 0.105, 0, 0.105, 0.118, 1]
    turn = np.linspace(0, 1.3, 520)
    strings = [
        np.c_[(900 + offset) * np.sin(turn), (900 + offset) * np.cos(turn), 18 + 13 * turn - drop]
        for offset, drop in zip(offsets, drops, strict=True)
    ]
    x, y, z = cells(make_dem(layer(*strings), resolution=0.5, hull="concave"))
    turn, offset = np.arctan2(x, y), np.hypot(x, y) - 900
    in_lanes = (np.abs(offset) < 3.4) & (np.abs(turn - 0.65) < 0.64)
    assert np.abs(z - (18 + 13 * turn - np.interp(offset, offsets, drops)))[in_lanes].max() < 0.005


@pytest.mark.parametrize("swing", [0, 0.1])
def test_a_wall_whose_top_and_foot_coincide_or_cross_is_a_clean_step(swing):
    def ground(x, y):
        return 50 + 0.02 * x + 2 * (y > 30)

    along, zigzag = np.linspace(0, 60, 7), swing * (-1) ** np.arange(7)
    wall = layer(np.c_[along, 30 + zigzag, 50 + 0.02 * along], np.c_[along, 30 - zigzag, 52 + 0.02 * along])
    xy = np.random.default_rng(1).uniform(0, 60, (250, 2))
    dem = make_dem(shots(xy[np.abs(xy[:, 1] - 30) > 0.2], ground), breaklines=wall, source_crs=CRS, resolution=0.5)
    x, y, z = cells(dem)
    assert np.nanmax(np.abs(z - ground(x, y))) < 0.01
    assert not [notice for notice in dem.summary["notices"] if notice["warning"]]


def test_a_pad_of_level_rings_has_no_dome_or_moat():
    rings = [(0, 100, 100), (24, 76, 100), (30, 70, 103)]
    pad = layer(*(np.array([(a, a, z), (b, a, z), (b, b, z), (a, b, z), (a, a, z)]) for a, b, z in rings))
    x, y, z = cells(make_dem(pad))
    np.testing.assert_allclose(z, np.interp(np.maximum(abs(x - 50), abs(y - 50)), (20, 26), (103, 100)), atol=0.05)


@pytest.mark.parametrize("hull", ["convex", "concave"])
def test_a_ditch_is_carried_from_one_cross_section_to_the_next(hull):
    rng, across = np.random.default_rng(0), np.linspace(-6, 6, 15)
    x, y = np.repeat(np.arange(8) * 50.0, 15) + rng.normal(0, 0.3, 120), np.tile(across, 8)
    z = 6 - np.exp(-((y / 1.5) ** 2)) + rng.normal(0, 0.02, 120)
    dem = make_dem(np.c_[x, y + 0.05 * x, z] + ORIGIN, source_crs=CRS, resolution=0.25, hull=hull)
    x, y, z = cells(dem)
    np.testing.assert_allclose(z[(np.abs(y - 0.05 * x) < 0.2) & (np.abs(x - 175) < 170)], 5, atol=0.15)
    assert [notice["count"] for notice in dem.summary["notices"] if notice["code"] == "cross_sections"] == [8]


def test_below_a_kept_pit_a_stream_starts_again_from_the_ground():
    contourpy = pytest.importorskip("contourpy")
    x, y = np.meshgrid(np.arange(5, 3000, 10.0), np.arange(-1495, 1500, 10.0))
    z = 100 - 0.01 * x + 0.04 * abs(y) - 40 * np.clip((300 - np.hypot(x - 900, y)) / 120, 0, 1)
    tracer = contourpy.contour_generator(x, y, z)
    contours = layer(*(np.insert(line, 2, level, 1) for level in range(40, 170, 5) for line in tracer.lines(level)))
    stream = layer(np.array([(10, 0, 0), (2990, 0, 0)])).force_2d()
    with pytest.warns(match="would have to climb"):
        x, y, z = cells(make_dem(contours, streams=stream, resolution=10))
    assert z[(x == 1305) & (y == -5)].item() == pytest.approx(87, abs=1.5)
