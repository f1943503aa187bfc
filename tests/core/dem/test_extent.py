import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpu_gis.core.geometry import concave
from rbfpu_gis.core.geometry.lines import Lines
from rbfpu_gis.core.geometry.places import Cells, Points
from rbfpu_gis.core.geometry.regions import Hull


def bend(along, across):
    """A corridor around three quarters of a circle of radius 100, for `along` from 0 to 1."""
    return (100 + across)[:, None] * np.column_stack([np.cos(1.5 * np.pi * along), np.sin(1.5 * np.pi * along)])


def hull_of(xy):
    nothing = Lines.concatenate([])
    return concave.ConcaveHull(np.insert(xy, 2, 0, axis=1), nothing, nothing, Hull(xy), 1.0)


@pytest.mark.parametrize("sites", [500, 100_000])
@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_a_corridor_holds_its_data_in_any_order_and_unit(sites, seed):
    rng = np.random.default_rng(seed)
    xy, probes = bend(rng.random(1500), rng.uniform(-10, 10, 1500)), rng.uniform(-110, 110, (2000, 2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(concave, "_MAX_SITES", sites)
        hull, other = hull_of(xy), hull_of(rng.permutation(xy) / 0.3048 + 5e5)
    inside = hull.holds(Points(probes))
    assert hull.holds(Points(xy)).all() and hull.holds(Points(bend(np.linspace(0.02, 0.98, 99), np.zeros(99)))).all()
    assert not inside[np.hypot(*probes.T) < 70].any()
    assert (other.holds(Points(probes / 0.3048 + 5e5)) == inside).all()
    xs = np.linspace(-110, 110, 40)
    cells = np.stack(np.meshgrid(xs, xs[::-1]), axis=2).reshape(-1, 2)
    assert (hull.holds(Cells(xs, xs[::-1])).ravel() == hull.holds(Points(cells))).all()


@pytest.mark.parametrize("noise", [0, 0.3, 1])
def test_the_ground_between_uneven_tracks_stays_inside(noise):
    x, y = np.meshgrid(np.arange(300.0), [0, 5, 10, 15, 20, 25, 30, 60, 100, 150, 210])
    xy = np.column_stack([x.ravel(), y.ravel()]) + np.random.default_rng(0).normal(0, noise, (x.size, 2))
    assert hull_of(xy).holds(Cells(np.arange(10.0, 290), np.arange(208.0, 2, -1))).all()


def test_a_plain_between_contours_stays_inside_but_not_a_bay_of_cross_sections(make):
    x = np.arange(0.0, 101)
    contours = [np.column_stack([x, 0 * x + y, 0 * x + z]) for z, y in enumerate([0, 2, 4, 6, 8, 90, 92, 94, 96, 98])]
    assert not np.isnan(make.draw(make.lines(contours), hull="concave").z).any()
    sections = [np.column_stack([bend(np.full(2, t), np.array([-10, 10])), [1, 2]]) for t in np.linspace(0, 1, 25)]
    plan = make.plan(make.lines(sections), hull="concave")
    assert not np.isnan(plan.heights(bend(np.linspace(0.01, 0.99, 99), np.zeros(99)))[0]).any()
    assert np.isnan(plan.heights([(0, 0), (50, -50), (-40, 40)])[0]).all()


def test_strays_do_not_stretch_the_hull_unless_asked(make):
    body = make.points(make.scatter(200), make.hills)
    layers, probes = (body, make.points([(900, 50)], 60.0)), [(50, 50), (300, 50), (899, 50)]
    plan = make.plan(*layers)
    assert plan.grid.bounds == (0, 0, 100, 100) and np.isnan(plan.heights(probes)[0]).tolist() == [False, True, True]
    plan = make.plan(*layers, max_distance=20)
    assert plan.grid.bounds[2] == 900 and np.isnan(plan.heights(probes)[0]).tolist() == [False, True, False]
    around = make.points([(-900, -900), (900, -900), (900, 900), (-900, 900)], 60.0)
    assert not np.isnan(make.plan(body, around).heights(probes)[0]).any()


def test_the_sharp_tip_of_a_corridor_does_not_close_its_bay():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 600, 20_000)
    hull = hull_of(np.column_stack([x, 150 * np.sin(x / 70) + rng.uniform(-30, 30, len(x))]))
    assert hull.holds(Points(np.array([(110, 150), (110, 0), (330, 0), (520, 0)]))).tolist() == [True] + [False] * 3
