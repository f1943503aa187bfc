import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from rbfpu_gis import InputError
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.options import Options, ReadOptions
from rbfpu_gis.core.options.validation import ValidationOptions
from rbfpu_gis.core.validation.holdout import choose_holdout
from rbfpu_gis.io.read.inputs import read_inputs


def points(xy, z=None):
    z = np.sin(xy[:, 0] / 170) * 20 + xy[:, 1] / 31 if z is None else z
    return Features("points", np.column_stack([xy, z]), np.arange(len(xy)))


def lines(parts, **more):
    return Features("lines", np.concatenate(parts), np.arange(len(parts)), np.cumsum([0, *map(len, parts)]), **more)


def rings(levels, centre=0.0):
    """The contours of a cone."""
    turn = np.linspace(0, 2 * np.pi, 400)
    return [np.column_stack([centre + 5 * (110 - z) * np.cos(turn), 5 * (110 - z) * np.sin(turn), 0 * turn + z])
            for z in levels]  # fmt: skip


def scattered(count=1500):
    return np.random.default_rng(1).uniform(0, 1000, (count, 2))


def tracks(jitter=0.1):
    x, y = np.meshgrid(np.arange(0, 1000, 2.0), np.arange(0, 1000, 50.0))
    return np.column_stack([x.ravel(), y.ravel()]) + np.random.default_rng(1).normal(0, jitter, (x.size, 2))


def crossing_tracks():
    start, heading = scattered(60), np.random.default_rng(2).uniform(0, np.pi, 60)
    xy = start + np.arange(-1400, 1400, 7.0)[:, None, None] * np.column_stack([np.cos(heading), np.sin(heading)])
    return xy[((xy > 0) & (xy < 1000)).all(axis=2)]


def bend():
    along, across = np.random.default_rng(1).uniform((0, 480), (np.pi, 520), (4000, 2)).T
    return np.column_stack([across * np.cos(along), across * np.sin(along)])


def sloping(xy, parts):
    return lines(np.split(points(xy).xyz, parts))


def choose(layers, **settings):
    return choose_holdout(layers, Options(), ValidationOptions(**settings))


def held_levels(holdout):
    return [sorted({z for layer in fold.tests for z in layer.xyz[:, 2].tolist()}) for fold in holdout.folds()]


