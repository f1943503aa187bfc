"""Datum shifts, vertical units and vertical datums."""

import struct

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis import Input, make_dem, validate
from rbfpu_gis.core.crs.datums import METRES_PER_UNIT
from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.io.read.inputs import read_inputs

pytestmark = pytest.mark.filterwarnings("ignore::rbfpu_gis.DataWarning")

US_FOOT = 1200 / 3937
XY = np.vstack([np.random.default_rng(0).uniform(0, 200, (26, 2)), [(0, 0), (0, 200), (200, 0), (200, 200)]])
Z = 100 + XY[:, 0] / 20
CAROLINA, AUSTRIA, STATE_PLANE, VICTORIA, ENGLAND = (5e5, 4e6), (5e5, 52e5), (21e5, 75e4), (32e4, 581e4), (4e5, 3e5)


def frame(crs, corner=CAROLINA, z=Z, field=None):
    if field is None:
        return geopandas.GeoDataFrame(geometry=shapely.points(np.column_stack([XY + corner, z])), crs=crs)
    return geopandas.GeoDataFrame({field: z}, geometry=shapely.points(XY + corner), crs=crs)


def read(*sources, crs=None, **options):
    return read_inputs(list(sources), ReadOptions(**options), crs)


def heights(found):
    return np.array([layer.xyz[:, 2] for layer in found.layers])


def warned(found):
    return {notice.code: notice.message for notice in found.notices if notice.warning}


def shift_warnings(source, **options):
    notices = make_dem(source, **options).summary["notices"]
    return [notice["message"] for notice in notices if notice["code"] == "datum_shift" and notice["warning"]]


def test_a_ballpark_operation_is_reported_with_the_missing_grid():
    (message,) = shift_warnings(frame(20255, VICTORIA), crs=7855, resolution=100)
    assert "no datum shift at all" in message and "au_icsm_A66_National" in message


def test_a_known_accuracy_is_reported_only_if_it_is_coarser_than_a_cell():
    (message,) = shift_warnings(frame(27700, ENGLAND), crs=32630, resolution=1.5)
    assert "accuracy of 2 m" in message and "OSTN15" in message
    assert not shift_warnings(frame(27700, ENGLAND), crs=32630, resolution=4)
    in_feet = "+proj=utm +zone=30 +datum=WGS84 +units=ft"
    assert shift_warnings(frame(27700, ENGLAND), crs=in_feet, resolution=4)


def test_a_shift_of_unknown_accuracy_is_reported():
    own_shift = "+proj=utm +zone=33 +ellps=intl +towgs84=-87,-98,-121"
    (message,) = shift_warnings(frame(own_shift, AUSTRIA), crs=32633, resolution=50)
    assert "unknown accuracy" in message


@pytest.mark.parametrize(("source", "target"), [(4326, None), (32632, 32633), (3857, 32633), (25832, 25833)])
def test_there_is_no_shift_within_one_datum(source, target):
    assert not shift_warnings(frame(32633, AUSTRIA).to_crs(source), crs=target, resolution=0.9)


def test_the_shift_of_a_boundary_or_of_checkpoints_is_reported():
    old = frame(20255, VICTORIA)
    outline = geopandas.GeoSeries([shapely.box(319e3, 5809e3, 321e3, 5811e3)], crs=20255)
    assert shift_warnings(frame(7855, VICTORIA), boundary=outline, resolution=50)
    assert "datum_shift" in [notice.code for notice in validate(frame(7855, VICTORIA), checkpoints=old).notices]


@given(st.lists(st.sampled_from(sorted(METRES_PER_UNIT)), min_size=1, max_size=3), st.floats(-50, 50))
def test_heights_in_any_stated_units_end_up_alike(units, offset):
    sources = [frame(26917, z=Z / METRES_PER_UNIT[unit], field=f"elev_{unit}") for unit in units]
    found = read(*sources, z_offset=offset)
    expected = Z / METRES_PER_UNIT["m" if "m" in units else units[0]] + offset
    np.testing.assert_allclose(heights(found), [expected] * len(units))
    assert ("vertical_units" in warned(found)) == (len(set(units)) > 1)


