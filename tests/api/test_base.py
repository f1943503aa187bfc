"""Updating an existing DEM with a survey."""

import json

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from pyproj import Transformer
from rasterio import Affine

from rbfpu_gis import DataWarning, InputError, OptionError, OutputError, batch, make_dem, validate

CORNER = Affine(1, 0, 500_000.3, 0, -1, 5_000_000.7)
ROWS, COLS = np.indices((100, 140))


def ground(x, y):
    return 300 + 0.1 * (x - CORNER.c) + 5 * np.sin((x - CORNER.c) / 20) * np.cos((y - CORNER.f) / 25)


X, Y = CORNER.c + COLS + 0.5, CORNER.f - ROWS - 0.5
BASE = ground(X, Y).astype("float32")
SITE = (np.abs(ROWS - 50) <= 15) & (np.abs(COLS - 40) <= 15)


def write(path, cells=BASE, transform=CORNER, crs="EPSG:32632"):
    with rasterio.open(path, "w", "GTiff", *cells.shape[::-1], 1, crs, transform, "float32", -9999) as dem:
        dem.write(cells.astype("float32"), 1)
    return path


def survey(site=SITE, lift=0.5, scale=1.0):
    return np.column_stack([X[site], Y[site], BASE[site].astype(float) * scale + lift])


def as_table(path, points):
    np.savetxt(path, points, "%.5f", ",", header="x,y,z", comments="")
    return path


@pytest.fixture
def base(tmp_path):
    return write(tmp_path / "base.tif")


def test_a_survey_raised_by_half_a_metre_is_reported_and_leaves_no_step(base, rbfpu, read_raster, tmp_path):
    before, table = base.read_bytes(), as_table(tmp_path / "survey.csv", survey())
    outputs = ["-o", tmp_path / "new.tif", "--uncertainty", tmp_path / "sigma.tif", "--report", tmp_path / "r.html"]
    run = rbfpu("dem", table, "--base", base, *outputs, "--json")
    assert json.loads(run.out)["base"]["offset"] == pytest.approx(0.5, abs=1e-4)
    assert "0.500 above base.tif" in run.err and "warning" not in run.err
    change = read_raster(tmp_path / "new.tif") - BASE
    assert change[SITE] == pytest.approx(0.5, abs=0.002)
    assert not change[(np.abs(ROWS - 50) > 26) | (np.abs(COLS - 40) > 26)].any()
    assert max(np.abs(np.diff(change, axis=axis)).max() for axis in (0, 1)) < 0.08
    assert read_raster(tmp_path / "sigma.tif")[0, 0] == pytest.approx(0.5, abs=1e-3)
    with rasterio.open(tmp_path / "new.tif") as new:
        assert (new.transform, new.crs.to_epsg()) == (CORNER, 32632)
        assert json.loads(new.tags()["RBFPU_SETTINGS"])["base"] == "base.tif"
    assert base.read_bytes() == before


def test_the_base_holds_between_two_surveys(base):
    sites = (np.abs(ROWS - 50) <= 10) & (np.abs(np.abs(COLS - 70) - 50) <= 10)
    change = make_dem(survey(sites), base=base).array - BASE
    assert change[sites] == pytest.approx(0.5, abs=0.002) and not change[:, 45:95].any()


@pytest.mark.parametrize(
    "lift, scale, cure",
    [(47.0, 1, "datum.*--z-offset -47.000"), (0, 1 / 0.3048, "in feet.*--z-scale 0.3048"), (0, -1, "depths")],
)
def test_a_datum_or_a_unit_is_named(lift, scale, cure, base):
    with pytest.warns(DataWarning, match=cure):
        make_dem(survey(lift=lift, scale=scale), base=base)


def test_an_excavation_is_no_datum(base):
    pit = survey(lift=-6 * np.exp(-((ROWS - 50) ** 2 + (COLS - 40) ** 2) / 150)[SITE])
    assert not any(notice["warning"] for notice in make_dem(pit, base=base).summary["notices"])


def test_a_base_in_degrees_is_resampled_to_the_surveys_crs(tmp_path):
    corner = Affine(2e-5, 0, 8.9995, 0, -1e-5, 45.1538)
    rows, cols = np.indices((150, 130)) + 0.5
    x, y = Transformer.from_crs(4326, 32632, always_xy=True).transform(
        corner.c + cols * corner.a, corner.f + rows * corner.e
    )
    path = write(tmp_path / "degrees.tif", ground(x, y), corner, "EPSG:4326")
    dem = make_dem(survey(), base=path, source_crs=32632)
    change = (dem.array - ground(*np.meshgrid(dem.to_xarray().x, dem.to_xarray().y)))[3:-3, 3:-3]
    assert dem.summary["base"]["offset"] == pytest.approx(0.5, abs=0.01) and dem.resolution == 1.3
    assert (change.min(), np.median(change), change.max()) == pytest.approx((0, 0, 0.5), abs=0.02)


