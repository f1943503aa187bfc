"""The checks of the heights before the fit and of the DEM after it, in memory and in blocks."""

import json

import geopandas
import numpy as np
import pytest
import rasterio
import shapely

from rbfpu_gis import Input, OptionError, batch, fill_dem, make_dem, validate
from rbfpu_gis.pipeline import read

pytestmark = pytest.mark.filterwarnings("ignore::rbfpu_gis.DataWarning")
XY = np.random.default_rng(0).uniform(0, 300, (900, 2))
FROM_MIDDLE = np.hypot(*(XY - 150).T)


def ground(xy):
    x, y = np.transpose(xy)
    return 500 + 0.02 * y + 0.05 * np.hypot(x - 150, 20)


@pytest.fixture(params=["in memory", "in blocks"])
def route(request, monkeypatch):
    monkeypatch.setattr(read, "_MAX_IN_MEMORY", 0 if request.param == "in blocks" else 4e9)


@pytest.fixture
def save(tmp_path):
    def save(name, shapes, **fields):
        placed = geopandas.GeoSeries(np.atleast_1d(shapes), crs=32633).translate(500_000, 5_000_000)
        geopandas.GeoDataFrame(fields, geometry=placed).to_file(tmp_path / f"{name}.gpkg")
        return tmp_path / f"{name}.gpkg"

    return save


@pytest.fixture
def survey(save):
    return save("survey", shapely.points(XY), elev=ground(XY))


def line(x, z=None):
    xy = np.column_stack([np.full(15, x), np.linspace(10, 290, 15)])
    return shapely.LineString(xy if z is None else np.column_stack([xy, z(ground(xy))]))


def warned(dem):
    return {notice["code"]: notice for notice in dem.summary["notices"] if notice["warning"]}


def at(dem, x, y):
    return dem.array[rasterio.transform.rowcol(dem.transform, 500_000 + x, 5_000_000 + y)]


@pytest.mark.parametrize("is_zero", [np.arange(900) == 7, np.arange(900) % 9 == 0, XY.sum(axis=1) < 90])
def test_zeros_alone_or_in_groups_are_left_out_and_counted(save, route, is_zero):
    path = save("a", shapely.points(XY), elev=np.where(is_zero, 0, ground(XY)))
    dem = make_dem(path, z_field="elev", z_offset=10, resolution=5)
    assert dem.summary["z_min"] > 510 and warned(dem)["skipped"]["count"] == is_zero.sum()
    assert make_dem(Input(path, heights=True), resolution=5).summary["z_min"] < 490


def test_zeros_on_the_shore_around_deep_soundings_are_heights(save):
    shore = shapely.get_coordinates(shapely.Point(150, 150).buffer(120))
    xy = np.vstack([XY[FROM_MIDDLE < 110], shore])
    depth = np.append(20 + ground(XY[FROM_MIDDLE < 110]) / 500, np.zeros(len(shore)))
    dem = make_dem(save("a", shapely.points(xy), depth=depth), depth=True, resolution=2)
    assert dem.summary["z_max"] > -3 and "skipped" not in warned(dem)


@pytest.mark.parametrize("wrong", [0, 5100])
def test_one_wrong_vertex_of_a_line_is_left_out(save, survey, route, wrong):
    kerb = save("kerb", line(100, lambda z: np.where(np.arange(15) == 6, wrong, z)))
    dem = make_dem(survey, breaklines=kerb, resolution=5)
    assert 500 < dem.summary["z_min"] < dem.summary["z_max"] < 515 and "kerb" in warned(dem)["skipped"]["message"]


@pytest.mark.parametrize("level", [0, 3, 1650])
def test_a_lake_whose_level_is_impossible_takes_that_of_its_shore(save, route, level):
    dry = (np.hypot(*(XY - (150, 60)).T) > 15) & (np.hypot(*(XY - (150, 240)).T) > 15)
    lakes = save("lakes", shapely.buffer(shapely.points([(150, 60), (150, 240)]), 15), elev=[level, 505.5])
    dem = make_dem(save("a", shapely.points(XY[dry]), elev=ground(XY[dry])), lakes=lakes, resolution=3)
    assert at(dem, 150, 60) == pytest.approx(502.3, abs=0.2) and at(dem, 150, 240) == 505.5
    assert any("lakes.gpkg" in notice["message"] for notice in warned(dem).values())


@pytest.mark.parametrize("role", ["breaklines", "cliffs", "streams"])
@pytest.mark.parametrize("field", ["height", "StreamLevel", "depth", "elev"])
def test_an_attribute_that_is_no_elevation_is_not_used(save, survey, role, field):
    plain = make_dem(survey, resolution=5, **{role: save("plain", line(150))})
    dem = make_dem(survey, resolution=5, **{role: save("extra", line(150), **{field: [1.5]})})
    assert np.array_equal(dem.array, plain.array, equal_nan=True)
    assert any("extra.gpkg" in notice["message"] for notice in dem.summary["notices"])


