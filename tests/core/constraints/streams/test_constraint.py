import numpy as np
import pytest

GRID = {"bounds": (0, 0, 100, 100), "resolution": 1}


def streams(make, *paths):
    return make.lines([np.insert(np.asarray(path, float), 2, np.nan, axis=1) for path in paths], role="streams")


def wide_valley(x, y):
    """A floor 50 wide that falls from 19 to 6 towards the south, between steep sides."""
    return 6 + 0.13 * y + 0.02 * abs(x - 50.5) + 1.5 * np.maximum(0, abs(x - 50.5) - 25)


def test_a_wide_valley_floor_slopes_with_its_stream(make):
    contours = make.lines(make.trace(wide_valley, 6))
    dem = make.draw(contours, streams(make, [(50.5, 100), (50.5, 0)]), **GRID)
    bed = dem.z[2:-2, 50]
    assert (np.diff(bed) <= 0).all() and (np.diff(bed[::10]) < 0).all()
    # The floor beside the stream is neither a pond below it nor the rim of a trench.
    for beside in (dem.z[10:-10, 44], dem.z[10:-10, 56]):
        assert -0.2 < (beside - bed[8:-8]).min() < (beside - bed[8:-8]).max() < 1.5
    assert "stream_conflict" not in dem.notices


@pytest.mark.parametrize("from_points", [False, True])
def test_order_direction_and_cuts_of_the_lines_change_nothing(make, from_points):
    data = make.points(make.scatter(150), wide_valley) if from_points else make.lines(make.trace(wide_valley, 5))
    river, brook = [(50.5, 100), (52, 60), (50.5, 40), (49, 0)], [(20, 80), (50.5, 40)]
    dem = make.draw(data, streams(make, river[:3], river[2:], brook), **GRID)
    again = make.draw(data, streams(make, brook[::-1], river[:1:-1], river[1:3], river[1::-1]), **GRID)
    np.testing.assert_allclose(again.z, dem.z, atol=1e-4)


@pytest.mark.parametrize("side_ditches", [[], [[(50, 40), (20, 40)]]])
def test_an_embankment_stays_and_is_named_once(make, side_ditches):
    def ground(x, y):
        return 0.05 * y + 0.2 * abs(x - 50) + 2.8 * np.exp(-(((y - 40) / 4) ** 2))

    points = make.points(make.scatter(3000), ground)
    dem = make.draw(points, streams(make, [(50, 0), (50, 40), (50, 100)], *side_ditches), **GRID)
    (place,) = dem.notices["stream_conflict"].places
    assert (place.x, place.y) == pytest.approx((50, 40), abs=2)
    assert np.abs(dem.z - ground(dem.x, dem.y)).max() < 0.7


def test_a_stream_s_own_heights_are_data(make):
    bed = make.lines([[(50.5, 0, 4), (50.5, 100, 17)]], role="streams")
    plan = make.plan(make.points(make.scatter(60), wide_valley), bed, **GRID)
    assert plan.heights(np.array([(50.5, 50.5)]))[0] == pytest.approx(4 + 0.13 * 50.5, abs=0.01)


def test_a_stream_falls_through_a_lake(make):
    contours, lake = make.lines(make.trace(wide_valley, 10)), make.box(40, 50, 60, 70, height=14.0)
    dem = make.draw(contours, streams(make, [(50.5, 100), (50.5, 70)], [(50.5, 0), (50.5, 50)]), lakes=[lake], **GRID)
    assert (np.diff(dem.z[2:-2, 50]) <= 0).all()
    assert (dem.z[31:49, 41:59] == 14).all()


def centre(along):
    return np.column_stack([along, 60 * np.sin(along / 80)])


@pytest.fixture(scope="module")
def sections(make):
    """A channel 3 deep and 24 wide, in 11 sections."""
    along, across = np.repeat(np.arange(0, 601, 60.0), 21), np.tile(np.arange(-20, 21, 2.0), 11)
    slope = 0.75 * np.cos(along / 80)
    normals = np.column_stack([-slope, np.ones(len(along))]) / np.hypot(1, slope)[:, None]
    z = 10 - along / 500 - 3 * np.maximum(0, 1 - (across / 12) ** 2)
    return make.points(centre(along) + across[:, None] * normals, z)


def test_cross_sections_join_into_one_channel(make, sections):
    along = np.arange(0, 601, 5.0)
    # The line is in two pieces, which meet where a brook joins.
    lines = streams(make, centre(along[:67]), centre(along[66:]), [centre(along[66:67])[0], (330, -150)])
    plan = make.plan(sections, lines, resolution=2)
    np.testing.assert_allclose(plan.heights(centre(along[1:-1]))[0], 7 - along[1:-1] / 500, atol=0.05)
    assert not plan.notices


def test_cross_sections_without_a_centre_line_get_a_note(make, sections):
    (note,) = make.plan(sections).notices
    assert (note.code, note.count, note.warning) == ("cross_sections", 11, False)
    assert "--streams" in note.message


def test_tracks_across_a_lake_get_no_such_note(make):
    x, y = np.meshgrid(np.arange(0, 100, 1.0), np.arange(0, 100, 10.0))
    assert not make.plan(make.points(np.column_stack([x.ravel(), y.ravel()]), make.hills)).notices
