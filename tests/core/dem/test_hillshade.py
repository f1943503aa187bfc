import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.dem.derivatives import hillshade

EAST, SOUTH = np.meshgrid(np.arange(9.0), np.arange(7.0))


@pytest.mark.parametrize(
    ("z", "shade"),
    [(0 * EAST, 181), ((EAST + SOUTH) / np.sqrt(2), 255), (-(EAST + SOUTH), 1), (EAST, 218), (-SOUTH, 38)],
    ids=["flat", "facing the sun", "facing away", "facing west", "facing south"],
)
def test_a_plane_has_one_shade_up_to_its_edges(z, shade):
    assert (hillshade(2 * z, cell=2) == shade).all()


@given(st.sets(st.tuples(st.sampled_from([1, 3, 5]), st.integers(0, 8))))
def test_holes_are_nodata_and_leave_no_halo(holes):
    z = EAST.copy()
    for hole in holes:
        z[hole] = np.nan
    np.testing.assert_array_equal(hillshade(z, 1), np.where(np.isnan(z), 0, 218))


def test_a_block_with_a_rim_shades_as_the_whole():
    z = np.random.default_rng(0).normal(size=(12, 12))
    z[z > 1.2] = np.nan
    np.testing.assert_array_equal(hillshade(z[2:9, 3:11], 1)[1:-1, 1:-1], hillshade(z, 1)[3:8, 4:10])


def test_a_single_cell_is_flat():
    assert hillshade(np.array([[5.0]]), 1).tolist() == [[181]]