def test_a_boundary_limits_the_update_and_other_options_the_grid(base):
    half = geopandas.GeoSeries([shapely.box(X.min(), Y.min(), CORNER.c + 40, Y.max())], crs=32632)
    change = make_dem(survey(), base=base, boundary=half).array - BASE
    assert change[50, 39] == pytest.approx(0.5, abs=0.002) and not change[:, 51:].any()
    assert make_dem(survey(), base=base, resolution=2).shape == (50, 70)


def test_what_cannot_work_is_refused(base):
    with pytest.raises(InputError, match="outside the grid"):
        make_dem(survey() + np.array([5000, 0, 0]), base=base)
    with pytest.raises(OptionError, match="would replace the whole base"):
        make_dem(survey(), base=base, extrapolate=True)
    with pytest.raises((OptionError, OutputError), match="input"):
        make_dem(survey(), base, base=base, overwrite=True)


def test_tiles_for_other_processes_and_points_agree_with_the_dem(base, terrain_of, elsewhere):
    plan = terrain_of(survey(), base=base)
    (tile,), (remote,) = plan.tiles(), terrain_of(survey(), elsewhere, base=base).tiles()
    assert np.array_equal(remote.z, tile.z) and elsewhere.tasks
    assert plan.heights(np.column_stack([X[50], Y[50]]))[0] == pytest.approx(tile.z[50], abs=1e-4)


@pytest.mark.filterwarnings("ignore::rbfpu_gis.DataWarning")
def test_checkpoints_test_the_base_too(base):
    result = validate(survey(), base=base, checkpoints=survey((ROWS % 20 == 5) & (COLS == 120), lift=0.25))
    assert result.rmse == pytest.approx(0.25, abs=1e-3)


@pytest.mark.parametrize("seamless", [False, True])
def test_a_batch_is_made_again_when_its_base_changes(seamless, base, read_raster, tmp_path):
    tables = [as_table(tmp_path / f"{at}.csv", survey(SITE & ((COLS < 40) == at))) for at in (False, True)]

    def statuses():
        return {outcome.status for outcome in batch(tables, tmp_path / "out", base=base, seamless=seamless).outcomes}

    assert (statuses(), statuses()) == ({"done"}, {"skipped"})
    z = read_raster(tmp_path / "out" / ("mosaic.vrt" if seamless else "True.tif"))
    assert z[50, 30] - BASE[50, 30] == pytest.approx(0.5, abs=0.002) and np.array_equal(z[:, 70:], BASE[:, 70:])
    write(base, BASE + 0.1)
    assert statuses() == {"done"}


def test_the_base_holds_inside_a_ring_of_new_data_unless_a_boundary_says_otherwise(base):
    ring = np.abs(np.hypot(ROWS - 50, COLS - 70) - 44) < 3
    assert make_dem(survey(ring), base=base).array[50, 70] == BASE[50, 70]
    within = geopandas.GeoSeries([shapely.Point(X[50, 70], Y[50, 70]).buffer(46)], crs=32632)
    assert abs(make_dem(survey(ring), base=base, boundary=within).array[50, 70] - BASE[50, 70]) > 0.2


def test_soundings_under_the_flat_water_of_a_base_are_no_datum(tmp_path):
    out = np.hypot(ROWS - 50, COLS - 70) / 40
    base = write(tmp_path / "lake.tif", 220 + 8 * (out - 1).clip(0))
    shore = geopandas.GeoSeries([shapely.Point(X[50, 70], Y[50, 70]).buffer(40)], crs=32632)
    depths = np.column_stack([X[out < 0.9], Y[out < 0.9], 8 * (1 - out[out < 0.9] ** 4)])[::5]
    dem = make_dem(depths, base=base, shoreline=shore, water_level=220, depth=True, z_offset=220, source_crs=32632)
    assert dem.array[50, 70] == pytest.approx(212, abs=0.1)
    assert not any(notice["warning"] for notice in dem.summary["notices"])


def test_the_offset_that_is_suggested_includes_the_one_in_use(base):
    with pytest.warns(DataWarning, match="--z-offset -47.000"):
        make_dem(survey(lift=47.0), base=base, z_offset=-20)
