import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

from rbfpu_gis import __version__
from rbfpu_gis.cli import console

COMMAND = [sys.executable, "-m", "rbfpu_gis"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals, terminals or resource limits")


def run_patched(patch, *words, **options):
    """Run the command in a process of its own, after the statements in `patch`."""
    script = f"{patch}\nfrom rbfpu_gis.cli import main\nraise SystemExit(main())"
    options.setdefault("stderr", subprocess.PIPE)
    return subprocess.run([sys.executable, "-c", script, *map(str, words)], text=True, timeout=120, **options)


def test_version():
    assert subprocess.check_output([*COMMAND, "--version"], text=True) == f"rbfpu {__version__}\n"


def test_the_summary_goes_to_stderr_and_json_to_stdout(rbfpu, survey, tmp_path):
    run = rbfpu("dem", survey, "-o", tmp_path / "a.tif", "--resolution", 2)
    assert (run.status, run.out) == (0, "") and "50 x 50 cells of 2" in run.err and "EPSG:32633" in run.err
    run = rbfpu("dem", survey, "-o", tmp_path / "b.tif", "--resolution", 2, "--json")
    assert json.loads(run.out)["bounds"] == [501_000, 5_202_000, 501_100, 5_202_100]
    assert vars(rbfpu("dem", survey, "-o", tmp_path / "c.tif", "--quiet")) == {"status": 0, "out": "", "err": ""}


def test_quiet_still_warns(rbfpu, survey, tmp_path):
    survey.write_text(survey.read_text() + "501050,5202050,-9999\n")
    run = rbfpu("dem", survey, "-o", tmp_path / "a.tif", "--quiet")
    assert run.status == 0 and run.err.startswith("warning: ") and "1 skipped" in run.err


def test_negative_bounds_in_any_notation(rbfpu, tmp_path):
    xy = np.random.default_rng(0).uniform(-2000, 0, (50, 2))
    np.savetxt(tmp_path / "a.xyz", np.column_stack([xy, 300 + xy[:, 0] / 10]))
    bounds = ["--bounds", "-1.5e3", "-1200.", "-500", "-.2E+3", "--resolution", 100]
    run = rbfpu("dem", tmp_path / "a.xyz", "-o", tmp_path / "a.tif", *bounds, "--json")
    assert json.loads(run.out)["bounds"] == [-1500, -1200, -500, -200]


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--resolution", "-1"], 2, "positive"),
        (["--resolution", "fine"], 2, "--resolution"),
        (["--res", "1"], 2, "--res"),
        (["--method", "kriging"], 2, "bloocv"),
        (["--crs", "EPSG:0"], 2, "--crs"),
        (["--bounds", 3, 2, 1, 0], 2, "west, south"),
        (["--z-field", "nothing"], 1, "nothing"),
        (["--resolution", "1e-5"], 1, "limit"),
        (["--like", "missing.tif"], 1, "does not exist"),
    ],
)
def test_exit_statuses(rbfpu, survey, tmp_path, words, status, message):
    run = rbfpu("dem", survey, "-o", tmp_path / "a.tif", *words)
    assert (run.status, run.out) == (status, "") and message in run.err
    assert [path.name for path in tmp_path.iterdir()] == ["field"]


def test_overwrite(rbfpu, survey, tmp_path, read_raster):
    (tmp_path / "a.tif").write_text("old")
    run = rbfpu("dem", survey, "-o", tmp_path / "a.tif")
    assert run.status == 1 and "--overwrite" in run.err and (tmp_path / "a.tif").read_text() == "old"
    assert rbfpu("dem", survey, "-o", tmp_path / "a.tif", "--overwrite").status == 0
    assert 40 < np.nanmean(read_raster(tmp_path / "a.tif")) < 60


