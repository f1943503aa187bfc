import shutil
import subprocess

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from scipy import ndimage

from rbfpu_gis import batch, make_dem
from rbfpu_gis.core.dem.derivatives import hillshade

INTERVAL = 10
#: For the tests that are about files and not heights.
QUICK = {"seamless": True, "resolution": 25, "method": "fixed"}


@pytest.fixture(scope="module")
def contours(repository):
    return geopandas.read_file(repository / "examples" / "contours.geojson")


@pytest.fixture
def sheets(contours, tmp_path):
    """The map cut in four, away from its vertices and from the edges of cells."""
    (tmp_path / "sheets").mkdir()
    for name, corner in {"sw": (0, 0), "se": (1e6, 0), "nw": (0, 6e6), "ne": (1e6, 6e6)}.items():
        sheet = contours.clip(shapely.box(500_903.3, 5_200_811.7, *corner))
        sheet.to_file(tmp_path / "sheets" / f"{name}.gpkg")
    return tmp_path / "sheets"


def test_four_sheets_match_the_whole_map(contours, sheets, tmp_path, read_raster):
    whole = make_dem(contours)
    result = batch(sheets, tmp_path / "out", seamless=True, hillshade=True)
    with rasterio.open(result.mosaic) as mosaic:
        assert (mosaic.transform, mosaic.shape, mosaic.crs) == (whole.transform, whole.shape, whole.crs)
    heights = read_raster(result.mosaic)
    np.testing.assert_allclose(heights, whole.array, atol=0.01 * INTERVAL)
    assert sum(outcome.width * outcome.height for outcome in result) < 1.1 * whole.array.size
    shade = np.nan_to_num(read_raster(tmp_path / "out" / "mosaic_hillshade.vrt"))
    np.testing.assert_allclose(shade[1:-1, 1:-1], hillshade(heights, whole.resolution)[1:-1, 1:-1], atol=1)


def test_sheets_drain_across_their_joins(repository, sheets, tmp_path, read_raster):
    streams = repository / "examples" / "streams.geojson"
    result = batch(sheets, tmp_path / "out", seamless=True, resolution=10, streams=streams, drainage=True)
    assert len(result) == 4
    z = np.pad(read_raster(result.mosaic), 1, constant_values=np.nan)
    lowest = ndimage.minimum_filter(np.nan_to_num(z), footprint=np.arange(9).reshape(3, 3) != 4)
    assert (lowest < z)[np.isfinite(z)].all()


def test_bad_sheets_fail_alone_and_a_changed_one_remakes_its_neighbours(sheets, tmp_path, read_raster):
    def run():
        return [outcome.status for outcome in batch(sheets, tmp_path / "out", **QUICK)]

    (sheets / "corrupt.geojson").write_text('{"type": "Feat')
    np.savetxt(sheets / "site_grid.xyz", np.random.default_rng(0).uniform(1000, 1100, (30, 3)))
    assert run() == ["failed", "done", "done", "done", "failed", "done"]
    mosaic = read_raster(tmp_path / "out" / "mosaic.vrt")
    (sheets / "corrupt.geojson").unlink()
    (sheets / "site_grid.xyz").unlink()
    (tmp_path / "out" / "nw.tif").unlink()
    assert run() == ["skipped", "done", "skipped", "skipped"]
    np.testing.assert_array_equal(read_raster(tmp_path / "out" / "mosaic.vrt"), mosaic)
    geopandas.read_file(sheets / "sw.gpkg").iloc[1:].to_file(sheets / "sw.gpkg")
    assert run() == ["done"] * 4


def test_sheets_in_degrees_on_both_sides_of_a_zone_edge_share_one_crs(tmp_path, read_raster):
    rng = np.random.default_rng(0)
    for name, west in (("west", 11.99), ("east", 12.0)):
        lon, lat = rng.uniform(west, west + 0.01, 20), rng.uniform(47, 47.01, 20)
        points = shapely.points(lon, lat, 500 + 3000 * (lon - 12))
        geopandas.GeoSeries(points, crs=4326).to_file(tmp_path / f"{name}.gpkg")
    result = batch(tmp_path, tmp_path / "out", seamless=True, resolution=20)
    whole = make_dem(sorted(tmp_path.glob("*.gpkg")), resolution=20)
    np.testing.assert_allclose(read_raster(result.mosaic), whole.array, atol=1e-3)


def test_shared_outputs_are_written_once_and_the_folder_can_move(sheets, tmp_path, read_raster):
    options = QUICK | {"patches": True, "uncertainty": True}
    heights = read_raster(batch(sheets, tmp_path / "out", **options).mosaic)
    assert [path.name for path in (tmp_path / "out").glob("*.gpkg")] == ["mosaic_patches.gpkg"]
    moved = (tmp_path / "out").rename(tmp_path / "höjd & co")
    assert {outcome.status for outcome in batch(sheets, moved, **options)} == {"skipped"}
    np.testing.assert_array_equal(np.isnan(read_raster(moved / "mosaic_uncertainty.vrt")), np.isnan(heights))
    if shutil.which("gdalinfo"):
        assert "Size is 80, 60" in subprocess.check_output(["gdalinfo", "-mm", moved / "mosaic.vrt"], text=True)


def test_a_sheet_outside_the_bounds_says_so(sheets, tmp_path):
    result = batch(sheets, tmp_path / "out", bounds=(500_000, 5_200_000, 500_500, 5_201_500), **QUICK)
    assert [outcome.input.stem for outcome in result.failed] == ["ne", "se"]
    assert "outside the grid" in result.failed[0].error
