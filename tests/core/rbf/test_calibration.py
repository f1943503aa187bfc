import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.options import MethodOptions
from rbfpu_gis.core.rbf.calibration import Probes, choose_probes
from rbfpu_gis.core.rbf.interpolant import Interpolant
from rbfpu_gis.core.rbf.targets import Scattered
from rbfpu_gis.core.runtime.arrays import bounding_box


@given(st.integers(0, 10**6), st.integers(1, 600), st.integers(1, 5))
def test_the_probes_of_the_parts_hold_those_of_the_whole(seed, count, parts):
    xy = np.random.default_rng(seed).normal(size=(count, 2))
    by_parts = np.concatenate([choose_probes(part) for part in np.array_split(xy[::-1], parts)])
    np.testing.assert_array_equal(choose_probes(by_parts), choose_probes(xy))


def test_a_position_that_is_repeated_is_one_probe():
    xy = np.random.default_rng(0).random((500, 2))
    np.testing.assert_array_equal(choose_probes(np.repeat(xy, 50, axis=0)), choose_probes(xy))


@given(st.integers(0, 10**6))
def test_large_data_sets_share_their_small_cells_wherever_they_end(seed):
    low = np.random.default_rng(seed).uniform(-1e6, 1e6, (2, 2))
    boxes = [np.array([corner, corner + size]) for corner, size in zip(low, ((900, 400), (7000, 30)), strict=True)]
    (one, length), (other, _) = cubes = [Probes(box, box).cube() for box in boxes]
    for box, (origin, side) in zip(boxes, cubes, strict=True):
        assert (origin <= box[0]).all() and (box[1] <= origin + side).all()
    cells = (other - one) / (length / 16)
    np.testing.assert_allclose(cells, np.round(cells), atol=1e-6)


def test_a_part_of_the_data_gives_the_surface_of_the_whole_with_its_calibration():
    rng = np.random.default_rng(0)
    xy, targets = rng.uniform(0, 100, (8000, 2)), Scattered(rng.uniform(15, 25, (200, 2)))
    z = 9 * np.sin(xy[:, 0] / 6) * np.cos(xy[:, 1] / 9) + xy[:, 0] + rng.normal(0, 0.1, len(xy))
    whole = Interpolant(xy, z, MethodOptions(), shared=Probes(choose_probes(xy), bounding_box(xy)))
    near, expected = xy.max(axis=1) < 60, np.array(next(whole.evaluate([targets], True)))
    # A point beyond the whole makes the part's cube grow.
    xy, z = np.vstack([xy[near], (-900, 700)]), np.append(z[near], 0)
    alone, part = (
        np.array(next(Interpolant(xy, z, MethodOptions(), shared=shared).evaluate([targets], True)))
        for shared in (None, whole.calibration())
    )
    assert np.abs(alone - expected).max() > 0.01
    np.testing.assert_allclose(part, expected, atol=1e-3)
