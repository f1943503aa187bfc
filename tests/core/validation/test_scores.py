import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.validation.scores import score


def test_the_figures_of_known_errors():
    result = score(np.full(4, 100.0), np.array([103, 96, 100, 100.0]), np.array([2, 2, 0, 1.0]))
    assert (result.count, result.rmse, result.mae, result.max_error, result.bias) == (4, 2.5, 1.75, 4, -0.25)
    assert (result.p95, result.coverage) == (pytest.approx(3.85), 0.75)
    assert [result.figure(name) for name in ("rmse", "bias", "coverage")] == ["2.50", "-0.25", "75.0%"]


def test_no_error_map_gives_no_coverage():
    assert score(np.zeros(3), np.ones(3), np.full(3, np.nan)).coverage is None


@given(st.lists(st.floats(-1e4, 1e4, width=32), min_size=1, max_size=30))
def test_the_figures_are_in_order_and_read_back_from_their_text(errors):
    result = score(np.zeros(len(errors)), np.array(errors), np.ones(len(errors)))
    chain = np.array([abs(result.bias), result.mae, result.rmse, result.max_error])
    assert (np.diff(chain) >= -1e-9).all()
    assert float(result.figure("rmse")) == pytest.approx(result.rmse, rel=0.006, abs=1e-6)
