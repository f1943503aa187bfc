"""A folder that version 0.1.0 wrote, with records of format 1, goes on without --overwrite."""

import json

import pytest
import rasterio

from rbfpu_gis import batch

EXTRAS = dict.fromkeys(("uncertainty", "hillshade", "patches", "residuals", "report"), True)
RECORD = (
    '{"format": 1, "source": "../maps/a.csv", '
    '"fingerprint": "1d47a1c27cbbc7466aac9b62698b385d8f15d565fd39ee5ce99f902944d18ca0", '
    '"outputs": ["--hillshade", "--output", "--patches", "--report", "--residuals", "--uncertainty"], "warnings": []}'
)


@pytest.mark.parametrize("seamless", [False, True])
def test_a_record_of_format_1_lets_a_rerun_replace_its_outputs(tmp_path, write_survey, seamless):
    out = tmp_path / "out"

    def run(folder):
        (outcome,) = batch(write_survey(tmp_path / folder / "a.csv"), out, seamless=seamless, resolution=10, **EXTRAS)
        return outcome

    run("first")  # the literal record names another input than this, so only it can allow the rerun
    for path in out.glob("*.tif"):
        with rasterio.open(path, "r+") as raster:
            raster.update_tags(RBFPU_BATCH=RECORD, TIFFTAG_SOFTWARE="rbfpu-gis 0.1.0")
    assert "another input, ../maps/a.csv" in run("first").error
    assert [run("maps").status, run("maps").status] == ["done", "skipped"]
    with rasterio.open(out / "a.tif") as raster:
        assert json.loads(raster.tags()["RBFPU_BATCH"]) | {"fingerprint": ""} == json.loads(RECORD) | {
            "fingerprint": ""
        }
