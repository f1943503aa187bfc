"""Existing DEMs as people have them: bands, units, codes for voids, CRSs, and files that are cut short."""

import json
import os

import geopandas
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from scipy import ndimage

from rbfpu_gis import DataWarning, Input, InputError, LimitError, fill_dem, make_dem
from rbfpu_gis.io.read.stored_dem import open_dem

ROWS, COLS = np.indices((80, 80))
GROUND = 100 + 0.1 * COLS + 15 * np.sin(ROWS / 50) ** 2
VOID = np.hypot(ROWS - 40, COLS - 35) < 9
HOLED = np.where(VOID, np.nan, GROUND)


@pytest.fixture
def write(tmp_path):
    def write(*bands, crs="EPSG:32633", **attributes):
        transform = rasterio.Affine(1, 0, 500_000, 0, -1, 5_200_080)
        with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 80, 80, len(bands), crs, transform, "float32") as raster:
            raster.write(np.float32(bands))
            for key, value in attributes.items():
                setattr(raster, key, value)
        return tmp_path / "a.tif"

    return write


@pytest.mark.parametrize(
    ("unit", "metres"),
    [("feet", 0.3048), ("ftUS", 0.3048), ("US survey foot", 0.3048), ("Meters", 1), ("centimetres", 0.01), ("K", None)],
)
def test_the_usual_spellings_of_a_unit(write, unit, metres):
    with open_dem(write(GROUND, units=[unit])) as dem:
        assert dem.height_system.metres == metres


def test_the_band_that_is_named_as_a_height_is_read(write):
    dem = fill_dem(write(0 * GROUND, HOLED, descriptions=("uncertainty", "elevation")))
    np.testing.assert_allclose(dem.array, GROUND, atol=0.05)


def test_unnamed_bands_are_chosen_by_number(write, rbfpu, tmp_path):
    path = write(0 * GROUND, HOLED)
    with pytest.raises(InputError, match=r"2 bands: 1 \(no name\), 2.*--band"):
        fill_dem(path)
    assert fill_dem(Input(path, band=2)).summary["voids"] == 1
    for words in ([path, "--band", 2], ["--input", path, "band=2"], [path, "--input", path, "band=2"]):
        assert json.loads(rbfpu("fill", *words, "-o", tmp_path / "b.tif", "--overwrite", "--json").out)["z_min"] == 100
    assert rbfpu("fill", "-o", tmp_path / "c.tif").status == 2


@pytest.mark.parametrize("code", [-10000, 32767, -999, 0, -12345])
def test_an_undeclared_code_marks_voids(write, code):
    with pytest.warns(DataWarning, match=f"cells of {code},"):
        np.testing.assert_allclose(fill_dem(write(np.where(VOID, code, GROUND))).array, GROUND, atol=0.05)


def test_the_sea_at_zero_is_no_void(write):
    assert fill_dem(write(np.clip(COLS * 5.0 - 100, 0, 200))).summary["cells_kept"] == GROUND.size


@pytest.mark.parametrize("order", [1, 2])
def test_voids_that_resampling_has_smeared(write, order):
    smeared = ndimage.shift(np.where(VOID, -32768, GROUND), (0.4, 0.3), order=order, mode="nearest", prefilter=False)
    with pytest.warns(DataWarning) as caught:
        np.testing.assert_allclose(fill_dem(write(smeared)).array, GROUND, atol=0.3)
    assert any("impossible heights" in str(each.message) for each in caught)


@pytest.mark.parametrize(("name", "driver"), [("b.bil", "EHdr"), ("b.nc", "netCDF"), ("b.img", "ENVI")])
def test_a_raster_that_is_cut_short_is_refused(write, tmp_path, name, driver):
    rasterio.shutil.copy(write(GROUND), tmp_path / name, driver=driver)
    assert fill_dem(tmp_path / name).summary["z_min"] == 100
    os.truncate(tmp_path / name, (tmp_path / name).stat().st_size - 400)
    with pytest.raises(InputError, match="cut short"):
        fill_dem(tmp_path / name)


def test_a_raster_beyond_the_limit_is_refused_at_once(tmp_path, survey):
    (tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="200000" rasterYSize="200000"><SRS>EPSG:32633</SRS><GeoTransform>400000,1,0,5300000,'
        '0,-1</GeoTransform><VRTRasterBand dataType="Float32" band="1"/></VRTDataset>'
    )
    with pytest.raises(LimitError, match="200,000 x 200,000"):
        fill_dem(tmp_path / "a.vrt", tmp_path / "b.tif")
    with pytest.raises(LimitError, match="--bounds"):
        make_dem(survey, tmp_path / "b.tif", base=tmp_path / "a.vrt")


@pytest.mark.parametrize("code", ["EPSG:3067", "EPSG:3879", "EPSG:5972", "EPSG:5110", "EPSG:3067+3900"])
def test_a_dem_keeps_its_code_when_it_is_read_back(tmp_path, code):
    xy = np.random.default_rng(0).uniform(0, 99, (30, 2))
    first = make_dem(np.c_[xy + 400_000, xy[:, 0]], tmp_path / "a.tif", crs=code)
    with open_dem(first.path) as dem:
        assert dem.crs.proj == first.crs


def test_guides_of_a_raster_of_depths_are_depths_too(write):
    crs = "EPSG:32633+5715"
    guide = geopandas.GeoDataFrame({"depth": [111.5]}, geometry=[shapely.Point(500_035.5, 5_200_039.5)], crs=crs)
    assert fill_dem(write(HOLED, crs=crs), inputs=guide).array[40, 35] == pytest.approx(111.5, abs=0.1)
    with pytest.raises(InputError, match="holds depths"):
        fill_dem(write(HOLED, crs=crs), drainage=True)
