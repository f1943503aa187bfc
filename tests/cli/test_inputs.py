"""--input, the flags of the roles and --warnings, in dem, validate and batch."""

import json
import shlex

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

from rbfpu_gis import Input, batch, make_dem

WEST, SOUTH = 501_000, 5_202_000


def save(path, geometries, **fields):
    gpd.GeoDataFrame(fields, geometry=gpd.GeoSeries(geometries).translate(WEST, SOUTH), crs=32633).to_file(path)
    return path


@pytest.fixture
def ridge(tmp_path):
    """A 3D line that runs through the survey, and far beyond it."""
    return save(tmp_path / "ridge.gpkg", [shapely.LineString([(-300, 50, 60), (50, 52, 60), (400, 50, 60)])])


def test_land_joins_sea(rbfpu, tmp_path, read_raster):
    lines = [shapely.LineString([(100 - 2 * level, y) for y in range(0, 101, 10)]) for level in range(0, 50, 10)]
    land = save(tmp_path / "land.gpkg", lines, ELEV=range(0, 50, 10))
    x, y = np.mgrid[110:151:10, 0:101:20].reshape(2, -1)
    sea = save(tmp_path / "sea.gpkg", shapely.points(x, y), depth=(x - 100) / 2)
    run = rbfpu("dem", land, "--input", sea, "depth=yes", "-o", tmp_path / "dem.tif", "--resolution", 1)
    cells = read_raster(tmp_path / "dem.tif")
    assert run.status == 0 and "warning" not in run.err
    assert "land.gpkg: contours (5), guessed" in run.err and "sea.gpkg: points (30), guessed" in run.err
    np.testing.assert_allclose(cells[50], (79.5 - np.arange(cells.shape[1])) / 2, atol=0.3)


@pytest.mark.filterwarnings("ignore:1 stray")
def test_the_command_repeats_the_job_and_the_tags_name_no_folder(rbfpu, survey, ridge, tmp_path, read_raster):
    halves = [save(tmp_path / f"{x}.gpkg", [shapely.box(x, 0, x + 30, 100)]) for x in (0, 70)]
    first = Input(survey, z_offset=-1e-7, where="x > 0", source_crs=survey.with_suffix(".prj"), error=0.1)
    inputs = [first, survey, Input(halves[0], role="boundary")]
    dem = make_dem(
        inputs, tmp_path / "a.tif", breaklines=[ridge], boundary=halves[1], z_range=(None, 500), resolution=5
    )
    assert np.isfinite(dem.array).sum() == 2 * 6 * 20
    with rasterio.open(tmp_path / "a.tif") as raster:
        tags = raster.tags()
    assert tmp_path.name not in json.dumps(tags) and "Infinity" not in tags["RBFPU_SETTINGS"]
    assert json.loads(tags["RBFPU_SETTINGS"])["breaklines"] == ["ridge.gpkg"]
    records = json.loads(tags["RBFPU_INPUT_SETTINGS"])
    assert [record["role"] for record in records] == ["auto", "auto", "breaklines", "boundary", "boundary"]
    assert (records[0]["error"], records[0]["source_crs"]) == (0.1, "survey.prj")
    before = read_raster(tmp_path / "a.tif")
    run = rbfpu(*shlex.split(dem.summary["command"])[1:], "--overwrite", "--json")
    summary = json.loads(run.out)
    assert (summary["settings"], summary["input_settings"]) == (dem.summary["settings"], records)
    assert {"name": "0.gpkg", "role": "boundary", "count": 1, "guessed": False} in summary["roles"]
    np.testing.assert_array_equal(read_raster(tmp_path / "a.tif"), before)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [("", "There is no input"), ("--input depth=yes", "needs a path before"), ("--input a b.shp", "not KEY=VALUE")],
)
def test_a_wrong_call(rbfpu, tmp_path, words, complaint):
    run = rbfpu("dem", *words.split(), "-o", tmp_path / "dem.tif")
    assert run.status == 2 and complaint in run.err


@pytest.mark.parametrize("words", ["--cliffs {}", "--shoreline {}", "--input {} role=lakes", "--input {} z-offset=1"])
@pytest.mark.parametrize("command", ["dem", "validate"])
def test_no_output_replaces_an_input(rbfpu, survey, ridge, tmp_path, command, words):
    before, output = ridge.read_bytes(), ["-o", tmp_path / "dem.tif"] * (command == "dem")
    run = rbfpu(command, survey, *words.format(ridge).split(), *output, "--warnings", ridge, "--overwrite")
    assert run.status and "input" in run.err and ridge.read_bytes() == before


@pytest.mark.parametrize("command", ["dem", "validate", "batch"])
@pytest.mark.parametrize("count", [0, 450])
def test_warnings_has_every_place(rbfpu, survey, tmp_path, command, count):
    with survey.open("a") as file:
        file.writelines(f"{WEST + at / 10},{SOUTH + 5},-9999\n" for at in range(count))
    path = tmp_path / "survey_warnings.gpkg"
    words = {"dem": [path, "-o", tmp_path / "a.tif"], "validate": [path], "batch": ["-o", tmp_path]}[command]
    run = rbfpu(command, survey, "--warnings", *words, "--crs", 32632, "--json")
    places = gpd.read_file(path, layer="warnings")
    assert run.status == 0 and len(places) == count and places.crs.to_epsg() == 32632
    assert {"code", "message", "source", "detail"} <= set(places)
    if count:
        last = places.to_crs(32633).iloc[-1]
        assert (last.code, last.source, round(last.geometry.x, 3)) == ("skipped", "survey.csv row 491", WEST + 44.9)
    if count and command != "batch":
        assert max(len(notice["places"]) for notice in json.loads(run.out)["notices"]) == 200


def test_validate_offsets_the_checkpoints_as_the_inputs_unless_told(rbfpu, survey):
    def bias(*words):
        run = rbfpu("validate", *words, "--checkpoints", survey, "--smoothing", 0, "--json")
        return round(json.loads(run.out)["bias"], 1)

    assert bias(survey, "--z-offset", 3) == 0
    assert bias(survey, "--z-offset", 3, "--checkpoint-z-offset", 0) == 3
    assert bias("--input", survey, "z-offset=3") == 3


@pytest.mark.filterwarnings("ignore::rbfpu_gis.DataWarning")
@pytest.mark.parametrize("seamless", [False, True])
def test_a_batch_shares_lines_without_growing(survey, ridge, tmp_path, read_raster, seamless):
    def run(*inputs):
        (outcome,) = batch(inputs, tmp_path / "out", seamless=seamless)
        return outcome.status, read_raster(outcome.output)

    rows = survey.read_text().splitlines()
    survey.write_text("\n".join(rows[:-1]) + "\n")  # without a corner, so that the hull is not the grid
    alone = run(survey)[1]
    shared = Input(ridge, role="breaklines")
    status, cells = run(survey, ridge, shared)
    assert status == "done" and np.nanmax(cells - alone) > 3 and np.isnan(alone).any()
    np.testing.assert_array_equal(np.isnan(cells), np.isnan(alone))
    assert run(survey, shared)[0] == "skipped"
    assert run(survey, Input(ridge, role="breaklines", z_offset=1))[0] == "done"
    save(ridge, [shapely.LineString([(900, 0, 60), (900, 50, 61)])])
    status, cells = run(survey.parent, Input(survey, z_offset=10), Input(ridge, role="breaklines", z_offset=1))
    assert status == "done"
    np.testing.assert_allclose(cells, alone + 10, atol=0.01)
