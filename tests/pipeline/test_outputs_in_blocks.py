"""What is tested, described and reported of a map in blocks. tests/plugin/test_parity.py compares its cells."""

import geopandas
import numpy as np
import pytest

from rbfpu_gis import make_dem, validate
from rbfpu_gis.core.blocks import outline
from rbfpu_gis.pipeline import read

pytestmark = pytest.mark.usefixtures("small_blocks")


@pytest.fixture
def tiles(tmp_path, write_tile):
    return [write_tile(tmp_path / "in", col, row) for col in range(2) for row in range(2)]


@pytest.fixture
def in_blocks(monkeypatch):
    """Gives a function after which every map is taken to be too large for the memory."""
    return lambda: monkeypatch.setattr(read, "_MAX_IN_MEMORY", 0)


def test_patches_residuals_and_the_report_are_those_of_the_map_in_memory(tiles, tmp_path, in_blocks):
    def run(name):
        paths = {key: tmp_path / f"{name}_{key}.gpkg" for key in ("patches", "residuals")}
        summary = make_dem(tiles, resolution=2, report=tmp_path / f"{name}.html", **paths).summary
        return summary, *map(geopandas.read_file, paths.values())

    whole, whole_patches, whole_residuals = run("whole")
    in_blocks()
    summary, patches, residuals = run("blocks")
    assert summary["blocks"] > 2 and "blocks" not in whole
    assert len(patches) == pytest.approx(len(whole_patches), rel=0.02) and patches.geometry.to_wkb().is_unique
    assert len(residuals) == len(whole_residuals)
    assert summary["validation"]["rmse"] == pytest.approx(whole["validation"]["rmse"], rel=0.02)
    assert summary["validation"]["description"] in (tmp_path / "blocks.html").read_text()


def test_a_map_that_is_larger_than_a_sketch_is_validated_in_some_areas(tiles, in_blocks, monkeypatch):
    whole = validate(tiles, resolution=2)
    in_blocks()
    monkeypatch.setattr(outline, "_SKETCH_VERTICES", 6000)
    result = validate(tiles, resolution=2)
    assert "only in 4 areas" in result.description and result.rmse == pytest.approx(whole.rmse, rel=0.2)
    assert np.ptp(result.residuals["x"]) > 100 and np.ptp(result.residuals["y"]) > 100


def test_checkpoints_test_all_of_a_map_in_blocks(tiles, tmp_path, write_tile, in_blocks):
    checkpoints = [write_tile(tmp_path / "checks", col, col, count=50, seed=1) for col in range(2)]
    whole = validate(tiles, checkpoints=checkpoints, resolution=2)
    in_blocks()
    result = validate(tiles, checkpoints=checkpoints, resolution=2)
    assert result.count > 90
    inside = np.isfinite(result.residuals["dem"])
    assert np.median(np.abs(result.residuals["dem"] - whole.residuals["dem"])[inside]) < 0.005