def test_heights_and_errors_are_converted_to_the_unit_of_the_vertical_crs(tmp_path):
    feet = Input(frame("EPSG:2264+6360", STATE_PLANE), error=2)
    found = read(feet, crs="EPSG:32119+5703")
    np.testing.assert_allclose(heights(found), [Z * US_FOOT], rtol=3e-6)
    np.testing.assert_allclose(found.layers[0].errors, 2 * US_FOOT, rtol=3e-6)
    make_dem(feet, tmp_path / "a.tif", crs="EPSG:32119+5703")
    with rasterio.open(tmp_path / "a.tif") as dem:
        assert pyproj.CRS(dem.crs.to_wkt()).sub_crs_list[1].to_epsg() == 5703
        assert dem.read(1, masked=True).mean() == pytest.approx(105 * US_FOOT, abs=0.2)


@pytest.mark.parametrize("crs", ["EPSG:2264+6360", 2264])
def test_a_scale_is_never_applied_twice(crs):
    found = read(frame(crs, STATE_PLANE), crs="EPSG:32119+5703", z_scale=0.3048)
    np.testing.assert_allclose(heights(found), [Z * 0.3048])
    assert found.crs.is_compound and not warned(found)


@pytest.mark.parametrize(
    ("source", "crs", "options", "expected"),
    [
        (frame("EPSG:2264+6360", STATE_PLANE), "EPSG:2264+6360", {"z_scale": 0.3048}, Z * 0.3048),
        (frame("EPSG:2264+6360", STATE_PLANE), "EPSG:2264+6360", {"z_scale": 2}, Z * 2),
        (frame("EPSG:2264+6360", STATE_PLANE), "EPSG:2264+6360", {"z_offset": 5}, Z + 5),
        (Input(frame("EPSG:26917+5703"), z_scale=2), "EPSG:26917+5703", {}, Z * 2),
        (frame(2264, STATE_PLANE), "EPSG:2264+6360", {"z_scale": 0.3048}, Z * 0.3048),
        (frame(2264, STATE_PLANE), "EPSG:32119+5703", {}, Z),
        (frame("EPSG:26917+7968"), "EPSG:26917+5703", {}, Z),
        (frame("EPSG:26917+6357"), "EPSG:26917+6357", {}, -Z),
    ],
)
def test_a_vertical_crs_that_the_heights_are_not_in_is_left_off(source, crs, options, expected):
    found = read(source, crs=crs, **options)
    np.testing.assert_allclose(heights(found), [expected])
    assert not found.crs.is_compound and "vertical_crs" in warned(found)


@pytest.mark.parametrize(
    ("source", "crs", "options"),
    [
        (frame(2264, STATE_PLANE), "EPSG:2264+5703", {}),
        (frame(26917), "EPSG:26917+5703", {"z_scale": 0.3048}),
        (frame("EPSG:26917+7968"), "EPSG:26917+5703", {"z_offset": -0.2}),
    ],
)
def test_the_user_can_say_what_the_heights_are_in(source, crs, options):
    found = read(source, crs=crs, **options)
    assert found.crs.is_compound and not warned(found)


def test_a_unit_that_is_only_suggested_is_reported_and_not_converted():
    found = read(frame("EPSG:26917+6360"), frame(26917))
    np.testing.assert_array_equal(heights(found), [Z, Z])
    assert "z-scale" in warned(found)["vertical_units"] and not found.crs.is_compound


@pytest.mark.parametrize("options", [{}, {"depth": True}])
@pytest.mark.parametrize("field", [None, "depth"])
def test_a_depth_axis_is_turned_once(options, field):
    found = read(frame("EPSG:26917+6357", field=field), crs="EPSG:26917+5703", **options)
    np.testing.assert_array_equal(heights(found), [-Z])
    assert found.crs.is_compound and "depth_sign" not in warned(found)


