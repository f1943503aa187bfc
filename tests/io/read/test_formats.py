"""Archives, encodings, charts, heights in tags, and formats that are not read."""

import json
import zipfile

import geopandas
import pandas
import pyogrio
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis import Input
from rbfpu_gis.api.host import job_of
from rbfpu_gis.core.options import Options, ReadOptions
from rbfpu_gis.core.runtime.feedback import SILENT
from rbfpu_gis.errors import InputError
from rbfpu_gis.io.files import source_files
from rbfpu_gis.io.read.inputs import read_inputs
from rbfpu_gis.pipeline.read import read_map

TABLE = "x,y,z\n500010,5000005,102\n500050,5000015,107\n500070,5000005,103\n"


def contours(field="ELEV", **more):
    lines = [shapely.LineString([(5e5, 5e6 + 10 * n), (5e5 + 90, 5e6 + 10 * n)]) for n in range(3)]
    return geopandas.GeoDataFrame({field: [100, 105, 110], **more}, geometry=lines, crs=32633)


def read(path, **options):
    return read_inputs(path, ReadOptions(**options))


def levels(inputs):
    return sorted({z for layer in inputs.layers for z in layer.xyz[:, 2].tolist()})


def zipped(path, files):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def test_every_file_of_an_archive_is_used_or_named(tmp_path):
    unused = {"owners.csv": "name,town\nA,B\n", "plan.dwg": "AC1032\0", "old.zip": "PK", "readme.txt": "1 2 3\n"}
    files = {"a.geojson": contours("value").to_json(), "spots.csv": TABLE, "more.txt": TABLE.replace(",10", ",11")}
    found = read(zipped(tmp_path / "a.zip", files | unused))
    assert levels(found) == [100, 102, 103, 105, 107, 110, 112, 113, 117]
    (notice,) = (notice for notice in found.notices if notice.code == "unused_files")
    assert notice.warning and notice.count == 4 and all(name in notice.message for name in unused)
    assert levels(read(tmp_path / "a.zip", layer="spots")) == [102, 103, 107]
    assert levels(read(zipped(tmp_path / "b.zip", files), where="value > 105"))[:4] == [102, 103, 107, 110]
    with pytest.raises(InputError, match="does not apply"):
        read(tmp_path / "b.zip", where="valeu > 105")


@pytest.mark.parametrize(
    ("titles", "cells"),
    [("Base easting,Base northing,Base elevation", "500000,5000000,9{}"), ("Elevation RMS,level", "0.{},55")],
)
def test_decoy_columns_do_not_block_a_tables_coordinates(tmp_path, titles, cells):
    rows = [f"{cells.format(n)},{row}" for n, row in enumerate(TABLE.split()[1:])]
    (tmp_path / "a.csv").write_text("\n".join([f"{titles},Easting,Northing,Elevation", *rows, ""]))
    for source in (tmp_path / "a.csv", pandas.read_csv(tmp_path / "a.csv")):
        assert read(source).layers[0].xyz[1].tolist() == [500_050, 5_000_015, 107]


def test_an_archive_of_another_format_names_it(tmp_path):
    with pytest.raises(InputError, match=r"plan\.dwg: It is an AutoCAD DWG"):
        read(zipped(tmp_path / "a.zip", {"plan.dwg": "AC1032\0"}))


def test_every_layer_of_a_file_is_used_or_named(tmp_path):
    path = tmp_path / "a.gpkg"
    contours().to_file(path, layer="contours")
    contours("lanes").to_file(path, layer="roads")
    masts = contours().centroid
    geopandas.GeoDataFrame({"HEIGHT": [12, 30.5, 8]}, geometry=masts).to_file(path, layer="things")
    pyogrio.write_dataframe(pandas.DataFrame({"z": [1.0]}), path, layer="ledger")
    found = read_map(job_of("dem", path, Options()), SILENT)
    assert levels(found) == [100, 105, 110]
    unused = " ".join(notice.message for notice in found.notices if notice.code in ("layers", "unused_tables"))
    assert all(title in unused for title in ("roads", "things", "ledger"))


def test_masts_do_not_displace_contours_with_an_unknown_field(tmp_path):
    contours("value").to_file(tmp_path / "a.gpkg", layer="contours")
    masts = geopandas.GeoDataFrame({"HEIGHT": [12, 30.5, 8]}, geometry=contours().centroid)
    masts.to_file(tmp_path / "a.gpkg", layer="things")
    with pytest.raises(InputError, match="--z-field or --layer"):
        read(tmp_path / "a.gpkg")


