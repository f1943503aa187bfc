from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from rbfpu_gis.core.constraints.contours.constraint import Contours
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.geometry.resample import subdivide
from rbfpu_gis.core.rbf import interpolant
from rbfpu_gis.core.refinement import lattice
from rbfpu_gis.core.refinement.network import trained_network
from rbfpu_gis.core.runtime.feedback import SILENT

INTERVAL = 3
BUMPS = 0.5 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(102, 102)), 1)


def gullies(x, y):
    """A rough slope with winding, V-shaped gullies and rounded spurs."""
    bumps = ndimage.map_coordinates(BUMPS, [x, y], order=1)
    return 0.3 * y + 2 * np.sin(y / 11) + 7 * np.abs(np.sin(x / 8 + 0.6 * np.sin(y / 14))) + bumps


@pytest.fixture(scope="module")
def make(make):
    """The usual builders, with the correction asked for."""
    refining = {name: partial(getattr(make, name), refine="yes") for name in ("plan", "draw")}
    return SimpleNamespace(**vars(make) | refining)


@pytest.fixture(scope="module")
def contours(make):
    return make.lines(make.trace(gullies, INTERVAL))


@pytest.fixture(scope="module")
def dems(make, contours):
    return {refine: make.draw(contours, resolution=0.5, refine=refine, with_std=True) for refine in ("yes", "no")}


def change(make, xy, *layers, **options):
    after, before = (make.plan(*layers, refine=refine, **options).heights(xy)[0] for refine in ("yes", "no"))
    return np.abs(after - before)


def test_gullies_come_out_truer_and_the_error_map_holds(dems):
    after, before = (dem.z - gullies(dem.x, dem.y) for dem in dems.values())
    assert np.nanmean(after**2) ** 0.5 < 0.95 * np.nanmean(before**2) ** 0.5
    assert np.mean((np.abs(after) < 1.96 * dems["yes"].sigma)[~np.isnan(after)]) > 0.88
    assert np.nanmedian(np.abs(dems["yes"].sigma / dems["no"].sigma - 1)) > 0.05
    assert [dem.plan.summary["refinement"] for dem in dems.values()] == [trained_network().name, None]


