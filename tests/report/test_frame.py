import re

import numpy as np

from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.report.frame import SUBPIXELS, Frame

FRAME = Frame((1000, 2000, 1100, 2100), 221, 200, "m")


def test_north_is_up_and_the_bounds_fill_the_frame_but_for_its_inset():
    assert np.allclose(FRAME.pixels(np.array([[1000, 2100], [1100, 2000]])), [[8, 8], [192, 192]])


def test_lines_are_drawn_where_they_lie_and_those_out_of_view_are_not():
    xy = np.array([[1000, 2100], [1100, 2000], [0, 0], [5, 5], [1050, 2050], [1000, 2000.0]])
    path = FRAME.lines([Features("a", np.column_stack([xy, xy[:, 0]]), np.arange(3), np.arange(0, 7, 2))], "#000000")
    moves = re.search(' d="(.*?)"', path)[1]
    drawn = np.cumsum(np.array(re.findall(r"-?\d+", moves), int).reshape(-1, 2), axis=0) / SUBPIXELS
    assert (moves.count("m"), drawn.tolist()) == (2, [[8, 8], [192, 192], [100, 100], [8, 192]])


def test_dense_lines_become_a_picture_of_bounded_size():
    random = np.random.default_rng(0)
    xyz = np.repeat(random.uniform((1000, 2000, 0), (1100, 2100, 1), (100_000, 3)), 2, axis=0)
    drawing = FRAME.lines([Features("a", xyz, np.arange(100_000), np.arange(0, 200_001, 2))], "#000000")
    assert drawing.startswith("<image")
    assert len(drawing) < 200_000


def test_a_sample_is_bounded_and_in_view():
    xy = np.random.default_rng(0).uniform((900, 1900), (1200, 2200), (50_000, 2))
    rows = FRAME.sample(xy, 300)
    assert len(set(rows)) == 300
    assert np.abs(xy[rows] - (1050, 2050)).max() < 55
