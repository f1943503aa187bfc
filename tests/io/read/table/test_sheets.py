import openpyxl
import pytest

from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.errors import InputError
from rbfpu_gis.io.read.inputs import read_inputs


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheets = {
        "Day 1": [["Survey"], [], [None, "N", "E", "RL"], [None, 2000, 1000, 1.234], [None, "2010,5", 1010, "2,5"]],
        "Day 2": [["x", "y", "z"], [1020, 2020, 3], [1030, 2030, None]],
        "Statistics": [[1, 2, 3]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "survey.xlsx")
    return tmp_path / "survey.xlsx"


def test_every_sheet_of_points_is_read(workbook):
    inputs = read_inputs(workbook, ReadOptions())
    first, second = inputs.layers
    assert first.xyz.tolist() == [[1000, 2000, 1.234], [1010, 2010.5, 2.5]]
    assert (first.ids.tolist(), second.ids.tolist()) == ([4, 5], [2])
    assert any("Statistics" in notice.message and notice.warning for notice in inputs.notices)


def test_a_sheet_by_name(workbook):
    assert [len(layer.xyz) for layer in read_inputs(workbook, ReadOptions(layer="day 2")).layers] == [1]
    with pytest.raises(InputError, match="Day 1, Day 2"):
        read_inputs(workbook, ReadOptions(layer="Day 3"))


def test_a_workbook_that_is_cut_short(workbook):
    workbook.write_bytes(workbook.read_bytes()[:-200])
    with pytest.raises(InputError, match="cut short"):
        read_inputs(workbook, ReadOptions())
