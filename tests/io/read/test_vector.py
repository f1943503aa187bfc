import json
import sqlite3
import zipfile
from contextlib import closing

import geopandas
import numpy as np
import pytest
import shapely

from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.errors import InputError
from rbfpu_gis.io.read.inputs import read_inputs

pytestmark = pytest.mark.filterwarnings("ignore:.*crs.*was not provided")


def contours(field="ELEV", count=3):
    lines = [shapely.LineString([(5e5, 5e6 + 10 * n), (5e5 + 90, 5e6 + 10 * n)]) for n in range(count)]
    return geopandas.GeoDataFrame({field: 100.0 + 5 * np.arange(count)}, geometry=lines, crs=32633)


def read(path, **options):
    return read_inputs(path, ReadOptions(**options))


def levels(inputs):
    return sorted({z for layer in inputs.layers for z in layer.xyz[:, 2].tolist()})


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson", "geojsonl", "fgb", "gml", "tab", "mif"])
@pytest.mark.parametrize("stem", ["Höhen 等高线", "new!; final"])
def test_formats_are_read_and_nothing_is_written_beside_them(tmp_path, suffix, stem):
    contours().to_file(tmp_path / f"a.{suffix}")
    for file in list(tmp_path.iterdir()):
        file.unlink() if file.suffix == ".xsd" else file.rename(file.with_stem(stem))
    before = tmp_path.stat().st_mtime_ns
    inputs = read(tmp_path / f"{stem}.{suffix}")
    assert levels(inputs) == [100, 105, 110]
    np.testing.assert_allclose(inputs.layers[0].xyz[:, :2].min(axis=0), (5e5, 5e6), atol=0.05, rtol=0)
    assert tmp_path.stat().st_mtime_ns == before


def test_no_log_is_started_beside_a_geopackage(tmp_path):
    contours().to_file(tmp_path / "a.gpkg")
    with closing(sqlite3.connect(tmp_path / "a.gpkg")) as database:
        database.execute("PRAGMA journal_mode=WAL")
    before = tmp_path.stat().st_mtime_ns
    assert levels(read(tmp_path / "a.gpkg")) == [100, 105, 110]
    assert tmp_path.stat().st_mtime_ns == before


