import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from rbfpu_gis.core.geometry.grid import Window
from rbfpu_gis.core.voids.runs import Runs

WHOLE = Window(0, 0, 12, 15)
masks = arrays(bool, (12, 15), fill=st.booleans())


def same_partition(one, other):
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


@given(masks, masks, st.integers(-5, 14), st.integers(-12, 16))
def test_a_union_gives_back_its_cells_in_any_window(one, other, row, col):
    runs = Runs.union([Runs.of(one, WHOLE), Runs.of_cells(*np.nonzero(other))])
    window = Window(row, col, 7, 9)
    assert np.array_equal(runs.mask(window), np.pad(one | other, 20)[window.within(Window(-20, -20, 52, 55))])
    assert np.array_equal(runs.cells(), np.nonzero(one | other))
    assert np.array_equal(runs.numbers(*runs.cells()), np.arange(runs.area))
    assert np.array_equal(runs.find(*np.indices((12, 15))) >= 0, one | other)


@given(masks)
def test_components_are_those_of_the_cells(mask):
    runs = Runs.of(mask, WHOLE)
    assert same_partition(runs.components().repeat(runs.lengths), ndimage.label(mask)[0][mask])
    near = cdist(np.argwhere(mask), np.argwhere(mask), "chebyshev") <= 3
    assert same_partition(runs.components(3).repeat(runs.lengths), connected_components(near)[1])
