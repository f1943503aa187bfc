"""rbfpu:dem gives the command line's DEM and the command line's warnings."""

import json
import re
import runpy
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

from rbfpu_gis.core.runtime.messages import Message
from rbfpu_gis.core.runtime.notices import Notice, Place

in_dialog_terms = runpy.run_path(Path(__file__).parents[2] / "qgis_plugin" / "wording.py")["in_dialog_terms"]
#: The unit after a number, which the log has and the command leaves out.
UNIT = re.compile(r"(?<=\d) (m|ft|US ft|units)\b")


def with_keys(text):
    """The message that the command's summary shows as `text`."""
    flag = r"--([a-z-]+)((?: Z\b| local\b)?)"
    return Message(re.sub(flag, lambda match: f"[[{match[1].replace('-', '_')}{match[2]}]]", text))


def assert_same_notices(run, summary):
    """The command calls a layer by its file's name, and QGIS by the name without its ending."""
    shown = {
        is_warning: [UNIT.sub("", text) for text in run[key]] for is_warning, key in enumerate(["info", "warnings"])
    }
    for notice in summary["notices"]:
        places = tuple(Place(**place) for place in notice["places"])
        text = str(Notice(notice["code"], notice["message"], places, notice["count"]))
        text = in_dialog_terms(with_keys(text)).replace(".gpkg", "").replace(".shp", "")
        assert UNIT.sub("", text) in shown[notice["warning"]]
    assert len(run.warnings) == sum(notice["warning"] for notice in summary["notices"])


@pytest.mark.parametrize("name", ["contours", "points", "degrees"])
def test_a_layer_is_all_that_it_needs(qgis, site, assert_as_command, name):
    run = qgis.run(INPUT=getattr(site, name), OUTPUT="TEMPORARY_OUTPUT")
    assert run.ok, run
    assert_same_notices(run, assert_as_command(run.results.OUTPUT, getattr(site, name)))
    assert run.progress == sorted(run.progress)
    assert len(set(run.progress)) > 4 and run.progress[-1] > 90


@pytest.mark.parametrize(
    ("parameters", "options"),
    [
        ({"DEPTH": True, "Z_SCALE": 0.3048, "Z_FIELD": "elev"}, {"depth": True, "z_scale": 0.3048}),
        ({"SMOOTHING": 0.5, "MAX_DISTANCE": 15, "THREADS": 1}, {"smoothing": 0.5, "max_distance": 15}),
        ({"TARGET_CRS": "EPSG:32632", "EXTRAPOLATE": True}, {"crs": "EPSG:32632", "extrapolate": True}),
        ({"EXTENT": "500100,500300,5000050,5000250"}, {"bounds": (500100, 5000050, 500300, 5000250)}),
        ({"METHOD": 2, "KERNEL": "imq", "SHAPE": 3}, {"method": "fixed", "kernel": "imq", "shape": 3}),
        (
            {
                "METHOD": "bloocv",
                "RADIUS_FACTOR": 1.5,
                "RADIUS_COUNT": 2,
                "SHAPE_COUNT": 4,
                "SHAPE_MIN": 1,
                "SHAPE_MAX": 8,
            },
            {"method": "bloocv", "radius_factor": 1.5, "radius_count": 2, "shape_count": 4, "shape_range": (1, 8)},
        ),
    ],
)
def test_options(qgis, site, assert_as_command, parameters, options):
    run = qgis.run(INPUT=site.points, OUTPUT="TEMPORARY_OUTPUT", RESOLUTION=8, **parameters)
    assert run.ok, run
    assert_as_command(run.results.OUTPUT, site.points, resolution=8, **options)


def test_all_layers_in_their_own_crss_and_all_outputs(qgis, site, assert_as_command, tmp_path):
    folder = tmp_path / "Höhe 高"
    folder.mkdir()
    outputs = {"OUTPUT": folder / "dem 1.tif", "UNCERTAINTY": folder / "sigma.tif", "PATCHES": folder / "patches.gpkg"}
    layers = {"SPOT_HEIGHTS": site.checks, "BREAKLINES": site.ditch, "LAKES": site.lake, "BOUNDARY": site.boundary}
    run = qgis.run(INPUT=site.contours, RESOLUTION=5, **layers, **outputs)
    assert run.results == {name: str(path) for name, path in outputs.items()}, run
    assert set(folder.iterdir()) == set(outputs.values())
    inputs = [site.contours, site.checks, site.ditch]
    options = {"resolution": 5, "lakes": site.lake, "boundary": site.boundary}
    assert_as_command(outputs["OUTPUT"], inputs, patches=tmp_path / "expected.gpkg", **options)
    assert_as_command(outputs["UNCERTAINTY"], inputs, "uncertainty", **options)
    patches, expected = gpd.read_file(outputs["PATCHES"]), gpd.read_file(tmp_path / "expected.gpkg")
    assert (patches.crs, list(patches.columns)) == (expected.crs, list(expected.columns))
    assert patches.geom_equals_exact(expected, 1e-4).all()
    with rasterio.open(outputs["OUTPUT"]) as dem:
        assert [z[0] for z in dem.sample([(500070, 5000070), (500300, 5000300)])] == [101, dem.nodata]
        assert json.loads(dem.tags()["RBFPU_SETTINGS"])["resolution"] == 5
        assert dem.tags()["RBFPU_REFINEMENT"] == "none"
        assert dem.profile["compress"] == "deflate"


