"""The outputs in the project: their styles, their order, and running again onto them."""

import geopandas as gpd
import pytest
import rasterio

LAYERS = """
    def layers():
        return {node.name(): node.layer() for node in QgsProject.instance().layerTreeRoot().findLayers()}
"""


def test_results_load_styled_around_the_inputs(qgis, site, save):
    points = site.frames["points"].copy()
    points.loc[0, "ELEV"] = None
    code = """
    project = QgsProject.instance()
    inputs = {"BOUNDARY": QgsVectorLayer(boundary, "boundary"), "INPUT": QgsVectorLayer(path, "points")}
    for layer in inputs.values():
        project.layerTreeRoot().insertLayer(0, project.addMapLayer(layer, False))
    names = ["OUTPUT", "UNCERTAINTY", "WARNINGS", "RESIDUALS", "CONTOUR_LINES"]
    processing.runAndLoadResults("rbfpu:dem", {**inputs, "DEPTH": True, **dict.fromkeys(names, "TEMPORARY_OUTPUT")})
    found = layers()
    shaders = [found[name].renderer().shader().rasterShaderFunction() for name in ("DEM", "Standard error")]
    answer = {
        "layers": [(name, layer.renderer().type()) for name, layer in found.items()],
        "lowest": [(item.value, item.color.getRgb()) for item in (one.colorRampItemList()[0] for one in shaders)],
        "warnings": [item.label() for item in found["Places of the warnings"].renderer().categories()],
        "errors": [item.label() for item in found["Residuals"].renderer().ranges()],
    }
    """
    seen = qgis.script(LAYERS + code, path=save(points), boundary=site.boundary)
    assert seen.layers[0] == ["Places of the warnings", "categorizedSymbol"]
    assert sorted(seen.layers[1:3]) == [["Contour lines", "RuleRenderer"], ["Residuals", "graduatedSymbol"]]
    assert seen.layers[3:] == [
        ["points", "singleSymbol"],
        ["DEM shading", "hillshade"],
        ["DEM", "singlebandpseudocolor"],
        ["Standard error", "singlebandpseudocolor"],
        ["boundary", "singleSymbol"],
    ]
    (deepest, (red, green, blue, _)), (least_error, _) = seen.lowest
    assert deepest == pytest.approx(-144.6, abs=3) and blue > 2 * max(red, green) and least_error == 0
    assert seen.warnings == ["Skipped feature"] and seen.errors[-1].endswith(" m too high")


@pytest.mark.parametrize("loads_again", [True, False])
def test_running_again_shows_the_new_cells(qgis, site, tmp_path, loads_again):
    code = """
    def looks(layer):
        return layer.name(), layer.renderer().type()
    def shown(layer):
        block = layer.dataProvider().block(1, layer.extent(), layer.width(), layer.height())
        return layer.width(), block.value(20, 20)
    processing.runAndLoadResults("rbfpu:dem", job | {"RESOLUTION": 10, "WARNINGS": "TEMPORARY_OUTPUT"})
    before = [shown(layer) for layer in layers().values() if isinstance(layer, QgsRasterLayer)]
    [lines] = [layer for layer in layers().values() if isinstance(layer, QgsVectorLayer)]
    assert max(line["height"] for line in lines.getFeatures()) < 200
    job |= {"RESOLUTION": 5, "Z_OFFSET": 1000, "INTERVAL": 10}
    processing.runAndLoadResults("rbfpu:dem", job) if loads_again else run("dem", job)
    after = [shown(layer) for layer in layers().values() if isinstance(layer, QgsRasterLayer)]
    answer = [after, [line["height"] for line in lines.getFeatures()]]
    answer.append(sorted(map(looks, QgsProject.instance().mapLayers().values())))
    """
    job = {"INPUT": site.points, "OUTPUT": tmp_path / "dem.tif", "CONTOUR_LINES": tmp_path / "lines.gpkg"}
    rasters, heights, looks = qgis.script(LAYERS + code, job=job, loads_again=loads_again)
    with rasterio.open(job["OUTPUT"]) as dem:
        assert rasters == [[dem.width, dem.read(1)[20, 20]]] * 2 and rasters[0][1] > 1000
    assert heights == list(gpd.read_file(job["CONTOUR_LINES"]).height) and min(heights) > 1000
    # No layer is there twice, and there were no warnings to load.
    assert looks == [["Contour lines", "RuleRenderer"], ["DEM", "singlebandpseudocolor"], ["DEM shading", "hillshade"]]


def test_a_file_that_windows_holds_open_is_refused_before_the_run(qgis, site, tmp_path):
    code = """
        from unittest import mock
        processing.runAndLoadResults("rbfpu:dem", job)
        with mock.patch("pathlib.Path.replace", side_effect=PermissionError(13, "used by another process")):
            answer = [run("dem", job)["refused"]]
            QgsProject.instance().clear()
            answer.append(run("dem", job)["refused"])
    """
    loaded, elsewhere = qgis.script(code, job={"INPUT": site.points, "OUTPUT": tmp_path / "dem.tif"})
    assert "is in use" in loaded and "“DEM shading”" in loaded and "” from the project" in loaded
    assert "Close the program" in elsewhere
