import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.options import MethodOptions
from rbfpu_gis.core.rbf.backend import load_backend
from rbfpu_gis.core.rbf.barriers import Barriers, BarrierSearch
from rbfpu_gis.core.rbf.interpolant import Interpolant
from rbfpu_gis.core.rbf.targets import Raster, Scattered

NUMPY = load_backend("numpy")


def barriers(*lines, taper=0.0):
    offsets = np.cumsum([0, *map(len, lines)])
    return Barriers(
        np.concatenate(lines).astype(float),
        offsets,
        np.full((len(lines), 2), taper),
        np.zeros((len(lines), 2), bool),
        np.zeros(len(lines), bool),
    )


def around_the_middle(*lines):
    return BarrierSearch(barriers(*lines)).around(np.array([[0.5, 0.5]]), np.array([0.4]), np.array([0.8]))


def random_lines(seed):
    rng = np.random.default_rng(seed)
    return [rng.uniform(0, 1, (rng.integers(2, 6), 2)) for _ in range(rng.integers(1, 5))]


def test_a_path_through_a_vertex_crosses_the_line_once():
    near = around_the_middle([(0.6, -1), (0.6, 0.5), (0.6, 0.6), (0.6, 2)])
    places = np.array([[(0.2, 0), (0.2, 0.2), (0.05, 0.3), (-0.2, 0), (0.1, 0.25)]])
    codes, ignored = near.sides_of_data(places, NUMPY)
    assert codes[0, :4].tolist() == [1, 1, 0, 0]
    assert ignored.tolist() == [[0, 0, 0, 0, 1]]


@given(st.integers(0, 10_000))
def test_the_shares_of_a_target_add_up_to_one(seed):
    offsets = np.random.default_rng(seed).uniform(-0.28, 0.28, (2, 200))
    target, _, shares = around_the_middle(*random_lines(seed)).sides_of_targets(np.array([0, 200]), offsets, NUMPY)
    assert shares.min() > 0
    np.testing.assert_allclose(np.bincount(target, shares), np.ones(200))


@given(st.integers(0, 10_000))
def test_the_backends_find_the_same_sides(seed):
    lines = random_lines(seed)
    places = np.vstack([np.random.default_rng(seed).uniform(0, 1, (50, 2)), *lines])[None] - 0.5
    plain, compiled = (
        around_the_middle(*lines).sides_of_data(places, load_backend(name)) for name in ("numpy", "numba")
    )
    np.testing.assert_array_equal(plain[1], compiled[1])
    np.testing.assert_array_equal(plain[0] & ~plain[1], compiled[0] & ~compiled[1])


@pytest.fixture(scope="module")
def step():
    """A jump of 5 across the line x = 0.5, which ends in the middle of the data."""
    xy = np.random.default_rng(0).random((900, 2))
    z = 5.0 * (xy[:, 0] > 0.5) * np.clip(3 * (0.5 - xy[:, 1]), 0, 1)
    return Interpolant(xy, z, MethodOptions(), barriers=barriers([(0.5, -1), (0.5, 0.5)], taper=0.03))


def test_the_surface_jumps_across_a_barrier_but_not_across_its_ray(step):
    ys = np.array([0.05, 0.1, 0.5, 0.51, 0.55, 0.6, 0.7])
    left, right = (
        next(step.evaluate([Scattered(np.column_stack([0 * ys + x, ys]))], False))[0] for x in (0.5 - 1e-7, 0.5 + 1e-7)
    )
    np.testing.assert_allclose((right - left)[:2], 5, atol=0.15)
    np.testing.assert_allclose((right - left)[2:], 0, atol=1e-4)


def test_a_task_for_another_process_gives_the_same_values(step):
    raster = Raster(np.linspace(0, 1, 30), np.linspace(1, 0, 30), np.ones((30, 30), bool))
    sent = pickle.loads(pickle.dumps(step.task(raster, True)))
    np.testing.assert_array_equal(sent(), next(step.evaluate([raster], True)))
