import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.api.batch.map_sheets import sheet_windows
from rbfpu_gis.core.geometry.grid import Grid

GRID = Grid(0.0, 200.0, 2.0, 150, 100)
SHEETS = [(x, y, x + 100, y + 100) for x in (0, 100, 200) for y in (0, 100)]


def sheet_grids(grid, extents, **more):
    return [window and grid.part(window) for window in sheet_windows(grid, extents, **more)]


def cover(grids):
    count = np.zeros((GRID.rows, GRID.cols), int)
    for grid in grids:
        col, row = grid.west / 2, (200 - grid.north) / 2
        assert col.is_integer() and row.is_integer() and col + grid.cols <= 150 and row + grid.rows <= 100
        count[int(row) : int(row) + grid.rows, int(col) : int(col) + grid.cols] += 1
    return count


def test_sheets_that_meet_keep_their_extents():
    assert [grid.bounds for grid in sheet_grids(GRID, SHEETS)] == SHEETS


@given(st.lists(st.tuples(*[st.floats(0, 15)] * 4), min_size=6, max_size=6))
def test_sheets_whose_data_stops_short_leave_no_gap(margins):
    extents = np.array(SHEETS) + np.array(margins) * [1, 1, -1, -1]
    grids = sheet_grids(GRID, extents.tolist())
    assert cover(grids).min() == 1
    own = np.array([grid.bounds for grid in grids])
    assert (own[:, :2] <= extents[:, :2] + 1e-5).all() and (own[:, 2:] >= extents[:, 2:] - 1e-5).all()


def test_missing_sheets_are_filled_only_on_request():
    far_apart = [SHEETS[0], SHEETS[-1]]
    assert [grid.bounds for grid in sheet_grids(GRID, far_apart)] == far_apart
    assert cover(sheet_grids(GRID, far_apart, fill=True)).min() == 1


def test_a_sheet_outside_the_grid_has_no_cells():
    assert sheet_grids(GRID, [(-50, -50, 400, 300), (900, 0, 950, 50)]) == [GRID, None]
