"""Filling the voids of a DEM: the rasters that people have, polygons to replace, and guiding data."""

import json
import shlex

import geopandas
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from rasterio import Affine

from rbfpu_gis import Cancelled, DataWarning, InputError, OptionError, OutputError, fill_dem

NORTH_UP = Affine(2, 0, 500_000, 0, -2, 5_000_000)
ROTATED = Affine(1.6, -1.8, 500_000, -1.2, -2.4, 5_000_000)
DEGREES = Affine(2 / 3600, 0, 11, 0, -1 / 3600, 60)
ROWS, COLS = np.indices((60, 80))
GROUND = (100 + 0.3 * COLS + 6 * np.sin(COLS / 14) * np.cos(ROWS / 17)).astype("float32")
HOLE = np.hypot(ROWS - 30, COLS - 40) < 12
EDGE = (ROWS < 4) & (COLS > 10) & (COLS < 20)


@pytest.fixture
def write(tmp_path):
    def write(cells=GROUND, voids=HOLE, name="in.tif", transform=NORTH_UP, crs=32632, nodata=-9999, **more):
        cells = cells if voids is None else np.where(voids, nodata, cells).astype(cells.dtype)
        path, count = tmp_path / name, more.pop("count", 1)
        with rasterio.open(
            path, "w", "GTiff", 80, 60, count, crs and f"EPSG:{crs}", transform, cells.dtype, nodata
        ) as dem:
            dem.write(np.stack([cells] * count))
            for key, value in more.items():
                getattr(dem, key)(*value) if key.startswith("write") else setattr(dem, key, value)
        return path

    return write


def placed(geometry, transform=NORTH_UP, crs=32632, **fields):
    """A layer of a geometry whose coordinates are columns and rows."""
    return geopandas.GeoDataFrame(
        fields, geometry=[shapely.affinity.affine_transform(geometry, transform.to_shapely())], crs=crs
    )


@pytest.mark.parametrize(
    "transform, crs",
    [(NORTH_UP, 32632), (ROTATED, 32632), (DEGREES, 4326), (Affine(2, 0, 10, 0, 2, 10), None), (NORTH_UP, 5555)],
)
def test_only_the_voids_change(transform, crs, write, rbfpu, read_raster, tmp_path):
    path = write(voids=HOLE | EDGE, transform=transform, crs=crs, units=["metre"])
    before = path.read_bytes()
    run = rbfpu("fill", path, "-o", tmp_path / "out.tif", "--uncertainty", tmp_path / "sigma.tif", "--json")
    z, sigma, summary = read_raster(tmp_path / "out.tif"), read_raster(tmp_path / "sigma.tif"), json.loads(run.out)
    assert np.array_equal(z[~HOLE & ~EDGE], GROUND[~HOLE & ~EDGE]) and np.abs(z - GROUND)[HOLE].max() < 0.2
    assert np.array_equal(np.isnan(z), EDGE) and np.array_equal(np.isnan(sigma), EDGE)
    assert np.array_equal(sigma > 0, HOLE) and "--extrapolate" in run.err
    assert (summary["voids"], summary["cells_filled"], summary["edge_cells_left"]) == (1, HOLE.sum(), EDGE.sum())
    with rasterio.open(path) as old, rasterio.open(tmp_path / "out.tif") as new:
        assert (new.transform, new.crs, new.units, new.dtypes) == (old.transform, old.crs, old.units, ("float32",))
    assert path.read_bytes() == before
    assert sorted(file.name for file in tmp_path.iterdir()) == ["in.tif", "out.tif", "sigma.tif"]


def test_the_edge_is_filled_on_request_and_only_so_far(write):
    path = write(voids=HOLE | EDGE)
    assert np.abs(fill_dem(path, extrapolate=True).array - GROUND).max() < 0.3
    z = fill_dem(path, max_distance=6).array
    assert np.isnan(z[30, 32:49]).all() and not np.isnan(z[30, :32]).any()
    in_degrees = write(name="degrees.tif", transform=DEGREES, crs=4326)
    assert np.isnan(fill_dem(in_degrees, max_distance=95).array[30]).sum() == 17
    with pytest.raises(OptionError, match="in metres"):
        fill_dem(in_degrees, max_distance=0.001)


