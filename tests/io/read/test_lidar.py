import laspy
import numpy as np
import pyproj
import pytest

from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.errors import InputError
from rbfpu_gis.io.read import lidar
from rbfpu_gis.io.read.inputs import read_inputs


def write(path, classes, withheld=()):
    """A cloud in which each point's height is its index."""
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.offsets = (5e5, 5e6, 0)
    header.add_crs(pyproj.CRS(32633))
    cloud, index = laspy.LasData(header), np.arange(len(classes))
    cloud.x, cloud.y, cloud.z = 5e5 + index, 5e6 + index % 7, index
    cloud.classification, cloud.withheld = classes, np.isin(index, withheld)
    cloud.write(path)
    return path


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize(("classes", "kept"), [((), [1, 4]), ("2,9", [1, 3, 4]), ("all", [0, 1, 2, 3, 4])])
def test_classes(tmp_path, monkeypatch, suffix, classes, kept):
    monkeypatch.setattr(lidar, "CHUNK", 4)
    inputs = read_inputs(write(tmp_path / f"a.{suffix}", [1, 2, 5, 9, 2, 2], [5]), ReadOptions(classes=classes))
    assert inputs.layers[0].ids.tolist() == kept
    np.testing.assert_allclose(inputs.layers[0].xyz, [(5e5 + n, 5e6 + n, n) for n in kept], rtol=0, atol=1e-6)
    assert inputs.crs.to_epsg() == 32633


def test_an_unclassified_cloud_is_read_without_its_noise_and_with_a_warning(tmp_path):
    inputs = read_inputs(write(tmp_path / "a.las", [0, 1, 7, 0]), ReadOptions())
    assert inputs.layers[0].ids.tolist() == [0, 1, 3]
    assert any(notice.warning and "not classified" in notice.message for notice in inputs.notices)


def test_a_classified_cloud_without_ground_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"5 \(2 points\).*--classes"):
        read_inputs(write(tmp_path / "a.las", [1, 5, 5]), ReadOptions())


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("end", [100, -100, -300])
def test_a_cloud_that_is_cut_short(tmp_path, suffix, end):
    path = write(tmp_path / f"a.{suffix}", [2] * 3000)
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(InputError, match="cut short"):
        read_inputs(path, ReadOptions())
