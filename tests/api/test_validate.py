import json
import re
import shlex
from html import unescape
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rasterio
from scipy.ndimage import map_coordinates

from rbfpu_gis import Cancelled, DataWarning, InputError, OptionError, OutputError, make_dem, validate
from rbfpu_gis.cli import main

CORNER = np.array([500_000, 5_000_000])


def survey(count, seed, low=0, high=400):
    random = np.random.default_rng(seed)
    x, y = random.uniform(low, high, (2, count))
    z = 60 + 15 * np.sin(x / 45) * np.cos(y / 35) + 0.03 * y + random.normal(0, 0.1, count)
    return np.column_stack([x + CORNER[0], y + CORNER[1], z])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, xyz in {"survey.csv": survey(250, 0), "checks.csv": survey(60, 1, 60, 340)}.items():
        np.savetxt(name, xyz, "%.4f", ",", header="x,y,z", comments="")


def as_json(capsys, *words):
    assert main([*words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("options", [{}, {"depth": True, "z_scale": 0.3048}, {"method": "fixed"}])
def test_checkpoints_give_the_errors_of_the_written_raster(options):
    checks = np.vstack([survey(100, 1, 30, 370), survey(20, 2, 410, 450)])
    make_dem("survey.csv", "dem.tif", resolution=1, **options)
    with pytest.warns(DataWarning, match="no height at"):
        result = validate("survey.csv", checkpoints=checks, resolution=1, **options)
    rows = result.residuals
    with rasterio.open("dem.tif") as raster:
        col, row = rows["x"] - raster.bounds.left, raster.bounds.top - rows["y"]
        cells = raster.read(1, masked=True).filled(np.nan)
    dem = map_coordinates(cells, [row - 0.5, col - 0.5], order=1, cval=np.nan)
    error = dem - checks[np.argsort(checks[:, 0]), 2] * (-0.3048 if "depth" in options else 1)
    known = np.isfinite(error)
    assert (result.count, result.outside) == (known.sum(), (~known).sum()) == (100, 20)
    assert rows["error"][known] == pytest.approx(error[known], abs=0.01)
    assert result.rmse == pytest.approx(np.sqrt(np.mean(error[known] ** 2)), rel=0.02)
    assert result.bias == pytest.approx(np.mean(error[known]), abs=0.02)


def test_the_residuals_layer_holds_the_errors_and_their_sources():
    result = validate("survey.csv", source_crs="EPSG:32633", residuals="errors.gpkg")
    layer = gpd.read_file("errors.gpkg")
    assert (layer.crs.to_epsg(), len(layer), set(layer["source"])) == (32633, 250, {"survey.csv"})
    assert np.sqrt((layer["error"] ** 2).mean()) == pytest.approx(result.rmse)
    assert (layer["error"].abs() <= 1.96 * layer["sigma"]).sum() / result.count == pytest.approx(result.coverage)
    line = Path("survey.csv").read_text().splitlines()[layer["source_id"][0] - 1]
    assert float(line.split(",")[0]) == layer.geometry.x[0]


def test_the_command_prints_the_figures_and_how_to_read_them(capsys):
    assert main(["validate", "survey.csv"]) == 0
    out, result = " ".join(capsys.readouterr().out.split()), validate("survey.csv")
    for words in (f"RMSE {result.figure('rmse')}", "Error map held", result.description, result.reading):
        assert words in out


@pytest.mark.parametrize(
    "flags", ["--block-size 70 --seed 3 --smoothing 0", "--checkpoints checks.csv --checkpoint-depth no --compare"]
)
def test_the_reports_command_reproduces_the_run(capsys, flags):
    first = as_json(capsys, "validate", "survey.csv", *flags.split(), "--report", "my report.html")
    shown = re.search("<pre>(.*)</pre>", Path("my report.html").read_text(encoding="utf-8"))[1]
    command = unescape(re.sub("<.*?>", "", shown))
    again = as_json(capsys, *shlex.split(command)[1:], "--overwrite")
    assert {**again, "seconds": 0} == {**first, "seconds": 0}


def test_a_dems_report_and_residuals_have_the_figures_of_validate():
    make_dem("survey.csv", "dem.tif", report="dem.html", residuals="errors.gpkg")
    result = validate("survey.csv")
    assert np.sqrt((gpd.read_file("errors.gpkg")["error"] ** 2).mean()) == pytest.approx(result.rmse)
    assert f"<b>{result.figure('rmse')}</b>" in Path("dem.html").read_text(encoding="utf-8")


def test_data_too_small_to_test_gets_a_report_that_says_so_but_no_residuals():
    make_dem(survey(3, 0), "dem.tif", report="dem.html")
    assert "The DEM was not tested" in Path("dem.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="no --residuals"):
        make_dem(survey(3, 0), "other.tif", residuals="errors.gpkg")


def test_the_residuals_never_replace_the_checkpoints():
    x, y, z = survey(30, 1, 60, 340).T
    gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(x, y), crs=32633).to_file("checks.gpkg")
    with pytest.raises(OutputError, match="is an input"):
        validate("survey.csv", checkpoints="checks.gpkg", residuals="checks.gpkg", overwrite=True)


def test_cancelling_leaves_nothing(tmp_path):
    seen = [0.0]
    with pytest.raises(Cancelled):
        validate("survey.csv", report="a.html", residuals="a.gpkg", progress=seen.append, cancel=lambda: seen[-1] > 0.8)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checks.csv", "survey.csv"]


@pytest.mark.parametrize(
    "options",
    [
        {"holdout": "rows"},
        {"holdout": "points", "block_size": 5},
        {"holdout": "blocks", "checkpoints": "checks.csv"},
        {"checkpoints": []},
        {"checkpoints": "checks.csv", "checkpoint_z_scale": 0},
        {"seed": -1},
        {"hold_out": "points"},
        {"hillshade": "a.tif"},
    ],
)
def test_a_wrong_call_is_refused(options):
    with pytest.raises(OptionError, match=list(options)[-1].replace("hold_out", "mean holdout")):
        validate("survey.csv", **options)


@pytest.mark.filterwarnings("ignore::rbfpu_gis.DataWarning")
def test_the_examples_in_the_docs_run(capsys):
    text = (Path(__file__).parents[2] / "docs" / "validation.md").read_text(encoding="utf-8")
    commands = re.findall(r"^rbfpu (.* survey\.csv.*)$", text, re.MULTILINE)
    assert [main([*shlex.split(command), "--overwrite"]) for command in commands] == [0] * 4
    names = {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    assert names["worst"]["error"].abs().max() == names["result"].max_error
