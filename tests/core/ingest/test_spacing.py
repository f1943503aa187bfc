import numpy as np
import pytest


@pytest.mark.parametrize(("side", "cell"), [(100, 0.5), (4000, 20), (0.02, 1e-4)])
def test_the_default_cell_is_about_half_the_points_spacing(make, side, cell):
    planned = make.plan(make.points(make.scatter(10_000, side=side), lambda x, y: x + y), method="fixed")
    assert planned.grid.cell == cell
    assert planned.summary["spacing"] == pytest.approx(side / 100, rel=0.1)


def test_it_is_a_quarter_of_the_gap_between_lines_whatever_their_vertices(make):
    for vertices in (2, 900):
        rows = [np.linspace((0, y, y), (1000, y, y), vertices) for y in range(0, 1001, 20)]
        assert make.plan(make.lines(rows), method="fixed").grid.cell == 5


def test_a_dense_cluster_does_not_make_the_grid_huge(make):
    xy = np.vstack([make.scatter(50, side=10_000), 5000 + make.scatter(3000, side=1)])
    grid = make.plan(make.points(xy, lambda x, y: x + y), method="fixed").grid
    assert grid.rows * grid.cols <= 8e6
