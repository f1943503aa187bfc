import doctest
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis import RBFPU, InputError, OptionError, RbfpuError
from rbfpu_gis.core.options.surface import METHODS, POWER_KERNELS, SHAPE_KERNELS
from rbfpu_gis.core.rbf import model

EVERY_KERNEL = [("bloocv", kernel) for kernel in SHAPE_KERNELS] + [("auto", kernel) for kernel in POWER_KERNELS]


def wave(points):
    return np.sin(3 * points.sum(axis=1)) + points[:, 0] ** 2


def scatter(count, dimensions=2, seed=0):
    return np.random.default_rng(seed).random((count, dimensions))


def inner(count, dimensions=2):
    return 0.1 + 0.8 * scatter(count, dimensions, seed=1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dimensions", "count", "tolerance"), [(1, 60, 0.02), (2, 300, 0.02), (3, 400, 0.05)])
def test_a_smooth_function_is_recovered_in_any_dimension(method, dimensions, count, tolerance):
    points, targets = scatter(count, dimensions), inner(100, dimensions)
    errors = RBFPU(method).fit(points, wave(points)).predict(targets) - wave(targets)
    assert np.sqrt(np.mean(errors**2)) < tolerance


@pytest.mark.parametrize(("method", "kernel"), [*EVERY_KERNEL, ("auto", None), ("fixed", None)])
def test_the_data_are_interpolated(method, kernel):
    points = scatter(150)
    values = wave(points)
    fitted = RBFPU(method, kernel, smoothing=0).fit(points, values)
    np.testing.assert_allclose(fitted.predict(points), values, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_map_coordinates_give_the_same_surface_as_small_ones(method):
    points, targets, shift = 1000 * scatter(200), 1000 * inner(200), np.array([500_000, 5_000_000])
    values = 100 * wave(points / 1000)
    near, far = (RBFPU(method).fit(points + by, values).predict(targets + by) for by in (0, shift))
    np.testing.assert_allclose(far, near, atol=1e-4)


@given(scale=st.sampled_from([1e-9, 0.3048, 1e9]), height=st.sampled_from([1e-9, 1 / 0.3048, 1e9]))
def test_units_do_not_matter(scale, height):
    points, targets = scatter(45), inner(20)
    values = wave(points) + np.random.default_rng(2).normal(0, 0.05, 45)
    usual = RBFPU().fit(points, values).predict(targets, return_std=True)
    scaled = RBFPU().fit(points * scale, values * height).predict(targets * scale, return_std=True)
    np.testing.assert_allclose(np.divide(scaled, height), usual, atol=1e-6)


@given(slopes=st.tuples(*[st.floats(-100, 100)] * 3), count=st.integers(3, 60), seed=st.integers(0, 99))
def test_a_plane_is_reproduced(slopes, count, seed):
    points, targets = scatter(count, seed=seed), 2 * scatter(20) - 0.5
    fitted = RBFPU().fit(points, points @ slopes[:2] + slopes[2])
    np.testing.assert_allclose(fitted.predict(targets), targets @ slopes[:2] + slopes[2], atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_constant_values_stay_constant(method):
    np.testing.assert_allclose(RBFPU(method).fit(scatter(80), np.full(80, 7.5)).predict(inner(50)), 7.5, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("direction", [(1, 0), (0, 1), (1, 2)])
def test_collinear_points_give_their_profile_and_nothing_wild(method, direction):
    along = np.linspace(0, 1, 70)
    fitted = RBFPU(method).fit(np.outer(along, direction), np.sin(3 * along))
    assert fitted.predict([np.multiply(0.505, direction)])[0] == pytest.approx(np.sin(1.515), abs=0.01)
    assert np.all(np.abs(fitted.predict(scatter(100)) - 0.5) < 1.5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_points_are_enough(method, count):
    points, values = scatter(count), np.arange(count) + 1.0
    np.testing.assert_allclose(RBFPU(method).fit(points, values).predict(points), values, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "kernel"), [("fixed", "gaussian"), ("fixed", "imq"), ("bloocv", "gaussian"), ("auto", None)]
)
def test_near_twins_and_flat_kernels_give_no_wild_value(method, kernel):
    points = np.vstack([scatter(150), scatter(150) + 1e-7])
    values = np.random.default_rng(3).random(300)
    z, sigma = RBFPU(method, kernel, shape=1e-3).fit(points, values).predict(scatter(2000, seed=4), return_std=True)
    assert np.isfinite(sigma).all()
    assert z.min() > -2 and z.max() < 3


@pytest.mark.parametrize("method", METHODS)
def test_a_density_contrast_of_ten_thousand(method):
    points = np.vstack([scatter(300), 0.5 + 0.01 * scatter(300, seed=5)])
    targets = np.vstack([inner(100), 0.5 + 0.01 * inner(100)])
    fitted = RBFPU(method).fit(points, wave(points))
    assert np.abs(fitted.predict(targets) - wave(targets)).max() < 0.1
    assert fitted.patches["points"].max() <= 150


@pytest.mark.parametrize("method", METHODS)
def test_order_threads_and_repeats_change_nothing(method):
    points, targets = np.round(scatter(250), 1 if method == "auto" else 2), inner(50)
    values, order = wave(scatter(250)), np.random.default_rng(6).permutation(250)
    one = RBFPU(method, threads=1).fit(points, values).predict(targets)
    np.testing.assert_array_equal(RBFPU(method, threads=3).fit(points[order], values[order]).predict(targets), one)


def test_a_repeated_position_gets_its_mean():
    fitted = RBFPU(smoothing=0).fit([(0, 0), (1, 0), (0, 1), (1, 1), (1, 1)], [0, 1, 2, 3, 5])
    assert fitted.predict([1, 1]) == pytest.approx([4])


@pytest.mark.parametrize("method", METHODS)
def test_the_slope_is_continuous_across_patches(method):
    points = scatter(300)
    fitted = RBFPU(method).fit(points, wave(points) + np.random.default_rng(7).normal(0, 0.02, 300))

    def greatest_change_of_slope(count):
        z = fitted.predict(np.linspace((0.1, 0.2), (0.9, 0.7), count))
        return np.abs(np.diff(z, 2)).max() * count

    # At a crease it would stay the same, and at a step it would grow.
    assert greatest_change_of_slope(32_000) < 0.25 * greatest_change_of_slope(4_000)


@pytest.mark.parametrize("method", METHODS)
def test_far_targets_get_finite_values(method):
    z, sigma = RBFPU(method).fit(scatter(80), wave(scatter(80))).predict([(1e6, -1e6), (-3, 0.5)], return_std=True)
    assert np.isfinite([z, sigma]).all() and np.abs(z).max() < 100


def test_a_model_survives_pickling():
    fitted = RBFPU().fit(scatter(60), wave(scatter(60)))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(inner(9)), fitted.predict(inner(9)))


def test_no_targets_give_no_values():
    assert RBFPU().fit(scatter(9), np.arange(9)).predict(np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: RBFPU("best"), OptionError, "method must be one of"),
        (lambda: RBFPU("auto", "imq"), OptionError, "goes with the method bloocv or fixed"),
        (lambda: RBFPU(smoothing=-1), OptionError, "smoothing"),
        (lambda: RBFPU("bloocv", shape_range=(2, 1)), OptionError, "shape_range"),
        (lambda: RBFPU("bloocv", shape_count=10**6), OptionError, "shape_count must be at most 500"),
        (lambda: RBFPU(domain=[(1, 0)]), OptionError, "domain"),
        (lambda: RBFPU(domain=[(0, 1)]).fit(scatter(5), np.ones(5)), OptionError, "domain has 1 ranges"),
        (lambda: RBFPU().fit(scatter(5), np.ones(4)), InputError, r"values must have the shape \(5,\)"),
        (lambda: RBFPU().fit(scatter(3), [1, np.nan, 2]), InputError, "values .* row 1"),
        (lambda: RBFPU().fit(scatter(2), np.ma.array([1, 2], mask=[0, 1])), InputError, "masked"),
        (lambda: RBFPU().fit([], []), InputError, "at least one point"),
        (lambda: RBFPU().fit(scatter(5), np.ones(5)).predict(scatter(2, 3)), InputError, "targets"),
        (lambda: RBFPU().predict(scatter(2)), RbfpuError, "call fit"),
    ],
)
def test_errors_name_the_argument(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_docstring_example():
    assert doctest.testmod(model) == (0, 2)
