"""Inputs with a role and settings of their own, from the file to `Features`."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import LineString, Point

from rbfpu_gis import Input, InputError
from rbfpu_gis.core.geometry.features import HOLE, OUTLINE, keep_vertices
from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.io.read.inputs import read_inputs, read_polygons

WEST, SOUTH = 500_000, 5_000_000
FLAT = [LineString([(0, y), (50, y), (90, y)]) for y in (10, 30, 60)]
CORNERS = [Point(0, 0), Point(90, 0), Point(40, 90)]


def frame(geometries, crs=32633, **fields):
    moved = gpd.GeoSeries(geometries).translate(WEST, SOUTH)
    return gpd.GeoDataFrame(fields, geometry=moved, crs=crs)


def read(*sources, **options):
    return read_inputs(list(sources), ReadOptions(**options))


def heights(found):
    return [layer.xyz[:, 2].tolist() for layer in found.layers]


def warned(found):
    return {notice.code: notice.message for notice in found.notices if notice.warning}


@pytest.fixture
def project(tmp_path):
    """A GeoPackage of contours, roads without heights, and two ponds."""
    path = tmp_path / "site.gpkg"
    frame(FLAT, H=[1.0, 2, 3], kind=[1, 1, 2]).to_file(path, layer="contours")
    frame(FLAT[:2], road=[17, 40]).to_file(path, layer="roads")
    frame([shapely.box(0, 0, 9, 9), shapely.box(20, 0, 29, 9)], level=[5.0, 6]).to_file(path, layer="ponds")
    return path


def test_sign_scale_and_offset_are_each_inputs_own():
    land, sea = frame(CORNERS, ELEV=[1.0, 2, 3]), frame(CORNERS, depth=[10.0, 20, 30])
    found = read(land, Input(sea, depth=True, z_scale=0.5, z_offset=1))
    assert heights(found) == [[1, 2, 3], [-4, -9, -14]] and not warned(found)
    found = read(Input(land, depth=False, z_offset=0), sea, depth=True, z_offset=100)
    assert heights(found) == [[1, 2, 3], [90, 80, 70]] and not warned(found)
    assert "ELEV is named as a height, but --depth turns it" in warned(read(land, sea, depth=True))["depth_sign"]
    assert "--input" in warned(read(land, sea))["depth_sign"]
    assert not warned(read(Input(land, depth=True)))


def test_a_scale_of_its_own_settles_a_difference_in_unit():
    metres, feet = frame(CORNERS, elev_m=[1.0, 2, 3]), frame(CORNERS, elev_ft=[1.0, 2, 3])
    assert "--input" in warned(read(metres, feet))["vertical_units"]
    assert not warned(read(metres, Input(feet, z_scale=0.3048)))


@pytest.mark.parametrize("settings", [{}, {"z_offset": 1}, {"z_scale": 2}, {"depth": True}])
def test_changed_heights_lose_their_vertical_crs(settings):
    points = frame(CORNERS, crs="EPSG:32633+5773", z=[1.0, 2, 3])
    assert read(points, Input(points, **settings)).crs.is_compound == (not settings)


def test_own_crs_overrules_the_stated_one_and_the_jobs():
    right = frame(CORNERS, z=[1.0, 2, 3])
    wrong, unstated = (right.set_crs(crs, allow_override=True) for crs in (32632, None))
    found = read(unstated, Input(wrong, source_crs=32633), Input(right.to_crs(4326), source_crs=4326), source_crs=32633)
    for layer in found.layers:
        np.testing.assert_allclose(layer.xyz, found.layers[0].xyz, atol=1e-6, rtol=0)
    assert not warned(found)


def test_one_file_with_several_layers_filters_and_roles(project):
    found = read(
        project, Input(project, role="breaklines", layer="roads"), layer="contours", z_field="H", where="kind=1"
    )
    assert [(layer.name, layer.role, len(layer.ids)) for layer in found.layers] == [
        ("site.gpkg", "auto", 2),
        ("site.gpkg (roads)", "breaklines", 2),
    ]
    assert np.isnan(found.layers[1].xyz[:, 2]).all() and not warned(found)
    pond = Input(project, layer="ponds", where="level > 5", z_offset=1)
    assert [lake.height for lake in read_polygons(pond, 32633, ReadOptions(), with_heights=True)] == [7]


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"role": "cliffs"}, "Several layers may be the cliffs.*--input's layer"),
        ({"layer": "raods"}, "no layer raods. Give --input's layer one of"),
        ({"layer": "roads", "role": "cliffs", "z_field": "H"}, "There is no field H"),
        ({"layer": "roads", "where": "kind = 1"}, "--input's where kind = 1 does not apply"),
        ({"layer": "roads", "role": "points"}, "cannot have the role points, which needs points: it has only lines"),
        ({"layer": "contours", "role": "bands"}, "needs polygons"),
        ({"layer": "ponds", "role": "tin"}, "needs triangles or quadrilaterals with a Z"),
        ({"layer": "contours", "error_field": "sigma"}, "no field sigma for its error-field"),
    ],
)
def test_a_setting_must_suit_its_own_input(project, settings, complaint):
    with pytest.raises(InputError, match=complaint):
        read(frame(CORNERS, H=[1.0, 2, 3], kind=[1, 1, 1]), Input(project, **settings))


@pytest.mark.parametrize("role", ["breaklines", "cliffs", "streams"])
def test_heights_are_optional(role):
    def levels(lines, **settings):
        (layer,) = read(Input(lines, role=role, **settings)).layers
        assert layer.role == role and len(layer.xyz) == 9
        return layer.as_lines().levels

    np.testing.assert_array_equal(levels(frame(FLAT, road=[17, 40, 23])), np.nan)
    np.testing.assert_array_equal(levels(frame(shapely.force_3d(FLAT), Elevation=[0.0, 0, 0])), np.nan)
    np.testing.assert_array_equal(levels(frame(FLAT, road=[17, 40, 23]), z_field="road"), [17, 40, 23])
    np.testing.assert_array_equal(levels(frame(FLAT, ELEV=[5, None, -9999]), heights=True), [5, np.nan, np.nan])
    np.testing.assert_array_equal(levels(frame(shapely.force_3d(FLAT, [50, 51, 52]))), [50, 51, 52])
    np.testing.assert_array_equal(levels(frame(shapely.force_3d(FLAT, [50, 51, 52])), heights=False), np.nan)


def test_lines_without_heights_as_a_plain_input_are_told_their_roles():
    with pytest.raises(InputError, match="--breaklines, --cliffs, --streams, --shoreline, --lakes or --boundary"):
        read(frame(FLAT, name=list("abc")))


def test_shoreline_keeps_its_rings_through_reprojection_and_has_no_heights():
    lake = shapely.force_3d(shapely.box(0, 0, 90, 90) - shapely.box(30, 30, 60, 60), 7)
    shore = Input(frame([lake], ELEV=[7.0]).to_crs(4326), role="shoreline")
    layer = read(frame(CORNERS, z=[1.0, 2, 3]), shore).layers[1]
    assert layer.part_kinds.tolist() == [OUTLINE, HOLE] and np.isnan(layer.xyz[:, 2]).all()
    assert layer.xyz[:, 0].max() == pytest.approx(WEST + 90, abs=1e-6)


def test_bare_geometry_is_in_the_datas_crs_and_leaves_source_crs_to_the_data():
    wrong = frame(CORNERS, crs=32632, z=[1.0, 2, 3])
    lines = Input(list(frame(FLAT).geometry), role="cliffs")
    assert not warned(read(wrong, lines))
    found = read(wrong, lines, source_crs=32633)
    assert found.crs.to_epsg() == 32633 and found.layers[1].xyz[0, 0] == WEST


@pytest.mark.parametrize("kind", ["csv", "xlsx", "gpkg", "table"])
def test_errors_are_scaled_and_stay_with_their_points(tmp_path, kind):
    table = pd.DataFrame({"id": [7, 8, 9, 12], "x": [0, 90, 40, 9.0], "y": [0, 0, 90, 9.0]})
    table = table.assign(value=[1, -9999, 3, 5.5], q=[0.5, 1, None, 2])
    source = tmp_path / f"a.{kind}"
    if kind == "gpkg":
        frame(shapely.points(table[["x", "y"]]), value=table.value, q=table.q).to_file(source)
    elif kind == "table":
        source = table
    else:
        (table.to_csv if kind == "csv" else table.to_excel)(source, index=False)
    found = read(Input(source, error_field="Q", z_scale=-2))
    np.testing.assert_array_equal(found.layers[0].errors, [1, np.nan, 4])
    assert heights(found) == [[-2, -6, -11]] and "1 of 4" in warned(found)["missing_error"]
    assert read(Input(source, error_field="q", error=3)).layers[0].errors.tolist() == [0.5, 3, 2]


def test_a_table_without_a_header_names_its_errors_by_number(tmp_path):
    (tmp_path / "a.xyz").write_text("0 0 1 0.1\n90 0 2 0.2\n40 90 3 0.3\n")
    assert read(Input(tmp_path / "a.xyz", error_field="4")).layers[0].errors.tolist() == [0.1, 0.2, 0.3]


def test_errors_follow_lines_that_are_cut():
    lines = frame(FLAT, ELEV=[1.0, 2, 3], sigma=[0.1, 0.2, 0.3])
    (layer,) = read(Input(lines, error_field="sigma")).layers
    assert keep_vertices(layer, np.array([1, 0, 1, 0, 0, 0, 1, 1, 1], bool)).errors.tolist() == [0.1, 0.1, 0.3]
    assert layer.with_lines(layer.as_lines().take([2, 0])).errors.tolist() == [0.3, 0.1]
    with pytest.raises(InputError, match=r"feature 1 has the error -0\.2 in sigma"):
        read(Input(lines.assign(sigma=[0.1, -0.2, 0.3]), error_field="sigma"))


def triangles(z):
    corners = [(0, 0, z[0]), (50, 0, z[1]), (50, 50, z[2]), (0, 50, z[3])]
    return [shapely.Polygon([corners[at] for at in face]) for face in ((0, 1, 2), (0, 2, 3))]


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
def test_joined_faces_are_a_tin_whose_zeros_are_heights(tmp_path, suffix):
    frame([shapely.MultiPolygon(triangles([0, 0, 0, 400]))], mean_elev=[9.0]).to_file(tmp_path / f"a.{suffix}")
    found = read(tmp_path / f"a.{suffix}")
    (layer,) = found.layers
    assert (layer.role, layer.is_role_guessed, layer.offsets.tolist()) == ("tin", True, [0, 4, 8]) and not warned(found)


def test_other_polygons_are_no_tin():
    cells = [shapely.force_3d(shapely.box(x, 0, x + 9, 9), 5 + x // 27) for x in range(0, 90, 9)]
    loose = [shapely.affinity.translate(triangles([1, 2, 3, 4])[0], x) for x in (0, 100)]
    stepped = [triangles([1, 2, 3, 4])[0], triangles([5, 6, 7, 8])[1]]
    assert {read(frame(polygons)).layers[0].role for polygons in (cells, loose, stepped)} == {"auto"}
    assert read(Input(frame(loose), role="tin")).layers[0].role == "tin"


def test_a_drawings_faces_and_meshes_are_a_tin_beside_its_other_entities(tmp_path):
    def at(*corners):
        return [
            (code + k, value) for k, xyz in enumerate(corners) for code, value in zip((10, 20, 30), xyz, strict=True)
        ]

    pairs = [(0, "SECTION"), (2, "ENTITIES"), (0, "POINT"), (8, "A"), *at((5, 70, 12))]
    for face in triangles([10, 11, 12, 13]):
        corners = face.exterior.coords[:3]
        pairs += [(0, "3DFACE"), (8, "A"), *at(*corners, corners[2])]
    pairs += [(0, "POLYLINE"), (8, "A"), (66, 1), (70, 64), (71, 4), (72, 2)]
    for corner in ((50, 0, 11), (90, 0, 14), (90, 50, 15), (50, 50, 12)):
        pairs += [(0, "VERTEX"), (8, "A"), *at(corner), (70, 192)]
    for face in ((1, 2, 3), (1, 3, 4)):
        pairs += [(0, "VERTEX"), (8, "A"), *at((0, 0, 0)), (70, 128), *zip((71, 72, 73), face, strict=True)]
    pairs += [(0, "SEQEND"), (0, "ENDSEC"), (0, "EOF")]
    (tmp_path / "a.dxf").write_text("".join(f"{code}\n{value}\n" for code, value in pairs))
    found = read(tmp_path / "a.dxf")
    assert [(layer.role, len(layer.ids)) for layer in found.layers] == [("tin", 4), ("auto", 1)] and not warned(found)
