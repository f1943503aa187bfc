import numpy as np
import pytest

from rbfpu_gis.core.ingest.heights import parse_numbers
from rbfpu_gis.errors import InputError


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["12.5", " 7 ", "+3", "1e2", "1.5D+02"], [12.5, 7, 3, 100, 150]),
        (["12,5", "1,234"], [12.5, 1.234]),
        (["1,234.5", "1,234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["1.234,5", "1.234", "950"], [1234.5, 1234, 950]),
        (["1 234,5", "1\u00a0234", "1'234.5"], [1234.5, 1234, 1234.5]),
        (["120 m", "120m", "35.5 ft", "35'", "'12"], [120, 120, 35.5, 35, 12]),
        (["\u22124.5", "4.5-", "\uff11\uff12"], [-4.5, -4.5, 12]),
        (["1.234", "0,125"], [1234, 0.125]),
        (["1.234"], [1.234]),
    ],
)
def test_written_forms(texts, expected):
    assert parse_numbers(texts, "z").tolist() == expected


def test_what_is_no_number_is_nan_and_never_zero():
    assert np.isnan(parse_numbers(["", "n/a", None, "1.2.3", "1_0", "12 apples", True, "10-20"], "z")).all()


@pytest.mark.parametrize(("decimal", "expected"), [("point", 1234), ("comma", 1.234)])
def test_a_mark_that_may_be_either_needs_the_option(decimal, expected):
    with pytest.raises(InputError, match=r"1,234.*--decimal"):
        parse_numbers(["950", "1,234"], "z")
    assert parse_numbers(["950", "1,234"], "z", decimal).tolist() == [950, expected]


def test_brackets_are_refused():
    with pytest.raises(InputError, match="brackets"):
        parse_numbers(["3.5", "(2.5)"], "z")
