import threading
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis import make_dem
from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.core.options.inputs import InputOptions
from rbfpu_gis.errors import InputError
from rbfpu_gis.io.read.inputs import read_inputs
from rbfpu_gis.io.read.table import rows, text
from rbfpu_gis.io.read.table.points import read_points

PLAIN = "\n".join(f"{n}.5 {n % 7}.25 {n % 5}.125" for n in range(30))
BLOCKS = [PLAIN, "1,5 2,5 3,5", "# 1.5 2.5 3.5", "", "station angle distance", "x y z", "4 5 n/a", "1 2 3 4", "y x z"]


def outcome(blocks, threads):
    try:
        layer, _ = read_points("table", [f"x y z\n{PLAIN}", *blocks], InputOptions(threads=threads))
    except InputError as error:
        return str(error)
    return layer.raw.xyz.tobytes(), layer.raw.ids.tolist(), [notice.message for notice in layer.notices]


@given(st.lists(st.one_of(st.just(PLAIN), st.sampled_from(BLOCKS)), max_size=20))
def test_threads_give_the_values_and_messages_of_the_general_parser(blocks):
    with mock.patch.object(rows, "parse_decimals", return_value=None):
        expected = outcome(blocks, 1)
    assert outcome(blocks, 3) == expected


@pytest.mark.parametrize(("first", "reported"), [("1 2 3 4\n", "line 302 has 4 values"), ("", "binary data")])
def test_the_first_fault_is_reported_although_threads_read_ahead(tmp_path, monkeypatch, first, reported):
    monkeypatch.setattr(text, "BLOCK", 2000)
    path = tmp_path / "points.xyz"
    path.write_text("x y z\n" + f"{PLAIN}\n" * 10 + first + f"{PLAIN}\n" * 10 + "\0\n")
    with pytest.raises(InputError, match=reported):
        read_inputs(path, ReadOptions(), threads=4)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_job_parses_on_its_own_threads(tmp_path, monkeypatch, threads):
    path, used, parse = tmp_path / "points.xyz", set(), rows.parse_decimals
    path.write_text(f"{PLAIN}\n")
    monkeypatch.setattr(rows, "parse_decimals", lambda *given: used.add(threading.current_thread()) or parse(*given))
    make_dem(path, source_crs="local", resolution=2, threads=threads)
    assert (used == {threading.current_thread()}) == (threads == 1)
