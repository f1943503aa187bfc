import json
import logging
import shlex
import sys
import threading

import geopandas
import numpy as np
import pytest
import rasterio
import shapely

from rbfpu_gis import Cancelled, DataWarning, InputError, LimitError, OptionError, OutputError, make_dem
from rbfpu_gis.core.dem.derivatives import hillshade
from rbfpu_gis.core.runtime import memory

WEST, SOUTH = 501_000, 5_202_000


def plane(x, y):
    return 100 + 0.3 * (x - WEST) - 0.2 * (y - SOUTH)


@pytest.fixture
def slope():
    x, y = (axis.ravel() for axis in np.meshgrid(WEST + np.linspace(0, 100, 6), SOUTH + np.linspace(0, 60, 5)))
    return geopandas.GeoDataFrame({"elev": plane(x, y)}, geometry=shapely.points(x, y), crs=32633)


def write_like(path, transform, crs="EPSG:32633"):
    rasterio.open(path, "w", "GTiff", 30, 20, 1, crs, rasterio.Affine(*transform), "uint8").close()
    return path


def test_a_tilted_plane_has_no_half_cell_shift(slope, tmp_path):
    dem = make_dem(slope, tmp_path / "dem.tif", resolution=4)
    with rasterio.open(dem.path) as raster:
        x, y = (np.reshape(axis, raster.shape) for axis in raster.xy(*np.indices(raster.shape).reshape(2, -1)))
        np.testing.assert_allclose(raster.read(1), plane(x, y), atol=1e-3)
        assert (raster.transform, raster.shape, raster.crs) == (dem.transform, dem.shape, dem.crs)
    assert dem.bounds == (WEST, SOUTH, WEST + 100, SOUTH + 60)


