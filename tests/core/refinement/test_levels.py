import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.refinement.levels import MAX_LIFT, MAX_STEEPENING, Levels, shift

LIFTS, STEEPENINGS = st.floats(-MAX_LIFT, MAX_LIFT), st.floats(-MAX_STEEPENING, MAX_STEEPENING)


@given(LIFTS, STEEPENINGS)
def test_a_height_stays_in_its_band_and_a_contour_stays_put(lift, steepening):
    place = np.linspace(0, 1, 2001)
    moved = place + shift(place, lift, steepening)
    assert (moved[1:-1] > 0).all() and (moved[1:-1] < 1).all()
    np.testing.assert_allclose(moved[[0, -1]], [0, 1], atol=1e-12)


@given(LIFTS, STEEPENINGS)
def test_there_is_no_crease_at_a_contour_between_bands_of_different_sizes(lift, steepening):
    z = 10 + np.array([-1e-2, 0, 1e-2])
    place, size = Levels.of(np.array([0, 10, 14.0])).locate(z)
    np.testing.assert_allclose(np.diff(z + size * shift(place, lift, steepening)) / 1e-2, 1 + steepening, atol=0.05)


def test_places_in_uneven_bands_and_beyond_them():
    place, size = Levels.of(np.array([20, 0, 10, 22, 10.0])).locate(np.array([-50, -5, 2.5, 21, 27, 99, np.nan]))
    np.testing.assert_array_equal(place, [0, 0.5, 0.25, 0.5, 0.5, 1, np.nan])
    assert size[:-1].tolist() == [10, 10, 10, 2, 10, 10]