@pytest.mark.parametrize("kind", ["nan", "mask", "int16", "scaled", "float64", "given", "least", "ascii"])
def test_each_way_to_mark_a_void_and_store_a_height(kind, write, tmp_path):
    truth, options = GROUND, {}
    if kind == "nan":
        path = write(np.where(HOLE, np.float32("nan"), GROUND), None, nodata=None)
    elif kind == "mask":
        path = write(GROUND * ~HOLE, None, nodata=None, write_mask=[~HOLE])
    elif kind == "int16":
        path = write(truth := GROUND.round().astype("int16"), nodata=-32768)
    elif kind == "scaled":
        path = write(raw := (GROUND * 100).astype("uint16"), nodata=65535, scales=[0.01], offsets=[50])
        truth = raw * 0.01 + 50
    elif kind == "float64":
        path = write(truth := GROUND.astype(float) + 1e-9)
    elif kind == "given":
        path, options = write(GROUND * ~HOLE, None, nodata=None), {"nodata": 0}
    elif kind == "least":
        path = write(nodata=float(np.finfo("float32").min))
    else:
        rasterio.shutil.copy(write(), path := tmp_path / "in.asc", driver="AAIGrid")
    for z in (fill_dem(path, **options).array, fill_dem(path, tmp_path / "out.tif", **options).array):
        assert np.array_equal(z[~HOLE], truth[~HOLE]) and np.abs(z - truth).max() < (2 if kind == "int16" else 0.2)


@pytest.mark.parametrize("value, scale", [(-9999, 1), (-9999, 0.1), (-3.4e38, 1), (np.inf, 1)])
def test_nodata_that_is_not_declared_is_named_and_filled(value, scale, write):
    path = write(np.where(HOLE, np.float32(value), GROUND), None, nodata=None, scales=[scale])
    with pytest.warns(DataWarning, match="does not declare as nodata") as caught:
        assert np.abs(fill_dem(path).array - GROUND * scale).max() < 0.2
    assert f"{value:g}" in str(caught[0].message)


@pytest.mark.parametrize(
    "kind, words",
    [
        ("empty", "every cell is nodata"),
        ("rgb", "has 3 bands"),
        ("palette", "table of colours"),
        ("complex", "complex numbers"),
        ("GTiff", "cut short"),
        ("AAIGrid", "cut short"),
        ("ENVI", "cut short"),
        ("EHdr", "cut short"),
        ("text", "cannot be read as a raster"),
    ],
)
def test_a_raster_that_is_no_whole_dem_is_refused(kind, words, write, rbfpu, tmp_path):
    picture = GROUND.astype("uint8")
    if kind == "empty":
        path = write(voids=True)
    elif kind == "rgb":
        path = write(picture, None, nodata=None, count=3)
    elif kind == "palette":
        path = write(picture, None, nodata=None, write_colormap=[1, {0: (0, 0, 0, 255)}])
    elif kind == "complex":
        path = write(GROUND.astype("complex64"), None, nodata=None)
    elif kind == "text":
        (path := tmp_path / "in.tif").write_text("no raster")
    else:
        rasterio.shutil.copy(write(), path := tmp_path / "cut.dat", driver=kind)
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    run = rbfpu("fill", path, "-o", tmp_path / "out.tif")
    assert run.status == 1 and words in run.err and not list(tmp_path.glob("*out*"))


def test_no_output_replaces_the_raster_or_a_part_of_it(write, tmp_path):
    path = write()
    rasterio.shutil.copy(path, tmp_path / "mosaic.vrt", driver="VRT")
    for source in (path, tmp_path / "mosaic.vrt"):
        with pytest.raises((OutputError, OptionError), match="input"):
            fill_dem(source, path, overwrite=True)
    with pytest.raises(Cancelled):
        fill_dem(path, tmp_path / "out.tif", cancel=lambda: True)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["in.tif", "mosaic.vrt"]