def test_the_learned_correction_runs_from_the_zip(qgis, rough_contours, assert_as_command):
    run = qgis.run(INPUT=rough_contours, OUTPUT="TEMPORARY_OUTPUT", REFINE=0)
    assert_as_command(run.results["OUTPUT"], [rough_contours], refine="yes")
    with rasterio.open(run.results["OUTPUT"]) as dem:
        assert dem.tags()["RBFPU_REFINEMENT"].startswith("contours-")


def test_level_breaklines_are_not_contours(qgis, site):
    def heights(**layers):
        run = qgis.run(INPUT=site.points, OUTPUT="TEMPORARY_OUTPUT", RESOLUTION=8, **layers)
        with rasterio.open(run.results.OUTPUT) as dem:
            return dem.read(1)

    as_breaklines = heights(BREAKLINES=site.contours)
    np.testing.assert_array_equal(as_breaklines, heights(BREAKLINES=site.contours, CONTOURS="no"))
    assert not np.array_equal(as_breaklines, heights(SPOT_HEIGHTS=site.contours))


def test_extent_in_another_crs_and_the_grid_of_a_raster(qgis, site, assert_as_command):
    extent = "15.001,15.004,45.154,45.156 [EPSG:4326]"
    first = qgis.run(INPUT=site.contours, OUTPUT="TEMPORARY_OUTPUT", EXTENT=extent, RESOLUTION=4).results.OUTPUT
    expected = gpd.GeoSeries([shapely.box(15.001, 45.154, 15.004, 45.156)], crs=4326).to_crs(32633).total_bounds
    with rasterio.open(first) as dem:
        np.testing.assert_allclose(dem.bounds, expected, rtol=0, atol=4)
    run = qgis.run(INPUT=site.degrees, OUTPUT="TEMPORARY_OUTPUT", LIKE=first)
    assert_as_command(run.results.OUTPUT, site.degrees, like=first)


def test_large_rasters_have_overviews(qgis, site):
    extent = "500000,500400,5000200,5000202"
    run = qgis.run(INPUT=site.points, OUTPUT="TEMPORARY_OUTPUT", EXTENT=extent, RESOLUTION=0.125)
    with rasterio.open(run.results.OUTPUT) as dem:
        assert (dem.shape, dem.block_shapes, dem.overviews(1)) == ((16, 3200), [(512, 512)], [2, 4, 8])


@pytest.mark.parametrize("drop", [False, True])
def test_suspicious_data(qgis, site, save, assert_as_command, drop):
    points = site.frames["points"].copy()
    points.loc[[3, 4, 5, 6], "ELEV"] = np.nan, -9999, 777, 190
    points.loc[[7, 8], "geometry"] = [None, shapely.Point(0, 0)]
    path = save(points)
    run = qgis.run(INPUT=path, OUTPUT="TEMPORARY_OUTPUT", NODATA="-1, 777", DROP_BLUNDERS=drop)
    summary = assert_as_command(run.results.OUTPUT, path, nodata=[-1, 777], drop_blunders=drop)
    assert_same_notices(run, summary)
    assert all(any(words in text for text in run.warnings) for words in ("4 skipped", "(0, 0)", "layer feature 7 at"))


def test_heights_as_text(qgis, site, save, assert_as_command):
    points = site.frames["points"]
    path = save(points.assign(ELEV=[None, *(f"{z:.3f}".replace(".", ",") for z in points.ELEV[1:])]))
    assert "“Decimal mark” comma" in qgis.run(INPUT=path, OUTPUT="TEMPORARY_OUTPUT").errors[0]
    run = qgis.run(INPUT=path, OUTPUT="TEMPORARY_OUTPUT", DECIMAL="comma")
    assert_as_command(run.results.OUTPUT, path, decimal="comma")


def moved(frame, lon, lat, size):
    """The points spread over `size` degrees from this corner."""
    x, y = (frame.geometry.x - 500_000) / 400 * size + lon, (frame.geometry.y - 5_000_000) / 400 * size + lat
    return frame.set_geometry(gpd.points_from_xy(x, y, crs=4326))


def without_crs(frame):
    return frame.set_crs(None, allow_override=True)


