"""Notes on options that do nothing, and progress."""

import numpy as np
import pytest

from rbfpu_gis import OutputError, make_dem
from rbfpu_gis.core.runtime.feedback import Feedback


def unused(dem):
    return [notice["message"] for notice in dem.summary["notices"] if notice["code"] == "no_effect"]


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"water_level": 2}, "--water-level has no effect without --shoreline."),
        ({"z_factor": 2}, "--z-factor has no effect without --slope or --curvature or --hillshade."),
        ({"classes": 2}, "--classes has no effect without a point cloud."),
        (
            {"hull": "concave", "extrapolate": True},
            "--hull has no effect with --extrapolate, which fills the whole grid.",
        ),
        ({"shape": 2}, "--shape has no effect without --method fixed."),
    ],
)
def test_an_option_that_can_have_no_effect_gets_a_note(survey, options, note):
    assert unused(make_dem(survey, **options)) == [note]


def test_options_whose_needs_are_met_get_none(survey, tmp_path):
    assert unused(make_dem(survey, z_factor=2, slope=tmp_path / "slope.tif", columns="xyz", hull="concave")) == []


def test_steps_share_the_progress_by_their_weights():
    seen, titles = [], []
    reading, skipped, fitting = Feedback(seen.append, announce=titles.append).split(reading=1, skipped=0, fitting=3)
    reading.begin("Reading").report(0.5)
    skipped.report(1.0)
    for _, step in fitting.each("abc"):
        step.quiet.report(0.5)
        step.report(1.0)
    assert seen == pytest.approx([0, 0.125, 0.25, 0.5, 0.75, 1]) and titles == ["Reading"]


def test_a_dem_never_returns_the_cells_of_a_later_run(survey, tmp_path):
    first = make_dem(survey, tmp_path / "dem.tif", resolution=5)
    second = make_dem(survey, tmp_path / "dem.tif", resolution=5, z_offset=100, overwrite=True)
    assert np.nanmin(second.array) > 140
    with pytest.raises(OutputError, match="has been replaced"):
        first.array  # noqa: B018
