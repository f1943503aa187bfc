import json

import laspy
import numpy as np
import pyproj
import pytest
from laspy.vlrs.known import GeoKeyDirectoryVlr, GeoKeyEntryStruct

from rbfpu_gis import DataWarning, batch, make_dem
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
        make_dem(write(tmp_path / "a.las", [1, 5, 5]))


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("end", [100, -100, -300])
def test_a_cloud_that_is_cut_short(tmp_path, suffix, end):
    path = write(tmp_path / f"a.{suffix}", [2] * 3000)
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(InputError, match="cut short"):
        read_inputs(path, ReadOptions())


def write_with_keys(path, keys, corner=(230_000, 900_000), classes=2, version="1.2"):
    """Four points at a height of 100, in a file whose CRS is given by GeoTIFF keys."""
    header, record = laspy.LasHeader(point_format=1, version=version), GeoKeyDirectoryVlr()
    record.geo_keys = [GeoKeyEntryStruct(key, 0, 1, value) for key, value in keys.items()]
    record.geo_keys_header.number_of_keys = len(keys)
    header.vlrs.append(record)
    cloud = laspy.LasData(header)
    cloud.x, cloud.y = np.transpose(np.add(corner, [(0, 0), (0, 9), (9, 0), (9, 9)]))
    cloud.z, cloud.classification = np.full(4, 100), np.full(4, classes, "u1")
    cloud.write(path)
    return path


@pytest.mark.parametrize(("unit", "metres"), [(9001, 1), (9002, 0.3048), (9003, 1200 / 3937)])
def test_the_key_for_the_linear_unit_overrules_that_of_the_code(tmp_path, unit, metres):
    path = write_with_keys(tmp_path / "a.las", {3072: 26986, 3076: unit}, (230_000 / metres, 900_000 / metres))
    inputs = read_inputs(path, ReadOptions(), 26986)
    assert inputs.layers[0].xyz[0, :2] == pytest.approx((230_000, 900_000), abs=0.01)
    assert ("linear_unit" in [notice.code for notice in inputs.notices]) == (unit != 9001)


@pytest.mark.parametrize(
    ("keys", "metres"),
    [
        ({4096: 5703}, 1),
        ({4096: 6360}, 0.3048),
        ({4096: 5703, 4099: 9003}, 0.3048),
        ({4096: 5103, 4099: 9002}, 0.3048),
        ({4096: 32767, 4098: 5103, 4099: 9003}, 0.3048),
        ({4099: 9002}, 0.3048),
        ({4096: 5030, 4099: 9001}, 1),
        ({4096: 0, 4099: 32767}, 1),
    ],
)
def test_the_keys_state_the_vertical_unit(tmp_path, keys, metres):
    inputs = read_inputs(write_with_keys(tmp_path / "a.las", {3072: 26986} | keys), ReadOptions(), "EPSG:26986+5703")
    assert inputs.layers[0].xyz[:, 2] == pytest.approx(100 * metres, rel=1e-5) and inputs.crs.is_compound


def test_the_keys_give_the_dem_a_vertical_crs(tmp_path):
    inputs = read_inputs(write_with_keys(tmp_path / "a.las", {3072: 26986, 4096: 5703, 4099: 9003}), ReadOptions())
    assert [part.to_epsg() for part in inputs.crs.sub_crs_list] == [26986, 6360]


@pytest.mark.parametrize("version", ["1.2", "1.4"])
def test_key_points_are_ground_in_the_old_point_formats(tmp_path, version):
    path = write_with_keys(tmp_path / "a.las", {3072: 26986}, classes=8, version=version)
    assert len(read_inputs(path, ReadOptions()).layers[0].xyz) == 4


def test_a_tile_of_water_only_keeps_its_place(tmp_path, write_tile):
    tiles = [write_tile(tmp_path / "in", col, 0, count=500) for col in range(3)]
    water = laspy.read(tiles[1])
    water.classification[:] = 9
    water.write(tiles[1])
    with pytest.warns(DataWarning) as caught:
        whole = make_dem(tiles, resolution=4)
        sheets = batch(tiles, tmp_path / "out", seamless=True, resolution=4)
    assert sum("1_0.laz has no points of the ground" in str(each.message) for each in caught) == 2
    assert whole.summary["points"] == 1000 and [sheet.width for sheet in sheets] == [25] * 3


def test_a_virtual_point_cloud_is_read_as_its_tiles(tmp_path, write_tile):
    tiles = [write_tile(tmp_path / "in", col, 0, count=300) for col in range(2)]
    listed = [{"stac_version": "1.0.0", "assets": {"data": {"href": f"./in/{tile.name}"}}} for tile in tiles]
    (index := tmp_path / "all.vpc").write_text(json.dumps({"type": "FeatureCollection", "features": listed}))
    np.testing.assert_array_equal(make_dem(index).array, make_dem(tiles).array)
    tiles[1].unlink()
    with pytest.raises(InputError, match=r"lists the tile \./in/1_0.laz"):
        make_dem(index)
    with pytest.raises(InputError, match="STAC or EPT index"):
        make_dem(index.rename(tmp_path / "all.json"))
