import numpy as np
import pytest
from scipy.ndimage import laplace, maximum_filter


def rmse(dem, ground):
    return np.sqrt(np.nanmean((dem.z - ground(dem.x, dem.y))[5:-5, 5:-5] ** 2))


def knolls(x, y):
    return 50.3 + 9 * np.sin(x / 8) * np.cos(y / 9) + 0.1 * x


@pytest.mark.parametrize("kind", ["summits", "pits", "anywhere"])
def test_true_spot_heights_lower_the_error(make, kind):
    contours = make.lines(make.trace(knolls, 5))
    alone = make.draw(contours, bounds=(0, 0, 100, 100), resolution=1)
    z = knolls(alone.x, alone.y) * (-1 if kind == "pits" else 1)
    chosen = np.random.default_rng(0).random(z.shape) < 0.003 if kind == "anywhere" else z == maximum_filter(z, 9)
    spots = make.points(np.column_stack([alone.x[chosen], alone.y[chosen]]), knolls)
    both = make.draw(contours, spots, bounds=(0, 0, 100, 100), resolution=1)
    assert rmse(both, knolls) < 0.97 * rmse(alone, knolls)


def test_a_knoll_without_its_contour_does_not_lift_the_plain(make):
    x = np.linspace(0, 300, 301)
    contours = make.lines([np.column_stack([x, y + np.sin(x / 3), 0 * x + z]) for z, y in enumerate([0, 4, 8, 48, 52])])
    alone = make.draw(contours, resolution=1)
    both = make.draw(contours, make.points([(30.5, 28.5)], 3.8), resolution=1)
    assert both.plan.heights([(30.5, 28.5)])[0][0] == pytest.approx(3.8, abs=0.02)
    assert np.nanmax(np.abs(both.z - alone.z)[alone.x > 120]) < 0.02


@pytest.mark.parametrize("sign", [1, -1], ids=["summit", "pit"])
def test_a_spot_height_beyond_its_band_tops_a_hill_and_not_a_spike(make, sign):
    rings = make.lines([make.ring(radius, sign * (100 - radius)) for radius in (25, 35, 45, 55)])
    planned = make.plan(rings, make.points([(0, 0)], sign * 100.0), resolution=1)
    radii = np.arange(25.0)
    np.testing.assert_allclose(sign * planned.heights(np.outer(radii, (0.6, 0.8)))[0], 100 - radii, atol=3.5)


def test_a_gap_at_a_bend_leaves_no_scratch(make):
    def spur(x, y):
        return 0.5 * y + 0.5 * np.hypot(x - 50, 3)

    parts = [part[side] for part in make.trace(spur, 4) for side in (part[:, 0] < 45, part[:, 0] > 55)]
    dem = make.draw(make.lines([part for part in parts if len(part) > 1]), resolution=0.25)
    assert np.abs(laplace(dem.z))[(np.abs(dem.x - 50) < 10) & (np.abs(dem.y - 50) < 30)].max() < 0.02


def test_soundings_go_on_below_the_last_contour(make):
    def ground(x, y):
        return (40 - x) / 2

    land = make.lines([[(x, 0, ground(x, 0)), (x, 100, ground(x, 0))] for x in range(0, 41, 10)])
    sea = make.points(np.mgrid[55:101:15, 0:101:25].reshape(2, -1).T.astype(float), ground)
    dem = make.draw(land, sea, bounds=(0, 0, 100, 100), resolution=2)
    np.testing.assert_allclose(dem.z, ground(dem.x, dem.y), atol=0.1)