@pytest.mark.parametrize("cut", ["shp", "dbf", "shx", "gpkg", "geojson", "geojsonl", "fgb", "gml", "dxf"])
def test_a_file_that_is_cut_short_is_never_read_in_part(tmp_path, cut):
    path = tmp_path / ("a.shp" if cut in ("dbf", "shx") else f"a.{cut}")
    contours("Layer", 300).to_file(path)
    content = path.with_suffix(f".{cut}").read_bytes()
    path.with_suffix(f".{cut}").write_bytes(content[: len(content) * 2 // 3])
    with pytest.raises(InputError, match="cut short"):
        read(path, z_field="Layer")


@pytest.mark.parametrize(("encoding", "options"), [("cp949", {"encoding": "cp949"}), ("utf-8", {})])
def test_field_names_without_a_code_page_file(tmp_path, encoding, options):
    contours("수치").to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    assert levels(read(tmp_path / "a.shp")) == levels(read(tmp_path / "a.shp", z_field="수치", **options))


def test_a_name_that_may_be_garbled_comes_with_the_cure(tmp_path):
    def note(field, keep_cpg=False, **options):
        contours(field).to_file(tmp_path / "a.shp", encoding="cp949")
        if not keep_cpg:
            (tmp_path / "a.cpg").unlink()
        return next(n.message for n in read(tmp_path / "a.shp", **options).notices if n.code == "height_source")

    assert "--encoding" in note("수치")
    assert "--encoding" not in note("수치", encoding="cp949") + note("수치", keep_cpg=True) + note("ELEV")


def test_a_zipped_shapefile(tmp_path):
    contours().to_file(tmp_path / "a.shp")
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr("readme.txt", "1 2 3")
        archive.writestr("__MACOSX/data/._a.shp", "junk")
        for file in tmp_path.glob("a.*"):
            archive.write(file, f"data/{file.name}")
    assert levels(read(tmp_path / "download.zip")) == [100, 105, 110]
    (tmp_path / "cut.zip").write_bytes((tmp_path / "download.zip").read_bytes()[:-50])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "cut.zip")


@pytest.fixture
def project(tmp_path):
    path, frame = tmp_path / "project.gpkg", contours()
    frame.to_file(path, layer="contours")
    geopandas.GeoDataFrame({"height": [101, 102, 107]}, geometry=frame.centroid).to_file(path, layer="spots")
    geopandas.GeoDataFrame({"lanes": [2, 4, 1]}, geometry=frame.geometry).to_file(path, layer="roads")
    geopandas.GeoDataFrame({"roof_height": [7, 9, 3]}, geometry=frame.buffer(1)).to_file(path, layer="houses")
    return path


def test_only_the_terrain_layers_of_a_project_are_used(project):
    inputs = read(project)
    assert levels(inputs) == [100, 101, 102, 105, 107, 110]
    (warning,) = (notice.message for notice in inputs.notices if notice.warning)
    assert "roads" in warning
    assert "houses" in warning


def test_layer_and_where(project):
    assert levels(read(project, layer="SPOTS")) == [101, 102, 107]
    assert levels(read(project, layer="contours", where="ELEV > 100")) == [105, 110]
    for options, message in [
        ({"layer": "rivers"}, "contours, spots"),
        ({"layer": ["contours", "spot"]}, "no layer spot|a layer spot"),
        ({"layer": "contours", "where": "depth > 1"}, "fields are: ELEV"),
        ({"where": "ELEV > 999"}, "matches nothing"),
    ]:
        with pytest.raises(InputError, match=message):
            read(project, **options)


def test_parts_collections_and_broken_geometry(tmp_path):
    ring = [[200, 200], [300, 200], [300, 300], [200, 200]]
    geometries = [
        {"type": "MultiLineString", "coordinates": [ring[:2], ring[1:3]]},
        {"type": "Polygon", "coordinates": [ring, ring]},
        {"type": "GeometryCollection", "geometries": [{"type": "MultiPoint", "coordinates": ring[:2]}]},
        {"type": "LineString", "coordinates": ring[:1]},
        None,
    ]
    features = [{"type": "Feature", "properties": {"z": n}, "geometry": g} for n, g in enumerate(geometries)]
    (tmp_path / "a.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    inputs = read(tmp_path / "a.json", source_crs="local")
    lines, points = inputs.layers
    assert (lines.ids.tolist(), np.diff(lines.offsets).tolist()) == ([0, 0, 1, 1], [2, 2, 4, 4])
    assert points.xyz.tolist() == [[200, 200, 2], [300, 200, 2]]
    assert [notice.count for notice in inputs.notices if notice.code == "skipped"] == [2]


def test_a_curve_becomes_a_line_along_it(tmp_path):
    (tmp_path / "a.csv").write_text('WKT,elev\n"CIRCULARSTRING (500 0, 0 500, -500 0)",10\n')
    (layer,) = read(tmp_path / "a.csv").layers
    assert len(layer.xyz) > 20
    np.testing.assert_allclose(np.hypot(*layer.xyz[:, :2].T), 500)


@pytest.mark.parametrize("kind", ["TIN", "POLYHEDRALSURFACE"])
def test_a_mesh_gives_its_faces(tmp_path, kind):
    faces = "((0 0 1, 500 0 2, 0 500 3, 0 0 1)), ((500 500 4, 500 0 2, 0 500 3, 500 500 4))"
    (tmp_path / "a.csv").write_text(f'WKT,name\n"{kind} Z ({faces})",ground\n')
    assert read(tmp_path / "a.csv").layers[0].xyz[:, 2].tolist() == [1, 2, 3, 1, 4, 2, 3, 4]


def test_where_leaves_an_input_without_its_fields_whole():
    inputs = read([contours(), contours("height")], where="elev = 105")
    assert [len(layer.ids) for layer in inputs.layers] == [1, 3]
    assert [notice.code for notice in inputs.notices if notice.warning] == ["where"]


def test_kmz_with_heights_as_names(tmp_path):
    line = "<LineString><coordinates>15,45.00{0},0 15.001,45.00{0},0</coordinates></LineString>"
    marks = "".join(f"<Placemark><name>{n}0 m</name>{line.format(n)}</Placemark>" for n in (1, 2))
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>')
    inputs = read(tmp_path / "a.kmz")
    assert (levels(inputs), inputs.crs.to_epsg()) == ([10, 20], 32633)


def test_gpx(tmp_path):
    point = '<{0} lat="45.00{1}" lon="15"><ele>{1}</ele></{0}>'.format
    track = f"<trk><trkseg>{point('trkpt', 2)}{point('trkpt', 3)}</trkseg></trk>"
    (tmp_path / "a.gpx").write_text(f'<?xml version="1.0"?><gpx version="1.1">{point("wpt", 1)}{track}</gpx>')
    inputs = read(tmp_path / "a.gpx")
    assert levels(inputs) == [1, 2, 3]
    assert not any(notice.warning for notice in inputs.notices)


def test_a_drawing(tmp_path):
    line = "0\nLINE\n8\n{0}\n10\n500\n20\n{1}\n30\n{1}\n11\n900\n21\n{1}\n31\n{1}\n".format
    label = "0\nTEXT\n8\nLABELS\n10\n500\n20\n500\n30\n7\n40\n1\n1\n123.5\n"
    entities = line("TOPO", 100) + line("TOPO", 105) + line("ROAD", 0) + line("ROOF", 120) + label
    (path := tmp_path / "a.dxf").write_text(f"0\nSECTION\n2\nENTITIES\n{entities}0\nENDSEC\n0\nEOF\n")
    assert levels(read(path)) == [100, 105, 120]
    assert levels(read(path, where="Layer = 'TOPO'")) == levels(read(path, layer="topo")) == [100, 105]
    assert levels(read(path, z_field="Text")) == [123.5]
    with pytest.raises(InputError, match="ROAD, ROOF, TOPO"):
        read(path, layer="contours")