@pytest.mark.parametrize("transform, crs", [(NORTH_UP, 32632), (ROTATED, 32632), (DEGREES, 4326)])
def test_a_building_is_replaced_even_beside_a_void_that_stays(transform, crs, write):
    house = (ROWS >= 4) & (ROWS < 12) & (COLS >= 8) & (COLS < 16)
    outline = placed(shapely.box(8, 4, 16, 12), transform, crs).to_crs(3857)
    dem = fill_dem(write(GROUND + 9 * house.astype("float32"), EDGE, transform=transform, crs=crs), replace=outline)
    assert np.array_equal(np.isnan(dem.array), EDGE) and dem.summary["cells_replaced"] == 64
    assert np.array_equal(dem.array[~house & ~EDGE], GROUND[~house & ~EDGE])
    assert np.abs(dem.array - GROUND)[house].max() < 0.3


def test_polygons_that_miss_or_cover_the_dem_are_named(write):
    with pytest.warns(DataWarning, match="changes nothing"):
        fill_dem(write(), replace=placed(shapely.box(200, 0, 210, 10)))
    with pytest.raises(InputError, match="covers every height"):
        fill_dem(write(), replace=placed(shapely.box(-1, -1, 90, 70)))


@pytest.mark.parametrize("transform, crs", [(NORTH_UP, 32632), (DEGREES, 4326)])
def test_a_spot_height_raises_a_summit_that_the_void_hides(transform, crs, write):
    truth = GROUND + 5 * np.exp(-((ROWS - 30) ** 2 + (COLS - 40) ** 2) / 30)
    summit = placed(shapely.Point(40.5, 30.5), transform, crs, elev=[truth[30, 40]])
    path = write(truth.astype("float32"), transform=transform, crs=crs)
    guided, plain = fill_dem(path, inputs=summit, uncertainty=True), fill_dem(path)
    assert guided.array[30, 40] == pytest.approx(truth[30, 40], abs=0.05)
    assert np.std(guided.array - truth) < 0.5 * np.std(plain.array - truth)
    assert np.array_equal(guided.array[~HOLE], plain.array[~HOLE]) and guided.summary["roles"][0]["role"] == "points"


def test_a_cliff_keeps_its_step_and_a_lake_its_level(write):
    truth = GROUND + 8 * (COLS >= 40).astype("float32")
    z = fill_dem(write(truth), cliffs=placed(shapely.LineString([(40, 0), (40, 60)]))).array
    assert np.abs(z - truth).max() < 0.7
    z = fill_dem(write(), lakes=placed(shapely.box(36, 26, 44, 34), elev=[110.0])).array
    assert (z[26:34, 36:44] == 110).all()


def test_a_stream_falls_through_a_void(write):
    truth = 100 - 0.02 * COLS + 0.5 * np.abs(ROWS - 30 - 8 * np.exp(-(((COLS - 40) / 6) ** 2)))
    cols = np.arange(80)
    rows = np.rint(30 + 8 * np.exp(-(((cols - 40) / 6) ** 2))).astype(int)
    path, stream = write(truth.astype("float32")), placed(shapely.LineString(np.column_stack([cols, rows]) + 0.5))
    climbs = [
        z[rows, cols] - np.minimum.accumulate(z[rows, cols])
        for z in (fill_dem(path).array, fill_dem(path, streams=stream).array)
    ]
    assert climbs[0].max() > 0.5 and climbs[1][HOLE[rows, cols]].max() < 0.1


def test_a_guide_outside_the_voids_is_named(write):
    with pytest.warns(DataWarning, match="lies in no void"):
        fill_dem(write(), inputs=placed(shapely.Point(3, 3), elev=[100.0]))


def test_slope_and_contours_are_right_in_degrees(write, read_raster, tmp_path):
    # At 60 degrees north, two seconds of longitude are 31.0 m and one of latitude is 30.9 m.
    path = write((31.0 * COLS).astype("float32"), transform=DEGREES, crs=4326)
    outputs = {name: tmp_path / f"{name}.tif" for name in ("slope", "aspect")}
    fill_dem(path, contour_lines=tmp_path / "lines.gpkg", interval=310, **outputs)
    assert read_raster(outputs["slope"]) == pytest.approx(45, abs=0.03)
    assert read_raster(outputs["aspect"]) == pytest.approx(270, abs=0.01)
    lines = geopandas.read_file(tmp_path / "lines.gpkg")
    assert lines.bounds.minx.to_numpy() == pytest.approx(11 + (lines["height"].to_numpy() / 31 + 0.5) / 1800, abs=1e-6)
    with pytest.raises(InputError, match="rotated"):
        fill_dem(write(transform=ROTATED), hillshade=tmp_path / "shade.tif")


