import numpy as np
import pytest

GRID = {"bounds": (0, 0, 100, 100), "resolution": 1}
EDGE = np.column_stack([50.2 + 12 * np.sin(np.linspace(0, 100, 41) / 15), np.linspace(0, 100, 41)])


def cliffs(make, *paths, z=np.nan):
    return make.lines([np.insert(np.asarray(path, float), 2, z, axis=1) for path in paths], role="cliffs")


def terraces(x, y):
    return np.where(x > np.interp(y, EDGE[:, 1], EDGE[:, 0]), 40 + 0.1 * x, 5 + 0.02 * y)


@pytest.mark.parametrize("path", [EDGE, EDGE[::-1]])
def test_planes_are_exact_up_to_the_cliff(make, path):
    dem = make.draw(make.points(make.scatter(300), terraces), cliffs(make, path), **GRID)
    np.testing.assert_allclose(dem.z, terraces(dem.x, dem.y), atol=0.02)


def test_a_line_that_stops_just_short_of_the_edge_runs_on(make):
    def ground(x, y):
        return 30.0 * (x > 50.2)

    dem = make.draw(make.points(make.scatter(300), ground), cliffs(make, [(50.2, 2), (50.2, 98)]), **GRID)
    np.testing.assert_allclose(dem.z, ground(dem.x, dem.y), atol=0.02)


def test_a_closed_cliff_and_one_that_ends_on_it_part_three_levels(make):
    def ground(x, y):
        return np.where(np.maximum(abs(x - 50), abs(y - 50)) < 20, 50.0, np.where(x > 50.2, 20.0, 0.0))

    ring = [(30, 30), (70, 30), (70, 70), (30, 70), (30, 30)]
    lines = cliffs(make, ring, [(50.2, 0), (50.2, 30)], [(50.2, 100), (50.2, 70.3)])
    dem = make.draw(make.points(make.scatter(400), ground), lines, **GRID)
    np.testing.assert_allclose(dem.z, ground(dem.x, dem.y), atol=0.02)


def test_the_jump_heals_round_the_ends(make):
    def ground(x, y):
        return 10 * (x > 50) * np.sin(np.pi * np.clip((y - 20) / 60, 0, 1)) ** 2

    plan = make.plan(make.points(make.scatter(800), ground), cliffs(make, [(50, 20), (50, 80)]), **GRID)
    y = np.linspace(0, 100, 201)
    left, right = (plan.heights(np.column_stack([0 * y + x, y]))[0] for x in (50 - 1e-5, 50 + 1e-5))
    np.testing.assert_allclose(right - left, ground(51, y), atol=0.3)
    np.testing.assert_allclose((right - left)[abs(y - 50) >= 30], 0, atol=1e-3)


@pytest.mark.parametrize("off_by", [0.0, -0.3])
def test_points_on_the_line_or_just_over_it_join_their_own_side(make, off_by):
    xy = EDGE[1:-1:2] + np.array([off_by, 0])
    along_the_top = make.points(xy, 40 + 0.1 * xy[:, 0])
    dem = make.draw(make.points(make.scatter(300), terraces), along_the_top, cliffs(make, EDGE), **GRID)
    np.testing.assert_allclose(dem.z, terraces(dem.x, dem.y), atol=0.1)


def test_dense_points_are_not_averaged_across_the_cliff(make):
    dem = make.draw(make.points(make.scatter(50_000), terraces), cliffs(make, EDGE), resolution=4)
    np.testing.assert_allclose(dem.z, terraces(dem.x, dem.y), atol=0.3)


@pytest.mark.parametrize(("own", "east", "west"), [(32.0, 32.0, 0.0), (-2.0, 30.0, -2.0)])
def test_a_cliff_s_own_heights_go_to_the_side_that_they_suit(make, own, east, west):
    xy = make.scatter(300)
    points = make.points(xy[abs(xy[:, 0] - 50) > 8], lambda x, y: 30.0 * (x > 50))
    plan = make.plan(points, cliffs(make, [(50, 0), (50, 100)], z=own), **GRID)
    np.testing.assert_allclose(plan.heights(np.array([(50.01, 40), (49.99, 40)]))[0], (east, west), atol=0.05)


def test_one_side_of_a_fault_shows_the_ground_in_a_void_on_the_other(make):
    def ground(x, y):
        return 3 * np.sin(y / 4) + 20 * (x > 50.2)

    xy = make.scatter(2500)
    xy = xy[(xy[:, 0] < 50) | (np.hypot(xy[:, 0] - 50, xy[:, 1] - 44) > 12)]
    plan = make.plan(make.points(xy, ground), cliffs(make, [(50.2, 0), (50.2, 100)]), **GRID)
    assert plan.heights(np.array([(50.5, 44.0)]))[0] == pytest.approx(ground(50.5, 44), abs=0.5)


def test_contours_that_end_at_a_cliff_keep_their_own_side(make):
    def ground(x, y):
        return 0.2 * y + 0.3 + 23 * (x > 50.2)

    west = [[(0, y, ground(0, y)), (50.2, y, ground(0, y))] for y in np.arange(8.5, 100, 10)]
    east = [[(50.2, y, ground(99, y)), (100, y, ground(99, y))] for y in np.arange(3.5, 100, 10)]
    dem = make.draw(make.lines(west + east), cliffs(make, [(50.2, 0), (50.2, 100)]), **GRID)
    assert not [notice for notice in dem.notices.values() if notice.warning]
    assert np.nanmax(abs(dem.z - ground(dem.x, dem.y))[10:90]) < 0.1


def test_contours_along_a_cliff_are_not_compared_across_it(make):
    def ground(x, y):
        return 0.2 * x + 16 * (x < 50)

    # A ridge of 24 faces a slope that starts at 12, which would be a wrong level without the cliff between them.
    lines = make.lines(
        [[(x, 0, ground(x, 0)), (x, 100, ground(x, 0))] for x in (0, 10, 20, 30, 40, 60, 70, 80, 90, 100)]
    )
    assert "contour_height" in make.draw(lines, **GRID).notices
    dem = make.draw(lines, cliffs(make, [(50, 0), (50, 100)]), **GRID)
    assert "contour_height" not in dem.notices
    np.testing.assert_allclose(dem.z, ground(dem.x, dem.y), atol=0.6)


def test_a_cliff_far_from_the_data_changes_nothing(make):
    points = make.points(make.scatter(50), make.hills)
    np.testing.assert_array_equal(make.draw(points, cliffs(make, [(900, 0), (900, 50)])).z, make.draw(points).z)
