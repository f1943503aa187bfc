"""What Windows leaves to the program: wildcards, quoting, and other programs' variables."""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pyproj
import pytest
import rasterio

from rbfpu_gis.api.run import join_command
from rbfpu_gis.io.gdal_data import gdal_environment
from rbfpu_gis.io.patterns import expand


@pytest.fixture
def folder(tmp_path, write_survey):
    for name in ("a", "b"):
        write_survey(tmp_path / "job [2024]" / f"{name}.csv")
    return tmp_path / "job [2024]"


@pytest.mark.parametrize(
    "pattern", ["job [2024]/*", "job [2024]/?.csv", "*[2024]/*.csv", "**/*.csv", "job [2024]/[ab].csv"]
)
def test_patterns_match_under_brackets(folder, pattern, monkeypatch):
    assert expand(str(folder.parent / pattern)) == [str(folder / "a.csv"), str(folder / "b.csv")]
    monkeypatch.chdir(folder.parent)
    assert [Path(file).name for file in expand(pattern)] == ["a.csv", "b.csv"]


def test_every_command_expands_patterns(folder, tmp_path, rbfpu):
    def summary(*words):
        run = rbfpu(*words, "--json", "--resolution", 25)
        assert run.status == 0, run.err
        return json.loads(run.out)

    pattern = folder / "*.csv"
    assert len(summary("dem", pattern, "-o", tmp_path / "a.tif")["inputs"]) == 2
    assert summary("dem", "--input", pattern, "z-offset=900", "-o", tmp_path / "b.tif")["z_min"] > 900
    assert len(summary("batch", pattern, "-o", tmp_path / "out")["outcomes"]) == 2
    assert "a.csv, b.csv" in summary("validate", folder / "a.*", "--checkpoints", pattern)["description"]
    assert "*.shp does not exist" in rbfpu("dem", folder / "*.shp", "-o", tmp_path / "c.tif").err
    assert "takes one file" in rbfpu("dem", pattern, "--like", tmp_path / "*.tif", "-o", tmp_path / "c.tif").err


@pytest.mark.parametrize(
    ("word", "variable", "quoted"),
    [
        (r"C:\maps\a.shp", "PROMPT", r"C:\maps\a.shp"),
        ("C:\\My maps\\", "PROMPT", r'"C:\My maps\\"'),
        ("R&D.csv", "PROMPT", '"R&D.csv"'),
        ("2,3,4", "OTHER", '"2,3,4"'),
        ("\"code\"<>'TREE'", "PROMPT", '"""code""<>\'TREE\'"'),
        (r"\\host\c$\a.csv", "PROMPT", r'"\\host\c$\a.csv"'),
        (r"\\host\c$\a.csv", "OTHER", r"'\\host\c$\a.csv'"),
        ("my map.shp", "MSYSTEM", "'my map.shp'"),
    ],
)
def test_the_command_is_quoted_for_the_shell(monkeypatch, word, variable, quoted):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(os, "environ", {variable: "set"})
        assert join_command(["rbfpu", word]) == f"rbfpu {quoted}"


needs_wheel = pytest.mark.skipif(
    not (Path(rasterio.__file__).parent / "proj_data").is_dir(), reason="this rasterio has no data files of its own"
)


@needs_wheel
@pytest.mark.parametrize("variable", ["PROJ_LIB", "PROJ_DATA"])
def test_another_programs_data_files_are_ignored(survey, tmp_path, variable):
    with closing(sqlite3.connect(tmp_path / "proj.db")) as database:
        database.execute("CREATE TABLE metadata (key, value)")
    command = [sys.executable, "-m", "rbfpu_gis", "dem", survey, "--crs", "EPSG:32633+5773", "-o", tmp_path / "a.tif"]
    foreign = {variable: str(tmp_path), "GDAL_DATA": str(tmp_path)}
    run = subprocess.run(command, env=os.environ | foreign, capture_output=True, text=True)
    assert run.returncode == 0 and "ERROR" not in run.stderr, run.stderr
    with rasterio.open(tmp_path / "a.tif") as dem:
        assert [part.to_epsg() for part in pyproj.CRS(dem.crs.to_wkt()).sub_crs_list] == [32633, 5773]


@needs_wheel
def test_the_variables_come_back(monkeypatch):
    monkeypatch.setenv("PROJ_LIB", "elsewhere")
    with gdal_environment():
        with gdal_environment():
            pass
        assert "PROJ_LIB" not in os.environ
    assert os.environ["PROJ_LIB"] == "elsewhere"
