"""Every way that Processing runs an algorithm, and the examples of docs/qgis-reference.md."""

import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import rasterio

from rbfpu_gis import Input

HERE = Path(__file__).parent
MANUAL = (HERE.parents[1] / "docs" / "qgis-reference.md").read_text(encoding="utf-8")


def examples(language):
    blocks = re.findall(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)
    assert blocks
    return blocks


@pytest.fixture
def folder(site, tmp_path):
    """The files that the manual's examples name."""
    for name, path in {"contours": site.contours, "checkpoints": site.checks}.items():
        shutil.copy(path, tmp_path / f"{name}.gpkg")
    return tmp_path


def test_python_examples(qgis, folder, assert_as_command):
    code = "import os\nbefore = os.getcwd()\nos.chdir(folder)\n{}\nos.chdir(before)\nanswer = check['RMSE']"
    assert 0 < qgis.script(code.format("".join(examples("python"))), folder=folder) < 2
    assert_as_command(folder / "dem.tif", folder / "contours.gpkg", z_field="ELEV", resolution=2)


def test_qgis_process_example(profile, program, folder, assert_as_command):
    for line in examples("console")[0].replace("\\\n", "").splitlines():
        name, *arguments = shlex.split(line)
        done = subprocess.run([program(name), *arguments], env=profile.env, cwd=folder, capture_output=True)
        assert done.returncode == 0 or b"already enabled" in done.stdout + done.stderr, done.stderr.decode()
    assert_as_command(folder / "dem.tif", folder / "contours.gpkg", z_field="ELEV", resolution=2)


def test_the_manual_and_the_tooltips_cover_every_parameter(qgis):
    code = """
        algorithms = QgsApplication.processingRegistry().providerById("rbfpu").algorithms()
        assert all(item.shortHelpString() and not item.icon().pixmap(16).isNull() for item in algorithms)
        answer = {item.id(): {
            one.name(): [one.help(), bool(one.flags() & one.FlagOptional) or one.defaultValue() is not None]
            for one in item.parameterDefinitions()
        } for item in algorithms}
    """
    found = qgis.script(code)
    required = {key: [name for name, (_, optional) in found[key].items() if not optional] for key in found}
    assert required == {
        "rbfpu:dem": ["INPUT", "OUTPUT"],
        "rbfpu:fill": ["INPUT", "OUTPUT"],
        "rbfpu:validate": ["INPUT"],
        "rbfpu:validate_raster": ["DEM", "CHECKPOINTS"],
    }
    for name, (text, _) in (item for parameters in found.values() for item in parameters.items()):
        assert text and "--" not in text
        assert f"`{name}`" in MANUAL


def test_in_a_model(qgis, site, assert_as_command, tmp_path):
    code = """
        Source = QgsProcessingModelChildParameterSource
        model = QgsProcessingModelAlgorithm("model")
        steps = {"native:extractbyexpression": {"INPUT": path, "EXPRESSION": "ELEV < 130"}, "rbfpu:dem": {}}
        steps["rbfpu:dem"]["INPUTS"] = ["INPUT", "", "z-offset=5"]
        for name, values in steps.items():
            child = QgsProcessingModelChildAlgorithm(name)
            child.setChildId(name.split(":")[1])
            for key, value in values.items():
                child.addParameterSources(key, [Source.fromStaticValue(value)])
            model.addChildAlgorithm(child)
        dem, output = model.childAlgorithm("dem"), QgsProcessingModelOutput("result")
        dem.addParameterSources("INPUT", [Source.fromChildOutput("extractbyexpression", "OUTPUT")])
        output.setChildId("dem")
        output.setChildOutputName("OUTPUT")
        dem.setModelOutputs({"result": output})
        model.updateDestinationParameters()
        assert model.toFile(saved)
        model = QgsProcessingModelAlgorithm()
        assert model.fromFile(saved)
        processing.runAndLoadResults(model, {model.destinationParameterDefinitions()[0].name(): "TEMPORARY_OUTPUT"})
        answer = [(layer.source(), layer.renderer().type()) for layer in QgsProject.instance().mapLayers().values()]
    """
    [(path, renderer), _] = sorted(qgis.script(code, path=site.points, saved=tmp_path / "dem.model3"), reverse=True)
    assert_as_command(path, site.points, where="ELEV < 130", z_offset=5)
    assert renderer == "singlebandpseudocolor"