SHAPES = {
    "nothing": lambda x, z: None,
    "empty": lambda x, z: shapely.LineString(),
    "point": lambda x, z: shapely.Point(x, 5e6, z),
    "line": lambda x, z: shapely.LineString([(x, 5e6, z), (x, 5e6 + 9, z)]),
    "flat line": lambda x, z: shapely.LineString([(x, 5e6), (x, 5e6 + 9)]),
}


@given(
    st.lists(st.tuples(st.sampled_from(sorted(SHAPES)), st.sampled_from([50, 60, -9999])), max_size=8),
    st.sampled_from(["auto", "points", "contours", "breaklines", "shoreline"]),
    st.booleans(),
)
def test_every_feature_is_used_or_counted(features, role, has_tin):
    features = [("point", 55), ("line", 52), *features]
    shapes = [SHAPES[kind](5e5 + 10 * n, z) for n, (kind, z) in enumerate(features)]
    square = [(5e5, 5e6 + 20, 50), (5e5 + 9, 5e6 + 20, 51), (5e5 + 9, 5e6 + 29, 52), (5e5, 5e6 + 29, 53)]
    shapes += [shapely.Polygon(square[:3]), shapely.Polygon([square[0], *square[2:]])] if has_tin else []
    found = read(Input(geopandas.GeoSeries(shapes, crs=32633), role=role))
    used = {number for layer in found.layers for number in layer.ids.tolist()}
    counted = sum(notice.count for notice in found.notices if notice.code in ("skipped", "unsuited_geometry"))
    assert len(used) + counted == len(shapes)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "csv"])
