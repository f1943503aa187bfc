"""Real files, through the command, as their users would call it."""

import json
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from pyproj import Transformer


@pytest.fixture
def dem(rbfpu, real_data, read_raster, tmp_path):
    """Runs rbfpu dem on a copy of a file, and checks that the copy's folder stays as it was."""

    def run(name, *flags):
        source, folder, output = real_data / name, tmp_path / "input", tmp_path / "out.tif"
        folder.mkdir(exist_ok=True)
        for part in source.parent.glob(f"{source.stem}.*"):
            shutil.copyfile(part, folder / part.name)
        before = {path: path.read_bytes() for path in folder.iterdir()}
        output.unlink(missing_ok=True)
        result = rbfpu("dem", folder / source.name, "-o", output, "--json", *flags)
        assert {path: path.read_bytes() for path in folder.iterdir()} == before
        assert output.exists() == (result.status == 0)
        if result.status:
            return result
        if shutil.which("gdalinfo"):
            assert "Type=Float32" in subprocess.check_output(["gdalinfo", output], text=True)
        z = read_raster(output)
        found = {"z": z, "heights": (np.nanmin(z), np.nanmax(z))}
        return SimpleNamespace(**json.loads(result.out) | found | vars(result))

    return run


def test_glacier(dem):
    result = dem("glacier/vol87.dat")
    assert result.heights == pytest.approx((1300, 2100), abs=25)
    assert (result.bounds[0], result.bounds[2]) == pytest.approx((7.4, 17.5), abs=0.1)


def test_gml_with_two_layers(dem):
    result = dem("contours/os_terrain50_sk00.gml")
    assert result.crs == "EPSG:27700" and result.points > 0 and result.lines > 0
    assert result.heights == pytest.approx((80, 190), abs=10)


def test_shapefile_in_degrees(dem):
    result = dem("contours/westphilly_wgs84.shp")
    assert result.crs == "EPSG:32618" and "5 skipped" in result.err
    assert 20 <= result.heights[0] <= 40 and 100 <= result.heights[1] <= 120  # within a contour interval of the data


def test_cad_lines_without_z(dem):
    result = dem("contours/korea_topo_cad.dxf")
    assert "145 skipped" in result.err
    assert result.heights == pytest.approx((0, 40), abs=6)


def test_korean_code_page(dem):
    assert dem("contours/dokdo_5m_cp949.shp").heights == pytest.approx((-5, 170), abs=8)
    quick = ("contours/dokdo_5m_cp949.shp", "--method", "fixed", "--resolution", 20)
    np.testing.assert_array_equal(dem(*quick, "--encoding", "cp949", "--z-field", "등고수치").z, dem(*quick).z)


def test_state_plane_feet_in_geojson(dem):
    refused = dem("contours/ballou_2ft_3d.geojson")
    assert refused.status == 1 and "--source-crs" in refused.err
    result = dem("contours/ballou_2ft_3d.geojson", "--source-crs", "EPSG:3435")
    assert result.crs == "EPSG:3435" and result.heights == pytest.approx((548, 616), abs=3)


def test_depth_polygons(dem):
    refused = dem("contours/mendota_depth_ft_polygons.shp")
    assert refused.status == 1 and "Depth_ft" in refused.err and "Depth_m" in refused.err
    result = dem("contours/mendota_depth_ft_polygons.shp", "--z-field", "Depth_ft", "--depth")
    assert result.heights == pytest.approx((-85, 0), abs=5)


def test_headerless_pnezd(dem):
    refused = dem("points/park_pnezd_ft.asc")
    assert refused.status == 1 and "--columns" in refused.err
    result = dem("points/park_pnezd_ft.asc", "--columns", "pnezd", "--source-crs", "EPSG:2264")
    assert "point 379" in result.err and "blunder" in result.err


def test_sonar_with_strays(dem):
    assert "degrees" in dem("points/lake227_sonar_yxz.csv").err
    result = dem("points/lake227_sonar_yxz.csv", "--source-crs", "EPSG:4326")
    assert result.crs == "EPSG:32615" and result.resolution <= 5
    assert any("stray" in notice["code"] and notice["count"] == 6 for notice in result.notices if notice["warning"])


def test_ship_tracks(dem):
    result = dem("points/baja_shiptracks.xyz", "--source-crs", "EPSG:4326")
    centre = np.reshape(result.bounds, (2, 2)).mean(axis=0)
    assert Transformer.from_crs(result.crs, 4326, always_xy=True).transform(*centre) == pytest.approx((-110, 25), abs=1)
    assert result.heights[0] > -7708 - 400 and result.heights[1] < -9 + 400  # a twentieth of the range


def test_semicolons_and_mixed_decimal_marks(dem):
    result = dem("points/estuary_sonar_semicolon.csv", "--columns", "xyz", "--source-crs", "EPSG:4326", "--depth")
    assert result.heights == pytest.approx((-3.0, -1.2), abs=0.3)


def test_lidar_ground(dem):
    result = dem("lidar/forest_topography.laz")
    assert result.crs == "EPSG:2949" and result.heights == pytest.approx((789, 815), abs=2)


def test_filled_bands(dem):
    result = dem("contours/lipetsk_filled_bands.geojson", "--resolution", "400")
    assert [entry["role"] for entry in result.roles] == ["bands"]
    assert not any(notice["warning"] for notice in result.notices)
    assert 85 < result.heights[0] < 105 and 175 < result.heights[1] < 200


def test_map_sheet(dem, real_data):
    spots = real_data / "map_sheet/spot_heights.shp"
    result = dem("map_sheet/contours.shp", "--input", spots, "--resolution", 500)
    assert result.crs == "EPSG:28355" and result.heights == pytest.approx((0, 1410), abs=100)
    refused = dem("map_sheet/contours.shp", "--input", real_data / "map_sheet/streams.shp")
    assert refused.status == 1 and "--streams" in refused.err


def test_stacked_polygons(dem):
    result = dem("contours/lipetsk_filled_bands.geojson")
    codes = {notice["code"] for notice in result.notices}
    assert "filled_contours" in codes and "crossing" not in codes


def test_landxml(dem):
    refused = dem("cad/subdivision_landxml.xml")
    assert refused.status == 1 and "--layer" in refused.err
    result = dem("cad/subdivision_landxml.xml", "--layer", "EG")
    assert result.heights == pytest.approx((230, 290), abs=0.01)
    assert [(entry["role"], entry["count"]) for entry in result.roles] == [("tin", 1284)]


def test_chart(dem):
    result = dem("chart/US5WA22M.000")
    assert result.crs == "EPSG:32610" and result.heights == pytest.approx((-177, 0), abs=5)
    assert {entry["role"] for entry in result.roles} == {"points", "contours", "shoreline"}
    assert sum(notice["count"] for notice in result.notices if notice["code"] == "blunder") <= 1  # of 978 soundings
