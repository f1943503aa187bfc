"""Streams and drainage in whole DEMs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from rbfpu_gis.core.constraints.base import Constraint
from rbfpu_gis.core.dem import plan as planning
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.geometry.grid import Grid, Window
from rbfpu_gis.core.geometry.lines import Lines
from rbfpu_gis.core.options import Options
from rbfpu_gis.core.runtime.errors import Cancelled, LimitError
from rbfpu_gis.core.runtime.feedback import SILENT, Feedback

GRID = {"bounds": (0, 0, 100, 100), "resolution": 1}


def valley(x, y):
    """It falls to the east, with pools along its floor."""
    return 50 - 0.05 * x + 0.1 * np.hypot(y - 50.3, 3) + 0.6 * np.sin(x / 4)


def kettle(x, y):
    return 50.5 - 0.1 * x - 6 * np.exp(-((x - 40) ** 2 + (y - 55) ** 2) / 150)


def pits(dem):
    """The x and y of the cells away from the edge that have no lower neighbour."""
    lowest = ndimage.minimum_filter(
        np.nan_to_num(dem.z, nan=-1e9), footprint=np.arange(9).reshape(3, 3) != 4, mode="constant", cval=-1e9
    )
    return np.column_stack([dem.x[dem.z <= lowest], dem.y[dem.z <= lowest]])


def raster(plan, tiles):
    z = np.empty((plan.grid.rows, plan.grid.cols), np.float32)
    for tile in tiles:
        z[tile.window.slices] = tile.z
    return z


@pytest.fixture
def pools(make):
    """Points that are too uncertain to show the valley's pools."""
    return {"layer": make.points(make.scatter(600), valley), "smoothing": 0.5, "kernel": "thin_plate", **GRID}


@pytest.fixture
def network(monkeypatch):
    """Gives every DEM a stream down the valley, without shaping the surface to it."""
    stream, usual = Constraint(), planning.make_constraints
    stream.stream_network = Lines.of_sizes(np.array([(0.2, 50.4, 60), (99.8, 50.4, 40)]), np.array([2]), np.arange(1))
    monkeypatch.setattr(planning, "make_constraints", lambda *arguments: [*usual(*arguments), stream])


def test_a_streams_cells_descend_between_banks_and_whatever_the_extent(make, network):
    points = make.points(make.scatter(900), valley)
    whole, part = make.draw(points, **GRID), make.draw(points, bounds=(27, 40, 60, 70), resolution=1)
    lowered = valley(whole.x, whole.y) - whole.z
    assert (np.diff(whole.z[49]) <= 0).all() and lowered[49].max() > 0.5
    assert 0.5 * lowered[49].max() < lowered[48].max() < lowered[49].max() and lowered[45].max() < 0.1
    np.testing.assert_allclose(part.z, whole.z[30:60, 27:60], atol=1e-5)
    centres = np.column_stack([whole.x[47:52].ravel(), whole.y[47:52].ravel()])
    np.testing.assert_allclose(whole.plan.heights(centres)[0], whole.z[47:52].ravel(), atol=1e-5)


@pytest.mark.parametrize("drainage", [False, True])
def test_a_stream_descends_through_a_lake_that_stays_flat(make, network, drainage):
    lakes = [make.box(40, 45, 52, 56, height=48.6)]
    dem = make.draw(make.points(make.scatter(900), valley), lakes=lakes, drainage=drainage, **GRID)
    assert (dem.z[44:55, 40:52] == np.float32(48.6)).all() and np.diff(dem.z[49]).max() < 0.01


def test_false_sinks_are_cleared_and_counted(make, pools):
    layer = pools.pop("layer")
    before, after = make.draw(layer, **pools), make.draw(layer, drainage=True, with_std=True, **pools)
    summary = after.plan.summary
    assert summary["sinks_cleared"] == len(pits(before)) > 2 and summary["sinks_kept"] == len(pits(after)) == 0
    assert summary["largest_change"] == np.abs(after.z - before.z).max() < 0.6
    assert "sink" not in after.notices and np.isfinite(after.sigma).all()
    centres = np.column_stack([after.x.ravel(), after.y.ravel()])
    np.testing.assert_allclose(after.plan.heights(centres)[0], after.z.ravel(), atol=1e-5)


def test_tasks_windows_and_threads_give_the_same_cells(make, pools, elsewhere):
    layer = pools.pop("layer")
    dem = make.draw(layer, drainage=True, threads=1, **pools)
    plan = make.plan(layer, drainage=True, threads=3, spread=elsewhere, **pools)
    for with_std in (False, True):
        np.testing.assert_array_equal(raster(plan, plan.tiles(with_std)), dem.z)
    (sheet,), coarse = plan.draw([Window(20, 30, 50, 40)], False, SILENT), Grid(0, 100, 3, 33, 33)
    np.testing.assert_array_equal(sheet.z, dem.z[20:70, 30:70])
    np.testing.assert_allclose(plan.heights(coarse.cells_at(coarse.whole).xy)[0], dem.z[1::3, 1::3].ravel(), atol=1e-5)


