import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import truncnorm

from rbfpu_gis.core.constraints.contours.bands import Bands
from rbfpu_gis.core.constraints.contours.pseudo_observations import truncated_mean
from rbfpu_gis.core.geometry.lines import Lines
from rbfpu_gis.core.geometry.regions import Hull


def bank(x, y):
    """A steep bank between two wide flats, on which a spline overshoots by several intervals."""
    return 10.5 + 3 * np.tanh((x - 50 - 6 * np.sin(y / 9)) / 2) + 0.8 * np.tanh(np.abs(x - 50) - 46) + 0.8


def overshoot(dem, ground, interval):
    """In intervals, and away from the middle, where the gaps leave the contours' course unknown."""
    low = np.floor(ground(dem.x, dem.y) / interval)
    return np.nanmax(np.maximum(low - dem.z / interval, dem.z / interval - low - 1)[np.abs(dem.y - 50) > 4])


def with_label_gaps(parts):
    return [piece for part in parts for piece in (part[: len(part) // 2], part[len(part) // 2 + 5 :]) if len(piece) > 1]


@pytest.mark.parametrize("damage", [list, with_label_gaps])
def test_the_ground_stays_between_its_contours(make, damage):
    layer = make.lines(damage(make.trace(bank, 1)))
    assert overshoot(make.draw(layer, resolution=0.5), bank, 1) < 0.05
    assert overshoot(make.draw(layer, resolution=0.5, method="bloocv"), bank, 1) > 0.3


@pytest.mark.parametrize("sign", [1, -1], ids=["summit", "pit"])
def test_a_cone_has_no_terraces_and_a_rounded_tip(make, sign):
    planned = make.plan(make.lines([make.ring(radius, -sign * radius) for radius in range(10, 70, 10)]), resolution=0.5)
    for angle in (0, 0.4, 0.8):
        radii = np.linspace(0, 55, 221)
        z = sign * planned.heights(np.outer(radii, (np.cos(angle), np.sin(angle))))[0]
        np.testing.assert_allclose(np.gradient(z, radii)[radii > 15], -1, atol=0.15)
        assert -8 < z[0] < 0 and (np.diff(z[4:]) < 0).all()


def test_a_wide_top_is_not_flat(make):
    layer = make.lines([make.ring(50, 30, count=400), make.ring(52, 20, count=400), make.ring(54, 10, count=400)])
    dem = make.draw(layer, resolution=1)
    top = dem.z[np.hypot(dem.x, dem.y) < 45]
    assert 31 < top.min() < top.max() < 40


def test_uneven_intervals(make):
    radii, levels = np.array([10, 20, 23, 40, 43, 60]), np.array([100, 80, 60, 50, 45, 44])
    dem = make.draw(make.lines([make.ring(*ring) for ring in zip(radii, levels, strict=True)]), resolution=0.5)
    band = np.searchsorted(radii, np.hypot(dem.x, dem.y))
    for k in range(1, 6):
        room = 0.06 * (levels[k - 1] - levels[k])
        assert levels[k] - room < np.nanmin(dem.z[band == k]) < np.nanmax(dem.z[band == k]) < levels[k - 1] + room


def test_a_spot_height_outranks_its_band(make):
    rings = make.lines([make.ring(radius, 100 - radius) for radius in (20, 30, 40)])
    dem = make.draw(rings, make.points([(0.5, 0.5)], 97.0), resolution=1)
    assert np.nanmax(dem.z) == pytest.approx(97, abs=0.3)
    assert not dem.notices


def test_an_unmapped_corner_gets_no_bumps(make):
    def slope(x, y):
        return 0.5 * x + 0.3 * y + 0.01

    parts = [part[(part[:, 0] < 50) | (part[:, 1] < 50)] for part in make.trace(slope, 4)]
    parts = [run for part in parts for run in np.split(part, np.flatnonzero(np.abs(np.diff(part[:, 0])) > 2) + 1)]
    dem = make.draw(make.lines([part for part in parts if len(part) > 1]), resolution=1)
    assert np.nanmax(np.abs(dem.z - slope(dem.x, dem.y))) < 0.05
    assert not dem.notices


def test_the_error_map_holds_on_rough_ground(make):
    rng = np.random.default_rng(0)
    size, angle, phase = np.geomspace(0.04, 1, 80), *rng.uniform(0, 2 * np.pi, (2, 80))

    def ground(x, y):
        return np.cos(size * (np.cos(angle) * x[..., None] + np.sin(angle) * y[..., None]) + phase) @ (0.1 / size)

    dem = make.draw(make.lines(make.trace(ground, 3)), resolution=1, with_std=True)
    held = (np.abs(dem.z - ground(dem.x, dem.y)) <= 1.96 * dem.sigma)[np.isfinite(dem.z)]
    assert 0.88 <= held.mean() <= 0.995


@given(mean=st.floats(0, 1), error=st.floats(1e-3, 50))
def test_the_truncated_mean(mean, error):
    expected = truncnorm.mean(-mean / error, (1 - mean) / error, mean, error)
    assert truncated_mean(np.array(mean), np.array(error)) == pytest.approx(expected, abs=1e-8)


def test_a_scan_line_through_a_vertex_keeps_its_bands():
    zigzag = [(0, 9, 10), (3, 5, 10), (4, 9, 10), (7, 5, 10), (10, 9, 10)]
    parts = [[(0, 0, 0), (10, 0, 0)], zigzag[::-1], [(0, 20, 20), (10, 20, 20)]]
    lines = Lines.of_sizes(np.concatenate(parts, dtype=float), np.array([2, 5, 2]), np.arange(3))
    z = np.full((1, 3), 15.0)
    Bands(lines, Hull(lines.xyz[:, :2]), 0.5).on_tile(np.array([1.0, 5.0, 9.0]), np.array([5.0]))(z)
    np.testing.assert_allclose(z, 10.3, atol=1e-6)