def test_a_model_saved_with_the_first_release_still_runs(qgis, site, assert_as_command):
    """The model designer of QGIS 3.22 saved it, with the plugin 0.1.0 and a value for each of its parameters."""
    code = """
        model = QgsProcessingModelAlgorithm()
        assert model.fromFile(saved) and model.validate() == (True, []), model.validate()
        results = processing.run(model, inputs | dict.fromkeys(["dem:result", "validate:result"], "TEMPORARY_OUTPUT"))
        answer = [results["dem:result"], results["validate:result"].featureCount()]
    """
    inputs = {"contours": site.points, "ditch": site.ditch, "checks": site.checks, "cell": 8}
    path, residuals = qgis.script(code, saved=HERE / "saved_with_0.1.0.model3", inputs=inputs)
    options = {"method": "fixed", "kernel": "matern_c2", "z_scale": 2, "extrapolate": True, "resolution": 8}
    assert_as_command(path, site.points, breaklines=site.ditch, **options)
    assert residuals == 40


def test_on_the_desktop(screen, program, site, assert_as_command, tmp_path):
    command = [program("qgis"), "--nologo", "--noversioncheck", "--code", HERE / "on_desktop.py"]
    env = screen | {"RBFPU_LAYERS": os.pathsep.join(map(str, [site.contours, site.checks, site.ditch]))}
    done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    outcome = json.loads((tmp_path / "desktop.json").read_text())
    assert "traceback" not in outcome, outcome["traceback"]
    assert (outcome["menu"][0], outcome["menu"][-1]) == ("DEM from contours or points…", "Help")
    assert outcome["starts again"] and not outcome["menu after unloading"]
    dialog = outcome["dialog"]
    assert dialog["in sight"][:6] == ["INPUT", "Z_FIELD", "DEPTH", "RESOLUTION", "INPUTS", "OUTPUT"]
    for label, unit in zip(dialog["labels"], ["metres", "feet", "metres"], strict=True):
        assert label.startswith(f"Cell size, in {unit}")
    cells = [
        str(site.checks),
        "",
        'z-field=RL depth=yes z-scale=-1 where="RL > 103"',
        str(site.ditch),
        "breaklines",
        "",
    ]
    assert dialog["cells"] == dialog["cells again"] == outcome["model"] == cells
    inputs = [site.contours, Input(site.checks, where="RL > 103")]
    summary = assert_as_command(dialog["path"], inputs, breaklines=site.ditch, resolution=4)
    assert dialog["layers"][-2:] == [["DEM shading", "hillshade"], ["DEM", "singlebandpseudocolor"]]
    assert dialog["range"] == pytest.approx([summary["z_min"], summary["z_max"]])
    assert "heights are from the field ELEV" in dialog["log"] and "cells of 4 m" in dialog["log"]
    assert_as_command(outcome["batch"][0], site.contours, breaklines=site.ditch)
    assert_as_command(outcome["batch"][1], site.checks)


def test_help_opens_the_manual_in_the_plugins_folder(qgis, profile):
    url = qgis.script("answer = QgsApplication.processingRegistry().algorithmById('rbfpu:dem').helpUrl()")
    page = profile.plugins / "rbfpu" / "help" / "qgis.html"
    text = page.read_text("utf-8")
    assert url == page.as_uri() and "<table>" in text
    links = re.findall(r'(?:href|src)="([^":#]+)#?([^":]*)"', text)
    assert len(links) > 20
    for file, anchor in links:
        assert not anchor or f'id="{anchor}"' in (page.parent / file).read_text("utf-8")
        assert (page.parent / file).is_file()


def test_qgis_4_is_told_the_raster_formats(qgis):
    code = "answer = QgsApplication.processingRegistry().providerById('rbfpu').{}()"
    formats = qgis.script(code.format("supportedOutputRasterLayerFormatAndExtensions"))
    assert formats == [["GTiff", suffix] for suffix in qgis.script(code.format("supportedOutputRasterLayerExtensions"))]


