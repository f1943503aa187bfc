import numpy as np
import pytest


def codes(planned):
    return [notice.code for notice in planned.notices]


def spoilt(make, count=400):
    layer = make.points(make.scatter(count), make.hills)
    layer.xyz[17, 2] -= 40
    return layer


def test_a_blunder_is_named_kept_and_does_not_ring(make):
    layer = spoilt(make)
    dem = make.draw(layer, resolution=1)
    (place,) = dem.notices["blunder"].places
    assert (place.label, place.x, place.y) == ("survey row 17", *layer.xyz[17, :2])
    assert "--drop-blunders" in dem.notices["blunder"].message
    errors = dem.z - make.hills(dem.x, dem.y)
    assert errors.min() < -25 and errors.max() < 2
    assert np.abs(errors[np.hypot(dem.x - place.x, dem.y - place.y) > 20]).max() < 1


def test_a_blunder_is_dropped_when_asked(make):
    dem = make.draw(spoilt(make), resolution=2, drop_blunders=True)
    assert np.abs(dem.z - make.hills(dem.x, dem.y)).max() < 0.5
    assert dem.plan.dropped == {"survey row 17"} and "Left out" in dem.notices["blunder"].message


@pytest.mark.parametrize("resolution", [0.2, 0.8], ids=["sifted", "averaged"])
def test_a_blunder_is_found_among_many_points(make, resolution):
    (notice,) = make.plan(spoilt(make, 60_000), resolution=resolution, method="fixed").notices
    assert [place.label for place in notice.places] == ["survey row 17"]


def test_a_wrong_spot_height_among_contours(make):
    spots = make.points([(30, 30), (70, 60)], lambda x, y: make.hills(x, y) + np.array([0, 100]))
    (notice,) = make.plan(make.lines(make.trace(make.hills, 4)), spots).notices
    assert [place.label for place in notice.places] == ["survey row 1"]


@pytest.mark.parametrize(
    "ground",
    [
        lambda x, y: 10.0 * (x > 50 + y / 5),
        lambda x, y: -np.hypot(x - 50, y - 50),
        lambda x, y: np.random.default_rng(1).normal(size=len(x)),
    ],
    ids=["cliff", "peak", "noise"],
)
def test_real_features_are_no_blunders(make, ground):
    assert codes(make.plan(make.points(make.scatter(2000), ground), method="fixed")) == []


def test_conflicting_heights_are_named_and_repeats_are_not(make):
    xy = make.scatter(100)
    layer = make.points(np.vstack([xy, xy[[3, 5]]]), make.hills)
    layer.xyz[101, 2] += 2
    (notice,) = make.plan(layer).notices
    assert (notice.code, notice.count, notice.places[0].label) == ("conflict", 1, "survey row 101")
    assert "survey row 5" in notice.places[0].detail


@pytest.mark.parametrize("distance", [3000, 5e6])
def test_strays_are_named_and_do_not_coarsen_the_grid(make, distance):
    body = make.scatter(300)
    layer = make.points(np.vstack([body, distance + body[:3]]), make.hills(*np.vstack([body, body[:3]]).T))
    planned = make.plan(layer)
    assert codes(planned) == ["strays", "strays_off_grid"]
    assert [place.label for place in planned.notices[0].places] == [f"survey row {row}" for row in (300, 301, 302)]
    assert planned.grid.cell <= 2.5
    assert planned.heights([(50, 50)])[0] == pytest.approx(make.hills(50, 50), abs=0.1)
    assert make.plan(layer, drop_blunders=True).grid.bounds == (0, 0, 100, 100)


@pytest.mark.parametrize("rows", [60, 900])
def test_any_number_of_rows_at_one_far_position_are_strays(make, rows):
    body = make.scatter(300)
    layer = make.points(np.vstack([body, np.tile((5000, 7000), (rows, 1))]), np.r_[make.hills(*body.T), [50] * rows])
    planned = make.plan(layer)
    assert codes(planned) == ["strays", "strays_off_grid"] and planned.notices[0].count == rows
    assert planned.grid.bounds[2:] == pytest.approx((100, 100), abs=5)


@pytest.mark.parametrize("error", [0, -120, 120])
def test_soundings_beyond_the_deepest_contour_are_blunders_only_if_they_are_wrong(make, error):
    x = np.arange(0, 1001, 5.0)
    contours = make.lines([np.column_stack([x, 0 * x + 10 * depth, 0 * x - depth]) for depth in (0, 2, 4, 6)])
    xy = np.mgrid[50:1000:100, 110:700:100].reshape(2, -1).T + np.random.default_rng(0).uniform(-20, 20, (60, 2))
    soundings = make.points(xy, lambda x, y: -6 - 80 * np.tanh((y - 60) / 200))
    soundings.xyz[27, 2] += error
    planned = make.plan(contours, soundings, drop_blunders=True, method="fixed")
    assert planned.dropped == ({"survey row 27"} if error else set())


def test_a_knoll_with_a_point_on_its_flank_is_no_blunder(make):
    xy = np.vstack([np.mgrid[0:101:10, 0:101:10].reshape(2, -1).T, [(45, 45), (47, 45)]])
    layer = make.points(xy, lambda x, y: x / 2 + 20 * np.clip(1 - np.hypot(x - 45, y - 45) / 3.3, 0, 1))
    assert codes(make.plan(layer, method="fixed")) == []


@pytest.mark.parametrize("on_land", [0, 60])
def test_a_lone_sounding_in_a_lake_is_no_blunder(make, on_land):
    shore = make.lines([make.ring(100, np.nan)], role="shoreline")
    xyz = np.vstack([(10, 5, -12), make.ring(160, 3, count=60)[:on_land]])
    planned = make.plan(make.points(xyz[:, :2], xyz[:, 2]), shore, drop_blunders=True, resolution=5)
    assert "blunder" not in codes(planned) and planned.heights(xyz[:1, :2])[0] == pytest.approx(-12, abs=0.5)


def test_a_wrong_sounding_beside_the_shore_is_a_blunder(make):
    xy = np.vstack([(93, 0), make.scatter(400, side=200) - 100])
    soundings = make.points(xy[np.hypot(*xy.T) < 95], lambda x, y: (x**2 + y**2) / 1000 - 10)
    soundings.xyz[0, 2] = -60
    planned = make.plan(soundings, make.lines([make.ring(100, np.nan)], role="shoreline"), drop_blunders=True)
    assert planned.dropped == {"survey row 0"}
