from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.ingest.dataset import sort_features
from rbfpu_gis.core.runtime.errors import InputError

NAN = np.nan


def test_a_declared_role_overrules_the_guess_and_the_option(make):
    rings = [make.ring(10 * k, 50 - k) for k in range(1, 6)]
    for role, mode, counts in (
        ("points", "yes", (5 * 91, 0, 0)),
        ("contours", "no", (0, 5, 0)),
        ("breaklines", "yes", (0, 0, 5)),
    ):
        data, _ = sort_features([make.lines(rings, role=role)], mode)
        assert (len(data.points), len(data.contours), len(data.breaklines)) == counts
        assert data.roles == ({"name": "map", "role": role, "count": max(counts), "guessed": False},)
    loose = make.points(np.concatenate(rings)[:, :2], np.concatenate(rings)[:, 2])
    assert len(sort_features([loose], "auto")[0].contours) == 5
    assert not len(sort_features([replace(loose, role="points")], "auto")[0].contours)


def test_sloping_lines_cannot_be_declared_contours(make):
    with pytest.raises(InputError, match="feature 1 runs from 2 to 3"):
        sort_features([make.lines([make.ring(5, 1), [(0, 0, 2), (1, 1, 3)]], role="contours")], "auto")


def test_a_line_is_cut_into_runs_with_and_without_heights(make):
    line = [(0, 0, 1), (1, 1, 2), (2, 0, NAN), (3, 1, 4), (4, 0, NAN)]
    cliffs = make.lines([np.add(line, (0, 900, 0))], role="cliffs")
    data, _ = sort_features([make.lines([line], role="breaklines"), cliffs], "auto")
    assert data.vertices().tolist() == [[3, 1, 4], [0, 0, 1], [1, 1, 2]]
    np.testing.assert_array_equal(data.breaklines_2d.xyz, [(1, 1, NAN), (2, 0, NAN), (3, 1, NAN), (4, 0, NAN)])
    assert data.cliffs.sizes.tolist() == [2, 4]
    assert [(entry["role"], entry["count"]) for entry in data.roles] == [
        ("breaklines", 1),
        ("points", 1),
        ("cliffs", 1),
    ]


def test_lines_without_heights_alone_are_an_error(make):
    with pytest.raises(InputError, match="only shape other data"):
        sort_features([make.lines([make.ring(5, NAN)], role="breaklines")], "auto")


@given(st.permutations(range(4)), st.lists(st.booleans(), min_size=4, max_size=4), st.sampled_from([1.0, NAN]))
def test_pieces_are_joined_in_any_order_unless_their_errors_differ(make, order, flips, z):
    pieces = [np.array([(k, k % 2, z), (k + 1, 1 - k % 2, z)]) for k in (0, 1, 2, 2)]
    parts = [pieces[k][:: -1 if flips[k] else 1] for k in order]
    layer = make.lines(parts, role="cliffs", errors=np.array([0.1, 0.1, 0.5, 0.3])[order])
    data, _ = sort_features([make.points([(0, 0), (3, 3)], 1.0), layer], "auto")
    assert data.cliffs.xyz[:, 0].tolist() == [0, 1, 2, 2, 3]
    assert data.has_errors
    assert data.errors_of(data.cliffs.origins).tolist() == [0.1, 0.3]
    assert np.isnan(data.errors_of(data.point_origins)).all()


def test_a_few_level_rings_among_points_get_a_note(make):
    survey, rings = make.points(make.scatter(50), make.hills), [make.ring(5, 60, (30, 30)), make.ring(5, 55, (70, 70))]
    (note,) = sort_features([survey, make.lines(rings)], "auto")[1]
    assert (note.code, note.count, note.warning) == ("level_rings", 2, False)
    assert "breaklines" in note.message
    assert not sort_features([survey, make.lines(rings, role="contours")], "auto")[1]
    assert not sort_features([make.lines(rings)], "auto")[1]
