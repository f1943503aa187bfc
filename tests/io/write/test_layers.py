import geopandas
import numpy as np
import pytest
from pyproj import CRS

from rbfpu_gis.io.write import layers


def test_patches_are_circles_with_their_fields_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(layers, "CHUNK", 2)
    columns = {
        "x": np.arange(5.0),
        "y": np.full(5, 7.0),
        "radius": np.arange(1.0, 6),
        "points": np.arange(5),
        "kernel": np.array(list("abcdé")),
    }
    layers.write_layer(tmp_path / "a.gpkg", "patches", [columns], CRS(32633))
    found = geopandas.read_file(tmp_path / "a.gpkg", layer="patches")
    assert found.crs == CRS(32633)
    assert {name: found[name].tolist() for name in columns} == {name: list(each) for name, each in columns.items()}
    np.testing.assert_allclose(found.area, np.pi * columns["radius"] ** 2, rtol=0.01)
    np.testing.assert_allclose(found.centroid.x, columns["x"], atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [0, 3])
@pytest.mark.parametrize("folder", ["höjd data", "final!", "a#b?c;d.zip"])
def test_points_without_a_crs_in_any_folder(tmp_path, count, folder):
    (tmp_path / folder).mkdir()
    values = np.arange(float(count))
    layers.write_layer(
        tmp_path / folder / "a.gpkg", "residuals", [{"x": values, "y": 2 * values, "error": -values}], None
    )
    found = geopandas.read_file((tmp_path / folder / "a.gpkg").rename(tmp_path / "a.gpkg"), layer="residuals")
    assert (found.geometry.y.tolist(), found["error"].tolist()) == (list(2 * values), list(-values))
