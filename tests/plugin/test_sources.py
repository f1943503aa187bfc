"""Whatever QGIS can hand over as features is read."""

import numpy as np
import pytest
import rasterio

MEMORY_LAYER = """
    layer = QgsVectorLayer(f"{kind}?crs=EPSG:32633&field=ELEV:double&field=surveyed:date", "sketch", "memory")
    for text, height in features:
        feature = QgsFeature(layer.fields())
        feature.setGeometry(QgsGeometry.fromWkt(text))
        feature["ELEV"] = height
        assert layer.dataProvider().addFeature(feature)
    answer = run("dem", {"INPUT": layer, "OUTPUT": "TEMPORARY_OUTPUT", "RESOLUTION": 4, **more})
    options = QgsVectorFileWriter.SaveVectorOptions()
    QgsVectorFileWriter.writeAsVectorFormatV3(layer, copy, QgsCoordinateTransformContext(), options)
"""


def circle(radius):
    return f"CIRCULARSTRING ({500200 - radius} 5000200, {500200 + radius} 5000200, {500200 - radius} 5000200)"


def on_plane(*corners):
    return ", ".join(f"{500000 + x} {5000000 + y} {10 + x / 10 + y / 5} 77" for x, y in corners)


@pytest.mark.parametrize(
    ("kind", "pattern"), [("CompoundCurve", "COMPOUNDCURVE ({})"), ("MultiSurface", "MULTISURFACE (CURVEPOLYGON ({}))")]
)
def test_curves_in_a_memory_layer(qgis, assert_as_command, tmp_path, kind, pattern):
    features = [(pattern.format(circle(radius)), 150 - radius / 4) for radius in (20, 40, 60, 80)]
    features.append((pattern.format(circle(70)), None))
    run = qgis.script(MEMORY_LAYER, kind=kind, features=features, copy=tmp_path / "copy.gpkg", more={})
    assert_as_command(run.results.OUTPUT, tmp_path / "copy.gpkg", resolution=4)
    assert "sketch: 1 skipped of 5 features" in run.warnings[0]
    with rasterio.open(run.results.OUTPUT) as dem:
        assert next(dem.sample([(500234, 5000234)]))[0] == pytest.approx(150 - np.hypot(34, 34) / 4, abs=0.3)


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("MultiPointZM", f"MULTIPOINT ZM ({on_plane((0, 0), (80, 0), (80, 80), (0, 80), (30, 50))})"),
        ("MultiLineStringZM", f"MULTILINESTRING ZM (({on_plane((0, 0), (80, 0))}), ({on_plane((0, 80), (80, 80))}))"),
        ("PolygonZM", f"POLYGON ZM (({on_plane((0, 0), (80, 80), (80, 0), (0, 80), (0, 0))}))"),
    ],
    ids=["points", "lines", "a polygon that crosses itself"],
)
def test_heights_come_from_z_and_never_from_m(qgis, tmp_path, kind, text):
    run = qgis.script(MEMORY_LAYER, kind=kind, features=[(text, 5)], copy=tmp_path / "copy.gpkg", more={"USE_Z": True})
    assert run.ok, run
    with rasterio.open(run.results.OUTPUT) as dem:
        x, y = np.meshgrid(np.arange(2, 80, 4), np.arange(78, 0, -4))
        np.testing.assert_allclose(dem.read(1), 10 + x / 10 + y / 5, atol=1e-3)


def test_selected_features_of_a_database_layer(qgis, site, assert_as_command, tmp_path):
    code = """
        options = QgsVectorFileWriter.SaveVectorOptions()
        options.driverName, options.layerName, options.datasourceOptions = "SQLite", "survey", ["SPATIALITE=YES"]
        points = QgsVectorLayer(path)
        QgsVectorFileWriter.writeAsVectorFormatV3(points, database, QgsCoordinateTransformContext(), options)
        layer = QgsVectorLayer(f"dbname='{database}' table=\\"survey\\" (geometry)", "survey", "spatialite")
        QgsProject.instance().addMapLayer(layer)
        layer.selectByExpression("elev > 110")
        chosen = QgsProcessingFeatureSourceDefinition(layer.id(), selectedFeaturesOnly=True)
        job = {"INPUT": chosen, "OUTPUT": "TEMPORARY_OUTPUT"}
        answer = [run("dem", job), run("dem", job | {"PATCHES": database})]
    """
    run, onto_input = qgis.script(code, path=site.points, database=tmp_path / "survey.sqlite")
    assert_as_command(run.results.OUTPUT, site.points, where="ELEV > 110")
    assert "which is an input" in onto_input.refused


def test_delimited_text(qgis, site, assert_as_command, tmp_path):
    points, table = site.frames["points"], tmp_path / "survey.csv"
    points.assign(x=points.geometry.x, y=points.geometry.y)[["x", "y", "ELEV"]].to_csv(table, index=False)
    code = """
        layer = QgsVectorLayer(f"{uri}?type=csv&xField=x&yField=y&crs=EPSG:32633", "survey", "delimitedtext")
        answer = [run("dem", {"INPUT": layer, "OUTPUT": "TEMPORARY_OUTPUT", "PATCHES": to}) for to in (None, table)]
    """
    run, onto_input = qgis.script(code, uri=table.as_uri(), table=table)
    assert_as_command(run.results.OUTPUT, table, source_crs="EPSG:32633")
    assert "which is an input" in onto_input.refused


def test_each_layer_has_its_own_height_field(qgis, site, save, assert_as_command):
    spots = save(site.frames["checks"].assign(height=lambda checks: checks.RL + 50))
    parameters = {"INPUT": site.contours, "SPOT_HEIGHTS": spots, "OUTPUT": "TEMPORARY_OUTPUT"}
    assert "with “Height field of the spot heights”" in qgis.run(**parameters).errors[0]
    run = qgis.run(**parameters, SPOT_HEIGHTS_Z_FIELD="RL")
    assert_as_command(run.results.OUTPUT, [site.contours, site.checks])


def test_a_memory_layer_without_fields_is_refused_in_its_own_terms(qgis):
    code = """
        layer, feature = QgsVectorLayer("Point?crs=EPSG:32633", "sketch", "memory"), QgsFeature()
        feature.setGeometry(QgsGeometry.fromWkt("POINT (500000 5000000)"))
        layer.dataProvider().addFeature(feature)
        answer = run("dem", {"INPUT": layer, "OUTPUT": "TEMPORARY_OUTPUT"})["errors"][0]
    """
    assert qgis.script(code).endswith("It has no fields at all.")
