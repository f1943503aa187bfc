import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.geometry.features import Polygon
from rbfpu_gis.core.geometry.places import Cells, Points
from rbfpu_gis.core.geometry.regions import Area, Hull


def within(dem, west, south, east, north):
    return (dem.x > west) & (dem.x < east) & (dem.y > south) & (dem.y < north)


@given(seed=st.integers(0, 999), count=st.integers(3, 200))
def test_the_hull_agrees_with_shapely(seed, count):
    rng = np.random.default_rng(seed)
    xy, probes = rng.normal(size=(count, 2)), rng.normal(size=(200, 2))
    hull, expected = Hull(xy), shapely.multipoints(xy).convex_hull
    assert hull.area == pytest.approx(expected.area)
    assert hull.holds(Points(xy)).all()
    np.testing.assert_array_equal(hull.holds(Points(probes)), shapely.contains_xy(expected, *probes.T))


@given(seed=st.integers(0, 999))
def test_an_area_agrees_with_shapely(seed):
    rng = np.random.default_rng(seed)
    star = np.exp(2j * np.pi * np.arange(9) / 9)[:: rng.choice([-1, 1])] * rng.uniform(0.3, 1, (2, 9))
    rings = [
        [np.column_stack([part.real, part.imag]) + shift for part in (one, one / 3)]
        for one, shift in zip(star, (0, 0.3), strict=True)
    ]
    area = Area([Polygon(tuple(pair)) for pair in rings])
    xs, ys = np.linspace(-1.01, 1.32, 23), np.linspace(1.33, -1.02, 19)
    x, y = np.meshgrid(xs, ys)
    expected = shapely.contains_xy(shapely.union_all([shapely.Polygon(a, [b]) for a, b in rings]), x, y)
    np.testing.assert_array_equal(area.holds(Cells(xs, ys)), expected)
    np.testing.assert_array_equal(area.holds(Points(Cells(xs, ys).xy)), expected.ravel())


def test_cells_on_the_hull_have_heights(make):
    centres = np.stack(np.meshgrid(*[0.05 + 0.1 * np.arange(12)] * 2), axis=-1).reshape(-1, 2)
    assert np.isfinite(make.draw(make.points(centres, make.hills), resolution=0.1).z).sum() == 144


@pytest.mark.parametrize("extrapolate", [False, True])
def test_a_boundary_clips_holes_included(make, extrapolate):
    boundary = [make.box(20, 20, 120, 80, make.box(40, 40, 60, 60))]
    dem = make.draw(make.points(make.scatter(60), make.hills), boundary=boundary, extrapolate=extrapolate, resolution=2)
    expected = within(dem, 20, 20, 120, 80) & ~within(dem, 40, 40, 60, 60)
    np.testing.assert_array_equal(np.isfinite(dem.z), expected)
    assert dem.plan.grid.bounds[2] == (120 if extrapolate else 100)


def test_max_distance_is_measured_from_the_whole_line(make):
    bend = [(0, 0, 1), (100, 0, 2), (100, 100, 3)]
    dem = make.draw(make.lines([bend]), max_distance=6, resolution=1)
    np.testing.assert_array_equal(np.isfinite(dem.z), ((dem.y < 6) | (dem.x > 94)) & (dem.y <= dem.x))
    assert np.isnan(dem.plan.heights([(50, 3), (50, 9)])[0]).tolist() == [False, True]


@pytest.mark.parametrize("contours", [False, True])
@pytest.mark.parametrize("height", [None, 57.0])
def test_a_lake_is_flat_and_the_ground_comes_to_its_shore(make, contours, height):
    layer = make.lines(make.trace(make.hills, 2)) if contours else make.points(make.scatter(400), make.hills)
    lake = make.box(40, 20, 60, 40, make.box(48, 28, 52, 32), height=height)
    dem = make.draw(layer, lakes=[lake], resolution=0.5, with_std=True)
    wet = within(dem, 40, 20, 60, 40) & ~within(dem, 48, 28, 52, 32)
    shore = within(dem, 39.5, 19.5, 60.5, 40.5) & ~within(dem, 40, 20, 60, 40)
    level = dem.z[wet][0]
    assert (dem.z[wet] == level).all() and (dem.sigma[wet] > 0).all() == (height is None)
    assert level == pytest.approx(height or np.median(make.hills(dem.x, dem.y)[shore]), abs=0.3)
    assert np.abs(dem.z[shore] - level).mean() < 0.3 * np.abs(make.hills(dem.x, dem.y)[shore] - level).mean()
    assert np.ptp(dem.z[within(dem, 48, 28, 52, 32)]) > 0
