import numpy as np

from rbfpu_gis.core.constraints.cliffs import smoothed_throw
from rbfpu_gis.core.geometry.lines import Lines

ALONG = np.arange(40) + 0.5
STATIONS = Lines.of_sizes(np.column_stack([ALONG, 0 * ALONG, 0 * ALONG]), np.array([40]), np.array([0]))
TIPS = np.array([(0.0, 0.0), (40.0, 0.0)])
THROW = 20 * np.sin(np.pi * ALONG / 40)


def test_a_fault_s_throw_is_predicted_better_than_it_was_measured():
    ground, *errors = np.random.default_rng(0).normal(0, [[8], [1], [1]], (3, 40))
    z = np.array([ground + THROW, ground]) + errors
    throw, variance = smoothed_throw(STATIONS, z, np.full(40, 2.0), TIPS)
    assert np.std(throw - THROW) < 0.6 * np.std(z[0] - z[1] - THROW)
    assert np.mean(np.abs(throw - THROW) < 2 * np.sqrt(variance)) > 0.85


def test_unrelated_sides_learn_nothing_from_each_other():
    z = np.random.default_rng(0).normal(0, 8, (2, 40)) + np.array([THROW, 0 * THROW])
    assert np.isnan(smoothed_throw(STATIONS, z, np.full(40, 2.0), TIPS)).all()
