import numpy as np
import pytest

from rbfpu_gis.core.ingest.heights.numerals import find_sentinels


@pytest.mark.parametrize("code", [-9999, -999, -32768, 9999, 999, -99, float(np.float32(-999.9)), -3.4e38, 1.70141e38])
def test_codes_are_found(code):
    assert find_sentinels(np.array([10, 20, code, np.nan, 30])).tolist() == [False, False, True, False, False]


@pytest.mark.parametrize("values", [[-20, -999, -4000], [940, 970, 999], [100, 400, 700, 999], [-9900, -9999], [999]])
def test_a_code_among_the_heights_is_a_height(values):
    assert not find_sentinels(np.array(values, dtype=float)).any()


def test_a_code_among_the_heights_shows_by_its_count():
    values = np.concatenate([np.linspace(-3000.5, -10.5, 500), np.full(40, -999.0)])
    assert np.flatnonzero(find_sentinels(values)).tolist() == list(range(500, 540))


def test_the_users_own_code():
    assert find_sentinels(np.array([0.0, 5, -1]), [0, -1]).tolist() == [True, False, True]
