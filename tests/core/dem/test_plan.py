from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis import Cancelled, InputError, LimitError
from rbfpu_gis.core.dem.plan import plan_dem
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.options import Options
from rbfpu_gis.core.options.surface import METHODS
from rbfpu_gis.core.runtime.feedback import Feedback


def plane(x, y):
    return 100 + 0.3 * x - 0.2 * y


@pytest.fixture(params=["points", "contours"])
def layer(request, make):
    return (
        make.points(make.scatter(300), make.hills)
        if request.param == "points"
        else make.lines(make.trace(make.hills, 5))
    )


@pytest.mark.parametrize("method", METHODS)
def test_every_method_makes_the_ground(make, layer, method):
    dem = make.draw(layer, method=method, resolution=2)
    assert np.nanstd(dem.z - make.hills(dem.x, dem.y)) < (0.5 if method == "auto" else 1.2)
    assert not dem.notices


def test_a_cell_does_not_depend_on_the_extent_or_the_threads(make, layer):
    whole = make.draw(layer, resolution=1, bounds=(-10, -10, 110, 110), threads=1, with_std=True)
    part = make.draw(layer, resolution=1, bounds=(30, 41, 57, 80), threads=3, with_std=True)
    np.testing.assert_allclose(part.z, whole.z[30:69, 40:67], rtol=2e-7)
    np.testing.assert_allclose(part.sigma, whole.sigma[30:69, 40:67], rtol=1e-5)


def test_tile_edges_leave_no_trace(make, layer):
    across, within = (make.draw(layer, resolution=0.125, bounds=(west, 50, 80, 52)).z for west in (0, 40))
    assert across.shape[1] > 512
    np.testing.assert_allclose(across[:, 320:], within, rtol=2e-7)


def test_the_order_and_direction_of_features_do_not_matter(make):
    parts, spots = make.trace(make.hills, 5), make.scatter(20)
    turned = [np.vstack([part[7:-1], part[:8]]) if (part[0] == part[-1]).all() else part for part in parts]
    one = make.draw(make.lines(parts), make.points(spots, make.hills))
    other = make.draw(make.points(spots[::-1], make.hills), make.lines([part[::-1] for part in turned[::-1]] * 2))
    np.testing.assert_array_equal(other.z, one.z)


@pytest.mark.parametrize(("scale", "shift"), [(1 / 0.3048, (0, 0, 0)), (1, (500_000, 5_000_000, 0))])
def test_feet_and_map_coordinates_give_the_same_surface(make, layer, scale, shift):
    moved = Features("moved", layer.xyz * scale + shift, layer.ids, layer.offsets)
    bounds = np.array([0, 0, 100, 100]) * scale + np.tile(shift[:2], 2)
    usual, other = (
        make.draw(layer, bounds=(0, 0, 100, 100), resolution=2),
        make.draw(moved, bounds=bounds, resolution=2 * scale),
    )
    np.testing.assert_allclose(other.z / scale, usual.z, atol=1e-4)


def test_a_plane_is_reproduced_from_points_and_from_contours(make):
    for layer in (make.points(make.scatter(200), plane), make.lines(make.trace(plane, 4.9))):
        dem = make.draw(layer, resolution=2)
        assert np.isfinite(dem.z).mean() > 0.9
        assert np.nanmax(np.abs(dem.z - plane(dem.x, dem.y))) < 1e-3


def test_three_points_give_their_triangle(make):
    dem = make.draw(make.points([(0, 0), (100, 0), (0, 100)], plane))
    np.testing.assert_array_equal(np.isfinite(dem.z), dem.x + dem.y <= 100)
    assert np.nanmax(np.abs(dem.z - plane(dem.x, dem.y))) < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_constant_heights_give_a_level_dem(make, method):
    for layer in (make.points(make.scatter(60), 12.5), make.lines([make.ring(10, 12.5), make.ring(20, 12.5)])):
        z = make.draw(layer, method=method, resolution=2).z
        assert np.nanmin(z) == np.nanmax(z) == 12.5


def test_data_without_an_area_is_refused(make):
    line = make.points(np.outer(np.arange(30), (3, 1)), plane)
    with pytest.raises(InputError, match=r"collinear.*--extrapolate"):
        make.plan(line)
    z = make.draw(line, extrapolate=True).z
    assert 90 < z.min() < z.max() < 131
    with pytest.raises(InputError, match="fewer than two positions"):
        make.plan(make.points([(1, 1)] * 5, 3.0))


@pytest.mark.parametrize("angle", [0, 0.6])
def test_a_corridor_twelve_kilometres_long(make, angle):
    def ground(x, y):
        return 200 + 20 * np.sin(x / 700) + 5 * np.cos(y / 300)

    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    layer = make.points(np.random.default_rng(0).random((1500, 2)) * (12_000, 60) @ turn, ground)
    dem = make.draw(layer)
    assert 5 <= dem.plan.grid.cell <= 20 and not dem.notices
    assert np.isfinite(dem.z).sum() * dem.plan.grid.cell**2 == pytest.approx(12_000 * 60, rel=0.1)
    assert np.nanmax(np.abs(dem.z - ground(dem.x, dem.y))) < 0.2