def test_spaces_and_other_scripts_in_paths(rbfpu, write_survey, tmp_path):
    source, folder = write_survey(tmp_path / "mätning 2" / "측량 [a].csv"), tmp_path / "höjd 100%!"
    folder.mkdir()
    names = {"-o": "高程 1.tif", "--hillshade": "é.tif", "--patches": "é.gpkg", "--report": "é.html"}
    assert rbfpu("dem", source, *(word for flag, name in names.items() for word in (flag, folder / name))).status == 0
    assert {path.name for path in folder.iterdir()} == set(names.values())
    assert len(list(source.parent.iterdir())) == 2


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs GDAL's programs")
def test_gdalinfo_reads_it(rbfpu, survey, tmp_path):
    summary = json.loads(rbfpu("dem", survey, "-o", tmp_path / "a.tif", "--resolution", 2, "--json").out)
    run = subprocess.run(["gdalinfo", "-json", "-mm", tmp_path / "a.tif"], capture_output=True, check=True)
    info = json.loads(run.stdout)
    assert run.stderr == b"" and 'ID["EPSG",32633]' in info["coordinateSystem"]["wkt"]
    assert info["geoTransform"] == [501_000, 2, 0, 5_202_100, 0, -2]
    assert info["bands"][0]["noDataValue"] == -9999
    assert info["bands"][0]["computedMax"] == pytest.approx(summary["z_max"], abs=1e-3)


def test_a_log_gets_lines_of_progress(rbfpu, survey, tmp_path, monkeypatch):
    monkeypatch.setattr(console, "LINE_INTERVAL", 0)
    err = rbfpu("dem", survey, "-o", tmp_path / "a.tif").err
    assert "100% done\n" in err and "\r" not in err


def test_a_terminal_gets_a_bar(rbfpu, survey, tmp_path, monkeypatch):
    monkeypatch.setattr(console, "BAR_DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "\r  0% |" in rbfpu("dem", survey, "-o", tmp_path / "a.tif").err


def test_a_name_from_a_file_cannot_redraw_the_terminal(rbfpu, tmp_path):
    run = rbfpu("dem", tmp_path / "\x1b[2J.csv", "-o", tmp_path / "a.tif")
    assert run.status == 1 and "?[2J.csv" in run.err


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_between_tiles_leaves_the_earlier_file(survey, tmp_path, name):
    patch = f"""
import signal
from rbfpu_gis.io.write.geotiff import Band
signal.signal(signal.{name}, signal.SIG_DFL)
write = Band.write
Band.write = lambda *arguments: (write(*arguments), signal.raise_signal(signal.{name}))
"""
    (tmp_path / "a.tif").write_text("old")
    run = run_patched(patch, "dem", survey, "-o", tmp_path / "a.tif", "--overwrite", "--resolution", 0.18)
    assert run.returncode == 128 + getattr(signal, name) and "Traceback" not in run.stderr
    assert (tmp_path / "a.tif").read_text() == "old" and len(list(tmp_path.iterdir())) == 2


@posix_only
@pytest.mark.parametrize(
    ("flag", "name", "room"),
    [*(("-o", "a.tif", room) for room in (0.05, 0.6, 0.99, 0.9999)), *(("--patches", "a.gpkg", r) for r in (0.5, 0.9))],
)
def test_a_disk_that_fills_leaves_the_earlier_file(rbfpu, survey, tmp_path, flag, name, room):
    words = ["dem", survey, "-o", tmp_path / "a.tif", flag, tmp_path / name, "--resolution", 1, "--overwrite"]
    assert rbfpu(*words).status == 0
    before = {path: path.read_bytes() for path in tmp_path.glob("a.*")}
    limit = int(room * len(before[tmp_path / name]))
    patch = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
    run = run_patched(patch, *words, env=os.environ | {"RBFPU_BACKEND": "numpy", "PYTHONDONTWRITEBYTECODE": "1"})
    assert run.returncode == 1 and f"{name} cannot be written" in run.stderr and "Traceback" not in run.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path.name != "field"} == before
