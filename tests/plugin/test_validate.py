"""rbfpu:validate gives the figures of the Python function."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio.shutil
from rasterio.vrt import WarpedVRT

import rbfpu_gis

pytestmark = pytest.mark.filterwarnings("ignore::rbfpu_gis.DataWarning")
FIGURES = ("rmse", "mae", "max_error", "bias", "p95", "coverage", "count")


def assert_same_figures(run, expected):
    assert run.ok, run
    for name in FIGURES:
        assert run.results[name.upper()] == pytest.approx(getattr(expected, name), abs=1e-4)
    assert expected.scheme == run.results.SCHEME


@pytest.mark.parametrize(
    ("name", "options"), [("contours", {}), ("degrees", {"holdout": "blocks", "block_size": 60, "seed": 3})]
)
def test_held_out_data(qgis, site, name, options):
    run = qgis.run("validate", INPUT=getattr(site, name), **{key.upper(): value for key, value in options.items()})
    expected = rbfpu_gis.validate(getattr(site, name), **options)
    assert_same_figures(run, expected)
    assert any(expected.description in text.replace("60 m", "60") for text in run.info)


def test_checkpoints_comparison_and_residuals(qgis, site, tmp_path):
    path = tmp_path / "residuals.gpkg"
    run = qgis.run("validate", INPUT=site.points, CHECKPOINTS=site.checks, COMPARE=True, RESIDUALS=path)
    assert_same_figures(run, rbfpu_gis.validate(site.points, checkpoints=site.checks))
    assert {"RMSE_BLOOCV", "RMSE_FIXED"} < run.results.keys()
    table = [line for text in run.info for line in text.splitlines()]
    assert f"RMSE: {run.results.RMSE:#.3g} m" in table and any(line.startswith("tin: RMSE ") for line in table)
    assert run.results.RMSE_AUTO < run.results.RMSE_TIN
    residuals = gpd.read_file(path)
    assert (len(residuals), residuals.crs, set(residuals.source)) == (40, "EPSG:32633", {"checks"})
    np.testing.assert_allclose(residuals.z, site.hill(residuals.geometry.x, residuals.geometry.y), atol=1e-5)
    assert np.sqrt((residuals.error**2).mean()) == pytest.approx(run.results.RMSE)


def test_checkpoints_in_feet_and_without_crs(qgis, site, save):
    checks = site.frames["checks"]
    path = save(checks.assign(RL=checks.RL / 0.3048).set_crs(None, allow_override=True), "checks.shp")
    parameters = {"INPUT": site.points, "CHECKPOINTS": path}
    assert "“CRS of the checkpoints”" in qgis.run("validate", **parameters).errors[0]
    parameters["CHECKPOINT_CRS"] = "EPSG:4326"
    assert any("“Height scale of the checkpoints”" in text for text in qgis.run("validate", **parameters).warnings)
    run = qgis.run("validate", **parameters, CHECKPOINT_Z_SCALE=0.3048)
    assert_same_figures(run, rbfpu_gis.validate(site.points, checkpoints=site.checks))


def test_checkpoints_exclude_holding_out(qgis, site):
    assert "“Hold out”" in qgis.run("validate", INPUT=site.points, CHECKPOINTS=site.checks, HOLDOUT="points").refused


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326"])
def test_an_existing_dem(qgis, site, tmp_path, crs):
    rbfpu_gis.make_dem(site.points, tmp_path / "made.tif", resolution=5)
    dem, residuals = tmp_path / "dem.tif", tmp_path / "residuals.gpkg"
    with rasterio.open(tmp_path / "made.tif") as made, WarpedVRT(made, crs=crs, resampling=1) as warped:
        rasterio.shutil.copy(warped, dem, driver="GTiff")
    run = qgis.run("validate_raster", DEM=dem, CHECKPOINTS=site.checks, RESIDUALS=residuals, REPORT=tmp_path / "a")
    assert f"{crs}, WGS 84" in (tmp_path / "a.html").read_text("utf-8")
    assert_same_figures(run, rbfpu_gis.validate(dem=dem, checkpoints=site.checks))
    assert run.results.RMSE < 1 and run.results.COUNT > 30 and gpd.read_file(residuals).crs == crs
