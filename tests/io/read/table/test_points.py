"""Properties of the table reader: no traceback on any text, and no misread of any table."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpu_gis.core.options.inputs import InputOptions
from rbfpu_gis.errors import InputError, RbfpuError
from rbfpu_gis.io.read.inputs import read_inputs
from rbfpu_gis.io.read.table.points import read_points

TOKENS = [
    *'0123456789.,;|\t \n"#-+e°N()\u00a0²\r',
    "x",
    "y",
    "z",
    "lat",
    "1.5",
    "1,234",
    "\n1 2 3\n",
    "\n1,2,3",
    "1e999",
]
#: For each way of writing numbers: the thousands mark and the decimal mark.
MARKS = [("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("\u00a0", ","), ("'", ".")]
NAMES = [("x", "y", "z"), ("Easting (m)", "Northing (m)", "RL"), ("E", "N", "ELEV_FT")]


@st.composite
def tables(draw):
    """The lines of a table, the points in it, and whether it can only be read one way."""
    decimals = draw(st.integers(0, 4))
    limits = [draw(st.sampled_from([500, 5000, 5_000_000])) for _ in "xy"] + [draw(st.sampled_from([50, 5000]))]
    row = st.tuples(*(st.integers(-limit * 10**decimals, limit * 10**decimals) for limit in limits))
    points = np.array(draw(st.lists(row, min_size=3, max_size=12))) / 10**decimals
    separator = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]))
    thousands, point = draw(st.sampled_from(MARKS))
    has_header = draw(st.booleans())
    order = draw(st.permutations([0, 1, 2, 3, 4])) if has_header else [0, 1, 2]
    names = [*draw(st.sampled_from(NAMES)), "id", "note"]
    rows = [names] if has_header else []
    for number, values in enumerate(points):
        cells = [f"{value:,.{decimals}f}".translate({44: thousands, 46: point}) for value in values]
        rows.append([*cells, str(number), draw(st.sampled_from(["TP", "top of bank", "a,b;c", "12 m"]))])
    always = draw(st.booleans())
    lines = draw(st.lists(st.sampled_from(["", "Survey of 12 May 2024", "# 1 2 3"]), max_size=2))
    for cells in rows:
        lines.append(
            separator.join(f'"{cells[at]}"' if always or separator[0] in cells[at] else cells[at] for at in order)
        )
        lines += draw(st.lists(st.sampled_from(["", "# remark"]), max_size=1))
    # With no other hint, 1.234 is a decimal number: a table of whole numbers with points in them needs --decimal.
    options = InputOptions(decimal="comma" if thousands == "." and decimals == 0 else None)
    return "\n".join(lines), points, options, decimals not in (0, 3) or (thousands, point) == ("", ".")


@settings(max_examples=300)
@given(tables())
def test_a_table_is_read_right_or_refused(table):
    text, points, options, is_plain = table
    try:
        layer, _ = read_points("table", [text], options)
    except InputError as error:
        assert "--" in str(error)
        assert not is_plain
    else:
        assert layer.raw.xyz.tolist() == points.tolist()


@settings(max_examples=300)
@given(
    content=st.binary(max_size=60) | st.lists(st.sampled_from(TOKENS), max_size=60).map("".join).map(str.encode),
    options=st.sampled_from([{}, {"columns": "pnezd"}, {"where": "z > 1"}, {"source_crs": 4326}]),
)
def test_any_text_gives_finite_points_or_a_message(tmp_path, content, options):
    path = tmp_path / "any.txt"
    path.write_bytes(content)
    try:
        layers = read_inputs(path, InputOptions(**options)).layers
    except RbfpuError as error:
        assert "any.txt" in str(error) or "--crs" in str(error)
    else:
        assert all(len(layer.xyz) and np.isfinite(layer.xyz).all() for layer in layers)
