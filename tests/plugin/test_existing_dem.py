"""rbfpu:fill and the parameter BASE give the command's rasters."""

import json

import geopandas as gpd
import numpy as np
import pytest
import rasterio.shutil
import shapely
from affine import Affine

from rbfpu_gis import fill_dem

pytestmark = pytest.mark.filterwarnings("ignore::rbfpu_gis.DataWarning")
GRIDS = {32633: Affine(5, 0, 500_000, 0, -5, 5_000_400), 4326: Affine(6.4e-5, 0, 15, 0, -4.5e-5, 45.15708)}


@pytest.fixture
def write(site, tmp_path):
    """Writes the site's hill as a raster, with a hole in the middle and one at the edge unless `is_whole`."""

    def write(crs=32633, dtype="float32", scale=1, is_whole=False):
        z = site.hill(*GRIDS[32633] @ np.meshgrid(np.arange(80) + 0.5, np.arange(80) + 0.5)) / scale
        if not is_whole:
            z[30:50, 35:55] = z[:4, :6] = -1
        profile = {"width": 80, "height": 80, "count": 1, "dtype": dtype, "crs": crs, "transform": GRIDS[crs]}
        with rasterio.open(tmp_path / "old.tif", "w", "GTiff", nodata=-1, **profile) as raster:
            raster.write(z.astype(dtype), 1)
            raster.scales, raster.units = (scale,), ("m",)
            raster.update_tags(AREA_OR_POINT="Point")
        return tmp_path / "old.tif"

    return write


@pytest.mark.parametrize(("crs", "dtype", "scale"), [(32633, "float32", 1), (4326, "int16", 0.01)])
def test_a_fill_is_the_commands(qgis, site, write, save, tmp_path, read_raster, crs, dtype, scale):
    old = write(crs, dtype, scale)
    house = save(gpd.GeoDataFrame(geometry=[shapely.box(500_050, 5_000_050, 500_090, 5_000_080)], crs=32633))
    names = {"OUTPUT": "output", "UNCERTAINTY": "uncertainty", "SLOPE": "slope"}
    outputs = {name: tmp_path / f"qgis_{key}.tif" for name, key in names.items()}
    run = qgis.run("fill", INPUT=old, REPLACE=house, INPUTS=[site.contours, "", ""], **outputs)
    assert run.ok, run
    paths = {key: tmp_path / f"{key}.tif" for key in names.values()}
    summary = fill_dem(old, inputs=site.contours, replace=house, **paths).summary
    assert summary["cells_replaced"] > 30 and summary["roles"]
    assert f"Cells filled: {summary['cells_filled']}. Still empty: 24." in run.info
    for name, key in names.items():
        with rasterio.open(outputs[name]) as ours, rasterio.open(paths[key]) as theirs:
            assert (ours.crs, ours.dtypes, ours.units) == (theirs.crs, theirs.dtypes, theirs.units)
            assert ours.transform.almost_equals(GRIDS[crs], 1e-9) and ours.tags()["AREA_OR_POINT"] == "Point"
            assert json.loads(ours.tags()["RBFPU_INPUTS"]) == ["old", "contours"]
        np.testing.assert_allclose(read_raster(outputs[name]), read_raster(paths[key]), atol=1e-3)
    np.testing.assert_array_equal(read_raster(outputs["OUTPUT"])[10:25], read_raster(paths["output"])[10:25])


def test_a_fill_alone_loads_over_its_input_with_the_layers_own_nodata(qgis, write, read_raster):
    code = """
        layer = QgsProject.instance().addMapLayer(QgsRasterLayer(old, "old"))
        layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(110, 110)])
        job = {"INPUT": layer, "EXTRAPOLATE": True, "OUTPUT": "TEMPORARY_OUTPUT"}
        answer = [processing.runAndLoadResults("rbfpu:fill", job)["OUTPUT"]]
        answer += [node.name() for node in QgsProject.instance().layerTreeRoot().findLayers()]
    """
    old = write(dtype="int16")
    path, *layers = qgis.script(code, old=old)
    assert layers == ["Filled DEM shading", "Filled DEM", "old"]
    np.testing.assert_allclose(read_raster(path), fill_dem(old, extrapolate=True, nodata=110).array, atol=1e-4)


def test_a_fill_refuses_what_it_cannot_do(qgis, site, write, tmp_path):
    old, mosaic = write(), tmp_path / "mosaic.vrt"
    rasterio.shutil.copy(old, mosaic, driver="VRT")
    job = {"INPUT": old, "OUTPUT": tmp_path / "new.tif"}
    assert "which is an input" in qgis.run("fill", INPUT=mosaic, OUTPUT=old).refused
    assert "use “Cut out and refill”" in qgis.run("fill", **job, INPUTS=[site.boundary, "boundary", ""]).refused
    assert "“Greatest distance from data” of 1" in qgis.run("fill", **job, MAX_DISTANCE=1).errors[0]
    (tmp_path / "short.tif").write_bytes(old.read_bytes()[:-3000])
    short = qgis.run("fill", **job | {"INPUT": tmp_path / "short.tif"})
    assert not short.ok and not job["OUTPUT"].exists() and "Traceback" not in str(short)


@pytest.mark.parametrize("crs", GRIDS)
def test_a_survey_on_a_base_is_the_commands(qgis, site, write, save, tmp_path, assert_as_command, crs):
    base, points = write(crs, is_whole=True), site.frames["points"].cx[500_100:500_300, 5_000_100:5_000_300]
    survey = save(points.assign(ELEV=points.ELEV + 0.5))
    run = qgis.run(INPUT=survey, BASE=base, OUTPUT=tmp_path / "new.tif")
    assert run.ok, run
    offset = assert_as_command(tmp_path / "new.tif", survey, base=base)["base"]["offset"]
    assert offset == pytest.approx(0.5, abs=0.2)
    assert any(f"lies {offset:.3f} m above old" in text for text in run.info + run.warnings)
    assert "which is an input" in qgis.run(INPUT=survey, BASE=base, OUTPUT=base).refused


def test_a_dem_is_drained_as_by_the_command(qgis, write, tmp_path, read_raster):
    old = write(is_whole=True)
    with rasterio.open(old, "r+") as raster:
        raster.write(raster.read(1, window=((20, 23), (20, 23))) - 9, 1, window=((20, 23), (20, 23)))
    run = qgis.run("fill", INPUT=old, DRAINAGE=True, OUTPUT=tmp_path / "new.tif", REPORT=tmp_path / "new.html")
    assert run.ok, run
    expected = fill_dem(old, drainage=True)
    assert expected.summary["sinks_cleared"] >= 1 and (tmp_path / "new.html").stat().st_size > 10_000
    np.testing.assert_allclose(read_raster(tmp_path / "new.tif"), expected.array, atol=1e-4)


def test_a_band_is_chosen_and_the_log_says_how_the_dem_agrees_with_its_guides(qgis, site, write, tmp_path, read_raster):
    with rasterio.open(write()) as old:
        profile, z = old.profile | {"count": 2}, old.read(1)
    with rasterio.open(tmp_path / "two.tif", "w", **profile) as raster:
        raster.write(np.stack([0 * z, z]))
    run = qgis.run(
        "fill", INPUT=tmp_path / "two.tif", BAND=2, INPUTS=[site.contours, "", ""], OUTPUT=tmp_path / "a.tif"
    )
    assert run.ok and any("% used, missed by" in text for text in run.info), run
    np.testing.assert_array_equal(read_raster(tmp_path / "a.tif")[z != -1], z[z != -1])
