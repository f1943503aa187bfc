import geopandas
import numpy as np
import pyproj
import pytest
import shapely

from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.errors import InputError, OptionError
from rbfpu_gis.io.read.inputs import read_inputs

UTM = np.random.default_rng(0).uniform((5e5, 5e6, 100), (501e3, 5001e3, 120), (20, 3))


def frame(crs=32633):
    return geopandas.GeoDataFrame({"elev": UTM[:, 2]}, geometry=shapely.points(UTM[:, :2]), crs=32633).to_crs(crs)


DEGREES = np.column_stack([shapely.get_coordinates(frame(4326).geometry), UTM[:, 2]])


def codes(inputs):
    return [notice.code for notice in inputs.notices if notice.warning]


@pytest.mark.parametrize(
    ("sources", "source_crs", "crs"),
    [
        ([frame(4326)], None, None),
        ([frame(4326), frame(), frame(3035)], None, None),
        ([frame(3035)], None, "EPSG:32633"),
        ([DEGREES], 4326, None),
        ([frame(), DEGREES], "EPSG:4326", None),
        ([frame().set_crs(4326, allow_override=True)], 32633, None),
        ([frame().set_crs(32632, allow_override=True)], 32633, None),
        ([frame(4326), frame(), UTM], None, None),
        ([UTM], None, 32633),
    ],
)
def test_every_input_arrives_in_the_same_place(sources, source_crs, crs):
    inputs = read_inputs(sources, ReadOptions(source_crs=source_crs), crs)
    assert inputs.crs.to_epsg() == 32633
    for layer in inputs.layers:
        np.testing.assert_allclose(layer.xyz, UTM, rtol=0, atol=0.01)


def test_degrees_need_a_crs_or_the_word_that_they_are_lengths():
    with pytest.raises(InputError, match="look like degrees"):
        read_inputs(DEGREES, ReadOptions(), crs=32633)
    inputs = read_inputs(DEGREES, ReadOptions(source_crs="local"))
    assert inputs.crs is None
    assert inputs.layers[0].xyz.tolist() == DEGREES.tolist()


def test_a_layer_without_a_crs_that_lies_elsewhere_is_refused():
    with pytest.raises(InputError, match=r"input 2 states no CRS.*--source-crs"):
        read_inputs([frame(), UTM - (5e5, 5e6, 0)], ReadOptions())


@pytest.mark.parametrize(("crs", "message"), [(4326, "in degrees"), ("EPSG:0", "--crs"), (5703, "horizontal")])
def test_a_crs_that_no_dem_can_have(crs, message):
    with pytest.raises(OptionError, match=message):
        read_inputs(frame(), ReadOptions(), crs)


def test_lost_fixes_do_not_choose_the_projection():
    inputs = read_inputs(np.vstack([np.zeros((30, 3)), DEGREES, [(15, 99, 1)]]), ReadOptions(source_crs=4326))
    np.testing.assert_allclose(inputs.layers[0].xyz, UTM, rtol=0, atol=0.01)
    assert codes(inputs) == ["lost_fix", "skipped"]


def test_data_across_the_antimeridian_stays_together():
    points = np.array([(179.99, -17, 1), (-179.99, -17, 2), (180.005, -17.01, 3)])
    (layer,) = read_inputs(points, ReadOptions(source_crs=4326)).layers
    assert np.ptp(layer.xyz[:, 0]) == pytest.approx(2130, abs=10)


def test_places_are_in_the_dems_crs():
    spots = frame(4326)
    spots.loc[4, "elev"] = None
    (notice,) = (notice for notice in read_inputs(spots, ReadOptions()).notices if notice.code == "skipped")
    assert (notice.places[0].x, notice.places[0].y) == pytest.approx(UTM[4, :2], abs=0.01)


def test_warnings():
    assert codes(read_inputs(frame(3857), ReadOptions())) == ["web_mercator"]
    assert codes(read_inputs(UTM[:, [1, 0, 2]], ReadOptions(source_crs=32633))) == ["outside_crs"]
    feet = frame().set_crs("EPSG:32633+6360", allow_override=True)
    assert codes(read_inputs([frame(), feet], ReadOptions())) == ["vertical_units"]
    assert not read_inputs(feet, ReadOptions(z_scale=0.3048)).crs.is_compound


def test_a_prj_file_places_a_table(tmp_path):
    np.savetxt(tmp_path / "a.xyz", UTM)
    (tmp_path / "a.prj").write_text(pyproj.CRS(32633).to_wkt("WKT1_ESRI"))
    assert read_inputs(tmp_path / "a.xyz", ReadOptions()).crs.to_epsg() == 32633
    assert read_inputs(UTM, ReadOptions(source_crs=tmp_path / "a.prj")).crs.to_epsg() == 32633


def test_a_crs_that_counts_from_ferro_is_within_its_area():
    x, y = pyproj.Transformer.from_crs(4326, 31251, always_xy=True).transform(10.5, 47.2)
    assert codes(read_inputs(UTM - (5e5 - x, 5e6 - y, 0), ReadOptions(source_crs="EPSG:31251"))) == []


@pytest.mark.parametrize("code", [-9999, -1, 1, 999999])
@pytest.mark.parametrize(("points", "crs"), [(UTM, 32633), (DEGREES, 4326)])
def test_any_number_of_rows_at_a_placeholder_is_left_out(points, crs, code):
    inputs = read_inputs(np.vstack([points, np.tile((code, code, 105), (30, 1))]), ReadOptions(source_crs=crs))
    np.testing.assert_allclose(inputs.layers[0].xyz, UTM, rtol=0, atol=0.01)
    assert [notice.count for notice in inputs.notices if notice.warning] == [30]
