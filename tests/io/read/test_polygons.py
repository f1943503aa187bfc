import geopandas
import numpy as np
import pytest
import shapely

from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.errors import InputError
from rbfpu_gis.io.read.inputs import read_polygons

LAKE = shapely.box(5e5, 5e6, 501e3, 5001e3).difference(shapely.box(500400, 5000400, 500600, 5000600))


def test_a_file_is_reprojected_with_its_holes(tmp_path):
    geopandas.GeoSeries([LAKE], crs=32633).to_crs(4326).to_file(tmp_path / "lake.gpkg")
    (lake,) = read_polygons(tmp_path / "lake.gpkg", 32633, ReadOptions(layer="contours", where="elev > 1"))
    assert shapely.Polygon(lake.rings[0], lake.rings[1:]).hausdorff_distance(LAKE) < 0.1


def test_geometry_and_closed_lines():
    polygons = read_polygons([shapely.MultiPolygon([LAKE, LAKE]), LAKE.exterior], None, ReadOptions())
    assert [len(polygon.rings) for polygon in polygons] == [2, 2, 1]
    with pytest.raises(InputError, match="no polygons"):
        read_polygons(shapely.Point(0, 0), None, ReadOptions())


@pytest.mark.parametrize(
    ("fields", "z", "options", "expected"),
    [
        ({"level": [12.5]}, 0, {}, 12.5),
        ({"level": [12.5], "W": [10]}, 0, {"z_field": ["ELEV", "w"], "z_scale": 0.5}, 5),
        ({"level": [np.nan]}, 7, {}, 7),
        ({"level": [-9999]}, 0, {}, None),
        ({"fish": [31], "max_depth": [9]}, 0, {"z_field": "ELEV"}, None),
    ],
)
def test_water_level(fields, z, options, expected):
    frame = geopandas.GeoDataFrame(fields, geometry=[shapely.force_3d(LAKE, z)])
    (lake,) = read_polygons(frame, None, ReadOptions(**options), with_heights=True)
    assert lake.height == expected


def test_a_boundary_in_degrees_needs_data_with_a_crs():
    with pytest.raises(InputError, match="--source-crs"):
        read_polygons(geopandas.GeoSeries([LAKE], crs=32633).to_crs(4326), None, ReadOptions())


def test_the_parts_of_a_multipolygon_keep_their_own_levels():
    parts = shapely.MultiPolygon([shapely.force_3d(LAKE, 7), shapely.force_3d(shapely.box(0, 0, 9, 9), 12)])
    lakes = read_polygons(
        geopandas.GeoSeries([None, shapely.Point(0, 0), parts]), None, ReadOptions(), with_heights=True
    )
    assert [(len(lake.rings), lake.height) for lake in lakes] == [(2, 7), (1, 12)]


def test_points_and_open_lines_are_counted():
    shapes = [shapely.Point(0, 0), LAKE, shapely.LineString([(0, 0), (1, 1)]), LAKE.exterior]
    (caveat,) = (caveat for polygon in read_polygons(shapes, None, ReadOptions()) for caveat in polygon.caveats)
    assert (caveat.notice.code, caveat.notice.count) == ("skipped", 2)
    assert not read_polygons(LAKE, None, ReadOptions())[0].caveats
