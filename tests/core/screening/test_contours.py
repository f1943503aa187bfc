import numpy as np
import pytest


def cone(make, **wrong):
    """Rings 0 to 7, from the top at 170 down to 100."""
    return make.lines([make.ring(10 * (k + 1), wrong.get(f"ring{k}", 170 - 10 * k)) for k in range(8)])


@pytest.mark.parametrize(
    ("ring", "height"), [(4, 310), (4, 13), (4, 150), (4, 140), (4, 110), (0, 1700), (0, 110), (7, 0), (1, 610)]
)
def test_the_one_wrong_height_is_named(make, ring, height):
    (notice,) = make.plan(cone(make, **{f"ring{ring}": height}), method="fixed").notices
    assert notice.code == "contour_height"
    assert [place.label for place in notice.places] == [f"map feature {ring}"]
    assert np.hypot(notice.places[0].x, notice.places[0].y) == pytest.approx(10 * (ring + 1), abs=0.2)


def test_dropping_it_gives_the_right_ground(make):
    dem = make.draw(cone(make, ring4=310), drop_blunders=True, resolution=2)
    radius = np.hypot(dem.x, dem.y)
    assert np.nanmax(np.abs(dem.z - 180 + radius)[radius > 15]) < 2


@pytest.mark.parametrize(
    "levels",
    [(150, 160, 160, 150, 140, 130), (-100, -50, -20, -10, -5, -2, 0), (130, 120, 110, 105, 100, 97.5, 95)],
    ids=["crater", "depths", "supplementary"],
)
def test_sound_maps_draw_no_warning(make, levels):
    assert not make.plan(make.lines([make.ring(10 * k + 10, level) for k, level in enumerate(levels)])).notices


def test_crossing_contours_are_named_where_they_cross(make):
    rows = [[(0, y, y), (100, y, y)] for y in (0, 20, 40, 80, 100)] + [[(0, 60, 60), (100, 35, 60)]]
    notice = make.draw(make.lines(rows), resolution=5).notices["crossing"]
    assert notice.count == 1 and notice.message.startswith("1 pair of contours crosses or touches at")
    assert (notice.places[0].x, notice.places[0].y) == pytest.approx((80, 40))
    assert {"feature 2", "feature 5"} <= {f"feature {word[0]}" for word in str(notice).split("feature ")[1:]}


def test_what_a_line_sees_across_unmapped_ground_does_not_count(make):
    short = [[(0, y, y), (50, y, y)] for y in (0, 10, 20)]
    hooked = [(0, 30, 30), (60, 30, 30), (60, -30, 30), (40, -30, 30)]
    assert not make.plan(make.lines([*short, hooked]), method="fixed").notices


@pytest.mark.parametrize(("step", "times"), [(0.5, "twice"), (0.6096, "twice"), (0.25, "4 times"), (0.2, "5 times")])
@pytest.mark.parametrize("rounding", [np.floor, np.round])
def test_rounded_levels_are_reported(make, step, times, rounding):
    rings = [make.ring(5 * k + 5, rounding(20.01 - step * k)) for k in range(25)]
    (notice,) = make.plan(make.lines(rings), method="fixed", drop_blunders=True).notices
    assert notice.code == "repeated_levels" and f"come {times} on one slope" in notice.message


def test_levels_may_repeat_across_ridges_and_valleys(make):
    ripples = make.trace(lambda x, y: 3.3 * np.sin(x / 5) + x / 9 + np.sin(y / 15), 1)
    assert not make.plan(make.lines(ripples), method="fixed").notices