def test_a_density_contrast_of_ten_thousand(make):
    xy = np.vstack([make.scatter(400), 40 + make.scatter(400, seed=1, side=1)])
    dem = make.draw(make.points(xy, make.hills), resolution=1)
    assert np.abs(dem.z - make.hills(dem.x, dem.y)).max() < 0.5
    assert not dem.notices


def test_extrapolating_fills_the_extent_and_does_not_run_away(make, layer):
    z = make.draw(layer, extrapolate=True, bounds=(-2000, -2000, 2000, 2000), resolution=40).z
    low, high = layer.xyz[:, 2].min(), layer.xyz[:, 2].max()
    assert low - 0.51 * (high - low) < z.min() < z.max() < high + 0.51 * (high - low)


def test_a_breakline_is_followed_between_its_two_vertices(make):
    ditch = make.lines([[(10, 50, 7), (90, 50, 5)]])
    edges = make.lines([[(10, y, 10), (90, y, 10)] for y in (48, 52)], role="breaklines")
    xy = make.scatter(200)
    planned = make.plan(make.points(xy[np.abs(xy[:, 1] - 50) > 3], 10.0), ditch, edges, resolution=0.25)
    x = np.linspace(12, 88, 300)
    for y, expected in ((50, 7.25 - x / 40), (52, 10), (58, 10)):
        np.testing.assert_allclose(planned.heights(np.column_stack([x, 0 * x + y]))[0], expected, atol=0.3)


def test_smoothing_zero_passes_through_every_point(make):
    layer = make.points(make.scatter(300), np.random.default_rng(1).normal(20, 1, 300))
    np.testing.assert_allclose(make.plan(layer, smoothing=0).heights(layer.xyz[:, :2])[0], layer.xyz[:, 2], atol=1e-5)
    assert make.plan(layer).summary["noise"] == pytest.approx(1, rel=0.25)


def test_dense_points_cost_what_the_grid_needs(make):
    layer = make.points(make.scatter(60_000), make.hills)
    dem = make.draw(layer, resolution=4)
    assert dem.plan.summary["samples"] < 700
    assert np.abs(dem.z - make.hills(dem.x, dem.y)).max() < 0.1
    assert make.plan(layer, resolution=4, smoothing=0).summary["samples"] == 60_000


def test_tasks_carry_their_own_data_only_and_give_the_same_tiles(make, elsewhere):
    planned = make.plan(make.points(make.scatter(2000), make.hills), resolution=0.05, bounds=(0, 50, 52, 50.2))
    copies = list(replace(planned, spread=elsewhere).tiles(True))[::-1]
    for task, copy, tile in zip(elsewhere.tasks, copies, planned.tiles(True), strict=True):
        assert sum(len(batch.sites.values) for batch in task.evaluation.batches) < 1000
        np.testing.assert_array_equal([copy.z, copy.sigma], [tile.z, tile.sigma])


def test_progress_rises_and_cancel_stops(layer):
    seen = []
    plan_dem([layer], Options(), feedback=Feedback(seen.append))
    assert seen == sorted(seen) and seen[-1] == 1
    with pytest.raises(Cancelled):
        plan_dem([layer], Options(), feedback=Feedback(seen.append, lambda: 0.2 < seen[-1] < 1))


def test_requests_beyond_the_limits_are_refused_with_the_figure(make):
    with pytest.raises(LimitError, match=r"1e\+12 cells.*--resolution"):
        make.plan(make.points(make.scatter(9), plane), resolution=1e-4)
    rows = [[(0, y, y), (1e6, y, y)] for y in range(0, 300_000, 20)]
    with pytest.raises(LimitError, match=r"resampled to .*e\+09 points"):
        make.plan(make.lines(rows), resolution=0.5, bounds=(0, 0, 10, 10))


@given(
    seed=st.integers(0, 9999),
    method=st.sampled_from(METHODS),
    lattice=st.sampled_from([1e-6, 10]),
    thinness=st.sampled_from([1, 0.01, 0]),
    switches=st.fixed_dictionaries({"extrapolate": st.booleans(), "drop_blunders": st.booleans()}),
)
def test_any_scribble_gives_heights_or_a_clear_error(make, seed, method, lattice, thinness, switches):
    rng = np.random.default_rng(seed)

    def walk(count):
        return np.round((50 + rng.normal(0, 15, (count, 2)).cumsum(axis=0)) / lattice) * lattice * (1, thinness)

    lines = make.lines([np.insert(walk(count), 2, rng.integers(3), axis=1) for count in rng.integers(1, 5, 3)])
    try:
        dem = make.draw(lines, make.points(walk(2), 1.5), method=method, resolution=10, with_std=True, **switches)
    except InputError as error:
        assert "collinear" in str(error) or "fewer than two positions" in str(error)
    else:
        wanted = np.isfinite(dem.plan.heights(np.column_stack([dem.x.ravel(), dem.y.ravel()]))[0])
        assert np.isfinite([dem.z.ravel()[wanted], dem.sigma.ravel()[wanted]]).all()
        assert wanted.all() or not switches["extrapolate"]
        assert not (np.abs(dem.z - 1) > 3).any()
