"""The zip, against the plugin repository's rules. These tests need no QGIS."""

import ast
import configparser
import json
import re
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path, PurePosixPath

import pytest

import rbfpu_gis
from rbfpu_gis.core.options import DECLARED
from rbfpu_gis.core.options.declare import invalid
from rbfpu_gis.core.runtime.messages import Mention, Message, as_height, as_length
from rbfpu_gis.core.runtime.notices import Notice, Place

ROOT = Path(__file__).parents[2]
WORDING = runpy.run_path(ROOT / "qgis_plugin" / "wording.py")


@pytest.fixture(scope="module")
def files(plugin_zip):
    with zipfile.ZipFile(plugin_zip) as archive:
        return {PurePosixPath(name): archive.read(name) for name in archive.namelist()}


@pytest.fixture(scope="module")
def unpacked(plugin_zip, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unpacked")
    with zipfile.ZipFile(plugin_zip) as archive:
        archive.extractall(folder)
    return folder


def test_holds_one_folder_of_sources(plugin_zip, files):
    assert plugin_zip.stat().st_size < 25 * 10**6
    assert {path.parts[0] for path in files} == {"rbfpu"}
    assert {path.name for path in files if path.suffix != ".py" and path.parts[1] != "help"} == {
        "metadata.txt",
        "LICENSE",
        "icon.png",
        "weights.npz",
    }
    assert not [path for path in files if any(part.startswith(".") for part in path.parts)]
    shared = {path.parts[2] for path in files if path.parts[1] == "rbfpu_gis"}
    assert shared == {"__init__.py", "errors.py", "core", "report", "pipeline"}
    assert {path.name for path in files if "backend" in path.parts} == {
        "__init__.py",
        "numpy_backend.py",
        "numpy_matrices.py",
    }


def test_metadata(files):
    parser = configparser.ConfigParser()
    parser.read_string(files[PurePosixPath("rbfpu/metadata.txt")].decode())
    metadata = parser["general"]
    assert all(metadata[name] for name in ("name", "description", "about", "author", "email", "repository", "tracker"))
    assert metadata["version"] == rbfpu_gis.__version__
    assert (metadata["qgisMinimumVersion"], metadata["qgisMaximumVersion"]) == ("3.22", "4.99")
    assert metadata["hasProcessingProvider"] == "yes"
    assert PurePosixPath("rbfpu", metadata["icon"]) in files
    steps = (ROOT / "docs" / "releasing.md").read_text(encoding="utf-8")
    assert [value for value in metadata.values() if "example.org" in value and value not in steps] == []


def test_builds_the_same_bytes_again(plugin_zip, tmp_path):
    assert runpy.run_path(ROOT / "tools" / "build_plugin.py")["build"](tmp_path).read_bytes() == plugin_zip.read_bytes()
    with zipfile.ZipFile(plugin_zip) as archive:
        assert len({entry.date_time for entry in archive.infolist()}) == 1


def test_bandit_finds_nothing(unpacked):
    command = [sys.executable, "-m", "bandit", "--quiet", "--ignore-nosec", "--format", "json", "--recursive", unpacked]
    report = json.loads(subprocess.run(command, capture_output=True, text=True).stdout)
    assert report["metrics"]["_totals"]["loc"] > 1000
    assert report["errors"] == []
    assert [(item["filename"], item["line_number"], item["issue_text"]) for item in report["results"]] == []


def test_imports_only_what_qgis_has(files):
    imported = set()
    for node in (node for path in files if path.suffix == ".py" for node in ast.walk(ast.parse(files[path]))):
        if isinstance(node, ast.Import):
            imported |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported.add(node.module.split(".")[0])
    assert imported - sys.stdlib_module_names - {"threadpoolctl", "contourpy"} == {"numpy", "scipy", "qgis", "osgeo"}
    assert not imported & {"pickle", "subprocess", "multiprocessing"}


def test_the_check_of_scipy_covers_every_part_that_is_used(files):
    text = "".join(source.decode() for path, source in files.items() if path.suffix == ".py")
    used = {"".join(found) for found in re.findall(r"from scipy(?:\.([\w.]+) import| import (\w+))", text)}
    checked = runpy.run_path(ROOT / "qgis_plugin" / "needs.py")["SCIPY_PARTS"]
    assert "spatial" in used and {part for part in used if part.split(".")[0] not in checked} == set()


def test_engine_leaves_an_installed_numba_and_rbfpu_gis_alone(unpacked):
    pytest.importorskip("numba")
    code = (
        "import sys, numpy as np; from rbfpu.rbfpu_gis import RBFPU; xy = np.random.default_rng(0).random((200, 2));"
        "print(RBFPU().fit(xy, xy @ [2, 4]).predict([[0.5, 0.5]])[0], *{'numba', 'rbfpu_gis'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", code], cwd=unpacked, capture_output=True, text=True, check=True)
    height, *loaded = printed.stdout.split()
    assert (float(height), loaded) == (pytest.approx(3), [])


def test_every_option_in_a_message_has_words_for_the_dialog(files):
    sources = [text.decode() for path, text in files.items() if path.suffix == ".py" and path.name != "messages.py"]
    named = {key for text in sources for key in re.findall(r"\[\[([a-z_]+)(?: [^]]+)?\]\]", text)} & DECLARED.keys()
    assert "resolution" in named
    # The plugin always overwrites, so it never shows the message that advises that.
    assert {key for key in named if "--" in WORDING["in_dialog_terms"](Mention(key))} == {"overwrite"}


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        (
            Message("Give a [[resolution]] of 2, or smaller [[bounds]]."),
            "Give a “Cell size” of 2, or smaller “Extent”.",
        ),
        (
            Message("Give [[z_field Zed]] or [[z_field Z]]."),
            "Give “Height field” Zed or “Take heights from the geometry's Z”.",
        ),
        (invalid("radius_factor", "must be at least 1."), "“Radius factor h” must be at least 1."),
        (Message("Give [[input]]'s depth=yes."), "Give depth=yes in “More layers”."),
        (Message("{name}: 3 skipped.", name="lake --depth [[crs]]"), "lake --depth [[crs]]: 3 skipped."),
    ],
)
def test_wording(message, shown):
    assert WORDING["in_dialog_terms"](message) == shown


def test_lengths_and_heights_get_their_units_in_the_log_alone():
    notice = Notice("sink", "Within " + as_length(20) + ".", [Place("a", 1, 2, as_height(0.5) + " deep")])
    assert str(notice) == "Within 20.\n  a at (1, 2): 0.5 deep"
    shown = WORDING["in_dialog_terms"](notice, {"length": "m", "height": "ft"})
    assert shown == "Within 20 m.\n  a at (1, 2): 0.5 ft deep"


def test_a_message_about_one_layer_names_its_own_field():
    message = WORDING["for_layer"](Message("[[z_field A]] or [[z_field Z]]"), "LAKES_Z_FIELD")
    shown = "“Water level field of the lakes” A or “Take heights from the geometry's Z”"
    assert WORDING["in_dialog_terms"](message) == shown
