from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpu_gis import InputError

GRID = {"bounds": (0, 0, 100, 100), "resolution": 1}


def draped(xy, ground):
    xy = np.asarray(xy, float)
    return np.column_stack([xy, ground(*xy.T) if ground else np.full(len(xy), np.nan)])


def rmse(dem, ground):
    return np.sqrt(np.nanmean((dem.z - ground(dem.x, dem.y)) ** 2))


def valley(x, y):
    return 20 + 0.05 * y + 0.4 * np.abs(x - 43.3)


def road(x, y):
    """An embankment with a kerb of 0.15 on a face 0.02 wide."""
    return 0.03 * y + np.interp(x, [30, 36, 44, 44.02, 47, 55], [10, 13, 13, 13.15, 13.15, 9])


def test_a_valley_between_planes_is_exact(make):
    floor = make.lines([draped([(43.3, 0), (43.3, 100)], valley)], role="breaklines")
    dem = make.draw(make.points(make.scatter(150), valley), floor, **GRID)
    np.testing.assert_allclose(dem.z, valley(dem.x, dem.y), atol=1e-3)


def test_a_road_is_as_clean_as_a_tin(make):
    edges = [draped([(x, 0), (x, 50), (x, 100)], road) for x in (30, 36, 44, 44.02, 47, 55)]
    dem = make.draw(make.points(make.scatter(60), road), make.lines(edges, role="breaklines"), **GRID)
    np.testing.assert_allclose(dem.z, road(dem.x, dem.y), atol=0.005)
    assert dem.plan.heights(np.array([[44.01, 33.3]]))[0] == pytest.approx(road(44.01, 33.3), abs=1e-3)


def test_a_pad_of_level_rings_is_flat_with_even_banks(make):
    def pad(x, y):
        return np.interp(np.maximum(abs(x - 50), abs(y - 50)), [20, 26], [103, 100])

    rings = [draped([(a, a), (b, a), (b, b), (a, b), (a, a)], pad) for a, b in ((30, 70), (24, 76))]
    dem = make.draw(make.points(make.scatter(40), pad), make.lines(rings, role="breaklines"), **GRID)
    np.testing.assert_allclose(dem.z, pad(dem.x, dem.y), atol=0.13)


def test_no_mitre_dams_a_ditch_between_two_corners(make):
    tops = [[(a, 0, 10), (a, a, 10), (0, a, 10)] for a in (50, 60)]
    floor = [(55, 0, 8), (55, 50, 8), (54, 53, 8), (53, 54, 8), (50, 55, 8), (0, 55, 8)]
    plan = make.plan(make.points(make.scatter(4), 10.0), make.lines([*tops, floor], role="breaklines"), **GRID)
    assert plan.heights(np.array([(53.6, 53.6)]))[0] < 8.3
    assert not plan.notices


def test_the_surface_passes_through_a_line_from_both_sides(make):
    y = np.linspace(0, 100, 26)
    line = draped(np.column_stack([50 + 15 * np.sin(y / 14), y]), make.hills) - (0, 0, 2)
    xy = make.scatter(200)
    xy = xy[abs(xy[:, 0] - 50 - 15 * np.sin(xy[:, 1] / 14)) > 3]
    plan = make.plan(make.points(xy, make.hills), make.lines([line], role="breaklines"), **GRID)
    along = line[:-1] + 0.37 * np.diff(line, axis=0)
    for shift in (-1e-4, 1e-4):
        np.testing.assert_allclose(plan.heights(along[:, :2] + (shift, 0))[0], along[:, 2], atol=0.05)


def test_a_side_with_few_points_slopes_towards_them(make):
    xy = make.scatter(6000)
    xy = xy[(xy[:, 0] < 43.3) | (xy[:, 0] > 75)]
    dem = make.draw(make.points(xy, valley), make.lines([draped([(43.3, 0), (43.3, 100)], valley)]), **GRID)
    assert rmse(dem, valley) < 0.02