LEVELS = range(0, 101, 10)
CASES = {
    "scattered": (lambda: [points(scattered())], "points"),
    "lattice": (lambda: [points(np.indices((30, 30)).reshape(2, -1).T * 10.0)], "points"),
    "river bend": (lambda: [points(bend())], "points"),
    "strays": (lambda: [points(np.vstack([scattered(), [[9e4, 9e4], [9e4, 8e4]]]))], "points"),
    "survey with a breakline": (lambda: [points(scattered()), sloping(tracks()[2000:2500], 1)], "points"),
    "tracks": (lambda: [points(tracks())], "blocks"),
    "crossing tracks": (lambda: [points(crossing_tracks())], "blocks"),
    "jittery tracks": (lambda: [points(tracks(2.5))], "blocks"),
    "stations shot twice": (lambda: [points(np.vstack([scattered(), scattered() + 0.02]))], "blocks"),
    "tracks as lines": (lambda: [sloping(tracks(), 20)], "lines"),
    "tracks as segments": (lambda: [sloping(tracks(), 5000)], "blocks"),
    "contours": (lambda: [lines(rings(LEVELS))], "levels"),
    "contours and spot heights": (lambda: [points(scattered(20) - 500), lines(rings(LEVELS))], "levels"),
    "loose contour vertices": (lambda: [points(*np.split(np.vstack(rings(LEVELS)), [2], axis=1))], "levels"),
    "three levels": (lambda: [lines(rings([0, 10, 20]))], "blocks"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_scheme_suits_the_data(name):
    make, scheme = CASES[name]
    assert choose(make()).scheme == scheme


@pytest.mark.parametrize("name", ["scattered", "tracks", "tracks as lines", "contours"])
def test_the_split_ignores_the_order_of_features(name):
    (layer,) = CASES[name][0]()
    order = np.random.default_rng(0).permutation(len(layer.ids))
    if layer.offsets is None:
        shuffled = replace(layer, xyz=layer.xyz[order])
    else:
        shuffled = lines([np.split(layer.xyz, layer.offsets[1:-1])[index] for index in order])
    for one, other in zip(choose([layer]).folds(), choose([shuffled]).folds(), strict=True):
        assert np.sort(one.tests[0].xyz, axis=0) == pytest.approx(np.sort(other.tests[0].xyz, axis=0), abs=1e-6)


@pytest.mark.parametrize("name", ["scattered", "tracks", "tracks as lines"])
def test_everything_is_tested_once_and_the_seed_changes_when(name):
    layers = CASES[name][0]()
    tests = [fold.tests[0].xyz for fold in choose(layers).folds()]
    assert np.array_equal(np.sort(np.vstack(tests), axis=0), np.sort(layers[0].xyz, axis=0))
    assert not np.array_equal(tests[0], next(choose(layers, seed=1).folds()).tests[0].xyz)


def test_each_fold_of_a_contour_map_is_a_map_of_twice_the_interval():
    holdout = choose([points(scattered(20) - 500), lines(rings(LEVELS))])
    assert held_levels(holdout) == [[0, 20, 40, 60, 80, 100], [10, 30, 50, 70, 90]]
    spots, contours = next(holdout.folds()).kept
    assert (len(spots.ids), contours.ids.tolist()) == (20, [1, 3, 5, 7, 9])
    assert "The other points (20) stayed in every fit" in holdout.description


def test_index_contours_in_a_layer_of_their_own_alternate_with_the_rest():
    layers = [lines(rings([0, 50, 100])), lines(rings([10, 20, 30, 40, 60, 70, 80, 90]))]
    assert held_levels(choose(layers))[1] == [10, 30, 50, 70, 90]


def test_a_scrap_of_supplementary_contour_does_not_upset_the_alternation():
    assert held_levels(choose([lines([*rings(LEVELS), rings([45])[0][:20]])]))[1] == [10, 30, 50, 70, 90]


def test_a_sheet_with_twice_the_interval_keeps_half_of_its_contours_in_each_fold():
    fine, coarse = lines(rings(LEVELS)), replace(lines(rings(LEVELS[::2], centre=3000)), name="coarse")
    kept = [[f.ids.tolist() for f in fold.kept if f.name == "coarse"] for fold in choose([fine, coarse]).folds()]
    assert kept == [[[1, 3, 5]], [[0, 2, 4]]]


def test_blocks_put_the_tests_as_far_from_the_data_as_the_cells_are():
    fold = next(choose([points(tracks())]).folds())
    distances = cKDTree(fold.kept[0].xyz[:, :2]).query(fold.tests[0].xyz[:, :2])[0]
    assert np.median(distances) == pytest.approx(50 / 4, rel=0.25)


def test_strays_do_not_widen_the_blocks():
    layer = points(np.vstack([tracks(), scattered(200) + 50_000]))
    assert re.search(r"side (4|5)\d,", choose([layer]).description)


def test_blocks_much_smaller_than_the_gaps_are_warned_of():
    assert [len(choose([points(tracks())], block_size=size).notices) for size in (5, 40)] == [1, 0]


def test_blocks_cut_lines_that_cross_them_without_a_vertex():
    layer = lines([np.array([[0, y, 0], [1000, y, 9.0]]) for y in range(0, 1000, 50)])
    fold = next(choose([layer], block_size=100).folds())
    assert len(fold.kept[0].ids) > len(layer.ids)
    assert len(fold.tests[0].ids) == pytest.approx(20 * 81 / 5, rel=0.2)


@pytest.mark.parametrize(
    ("path", "reading", "scheme"),
    [
        ("points/baja_shiptracks.xyz", {"source_crs": 4326}, "blocks"),
        # These tracks are so close that the ground is nearer to a sounding than one sounding is to the next.
        ("points/lake227_sonar_yxz.csv", {"source_crs": 4326}, "points"),
        ("points/estuary_sonar_semicolon.csv", {"source_crs": 4326, "columns": "xyz"}, "blocks"),
        ("points/park_pnezd_ft.asc", {"columns": "pnezd"}, "points"),
        ("lidar/forest_topography.laz", {}, "points"),
        ("glacier/vol87.dat", {}, "levels"),
    ],
)
def test_the_scheme_suits_real_files(real_data, path, reading, scheme):
    assert choose(read_inputs(real_data / path, ReadOptions(**reading)).layers).scheme == scheme


def test_a_repeated_point_is_held_out_with_its_twin():
    xy = scattered(200)
    for fold in choose([points(xy), points(xy, np.arange(200.0))], holdout="points").folds():
        assert np.array_equal(fold.tests[0].ids, fold.tests[1].ids)


@pytest.mark.parametrize(
    ("name", "holdout", "codes"),
    [
        ("contours", "points", ["flattering_holdout"]),
        ("tracks", "points", ["flattering_holdout"]),
        ("contours", "lines", ["harsh_holdout"]),
        ("contours and spot heights", "points", []),
        ("scattered", "blocks", []),
    ],
)
def test_an_override_is_obeyed_and_a_misleading_one_is_warned_of(name, holdout, codes):
    chosen = choose(CASES[name][0](), holdout=holdout)
    assert (chosen.scheme, [notice.code for notice in chosen.notices]) == (holdout, codes)


@pytest.mark.parametrize("holdout", ["levels", "lines"])
def test_an_override_that_the_data_cannot_meet_is_refused(holdout):
    with pytest.raises(InputError, match="--holdout blocks"):
        choose([points(scattered())], holdout=holdout)
