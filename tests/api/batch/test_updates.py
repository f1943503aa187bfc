"""Seamless batches that are made block by block."""

import errno
import json
import warnings

import contourpy
import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from scipy import ndimage

from rbfpu_gis import Cancelled, DataWarning, batch, make_dem
from rbfpu_gis.api.batch import seamless
from rbfpu_gis.api.batch.record import record_in
from rbfpu_gis.core.blocks.fit import StoredMap
from rbfpu_gis.core.runtime.errors import RbfpuError
from rbfpu_gis.io.read import lidar

pytestmark = pytest.mark.usefixtures("small_blocks")
OPTIONS = {"seamless": True, "resolution": 2}


def made(result):
    assert not result.failed
    return [outcome.input.stem for outcome in result if outcome.status == "done"]


def on_map(geometry):
    return geopandas.GeoSeries([geometry], crs=32633).translate(500_000, 5_200_000)


@pytest.fixture
def strip(tmp_path, write_tile):
    """Five tiles in a row."""
    for col in range(5):
        write_tile(tmp_path / "tiles", col, 0)
    return tmp_path / "tiles"


@pytest.mark.parametrize(("count", "resolution"), [(3000, 2), (12_000, 4)], ids=["sparse", "averaged"])
def test_tiles_around_a_wide_lake_give_the_dem_of_all_their_points(
    tmp_path, write_tile, read_raster, count, resolution
):
    files = [write_tile(tmp_path / "tiles", *np.divmod(number, 3), count, (195, 150, 100)) for number in range(12)]
    whole = make_dem(files, resolution=resolution, uncertainty=True)
    result = batch(files, tmp_path / "out", seamless=True, resolution=resolution, uncertainty=True)
    heights, errors = read_raster(result.mosaic), read_raster(tmp_path / "out" / "mosaic_uncertainty.vrt")
    np.testing.assert_array_equal(np.isnan(heights), np.isnan(whole.array))
    differences = np.abs(heights - whole.array) / whole.uncertainty
    assert np.nanquantile(differences, 0.999) < 0.05 and np.nanmax(differences) < 0.3
    ratios = np.abs(errors / whole.uncertainty - 1)
    assert np.nanquantile(ratios, 0.999) < 0.1 and np.nanmax(ratios) < 0.25


def test_a_bay_that_max_distance_blanks_is_not_read_across(tmp_path, write_tile, read_raster):
    files = [
        write_tile(tmp_path / "tiles", *place) for place in ((0, 3), (0, 2), (0, 1), (0, 0), (1, 0), (2, 0), (3, 0))
    ]
    whole = make_dem(files, resolution=2, max_distance=10, uncertainty=True)
    heights = read_raster(batch(files, tmp_path / "out", max_distance=10, **OPTIONS).mosaic)
    assert np.nanquantile(np.abs(heights - whole.array) / whole.uncertainty, 0.999) < 0.15
    write_tile(tmp_path / "tiles", 0, 2, seed=1)
    assert made(batch(files, tmp_path / "out", max_distance=10, **OPTIONS)) == ["0_3", "0_2", "0_1"]


def test_a_changed_tile_remakes_only_its_neighbours_and_leaves_no_step(strip, tmp_path, write_tile, read_raster):
    def raise_its_east(xyz):
        xyz[:, 2] += xyz[:, 0] / 20

    before = read_raster(batch(strip, tmp_path / "out", **OPTIONS).mosaic)
    write_tile(strip, 0, 0, change=raise_its_east)
    result = batch(strip, tmp_path / "out", **OPTIONS)
    assert made(result) == ["0_0", "1_0"]
    after = read_raster(result.mosaic)
    assert np.nanmean((after - before)[:, :50]) == pytest.approx(2.5, abs=0.1)
    # Drawn again with the same settings, the tiles that were skipped come out as they are.
    for name in ("2_0", "3_0"):
        (tmp_path / "out" / f"{name}.tif").unlink()
    assert made(batch(strip, tmp_path / "out", **OPTIONS)) == ["2_0", "3_0"]
    np.testing.assert_allclose(read_raster(result.mosaic), after, atol=0.005)
    assert len(made(batch(strip, tmp_path / "out", overwrite=True, **OPTIONS))) == 5