def test_a_point_that_almost_lies_on_a_sample_makes_no_spike(make):
    line = draped([(43.3, 0), (43.3, 50), (43.301, 100)], valley)
    points = make.points(np.vstack([make.scatter(150), [(43.3005, 0)]]), valley)
    points.xyz[-1, 2] += 0.1
    dem = make.draw(points, make.lines([line], role="breaklines"), smoothing=0, **GRID)
    assert abs(dem.z - valley(dem.x, dem.y)).max() < 0.1


def test_a_line_without_heights_takes_them_from_both_sides(make):
    points = make.points(make.scatter(150), valley)
    dem = make.draw(points, make.lines([draped([(43.3, -500), (43.3, 600)], None)], role="breaklines"), **GRID)
    assert rmse(dem, valley) < 0.1 * rmse(make.draw(points, **GRID), valley)
    assert dem.plan.heights(np.array([[43.3, 50]]))[0] == pytest.approx(valley(43.3, 50), abs=0.03)


def test_a_line_without_heights_makes_no_crease_in_smooth_ground(make):
    points = make.points(make.scatter(300), make.hills)
    dem = make.draw(points, make.lines([draped([(10, 20), (80, 90)], None)], role="breaklines"), **GRID)
    np.testing.assert_allclose(dem.z, make.draw(points, **GRID).z, atol=1e-4)


def test_a_line_with_a_large_error_yields_to_the_points_and_leaves_no_step(make):
    y = np.linspace(0, 100, 51)
    line = draped(np.column_stack([0 * y + 43.3, y]), valley)
    line[:, 2] += np.random.default_rng(0).normal(0, 0.5, 51)
    lines = replace(make.lines([line], role="breaklines"), errors=np.array([0.5]))
    plan = make.plan(make.points(make.scatter(400), valley), lines, **GRID)
    left, right = (plan.heights(line[:, :2] + (shift, 0))[0][1:-1] for shift in (-1e-3, 1e-3))
    np.testing.assert_allclose(left, valley(43.3, y[1:-1]), atol=0.15)
    np.testing.assert_allclose(left, right, atol=0.01)


def test_lines_that_cross_at_different_heights_are_named(make):
    under, over = [(10, 50, 5), (90, 50, 5.5)], [(47, 10, 9), (47, 90, 9.5)]
    dem = make.draw(make.points(make.scatter(30), 5.0), make.lines([under, over], role="breaklines"), **GRID)
    (place,) = dem.notices["breakline_crossing"].places
    assert (place.x, place.y) == pytest.approx((47, 50))
    assert dem.z.min() > 3.5 and dem.z.max() < 11


def test_lines_without_heights_need_the_default_method(make):
    line = make.lines([draped([(10, 20), (80, 90)], None)], role="breaklines")
    with pytest.raises(InputError, match="--method auto"):
        make.plan(make.points(make.scatter(30), valley), line, method="fixed")


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from(["breaklines", "cliffs"]), st.booleans())
def test_tangled_lines_give_a_sane_surface_in_any_order_and_direction(make, seed, role, with_heights):
    # Vertices on a coarse lattice make lines that cross, touch, overlap and double back.
    rng = np.random.default_rng(seed)
    paths = [rng.integers(0, 6, (rng.integers(2, 6), 2)) * 20.0 for _ in range(rng.integers(1, 6))]
    paths += [np.vstack([paths[0], paths[0][:1]]), paths[-1]]

    def ground(x, y):
        return 10 + 0.1 * x + 0.05 * y + 0.5 * np.sin(x / 9) * np.cos(y / 11)

    lines = [draped(path, ground if with_heights else None) for path in paths]
    shuffled = [lines[index][:: rng.choice([1, -1])] for index in rng.permutation(len(lines))]
    points, grid = make.points(make.scatter(120, seed), ground), {"bounds": (0, 0, 100, 100), "resolution": 4}
    dem, again = (make.draw(points, make.lines(some, role=role), with_std=True, **grid) for some in (lines, shuffled))
    assert np.isfinite(dem.sigma).all()
    assert abs(dem.z - ground(dem.x, dem.y)).max() < 6
    assert rmse(dem, ground) < 0.7
    np.testing.assert_allclose(again.z, dem.z, atol=1e-4)
