"""One DEM from more points than fit in memory. ``RBFPU_MEMORY`` makes the memory small."""

import gzip

import geopandas
import laspy
import numpy as np
import pytest
import shapely

from rbfpu_gis import Cancelled, DataWarning, InputError, LimitError, OptionError, make_dem
from rbfpu_gis.core.blocks import settings
from rbfpu_gis.core.dem import plan
from rbfpu_gis.io.read import lidar
from rbfpu_gis.io.read.table import text
from rbfpu_gis.pipeline import blocks, host

pytestmark = pytest.mark.usefixtures("small_blocks")


@pytest.fixture
def little_memory(monkeypatch):
    """Gives a function after which 12,000 points are too many, and are read in parts of about 3,000."""

    def lower(gigabytes=0.002):
        monkeypatch.setenv("RBFPU_MEMORY", str(gigabytes))
        monkeypatch.setattr(host, "PART_POINTS", 3000)
        monkeypatch.setattr(lidar, "CHUNK", 1000)
        monkeypatch.setattr(text, "BLOCK", 1 << 14)

    return lower


@pytest.fixture
def cloud(tmp_path, write_tile):
    return write_tile(tmp_path / "in", 0, 0, 14_000, lake=(50, 50, 20))


def as_table(cloud, path, rows=()):
    las = laspy.read(cloud)
    lines = ["x,y,z", *rows, *(f"{x:.2f},{y:.2f},{z:.3f}" for x, y, z in zip(las.x, las.y, las.z, strict=True)), ""]
    path.write_bytes((gzip.compress if path.suffix == ".gz" else bytes)("\n".join(lines).encode()))
    return path


@pytest.mark.parametrize("name", ["0_0.laz", "a.csv", "a.csv.gz"])
def test_an_unsorted_file_gives_the_dem_that_it_gives_in_memory(cloud, tmp_path, little_memory, monkeypatch, name):
    for module in (plan, settings):
        monkeypatch.setattr(module, "MIN_POINTS_FOR_PROBES", 1000)
    source = cloud if name == cloud.name else as_table(cloud, cloud.with_name(name))
    whole, seen = make_dem(source, uncertainty=True), []
    little_memory()
    dem = make_dem(source, tmp_path / "a.tif", uncertainty=True, hillshade=tmp_path / "b.tif", progress=seen.append)
    assert dem.summary["blocks"] >= 4 and dem.transform == whole.transform and seen == sorted(seen)
    np.testing.assert_array_equal(np.isnan(dem.array), np.isnan(whole.array))
    assert np.nanmax(np.abs(dem.array - whole.array) / whole.uncertainty) < 0.05
    assert dem.summary.keys() >= whole.summary.keys()
    for key in ("points", "samples", "roles", "crs_name"):
        assert dem.summary[key] == whole.summary[key]
    assert [notice["message"] for notice in dem.summary["notices"][:-1]] == [
        notice["message"] for notice in whole.summary["notices"]
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "b.tif", "in"]


def test_a_lake_that_reaches_far_beyond_the_points_is_flat(cloud, tmp_path, little_memory, read_raster):
    lake = geopandas.GeoSeries([shapely.box(500_040, 5_200_090, 500_060, 5_205_000)], crs=32633)
    little_memory()
    dem = make_dem(cloud, tmp_path / "a.tif", lakes=lake, bounds=(500_045, 5_200_000, 500_055, 5_205_000), resolution=1)
    assert dem.summary["blocks"] > 2 and 290 < np.unique(read_raster(dem.path)[:-90]).item() < 320


def test_rows_keep_their_numbers_and_a_part_without_heights_is_passed_over(cloud, little_memory):
    path = as_table(cloud, cloud.with_name("a.csv"), ["500001,5200001,-9999"] * 7000)
    path.write_text(path.read_text() + "500010.5,5200090.5,950\n")
    little_memory()
    with pytest.warns(DataWarning) as caught:
        make_dem(path, resolution=1)
    assert f"a.csv row {path.read_text().count(chr(10))} at" in str(caught[-1].message)


def test_a_table_that_is_cut_short_leaves_nothing(cloud, tmp_path, little_memory):
    path = as_table(cloud, cloud.with_name("a.csv"))
    path.write_text(path.read_text()[:-12])
    little_memory()
    with pytest.raises(InputError, match="seems cut short"):
        make_dem(path, tmp_path / "a.tif")
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_cancelling_leaves_nothing(cloud, tmp_path, little_memory):
    little_memory()
    with pytest.raises(Cancelled):
        make_dem(cloud, tmp_path / "a.tif", cancel=lambda: any(tmp_path.glob("*/block0.npy")))
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_a_method_that_needs_all_the_points_is_refused_before_they_are_read(
    cloud, tmp_path, little_memory, monkeypatch, rbfpu
):
    little_memory(0.001)
    monkeypatch.delattr(lidar, "_read")
    run = rbfpu("dem", cloud, "-o", tmp_path / "a.tif", "--method", "fixed")
    assert run.status == 1 and "About 12,000 points would need 0.002" in run.err and "--method fixed needs" in run.err


def test_points_of_other_classes_do_not_count_against_the_memory(cloud, little_memory):
    las = laspy.read(cloud)
    las.classification = np.where(np.arange(len(las)) % 20, 5, 2)
    las.write(cloud)
    little_memory(0.001)
    assert make_dem(cloud, method="fixed").summary["points"] == np.sum(las.classification == 2)


@pytest.mark.parametrize("name", ["POINT_BYTES", "_CELL_BYTES"])
def test_a_disk_that_is_too_small_is_refused(cloud, tmp_path, little_memory, monkeypatch, name):
    little_memory()
    monkeypatch.setattr(blocks, name, 1e15)
    with pytest.raises(LimitError, match="GB are free"):
        make_dem(cloud, tmp_path / "a.tif")


def test_an_option_that_suits_only_one_input_works_while_all_fit_in_memory(cloud, little_memory):
    spots = geopandas.GeoDataFrame(
        {"a": [1, 2], "b": [310, 311]}, geometry=shapely.points([500_045, 500_055], 5_200_050), crs=32633
    )
    spots.to_file(path := cloud.with_name("spots.gpkg"))
    whole = make_dem([cloud, path], z_field="b", resolution=2)
    little_memory()
    np.testing.assert_array_equal(make_dem([cloud, path], z_field="b", resolution=2).array, whole.array)
    little_memory(0.001)
    with pytest.raises(LimitError, match="give it with --input"):
        make_dem([cloud, path], z_field="b", resolution=2)


@pytest.mark.parametrize("value", ["4GB", "0", "-1", "nan", "inf"])
def test_a_memory_that_is_no_number_of_gigabytes(cloud, monkeypatch, value):
    monkeypatch.setenv("RBFPU_MEMORY", value)
    with pytest.raises(OptionError, match="positive number of gigabytes"):
        make_dem(cloud)
