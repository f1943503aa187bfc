from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from rbfpu_gis.core.geometry.triangles import Triangles
from rbfpu_gis.core.runtime.errors import InputError


def faces(make, rings, **more):
    return make.lines([np.vstack([ring, ring[:1]]) for ring in rings], role="tin", **more)


def mesh(make, count=60):
    xy = make.scatter(count)
    xyz = np.column_stack([xy, make.hills(*xy.T)])
    return xyz[Delaunay(xy).simplices], LinearNDInterpolator(xy, xyz[:, 2])


def square(low, high, z):
    return np.array([(low, low, z), (high, low, z), (high, high, z), (low, high, z)], float)


def test_cells_points_and_tasks_lie_on_the_triangles(make, elsewhere):
    triangles, truth = mesh(make)
    dem = make.draw(faces(make, triangles), with_std=True)
    np.testing.assert_allclose(dem.z, truth(dem.x, dem.y), rtol=1e-7)
    assert not dem.sigma.any() and not dem.notices
    xy = np.vstack([make.scatter(500, seed=1), triangles.reshape(-1, 3)[:, :2]])
    np.testing.assert_allclose(dem.plan.heights(xy)[0], truth(xy), rtol=1e-12)
    (tile,) = replace(dem.plan, spread=elsewhere).tiles()
    assert not elsewhere.tasks[0].evaluation.batches
    np.testing.assert_array_equal(tile.z, dem.z)


def test_alone_it_keeps_its_holes_and_its_stated_error(make):
    triangles, truth = mesh(make)
    hole = np.hypot(*(triangles.mean(axis=1)[:, :2] - 50).T) < 20
    layer = faces(make, triangles[~hole], errors=np.full((~hole).sum(), 0.25))
    z, sigma = make.plan(layer).heights([(50, 50), (5, 5)], with_std=True)
    assert np.isnan(z[0]) and sigma[1] == 0.25
    filled = make.plan(layer, extrapolate=True).heights([(50, 50)])[0]
    assert filled[0] == pytest.approx(truth(50, 50), abs=4)
    assert np.isnan(make.draw(layer, boundary=[make.box(0, 0, 20, 20)]).z[0, -1])


def test_other_data_meets_it_and_is_not_used_inside(make):
    pad = faces(make, [square(40, 60, 14.0)])
    xy = make.scatter(300)
    inside = (np.abs(xy - 50) <= 10).all(axis=1)
    line = make.lines([[(10, 50, 10), (90, 50, 10.1)]])
    plan = make.plan(make.points(xy, np.where(inside, 500.0, 10.0)), line, pad)
    assert [notice.count for notice in plan.notices if notice.code == "inside_tin"] == [inside.sum() + 1]
    z = plan.heights([(50, 50), (50, 60.01), (50, 95), (20, 50)])[0]
    assert z[0] == 14 and z[1:] == pytest.approx([14, 10, 10], abs=0.3)


@given(st.integers(0, 1000))
def test_odd_faces_give_one_surface_in_any_order_and_direction(make, seed):
    dart = np.array([(20, 0, 1), (30, 5, 1), (20, 10, 1), (27, 5, 1)], float)
    saddle = square(0, 10, 0) + np.outer([0, 4, 0, 4], (0, 0, 1))
    wall = np.array([(0, 0, 0), (10, 0, 0), (10, 0, 99)], float)
    bend = np.array([(40, 0, 2), (50, 0, 2), (50, 2, 2), (42, 2, 2), (42, 10, 2), (40, 10, 2)], float)
    rings = [dart, saddle, saddle, wall, bend, square(1, 3, 7), square(2, 4, -7), np.ones((3, 3))]
    rng = np.random.default_rng(seed)
    rings = [np.roll(rings[k], rng.integers(4), axis=0)[:: rng.choice([1, -1])] for k in rng.permutation(len(rings))]
    tin = Triangles(faces(make, rings).as_lines())
    xy = np.array([(28, 5), (24, 5), (5, 5), (5, 0), (2.5, 2.5), (3.5, 3.5), (41, 9), (45, 5)], float)
    assert tin.heights(xy) == pytest.approx([1, np.nan, 4, 2, 7, 2.8, 2, np.nan], nan_ok=True)


def test_edges_between_faces_that_share_no_vertices_are_not_outer(make):
    rings = [square(0, 10, 1), square(0, 5, 1) + np.array([10, 0, 0]), square(0, 5, 1) + np.array([10, 5, 0])]
    assert Triangles(faces(make, rings).as_lines()).outer_edges().lengths.sum() == 50


def test_faces_without_area_are_an_error(make):
    with pytest.raises(InputError, match="has an area"):
        make.plan(faces(make, [np.array([(0, 0, 0), (10, 0, 0), (10, 0, 9)])]))