def test_in_memory_it_is_the_same_and_writes_nothing(survey, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    grid = {"bounds": (WEST - 10, SOUTH, WEST + 100, SOUTH + 100), "resolution": 2}
    held = make_dem(survey, uncertainty=True, **grid)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["field", "survey.csv", "survey.prj"]
    written = make_dem(survey, "dem.tif", uncertainty="sigma.tif", **grid)
    monkeypatch.chdir(survey.parent)
    np.testing.assert_array_equal(held.array, written.array)
    np.testing.assert_array_equal(held.uncertainty, written.uncertainty)
    assert held.path is None and held.array.dtype == np.float32
    assert np.isnan(held.array[:, :5]).all() and (held.uncertainty[:, 5:] >= 0).all()
    assert capfd.readouterr() == ("", "")


def test_the_summary_is_json_and_its_command_repeats_the_job(survey, tmp_path, rbfpu):
    dem = make_dem(survey, tmp_path / "a b.tif", resolution=np.float32(2.5), z_field="z", z_scale=-2, overwrite=True)
    summary, first = json.loads(json.dumps(dem.summary, allow_nan=False)), dem.path.read_bytes()
    assert (summary["width"], summary["height"], summary["crs"]) == (40, 40, "EPSG:32633")
    assert (summary["z_min"], summary["z_max"]) == (np.nanmin(dem.array), np.nanmax(dem.array))
    dem.path.unlink()
    assert rbfpu(*shlex.split(summary["command"])[1:]).status == 0
    assert dem.path.read_bytes() == first


def test_the_tags_hold_the_settings_and_no_folder(survey, tmp_path):
    geopandas.GeoSeries([shapely.box(WEST, SOUTH, WEST + 50, SOUTH + 50)], crs=32633).to_file(tmp_path / "site.gpkg")
    with rasterio.open(
        make_dem(survey, tmp_path / "a.tif", boundary=tmp_path / "site.gpkg", smoothing=0).path
    ) as raster:
        tags = raster.tags()
    assert (tags["RBFPU_FORMAT"], json.loads(tags["RBFPU_INPUTS"])) == ("1", ["survey.csv"])
    assert tags["RBFPU_REFINEMENT"] == "none"
    assert json.loads(tags["RBFPU_SETTINGS"]).items() >= {"smoothing": 0, "boundary": "site.gpkg"}.items()
    assert tmp_path.name not in str(tags)


def test_to_xarray(slope, monkeypatch):
    dem = make_dem(slope, resolution=5)
    heights = dem.to_xarray()
    np.testing.assert_allclose(heights, plane(heights.x, heights.y).transpose("y", "x"), atol=1e-3)
    assert dem.crs == heights.spatial_ref.attrs["crs_wkt"]
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        dem.to_xarray()


@pytest.mark.parametrize("name", ["dem.tif", None])
def test_the_hillshade_shows_no_tile_edges(survey, tmp_path, name):
    bounds = (WEST - 2, SOUTH + 1, WEST + 53, SOUTH + 54)
    dem = make_dem(survey, name and tmp_path / name, bounds=bounds, resolution=0.1, hillshade=tmp_path / "shade.tif")
    with rasterio.open(tmp_path / "shade.tif") as raster:
        assert min(raster.shape) > 512 and (raster.nodata, raster.transform) == (0, dem.transform)
        np.testing.assert_array_equal(raster.read(1), hillshade(dem.array, 0.1))


def test_patches_cover_the_data_and_the_other_outputs_are_written(survey, tmp_path):
    extras = {"patches": tmp_path / "p.gpkg", "residuals": tmp_path / "r.gpkg", "report": tmp_path / "r.html"}
    dem = make_dem(survey, **extras)
    patches = geopandas.read_file(extras["patches"])
    assert patches.crs == dem.crs and (patches["points"] > 0).all()
    assert patches.union_all().contains(shapely.box(WEST + 1, SOUTH + 1, WEST + 99, SOUTH + 99))
    assert len(geopandas.read_file(extras["residuals"])) > 3
    assert "survey.csv" in extras["report"].read_text(encoding="utf-8")
    assert dem.summary["outputs"] == {name: str(path) for name, path in extras.items()}


def test_like_gives_the_grid_and_the_crs(slope, tmp_path):
    cells = (2.5, 0, WEST + 3.3, 0, -2.5, SOUTH + 55.1)
    dem = make_dem(slope.to_crs(4326), like=write_like(tmp_path / "like.tif", cells))
    assert (dem.transform[:6], dem.shape, dem.crs) == (cells, (20, 30), "EPSG:32633")
    assert dem.array[0, 0] == pytest.approx(plane(WEST + 3.3 + 1.25, SOUTH + 55.1 - 1.25), abs=1e-3)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("cells", "crs", "message"),
    [
        ((2, 0, WEST, 0, -3, SOUTH), "EPSG:32633", "cells of 2 x 3"),
        ((2, 0.1, WEST, 0.1, -2, SOUTH), "EPSG:32633", "rotated"),
        ((0.1, 0, 15, 0, -0.1, 47), "EPSG:4326", "degrees"),
        ((1, 0, 0, 0, 1, 0), None, "no position"),
    ],
)
def test_like_refuses_a_grid_that_a_dem_cannot_have(slope, tmp_path, cells, crs, message):
    with pytest.raises(InputError, match=message):
        make_dem(slope, like=write_like(tmp_path / "like.tif", cells, crs))


@pytest.mark.parametrize("option", ["like", "boundary", "lakes"])
def test_the_files_of_options_count_as_inputs(slope, tmp_path, option):
    path = tmp_path / ("a.tif" if option == "like" else "a.gpkg")
    path.write_text("mine")
    with pytest.raises(OutputError, match="is an input"):
        make_dem(slope, **{option: path, "hillshade" if option == "like" else "patches": path}, overwrite=True)
    assert path.read_text() == "mine"