@pytest.mark.parametrize("shape", ["point", "polygon"])
def test_a_given_sink_is_kept(make, pools, shape):
    layer, ring = pools.pop("layer"), make.ring(6, np.nan, (45, 50))
    sinks = Features("holes", np.array([(44, 51, np.nan)]), np.arange(1)) if shape == "point" else make.lines([ring])
    dem = make.draw(layer, replace(sinks, role="sinks"), drainage=True, **pools)
    (place,) = dem.notices["sink"].places
    assert pits(dem).tolist() == [[place.x, place.y]] and abs(place.x - 45) < 4 and "given as a sink" in place.detail


@pytest.mark.parametrize(
    ("kind", "reason"),
    [("points", "errors of the data"), ("contours", "depression contour"), ("labelled", "depression contour")],
)
def test_a_kettle_that_the_data_shows_is_kept(make, kind, reason):
    lines = [line[3:] if kind == "labelled" and len(line) > 20 else line for line in make.trace(kettle, 1)]
    layer = make.points(make.scatter(900), kettle) if kind == "points" else make.lines(lines)
    before, after = make.draw(layer, **GRID), make.draw(layer, drainage=True, **GRID)
    (place,) = after.notices["sink"].places
    assert reason in place.detail and np.hypot(place.x - 41, place.y - 55) < 3
    np.testing.assert_allclose(after.z[35:55, 30:50], before.z[35:55, 30:50], atol=1e-3)


def test_a_lake_without_an_outlet_is_kept(make):
    lakes = [make.box(36, 50, 46, 60, height=41)]
    dem = make.draw(make.points(make.scatter(900), kettle), lakes=lakes, drainage=True, **GRID)
    assert (dem.z[40:50, 36:46] == 41).all() and "lake" in dem.notices["sink"].places[0].detail


def test_a_tin_stays_exact(make, pools):
    corners = np.array([(30, 40), (70, 40), (50, 65), (30, 40)], float)
    layers = pools.pop("layer"), make.lines([np.column_stack([corners, valley(*corners.T)])], role="tin")
    before, after = make.draw(*layers, **pools), make.draw(*layers, drainage=True, **pools)
    np.testing.assert_array_equal(after.z[46:60, 44:56], before.z[46:60, 44:56])
    assert (after.z != before.z).any()


def test_too_many_cells_are_refused_before_the_fit(make, monkeypatch):
    monkeypatch.delattr(planning, "make_constraints")
    with pytest.raises(LimitError, match=r"100,000,000 cells.*--resolution of 0\.0101"):
        make.plan(make.points(make.scatter(50), valley), drainage=True, resolution=0.005)


def test_drainage_reports_progress_and_can_be_cancelled(pools):
    layers, seen = [pools.pop("layer")], []
    options = Options.from_keywords(drainage=True, **pools)
    planning.plan_dem(layers, options, feedback=Feedback(seen.append))
    assert (np.diff(seen) > -1e-12).all() and seen[-1] == 1
    seen.clear()
    with pytest.raises(Cancelled):
        planning.plan_dem(layers, options, feedback=Feedback(seen.append, lambda: max(seen, default=0) > 0.85))
    assert max(seen) < 0.95


def test_pyflwdir_finds_the_sinks_that_are_listed(make):
    pyflwdir = pytest.importorskip("pyflwdir")

    def moraine(x, y):
        return 5 * np.sin(x / 6) * np.sin(y / 7) * x / 100 + 0.02 * y

    dem = make.draw(make.points(make.scatter(900), moraine), drainage=True, smoothing=0.5, **GRID)
    z, places = dem.z.astype(float), dem.notices["sink"].places
    ends = np.array([int(100 - place.y) * 100 + int(place.x) for place in places])
    ponds, count = ndimage.label(pyflwdir.dem.fill_depressions(z)[0] - z > 1e-5, np.ones((3, 3)))
    assert dem.plan.summary["sinks_cleared"] > 0 and dem.plan.summary["sinks_kept"] == count > 2
    assert sorted(ponds.flat[ends]) == list(range(1, count + 1))


def test_one_spot_height_on_a_valley_floor_does_not_show_a_hollow(make):
    contours = make.lines(make.trace(lambda x, y: 50 - 0.02 * x + 0.2 * np.hypot(y - 50, 10), 4))
    layers = contours, make.points([(40.5, 50.5)], 48.6)
    before, after = make.draw(*layers, **GRID), make.draw(*layers, drainage=True, **GRID)
    assert len(pits(before)) and not len(pits(after)) and after.z[49, 40] == pytest.approx(48.6, abs=0.5)


def test_a_depression_contour_smaller_than_a_cell_keeps_its_hollow(make):
    lines = [
        *make.trace(lambda x, y: 50.3 - 0.03 * x + 0.15 * np.hypot(y - 50, 10), 2),
        make.ring(0.4, 50, (20, 50), 8),
    ]
    dem = make.draw(make.lines(lines), drainage=True, **GRID)
    (place,) = dem.notices["sink"].places
    assert "depression contour" in place.detail and np.hypot(place.x - 20, place.y - 50) < 3
