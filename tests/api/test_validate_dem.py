"""rbfpu validate --dem, which tests an existing raster."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine

from rbfpu_gis import InputError, OptionError, OutputError, make_dem, validate

pytestmark = pytest.mark.filterwarnings("ignore::rbfpu_gis.DataWarning")
NORTH_UP = Affine(2, 0, 5e5, 0, -2, 52e5)
COLS, ROWS = np.random.default_rng(0).uniform(1, (599, 29), (40, 2)).T


def ground(cols, rows):
    return 100 + 0.1 * cols + 0.3 * rows


def write(path, transform=NORTH_UP, crs=32633, change=lambda z: z, **profile):
    z = change(ground(*np.meshgrid(np.arange(600) + 0.5, np.arange(30) + 0.5))).reshape(-1, 30, 600)
    size = {"width": 600, "height": 30, "count": len(z), "dtype": z.dtype}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, **size, **profile) as raster:
        raster.write(z)
    return path


def checks(transform=NORTH_UP, crs=32633):
    """Points that lie 0.25 below the DEM."""
    x, y = transform @ (COLS, ROWS)
    return geopandas.GeoDataFrame({"elev": ground(COLS, ROWS) - 0.25}, geometry=geopandas.points_from_xy(x, y), crs=crs)


def test_our_own_dem_gets_the_figures_of_its_inputs(survey, tmp_path):
    make_dem(survey, tmp_path / "dem.tif", resolution=2)
    points = np.random.default_rng(1).uniform((501_005, 5_202_005, 45), (501_095, 5_202_095, 55), (30, 3))
    stored, made = (
        validate(dem=tmp_path / "dem.tif", checkpoints=points),
        validate(survey, checkpoints=points, resolution=2),
    )
    assert stored.residuals.keys() == made.residuals.keys() and stored.coverage is None
    np.testing.assert_allclose(stored.residuals["error"], made.residuals["error"], atol=1e-4)


@pytest.mark.parametrize(
    ("transform", "crs", "other"),
    [
        (NORTH_UP, 32633, 4326),
        (NORTH_UP @ Affine.rotation(30) @ Affine.scale(1, -3), 32633, 3857),
        (Affine(2e-4, 0, 15, 0, -1e-4, 47), 4326, 32633),
        (Affine(2e-4, 0, 238, 0, -1e-4, 47), 4269, 26910),
    ],
)
def test_any_grid_in_any_crs(tmp_path, rbfpu, transform, crs, other):
    dem = write(tmp_path / "dem.tif", transform, crs)
    checks(transform, crs).to_crs(other).to_file(tmp_path / "checks.gpkg")
    outputs = ["--residuals", tmp_path / "errors.gpkg", "--report", tmp_path / "report.html", "--json"]
    run = rbfpu("validate", "--dem", dem, "--checkpoints", tmp_path / "checks.gpkg", *outputs)
    assert run.status == 0, run.err
    assert [json.loads(run.out)[name] for name in ("count", "rmse", "bias")] == pytest.approx(
        [40, 0.25, 0.25], abs=1e-4
    )
    residuals, page = geopandas.read_file(tmp_path / "errors.gpkg"), (tmp_path / "report.html").read_text("utf-8")
    assert residuals.crs == crs and list(residuals.error) == pytest.approx([0.25] * 40, abs=1e-4)
    assert "<h1>dem.tif</h1>" in page and "600 by 30" in page and "+0.250" in page and "Patches" not in page


@pytest.mark.parametrize(("names", "crs"), [(("lon", "lat"), None), (("x", "y"), 4326)])
def test_a_table_without_a_crs_on_a_dem_in_degrees(tmp_path, names, crs):
    transform = Affine(2e-4, 0, 15, 0, -1e-4, 47)
    table = pd.DataFrame(dict(zip(names, transform @ (COLS, ROWS), strict=True)) | {"z": ground(COLS, ROWS) - 0.25})
    dem = write(tmp_path / "a.tif", transform, 4326)
    assert validate(dem=dem, checkpoints=table, checkpoint_crs=crs).rmse == pytest.approx(0.25)


def test_scale_offset_and_unit(tmp_path):
    dem = write(tmp_path / "a.tif", change=lambda z: np.round((z / 0.3048 - 300) * 100).astype(np.int16))
    with rasterio.open(dem, "r+") as raster:
        raster.scales, raster.offsets, raster.units = (0.01,), (300,), ("ft",)
    result = validate(dem=dem, checkpoints=checks().rename(columns={"elev": "elev_m"}))
    assert result.bias == pytest.approx(0.25 / 0.3048, abs=0.005)


@pytest.mark.parametrize(("value", "declared"), [(-1, -1), (np.nan, None), (-9999, None)])
def test_checkpoints_on_nodata_are_left_out(tmp_path, value, declared):
    dem = write(tmp_path / "a.tif", change=lambda z: np.where(np.arange(600) < 200, value, z), nodata=declared)
    result = validate(dem=dem, checkpoints=checks())
    assert result.outside == (COLS < 200).sum() and result.max_error < 0.5
    assert ("undeclared_nodata" in [notice.code for notice in result.notices]) == (value == -9999)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("how", "complaint"),
    [
        ({"change": lambda z: np.uint8([z] * 3)}, "has 3 bands"),
        ({"change": lambda z: z * np.nan}, "None of the 40 checkpoints"),
        ({"transform": None}, "no position"),
    ],
)
def test_rasters_that_are_no_dem(tmp_path, how, complaint):
    with pytest.raises(InputError, match=complaint):
        validate(dem=write(tmp_path / "a.tif", **how), checkpoints=checks())


@pytest.mark.parametrize(("size", "complaint"), [(50_000, "cut short"), (5, "cannot be read")])
def test_a_truncated_raster(tmp_path, size, complaint):
    dem = write(tmp_path / "a.tif")
    dem.write_bytes(dem.read_bytes()[:size])
    with pytest.raises(InputError, match=complaint):
        validate(dem=dem, checkpoints=checks())


def test_requests_that_make_no_sense(tmp_path, survey):
    dem = write(tmp_path / "a.tif")
    for options, complaint in [
        ({"checkpoints": None}, "independent heights"),
        ({"inputs": survey}, "takes no inputs"),
        ({"resolution": 2}, "--resolution does not apply"),
        ({"compare": True}, "--compare does not apply"),
        ({"dem": None}, "nothing to test"),
    ]:
        with pytest.raises(OptionError, match=complaint):
            validate(**{"dem": dem, "checkpoints": checks()} | options)
    with pytest.raises((OptionError, OutputError), match="input"):
        validate(
            dem=dem.rename(tmp_path / "a.gpkg"), checkpoints=checks(), residuals=tmp_path / "a.gpkg", overwrite=True
        )