def test_a_tile_that_is_added_or_removed_remakes_only_those_near_it(tmp_path, write_tile):
    def mark_corners(xyz):  # They keep the hull's long edges where they are.
        xyz[:4, :2] = 100 * (xyz[:, :2].mean(axis=0) // 100 + np.array([(0, 0), (0, 1), (1, 0), (1, 1)]))
        xyz[:4, 2] = (
            300 + 20 * np.sin(xyz[:4, 0] / 70) * np.cos(xyz[:4, 1] / 50) + 3 * np.sin(xyz[:4, :2] @ (1 / 9, 1 / 13))
        )

    files = [write_tile(tmp_path / "tiles", col, 0, change=mark_corners) for col in range(-1, 5)]
    batch(files[1:], tmp_path / "out", **OPTIONS)
    assert made(batch(files, tmp_path / "out", **OPTIONS)) == ["-1_0", "0_0"]
    assert made(batch(files[:-1], tmp_path / "out", **OPTIONS)) == ["3_0"]


def test_a_lake_across_blocks_has_one_level_and_a_breakline_is_kept(strip, tmp_path, read_raster):
    shore, ridge = shapely.box(60, 30, 420, 55), shapely.LineString([(20, 80, 310), (480, 85, 320)])
    options = {"resolution": 2, "lakes": on_map(shore), "breaklines": on_map(ridge), "uncertainty": True}
    whole = make_dem(sorted(strip.iterdir()), **options)
    heights = read_raster(batch(strip, tmp_path / "out", seamless=True, **options).mosaic)
    (level,) = np.unique(heights[24:34, 31:209])
    assert level == pytest.approx(whole.array[30, 100], abs=0.01)
    assert np.nanquantile(np.abs(heights - whole.array) / whole.uncertainty, 0.99) < 0.1


@pytest.mark.parametrize("drop", [False, True])
def test_a_blunder_beside_a_join_and_a_stray_are_each_named_once(strip, tmp_path, write_tile, read_raster, drop):
    def spoil(xyz):
        xyz[7], xyz[8, :2] = (249.5, 50, 900), (-400_000, -5_000_000)

    write_tile(strip, 2, 0, change=spoil)
    with pytest.warns(DataWarning):
        result = batch(strip, tmp_path / "out", warnings=True, drop_blunders=drop, **OPTIONS)
    places = geopandas.read_file(tmp_path / "out" / "mosaic_warnings.gpkg")
    assert sorted(zip(places.code, places.source, strict=True)) == [
        ("blunder", "2_0.laz point 7"),
        ("strays", "2_0.laz point 8"),
    ]
    assert [any("1 point is a likely" in text for text in outcome.warnings) for outcome in result] == [
        False,
        False,
        True,
        False,
        False,
    ]
    assert [outcome.width for outcome in result] == [50] * 5
    assert (np.nanmax(read_raster(result.mosaic)) < 330) == drop


def test_layers_cover_the_whole_map_when_only_some_tiles_are_remade(strip, tmp_path, write_tile):
    def spike(xyz):
        xyz[5, 2] += 500

    write_tile(strip, 4, 0, change=spike)
    for seed in (0, 1):
        write_tile(strip, 0, 0, seed=seed)
        with pytest.warns(DataWarning, match="blunder"):
            result = batch(strip, tmp_path / "out", warnings=True, contour_lines=True, interval=5, **OPTIONS)
    assert "4_0" not in made(result)
    assert geopandas.read_file(tmp_path / "out" / "mosaic_warnings.gpkg").source.tolist() == ["4_0.laz point 5"]
    lines = geopandas.read_file(tmp_path / "out" / "mosaic_contour_lines.gpkg").bounds
    assert lines.maxx.max() - lines.minx.min() > 490 and ((lines.minx < 500_190) & (lines.maxx > 500_210)).any()


def test_a_block_that_fails_costs_only_its_tiles(strip, tmp_path, monkeypatch):
    fit = StoredMap.fit

    def fail_in_the_east(stored, block, *rest):
        if block.bounds[2] > 500_490:
            raise RbfpuError("No luck.")
        return fit(stored, block, *rest)

    monkeypatch.setattr(StoredMap, "fit", fail_in_the_east)
    result = batch(strip, tmp_path / "out", **OPTIONS)
    failed = [outcome.input.stem for outcome in result.failed]
    assert failed in (["4_0"], ["3_0", "4_0"]) and result.failed[0].error == "No luck."
    monkeypatch.setattr(StoredMap, "fit", fit)
    assert made(batch(strip, tmp_path / "out", **OPTIONS)) == failed


def test_a_cancelled_batch_keeps_its_finished_tiles_and_resumes(strip, tmp_path):
    out = tmp_path / "out"
    with pytest.raises(Cancelled):
        batch(strip, out, cancel=(out / "0_0.tif").exists, threads=1, **OPTIONS)
    assert [path.name for path in out.iterdir()] == ["0_0.tif"]
    assert made(batch(strip, out, **OPTIONS)) == ["1_0", "2_0", "3_0", "4_0"]


def test_dems_of_an_earlier_version_are_replaced_without_overwrite(strip, tmp_path):
    for outcome in batch(strip, tmp_path / "out", **OPTIONS):
        with rasterio.open(outcome.output, "r+") as dem:
            record = json.loads(dem.tags()["RBFPU_BATCH"])
            earlier = {key: record[key] for key in ("format", "source", "outputs", "warnings")}
            dem.update_tags(RBFPU_BATCH=json.dumps(earlier | {"fingerprint": "another version's"}))
    assert len(made(batch(strip, tmp_path / "out", **OPTIONS))) == 5


def test_a_map_that_is_resumed_in_memory_keeps_no_dem_from_its_blocks(strip, tmp_path, monkeypatch):
    batch(strip, tmp_path / "out", **OPTIONS)
    (tmp_path / "out" / "4_0.tif").unlink()
    monkeypatch.setattr(seamless, "_is_one_neighbourhood_of_lines", lambda _: True)
    assert len(made(batch(strip, tmp_path / "out", **OPTIONS))) == 5


def test_after_an_update_a_run_without_changes_reads_no_points(strip, tmp_path, write_tile, monkeypatch):
    for seed in (0, 1):
        write_tile(strip, 0, 0, seed=seed)
        batch(strip, tmp_path / "out", contour_lines=True, **OPTIONS)
    monkeypatch.delattr(lidar, "_read")
    assert made(batch(strip, tmp_path / "out", contour_lines=True, **OPTIONS)) == []


def test_a_removed_tile_leaves_the_layers_even_if_no_other_is_remade(tmp_path, write_tile):
    files = [write_tile(tmp_path / "tiles", col, 0) for col in (0, 3, 6)]
    options = OPTIONS | {"max_distance": 5, "bounds": (500_000, 5_200_010, 500_700, 5_200_090), "contour_lines": True}
    batch(files, tmp_path / "out", **options)
    assert made(batch(files[::2], tmp_path / "out", **options)) == []
    assert geopandas.read_file(tmp_path / "out" / "mosaic_contour_lines.gpkg").cx[500_200:500_500, :].empty


@pytest.mark.filterwarnings("ignore:.*conflicting heights")
def test_one_large_tile_is_no_stray_beside_many_small_ones(tmp_path, write_tile):
    files = [write_tile(tmp_path / str(seed), 0, 0, 80, seed=seed) for seed in range(15)]
    result = batch([*files, write_tile(tmp_path, 10, 0, 20_000)], tmp_path / "out", seamless=True, resolution=5)
    assert len(made(result)) == 16 and not any("stray" in text for outcome in result for text in outcome.warnings)


def test_lines_without_heights_do_not_make_a_survey_a_map_of_lines(strip, tmp_path):
    x = np.linspace(0, 500, 20_000)
    result = batch(
        strip, tmp_path / "out", cliffs=on_map(shapely.LineString(np.column_stack([x, 50 + x / 99]))), **OPTIONS
    )
    assert record_in(result.outcomes[0].output)["map"]["calibration"] is not None


def test_a_block_that_cannot_be_checked_for_the_warnings_is_named(strip, tmp_path, monkeypatch):
    def fail(*_):
        raise RbfpuError("No luck.")

    batch(strip, tmp_path / "out", **OPTIONS)
    monkeypatch.setattr(StoredMap, "fit", fail)
    with pytest.warns(DataWarning, match="is not checked: No luck"):
        assert made(batch(strip, tmp_path / "out", warnings=True, **OPTIONS)) == []


def test_source_crs_goes_only_to_the_sheet_that_lacks_one(tmp_path, write_tile, read_raster):
    from pyproj import Transformer

    x, y = np.random.default_rng(0).uniform(0, 100, (2, 300)) + np.array([[500_100], [5_200_000]])
    np.savetxt(tmp_path / "b.xyz", np.column_stack([*Transformer.from_crs(32633, 32632).transform(x, y), 300 + 0 * x]))
    files = [write_tile(tmp_path, 0, 0), tmp_path / "b.xyz"]
    result = batch(files, tmp_path / "out", source_crs=32632, **OPTIONS)
    np.testing.assert_allclose(
        read_raster(result.mosaic), make_dem(files, source_crs=32632, resolution=2).array, atol=0.01
    )


@pytest.mark.filterwarnings("ignore:.*states no CRS")
def test_a_sheet_without_a_crs_takes_that_of_its_neighbours_and_not_the_dems(tmp_path, write_tile, read_raster):
    xy = np.random.default_rng(0).uniform(0, 100, (300, 2)) + np.array([500_100, 5_200_000])
    np.savetxt(tmp_path / "b.xyz", np.insert(xy, 2, 300, axis=1))
    files = [write_tile(tmp_path, 0, 0), tmp_path / "b.xyz"]
    result = batch(files, tmp_path / "out", crs=32632, **OPTIONS)
    np.testing.assert_allclose(read_raster(result.mosaic), make_dem(files, crs=32632, resolution=2).array, atol=0.01)


def test_a_row_of_contour_sheets_is_as_accurate_as_the_whole_map_and_has_no_step(tmp_path, read_raster):
    ground = 40 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(80, 900)), 5)
    tracer = contourpy.contour_generator(np.arange(900) + 0.5, np.arange(80)[::-1] + 0.5, ground)
    rows = [(level, shapely.LineString(line)) for level in np.arange(-9, 9, 0.5) for line in tracer.lines(level)]
    contours = geopandas.GeoDataFrame(rows, columns=["elev", "geometry"], crs=32633)
    contours.geometry = contours.translate(500_000, 5_200_000)
    files = [tmp_path / f"{col}.gpkg" for col in range(5)]
    for col, path in enumerate(files):
        contours.clip(shapely.box(500_000 + 180 * col, 0, 500_180 + 180 * col, 6e6), keep_geom_type=True).to_file(path)
    grid = {"resolution": 1, "bounds": (500_000, 5_200_000, 500_900, 5_200_080)}
    whole, heights = (
        make_dem(contours, **grid).array,
        read_raster(batch(files, tmp_path / "out", seamless=True, **grid).mosaic),
    )
    assert np.nanstd(heights - ground) < 1.03 * np.nanstd(whole - ground) and np.nanmax(np.abs(heights - whole)) > 0
    # A step would show as a column in which the error jumps more than in any column of the whole map.
    jumps = [np.nanmean(np.abs(np.diff(z - ground, axis=1))[:, 5:-5], axis=0).max() for z in (heights, whole)]
    assert jumps[0] < 1.2 * jumps[1]
    geopandas.read_file(files[0]).iloc[1:].to_file(files[0])
    assert made(batch(files, tmp_path / "out", seamless=True, **grid)) == ["0", "1"]


