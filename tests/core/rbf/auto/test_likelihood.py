import numpy as np
import pytest

from rbfpu_gis.core.rbf.auto.likelihood import StencilBatch
from rbfpu_gis.core.rbf.backend import numpy_backend
from rbfpu_gis.core.rbf.groups import DEFAULT_GROUP, DEFAULT_TABLE
from rbfpu_gis.core.rbf.kernels import TREND_VARIANCE
from rbfpu_gis.core.rbf.stencil import Stencils


def log_likelihood(batch, parameters):
    """Straight from the definition, with the trend's three degrees of freedom taken out."""
    power, a, b, core, noise, scale = parameters
    values, vectors = np.linalg.eigh([[a, b], [b, -a]])
    nodes = batch.nodes[0] @ vectors @ np.diag(np.exp(values / 2)) @ vectors.T
    q = ((nodes[:, None] - nodes) ** 2).sum(axis=2) + (np.exp(core) / batch.radius[0]) ** 2
    signal = np.exp(scale) / batch.lag[0] ** power
    matrix = signal * ((q ** (power / 2) - q) / (power - 2) + TREND_VARIANCE * (1 + nodes @ nodes.T))
    matrix += np.exp(noise) * np.eye(len(nodes))
    misfit = batch.residuals[0] @ np.linalg.solve(matrix, batch.residuals[0])
    return -0.5 * (np.linalg.slogdet(matrix)[1] - 3 * np.log(signal) + misfit)


@pytest.mark.parametrize("power", [1.3, 2.6])
def test_the_score_is_the_gradient_of_the_likelihood(power):
    rng = np.random.default_rng(0)
    offsets = rng.uniform(-0.1, 0.1, (1, 50, 2))
    values = np.sin(30 * offsets).sum(axis=2) + rng.normal(0, 0.05, (1, 50))
    batch = StencilBatch.of(Stencils(offsets, values, np.full((1, 50), DEFAULT_GROUP)), DEFAULT_TABLE)
    model = batch.quadratic_approximation(np.array([[power, 0.5, -0.3, -4.5, -5.0, 0.0]]), numpy_backend)
    steps = 1e-5 * np.eye(6)
    ahead, behind = ([log_likelihood(batch, model.parameters[0] + step) for step in side] for side in (steps, -steps))
    np.testing.assert_allclose(model.score[0], np.subtract(ahead, behind) / 2e-5, rtol=0.02, atol=1e-3)
    assert np.linalg.eigvalsh(model.information[0]).min() > 0
