import geopandas as gpd
import numpy as np
import pytest
from pyproj import CRS

from rbfpu_gis import InputError, OptionError
from rbfpu_gis.core.options.reading import ReadOptions
from rbfpu_gis.core.options.validation import CheckpointOptions
from rbfpu_gis.io.read.checkpoints import own_options, read_checkpoints

UTM = CRS.from_epsg(32633)
XYZ = np.array([[500100.0, 5000200, 11.5], [500300, 5000400, 12.5], [500500, 5000100, 14.5]])


def read(source, own=None, **inherited):
    checks = CheckpointOptions(
        checkpoints=[source], **{f"checkpoint_{name}": value for name, value in (own or {}).items()}
    )
    layers, notices = read_checkpoints(
        [source], ReadOptions(**inherited), own_options(checks), UTM, (5e5, 5e6, 501e3, 5001e3)
    )
    return layers[0].xyz, [notice.code for notice in notices]


def frame(**columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*XYZ[:, :2].T), crs=UTM)


def text(folder, rows, header=""):
    np.savetxt(folder / "checks.csv", rows, "%.9f", ",", header=header, comments="")
    return folder / "checks.csv"


def test_checkpoints_are_read_as_the_inputs_are(tmp_path):
    lon_lat = frame().to_crs(4326).get_coordinates().to_numpy()
    path = text(tmp_path, np.column_stack([lon_lat[:, ::-1], XYZ[:, 2]]))
    xyz, _ = read(path, columns="yxz", source_crs="EPSG:4326", depth=True, z_scale=2)
    assert xyz == pytest.approx(XYZ * (1, 1, -2), abs=1e-3)


def test_their_own_options_come_first():
    xyz, _ = read(
        frame(a=XYZ[:, 2], b=0.5), {"z_field": "a", "depth": "no", "z_scale": 1}, z_field="b", depth=True, z_scale=3
    )
    assert xyz == pytest.approx(XYZ)


def test_the_inputs_source_crs_does_not_overrule_a_stated_one():
    xyz, codes = read(frame(z=XYZ[:, 2]).to_crs(32634), source_crs=UTM)
    assert xyz == pytest.approx(XYZ, abs=1e-3)
    assert "source_crs" not in codes


def test_the_inputs_layer_and_condition_do_not_apply():
    assert len(read(frame(z=XYZ[:, 2]), layer="contours", where="kind = 'index'")[0]) == 3
    assert len(read(frame(z=XYZ[:, 2]), {"where": "z > 12"})[0]) == 2


@pytest.mark.parametrize(
    "inherited", [{"z_field": "CONTOUR"}, {"columns": "pnezd"}, {"columns": "yxz"}, {"source_crs": 4326}]
)
def test_an_option_that_suits_only_the_inputs_is_dropped_and_said_to_be(tmp_path, inherited):
    xyz, codes = read(text(tmp_path, XYZ, "x,y,z"), **inherited)
    assert xyz == pytest.approx(XYZ)
    assert "checkpoint_reading" in codes


def test_advice_names_the_checkpoints_own_flags():
    with pytest.raises(InputError, match=r"checkpoints cannot be used.*--checkpoint-z-field"):
        read(frame(first=XYZ[:, 2], second=XYZ[:, 2] + 1))


def test_options_for_checkpoints_need_checkpoints():
    with pytest.raises(OptionError, match="none are given"):
        CheckpointOptions(checkpoint_crs="EPSG:4326")


def test_advice_about_a_table_names_the_checkpoints_own_flag(tmp_path):
    path = tmp_path / "gnss--layer.csv"
    path.write_text("1,2,3,4,5\n6,7,8,9,10\n")
    with pytest.raises(InputError, match=r"gnss--layer\.csv has 5 columns.*with --checkpoint-columns: xyz"):
        read_checkpoints([path], ReadOptions(), {}, None, (0, 0, 10, 10))
