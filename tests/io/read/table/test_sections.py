"""Every line of a table is used or counted, and only points are used."""

import tempfile
from pathlib import Path
from unittest import mock

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.errors import InputError
from rbfpu_gis.io.read.inputs import read_inputs
from rbfpu_gis.io.read.table import text

HEADER, OTHER = ["Name", "E", "N", "H"], ["ID", "Hz", "V", "SD"]
NAMES = ["P", "Total Station", "Mean High Water", "Summit", "Averaged", "Sum_2", "#12"]
KINDS = [*NAMES, "gap", "comment", "commented out", "total", "text", "blank", "header", "other header"]


def point(n):
    return [1000.5 + n, 2000.25 + n * 7 % 11, 10.5 + n / 4]


def rows(start, stop, template="P{n} {x} {y} {z}"):
    return "".join(template.format(n=n, **dict(zip("xyz", point(n), strict=True))) + "\n" for n in range(start, stop))


def read(content, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.txt" if isinstance(content, str) else "a.xlsx")
        if isinstance(content, str):
            path.write_text(content)
        else:
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(path)
        return read_inputs(path, ReadOptions(**options))


def counted(inputs, warnings_only=False):
    return sum(notice.count for notice in inputs.notices if notice.warning or not warnings_only)


@settings(max_examples=150)
@given(st.lists(st.sampled_from(KINDS), max_size=30), st.sampled_from([",", ";", "\t", "  ", None]), st.booleans())
def test_every_line_is_used_or_counted(kinds, separator, small_blocks):
    table, points, lost_rows, is_other = [["Survey of the site"], HEADER], [], 0, False
    for n, kind in enumerate(["P"] * 6 + kinds):
        is_other = {"header": False, "other header": True}.get(kind, is_other)
        name = f"P{n}" if kind == "P" else f'"{kind}"' if separator == "  " and " " in kind else kind
        table.append(
            {
                "gap": [f"P{n}", *point(n)[:2], "n/a"],
                "comment": ["# checked on day 2"],
                "commented out": [f"#P{n}", *point(n)],
                "total": ["Mean", *point(n)],
                "text": ["After lunch"],
                "blank": [],
                "header": HEADER,
                "other header": OTHER,
            }.get(kind, [name, *point(n)])
        )
        points += [point(n)] if kind in NAMES and not is_other else []
        lost_rows += kind in ("gap", "commented out", "total") or (kind in NAMES and is_other)
    content = table if separator is None else "".join(separator.join(map(str, row)) + "\n" for row in table)
    blocks = (200, 9) if small_blocks else (text.BLOCK, text.BLOCK_ROWS)
    with mock.patch.object(text, "BLOCK", blocks[0]), mock.patch.object(text, "BLOCK_ROWS", blocks[1]):
        inputs = read(content)
    assert inputs.layers[0].xyz.tolist() == points
    assert counted(inputs, warnings_only=True) == lost_rows
    assert len(inputs.layers[0].xyz) + counted(inputs) == sum(map(bool, table)) - 1


@pytest.mark.parametrize(
    "header", ["ID  Hz  V  SD", "Station Angle Zenith Distance", "Pt No Hz Angle V Angle Slope Dist HT"]
)
@pytest.mark.parametrize("comes_first", [False, True])
def test_observations_are_not_coordinates(header, comes_first):
    observed = f"Observations\n{header}\n" + rows(0, 9, "P{n} 12{n}.5 90.{n} 1{n}.25" + " 1.5" * header.endswith("HT"))
    parts = ["Coordinates\nID  E  N  H\n" + rows(start, start + 5) for start in (0, 5)]
    inputs = read(observed + "".join(parts) if comes_first else observed.join(parts))
    assert inputs.layers[0].xyz.tolist() == [point(n) for n in range(10)]
    assert counted(inputs, warnings_only=True) == 9


@pytest.mark.parametrize("line", ["Second day of work", "Name X Y Z", "# ID east north elev", "m m m m"])
def test_a_title_or_an_equivalent_header_changes_nothing(line):
    inputs = read("ID E N H\n" + rows(0, 5) + line + "\n" + rows(5, 10))
    assert inputs.layers[0].xyz.tolist() == [point(n) for n in range(10)] and not counted(inputs, warnings_only=True)


@pytest.mark.parametrize("second", ["id,north,east,elev_m", "id,east,north,depth", "id,x,y,elev_ft", "id,lon,lat,elev"])
def test_a_second_header_with_other_coordinates_is_refused(second):
    body = rows(0, 5, "P{n},{x},{y},{z}")
    with pytest.raises(InputError, match=f"line 7 is a second header, '{second}'"):
        read(f"id,east,north,elev_m\n{body}{second}\n{body}")


def test_a_hash_is_part_of_a_name_only_where_points_have_names():
    assert len(read("id,x,y,z\n" + rows(0, 6, "#{n},{x},{y},{z}")).layers[0].xyz) == 6
    inputs = read("id,x,y,z\n" + rows(0, 4, "#{n},{x},{y},{z}") + rows(4, 7, "{n},{x},{y},{z}"))
    assert inputs.layers[0].ids.tolist() == [6, 7, 8] and counted(inputs, warnings_only=True) == 4


def test_ditto_marks_do_not_join_rows():
    assert len(read("x,y,z,note\n" + rows(0, 6, '{x},{y},{z},"')).layers[0].xyz) == 6


def test_rows_that_a_condition_leaves_out_are_counted():
    inputs = read("id x y z\n" + rows(0, 10), where="z > 11.1")
    assert (len(inputs.layers[0].xyz), counted(inputs)) == (7, 3)


def test_a_header_of_observations_counts_even_as_a_comment():
    inputs = read("ID E N H\n" + rows(0, 5) + "# ID Hz V SD\n" + rows(5, 9))
    assert (len(inputs.layers[0].xyz), counted(inputs, warnings_only=True)) == (5, 4)


@pytest.mark.parametrize("line", ["P7,lost,flooded,no fix", "Day 2,morning,north bank,dry"])
def test_a_row_of_words_is_no_header(line):
    body = rows(0, 5, "P{n},{x},{y},{z}")
    assert len(read(f"id,x,y,z\n{body}{line}\n{body}").layers[0].xyz) == 10


def test_a_table_of_nothing_but_remarks_says_so():
    with pytest.raises(InputError, match="marked as a remark or a total, such as line 2"):
        read("id,x,y,z\n" + rows(0, 5, "Mean,{x},{y},{z}"))
