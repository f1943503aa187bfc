import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.rbf.backend import numpy_backend
from rbfpu_gis.core.rbf.backend.numpy_matrices import invert_triangles, kernel_matrices, power_matrices
from rbfpu_gis.core.rbf.kernels import POWER, Kernel, log2_raised, power_derivatives, radial


@given(seed=st.integers(0, 999), order=st.integers(1, 90))
def test_triangles_of_any_order_are_inverted(seed, order):
    factors = np.tril(np.random.default_rng(seed).uniform(-0.2, 0.2, (3, order, order))) + np.eye(order)
    np.testing.assert_allclose(invert_triangles(factors.copy()), np.linalg.inv(factors), atol=1e-13)


@given(seed=st.integers(0, 999), dimensions=st.integers(1, 4), power=st.floats(1, 3.2))
def test_the_matrices_are_those_of_the_kernels_definition(seed, dimensions, power):
    rng = np.random.default_rng(seed)
    kernel = Kernel.power(np.full(4, power), rng.permutation([0, 1e-6, 2e-3, 0.1]))
    nodes = rng.uniform(-0.7, 0.7, (4, 12, dimensions))
    nodes[:, 6:] = nodes[:, :6] + rng.normal(0, 1e-8, (4, 6, dimensions))  # Distances that round-off could swallow.
    squared = ((nodes[:, :, None] - nodes[:, None]) ** 2).sum(axis=3)
    excess, tip_squared = kernel.excess[:, None, None], kernel.tip_squared[:, None, None]
    q, values = squared + tip_squared, radial(POWER, squared, excess, tip_squared)
    found = kernel_matrices(kernel, nodes, nodes.transpose(0, 2, 1), np.empty((4, *q.shape)))
    np.testing.assert_allclose(found, values, rtol=0, atol=2e-12)
    expected = values, *power_derivatives(q, log2_raised(q, excess), q ** (excess / 2), excess)
    np.testing.assert_allclose(power_matrices(kernel, nodes, np.empty((4, *q.shape))), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
@pytest.mark.parametrize("block", [1, 100, 1000])
def test_the_size_of_the_blocks_changes_only_round_off(monkeypatch, block, dimensions):
    rng = np.random.default_rng(0)
    kernel = Kernel.power(rng.uniform(1, 3, 30), rng.choice([1e-5, 0.05], 30))
    nodes, values = rng.uniform(-0.6, 0.6, (30, 9, dimensions)), rng.normal(size=(30, 9))
    noise, transforms = np.full((30, 9), 1e-2), rng.uniform(-1, 1, (30, dimensions, dimensions))
    starts = np.concatenate([[0], np.cumsum(rng.choice([0, 1, 7, 8, 9, 150], 30))])
    targets, trend = (starts, rng.uniform(-0.3, 0.3, (dimensions, starts[-1]))), rng.normal(size=(30, dimensions + 1))

    def results():
        return (
            numpy_backend.solve(kernel, nodes, noise, values),
            numpy_backend.evaluate(kernel, transforms, nodes, values, trend, *targets),
            numpy_backend.variance(kernel, transforms, nodes, noise, *targets),
            *numpy_backend.likelihood(kernel, nodes, noise, noise, values),
        )

    whole = results()
    monkeypatch.setattr(numpy_backend, "_BLOCK", block)
    for found, expected in zip(results(), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)