def test_a_misspelt_field_in_double_quotes(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    if suffix == "csv":
        path.write_text('x,y,z,kind\n500,900,100,"say ""a"""\n600,900,105,b\n500,990,110,b\n')
    else:
        contours(kind=['say "a"', "b", "b"]).to_file(path)
    assert levels(read(path, where='"KIND" <> \'say "a"\'')) == [105, 110]
    with pytest.raises(InputError, match=r"does not apply.*kind"):
        read(path, where="\"knid\" <> 'b'")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp932"])
def test_geojson_in_other_encodings(tmp_path, encoding):
    field, options = ("表", {"encoding": encoding}) if encoding == "cp932" else ("Höhe", {})
    text = json.dumps(json.loads(contours(field, other=[7, 50, 21]).to_json()), ensure_ascii=False)
    (tmp_path / "a.geojson").write_bytes(text.encode(encoding))
    assert levels(read(tmp_path / "a.geojson", z_field=field, **options)) == [100, 105, 110]


def test_geojson_features_that_gdal_passes_over_are_counted(tmp_path):
    (tmp_path / "a.geojson").write_text(contours().to_json().replace('"Feature"', '"Feature."', 1))
    found = read(tmp_path / "a.geojson")
    assert levels(found) == [105, 110] and [notice.count for notice in found.notices if notice.warning] == [1]


def placemark(level, text, z=0, mode="clampToGround"):
    line = (
        f"<altitudeMode>{mode}</altitudeMode><coordinates>15,45.{level:05},{z} 15.001,45.{level:05},{z}</coordinates>"
    )
    return f"<Placemark>{text}<LineString>{line}</LineString></Placemark>"


def kml(path, body, encoding="utf-8"):
    path.write_text(f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>', encoding)
    return path


@pytest.mark.parametrize(
    ("folder", "text"),
    [
        ("level {n}", "<name>{z}</name>"),
        ("{z} m", "<name>line</name>"),
        ("{n}", "<name>Contour {z} m</name>"),
        ("f", "<name>{n}</name><description><![CDATA[<tr><td>ELEV</td> <td>{z}</td></tr>]]></description>"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_folders_of_a_kml_are_judged_together(tmp_path, folder, text, encoding):
    body = "".join(
        f"<Folder><name>{folder.format(z=z, n='abc'[n])}</name>{placemark(z, text.format(z=z, n=n)) * (n + 1)}</Folder>"
        for n, z in enumerate((100, 105, 110))
    )
    found = read(kml(tmp_path / "a.kml", body, encoding))
    assert levels(found) == [100, 105, 110] and len(found.layers[0].ids) == 6
    assert not any(notice.warning for notice in found.notices)


def test_a_z_above_the_ground_is_no_height(tmp_path):
    path = kml(tmp_path / "a.kml", "".join(placemark(z, "", z, "relativeToGround") for z in (10, 20)))
    with pytest.raises(InputError, match="measured from the ground"):
        read(path)
    assert levels(read(path, z_field="Z")) == [10, 20]


def test_the_depths_in_a_gpx(tmp_path):
    point = '<trkpt lat="45.00{0}" lon="15"><ele>18{0}</ele>{1}</trkpt>'.format
    depth = "<extensions><g:TrackPointExtension><g:Depth>{}</g:Depth></g:TrackPointExtension></extensions>".format
    track = point(1, depth(2.5)) + point(2, "") + point(3, depth(4))
    path = tmp_path / "a.gpx"
    path.write_text(f'<?xml version="1.0"?><gpx version="1.1" xmlns:g="g"><trk><trkseg>{track}</trkseg></trk></gpx>')
    assert levels(read(path, depth=True)) == [-4, -2.5]
    assert levels(read(path, z_field="ele")) == [181, 182, 183]
    with pytest.raises(InputError, match="ele, Depth"):
        read(path)


def test_the_tag_ele_of_openstreetmap(tmp_path):
    nodes = "".join(f'<node id="{n + 1}" lat="45.00{n // 2}" lon="15.00{n % 2}"/>' for n in range(4))
    way = '<way id="{0}"><nd ref="{0}"/><nd ref="{1}"/><tag k="contour" v="elevation"/><tag k="ele" v="{2}"/></way>'
    (tmp_path / "a.osm").write_text(f'<osm version="0.6">{nodes}{way.format(1, 2, 100)}{way.format(3, 4, 110)}</osm>')
    assert levels(read(tmp_path / "a.osm")) == [100, 110]


def test_a_chart_gives_its_sea_floor(tmp_path):
    # GDAL tells a format by its content, so a GeoPackage with a chart's layers can stand in for one.
    path, lines = tmp_path / "a.gpkg", contours("VALDCO").assign(VALDCO=[0, 2, 5])
    lines.to_file(path, layer="DEPCNT")
    lines[:1].rename(columns={"VALDCO": "ELEVAT"}).to_file(path, layer="COALNE")
    soundings = shapely.multipoints([(500_010, 5_000_030, 9), (500_050, 5_000_001, -0.5)])
    geopandas.GeoSeries([soundings], crs=32633).to_file(path, layer="SOUNDG")
    geopandas.GeoDataFrame({"HEIGHT": [3, 4, 6]}, geometry=lines.centroid).to_file(path, layer="LIGHTS")
    chart = path.rename(tmp_path / "a.000")
    for options in ({}, {"depth": True}):
        found = read(chart, **options)
        heights = {layer.role: sorted(set(map(str, layer.xyz[:, 2]))) for layer in found.layers}
        assert heights == {"contours": ["-2.0", "-5.0", "0.0"], "shoreline": ["nan"], "points": ["-9.0", "0.5"]}
        assert not any(notice.warning for notice in found.notices)
    assert [layer.role for layer in read(Input(chart, role="shoreline")).layers] == ["shoreline"]


def test_a_charts_updates_belong_to_it(tmp_path):
    for suffix in ("000", "001", "002", "004"):
        (tmp_path / f"a.{suffix}").touch()
    assert [file.suffix for file in source_files(tmp_path / "a.000")] == [".000", ".001", ".002"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.dxf", b"AC1032\0\0\0", "DWG.*ODA"),
        ("a.e57", b"ASTM-E57\0", "E57.*PDAL"),
        ("a.txt", b"ply\nformat ascii 1.0\n1 2 3\n", "PLY.*CloudCompare"),
        ("a.obj", b"v 1 2 3\nv 4 5 6\n", "mesh.*DXF"),
        ("a.dgn", b"\xd0\xcf\x11\xe0\0", "V8.*DXF"),
        ("a.raw", b"*110001+0000000000000001 81..00+0000000000001000", "Leica GSI"),
        ("a.xml", b'<?xml version="1.0"?><!-- <kml> --><JOBFile/>', "<JOBFile>.*LandXML"),
        ("a.json", b'{"heights": [1, 2]}', "not GeoJSON"),
        ("a.geojson", b'var lines = {"type": "FeatureCollection"}', "JavaScript"),
        ("a.unknown", b"\x07\0\0\x01binary", "not one that is read"),
    ],
)
def test_a_sound_file_of_another_format_is_not_called_damaged(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message) as caught:
        read(tmp_path / name)
    assert "damaged" not in str(caught.value)
