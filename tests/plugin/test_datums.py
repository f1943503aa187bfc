"""The plugin warns of datum shifts and converts heights as the command does."""

import struct

import geopandas
import numpy as np
import pytest
import rasterio
import shapely

XY = np.array([(0, 0), (0, 200), (200, 0), (200, 200), (90, 120)])


def write(path, crs, corner, scale=1, **fields):
    geopandas.GeoDataFrame(fields, geometry=shapely.points(XY * scale + corner), crs=crs).to_file(path)
    return str(path)


@pytest.mark.parametrize(
    ("source", "corner", "target", "cell", "words"),
    [
        (20255, (32e4, 581e4), "EPSG:7855", 50, ["no datum shift at all", "A66_National"]),
        (27700, (4e5, 3e5), "EPSG:32630", 1.5, ["accuracy of 2 m", "OSTN15"]),
        (27700, (4e5, 3e5), "EPSG:32630", 50, []),
    ],
)
def test_a_doubtful_datum_shift_is_reported(qgis, tmp_path, source, corner, target, cell, words):
    path = write(tmp_path / "old.gpkg", source, corner, elev=[1, 2, 3, 4, 2.5])
    run = qgis.run(INPUT=path, OUTPUT="TEMPORARY_OUTPUT", TARGET_CRS=target, RESOLUTION=cell)
    assert run.ok and len(run.warnings) == bool(words), run
    assert all(word in run.warnings[0] for word in words), run


def test_stated_units_are_converted(qgis, tmp_path):
    metres = write(tmp_path / "m.gpkg", 32633, (5e5, 5e6), elev_m=[30.48] * 5)
    feet = write(tmp_path / "ft.gpkg", 32633, (500_050, 5e6), elev_ft=[100] * 5)
    run = qgis.run(INPUT=feet, SPOT_HEIGHTS=metres, OUTPUT="TEMPORARY_OUTPUT", RESOLUTION=50)
    assert run.ok and "converted from ft to m" in run.warnings[0], run
    with rasterio.open(run.results.OUTPUT) as dem:
        np.testing.assert_allclose(dem.read(1, masked=True).compressed(), 30.48, rtol=1e-6)


def test_gdal_converts_heights_only_with_a_grid(qgis, tmp_path):
    # QGIS 3.22 drops the vertical part of a layer's CRS, so the plugin's transformations are called directly.
    (tmp_path / "geoid.gtx").write_bytes(struct.pack(">4d2i4f", 46, 14, 2, 2, 2, 2, 40, 40, 40, 40))
    code = """
        import numpy as np
        from rbfpu.crs import Crs, Transforms
        from rbfpu.rbfpu_gis.core.crs.datums import vertical_of
        from rbfpu.rbfpu_gis.core.runtime.feedback import SILENT
        systems, geoid = Transforms(None, None, SILENT), Crs(f"+proj=utm +zone=33 +datum=WGS84 +geoidgrids={grid}")
        def height(source, target, point):
            transform = systems.heights_between(source, target)
            z = transform(np.array([point], float))[0, 2] if transform else np.inf
            return z if np.isfinite(z) else None
        answer = [
            height(Crs("EPSG:4979"), geoid, (15, 47, 140)),
            height(Crs("EPSG:26917+7968"), Crs("EPSG:26917+5703"), (5e5, 4e6, 100)),
            vertical_of(Crs("EPSG:26917+6360").projjson).metres,
        ]
    """
    assert qgis.script(code, grid=tmp_path / "geoid.gtx") == [pytest.approx(100), None, pytest.approx(1200 / 3937)]


def test_judging_a_shift_on_a_worker_thread_leaves_the_crss_working(qgis, tmp_path):
    path = write(tmp_path / "old.gpkg", 4277, (-2, 52), scale=1e-5, elev=[1, 2, 3, 4, 2.5])
    code = """
        import time
        from qgis.PyQt.QtCore import QThreadPool
        runs = []
        for _ in range(2):
            context, feedback = QgsProcessingContext(), QgsProcessingFeedback()
            algorithm = QgsApplication.processingRegistry().createAlgorithmById("rbfpu:dem")
            job = {"INPUT": path, "OUTPUT": "TEMPORARY_OUTPUT", "RESOLUTION": 1.5}
            task, done = QgsProcessingAlgRunnerTask(algorithm, job, context, feedback), []
            task.executed.connect(lambda ok, results: done.append(ok))
            QgsApplication.taskManager().addTask(task)
            while not done:
                QgsApplication.processEvents()
                time.sleep(0.01)
            QThreadPool.globalInstance().waitForDone()  # which ends its threads
            runs.append(done[0] and "accuracy of 2 m" in feedback.textLog())
        systems = [QgsCoordinateReferenceSystem(f"EPSG:{code}") for code in (4277, 4326)]
        answer = [runs, QgsCoordinateTransform(*systems, QgsProject.instance()).transform(-2, 52).x()]
    """
    assert qgis.script(code, path=path) == [[True, True], pytest.approx(-2.0014, abs=2e-4)]