def test_no_cell_crosses_a_contour(dems):
    np.testing.assert_array_equal(dems["yes"].z // INTERVAL, dems["no"].z // INTERVAL)


def test_points_and_tasks_read_the_same_surface_as_tiles(dems, elsewhere):
    dem = dems["yes"]
    z, sigma = dem.plan.heights(np.column_stack([dem.x.ravel(), dem.y.ravel()])[::7], with_std=True)
    np.testing.assert_allclose(z, dem.z.ravel()[::7], atol=1e-5)
    np.testing.assert_allclose(sigma, dem.sigma.ravel()[::7], rtol=1e-5)
    (tile,) = replace(dem.plan, spread=elsewhere).tiles(with_std=True)
    np.testing.assert_allclose(tile.z, dem.z, atol=1e-5)


def test_blocks_leave_no_seam_and_need_not_be_kept(make, contours, dems, monkeypatch):
    monkeypatch.setattr(lattice, "_BLOCK", 32)
    monkeypatch.setattr(lattice, "_KEPT_BLOCKS", 1)
    monkeypatch.setattr(interpolant, "_MAX_PATCHES", 50)
    one, three = (make.draw(contours, resolution=0.5, threads=threads).z for threads in (1, 3))
    np.testing.assert_array_equal(one, three)
    np.testing.assert_allclose(one, dems["yes"].z, atol=0.005 * INTERVAL)


@pytest.mark.parametrize(("scale", "shift"), [((3.28, 3.28, 1), 0), ((1, 1, 1e-3), 0), ((1, 1, 1), (5e5, 5e6, 4000))])
def test_units_and_origins_do_not_matter(make, contours, dems, scale, shift):
    scale, shift, dem = np.array(scale), np.broadcast_to(shift, 3), dems["yes"]
    moved = Features("moved", contours.xyz * scale + shift, contours.ids, contours.offsets)
    xy = np.column_stack([dem.x.ravel(), dem.y.ravel()])[::7] * scale[:2] + shift[:2]
    z = make.plan(moved, resolution=0.5 * scale[0]).heights(xy)[0]
    np.testing.assert_allclose((z - shift[2]) / scale[2], dem.z.ravel()[::7], atol=1e-4)


@pytest.mark.parametrize("role", ["points", "breaklines", "cliffs", "lakes"])
def test_the_correction_vanishes_on_other_data(make, contours, role):
    y = np.linspace(20, 80, 5 if role == "points" else 61)
    xy = np.column_stack([8 * (2 * np.pi - 0.6 * np.sin(y / 14)), y])
    layers, lakes = [contours], []
    if role == "lakes":
        lakes, xy = [make.box(45, 40, 55, 44)], np.array([(44.99, 42), (50, 44.01), (50, 42), (55.01, 41)])
    elif role == "points":
        layers.append(make.points(xy, gullies))
    else:
        z = gullies(*xy.T) if role == "breaklines" else np.full(len(y), np.nan)
        layers.append(make.lines([np.column_stack([xy, z])], role=role))
    assert change(make, xy, contours).max() > 0.02 * INTERVAL
    changes = change(make, np.vstack([xy, make.scatter(100)[4:]]), *layers, lakes=lakes)
    assert changes[: len(xy)].max() < 0.002 * INTERVAL < 0.05 * INTERVAL < np.nanmax(changes)


def test_a_stream_descends_through_the_corrected_ground(make, contours):
    y = np.linspace(5, 95, 400)
    x = 8 * (2 * np.pi - 0.6 * np.sin(y / 14))
    stream = make.lines([np.column_stack([x, y, np.full(len(y), np.nan)])[::7]], role="streams")
    after, before = (make.draw(contours, stream, resolution=1, refine=refine) for refine in ("yes", "no"))
    x, y, _ = subdivide(stream.as_lines().at_height(0), 0.2).xyz.T
    cells = (after.plan.grid.north - y).astype(int), (x - after.plan.grid.west).astype(int)
    assert np.sum(np.diff(after.z[cells]) < 0) <= np.sum(np.diff(before.z[cells]) < 0) <= 2  # Two clipped corners.
    assert np.abs(after.z - before.z)[cells].max() > 0.02 * INTERVAL


def test_a_cone_stays_a_cone(make):
    cone = make.lines([make.ring(radius, 50 - radius / 2, count=360) for radius in range(4, 101, 4)])
    assert make.plan(cone).summary["refinement"] is None


def test_a_uniform_slope_within_real_ground_stays_as_it_is(make):
    def ground(x, y):
        return np.where(x < 50, gullies(x, y), 0.6 * y)

    changes = change(make, xy := make.scatter(300, side=90) + 5, make.lines(make.trace(ground, INTERVAL / 2)))
    assert np.nanmax(changes[xy[:, 0] > 75]) < 1e-4 and np.nanmax(changes) > 0.1


def test_the_extent_and_the_order_of_features_do_not_matter(make, dems):
    turned, dem = make.lines([part[::-1] for part in make.trace(gullies, INTERVAL)[::-1]]), dems["yes"]
    west, north = dem.plan.grid.west + 30, dem.plan.grid.north - 20
    part = make.draw(turned, resolution=0.5, bounds=(west, north - 10, west + 15, north))
    np.testing.assert_allclose(part.z, dem.z[40:60, 60:90], rtol=2e-7)


def test_a_dense_survey_among_the_contours_is_left_alone(make, contours):
    survey = make.points(make.scatter(3000), gullies)
    assert np.nanmax(change(make, make.scatter(200, seed=1), contours, survey)) == 0


@pytest.mark.parametrize("options", [{"method": "fixed"}, {"kernel": "cubic"}, {"smoothing": 1}, {"contours": "no"}])
def test_a_surface_unlike_the_training_is_not_corrected(make, contours, options):
    assert make.plan(contours, **options).summary["refinement"] is None


def test_wide_gaps_beside_close_ones_are_corrected_too(make, monkeypatch):
    """The plain's gaps are over ten times the mountain's, and so beyond the reach of the finest lattice."""

    def ground(x, y):
        return gullies(x, y) + 25 * np.maximum(0, y - 88)

    monkeypatch.setattr(Contours, "realism", lambda self: 1.0)  # The mountain is too even to pass for real.
    dem = make.plan(make.lines(make.trace(ground, INTERVAL)), resolution=0.05)
    plain = make.scatter(400, side=60) + 10
    fine, *coarse = (each.at_points(plain, SILENT)[0] for each in dem.refinement._lattices)
    assert fine.mean() < 0.2 and np.mean(fine + sum(coarse)) > 0.75
