import numpy as np
import pytest

from rbfpu_gis import RBFPU


def rough_ground(seed, stretch=1.0):
    """Waves of many lengths, `stretch` times longer along the y axis."""
    rng = np.random.default_rng(seed)
    size, angle, phase = np.geomspace(4, 150, 200), rng.uniform(0, 2 * np.pi, 200), rng.uniform(0, 2 * np.pi, 200)
    waves = size * np.array([np.cos(angle), np.sin(angle) / stretch])
    return lambda points: np.cos(points @ waves + phase) @ (1 / size)


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def places():
    return np.split(np.random.default_rng(0).random((2500, 2)), [1000])


def test_noise_is_found_and_smoothed(places):
    (points, targets), ground = places, rough_ground(1)
    noisy = ground(points) + np.random.default_rng(2).normal(0, 0.3, len(points))
    found, stated, exact = (RBFPU(smoothing=smoothing).fit(points, noisy) for smoothing in (None, 0.3, 0))
    assert np.median(found.patches["smoothing"]) == pytest.approx(0.3, rel=0.2)
    np.testing.assert_allclose(stated.patches["smoothing"], 0.3)
    np.testing.assert_allclose(exact.predict(points), noisy, atol=1e-5)
    through_noise = rmse(exact.predict(targets) - ground(targets))
    assert max(rmse(model.predict(targets) - ground(targets)) for model in (found, stated)) < 0.8 * through_noise


def test_the_grain_of_the_ground_is_found_and_pays(places):
    from scipy.interpolate import RBFInterpolator

    (points, targets), ground = places, rough_ground(3, stretch=4)
    fitted = RBFPU().fit(points, ground(points))
    assert np.median(fitted.patches["anisotropy"]) > 2.5
    assert np.median(np.abs((fitted.patches["azimuth"] + 90) % 180 - 90)) < 10
    spline = RBFInterpolator(points, ground(points))(targets)
    assert rmse(fitted.predict(targets) - ground(targets)) < 0.75 * rmse(spline - ground(targets))


def test_the_azimuth_runs_clockwise_from_north(places):
    points = places[0]
    turned = points @ np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])
    azimuths = RBFPU().fit(points, rough_ground(3, stretch=4)(turned)).patches["azimuth"]
    assert np.median(azimuths) == pytest.approx(np.degrees(0.5), abs=6)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_standard_error_holds(places, noise):
    (points, targets), ground = places, rough_ground(4)
    values = ground(points) + np.random.default_rng(5).normal(0, noise, len(points))
    z, sigma = RBFPU().fit(points, values).predict(targets, return_std=True)
    assert 0.9 <= np.mean(np.abs(z - ground(targets)) <= 1.96 * sigma) <= 0.99


def test_radii_follow_the_density():
    points = np.random.default_rng(6).random((900, 2)) * np.repeat([[1.0], [0.1]], 450, axis=0)
    patches = RBFPU().fit(points, rough_ground(7)(points)).patches
    dense = (np.abs(patches["centre"] - 0.05) < 0.04).all(axis=1)
    assert np.median(patches["radius"][dense]) < np.median(patches["radius"][~dense]) / 4


def test_a_patch_on_one_track_sees_the_next():
    points = np.stack(np.meshgrid(np.linspace(0, 1, 400), np.linspace(0, 1, 5)), axis=-1).reshape(-1, 2)
    targets = np.random.default_rng(8).random((300, 2))
    fitted = RBFPU().fit(points, np.sin(2 * points).sum(axis=1))
    assert np.abs(fitted.predict(targets) - np.sin(2 * targets).sum(axis=1)).max() < 0.03


def test_on_ground_that_is_alike_everywhere_patches_keep_to_the_usual(places):
    points = np.vstack(places)
    assert np.percentile(RBFPU().fit(points, rough_ground(9)(points)).patches["anisotropy"], 90) < 1.2