def test_datums_without_their_grid_name_it_and_the_offset():
    new, old = frame("EPSG:26917+5703"), frame("EPSG:26917+7968")
    found = read(new, old)
    np.testing.assert_array_equal(heights(found), [Z, Z])
    assert "vertcone" in warned(found)["vertical_datum"] and "z-offset" in warned(found)["vertical_datum"]
    assert not found.crs.is_compound
    assert not warned(read(new, Input(old, z_offset=-0.2)))


@pytest.fixture
def on_geoid(tmp_path):
    """UTM 33 with heights above a geoid that lies 40 m up at 15 degrees east, and rises by 100 m per degree."""
    path = tmp_path / "geoid.gtx"
    path.write_bytes(struct.pack(">4d2i4f", 46, 14.9, 2, 0.2, 2, 2, 30, 50, 30, 50))
    return f"+proj=utm +zone=33 +datum=WGS84 +geoidgrids={path} +vunits=m"


def geoid_at(xy):
    return 40 + 100 * (pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(*xy.T)[0] - 15)


@pytest.mark.parametrize(("unit", "metres"), [("m", 1), ("ft", 0.3048)])
def test_ellipsoidal_heights_are_converted_with_a_grid(on_geoid, unit, metres):
    gnss = frame(pyproj.CRS(32633).to_3d(), AUSTRIA, Z + geoid_at(XY + AUSTRIA)).to_crs(4979)
    found = read(gnss, frame(on_geoid.replace("vunits=m", f"vunits={unit}"), AUSTRIA, Z / metres))
    np.testing.assert_allclose(heights(found), [Z / metres] * 2, atol=1e-4)
    assert "converted from ellipsoidal height" in warned(found)["vertical_datum"] and found.crs.is_compound


def test_heights_beyond_the_grid_are_not_converted_in_part(on_geoid):
    gnss = frame(pyproj.CRS(32633).to_3d(), (507_500, 52e5))
    found = read(gnss, crs=on_geoid)
    np.testing.assert_array_equal(heights(found), [Z])
    assert "cannot convert" in warned(found)["vertical_datum"] and not found.crs.is_compound


def test_contours_stay_level_in_another_datum(on_geoid):
    lines = [shapely.LineString([(5e5 + x, 52e5 + z, z) for x in range(0, 201, 20)]) for z in (100, 110)]
    found = read(geopandas.GeoDataFrame(geometry=lines, crs=on_geoid), crs=pyproj.CRS(32633).to_3d())
    middle = geoid_at(np.array([(500_100, 5_200_105)]))
    assert np.unique(heights(found)) == pytest.approx(np.add([100, 110], middle), abs=1e-3)


def test_the_z_of_geojson_is_not_taken_for_ellipsoidal(on_geoid, tmp_path):
    frame(32633, AUSTRIA).to_crs(4326).to_file(tmp_path / "a.geojson", RFC7946=True)
    np.testing.assert_allclose(heights(read(tmp_path / "a.geojson", crs=on_geoid)), [Z], atol=1e-3)
    found = read(Input(tmp_path / "a.geojson", source_crs=4979), crs=on_geoid)
    np.testing.assert_allclose(heights(found), [Z - geoid_at(XY + AUSTRIA)], atol=1e-2)


def test_lakes_and_checkpoints_are_converted_like_the_inputs():
    metres, feet = frame(26917, field="elev_m"), frame(26917, z=Z / 0.3048, field="elev_ft")
    pond = shapely.box(500_080, 4_000_080, 500_120, 4_000_120)
    dem = make_dem(metres, lakes=geopandas.GeoDataFrame({"elev_ft": [340]}, geometry=[pond], crs=26917), resolution=10)
    assert dem.array[10, 10] == pytest.approx(340 * 0.3048)
    assert validate(metres, checkpoints=feet).rmse < 0.01
