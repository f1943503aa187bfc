import numba
import numpy as np
import pytest

from rbfpu_gis.core.rbf.backend.simd import LANES, load, store


@pytest.mark.parametrize(
    ("function", "arguments", "tolerance"),
    [
        (np.log2, np.concatenate([np.geomspace(1e-40, 1e6, 4000), np.linspace(0.5, 2, 4000)]), 7e-16),
        (np.exp2, np.concatenate([np.linspace(-100, 100, 4000), np.linspace(-1, 1, 4000)]), 5e-16),
        (np.exp, np.linspace(-4, 0, 4000), 1e-15),
    ],
)
def test_the_functions_of_vectors_are_right_to_round_off(function, arguments, tolerance):
    @numba.njit
    def apply(values):
        for index in range(len(values) // LANES):
            store(values, index, function(load(values, index)))
        return values

    np.testing.assert_allclose(apply(arguments.copy()), function(arguments), rtol=tolerance)