def test_heights_no_and_yes_settle_it(save, survey, rbfpu, tmp_path, read_raster):
    pit = save("pit", line(100, lambda z: z - 80))
    for word, lowest in (("no", 501), ("yes", 424)):
        run = rbfpu("dem", survey, "--input", pit, "role=breaklines", f"heights={word}", "-o", tmp_path / f"{word}.tif")
        assert np.nanmin(read_raster(tmp_path / f"{word}.tif")) == pytest.approx(lowest, abs=12)
        assert run.status == 0 and "off those of" not in run.err
    with pytest.raises(OptionError, match="cannot be no"):
        Input(survey, role="points", heights=False)


@pytest.mark.parametrize(
    ("slip", "cure"),
    [
        (lambda z: z / 0.3048, "z-scale=0.3048 depth=no"),
        (lambda z: -z, "depth=yes"),
        (lambda z: z + 3.5, "z-offset=-3."),
    ],
)
def test_two_surveys_that_disagree_are_named_with_the_cure(save, survey, route, slip, cure):
    xy = np.random.default_rng(1).uniform(0, 300, (200, 2))
    notice = warned(make_dem([survey, save("b", shapely.points(xy), elev=slip(ground(xy)))]))["heights_disagree"]
    assert all(word in notice["message"] for word in ("survey.gpkg", "b.gpkg", cure)) and notice["places"]


def test_a_true_ditch_is_kept_without_a_warning(save, survey):
    dem = make_dem(survey, breaklines=save("ditch", line(101, lambda z: z - 1.5)), resolution=2)
    assert "heights_disagree" not in warned(dem) and at(dem, 101, 151) == pytest.approx(
        ground((101, 151)) - 1.5, abs=0.1
    )


def test_a_guide_is_compared_with_the_raster(save, survey, tmp_path):
    holed = tmp_path / "holed.tif"
    whole = make_dem(
        survey,
        resolution=5,
        boundary=save("ring", shapely.box(0, 0, 300, 300) - shapely.box(110, 110, 190, 190)),
        output=holed,
    )
    dem = fill_dem(holed, breaklines=save("guide", line(150, lambda z: z / 0.3048)))
    assert dem.summary["z_max"] == whole.summary["z_max"] and "in feet" in warned(dem)["heights_disagree"]["message"]


def test_the_figures_of_each_input_are_in_the_summary_and_the_report(save, route, rbfpu, tmp_path):
    noisy = save("noisy", shapely.points(XY), elev=ground(XY) + np.random.default_rng(2).normal(0, 0.1, 900))
    words = "--bounds", 500_000, 5_000_000, 500_150, 5_000_300, "--resolution", 2, "--report", tmp_path / "a.html"
    run = rbfpu("dem", noisy, "--streams", save("brook", line(149)), "-o", tmp_path / "a.tif", "--json", *words)
    points, brook = json.loads(run.out)["agreement"]
    assert (points["name"], points["vertices"], brook["rms"]) == ("noisy.gpkg", 900, None)
    assert points["used"] == pytest.approx(0.5, abs=0.05) and points["rms"] == pytest.approx(0.1, abs=0.02)
    assert 0.2 < points["largest"] < 0.5 and "warning" not in run.err
    assert f"{points['largest']:.3g}" in (tmp_path / "a.html").read_text().partition("Agreement with the data")[2]


def test_soundings_in_lakes_are_said_to_be_overruled_by_every_command(save, route, tmp_path):
    path = save("a", shapely.points(XY), elev=ground(XY) - 8 * np.clip(1 - FROM_MIDDLE / 100, 0, 1))
    options = {"lakes": save("lake", shapely.Point(150, 150).buffer(100)), "resolution": 5}
    dem = make_dem(path, **options)
    assert "--shoreline" in warned(dem)["overruled"]["message"]
    assert dem.summary["agreement"][0]["used"] == pytest.approx(np.mean(FROM_MIDDLE > 100), abs=0.01)
    assert "overruled" in [notice.code for notice in validate(path, **options).notices]
    for seamless in (False, True):
        (sheet,) = batch(path, tmp_path / str(seamless), seamless=seamless, **options)
        assert any("is overruled" in text for text in sheet.warnings)


def test_points_inside_a_tin_are_said_to_be_overruled(save, survey, route):
    corners = np.array([(20, 20, 507), (280, 20, 507), (280, 280, 512), (20, 280, 512)])
    tin = Input(save("design", shapely.polygons([corners[[0, 1, 2]], corners[[0, 2, 3]]])), role="tin")
    assert "design.gpkg" in warned(make_dem([survey, tin], resolution=5))["overruled"]["message"]


