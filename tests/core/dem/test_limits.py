from dataclasses import replace

import numpy as np
import pytest


def dome(x, y):
    return 20 - ((x - 50) ** 2 + (y - 50) ** 2) / 200


def test_a_summit_is_rounded_under_the_limit_and_the_data_is_kept(make):
    xy = make.scatter(400)
    layer = make.points(xy[dome(*xy.T) < 16], dome)
    free, dem = make.draw(layer, smoothing=0), make.draw(layer, smoothing=0, z_range=(None, 17.1))
    assert free.z.max() > 18 and 16.5 < dem.z.max().item() <= 17.1 and not dem.notices
    np.testing.assert_allclose(dem.plan.heights(layer.xyz[:, :2])[0], layer.xyz[:, 2], atol=1e-4)
    np.testing.assert_array_equal(dem.z[free.z < 12], free.z[free.z < 12])
    bend, cut = (np.abs(np.diff(z[50, 20:80], 2)).max() for z in (dem.z, np.minimum(free.z, 17.1)))
    assert bend < cut / 2 and np.sum(dem.z == dem.z.max()) < 4


def test_data_on_the_limit_is_honoured_and_tiles_agree_with_points(make, elsewhere):
    layer = make.points(make.scatter(600), lambda x, y: np.maximum(dome(x, y) - 15, 0.1))
    dem = make.draw(layer, smoothing=0, z_range=(0.1, np.inf), resolution=0.19)
    assert dem.z.shape[0] > 512 and np.nanmin(dem.z).item() >= 0.1
    np.testing.assert_allclose(dem.plan.heights(layer.xyz[:, :2])[0], layer.xyz[:, 2], atol=1e-4)
    z = dem.plan.heights(np.column_stack([dem.x[::7, ::7].ravel(), dem.y[::7, ::7].ravel()]))[0]
    np.testing.assert_allclose(z, dem.z[::7, ::7].ravel(), atol=1e-5)
    last, *_ = replace(dem.plan, spread=elsewhere).tiles()
    np.testing.assert_allclose(last.z, dem.z[512:, 512:], atol=1e-5)


def test_data_outside_is_named_and_a_wide_range_changes_nothing(make):
    layer = make.points(make.scatter(200), dome)
    dem = make.draw(layer, z_range=(0, 19))
    notice = dem.notices["outside_z_range"]
    assert notice.count == np.sum((layer.xyz[:, 2] < 0) | (layer.xyz[:, 2] > 19)) == len(notice.places)
    assert float(notice.places[0].detail) == pytest.approx(-5) and dem.z.min() >= 0 and dem.z.max() <= 19
    np.testing.assert_array_equal(make.draw(layer, z_range=(-99, 99)).z, make.draw(layer).z)
