from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from rbfpu_gis.core.options import Options
from rbfpu_gis.core.options.validation import ValidationOptions
from rbfpu_gis.core.runtime.errors import InputError
from rbfpu_gis.core.validation.accuracy import tin_heights, validate_terrain
from rbfpu_gis.core.validation.holdout import choose_holdout

PAD = [(40, 40, 70), (60, 40, 70), (60, 60, 70), (40, 60, 70), (40, 40, 70)]


def test_checkpoints_read_the_cells(make):
    layers, xy = [make.points(make.scatter(300), make.hills)], make.scatter(50, seed=3, side=80) + 10
    dem = make.draw(*layers, resolution=10)
    residuals = validate_terrain(dem.plan, layers, Options(), checkpoints=[make.points(xy, make.hills)]).residuals
    raster = RegularGridInterpolator((dem.y[::-1, 0], dem.x[0]), dem.z[::-1].astype(float))
    np.testing.assert_allclose(residuals["dem"], raster((residuals["y"], residuals["x"])), atol=1e-4)


def test_points_are_clamped_to_their_bands_as_cells_are(make):
    rings = [make.ring(radius, level) for radius, level in ((60, 0), (30, 10), (29.7, 20), (29.4, 30), (29.1, 40))]
    dem = make.draw(make.lines(rings), resolution=1)
    z = dem.plan.heights(np.column_stack([dem.x.ravel(), dem.y.ravel()]))[0]
    np.testing.assert_allclose(z, dem.z.ravel(), atol=1e-4)


def test_points_equal_the_cells_on_dokdo(real_data, terrain_of):
    plan = terrain_of(real_data / "contours/dokdo_5m_cp949.shp", resolution=4)
    (tile,) = plan.tiles()
    centres = np.stack(np.meshgrid(*plan.grid.axes()), axis=2).reshape(-1, 2)
    np.testing.assert_allclose(plan.heights(centres)[0], tile.z.ravel(), atol=1e-4)


@pytest.mark.parametrize("scheme", ["points", "blocks", "lines"])
def test_what_only_shapes_the_ground_is_in_every_fit_and_never_tested(make, scheme):
    ridges = [[(5, y, 50), (50, y, 52), (95, y, 51)] for y in (10, 20, 30)]
    breaklines = make.lines([*ridges, [(5, 80, 3), (95, 80, np.nan)]], role="breaklines", errors=np.arange(4.0))
    fixed = [make.lines([PAD], role=role) for role in ("tin", "cliffs", "shoreline")]
    layers = [replace(make.points(make.scatter(100), make.hills), errors=np.full(100, 0.5)), breaklines, *fixed]
    folds = list(choose_holdout(layers, Options(), ValidationOptions(holdout=scheme)).folds())
    assert len(folds) >= 3
    for fold in folds:
        assert all(any(kept is layer for kept in fold.kept) for layer in fixed)
        assert sum(np.isnan(kept.xyz).sum() for kept in fold.kept) == 1
        for tests in fold.tests:
            assert (tests.errors == (0.5 if tests.name == "survey" else tests.ids)).all()
            assert ((tests.xyz[:, 2] > 3) & (tests.xyz[:, 2] != 70)).all()


def test_a_held_out_point_is_judged_by_its_stated_error(make):
    layers = [replace(make.points(make.scatter(100), make.hills), errors=np.r_[np.full(99, 0.01), 40.0])]
    layers[0].xyz[-1, :2] = 50
    residuals = validate_terrain(make.plan(*layers), layers, Options()).residuals
    assert residuals["sigma"][residuals["source_id"] == 99] == pytest.approx(40, rel=0.01)


def test_a_tin_keeps_its_triangles_in_the_comparison_and_needs_checkpoints(make):
    pad, shore = make.lines([PAD], role="tin"), make.lines([[(0, -9, np.nan), (100, -9, np.nan)]], role="shoreline")
    layers = [make.points(make.scatter(100), 50.0), pad, shore, make.lines([[(5, 5, 0), (9, 9, 0)]], role="cliffs")]
    assert tin_heights(layers, np.array([(50, 50), (7, 7), (50, -9)]), 45.0) == pytest.approx([70, 50, 45])
    with pytest.raises(InputError, match="Nothing can be held out"):
        validate_terrain(make.plan(pad), [pad], Options())
