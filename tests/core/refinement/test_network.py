import subprocess
import sys
from importlib import resources

import numpy as np
import pytest
from scipy import ndimage, signal

from rbfpu_gis.core.refinement.lattice import Taps, at_points, on_grid
from rbfpu_gis.core.refinement.network import LAYERS, WEIGHTS, Network, trained_network


@pytest.mark.parametrize("name", ["fine_in", "to_middle", "fields"])
def test_a_layer_is_a_correlation(name):
    rng, (outputs, inputs, side) = np.random.default_rng(0), LAYERS[name]
    weights = {layer: rng.normal(size=(o, s * s * i + 1)) for layer, (o, i, s) in LAYERS.items()}
    x = rng.normal(size=(inputs, 44, 120)).astype(np.float32)
    padded, stride = np.pad(x, ((0, 0), (side // 3,) * 2, (side // 3,) * 2)), 2 if side == 2 else 1
    kernels = weights[name][:, :-1].reshape(outputs, side, side, inputs).transpose(0, 3, 1, 2)
    expected = np.concatenate([signal.correlate(padded, kernel, "valid", "fft") for kernel in kernels])[
        :, ::stride, ::stride
    ]
    np.testing.assert_allclose(Network(weights).layer(name, x), expected + weights[name][:, -1, None, None], atol=1e-4)


def test_doubling_is_bilinear():
    x = np.random.default_rng(0).normal(size=(2, 5, 7))
    expected = ndimage.zoom(x, (1, 2, 2), order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(trained_network().doubled(x), expected, atol=1e-12)


def test_taps_are_a_cubic_b_spline_on_grids_and_at_points():
    rng = np.random.default_rng(0)
    values, (rows, cols) = rng.normal(size=(20, 20)), rng.uniform(1, 17, (2, 30))
    expected = ndimage.map_coordinates(values, [rows, cols], prefilter=False)
    np.testing.assert_allclose(at_points(values, Taps.at(rows), Taps.at(cols)), expected, atol=1e-6)
    np.testing.assert_allclose(on_grid(values, Taps.at(rows), Taps.at(cols)).diagonal(), expected, atol=1e-6)


def test_the_weights_are_small_and_the_manual_names_them(repository):
    assert len(resources.files("rbfpu_gis.core.refinement").joinpath(WEIGHTS).read_bytes()) < 10**6
    assert trained_network().name in (repository / "docs" / "refinement.md").read_text("utf-8")


def test_training_runs_the_same_network(repository, monkeypatch):
    torch = pytest.importorskip("torch", reason="the extra train is not installed")
    monkeypatch.syspath_prepend(repository / "tools")
    from refinement.training import Model

    from rbfpu_gis.core.refinement.network import u_net

    torch.manual_seed(0)
    model, x = Model(), torch.randn(1, LAYERS["fine_in"][1], 24, 32)
    expected = u_net(x, model)[0].detach().numpy()
    np.testing.assert_allclose(u_net(x[0].numpy(), Network(model.weights())), expected, atol=0.01 * expected.std())


def test_the_training_command_names_a_folder_without_dems(repository, tmp_path):
    command = [sys.executable, repository / "tools" / "train_refinement.py", tmp_path, tmp_path / "work"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 1 and "There is no DEM" in run.stderr and "Traceback" not in run.stderr
