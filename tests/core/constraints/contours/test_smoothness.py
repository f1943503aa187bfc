import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator

from rbfpu_gis.core.constraints.contours.constraint import _spline_at_origin, ground_smoothness, thinned_samples
from rbfpu_gis.core.geometry.lines import Lines


def waves(amplitude, shortest, longest):
    """Ground of 80 waves with these wavenumbers, and an amplitude that is a function of the wavenumber."""
    size, angle, phase = np.geomspace(longest, shortest, 80), *np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 80))
    return lambda x, y: (
        np.cos(size * (np.cos(angle) * x[..., None] + np.sin(angle) * y[..., None]) + phase) @ amplitude(size)
    )


def power(plan):
    return np.median(next(plan.patches())["power"])


def test_a_smooth_hill_gets_a_smoother_kernel_than_rough_ground(make):
    rough = waves(lambda size: 0.1 / size**0.7, 2, 0.04)
    assert power(make.plan(make.lines(make.trace(make.hills, 4)), resolution=1)) == pytest.approx(3)
    assert power(make.plan(make.lines(make.trace(rough, 3)), resolution=1)) < 2


def test_small_bumps_on_a_smooth_hill_make_it_rough(make):
    bumps = waves(lambda size: 0.03 + 0 * size, 3, 1)
    layer = make.lines(make.trace(lambda x, y: make.hills(x, y) + bumps(x, y), 4))
    assert power(make.plan(layer, resolution=1)) < 2.3


def test_smooth_lines_on_a_stepped_slope_get_a_rough_kernel(make):
    radii = np.cumsum(np.random.default_rng(0).choice([2, 10], 20))
    layer = make.lines([make.ring(radius, -level, count=400) for level, radius in enumerate(radii)])
    assert power(make.plan(layer, resolution=1)) < 2.3


def test_a_stated_kernel_is_kept(make):
    assert power(make.plan(make.lines(make.trace(make.hills, 4)), resolution=1, kernel="linear")) == 1


def test_a_smooth_hill_is_drawn_closely(make):
    dem = make.draw(make.lines(make.trace(make.hills, 4)), resolution=1)
    assert np.sqrt(np.nanmean((dem.z - make.hills(dem.x, dem.y)) ** 2)) < 0.22


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), scale=st.floats(0.01, 100), count=st.integers(2, 12))
def test_the_smoothness_depends_on_neither_units_nor_the_order_of_lines(seed, scale, count):
    rng = np.random.default_rng(seed)
    x = [np.arange(size, dtype=float) for size in rng.integers(2, 80, count)]
    parts = [
        np.column_stack([x, 4 * k + rng.normal() + np.sin(x / 5) + rng.normal(0, 0.05, len(x)), 0 * x + k])
        for k, x in enumerate(x)
    ]

    def of(parts, scale):
        lines = Lines.of_sizes(np.concatenate(parts) * scale, np.array([*map(len, parts)]), np.arange(count))
        return ground_smoothness(lines, scale, scale)

    assert 0 <= of(parts, 1) <= 1
    assert of(parts[::-1], scale) == pytest.approx(of(parts, 1), abs=1e-6)


def test_thinning_averages_out_a_zigzag_and_keeps_the_ends():
    x = np.arange(9.0)
    lines = Lines.of_sizes(np.column_stack([x, (-1) ** x, 0 * x + 0.1]), np.array([9]), np.arange(1))
    assert thinned_samples(lines, 2).tolist() == [[0, 1, 0.1], [2, 0, 0.1], [4, 0, 0.1], [6, 0, 0.1], [8, 1, 0.1]]


@pytest.mark.parametrize(("exponent", "kernel"), [(1, "linear"), (3, "cubic")])
def test_the_splines_match_scipy(exponent, kernel):
    nodes = np.random.default_rng(0).uniform(-5, 5, (4, 16, 2))
    values = np.sin(nodes / 3).sum(axis=2)
    expected = [
        RBFInterpolator(*data, kernel=kernel, degree=1)([[0, 0]])[0] for data in zip(nodes, values, strict=True)
    ]
    np.testing.assert_allclose(_spline_at_origin(nodes, values, exponent), expected, atol=2e-3)
