import subprocess
import sys

import geopandas
import numpy as np
import pandas
import pytest
import shapely

from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.errors import Cancelled, InputError, OptionError
from rbfpu_gis.io.files import is_readable, source_files
from rbfpu_gis.io.read.inputs import read_inputs

POINTS = [[0, 0, 1], [10, 0, 2], [0, 10, 3.5]]
DEGREES = {"source_crs": "EPSG:4326"}


@pytest.mark.parametrize(
    "source",
    [
        POINTS,
        np.array(POINTS),
        pandas.DataFrame(POINTS),
        pandas.DataFrame(POINTS, columns=["E", "N", "RL"]).iloc[:, ::-1].convert_dtypes(),
        geopandas.GeoSeries(shapely.points(POINTS)),
        geopandas.GeoDataFrame({"h": ["1", "2", "3,5"]}, geometry=shapely.points(np.array(POINTS)[:, :2])),
    ],
    ids=lambda source: type(source).__name__,
)
def test_data_in_memory_is_read_and_left_unchanged(source):
    for _ in range(2):
        assert (read_inputs(source, ReadOptions(z_scale=2)).layers[0].xyz / (1, 1, 2)).tolist() == POINTS


def test_a_frames_own_nulls_and_index():
    heights = pandas.array([1, None, 3], dtype="Int64")
    frame = geopandas.GeoDataFrame({"elev": heights}, geometry=shapely.points(np.eye(3, 2)), index=[7, 8, 9])
    assert read_inputs(frame, ReadOptions()).layers[0].ids.tolist() == [7, 9]
    assert read_inputs(frame, ReadOptions(where="elev > 1")).layers[0].ids.tolist() == [9]


@pytest.mark.parametrize(
    "source", [[], None, 5, np.ones((4, 2)), pandas.DataFrame(), geopandas.GeoDataFrame({"z": [1]})]
)
def test_what_is_no_input(source):
    with pytest.raises(InputError):
        read_inputs(source, ReadOptions())


@pytest.mark.parametrize(("name", "message"), [("a.tif", "raster"), ("a.dwg", "DXF"), ("a.dbf", "give the .shp")])
def test_files_that_cannot_be_inputs(tmp_path, name, message):
    with pytest.raises(InputError, match="does not exist"):
        read_inputs(tmp_path / name, ReadOptions())
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=message):
        read_inputs(tmp_path / name, ReadOptions())
    assert not is_readable(tmp_path / name)


def test_the_files_of_an_input(tmp_path):
    for name in ("a.shp", "a.dbf", "a.prj", "a.tif", "b.dbf", "~$a.xlsx", "c.CSV"):
        (tmp_path / name).touch()
    assert {file.name for file in source_files(tmp_path / "a.shp")} == {"a.shp", "a.dbf", "a.prj"}
    assert source_files(np.array(POINTS)) == []
    assert {file.name for file in tmp_path.iterdir() if is_readable(file)} == {"a.shp", "c.CSV"}


@pytest.mark.parametrize(
    "options",
    [{"z_scale": 0}, {"encoding": "base64"}, {"classes": "2,x"}, {"nodata": "x"}, {"decimal": ";"}, {"layer": 1}],
)
def test_bad_options_are_named(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        ReadOptions(**options)


def test_progress_and_cancelling():
    fractions = []
    read_inputs([np.array(POINTS)] * 2, ReadOptions(), feedback=Feedback(fractions.append))
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    with pytest.raises(Cancelled):
        read_inputs(POINTS, ReadOptions(), feedback=Feedback(cancel=lambda: True))


def test_a_plain_table_needs_no_heavy_library(tmp_path):
    np.savetxt(tmp_path / "a.xyz", POINTS)
    script = (
        "import sys; from rbfpu_gis.io.read.inputs import ReadOptions, read_inputs;"
        "read_inputs(sys.argv[1], ReadOptions());"
        "print(*{'pandas', 'pyogrio', 'shapely', 'pyproj', 'laspy', 'openpyxl'} & set(sys.modules), end='')"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.xyz"]) == b""


@pytest.mark.parametrize(
    ("name", "refusal", "options", "epsg", "heights", "skipped"),
    [
        ("glacier/vol87.dat", None, {}, None, (1300, 2100), 0),
        ("contours/os_terrain50_sk00.gml", None, {}, 27700, (90, 187), 0),
        ("contours/westphilly_wgs84.shp", None, {}, 32618, (40, 100), 5),
        ("contours/korea_topo_cad.dxf", None, {}, None, (5, 35), 145),
        ("contours/dokdo_5m_cp949.shp", None, {}, None, (0, 165), 0),
        ("contours/ballou_2ft_3d.geojson", "--source-crs", {"source_crs": 3435}, 3435, (550, 614), 0),
        (
            "contours/mendota_depth_ft_polygons.shp",
            "Depth_ft, Depth_m",
            {"z_field": "Depth_ft", "depth": True},
            None,
            (-80, 0),
            0,
        ),
        ("points/park_pnezd_ft.asc", "--columns", {"columns": "pnezd", "source_crs": 2264}, 2264, (583, 701.1), 0),
        ("points/lake227_sonar_yxz.csv", "look like degrees", DEGREES, 32615, (-11.1, -0.5), 0),
        ("points/baja_shiptracks.xyz", "look like degrees", DEGREES, 32612, (-7708, -9), 0),
        (
            "points/estuary_sonar_semicolon.csv",
            "--columns",
            {"columns": "xyz", "depth": True, **DEGREES},
            32637,
            (-3, -1.2),
            0,
        ),
        ("lidar/forest_topography.laz", None, {}, 2949, (789, 814.8), 0),
    ],
)
def test_real_files(real_data, name, refusal, options, epsg, heights, skipped):
    if refusal:
        with pytest.raises(InputError, match=refusal):
            read_inputs(real_data / name, ReadOptions())
    inputs = read_inputs(real_data / name, ReadOptions(**options))
    z = np.concatenate([layer.xyz[:, 2] for layer in inputs.layers])
    assert (z.min(), z.max()) == pytest.approx(heights, abs=0.05)
    assert (inputs.crs and inputs.crs.to_epsg()) == epsg
    assert sum(notice.count for notice in inputs.notices if notice.code == "skipped") == skipped