def test_the_summarys_command_repeats_the_job(write, rbfpu, read_raster, tmp_path):
    placed(shapely.box(8, 4, 16, 12)).to_file(tmp_path / "house.gpkg")
    dem = fill_dem(write(), tmp_path / "a.tif", replace=tmp_path / "house.gpkg", max_distance=8, extrapolate=True)
    run = rbfpu(*shlex.split(dem.summary["command"].replace("a.tif", "b.tif"))[1:])
    assert "64 cells that had a height" in run.err
    assert np.array_equal(read_raster(tmp_path / "b.tif"), dem.array, equal_nan=True)


def test_a_raster_as_an_input_points_to_fill_and_base(write, rbfpu, tmp_path):
    for driver, name in (("GTiff", "dem.tif"), ("AAIGrid", "dem.asc"), ("VRT", "dem.vrt")):
        rasterio.shutil.copy(write(), tmp_path / name, driver=driver)
        run = rbfpu("dem", tmp_path / name, "-o", tmp_path / "out.tif")
        assert run.status == 1 and "rbfpu fill" in run.err and "--base" in run.err


@pytest.mark.parametrize("is_plain", [True, False])
def test_a_large_dem_is_compressed_and_has_overviews_if_its_source_does(is_plain, tmp_path):
    layout = {} if is_plain else {"compress": "lzw"}
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 2400, 60, 1, None, NORTH_UP, "float32", **layout) as dem:
        dem.write(np.tile(np.where(HOLE & (ROWS == 30), np.nan, GROUND), 30), 1)
        dem.build_overviews([] if is_plain else [2])
    assert not np.isnan(fill_dem(tmp_path / "in.tif", tmp_path / "out.tif").array).any()
    with rasterio.open(tmp_path / "out.tif") as dem:
        assert (dem.compression is None, not dem.overviews(1)) == (is_plain, is_plain)


VALLEY = (100 + 0.05 * COLS + 0.2 * np.abs(ROWS - 30)).astype("float32")
PITTED = VALLEY - 3 * (np.hypot(ROWS - 30, COLS - 50) < 3) - 2 * (np.hypot(ROWS - 15, COLS - 20) < 2)


def pits(z):
    """The row and the column of each cell off the edge that has no lower neighbour."""
    from scipy.ndimage import minimum_filter

    lowest = minimum_filter(z, footprint=[[1, 1, 1], [1, 0, 1], [1, 1, 1]])
    return np.argwhere((z <= lowest)[1:-1, 1:-1]) + 1


@pytest.mark.parametrize("transform, crs", [(NORTH_UP, 32632), (DEGREES, 4326)])
def test_an_existing_dem_is_drained_and_its_stream_descends(transform, crs, write, tmp_path):
    path = write(PITTED.astype("float32"), None, transform=transform, crs=crs)
    stream = placed(shapely.LineString([(1, 30.5), (79, 30.5)]), transform, crs)
    dem = fill_dem(path, streams=stream, drainage=True, report=tmp_path / "report.html")
    assert len(pits(PITTED)) >= 2 and len(pits(dem.array)) == 0
    assert (np.diff(dem.array[30, 2:78]) >= 0).all()
    np.testing.assert_array_equal(dem.array[50:], VALLEY[50:])
    assert dem.summary["sinks_cleared"] >= 1 and "in.tif" in (tmp_path / "report.html").read_text()


def test_a_sink_that_is_given_stays_and_is_in_the_layer_of_warnings(write, tmp_path):
    path, sink = write(PITTED.astype("float32"), None), placed(shapely.Point(20.5, 15.5))
    with pytest.warns(DataWarning, match="sink"):
        dem = fill_dem(path, drainage=True, sinks=sink, warnings=tmp_path / "places.gpkg")
    assert len(left := pits(dem.array)) and (np.abs(left - (15, 20)) <= 2).all()
    places = geopandas.read_file(tmp_path / "places.gpkg")
    assert list(places["code"]) == ["sink"] and places.distance(sink.geometry[0])[0] < 5