@pytest.mark.parametrize(
    ("change", "parameters", "options"),
    [
        (without_crs, {}, {}),
        (without_crs, {"TARGET_CRS": "EPSG:32633"}, {"crs": "EPSG:32633"}),
        (lambda frame: without_crs(frame.to_crs(4326)), {"SOURCE_CRS": "EPSG:4326"}, {"source_crs": "EPSG:4326"}),
        (lambda frame: frame.set_crs(4326, allow_override=True), {"LOCAL_GRID": True}, {"source_crs": "local"}),
        (lambda frame: frame, {"SOURCE_CRS": "EPSG:32632"}, {"source_crs": "EPSG:32632"}),
        (lambda frame: frame.to_crs(3857), {}, {}),
        (lambda frame: frame.set_crs(27700, allow_override=True), {}, {}),
        (lambda frame: moved(frame, 179.95, -17, 0.1), {}, {}),
        (lambda frame: moved(frame, 10, 30, 25), {}, {}),
    ],
    ids=["none", "the DEM's", "given", "site grid", "overruled", "mercator", "outside", "antimeridian", "continent"],
)
def test_crs(qgis, site, save, assert_as_command, change, parameters, options):
    path = save(change(site.frames["points"]), "layer.shp")
    run = qgis.run(INPUT=path, OUTPUT="TEMPORARY_OUTPUT", **parameters)
    assert run.ok, run
    summary = assert_as_command(run.results.OUTPUT, path, **options)
    assert len(run.warnings) == sum(notice["warning"] for notice in summary["notices"])
    if summary["crs_name"] and "+proj" not in summary["crs_name"]:  # each PROJ spells such a definition its own way
        assert_same_notices(run, summary)


def test_a_layer_without_crs_among_others(qgis, site, save, assert_as_command):
    spots = save(without_crs(site.frames["points"][:20]), "spots.shp")
    run = qgis.run(INPUT=site.contours, SPOT_HEIGHTS=spots, OUTPUT="TEMPORARY_OUTPUT")
    assert_same_notices(run, assert_as_command(run.results.OUTPUT, [site.contours, spots]))
    assert any("is taken to be in EPSG:32633" in text for text in run.warnings)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda frame: without_crs(frame.to_crs(4326)), "look like degrees. Give “CRS of the inputs” EPSG:4326"),
        (lambda frame: frame.set_crs(4326, allow_override=True), "or “Inputs are on a site grid”"),
        (lambda frame: frame.assign(height=frame.ELEV + 1), "Name the right one with “Height field”"),
        (lambda frame: frame[:0], "has no points or lines"),
    ],
)
def test_data_that_is_refused(qgis, site, save, change, words):
    run = qgis.run(INPUT=save(change(site.frames["points"]), "layer.shp"), OUTPUT="TEMPORARY_OUTPUT")
    assert not run.ok
    assert words in run.errors[0] and "Traceback" not in run.errors[0]


@pytest.mark.parametrize(
    ("name", "parameters", "options"),
    [
        ("westphilly_wgs84.shp", {}, {}),
        ("dokdo_5m_cp949.shp", {}, {}),
    ],
)
def test_real_files(qgis, real_data, assert_as_command, name, parameters, options):
    path = real_data / "contours" / name
    run = qgis.run(INPUT=path, OUTPUT="TEMPORARY_OUTPUT", RESOLUTION=20, **parameters)
    assert run.ok, run
    assert_as_command(run.results.OUTPUT, path, resolution=20, **options)


def test_the_projects_datum_transformation_is_used(qgis, site):
    code = """
        context = QgsProject.instance().transformContext()
        shifted = (
            "+proj=pipeline +step +proj=unitconvert +xy_in=deg +xy_out=rad +step +proj=utm +zone=33 +ellps=WGS84 "
            "+step +proj=affine +xoff=1000"
        )
        context.addCoordinateOperation(*map(QgsCoordinateReferenceSystem, ["EPSG:4326", "EPSG:32633"]), shifted)
        QgsProject.instance().setTransformContext(context)
        answer = run("dem", {"INPUT": path, "TARGET_CRS": "EPSG:32633", "RESOLUTION": 10, "OUTPUT": "TEMPORARY_OUTPUT"})
    """
    with rasterio.open(qgis.script(code, path=site.degrees).results.OUTPUT) as dem:
        assert dem.bounds.left - site.frames["points"].total_bounds[0] == pytest.approx(1000, abs=10)


def test_it_works_whether_or_not_gdal_raises_its_errors(start_qgis, site, save, assert_as_command, tmp_path):
    points = site.frames["degrees"].copy()
    points.loc[3, "geometry"] = shapely.Point(105, 0)  # a quarter of the way round the Earth from its UTM zone
    path = save(points)
    with start_qgis("from osgeo import gdal, ogr, osr; [part.UseExceptions() for part in (gdal, ogr, osr)]") as qgis:
        run = qgis.run(INPUT=path, OUTPUT=tmp_path / "dem.tif", PATCHES=tmp_path / "patches.gpkg")
    assert_same_notices(run, assert_as_command(run.results.OUTPUT, path))
    assert "cannot place (feature 4)" in run.warnings[0]
