import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator

from rbfpu_gis.core.ingest.chaining import chain_contours


def vertices(make, spots=0):
    xyz = np.random.default_rng(0).permutation(np.concatenate(make.trace(make.hills, 4)))
    xy = np.vstack([xyz[:, :2], make.scatter(20)[:spots]])
    return make.points(xy, np.append(xyz[:, 2], make.hills(*xy[len(xyz) :].T)))


def test_shuffled_vertices_become_their_lines_again(make):
    lines, rest = chain_contours(vertices(make, spots=7))
    assert len(lines.ids) == len(make.trace(make.hills, 4))
    assert len(rest.ids) == 7


def test_they_give_the_dem_of_the_lines_unless_the_user_says_no(make):
    loose, lines = (
        make.draw(vertices(make), resolution=2),
        make.draw(make.lines(make.trace(make.hills, 4)), resolution=2),
    )
    np.testing.assert_allclose(loose.z, lines.z, atol=0.02)
    assert "--contours no" in loose.notices["loose_contours"].message
    assert make.plan(vertices(make), contours="no").summary["contours"] == 0


@pytest.mark.parametrize("step", [0.5, 2, 8])
@pytest.mark.parametrize("pattern", ["scatter", "lattice", "tracks"])
def test_rounded_heights_are_not_contours(make, pattern, step):
    x, y = np.meshgrid(np.arange(0, 100, 0.4), np.arange(0, 100, 8.0))
    xy = {
        "scatter": make.scatter(3000),
        "lattice": np.stack(np.meshgrid(*[np.arange(0, 100, 2.0)] * 2), axis=-1).reshape(-1, 2),
        "tracks": np.column_stack([x.ravel(), (y + np.sin(x / 7 + y)).ravel()]),
    }[pattern]
    survey = make.points(xy, np.round(make.hills(*xy.T) / step) * step)
    assert chain_contours(survey)[0] is None
    assert chain_contours(survey, "yes")[0] is not None


def test_the_glaciers_held_out_levels_are_predicted_best_by_auto(make, real_data):
    rows = np.unique(np.loadtxt(real_data / "glacier" / "vol87.dat", skiprows=1), axis=0)
    odd = np.unique(rows[:, 2], return_inverse=True)[1] % 2 == 1
    kept, held = make.points(rows[~odd, :2], rows[~odd, 2]), rows[odd]
    heights = [make.plan(kept, method=method).heights(held[:, :2])[0] for method in ("auto", "bloocv")]
    heights.append(LinearNDInterpolator(kept.xyz[:, :2], kept.xyz[:, 2])(held[:, :2]))
    auto, bloocv, tin = np.sqrt(np.nanmean((np.array(heights) - held[:, 2]) ** 2, axis=1))
    assert auto < 0.9 * min(bloocv, tin)


def test_many_points_are_told_apart_too(make):
    xy = make.scatter(120_000)
    assert chain_contours(make.points(xy, np.round(make.hills(*xy.T) / 4, 2)))[0] is None
    rings = np.concatenate([make.ring(radius, radius, count=4000)[1:] for radius in range(10, 40)])
    assert len(chain_contours(make.points(rings[:, :2], rings[:, 2]))[0].ids) == 30
