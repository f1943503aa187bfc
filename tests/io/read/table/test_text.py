import gzip

import numpy as np
import pytest

from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.errors import InputError
from rbfpu_gis.io.read.inputs import read_inputs
from rbfpu_gis.io.read.table import text
from rbfpu_gis.io.read.table.rows import RowParser

POINTS = [[1000.5, 2000.25, 10.5], [1010.5, 2005.25, 11.5], [1020.5, 2015.25, -12.5]]
CLEAN = "1000.5,2000.25,10.5\n1010.5,2005.25,11.5\n1020.5,2015.25,-12.5\n"
SPACED = CLEAN.replace(",", " ")


def each(template):
    return "".join(template.format(x=x, y=y, z=z, n=n + 1) + "\n" for n, (x, y, z) in enumerate(POINTS))


@pytest.fixture
def read(tmp_path):
    def read(content, name="points.txt", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_inputs(path, ReadOptions(**options))

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r") + "\x1a",
        each("  {x}\t {y}   {z}"),
        each("{x}\t\t{y}\t{z}").replace("\t\t2005", "\t2005"),
        each("{x}, {y}, {z},"),
        each("{x} {y} {z}").replace(".", ","),
        each('"{x}";"{y}";"{z} m"').replace(".", ","),
        each('"{x:,}","{y:,}",{z}'),
        each("{x:,} {y:,} {z}").replace(",", "\u00a0").encode("cp1252"),
        each("{x} {y} {z} top of bank"),
        "Job 12 of 2024, day 3\n\n# a remark 1 2 3\n" + SPACED + "\nEnd of file\n",
        "3\n" + SPACED,
        "3 3 16\n" + SPACED,
        "sep=;\nY;X;Z\n" + each("{y};{x};{z}"),
        "X,Y,Z,elev\n" + each("{x},{y},0,{z}"),
        "//Y,X,Z\n" + each("{y},{x},{z}"),
        "# northing easting elev\n" + each("{y} {x} {z}"),
        "#,N,E,RL\n" + each("{n},{y},{x},{z}"),
        "Point No Northing (m) Easting (m) Elevation (m) Code\n" + each("{n} {y} {x} {z} top of bank"),
        "X (northing),Y (easting),H\n" + each("{y},{x},{z}"),
        "id,north,east,elev,elev_error\n,m,m,m,m\n" + each("{n},{y},{x},{z},0.1"),
        "note,x,y,z\n" + each('"two\nlines, 1,2,3",{x},{y},{z}'),
        "x,y,z,note\n" + each('{x},{y},{z},12" pipe'),
        "id,x,y,z\n" + each("{n},{x},{y},{z}") + "# 3 points\nid,x,y,z\nTotal,3\n",
        "Rechtswert;Hochwert;Höhe;Nr\n".encode("cp1252") + each("{x};{y};{z};{n}").encode(),
        *(("x,y,z\n" + CLEAN).encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=lambda content: ascii(content[:25]),
)
def test_forms_of_one_table(read, content):
    inputs = read(content)
    assert inputs.layers[0].xyz.tolist() == POINTS
    assert not [notice for notice in inputs.notices if notice.warning]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (each("{n},{y},{x},{z},TP"), {"columns": "pnezd"}, "--columns"),
        (each("P{n},{x},{y},{z}"), {"columns": "PENZD"}, "--columns"),
        (each("{z};{n};{x};{y}"), {"columns": "3,4,1"}, "--columns"),
        ("a,b,c,d\n" + each("{y},{n},{x},{z}"), {"columns": "C,A,D"}, "a, b, c, d"),
        ("x,y,top,bottom\n" + each("{x},{y},{n},{z}"), {"z_field": "Bottom"}, "--z-field"),
        ("x,y,elev,depth\n" + each("{x},{y},{z},{n}"), {"z_field": "elev"}, "--z-field"),
        (
            ("x,y,a,수심값\n" + each("{x},{y},{n},{z}")).encode("cp949"),
            {"encoding": "cp949", "z_field": "수심값"},
            "--encoding",
        ),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options).layers[0].xyz.tolist() == POINTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n1,2\n3,4\n", "three numbers"),
        ("x,y,z\n" + CLEAN.replace(".", ","), "within numbers"),
        (CLEAN + "1,030.5,2020.25,13\n", "line 4"),
        (CLEAN + "1030.5,20", "cut short"),
        (CLEAN * 10 + "1030.5,2020.25,1", "cut short"),
        (CLEAN + "\0" * 9, "damaged"),
        (gzip.compress(CLEAN.encode() * 50, mtime=0)[:-12], "cut short"),
        ("ncols 3\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3\n", "raster"),
        ("1,500000,5000000\n2,500010,5000020\n3,500030,5000010\n", "no heights"),
        ("x;y;z\n10;20;950\n20;30;1,050\n", "--decimal"),
        ("x;y;z\n10,5;20,5;950\n20,5;30,5;1.050\n", "--decimal"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("row", ["1,2,", "1,2,NaN", "1,2,-9999", "3.4e38,2,5", "#REF!,2,3", "about 1,2,3", "1,2"])
@pytest.mark.parametrize("at", [0, 2])
def test_a_row_with_a_gap_is_counted(read, row, at):
    lines = CLEAN.splitlines()
    lines.insert(at, row)
    inputs = read("\n".join(lines) + "\n")
    assert inputs.layers[0].xyz.tolist() == POINTS
    assert at + 1 not in inputs.layers[0].ids
    assert [notice.count for notice in inputs.notices if notice.code == "skipped"] == [1]


def test_a_missing_cell_between_spaces_does_not_shift_the_others(read):
    inputs = read("x y z quality\n" + each("{x} {y} {z} 4") + "1030 2020 4\n")
    assert inputs.layers[0].xyz.tolist() == POINTS


def test_three_decimals_behind_a_comma(read):
    assert read("636,960\t114,930\t912,345\n" * 2).layers[0].xyz[0].tolist() == [636.96, 114.93, 912.345]


def test_rows_keep_their_line_numbers_across_blocks(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 2000)
    lines = ["x y z", *(f"{n} {n % 7} {n / 2}" if n % 301 else "# remark" for n in range(2, 2000))]
    (layer,) = read("\n".join(lines) + "\n").layers
    assert layer.ids.tolist() == layer.xyz[:, 0].tolist() == [n for n in range(2, 2000) if n % 301]


def test_points_go_by_their_own_numbers(read):
    (layer,) = read(each("10{n},{y},{x},{z},TP"), columns="pnezd").layers
    assert (layer.id_label, layer.ids.tolist()) == ("point", [101, 102, 103])


def test_an_order_of_three_is_about_the_named_coordinates(read):
    assert read("id,x,y,z\n" + each("{n},{y},{x},{z}"), columns="yxz").layers[0].xyz.tolist() == POINTS


def test_degrees_minutes_and_seconds(read):
    angles = read("lat;lon;z\n49°30'36\"N;93°15'W;1\n49 30 00.0 N;W93.5;2\n")
    plain = read("lat;lon;z\n49.51;-93.25;1\n49.5;-93.5;2\n")
    assert angles.crs.to_epsg() == 32615
    np.testing.assert_allclose(angles.layers[0].xyz, plain.layers[0].xyz, atol=1e-6, rtol=0)


def test_degrees_west_and_south_by_their_header(read):
    assert read("Lat (°S),Longitude W,z\n33.5,70.6,1\n").crs.to_epsg() == 32719


def test_heights_that_start_late(read):
    assert read("x,y,depth\n" + "500,600,\n" * 400 + CLEAN).layers[0].xyz.tolist() == POINTS


def test_where(read):
    content = "x,y,z,Code\n" + each("{x},{y},{z},G{n}") + "1,2,3,TREE\n"
    assert read(content, where="code <> 'TREE' AND z > 0").layers[0].xyz.tolist() == POINTS[:2]
    with pytest.raises(InputError, match="Code"):
        read(content, where="kind = 1")
    with pytest.raises(InputError, match="matches nothing"):
        read(content, where="z > 99")


def test_a_scanners_pts(read):
    assert read("3\n" + each("{x} {y} {z} -5 1 2 3"), "scan.pts").layers[0].xyz.tolist() == POINTS
    with pytest.raises(InputError, match="cut short"):
        read("9\n" + SPACED, "scan.pts")


def test_a_column_of_wkt(read):
    (layer,) = read('WKT,elev\n"LINESTRING (0 0, 500 5)",10\n"LINESTRING (0 9, 500 15)",20\n', "lines.csv").layers
    assert layer.xyz[:, 2].tolist() == [10, 10, 20, 20]


@pytest.mark.parametrize(
    ("row", "gap"),
    [("{},{},{}", "{},{},"), (" {}\t{}  {}", "{} {} NA"), ("{}; {}; {};oak", "{};{};-;elm")],
)
def test_gaps_all_through_a_table_leave_the_other_rows_to_numpy(read, monkeypatch, row, gap):
    xyz, slow, original = np.random.default_rng(0).uniform(100, 900, (1000, 3)).round(2), [], RowParser._cell_by_cell
    monkeypatch.setattr(RowParser, "_cell_by_cell", lambda *given: slow.extend(given[2]) or original(*given))
    is_gap = np.arange(1, 1001) % 20 == 0
    (layer,) = read("".join((gap if odd else row).format(*p) + "\n" for p, odd in zip(xyz, is_gap, strict=True))).layers
    assert layer.xyz.tolist() == xyz[~is_gap].tolist()
    assert layer.ids.tolist() == (np.flatnonzero(~is_gap) + 1).tolist()
    assert slow == list(range(20, 1001, 20))
