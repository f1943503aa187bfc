import csv
import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import geopandas
import numpy as np
import pytest
import shapely

from rbfpu_gis import Cancelled, InputError, OptionError, OutputError, batch, make_dem
from rbfpu_gis.api import batch as batches


@pytest.fixture
def maps(tmp_path, write_survey):
    for lift, name in enumerate("abc"):
        write_survey(tmp_path / "maps" / f"{name}.csv", 100 * lift)
    return tmp_path / "maps"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def statuses(result):
    return [outcome.status for outcome in result]


def rows(folder):
    with (folder / "batch.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_each_dem_is_the_one_that_make_dem_gives(maps, out, read_raster):
    result = batch(maps, out, resolution=4, hillshade=True, patches=True, report=True)
    endings = (".tif", "_hillshade.tif", "_patches.gpkg", "_report.html")
    assert {path.name for path in out.iterdir()} == {"batch.csv", *(name + end for name in "abc" for end in endings)}
    for outcome, row in zip(result, rows(out), strict=True):
        dem = make_dem(outcome.input, resolution=4)
        np.testing.assert_array_equal(read_raster(outcome.output), dem.array)
        assert (row["status"], int(row["width"]), float(row["z_max"])) == ("done", 25, dem.summary["z_max"])
    assert statuses(batch(maps, out, resolution=5, patches=True, report=True)) == ["done"] * 3


def test_a_corrupt_input_does_not_stop_the_rest(maps, out, rbfpu):
    (maps / "b.gpkg").write_bytes(b"SQLite format 3\0" + bytes(99))
    run = rbfpu("batch", maps, maps / "missing.shp", "--output-dir", out)
    assert run.status == 1 and "3 done, 0 skipped as up to date, 2 failed" in run.err
    assert [row["status"] for row in rows(out)] == ["done", "done", "failed", "done", "failed"]
    assert "does not exist" in rows(out)[-1]["error"]
    run = rbfpu("batch", maps / "*.csv", "--output-dir", out, "--json")
    assert run.status == 0 and len(json.loads(run.out)["outcomes"]) == 3


def test_even_an_unforeseen_error_does_not_stop_the_rest(maps, out, monkeypatch):
    run_dem = batches.run_dem
    monkeypatch.setattr(
        batches,
        "run_dem",
        lambda job, *rest: run_dem(job, *rest) if job.inputs[0].source.stem != "a" else 1 / 0,
    )
    result = batch(maps, out)
    assert statuses(result) == ["failed", "done", "done"] and "ZeroDivisionError" in result.failed[0].error


def test_a_rerun_makes_only_what_changed(maps, out, write_survey):
    first = batch(maps, out, uncertainty=True)
    (maps / "a.csv").touch()
    again = batch(maps, out, uncertainty=True, threads=1)
    assert statuses(again) == ["skipped"] * 3 and again.outcomes[0].z_min == first.outcomes[0].z_min
    write_survey(maps / "b.csv", 7)
    (out / "c_uncertainty.tif").unlink()
    assert statuses(batch(maps, out, uncertainty=True)) == ["skipped", "done", "done"]
    (maps / "a.prj").unlink()
    (out / "b.tif").write_bytes((out / "b.tif").read_bytes()[:-200])
    assert statuses(batch(maps, out)) == ["done", "done", "skipped"]
    assert statuses(batch(maps, out, smoothing=0)) == ["done"] * 3
    assert statuses(batch(maps, out, smoothing=0, overwrite=True)) == ["done"] * 3


@pytest.mark.parametrize("form", ["file", "frame", "geometry"])
def test_a_changed_boundary_is_a_changed_setting(maps, out, form):
    def run(east):
        shape = shapely.box(501_000, 5_202_000, east, 5_202_050)
        frame = geopandas.GeoDataFrame(geometry=[shape], crs=32633)
        frame.to_file(maps / "site.geojson")
        boundary = {"file": maps / "site.geojson", "frame": frame, "geometry": shape}[form]
        return statuses(batch(maps / ("[as]*" if form == "file" else "a*"), out, boundary=boundary))

    assert [run(501_050), run(501_050), run(501_060)] == [["done"], ["skipped"], ["done"]]


def test_a_killed_batch_resumes_to_the_same_files(maps, tmp_path, rbfpu):
    script = """
import os
from rbfpu_gis.cli import main
from rbfpu_gis.io.write.geotiff import Band
calls, write = iter(range(9)), Band.write
Band.write = lambda *arguments: os._exit(137) if next(calls) == 3 else write(*arguments)
main()
"""
    killed, whole = tmp_path / "killed", tmp_path / "whole"
    words = ["batch", maps, "--hillshade", "--output-dir"]
    assert subprocess.run([sys.executable, "-c", script, *words, killed]).returncode == 137
    assert {path.name for path in killed.glob("[!.]*")} == {"a.tif", "a_hillshade.tif"}
    assert rbfpu(*words, killed).status == rbfpu(*words, whole).status == 0
    assert [row["status"] for row in rows(killed)] == ["skipped", "done", "done"]
    assert {path.name for path in killed.iterdir()} == {path.name for path in whole.iterdir()}
    assert all(path.read_bytes() == (killed / path.name).read_bytes() for path in whole.glob("*.tif"))


def test_cancelling_keeps_the_finished_dems(maps, out):
    with pytest.raises(Cancelled):
        batch(maps, out, cancel=(out / "a.tif").exists)
    assert [path.name for path in out.iterdir()] == ["a.tif"]


def test_inputs_with_one_name_get_their_own_outputs(tmp_path, out, write_survey):
    names = ["north/a.csv", "south/A.csv", "south/A.txt", "north_a.csv", "b.csv", "b_hillshade.csv"]
    sources = [write_survey(tmp_path / name, 100 * lift) for lift, name in enumerate(names)]
    result = batch([*sources, sources[0]], out)
    expected = ["north_a", "south_A_csv", "south_A_txt", "north_a_2", "b", "b_hillshade_2"]
    assert [outcome.output.stem for outcome in result] == expected
    assert [outcome.z_min // 100 for outcome in result] == list(range(6))
    assert statuses(batch(sources[::-1], out)) == ["skipped"] * 6


def test_files_of_others_are_replaced_only_with_overwrite(maps, out, tmp_path, write_survey):
    batch(write_survey(tmp_path / "elsewhere" / "a.csv", 900), out)
    (out / "b.tif").write_text("mine")
    result = batch(maps, out)
    assert statuses(result) == ["failed", "failed", "done"] and (out / "b.tif").read_text() == "mine"
    assert "another input" in result.failed[0].error and "--overwrite" in result.failed[1].error
    (out / "batch.csv").write_text("mine")
    with pytest.raises(OutputError, match=r"batch\.csv exists"):
        batch(maps, out)
    assert not batch(maps, out, overwrite=True).failed


def test_outputs_among_the_inputs_are_not_taken_for_inputs(maps):
    batch(maps, maps, patches=True, residuals=True)
    assert statuses(batch(maps, maps, patches=True)) == ["skipped"] * 3
    assert statuses(batch(sorted(maps.iterdir()), maps)) == ["skipped"] * 3  # as a shell expands maps/*


def test_one_inputs_output_never_replaces_another_input(maps):
    geopandas.GeoSeries(shapely.points([(0, 0, 1)]), crs=32633).to_file(maps / "a_patches.gpkg")
    before = (maps / "a_patches.gpkg").read_bytes()
    assert "also an input" in batch(maps, maps, patches=True, overwrite=True).failed[0].error
    assert (maps / "a_patches.gpkg").read_bytes() == before


def test_a_project_that_moves_stays_up_to_date(maps, out, tmp_path):
    batch(maps, out)
    for folder in (maps, out):
        shutil.copytree(folder, tmp_path / "copy" / folder.name)
    assert statuses(batch(tmp_path / "copy/maps", tmp_path / "copy/out")) == ["skipped"] * 3


def test_the_table_holds_no_formula(tmp_path, write_survey, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_survey(tmp_path / "=1+höjd.csv", -100)
    batch("*.csv", ".")
    (row,) = rows(tmp_path)
    assert (row["input"], row["output"]) == ("'=1+höjd.csv", "'=1+höjd.tif") and float(row["z_min"]) < 0


def test_a_wrong_call_fails_as_a_whole_and_makes_no_folder(maps, out):
    with pytest.raises(InputError, match="No contour or point file"):
        batch(maps / "*.shp", out)
    with pytest.raises(OptionError, match="--crs"):
        batch(maps, out, crs="EPSG:0")
    with pytest.raises(OptionError, match="True or False"):
        batch(maps, out, hillshade="shade.tif")
    with pytest.raises(OptionError, match="make_dem"):
        batch([np.ones((3, 3))], out)
    assert not out.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep names in Unicode")
def test_an_input_named_in_a_legacy_code_page(tmp_path, out, write_survey):
    write_survey(tmp_path / "h\udcf6jd.csv")
    assert batch(tmp_path, out).outcomes[0].output == out / "h_jd.tif" and rows(out)[0]["status"] == "done"


def test_edits_in_the_log_of_an_open_geopackage_are_noticed(tmp_path, out):
    path = tmp_path / "a.gpkg"
    corners = shapely.points(np.array([(0, 0), (0, 90), (90, 0), (90, 90)]) + np.array([5e5, 5e6]))
    geopandas.GeoDataFrame({"elev": [1, 2, 3, 4]}, geometry=corners, crs=32633).to_file(path, SPATIAL_INDEX="NO")
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode=WAL")
        (before,) = batch(path, out, resolution=10)
        assert statuses(batch(path, out, resolution=10)) == ["skipped"]
        database.execute("UPDATE a SET elev = elev + 50")
        (after,) = batch(path, out, resolution=10)
    assert after.z_max == pytest.approx(before.z_max + 50)


@pytest.mark.filterwarnings("ignore:.*conflicting heights")
def test_sheets_that_swap_their_names_are_made_again(maps, out):
    def run():
        return batch(maps, out, seamless=True, resolution=25, method="fixed")

    run()
    first, second = (maps / "a.csv").read_text(), (maps / "b.csv").read_text()
    (maps / "a.csv").write_text(second)
    (maps / "b.csv").write_text(first)
    assert statuses(run()) == ["done"] * 3


def test_a_newly_installed_grid_makes_the_dems_again(survey, out, tmp_path, monkeypatch):
    monkeypatch.setattr("pyproj.datadir.get_user_data_dir", lambda: str(tmp_path))
    batch(survey, out, resolution=25)
    (tmp_path / "geoid.gtx").write_bytes(bytes(56))
    assert statuses(batch(survey, out, resolution=25)) == ["done"]


@pytest.mark.parametrize("seamless", [(False, False), (True, True), (True, False), (False, True)])
def test_outdated_companions_go_and_other_files_stay(survey, out, seamless):
    batch(survey, out, seamless=seamless[0], resolution=25, uncertainty=True, patches=True)
    (out / "survey_report.html").write_text("My own notes")
    make_dem(survey, out / "survey_hillshade.tif", resolution=25)
    before = set(out.iterdir())
    batch(survey, out, seamless=seamless[0], resolution=25)
    assert set(out.iterdir()) == before
    batch(survey, out, seamless=seamless[1], resolution=20)
    names = {"batch.csv", "survey.tif", "survey_report.html", "survey_hillshade.tif"}
    assert {path.name for path in out.iterdir()} == names | ({"mosaic.vrt"} if seamless[1] else set())


@pytest.mark.parametrize(
    ("start", "separator", "encoding"), [("", ";", "cp1252"), ("", "\t", "utf-16"), ("sep=;\r\n", ";", "utf-8-sig")]
)
def test_a_table_that_excel_saved_again_is_still_ours(tmp_path, write_survey, out, start, separator, encoding):
    source = write_survey(tmp_path / "Höhe.csv")
    batch(source, out, resolution=25)
    text = (out / "batch.csv").read_text("utf-8-sig").replace('"', "").replace(",", separator)
    (out / "batch.csv").write_text(start + text, encoding)
    (out / "Höhe.tif").write_bytes(b"II*")  # Only the table shows that a batch made this.
    assert statuses(batch(source, out, resolution=25)) == ["done"]
