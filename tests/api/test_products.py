"""Slope, aspect, curvature and contour lines."""

import shutil
import subprocess

import ezdxf
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

from rbfpu_gis import OptionError, batch, make_dem
from rbfpu_gis.core.dem.derivatives import curvature

RASTERS = ("slope", "aspect", "curvature", "hillshade")


def gdal(program, *words):
    if not shutil.which(program):
        pytest.skip(f"{program} is missing: install GDAL's programs")
    subprocess.run([program, *map(str, words), "-q"], check=True)


@pytest.fixture(scope="module")
def made(tmp_path_factory, write_survey):
    """A folder with a DEM of four tiles, with nodata around it, and its products."""
    folder = tmp_path_factory.mktemp("products")
    paths = {name: folder / f"{name}.tif" for name in RASTERS} | {"contour_lines": folder / "lines.gpkg"}
    bounds = (500_890, 5_201_990, 501_110, 5_202_210)
    make_dem(write_survey(folder / "a.csv"), folder / "dem.tif", resolution=0.3, bounds=bounds, interval=1, **paths)
    return folder


def test_slope_and_aspect_agree_with_gdaldem(made, tmp_path, read_raster):
    misses = {}
    for name in ("slope", "aspect"):
        gdal("gdaldem", name, made / "dem.tif", tmp_path / f"{name}.tif")
        ours, theirs = read_raster(made / f"{name}.tif"), read_raster(tmp_path / f"{name}.tif")
        misses[name] = np.abs((ours - theirs + 180) % 360 - 180)
    slope = read_raster(tmp_path / "slope.tif")
    assert misses["slope"][slope >= 0].max() < 0.005 and misses["aspect"][slope > 1].max() < 0.1
    np.testing.assert_array_equal(np.isnan(read_raster(made / "slope.tif")), np.isnan(read_raster(made / "dem.tif")))


def test_curvature_shows_no_tile_edges(made, read_raster):
    np.testing.assert_array_equal(read_raster(made / "curvature.tif"), curvature(read_raster(made / "dem.tif"), 0.3))


def test_the_curvature_of_a_dome():
    x, y = np.mgrid[0:10:2, 0:10:2]
    np.testing.assert_allclose(curvature(-0.01 * x**2 - 0.02 * y**2, 2)[1:-1, 1:-1], 6, rtol=1e-6)


def test_contour_lines_agree_with_gdal_contour(made, tmp_path):
    gdal("gdal_contour", "-a", "height", "-i", 1, made / "dem.tif", tmp_path / "lines.gpkg")
    ours, theirs = (geopandas.read_file(folder / "lines.gpkg") for folder in (made, tmp_path))
    assert ours.crs == 32633 and sorted(ours.height) == sorted(theirs.height)
    assert (ours.is_index == (ours.height % 5 == 0)).all()
    for height, lines in ours.groupby("height"):
        mine, other = lines.union_all(), theirs[theirs.height == height].union_all()
        assert shapely.distance(shapely.points(shapely.get_coordinates(mine)), other).max() < 0.001 * 0.3
        assert mine.hausdorff_distance(other) < 3 * 0.3  # GDAL carries its lines on past the last centres


def test_a_drawing_has_the_same_lines_at_their_heights(tmp_path):
    x, y = np.mgrid[-50:51:10, -50:51:10].reshape(2, -1)
    dome, options = np.column_stack([x, y, 60.1 - (x**2 + y**2) / 300]), {"resolution": 2, "source_crs": "local"}
    for name in ("lines.gpkg", "lines.DXF"):
        assert make_dem(dome, contour_lines=tmp_path / name, **options).summary["interval"] == 0.5
    lines, drawn = geopandas.read_file(tmp_path / "lines.gpkg"), ezdxf.readfile(tmp_path / "lines.DXF").modelspace()
    assert len(lines) > 20 and lines.is_closed.any()
    for line, entity in zip(lines.itertuples(), drawn, strict=True):
        xyz = [tuple(point) for point in entity.points()]
        expected = shapely.get_coordinates(shapely.force_3d(line.geometry, line.height), include_z=True)
        np.testing.assert_allclose(xyz + xyz[: entity.is_closed], expected, atol=1e-5, rtol=0)
        assert entity.dxf.layer == ("CONTOUR_INDEX" if line.is_index else "CONTOUR")


@pytest.mark.parametrize(
    ("column", "crs", "options", "factor"),
    [
        ("elev_ft", 32633, {}, 0.3048),
        ("elev_m", 2227, {}, 3937 / 1200),
        ("z", "EPSG:26910+6360", {}, 1200 / 3937),
        ("z", 2227, {}, 1),
        ("z", "local", {"z_factor": 0.3048}, 0.3048),
    ],
)
def test_heights_and_lengths_in_different_units(tmp_path, read_raster, column, crs, options, factor):
    x, y = np.mgrid[0:101:10, 0:101:10].reshape(2, -1)
    west, south = (6e6, 2e6) if crs == 2227 else (5e5, 4e6)
    table = pd.DataFrame({"x": west + x, "y": south + y, column: (200 + x - 0.001 * x**2) / factor})
    paths = {name: tmp_path / f"{name}.tif" for name in RASTERS}
    dem = make_dem(table, source_crs=crs, z_field=column, resolution=20, **options, **paths)
    assert dem.summary["z_factor"] == pytest.approx(factor)
    middle = [read_raster(path)[2, 2] for path in paths.values()]
    assert middle == pytest.approx([np.degrees(np.arctan(0.9)), 270, 0.2, 219], rel=0.01)


def test_the_products_of_seamless_sheets_are_those_of_one_dem(repository, tmp_path, read_raster):
    sheets = sorted((repository / "examples" / "sheets").iterdir())
    options = {"resolution": 20, "interval": 25, "method": "fixed"}
    batch(sheets, tmp_path, seamless=True, contour_lines=True, **dict.fromkeys(RASTERS[:3], True), **options)
    paths = {name: tmp_path / f"{name}.tif" for name in RASTERS[:3]}
    make_dem(sheets, contour_lines=tmp_path / "lines.gpkg", **paths, **options)
    for name, path in paths.items():
        joined = read_raster(tmp_path / f"mosaic_{name}.vrt")
        np.testing.assert_allclose(joined[1:-1, 1:-1], read_raster(path)[1:-1, 1:-1], atol=0.01)
    joined, whole = (geopandas.read_file(tmp_path / name) for name in ("mosaic_contour_lines.gpkg", "lines.gpkg"))
    assert len(whole) > 5 and sorted(joined.length) == pytest.approx(sorted(whole.length))


def test_a_batch_makes_its_lines_again_for_another_interval(survey, tmp_path, rbfpu):
    for interval in (5, 2):
        assert rbfpu("batch", survey, "-o", tmp_path / "out", "--contour-lines", "--interval", interval).status == 0
        heights = geopandas.read_file(tmp_path / "out" / "survey_contour_lines.gpkg").height
        assert set(np.diff(np.unique(heights))) == {interval}


def test_an_interval_above_all_heights_gives_an_empty_layer(survey, tmp_path):
    make_dem(survey, resolution=10, contour_lines=tmp_path / "lines.gpkg", interval=1000)
    assert geopandas.read_file(tmp_path / "lines.gpkg").empty


@pytest.mark.parametrize(
    ("options", "complaint"),
    [({"interval": 5}, "contour.lines"), ({"contour_lines": "a.shp"}, "DXF"), ({"z_factor": 0}, "positive")],
)
def test_wrong_options(survey, options, complaint):
    with pytest.raises(OptionError, match=complaint):
        make_dem(survey, **options)
