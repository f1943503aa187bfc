from dataclasses import replace

import numpy as np
import pytest

GRID = {"bounds": (0, 0, 100, 100), "resolution": 2}


def with_error(layer, error):
    return replace(layer, errors=np.broadcast_to(float(error), len(layer.ids)).copy())


def old_map(make, count=500):
    points = make.points(make.scatter(count, 1), make.hills)
    points.xyz[:, 2] += 0.7 + np.random.default_rng(2).normal(0, 0.7, count)
    return points


@pytest.mark.parametrize("stated", [True, False])
def test_precise_points_outweigh_an_old_map(make, stated):
    precise = make.points(make.scatter(400, 3)[:-4], make.hills)
    layers = with_error(old_map(make), 1.0), with_error(precise, 0.01) if stated else precise
    weighted, plain = make.draw(*layers, **GRID), make.draw(old_map(make), precise, **GRID)
    errors = [abs(dem.z - make.hills(dem.x, dem.y))[5:-5, 5:-5].mean() for dem in (weighted, plain)]
    assert errors[0] < 0.03 < 0.25 < errors[1]
    np.testing.assert_allclose(weighted.plan.heights(precise.xyz[:, :2])[0], precise.xyz[:, 2], atol=0.03)


def test_heights_at_one_position_are_weighted_by_their_errors(make):
    corners = with_error(make.points(make.scatter(4), 10.0), 0.001)
    twice = [with_error(make.points([(40, 60)], z), error) for z, error in ((11.0, 0.001), (14.0, 0.002))]
    assert make.plan(corners, *twice, **GRID).heights(np.array([(40.0, 60.0)]))[0] == pytest.approx(11.6, abs=0.01)


def test_dense_points_are_averaged_by_their_weights(make):
    good, poor = (make.points(make.scatter(30_000, seed), z) for seed, z in ((0, 10.0), (1, 11.0)))
    dem = make.draw(with_error(good, 0.05), with_error(poor, 0.5), resolution=10)
    assert np.median(dem.z) == pytest.approx(10 + 1 / 101, abs=0.002)


def test_one_error_for_all_points_is_the_same_as_smoothing(make):
    stated, smoothed = (
        make.draw(with_error(old_map(make), 0.7), **GRID),
        make.draw(old_map(make), smoothing=0.7, **GRID),
    )
    np.testing.assert_allclose(stated.z, smoothed.z, atol=1e-3)


def test_precise_points_outweigh_old_contours_only_where_they_are(make):
    contours = make.lines(make.trace(lambda x, y: make.hills(x, y) + 1.5, 4))
    precise = with_error(make.points(make.scatter(300, 3, side=40), make.hills), 0.01)
    dem, alone = make.draw(with_error(contours, 2.0), precise, **GRID), make.draw(contours, **GRID)
    surveyed, far = (abs(dem.x - 20) < 16) & (abs(dem.y - 20) < 16), (dem.x > 75) | (dem.y > 75)
    assert np.nanmean(abs(dem.z - make.hills(dem.x, dem.y))[surveyed]) < 0.05
    assert np.nanmean(abs(dem.z - alone.z)[far]) < 0.1


def test_the_error_of_contours_shows_in_the_error_map_alone(make):
    contours = make.lines(make.trace(make.hills, 4))
    stated, plain = (make.draw(layer, with_std=True, **GRID) for layer in (with_error(contours, 2.0), contours))
    np.testing.assert_array_equal(stated.z, plain.z)
    np.testing.assert_allclose(stated.sigma, np.hypot(plain.sigma, 2.0), rtol=1e-5)
