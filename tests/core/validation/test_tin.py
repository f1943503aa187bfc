import numpy as np
import pytest

from rbfpu_gis import InputError
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.validation.accuracy import tin_heights


def test_a_tin_is_linear_inside_averages_repeats_and_is_nan_outside():
    corner = np.array([5e5, 6e6, 0])
    xyz = corner + np.array([[0, 0, 0], [1, 0, 1], [1, 0, 3], [0, 1, 4]])
    z = tin_heights([Features("a", xyz, np.arange(4))], corner[:2] + np.array([[0.25, 0.5], [1, 1]]))
    assert z == pytest.approx([2.5, np.nan], nan_ok=True)


def test_points_in_a_line_are_refused():
    with pytest.raises(InputError, match="not in a line"):
        tin_heights([Features("a", np.arange(12.0).reshape(4, 3), np.arange(4))], np.zeros((1, 2)))