def test_a_run_imports_no_second_gdal_and_no_numba(start_qgis, site):
    """Processing's own providers may have loaded some of them, so these are forgotten, and each attempt is noted."""
    prelude = """if True:
        sys.attempts = []
        banned = {"rasterio", "geopandas", "pyproj", "numba", "shapely", "pyogrio", "rbfpu_gis"}
        for name in [name for name in sys.modules if name.split(".")[0] in banned]:
            del sys.modules[name]
        class Spy:
            def find_spec(name, *_):
                if name.split(".")[0] in banned:
                    sys.attempts.append(name)
        sys.meta_path.insert(0, Spy)
    """
    with start_qgis(prelude) as qgis:
        assert not qgis.script("answer = 'rbfpu.rbfpu_gis.core.dem' in sys.modules")  # QGIS's start does not pay for it
        outputs = dict.fromkeys(["OUTPUT", "UNCERTAINTY", "PATCHES", "REPORT"], "TEMPORARY_OUTPUT")
        run = qgis.run(INPUT=site.contours, SPOT_HEIGHTS=site.checks, LAKES=site.lake, **outputs)
        assert run.ok and qgis.run("validate", INPUT=site.degrees, CHECKPOINTS=site.checks).ok
        assert qgis.script("answer = sys.attempts") == []
    with rasterio.open(run.results.OUTPUT) as dem:
        assert dem.crs == "EPSG:32633"


def test_says_how_to_mend_a_broken_or_missing_scipy_and_an_old_python(start_qgis, site):
    with start_qgis("") as qgis:
        for module in ("scipy.spatial", "scipy"):
            qgis.script("sys.modules[module] = None", module=module)
            refused = qgis.run(INPUT=site.points, OUTPUT="TEMPORARY_OUTPUT").refused
            assert "needs SciPy 1.10" in refused and "python3-scipy" in refused
        code = """
            import contextlib, io, qgis.utils, rbfpu
            qgis.utils.unloadPlugin("rbfpu")
            sys.version_info = (3, 9, 5)
            with contextlib.redirect_stderr(io.StringIO()) as printed:
                rbfpu.classFactory(None).initProcessing()
            answer = [printed.getvalue(), QgsApplication.processingRegistry().providerById("rbfpu")]
        """
        printed, provider = qgis.script(code)
    assert "needs Python 3.10 or later, and this QGIS runs on 3.9" in printed and provider is None


def test_a_crs_that_a_run_chose_still_works_once_its_thread_has_ended(qgis, site, save):
    """QGIS 3.22 caches a CRS with the thread that made it, and loses its definition for good when that thread ends."""
    frame = site.frames["degrees"]
    path = save(frame.set_geometry(frame.translate(60, 0)))
    code = """
        from qgis.PyQt.QtCore import QThreadPool
        assert run("dem", {"INPUT": path, "OUTPUT": "TEMPORARY_OUTPUT", "PATCHES": "TEMPORARY_OUTPUT"})["ok"]
        answer = [QgsCoordinateReferenceSystem("EPSG:32643").toWkt()]
        QThreadPool.globalInstance().waitForDone()
        answer.append(QgsCoordinateTransform(*map(QgsCoordinateReferenceSystem, ["EPSG:4326", "EPSG:32643"]),
                                             QgsProject.instance()).transform(75, 0).x())
        task = QgsTask.fromFunction("", lambda task: answer.append(QgsCoordinateReferenceSystem("EPSG:32643").toWkt()))
        QgsApplication.taskManager().addTask(task)
        task.waitForFinished()
    """
    before, easting, after = qgis.script(code, path=path)
    assert "zone 43N" in before and after == before
    assert easting == pytest.approx(500_000)


def test_openblas_has_one_thread_while_the_engine_computes_and_its_own_number_after(qgis, site):
    code = """
        from rbfpu.rbfpu_gis.core.runtime.parallel import openblas_controls
        for get_threads, set_threads in openblas_controls():
            set_threads(2)
            log, during = Log(), set()
            log.progressChanged.connect(lambda percent: during.add(get_threads()))
            processing.run("rbfpu:dem", {"INPUT": path, "OUTPUT": "TEMPORARY_OUTPUT"}, feedback=log)
            answer = [min(during), get_threads()]
    """
    threads = qgis.script(code, path=site.points)
    if threads is None:
        pytest.skip("QGIS's NumPy is not built on OpenBLAS")
    assert threads == [1, 2]
