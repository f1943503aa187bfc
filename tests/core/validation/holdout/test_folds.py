import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.geometry.features import Features, densified, line_lengths
from rbfpu_gis.core.validation.holdout.schemes import evenly_spaced, without_vertices

vertex = st.tuples(*[st.integers(-50, 50)] * 3)
some_lines = st.lists(st.lists(vertex, min_size=2, max_size=6), min_size=1, max_size=5)


def layer_of(lines):
    offsets = np.cumsum([0, *map(len, lines)])
    return Features("lines", np.concatenate(lines).astype(float), 10 + np.arange(len(lines)), offsets)


@given(some_lines, st.floats(0.5, 200))
def test_densifying_keeps_the_lines_and_bounds_their_segments(lines, step):
    layer = layer_of(lines)
    dense = densified(layer, step)
    assert line_lengths(dense) == pytest.approx(line_lengths(layer))
    for line, part in zip(lines, np.split(dense.xyz, dense.offsets[1:-1]), strict=True):
        assert (tuple(part[0]), tuple(part[-1])) == (line[0], line[-1])
        assert np.hypot(*np.diff(part[:, :2], axis=0).T).max() <= step * (1 + 1e-9)


def test_spaced_points_follow_the_length_and_not_the_vertices():
    layer = layer_of([[(0, 0, 5), (1, 0, 5), (1, 0, 5), (2, 0, 5), (8, 0, 5)], [(0, 3, 0), (0, 7, 4)]])
    points = evenly_spaced(layer, 2)
    assert points.xyz.tolist() == [[1, 0, 5], [3, 0, 5], [5, 0, 5], [7, 0, 5], [0, 4, 1], [0, 6, 3]]
    assert points.ids.tolist() == [10, 10, 10, 10, 11, 11]


def test_cutting_ends_lines_at_the_gaps_and_drops_lone_vertices():
    layer = layer_of([[(x, 0, 0) for x in range(7)], [(x, 1, 0) for x in range(3)]])
    drop = np.isin(np.arange(10), [2, 5, 7])
    cut = without_vertices(layer, drop, cut=True)
    assert (cut.xyz[:, 0].tolist(), cut.offsets.tolist()) == ([0, 1, 3, 4, 1, 2], [0, 2, 4, 6])
    assert cut.ids.tolist() == [10, 10, 11]
    assert without_vertices(layer, drop, cut=False).offsets.tolist() == [0, 5, 7]
