import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.rbf.targets import Raster, Scattered


@given(seed=st.integers(0, 999), rows=st.integers(1, 12), cols=st.integers(1, 12), share=st.sampled_from([0.4, 1]))
def test_pairs_are_the_targets_within_each_radius(seed, rows, cols, share):
    rng = np.random.default_rng(seed)
    raster = Raster(np.linspace(0, 1, cols), np.linspace(1, 0, rows), rng.random((rows, cols)) < share)
    points = raster.coordinates(np.arange(raster.size)).T
    centres, radii = rng.uniform(-0.5, 1.5, (6, 2)), rng.uniform(0.01, 0.8, 6)
    for targets, wanted in ((raster, raster.wanted.ravel()), (Scattered(points), True)):
        starts, numbers, offsets = targets.pairs(centres, radii)
        for patch, (centre, radius) in enumerate(zip(centres, radii, strict=True)):
            own = slice(starts[patch], starts[patch + 1])
            inside = np.flatnonzero((np.linalg.norm(points - centre, axis=1) < radius) & wanted)
            assert sorted(numbers[own]) == inside.tolist()
            np.testing.assert_allclose(offsets[:, own].T, points[numbers[own]] - centre, atol=1e-15)
