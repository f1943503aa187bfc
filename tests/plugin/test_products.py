"""The plugin's hillshade, slope, aspect, curvature, contour lines and report are the command's."""

import html

import geopandas as gpd
import numpy as np
import pytest

from rbfpu_gis import make_dem

RASTERS = {"hillshade": 1, "slope": 0.01, "aspect": 0.5, "curvature": 0.001}


def test_products_of_heights_in_feet(qgis, site, save, tmp_path, read_raster):
    points = save(site.frames["points"].rename(columns={"ELEV": "elev_ft"}))
    files = {name: f"{name}.tif" for name in RASTERS} | {"contour_lines": "lines.gpkg"}
    outputs = {name.upper(): tmp_path / f"qgis_{file}" for name, file in files.items()}
    run = qgis.run(INPUT=points, RESOLUTION=5, INTERVAL=4, OUTPUT=tmp_path / "dem.tif", **outputs)
    assert run.ok and any("z-factor of 0.3048" in text for text in run.info), run
    make_dem(points, resolution=5, interval=4, **{name: tmp_path / file for name, file in files.items()})
    for name, tolerance in RASTERS.items():
        np.testing.assert_allclose(
            read_raster(outputs[name.upper()]), read_raster(tmp_path / files[name]), atol=tolerance
        )
    ours, theirs = gpd.read_file(outputs["CONTOUR_LINES"]), gpd.read_file(tmp_path / "lines.gpkg")
    assert (ours.crs, list(ours.height), list(ours.is_index)) == (32633, list(theirs.height), list(theirs.is_index))
    assert list(ours.length) == pytest.approx(list(theirs.length), abs=0.1)


def test_contour_lines_without_contourpy(start_qgis, site, tmp_path):
    with start_qgis("import sys; sys.modules['contourpy'] = None") as qgis:
        run = qgis.run(INPUT=site.points, RESOLUTION=5, OUTPUT=tmp_path / "a.tif", CONTOUR_LINES=tmp_path / "a.gpkg")
    assert run.ok, run
    make_dem(site.points, resolution=5, contour_lines=tmp_path / "b.gpkg")
    ours, theirs = (gpd.read_file(tmp_path / name) for name in ("a.gpkg", "b.gpkg"))
    rings = [
        sorted(zip(lines.height[lines.is_closed], lines.length[lines.is_closed], strict=True))
        for lines in (ours, theirs)
    ]
    assert len(rings[0]) > 5
    np.testing.assert_allclose(*rings, atol=0.1)


def test_contour_lines_as_a_drawing(qgis, site, tmp_path):
    run = qgis.run(INPUT=site.points, RESOLUTION=10, OUTPUT=tmp_path / "a.tif", CONTOUR_LINES=tmp_path / "a.dxf")
    assert run.ok, run
    make_dem(site.points, resolution=10, contour_lines=tmp_path / "b.dxf")
    ours, theirs = (gpd.read_file(tmp_path / name) for name in ("a.dxf", "b.dxf"))
    heights = [sorted((row.geometry.coords[0][2], row.Layer) for row in lines.itertuples()) for lines in (ours, theirs)]
    assert heights[0] == heights[1] and len(ours) > 5


def test_the_report_and_the_residuals_are_the_commands(qgis, site, tmp_path):
    outputs = {"OUTPUT": tmp_path / "a.tif", "REPORT": tmp_path / "a.html", "RESIDUALS": tmp_path / "a.gpkg"}
    run = qgis.run(INPUT=site.points, INPUTS=[site.ditch, "breaklines", ""], RESOLUTION=10, **outputs)
    assert run.ok, run
    dem = make_dem(site.points, breaklines=site.ditch, resolution=10, residuals=tmp_path / "b.gpkg")
    ours, theirs = (gpd.read_file(tmp_path / name) for name in ("a.gpkg", "b.gpkg"))
    np.testing.assert_allclose(ours.error, theirs.error, atol=1e-4)
    page = html.unescape(outputs["REPORT"].read_text("utf-8"))
    assert f"<b>{dem.summary['validation']['rmse']:#.3g}</b>" in page and "EPSG:32633" in page
    assert "'INPUTS': [['ditch', 'breaklines', '']]" in page and str(site.points.parent) not in page


def test_too_little_data_gets_a_report_without_figures(qgis, site, save, tmp_path):
    job = {"INPUT": save(site.frames["points"][:3]), "OUTPUT": tmp_path / "a.tif", "REPORT": tmp_path / "a.html"}
    assert "no “Residuals” to write" in qgis.run(**job, RESIDUALS=tmp_path / "a.gpkg").errors[0]
    assert qgis.run(**job).ok and "The DEM was not tested" in job["REPORT"].read_text("utf-8")
    assert "must end in .html" in qgis.run(**job | {"REPORT": tmp_path / "a.pdf"}).refused