def test_a_method_that_needs_the_whole_map_says_what_memory_it_would_take(strip, tmp_path, monkeypatch):
    monkeypatch.setenv("RBFPU_MEMORY", "0.001")
    result = batch(strip, tmp_path / "out", method="fixed", **OPTIONS)
    assert len(result.failed) == 5 and "15,000 points would need 0.003 GB" in result.failed[0].error
    assert "--method fixed needs them all at once" in result.failed[0].error


def test_a_full_disk_fails_the_run_and_leaves_the_good_dems(strip, tmp_path, write_tile, monkeypatch):
    batch(strip, tmp_path / "out", **OPTIONS)
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir() if path.suffix != ".csv"}
    write_tile(strip, 4, 0, seed=1)
    save = np.save

    def save_unless_full(file, *arguments, **keywords):
        if "file1" in str(file):
            raise OSError(errno.ENOSPC, "No space left on device", str(file))
        save(file, *arguments, **keywords)

    monkeypatch.setattr(np, "save", save_unless_full)
    with pytest.raises(RbfpuError, match="No space left on device"):
        batch(strip, tmp_path / "out", **OPTIONS)
    assert {path: path.read_bytes() for path in before} == before


def test_a_tile_that_changes_during_a_run_is_made_again(strip, tmp_path, write_tile, read_raster, monkeypatch):
    index_map = seamless.index_map

    def change_and_read(*arguments):
        write_tile(strip, 4, 0, change=lambda xyz: np.add(xyz[:, 2], 50, out=xyz[:, 2]))
        return index_map(*arguments)

    with monkeypatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        patch.setattr(seamless, "index_map", change_and_read)
        batch(strip, tmp_path / "out", **OPTIONS)
    assert np.nanmax(read_raster(tmp_path / "out" / "4_0.tif")) > 350
    write_tile(strip, 4, 0)
    assert "4_0" in made(batch(strip, tmp_path / "out", **OPTIONS))
    assert np.nanmax(read_raster(tmp_path / "out" / "4_0.tif")) < 325
