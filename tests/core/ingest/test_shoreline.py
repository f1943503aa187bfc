import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpu_gis.core.geometry.features import Polygon
from rbfpu_gis.core.runtime.errors import InputError

NAN = np.nan


def bowl(x, y):
    return -10 * (1 - (x**2 + y**2) / 100**2)


def soundings(make, level=0):
    xy = make.scatter(400, side=140) - 70
    xy = xy[(np.hypot(*xy.T) < 70) & (np.hypot(xy[:, 0] - 40, xy[:, 1]) > 15)]
    return make.points(xy, bowl(*xy.T) + level)


def coast(y):
    return np.column_stack([5 * np.sin(y / 15), y, y * NAN])


def beach(make, west):
    xy = make.scatter(300) * (1 - west / 100, 1) + (west, 0)
    return make.points(xy, (coast(xy[:, 1])[:, 0] - xy[:, 0]) / 10)


def test_soundings_alone_give_the_water_of_their_own_lake(make):
    rings = [make.ring(100, NAN), make.ring(8, NAN, (40, 0)), make.ring(9, NAN, (90, 90)), make.ring(50, NAN, (9e3, 0))]
    dem = make.draw(soundings(make, 300), make.lines(rings, role="shoreline"), water_level=300, resolution=2)
    assert dem.plan.grid.bounds == (-100, -100, 100, 100)
    radius, island = np.hypot(dem.x, dem.y), np.hypot(dem.x - 40, dem.y)
    assert np.isnan(dem.z[(radius > 100) | (island < 7.9)]).all()
    assert np.nanmax(dem.z) <= 300 and not np.isnan(dem.z[(radius < 99.8) & (island > 8)]).any()
    west = (radius < 99.8) & (dem.x < 0)
    assert np.abs(dem.z - 300 - bowl(dem.x, dem.y))[west].max() < 1
    assert list(dem.notices) == ["water_only"]
    z = dem.plan.heights(np.column_stack([dem.x.ravel(), dem.y.ravel()]))[0]
    np.testing.assert_allclose(z, dem.z.ravel(), atol=1e-4)


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_the_order_and_direction_of_pieces_do_not_matter(make, seed):
    ring, rng = make.ring(100, NAN), np.random.default_rng(seed)
    pieces = [ring[:31], ring[30:60], ring[61:]]  # The gap is the mouth of a river.
    shuffled = [pieces[k][:: rng.choice([1, -1])] for k in rng.integers(0, 3, 2).tolist() + list(rng.permutation(3))]
    xy = make.scatter(200, side=200) - 100
    one, other = (
        make.plan(soundings(make), make.lines(p, role="shoreline")).heights(xy)[0] for p in (pieces, shuffled)
    )
    np.testing.assert_array_equal(one, other)
    assert (np.isnan(one) == (np.hypot(*xy.T) > 100)).mean() > 0.99


@pytest.mark.parametrize("form", ["line", "short", "land", "sea", "two seas"])
@pytest.mark.parametrize("turns", [0, 1, 2])
def test_a_coast_bounds_the_water_and_not_the_extent(make, form, turns):
    def turned(xyz):
        xyz = np.array(xyz, float)
        xyz[:, :2] = xyz[:, :2] @ np.linalg.matrix_power([[0, 1], [-1, 0]], turns)
        return xyz

    def polygon(line, x):
        return np.vstack([line, (x, line[-1, 1], NAN), (x, line[0, 1], NAN), line[0]])

    line = coast(np.arange(-5000.0, 5001, 2))
    parts = {
        "line": [line],
        "short": [line[2500:2551]],
        "land": [polygon(line, -900)],
        "sea": [polygon(line, 900)],
        "two seas": [polygon(line[:2526], 900), polygon(line[2525:], 900)],
    }[form]
    survey = turned(beach(make, 20).xyz)
    plan = make.plan(make.points(survey[:, :2], survey[:, 2]), make.lines(list(map(turned, parts)), role="shoreline"))
    assert np.ptp(np.reshape(plan.grid.bounds, (2, 2)), axis=0).max() < 130
    z = plan.heights(turned([(-2, 47, 0), (10, 47, 0), (60, 50, 0), (60, 20, 0)])[:, :2])[0]
    assert z == pytest.approx([NAN, -1, -6.1, -5.5], abs=0.3, nan_ok=True)


def test_land_data_gives_both_sides_and_the_sheets_frame_is_no_shore(make):
    line = coast(np.arange(0.0, 101, 2))
    land = np.vstack([line, (-100, 100, NAN), (-100, 0, NAN), line[0]])
    contours = make.lines([np.nan_to_num(line) + np.array([-10 * z, 0, z]) for z in (0, 2, 4, 6)])
    plan = make.plan(beach(make, -100), contours, make.lines([land], role="shoreline"))
    assert not plan.notices
    assert plan.heights([(-90, 99.9), (-50, 47), (50, 47)])[0] == pytest.approx([9.2, 5, -5], abs=0.3)


def test_mistakes_are_named(make):
    shore = make.lines([make.ring(100, NAN)], role="shoreline")
    assert "water_level" in make.draw(soundings(make, -300), shore).notices
    assert (
        "shoreline_unused"
        in make.draw(soundings(make), make.lines([make.ring(9, NAN, (9e5, 0))], role="shoreline")).notices
    )
    dem = make.draw(soundings(make), make.points([(0, 90), (0, 103)], [0.5, -1]), shore)
    assert dem.notices["wrong_side_of_shore"].count == 2 and np.nanmax(dem.z) <= 0
    with pytest.raises(InputError, match="--shoreline"):
        make.plan(soundings(make), lakes=[Polygon((make.ring(100, 0)[:, :2],))])
