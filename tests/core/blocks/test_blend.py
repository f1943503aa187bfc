import numpy as np

from rbfpu_gis.core.blocks.blend import BlendedTerrain
from rbfpu_gis.core.blocks.layout import Block
from rbfpu_gis.core.geometry.grid import Grid, Window
from rbfpu_gis.core.runtime.feedback import SILENT


def test_blocks_that_disagree_meet_in_a_smooth_ramp(tmp_path):
    whole, files = Grid(0, 10, 1, 100, 10), {}
    for height, block in ((10, Block((0, -20, 50, 30), 10)), (12, Block((50, -20, 100, 30), 10))):
        window = whole.cells_in(block.window)
        files[block] = tmp_path / f"{height}.npy"
        np.save(files[block], np.full((1, window.rows, window.cols), height, np.float32))
    (tile,) = BlendedTerrain(whole, files, whole.bounds, {}).draw([Window(2, 30, 2, 40)], False, SILENT)
    z = tile.z[0]
    assert (z[:10] == 10).all() and (z[30:] == 12).all() and z[19] + z[20] == 22
    # The ramp's steepest slope is 1.5 times its mean slope, and it has no crease at its ends.
    assert 0.14 < np.diff(z).max() <= 0.15 and np.abs(np.diff(z, 2)).max() < 0.03
