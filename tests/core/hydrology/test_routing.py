"""Basins, drainage and the cells of streams on random rasters, against plain and slow references."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from rbfpu_gis.core.geometry.grid import Grid
from rbfpu_gis.core.geometry.lines import Lines
from rbfpu_gis.core.hydrology.basins import Basins, running_minimum
from rbfpu_gis.core.hydrology.drainage import BORDER, drain
from rbfpu_gis.core.hydrology.leeway import Leeway
from rbfpu_gis.core.hydrology.stream_cells import StreamCells
from rbfpu_gis.core.runtime.feedback import SILENT

EIGHT, RING = np.ones((3, 3), bool), np.arange(9).reshape(3, 3) != 4
NO_LINES = Lines.concatenate([])
seeded = settings(max_examples=80, derandomize=True, deadline=None)


@st.composite
def rasters(draw):
    """Rough or smooth ground with holes, in terraces or not, near zero or far from it."""
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    z = ndimage.gaussian_filter(rng.normal(size=rng.integers(1, 40, 2)), draw(st.sampled_from([0, 1, 2])))
    z = np.round(z * 8) if draw(st.booleans()) else z * 8
    z[rng.random(z.shape) < draw(st.sampled_from([0, 0.01]))] = np.nan
    return np.pad(z + draw(st.sampled_from([0, -300, 4096])), BORDER, constant_values=np.nan).astype(np.float32)


def inland(z):
    return ~ndimage.binary_dilation(np.isnan(z), EIGHT)


def flooded(z, ends=()):
    """The level to which water rises before it reaches nodata or one of the cells `ends`."""
    level = np.where(inland(z), np.inf, np.nan_to_num(z, nan=-np.inf))
    level.flat[list(ends)] = z.flat[list(ends)]
    while not np.array_equal(level, lower := np.fmax(z, ndimage.minimum_filter(level, 3))):
        level = lower
    return level


def drained(z, error=np.nan, levels=(), fixed=None, z_range=(-1e38, 1e38)):
    z, fixed = z.copy(), np.zeros(z.size, bool) if fixed is None else fixed.ravel()
    measured = np.isfinite(z.ravel()) & (np.arange(z.size) % 3 == 0)
    leeway = Leeway(fixed, np.array(levels, float), z_range, lambda cells: np.full(len(cells), error), measured)
    return z, drain(z, leeway, NO_LINES, NO_LINES, lambda: None, SILENT)


@seeded
@given(rasters())
def test_basins_fill_to_the_level_of_a_plain_flood(z):
    basins = Basins(z)
    level = basins.overflow(np.zeros(len(basins), bool)).level[basins.labels].reshape(z.shape)
    np.testing.assert_array_equal(np.maximum(z, level)[inland(z)], flooded(z)[inland(z)])


@seeded
@given(rasters(), st.sampled_from([np.nan, 0.0, 0.3]))
def test_every_cell_but_the_listed_pits_has_a_lower_neighbour_in_float32(z, error):
    result, sinks = drained(z, error)
    stuck = inland(z) & (ndimage.minimum_filter(np.nan_to_num(result), footprint=RING) >= result)
    assert result.dtype == np.float32 and np.array_equal(np.isnan(result), np.isnan(z))
    assert np.flatnonzero(stuck).tolist() == sorted(sinks.cells)
    assert error == error or not len(sinks.cells)


@seeded
@given(rasters(), st.integers(0, 100))
def test_lakes_and_the_range_hold_and_water_stands_only_in_the_listed_sinks(z, seed):
    rng, fixed = np.random.default_rng(seed), np.zeros(z.shape, bool)
    for row, col in rng.integers(BORDER, np.subtract(z.shape, BORDER), (4, 2)):
        lake = np.s_[row : row + 4, col : col + 5]
        fixed[lake] = np.isfinite(z[lake])
        z[lake] = z[lake] * 0 + np.nan_to_num(z[row, col])
    known = z[np.isfinite(z)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
    result, sinks = drained(z, 0.5, np.linspace(low, high, 6)[1:-1], fixed, (low, high))
    np.testing.assert_array_equal(result[fixed], z[fixed])
    assert not (result < low).any() and not (result > high).any()
    np.testing.assert_array_equal(flooded(result, sinks.cells)[inland(z)], result[inland(z)])
    assert (flooded(result).flat[sinks.cells] > result.flat[sinks.cells]).all()


@seeded
@given(st.integers(0, 10_000))
def test_the_running_minimum_is_the_least_value_upstream_even_round_loops(seed):
    rng = np.random.default_rng(seed)
    values, (tails, heads) = rng.normal(size=12), rng.integers(0, 12, (2, 14))
    leads = np.eye(12)
    leads[tails, heads] = 1
    expected = np.where(np.linalg.matrix_power(leads, 12) > 0, values[:, None], np.inf).min(axis=0)
    np.testing.assert_array_equal(running_minimum(values, tails, heads), expected)


@seeded
@given(st.integers(0, 10_000), st.booleans())
def test_no_way_down_a_network_climbs(seed, on_borders):
    rng = np.random.default_rng(seed)
    junction = rng.uniform(1, 29, (1, 2))
    parts = [np.vstack(part) for _ in range(2) for part in [(rng.uniform(1, 29, (3, 2)), junction)]]
    parts.append(np.vstack([junction, rng.uniform(1, 29, (3, 2))]))
    parts = [np.round(part) for part in parts] if on_borders else parts
    network = Lines.of_sizes(np.insert(np.vstack(parts), 2, 0.0, axis=1), np.full(3, 4), np.arange(3))
    grid = Grid(0, 30, 1, 30, 30)
    in_cells = replace(network, xyz=np.insert(grid.position(network.xyz), 2, 0.0, axis=1))
    corridor, ground = StreamCells(in_cells, grid.whole), rng.normal(size=(40, 40))
    ground[rng.random(ground.shape) < 0.05] = np.nan
    z, along = ground.copy(), (corridor.rows, corridor.cols)
    z[along] = corridor.descending(z[along], np.zeros(len(corridor.rows), bool))
    assert np.array_equal(np.isnan(z), np.isnan(ground)) and not (z > ground).any()
    for source in parts[:2]:
        way = np.vstack([source, parts[2][1:]])
        x, y = (np.interp(np.arange(0.001, 6, 0.00317), np.arange(7), axis) for axis in way.T)
        profile = z[np.floor(30 - y + 1e-9).astype(int), np.floor(x + 1e-9).astype(int)]
        assert (np.diff(profile[np.isfinite(profile)]) <= 0).all()
