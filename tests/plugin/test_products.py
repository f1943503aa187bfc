"""The plugin's hillshade, slope, aspect, curvature and contour lines are the command's."""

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
