import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.options import MethodOptions
from rbfpu_gis.core.options.surface import METHODS
from rbfpu_gis.core.rbf.backend import numpy_backend
from rbfpu_gis.core.rbf.blend import Blend, partial_sum
from rbfpu_gis.core.rbf.interpolant import Interpolant
from rbfpu_gis.core.rbf.targets import Scattered

CASES = given(
    method=st.sampled_from(METHODS),
    dimensions=st.integers(1, 3),
    count=st.integers(1, 120),
    clustering=st.sampled_from([1, 6]),
    thinness=st.sampled_from([1, 0.005, 0]),
)


def build(method, dimensions, count, clustering, thinness):
    rng = np.random.default_rng(count)
    points = rng.random((count, dimensions)) ** clustering * [1, thinness, 1][:dimensions]
    options = MethodOptions(method, "thin_plate" if method == "auto" else None, smoothing=0, shape_count=2)
    return Interpolant(points, rng.random(count), options), rng.uniform(-0.2, 1.2, (100, dimensions))


@CASES
def test_the_weights_sum_to_one(method, dimensions, count, clustering, thinness):
    surface, targets = build(method, dimensions, count, clustering, thinness)
    query = surface.query(Scattered(targets), with_std=False)
    blend = Blend(query)
    for patches in surface.fit(query.inside.patches_needed(surface.method.cover)[0]):
        patches.fits.coefficients[:], patches.fits.trend[:] = 0, np.eye(dimensions + 1)[0]
        blend.add(partial_sum(patches, query, numpy_backend))
    np.testing.assert_allclose(blend.result()[0], 1, rtol=1e-14)


@CASES
def test_a_stencil_holds_each_point_of_its_patch_once(method, dimensions, count, clustering, thinness):
    surface, _ = build(method, dimensions, count, clustering, thinness)
    cover = surface.method.cover
    stencils = surface.method.stencils(np.arange(len(cover.radii)))[0]
    for centre, radius, members in zip(cover.centres, cover.radii, stencils, strict=True):
        inside = np.flatnonzero(np.linalg.norm(surface.sites.points - centre, axis=1) < radius - 1e-8)
        assert set(inside) <= set(members)
        assert len(set(members[members >= 0])) == np.sum(members >= 0)
