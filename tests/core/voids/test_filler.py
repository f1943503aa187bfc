import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from rbfpu_gis.core.geometry.grid import Window
from rbfpu_gis.core.runtime.feedback import SILENT
from rbfpu_gis.core.voids import filler
from rbfpu_gis.core.voids.runs import Runs
from rbfpu_gis.core.voids.spline import continuity_for, differences


def fill(truth, voids, **options):
    known = np.where(voids, np.nan, truth)
    z, sigma = np.full((2, *truth.shape), np.inf)
    runs = Runs.of(voids, Window(0, 0, *truth.shape))
    continuity = continuity_for(differences(known))
    for tile in filler.Filler(lambda at: known[at.slices].copy(), truth.shape, runs, continuity, **options).tiles(
        SILENT
    ):
        z[tile.window.slices], sigma[tile.window.slices] = tile.z, tile.sigma
    assert np.array_equal(z[~voids], truth[~voids])
    return z, sigma


def rough_ground(side, seed=0):
    frequency = np.hypot(*np.meshgrid(np.fft.rfftfreq(side), np.fft.fftfreq(side))) + 2 / side
    z = np.fft.irfft2(np.fft.rfft2(np.random.default_rng(seed).normal(size=(side, side))) / frequency**2.3)
    return 500 + 40 * z / z.std()


def disc(side, row, col, radius):
    return np.hypot(*(np.indices((side, side)) - np.array([row, col])[:, None, None])) < radius


@given(st.integers(1, 70), st.integers(1, 70), st.integers(0, 1000))
def test_patches_fill_any_voids_of_any_raster(rows, cols, seed):
    rng = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(rng.random((rows, cols)), 4 * rng.random())
    voids, area = noise > np.quantile(noise, rng.random()), max(3, rows * cols // 6)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(filler, "_SMALL_AREA", area)
        z, sigma = fill(np.full((rows, cols), 7.0), voids, with_std=True)
    assert z == pytest.approx(7) and sigma == pytest.approx(0, abs=1e-6)


@given(st.integers(0, 1000), st.floats(0.01, 0.8), st.floats(-3, 3), st.sampled_from([0.0, 4000.0]))
def test_a_plane_is_restored_whatever_is_missing(seed, share, slope, height):
    rows, cols = np.indices((30, 37))
    voids = np.pad(np.random.default_rng(seed).random((24, 31)) < share, 3)
    plane = height + slope * cols + 0.3 * rows
    assert fill(plane, voids)[0] == pytest.approx(plane, abs=1e-4)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 1000))
def test_any_raster_with_one_height_is_filled_to_its_edges(rows, cols, seed):
    rng = np.random.default_rng(seed)
    voids = rng.random((rows, cols)) < rng.random()
    voids.flat[rng.integers(voids.size)] = False
    z, sigma = fill(np.full((rows, cols), 7.0), voids, with_std=True)
    assert z == pytest.approx(7) and sigma == pytest.approx(0, abs=1e-6)


def test_a_valley_runs_on_through_a_void():
    rows, cols = np.indices((90, 90))
    valley = np.hypot(2, 0.8 * (cols - 45) + 0.6 * (rows - 45))
    # A thin-plate spline leaves its floor too high by more than 3.
    assert np.abs(fill(valley, disc(90, 45, 45, 15))[0] - valley).max() < 1


def test_rounded_heights_get_less_continuity_than_smooth_ones():
    smooth = ndimage.gaussian_filter(rough_ground(100), 1)
    assert (continuity_for(differences(smooth)), continuity_for(differences(np.round(smooth / 10)))) == (1.0, 0.0)


def test_blocks_and_threads_leave_no_trace(monkeypatch):
    monkeypatch.setattr(filler, "_PASSES", 1)
    truth, voids = rough_ground(300), disc(300, 130, 120, 85) | disc(300, 256, 250, 12)
    whole = fill(truth, voids, threads=1)[0]
    monkeypatch.setattr(filler, "BLOCK_SIDE", 128)
    assert fill(truth, voids, threads=3)[0] == pytest.approx(whole, abs=1e-5)


def test_a_large_void_is_filled_about_as_if_it_were_solved_whole_and_has_no_rim(monkeypatch):
    truth, voids = rough_ground(256), disc(256, 128, 128, 62)
    whole = fill(truth, voids)[0]
    monkeypatch.setattr(filler, "_SMALL_AREA", 1000)
    z = fill(truth, voids)[0]
    assert not np.array_equal(z, whole) and np.std((z - truth)[voids]) < 1.15 * np.std((whole - truth)[voids])
    rim = ndimage.binary_dilation(voids) & ~ndimage.binary_erosion(voids)
    assert np.std(ndimage.laplace(z)[rim]) < np.std(ndimage.laplace(truth)[rim])


@pytest.mark.parametrize("radius", [4, 12])
def test_the_standard_errors_cover_the_truth(radius):
    truth = rough_ground(256)
    voids = np.tile(disc(32, 16, 16, radius), (8, 8))
    z, sigma = fill(truth, voids, with_std=True)
    assert 0.88 < np.mean((np.abs(z - truth) <= 1.96 * sigma)[voids]) < 0.99 and not sigma[~voids].any()


@pytest.mark.parametrize("limit", [7.0, 150.0])
def test_the_limit_on_distance_follows_oblong_cells(limit):
    voids = np.ones((200, 200), bool)
    voids[:20, :30] = False
    z = fill(rough_ground(200), voids, max_distance=limit, cell_sides=(2.0, 1.0))[0]
    assert np.array_equal(np.isnan(z), ndimage.distance_transform_edt(voids, (2, 1)) > limit)


def test_a_raster_beyond_the_budget_is_filled_almost_as_well(monkeypatch):
    truth, voids = rough_ground(128), np.tile(disc(32, 16, 16, 8), (4, 4))
    best = np.std(fill(truth, voids)[0] - truth)
    monkeypatch.setattr(filler, "_PASS_BUDGET", 1)
    assert best < np.std(fill(truth, voids)[0] - truth) < 1.2 * best
