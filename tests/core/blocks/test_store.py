import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.blocks.store import Piece, Store, save
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.ingest.spacing import averaged, square_of_each
from rbfpu_gis.core.runtime.errors import OutputError


def store_of(folder, xyz, parts, errors=None):
    rows = np.array_split(np.arange(len(xyz)), parts)
    layers = [Features("a", xyz[some], some, errors=None if errors is None else errors[some]) for some in rows]
    return Store(Piece.write(layer, folder / f"piece{number}") for number, layer in enumerate(layers))


def joined(layers, name):
    return np.concatenate([getattr(layer, name) for layer in layers])


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_boxes_give_exactly_their_points_each_once(tmp_path_factory, seed, parts):
    rng = np.random.default_rng(seed)
    xyz, corners = rng.normal(0, 10, (5000, 3)), rng.uniform(-12, 4, (3, 2))
    boxes = np.hstack([corners, corners + 9])
    layers = store_of(tmp_path_factory.mktemp("store"), xyz, parts).points(boxes)
    inside = ((xyz[:, None, :2] >= boxes[:, :2]) & (xyz[:, None, :2] <= boxes[:, 2:])).all(axis=2).any(axis=1)
    assert sorted(joined(layers, "ids")) == list(np.flatnonzero(inside))
    np.testing.assert_array_equal(joined(layers, "xyz"), xyz[joined(layers, "ids")])


@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans())
def test_means_piece_by_piece_are_those_of_all_the_points(tmp_path_factory, seed, parts, has_errors):
    rng = np.random.default_rng(seed)
    xyz, errors = rng.uniform(0, 10, (800, 3)) + np.array([5e5, 5e6, 0]), rng.uniform(1, 3, 800) if has_errors else None
    layers = store_of(tmp_path_factory.mktemp("store"), xyz, parts, errors).points((0, 0, 1e7, 1e7), square=2.0)
    means, weights = averaged(xyz, square_of_each(xyz, 2.0), errors**-2 if has_errors else None)
    order = np.argsort(square_of_each(joined(layers, "xyz"), 2.0))
    np.testing.assert_allclose(joined(layers, "xyz")[order], means, rtol=0, atol=1e-7)
    if has_errors:
        np.testing.assert_allclose(joined(layers, "errors")[order], weights**-0.5)


def test_a_mean_is_named_after_its_wildest_point(tmp_path):
    xyz = np.random.default_rng(0).uniform(0, 1, (60, 3))
    xyz[23, 2] = 90
    (layer,) = store_of(tmp_path, xyz, 3).points((0, 0, 1, 1), square=2.0)
    assert layer.ids.tolist() == [23]


def test_a_folder_that_cannot_be_written_names_the_cure(tmp_path):
    with pytest.raises(OutputError, match="another disk"):
        save(tmp_path / "gone" / "a.npy", np.zeros(3))
