from itertools import pairwise

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.geometry.lines import Lines
from rbfpu_gis.core.geometry.merge import merge_lines
from rbfpu_gis.core.geometry.resample import simplify, subdivide


def as_lines(parts):
    return Lines.of_sizes(np.concatenate(parts), np.array([len(part) for part in parts]), np.arange(len(parts)))


def walks(seed):
    rng = np.random.default_rng(seed)
    parts = [
        np.insert(rng.normal(size=(rng.integers(4, 30), 2)).cumsum(axis=0), 2, level, axis=1) for level in range(4)
    ]
    return [np.vstack([part, part[:1]]) for part in parts[:2]] + parts[2:], rng


@given(seed=st.integers(0, 999))
def test_lines_come_out_the_same_however_they_were_cut_turned_and_repeated(seed):
    parts, rng = walks(seed)
    pieces = []
    for part in parts:
        part = np.insert(part, 1, 0.25 * part[0] + 0.75 * part[1], axis=0)  # as a sheet's edge adds one
        cuts = np.unique([0, *rng.integers(0, len(part), 3), len(part) - 1])
        pieces += [part[start : stop + 1][:: rng.choice([-1, 1])] for start, stop in pairwise(cuts)]
    pieces += [piece[::-1] for piece in pieces[::3]]
    whole, merged = (
        merge_lines(as_lines(parts), 10),
        merge_lines(as_lines([pieces[k] for k in rng.permutation(len(pieces))]), 10),
    )
    np.testing.assert_array_equal(merged.offsets, whole.offsets)
    np.testing.assert_array_equal(merged.xyz, whole.xyz)


def test_three_ends_that_meet_stay_apart():
    spokes = [np.array([(0, 0, 5), (*tip, 5)], float) for tip in ((1, 0), (0, 1), (-1, -1))]
    assert len(merge_lines(as_lines(spokes), 2)) == 3


@given(seed=st.integers(0, 999), tolerance=st.floats(0.01, 3), longest=st.floats(0.1, 5))
def test_resampling_keeps_within_its_tolerance_and_its_spacing(seed, tolerance, longest):
    parts, _ = walks(seed)
    lines = subdivide(simplify(as_lines(parts), tolerance, 1), longest)
    assert lines.lengths.max() <= longest * (1 + 1e-5)
    for part, samples in zip(parts, np.split(lines.xyz, lines.offsets[1:-1]), strict=True):
        np.testing.assert_array_equal(samples[[0, -1]], part[[0, -1]])
        assert shapely.distance(shapely.points(part), shapely.LineString(samples)).max() <= tolerance * 1.001


def test_a_vertex_that_bends_only_in_height_is_kept():
    line = np.array([(0, 0, 0), (1, 0, 1), (2, 0, 2), (3, 0, 1), (4, 0, 0)], float)
    np.testing.assert_array_equal(simplify(as_lines([line]), 0.1, 0.1).xyz, line[::2])


@given(st.integers(0, 10**6))
def test_clipped_lines_are_those_of_shapely_and_keep_their_slope(seed):
    xy = np.random.default_rng(seed).integers(0, 8, (12, 2)) + np.array([0.0, 0.25])
    lines = Lines.of_sizes(np.column_stack([xy, xy @ (2, 3)]), np.array([5, 7]), np.array([3, 4]))
    clipped = lines.clipped(np.array([2.0, 1.0]), np.array([5.5, 6.0]))
    box, segments = (
        shapely.box(2, 1, 5.5, 6),
        shapely.linestrings(np.stack([xy[lines.segments], xy[lines.segments + 1]], 1)),
    )
    inside = shapely.length(shapely.intersection(segments, box))
    for number, origin in enumerate((3, 4)):
        assert clipped.line_lengths[clipped.origins == origin].sum() == pytest.approx(
            inside[lines.line[lines.segments] == number].sum()
        )
    np.testing.assert_allclose(clipped.xyz[:, 2], clipped.xyz[:, :2] @ (2, 3))
