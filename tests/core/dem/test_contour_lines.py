import numpy as np
import pytest
from contourpy import contour_generator
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpu_gis.core.dem.contour_lines import choose_interval, trace_contours
from rbfpu_gis.core.geometry.grid import Grid
from rbfpu_gis.core.runtime.errors import LimitError
from rbfpu_gis.core.runtime.feedback import SILENT


def traced(z, interval, tile):
    grid = Grid(0, len(z), 1, z.shape[1], len(z))
    batches = trace_contours(grid, lambda window: z[window.slices], interval, contour_generator, SILENT, tile)
    return [row for batch in batches for row in zip(batch["height"], batch["is_index"], batch["line"], strict=True)]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(1, 14), st.integers(1, 14), st.integers(1, 6), st.booleans())
def test_tiles_leave_no_trace_even_with_holes_and_heights_on_the_levels(seed, rows, cols, tile, on_levels):
    random = np.random.default_rng(seed)
    z = random.uniform(-3, 3, (rows, cols))
    z = np.where(random.random(z.shape) < 0.1, np.nan, z.round() if on_levels else z)

    def described(lines):
        return sorted(
            (height, len(xy), (xy[0] == xy[-1]).all(), *np.sort(xy[1:, 0] + np.pi * xy[1:, 1]).round(4))
            for height, _, xy in lines
        )

    assert described(traced(z, 1, tile)) == described(traced(z, 1, 100))


def test_a_cone_has_one_clockwise_ring_at_each_level():
    x, y = np.meshgrid(np.arange(41) - 20, np.arange(41) - 20)
    lines = sorted(traced(np.maximum(1 - np.hypot(x, y) / 20, 0.05), 0.1, 7), key=lambda line: line[0])
    assert [(height, bold) for height, bold, _ in lines] == [(level / 10, level == 5) for level in range(1, 10)]
    for height, _, xy in lines:
        x, y = (xy - 20.5).T
        assert (xy[0] == xy[-1]).all() and (x[:-1] * y[1:] - x[1:] * y[:-1]).sum() < 0
        np.testing.assert_allclose(np.hypot(x, y), 20 * (1 - height), atol=0.07)


@pytest.mark.parametrize(("relief", "interval"), [(0, 1), (1, 0.05), (40, 1), (41, 2), (390, 10), (1500, 50)])
def test_the_default_interval_is_round(relief, interval):
    assert choose_interval(None, -5, relief - 5) == interval


def test_an_interval_that_would_fill_the_disk_is_refused():
    with pytest.raises(LimitError, match=r"--interval of 0\.001 gives 1e\+05 levels"):
        choose_interval(0.001, 0, 100)