def test_outputs_are_checked_before_the_inputs_are_read(tmp_path):
    with pytest.raises(OutputError, match="--report"):
        make_dem(tmp_path / "missing.shp", tmp_path / "dem.tif", report=tmp_path / "missing" / "a.html")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": (0, 0, 50, 50)}, "outside the data.*--bounds"),
        ({"boundary": shapely.box(0, 0, 9, 9)}, "--boundary"),
        ({"max_distance": 1e-4, "resolution": 7}, "--max-distance"),
        ({"resolution": 5000}, "--resolution"),
    ],
)
def test_a_dem_without_a_height_is_an_error_that_names_the_cause(slope, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        make_dem(slope, tmp_path / "dem.tif", **options)
    assert not list(tmp_path.iterdir())


def test_an_array_beyond_the_memory_is_refused(slope, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "installed_memory", lambda: 10_000)
    with pytest.raises(LimitError, match=r"90,000 x 90,000 cells need 32\.4 GB.*Give a path"):
        make_dem(tmp_path / "never read.shp", bounds=(0, 0, 9e4, 9e4), resolution=1)
    with pytest.raises(LimitError, match="Give a path"):
        make_dem(slope, resolution=1)
    assert make_dem(slope, tmp_path / "dem.tif", resolution=1).shape == (60, 100)


def test_progress_rises_to_one_on_the_calling_thread(survey, tmp_path):
    calls = []
    extras = {"hillshade": tmp_path / "h.tif", "patches": tmp_path / "p.gpkg"}
    make_dem(survey, progress=lambda done: calls.append((done, threading.current_thread())), threads=2, **extras)
    fractions, threads = zip(*calls, strict=True)
    assert set(threads) == {threading.current_thread()}
    assert (np.diff(fractions) > -1e-12).all() and len(set(fractions)) > 4 and fractions[-1] == 1


@pytest.mark.parametrize("when", [0.0, 0.2, 0.5, 0.99])
def test_cancelling_leaves_the_earlier_file(survey, tmp_path, when):
    (tmp_path / "dem.tif").write_text("old")
    seen = [-1.0]
    with pytest.raises(Cancelled):
        make_dem(survey, tmp_path / "dem.tif", overwrite=True, progress=seen.append, cancel=lambda: seen[-1] >= when)
    assert (tmp_path / "dem.tif").read_text() == "old" and len(list(tmp_path.iterdir())) == 2


def test_warnings_come_from_the_callers_line_and_remarks_are_logged(slope, caplog):
    slope.loc[5, "elev"] = np.nan
    with caplog.at_level(logging.INFO, "rbfpu_gis"), pytest.warns(DataWarning, match="1 skipped") as caught:
        dem = make_dem(slope.to_crs(4326))
    assert {warning.filename for warning in caught} == {__file__}
    assert "UTM zone 33N" in caplog.text
    assert "skipped" in [notice["code"] for notice in dem.summary["notices"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"resolutoin": 2}, "Did you mean resolution"), ({"hillshade": True}, "path"), ({"cancel": True}, "function")],
)
def test_wrong_keywords(slope, options, message):
    with pytest.raises(OptionError, match=message):
        make_dem(slope, **options)


def test_inputs_may_be_a_generator_or_rows(survey):
    rows = np.loadtxt(survey, delimiter=",", skiprows=1).tolist()
    from_rows = make_dem(rows, source_crs=32633)
    np.testing.assert_allclose(from_rows.array, make_dem(survey.parent.glob("*.csv")).array, atol=1e-4)
    assert len(json.dumps(from_rows.summary)) < 5000


def test_refine_reaches_the_command_and_the_tags(rbfpu, rough_contours, tmp_path, read_raster):
    models = {}
    for refine in ("yes", "no"):
        assert rbfpu("dem", rough_contours, "-o", tmp_path / f"{refine}.tif", "--refine", refine).status == 0
        with rasterio.open(tmp_path / f"{refine}.tif") as raster:
            models[refine] = raster.tags()["RBFPU_REFINEMENT"]
    assert models["yes"].startswith("contours-") and models["no"] == "none"
    np.testing.assert_array_equal(make_dem(rough_contours, refine=True).array, read_raster(tmp_path / "yes.tif"))
    assert np.nanmax(np.abs(read_raster(tmp_path / "yes.tif") - read_raster(tmp_path / "no.tif"))) > 0.05
