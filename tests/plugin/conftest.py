"""The plugin's zip, unpacked into an empty profile of the real QGIS. Nothing of QGIS is mocked.

QGIS has a Python of its own, so the tests talk to it in a subprocess, which starts once: see in_qgis.py.
"""

import json
import os
import shutil
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path
from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

from rbfpu_gis import make_dem

HERE = Path(__file__).parent
QGIS_PYTHON = os.environ.get("RBFPU_QGIS_PYTHON", "/usr/bin/python3")
#: The plugin is on, and whatever would reach for the network at the start of the desktop is off.
SETTINGS = r"""[PythonPlugins]
rbfpu=true
processing=true

[qgis]
checkVersion=false

[core]
NewsFeed\httpsfeedqgisorg\disabled=true

[fonts]
downloadMissingFonts=false

[app]
plugin_installer\checkOnStart=false
"""
WEST, SOUTH, CRS = 500_000, 5_000_000, "EPSG:32633"


def missing(reason):
    (pytest.fail if os.environ.get("RBFPU_REQUIRE_QGIS") == "1" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def plugin_zip(tmp_path_factory):
    command = [sys.executable, HERE.parents[1] / "tools" / "build_plugin.py", tmp_path_factory.mktemp("dist")]
    return Path(subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip())


@pytest.fixture(scope="session")
def profile(plugin_zip, tmp_path_factory):
    """`env` is the environment in which QGIS finds the profile and nothing of the virtual environment."""
    home = tmp_path_factory.mktemp("home")
    kept = ("LD_LIBRARY_PATH", "QGIS_PREFIX_PATH", "TMPDIR", "RBFPU_DATA")
    env = {name: os.environ[name] for name in kept if name in os.environ}
    env |= {"PATH": os.pathsep.join([str(Path(QGIS_PYTHON).parent), os.defpath]), "LANG": "C.UTF-8"}
    env |= {"HOME": str(home), "XDG_RUNTIME_DIR": str(home), "QGIS_CUSTOM_CONFIG_PATH": str(home)}
    env |= {"QT_QPA_PLATFORM": "offscreen", "PROJ_NETWORK": "OFF"}
    probe = [QGIS_PYTHON, "-c", "import qgis.core, scipy, osgeo.gdal"]
    if not shutil.which(QGIS_PYTHON) or subprocess.run(probe, env=env, cwd=home, capture_output=True).returncode:
        missing(f"{QGIS_PYTHON} lacks QGIS or SciPy; install them, or name QGIS's Python in RBFPU_QGIS_PYTHON")
    folder = home / "profiles" / "default"
    with zipfile.ZipFile(plugin_zip) as archive:
        archive.extractall(folder / "python" / "plugins")
    (folder / "QGIS").mkdir()
    (folder / "QGIS" / "QGIS3.ini").write_text(SETTINGS)
    return SimpleNamespace(env=env, home=home, plugins=folder / "python" / "plugins")


@pytest.fixture(scope="session")
def program(profile):
    """Finds a program. Debian's wrapper passes qgis_process a flag that it rejects, so the .bin behind comes first."""

    def find(name):
        path = profile.env["PATH"]
        return shutil.which(f"{name}.bin", path=path) or shutil.which(name, path=path) or missing(f"{name} is missing")

    return find


@pytest.fixture
def screen(profile, program):
    """The environment of a virtual screen, without which the desktop does not start."""
    command = [program("Xvfb"), "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1600x900x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        yield profile.env | {"DISPLAY": f":{server.stdout.readline().strip()}", "QT_QPA_PLATFORM": "xcb"}
        server.terminate()


class Qgis:
    """A running QGIS with the plugin loaded."""

    def __init__(self, profile, *preludes):
        self._folder = profile.home
        self._process = subprocess.Popen(
            [QGIS_PYTHON, HERE / "in_qgis.py", profile.plugins, *preludes],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=profile.env,
            cwd=profile.home,
            text=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()

    def script(self, code, **names):
        """Run `code` with `names` and those of in_qgis.py, and return what it assigns to `answer`."""
        print(json.dumps({"code": code, "names": names}, default=str), file=self._process.stdin, flush=True)
        line = self._process.stdout.readline()
        assert line, "QGIS crashed"
        reply = json.loads(line, object_hook=Record)
        assert "traceback" not in reply, reply["traceback"]
        return reply["answer"]

    def run(self, algorithm="dem", **parameters):
        """Run as the dialog does; see `run` in in_qgis.py for the answer."""
        return self.script("answer = run(algorithm, parameters)", algorithm=algorithm, parameters=parameters)


class Record(dict):
    __getattr__ = dict.__getitem__


@pytest.fixture(scope="session")
def qgis(profile):
    with Qgis(profile) as session:
        yield session


@pytest.fixture
def start_qgis(profile):
    """Starts a QGIS of its own, which runs the given code before it loads the plugin."""
    return lambda prelude: Qgis(profile, prelude)


def hill(x, y):
    x, y = x - WEST, y - SOUTH
    return 100 + 0.02 * x + 40 * np.exp(-((x - 230) ** 2 + (y - 180) ** 2) / 130**2)


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """A hill of 400 m x 400 m: `contours`, `points`, `degrees` and more as files, and `frames` to make others from."""
    import contourpy

    folder, axis = tmp_path_factory.mktemp("site"), np.linspace(0, 400, 41)
    x, y = np.meshgrid(WEST + axis, SOUTH + axis)
    tracer = contourpy.contour_generator(x, y, hill(x, y))
    lines = [(float(level), shapely.LineString(line)) for level in range(102, 146, 4) for line in tracer.lines(level)]
    xy = np.random.default_rng(1).uniform(0, 400, (100, 2)) + np.array([WEST, SOUTH])
    points = gpd.GeoDataFrame({"ELEV": hill(*xy.T)}, geometry=shapely.points(xy), crs=CRS)
    ditch = [(WEST + 20 + step, SOUTH + 330 + step / 9) for step in (0, 60, 120, 180)]
    shore = shapely.Point(WEST + 70, SOUTH + 70).buffer(35)
    outline = shapely.Point(WEST + 200, SOUTH + 200).buffer(230) - shapely.Point(WEST + 300, SOUTH + 300).buffer(25)
    frames = {
        "contours": gpd.GeoDataFrame(lines, columns=["ELEV", "geometry"], crs=CRS),
        "points": points[:60],
        "degrees": points[:60].to_crs(4326),
        "checks": points[60:].rename(columns={"ELEV": "RL"}).to_crs(4326),
        "ditch": gpd.GeoDataFrame(geometry=[shapely.LineString([(*at, hill(*at) - 2) for at in ditch])], crs=CRS),
        "lake": gpd.GeoDataFrame({"level": [101.0]}, geometry=[shore], crs=CRS).to_crs(4326),
        "boundary": gpd.GeoDataFrame(geometry=[outline], crs=CRS).to_crs(3857),
    }
    for name, frame in frames.items():
        frame.to_file(folder / f"{name}.gpkg", VERSION="1.2")
    return SimpleNamespace(frames=frames, hill=hill, **{name: folder / f"{name}.gpkg" for name in frames})


@pytest.fixture
def save(tmp_path):
    """Writes a GeoDataFrame as a file of that name."""

    def write(frame, name="layer.gpkg"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            frame.to_file(tmp_path / name, **({"VERSION": "1.2"} if name.endswith("gpkg") else {}))
        return tmp_path / name

    return write


@pytest.fixture
def assert_as_command(tmp_path_factory):
    """Asserts that a raster equals the command line's for `inputs` and `options`, and returns the latter's summary."""

    def compare(path, inputs, kind="output", **options):
        folder = tmp_path_factory.mktemp("command")
        options |= {"uncertainty": folder / "uncertainty.tif"} if kind == "uncertainty" else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            summary = make_dem(inputs, folder / "output.tif", **options).summary
        with rasterio.open(path) as ours, rasterio.open(folder / f"{kind}.tif") as theirs:
            assert (ours.crs, ours.shape, ours.nodata, ours.dtypes) == (
                theirs.crs,
                theirs.shape,
                theirs.nodata,
                theirs.dtypes,
            )
            assert ours.transform.almost_equals(theirs.transform, 1e-6)
            got, expected = ours.read(1, masked=True), theirs.read(1, masked=True)
        assert expected.count() > 100
        np.testing.assert_array_equal(got.mask, expected.mask)
        rounding = 2 * np.spacing(np.float32(max(abs(summary["z_min"]), abs(summary["z_max"]))))
        np.testing.assert_allclose(got.compressed(), expected.compressed(), rtol=0, atol=rounding)
        return summary

    return compare
