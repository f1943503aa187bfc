import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpu_gis.io.read.table.rows import parse_decimals


@pytest.mark.parametrize("decimals", [0, 1, 4, 8])
def test_the_floats_are_those_of_a_general_parser(decimals):
    values = np.random.default_rng(0).normal(0, [1, 1e3, 1e6], (2000, 3))
    rows = [[f"{value:.{decimals}f}" for value in row] for row in values]
    text = "\n".join(map(";".join, rows)).replace(".", ",")
    assert parse_decimals(text, ";", ",").tolist() == [list(map(float, row)) for row in rows]


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from(["1", "07", "2.5", "-3.25", "-", ".", "", "1-2", "1.2.3", "1 2", "9" * 17, "e"]), max_size=3
    )
)
def test_a_row_is_read_right_or_left_to_others(cells):
    values = parse_decimals("1.5,2\n" + ",".join(cells), ",", ".")
    assert values is None or values.tolist() == [[1.5, 2], list(map(float, cells))]
