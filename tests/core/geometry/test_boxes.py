import numpy as np
import shapely
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.geometry.boxes import bounds_of, boxes_meet, gap_between, in_bounds, longer_side

points = st.lists(st.tuples(st.integers(-5, 5), st.integers(-5, 5)), min_size=1, max_size=4).map(np.array)


def test_the_box_covers_every_array_and_ignores_heights_and_empty_arrays():
    bounds = bounds_of(iter([np.array([(1, 8, -99), (4, 2, 99)]), np.empty((0, 3)), np.array([(-3, 5)])]))
    assert bounds == (-3, 2, 4, 8)
    assert longer_side(bounds) == 7
    assert gap_between(bounds, (6, 13, 9, 20)) == gap_between((6, 13, 9, 20), bounds) == 5


@given(points, points)
def test_boxes_meet_and_hold_points_as_in_shapely(one, other):
    boxes = [shapely.convex_hull(shapely.envelope(shapely.multipoints(xy))) for xy in (one, other)]
    assert boxes_meet(bounds_of([one]), bounds_of([other])) == shapely.intersects(*boxes)
    assert in_bounds(*other.T, bounds_of([one])).tolist() == shapely.intersects_xy(boxes[0], *other.T).tolist()
