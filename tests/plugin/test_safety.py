"""Wrong parameters are caught before the run, and no failure costs the user a file."""

import shutil

import pytest
import rasterio

EARLIER = {"dem.tif": b"an earlier DEM", "dem.tif.aux.xml": b"<PAMDataset/>", "patches.shp": b"earlier patches"}


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def job(site, tmp_path):
    """Parameters that would replace the `EARLIER` files."""
    for name, content in EARLIER.items():
        (tmp_path / name).write_bytes(content)
    outputs = {"OUTPUT": "dem.tif", "UNCERTAINTY": "sigma.tif", "PATCHES": "patches.shp"}
    return {"INPUT": site.points, "RESOLUTION": 4} | {name: tmp_path / file for name, file in outputs.items()}


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"RESOLUTION": 0}, "“Cell size” must be a positive number"),
        ({"RESOLUTION": 0.001, "EXTENT": "500000,500400,5000000,5000400"}, "Give a “Cell size” of"),
        ({"EXTENT": "500000,500000,5000000,5000400"}, "“Extent” has no area"),
        ({"Z_FIELD": "ELEVV"}, "Did you mean “Height field” ELEV?"),
        ({"Z_FIELD": "ELEV", "USE_Z": True}, "not both"),
        ({"TARGET_CRS": "EPSG:4326"}, "is in degrees"),
        ({"TARGET_CRS": "EPSG:999999"}, "not a known CRS"),
        ({"KERNEL": "imq"}, "goes with the method bloocv or fixed"),
        ({"METHOD": "kriging"}, "METHOD"),
        ({"SHAPE_MIN": 20}, "“Least shape parameter” and “Greatest shape parameter” must be"),
        ({"NODATA": "none"}, "“Values that mean no height” must be"),
        ({"INPUT": "missing.gpkg"}, "missing.gpkg"),
        ({"OUTPUT": "dem.png"}, "must end in .tif"),
        ({"OUTPUT": "memory:"}, "must be the path of a file"),
        ({"OUTPUT": "no folder/dem.tif"}, "does not exist"),
        ({"OUTPUT": "same.tif", "UNCERTAINTY": "./same.tif"}, "are the same file"),
    ],
)
def test_wrong_parameters_are_caught_before_the_run(qgis, job, tmp_path, parameters, words):
    assert words in qgis.run(**job | parameters).refused
    assert contents(tmp_path) == EARLIER


def test_an_output_that_is_an_input_is_refused(qgis, site, save, tmp_path):
    points, shapes = shutil.copy(site.points, tmp_path), save(site.frames["lake"], "lake.shp")
    like = qgis.run(INPUT=points, OUTPUT=tmp_path / "like.tif").results.OUTPUT
    (tmp_path / "link.gpkg").symlink_to(points)
    before = contents(tmp_path)
    for parameters in (
        {"PATCHES": points},
        {"PATCHES": tmp_path / "points"},
        {"PATCHES": tmp_path / "link.gpkg"},
        {"PATCHES": f"ogr:dbname='{points}' table=\"points\" (geom)"},
        {"LAKES": shapes, "PATCHES": shapes.with_suffix(".dbf")},
        {"LIKE": like, "OUTPUT": like},
    ):
        run = qgis.run(**{"INPUT": f"{points}|layername=points", "OUTPUT": "TEMPORARY_OUTPUT"} | parameters)
        assert "is an input" in run.refused
    assert contents(tmp_path) == before


@pytest.mark.parametrize("percent", [2, 15, 50, 91, 97])
def test_cancel_leaves_earlier_outputs_and_nothing_else(qgis, job, tmp_path, percent):
    run = qgis.script("answer = run('dem', job, percent)", job=job, percent=percent)
    assert not run.ok and run.errors == ["The job was cancelled."]
    assert sum(step >= percent for step in run.progress) == 1
    assert contents(tmp_path) == EARLIER


def test_a_dem_without_heights_is_not_written(qgis, job, tmp_path):
    run = qgis.run(**job, EXTENT="0,100,0,100")
    assert not run.ok and "“Extent”" in run.errors[0]
    assert contents(tmp_path) == EARLIER


@pytest.mark.parametrize(("limit", "changes"), [(100, {}), (9000, {}), (1700, {"RESOLUTION": 100})])
def test_a_write_that_fails_leaves_earlier_outputs(qgis, job, tmp_path, limit, changes):
    """A limit on the size of files stands in for a full disk. With large cells it is the patches that do not fit."""
    code = """
        import resource
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
        try:
            answer = run("dem", job)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    """
    run = qgis.script(code, job=job | changes, limit=limit)
    assert not run.ok and "cannot be written" in run.errors[0] and ".partial" not in run.errors[0]
    assert contents(tmp_path) == EARLIER


def test_a_rename_that_fails_brings_earlier_outputs_back(qgis, job, tmp_path):
    (tmp_path / "patches.dbf").mkdir()
    run = qgis.run(**job)
    assert not run.ok and "cannot be written" in run.errors[0]
    assert contents(tmp_path) == EARLIER | {"patches.dbf": False}


def test_success_replaces_earlier_outputs_and_their_sidecars(qgis, job, tmp_path):
    assert qgis.run(**job | {"OUTPUT": tmp_path / "dem"}).ok
    shapefile = {f"patches.{ending}" for ending in ("shp", "shx", "dbf", "prj", "cpg")}
    assert set(contents(tmp_path)) == {"dem.tif", "sigma.tif", *shapefile}
    with rasterio.open(tmp_path / "dem.tif") as dem:
        assert dem.res == (4, 4)


def test_the_next_run_clears_up_after_a_qgis_that_was_killed(qgis, start_qgis, job, tmp_path):
    with start_qgis("") as doomed, pytest.raises(AssertionError, match="QGIS crashed"):
        doomed.script("import os\nLog.cancel = lambda log: os._exit(1)\nrun('dem', job, 91)", job=job)
    assert contents(tmp_path).items() > EARLIER.items()
    assert qgis.run(**job).ok
    assert all(path.is_file() for path in tmp_path.iterdir())
