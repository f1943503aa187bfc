import numpy as np
import pytest
from scipy.stats import qmc

from rbfpu_gis import RBFPU

UNIT = [(0, 1), (0, 1)]


def product(points):
    return 16 * np.prod(points * (1 - points), axis=1)


def halton(count):
    return qmc.Halton(2, scramble=False).random(count + 1)[1:]


def errors(method, count):
    targets = np.stack(np.meshgrid(*[np.linspace(0, 1, 40)] * 2), axis=-1).reshape(-1, 2)
    return RBFPU(method, "imq", UNIT).fit(halton(count), product(halton(count))).predict(targets) - product(targets)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize(("count", "rmse", "greatest"), [(289, 1.03e-5, 2.36e-4), (1089, 2.88e-6, 7.89e-5)])
def test_bloocv_matches_table_1(monkeypatch, backend, count, rmse, greatest):
    monkeypatch.setenv("RBFPU_BACKEND", backend)
    ours = errors("bloocv", count)
    assert np.sqrt(np.mean(ours**2)) <= 1.5 * rmse
    assert np.abs(ours).max() <= 1.5 * greatest


@pytest.mark.parametrize(("count", "rmse"), [(289, 3.64e-3), (1089, 7.57e-4), (4225, 3.88e-4)])
def test_fixed_matches_table_1(count, rmse):
    assert np.sqrt(np.mean(errors("fixed", count) ** 2)) == pytest.approx(rmse, rel=0.15)


def test_fixed_has_the_papers_lattice():
    patches = RBFPU("fixed", "imq", UNIT).fit(halton(289), product(halton(289))).patches
    np.testing.assert_allclose(np.unique(patches["centre"]), np.linspace(0, 1, 8))
    assert len(patches["radius"]) == 64
    assert set(patches["radius"]) == {1 / 8} and set(patches["shape"]) == {0.6}


def test_bloocv_chooses_the_least_error_among_its_candidates():
    points = 10 * halton(100)
    values = np.sin(points).sum(axis=1)
    settings = {"radius_factor": 1.5, "radius_count": 3, "shape_count": 4, "shape_range": (4, 10)}
    patches = RBFPU("bloocv", "imq", [(0, 10), (0, 10)], **settings).fit(points, values).patches
    enough = int(np.ceil(100 * np.pi / 25))

    def greatest_error(inside, shape):
        near, heights = points[inside] / 10, values[inside] - values.min()
        inverse = np.linalg.inv((1 + shape**2 * ((near[:, None] - near) ** 2).sum(axis=2)) ** -0.5)
        return np.abs(inverse @ heights / np.diag(inverse)).max()

    for centre, radius, count, shape, error in zip(*patches.values(), strict=True):
        distances = np.linalg.norm(points - centre, axis=1)
        smallest = max(2, np.sort(distances)[enough - 1] + 1e-7)
        radii, shapes = np.linspace(smallest, 1.5 * smallest, 3), (4, 6, 8, 10)
        least = min(greatest_error(distances < r, e) for r in radii for e in shapes)
        assert count == np.sum(distances < radius)
        assert [error, greatest_error(distances < radius, shape)] == pytest.approx([least, least], rel=1e-5)


def test_smoothing_does_not_pass_through_noise():
    points = halton(400)
    noisy = product(points) + np.random.default_rng(0).normal(0, 0.05, 400)
    smoothed = RBFPU("bloocv", smoothing=0.05).fit(points, noisy).predict(points)
    assert np.std(smoothed - product(points)) < 0.035


def test_the_glacier_median_over_twenty_splits(real_data):
    rows = np.unique(np.loadtxt(real_data / "glacier" / "vol87.dat", skiprows=1), axis=0)
    rmse = []
    for seed in range(20):
        held, kept = np.split(rows[np.random.default_rng(seed).permutation(len(rows))], [90])
        misses = RBFPU("bloocv").fit(kept[:, :2], kept[:, 2]).predict(held[:, :2]) - held[:, 2]
        rmse.append(np.sqrt(np.mean(misses**2)))
    assert np.median(rmse) <= 1.05