def test_lines_that_lie_off_the_dem_are_said_to_be_unused(save, survey):
    assert "far.gpkg" in warned(make_dem(survey, streams=save("far", line(900))))["unused_input"]["message"]


def test_data_that_the_dem_misses_is_named(save, survey):
    assert warned(make_dem(survey, z_range=(0, 507)))["missed_data"]["places"]
    numbered = save("rows", shapely.points(XY), elev=np.arange(900.0) + 0.5)
    assert "rows.gpkg" in warned(make_dem(numbered))["missed_data"]["message"]


def test_a_dem_that_is_level_nearly_empty_or_far_from_its_data(save, survey, route):
    assert warned(make_dem(survey)) == {}
    assert "level_dem" in warned(make_dem(save("flat", shapely.points(XY), elev=np.full(900, 7.0))))
    wide = 500_000, 5_000_000, 504_000, 5_004_000
    assert "nearly_empty" in warned(make_dem(survey, bounds=wide, resolution=10))
    on_arms = XY[(XY < 25).any(axis=1)]
    corridor = save("corridor", shapely.points(on_arms), elev=ground(on_arms))
    assert "--hull concave" in warned(make_dem(corridor))["far_from_data"]["message"]
    assert warned(make_dem(corridor, hull="concave")) == {}


def test_a_lake_takes_its_level_from_the_shore_that_has_data(save, route):
    land = XY[XY[:, 0] > 100]
    z = 50 + (land[:, 0] - 100) * 0.1 * (1 + 0.3 * np.sin(land[:, 1] / 40))
    dem = make_dem(
        save("a", shapely.points(land), elev=z),
        lakes=save("lake", shapely.box(-1000, -500, 100, 800)),
        bounds=(500_050, 5_000_000, 500_300, 5_000_300),
        resolution=5,
    )
    assert at(dem, 70, 150) == pytest.approx(50, abs=0.2)


def test_a_closed_line_in_a_lake_is_an_island_and_one_in_that_a_pond(save):
    z = 50 + 0.1 * np.clip(FROM_MIDDLE - 130, 0, None) + 3 * (np.abs(FROM_MIDDLE - 50) < 20)
    rings = [shapely.LineString(shapely.Point(150, 150).buffer(radius).exterior) for radius in (80, 130, 20)]
    dem = make_dem(save("a", shapely.points(XY), elev=z), lakes=save("lake", rings), resolution=2)
    assert at(dem, 200, 150) == pytest.approx(53, abs=0.5) and dem.summary["lakes"] == 2
    assert at(dem, 250, 150) == at(dem, 50, 150) and at(dem, 145, 150) == at(dem, 155, 150)


def test_a_river_slopes_as_its_banks_do_but_a_draped_lake_is_level(save, route):
    land = XY[np.abs(XY[:, 0] - 150) > 20]
    points = save("a", shapely.points(land), elev=ground(land))
    banks = np.vstack([line(130, np.array).coords, line(170, np.array).coords[::-1]])
    dem = make_dem(points, lakes=save("river", shapely.Polygon(banks)), resolution=2)
    for y in (31, 271):
        assert at(dem, 151, y) == pytest.approx(ground((130, y)), abs=0.01)
    banks[::2, 2] += 0.6
    dem = make_dem(points, lakes=save("draped", shapely.Polygon(banks)), resolution=2)
    assert at(dem, 151, 31) == at(dem, 151, 271)


def test_a_field_that_counts_the_rows_is_no_height(save):
    levels = np.arange(1200, 1500, 20.0)
    rings = [shapely.LineString(shapely.Point(0, 0).buffer(1500 - level).exterior) for level in levels]
    assert make_dem(save("map", rings, CONTOUR_=np.arange(1, 16), HOEYDE=levels)).summary["z_min"] > 1190
    assert (
        "row numbers" in warned(make_dem(save("alone", rings, CONTOUR_=np.arange(1, 16))))["height_source"]["message"]
    )
    assert warned(make_dem(save("low", rings, elev=np.arange(1, 16)))) == {}


@pytest.mark.parametrize(("bump", "is_blunder"), [(0.26, False), (0.6, True)])
def test_a_bump_in_level_ground_is_no_blunder(save, bump, is_blunder):
    z = 20 + XY[:, 0] / 300 + np.random.default_rng(0).normal(0, 0.005, 900) + bump * (FROM_MIDDLE.min() == FROM_MIDDLE)
    assert ("blunder" in warned(make_dem(save("a", shapely.points(XY), elev=z)))) == is_blunder
