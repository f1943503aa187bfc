import subprocess
import sys
import zlib

import numpy as np
import pytest
import rasterio
from pyproj import CRS

from rbfpu_gis import OutputError
from rbfpu_gis.core.dem import raster_format
from rbfpu_gis.core.geometry.grid import Grid, Window
from rbfpu_gis.core.runtime.feedback import SILENT
from rbfpu_gis.io.crs import ProjCrs
from rbfpu_gis.io.write import geotiff


def write(path, z, crs=None, west=1000.0, north=9000.0, cell=2.0):
    grid = Grid(west, north, cell, z.shape[1], z.shape[0])
    with geotiff.new_raster(
        path, raster_format.RasterSpec(grid, ProjCrs.of(crs), "elevation", {"NOTE": "höjd"})
    ) as band:
        for window in grid.windows():
            band.write(window, z[window.slices].astype(np.float32))
    return path


@pytest.fixture
def rough():
    z = np.random.default_rng(0).normal(4000, 0.01, (600, 1100)).astype(np.float32)
    z[:520, :520] = np.nan
    return z


def test_cells_layout_and_statistics(tmp_path, rough, read_raster):
    with rasterio.open(write(tmp_path / "a.tif", rough, CRS(32633))) as raster:
        assert (raster.dtypes, raster.nodata, raster.crs.to_epsg()) == (("float32",), -9999, 32633)
        assert raster.bounds == (1000, 7800, 3200, 9000)
        assert (raster.compression.name, raster.block_shapes, raster.overviews(1)) == ("deflate", [(512, 512)], [])
        assert raster.tags()["NOTE"] == "höjd"
        for name, figure in {"MINIMUM": np.nanmin, "MEAN": np.nanmean, "STDDEV": np.nanstd}.items():
            assert float(raster.tags(1)[f"STATISTICS_{name}"]) == pytest.approx(figure(rough.astype(float)), rel=1e-3)
    np.testing.assert_array_equal(read_raster(tmp_path / "a.tif"), rough)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_a_large_grid_has_overviews_that_ignore_nodata(tmp_path):
    z = np.full((33, 2101), 7.0)
    z[::3, ::2] = np.nan
    with rasterio.open(write(tmp_path / "a.tif", z)) as raster:
        assert raster.overviews(1) == [2, 4, 8]
    with rasterio.open(tmp_path / "a.tif", overview_level=2) as overview:
        np.testing.assert_allclose(overview.read(1), 7)


@pytest.mark.parametrize(("limit", "magic"), [(raster_format.BIGTIFF_FROM, b"II*\0"), (400, b"II+\0")])
def test_bigtiff_only_when_needed(tmp_path, monkeypatch, limit, magic):
    monkeypatch.setattr(raster_format, "BIGTIFF_FROM", limit)
    assert write(tmp_path / "a.tif", np.ones((10, 10))).read_bytes()[:4] == magic


def test_a_true_depth_of_9999_is_not_nodata(tmp_path, read_raster):
    z = np.array([[-9999.0, -9999.001, np.nan, -10500.0]])
    np.testing.assert_allclose(read_raster(write(tmp_path / "a.tif", z)), z, atol=0.02)


@pytest.mark.filterwarnings("error::rasterio.errors.NotGeoreferencedWarning")
def test_unit_cells_from_the_origin_keep_their_position(tmp_path):
    with rasterio.open(write(tmp_path / "a.tif", np.ones((3, 4)), west=0.0, north=0.0, cell=1.0)) as raster:
        assert raster.bounds == (0, -3, 4, 0)


@pytest.mark.parametrize("name", ["EPSG:2264", "EPSG:7405", "+proj=laea +lat_0=89 +lon_0=10 +datum=WGS84"])
def test_the_crs_survives(tmp_path, name):
    with rasterio.open(write(tmp_path / "a.tif", np.ones((3, 4)), CRS(name))) as raster:
        assert CRS(raster.crs.to_wkt()).equals(CRS(name), ignore_axis_order=True)


@pytest.mark.parametrize("damage", ["cut short", "zeros within", "a tile never written"])
def test_reading_back_finds_what_a_full_disk_loses(tmp_path, rough, damage):
    path = write(tmp_path / "a.tif", rough)
    with rasterio.open(path) as raster:
        blocks = [block for _, block in raster.block_windows(1)]
        sums = {Window(b.row_off, b.col_off, b.height, b.width): zlib.crc32(raster.read(1, window=b)) for b in blocks}
    geotiff._read_back(path, sums, 0, 2, SILENT)
    whole = path.read_bytes()
    middle = len(whole) // 2
    if damage == "a tile never written":
        with rasterio.open(path) as raster:
            profile = raster.profile
        with rasterio.open(path, "w", **profile, sparse_ok=True) as raster:
            raster.write(np.ones((512, 512), np.float32), 1, window=((0, 512), (0, 512)))
    else:
        path.write_bytes(whole[:middle] + (bytes(4096) + whole[middle + 4096 :] if "zeros" in damage else b""))
    with pytest.raises(OutputError, match="did not reach the disk"):
        geotiff._read_back(path, sums, 0, 2, SILENT)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_memory_does_not_grow_with_the_raster(tmp_path):
    script = """
import sys, numpy as np
from pathlib import Path
from rbfpu_gis.core.geometry.grid import Grid
from rbfpu_gis.io.write.geotiff import RasterSpec, new_raster
grid, tile = Grid(0, 9, 1, 10240, 10240), np.ones((512, 512), np.float32)
with new_raster(Path(sys.argv[1]), RasterSpec(grid, None, "", {}), threads=2) as band:
    for window in grid.windows():
        band.write(window, tile)
print(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""
    peak = 1024 * int(subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.tif"]))
    assert peak < 4 * 10240**2  # the whole process, against the bare cells
