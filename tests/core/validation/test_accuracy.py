import numpy as np
import pytest

from rbfpu_gis import InputError, LimitError
from rbfpu_gis.core.dem.plan import plan_dem
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.options import Options
from rbfpu_gis.core.options.validation import ValidationOptions
from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.validation import accuracy as validation
from rbfpu_gis.core.validation.accuracy import validate_terrain


def hills(x, y):
    return 100 + 20 * np.sin(x / 90) * np.cos(y / 70) + 0.02 * x


def rough(x, y):
    """Ground with detail at every scale and in every direction, as real ground has."""
    random = np.random.default_rng(3)
    length = np.geomspace(5, 600, 200)
    heading, phase = random.uniform(0, 2 * np.pi, (2, 200))
    along = np.outer(x, np.cos(heading)) + np.outer(y, np.sin(heading))
    return np.sin(2 * np.pi * along / length + phase) @ length / 100


def points(xy, name="survey", noise=0.0, ground=hills):
    z = ground(*xy.T) + np.random.default_rng(5).normal(0, noise, len(xy))
    return Features(name, np.column_stack([xy, z]), 1 + np.arange(len(xy)), id_label="row")


def scattered(count, seed=0, low=0, high=500):
    return np.random.default_rng(seed).uniform(low, high, (count, 2))


def run(layers, settings=None, checkpoints=(), feedback=None, **keywords):
    options = Options.from_keywords("validate", **keywords, **vars(settings or ValidationOptions()))
    plan = plan_dem(layers, options)
    return validate_terrain(plan, layers, options, checkpoints=checkpoints, feedback=feedback or Feedback())


def codes(result):
    return [notice.code for notice in result.notices]


def test_held_out_points_show_the_noise_that_a_fit_to_them_would_hide():
    survey = points(scattered(400), noise=0.5)
    result = run([survey], smoothing=0)
    assert result.count + result.outside == 400
    assert 0.5 < result.rmse < 1.2
    rows = result.residuals
    assert np.array_equal(survey.xyz[rows["source_id"] - 1], np.column_stack([rows["x"], rows["y"], rows["z"]]))


def test_the_noise_of_held_out_points_is_not_counted_against_the_error_map():
    assert run([points(scattered(600), noise=1.0)]).coverage == pytest.approx(0.95, abs=0.05)


def test_the_rmse_by_area_is_not_flattered_by_a_dense_cluster():
    sparse = scattered(150)
    survey = [points(np.vstack([sparse, scattered(900, 1, 200, 260)]), ground=rough)]
    truth, result = run(survey, checkpoints=[points(scattered(400, 2), ground=rough)]).rmse, run(survey)
    assert result.rmse < 0.6 * truth
    assert result.area_rmse == pytest.approx(truth, rel=0.35)


def test_blocks_tell_the_truth_about_tracks_where_points_flatter():
    x, y = np.meshgrid(np.arange(0, 501, 4.0), np.arange(0, 501, 50.0))
    survey = [points(np.column_stack([x.ravel(), y.ravel()]), ground=rough)]
    truth = run(survey, checkpoints=[points(scattered(400, 1), ground=rough)]).rmse
    blocks, single = run(survey), run(survey, ValidationOptions(holdout="points"))
    assert blocks.scheme == "blocks"
    assert single.rmse < truth / 3 < truth / 1.5 < blocks.rmse < truth * 1.5


def test_contours_are_predicted_from_the_levels_on_either_side():
    turn = np.linspace(0, 2 * np.pi, 120)
    rings = [np.column_stack([r * np.cos(turn), r * np.sin(turn), 100 - r / 4 + 0 * turn]) for r in range(20, 201, 20)]
    result = run([Features("cone", np.vstack(rings), np.arange(10), np.arange(11) * 120)])
    rows = result.residuals
    assert result.scheme == "levels"
    assert np.array_equal(rows["z"], 95 - 5 * rows["source_id"])
    assert np.isnan(rows["error"][rows["source_id"] == 9]).all()  # the outer ring lies outside the others
    assert np.abs(rows["error"][(rows["source_id"] > 0) & (rows["source_id"] < 9)]).max() < 1


def test_the_figures_do_not_depend_on_the_order_of_the_points():
    xy = scattered(200)
    assert run([points(xy)]).rmse == pytest.approx(run([points(xy[::-1])]).rmse, rel=1e-6)


def test_a_blunder_counts_unless_it_is_dropped_from_the_dem():
    survey = points(np.vstack([scattered(200), [[250, 250]]]))
    survey.xyz[-1, 2] -= 300
    assert run([survey]).max_error == pytest.approx(300, abs=5)
    result = run([survey], drop_blunders=True)
    assert result.max_error < 10
    assert 201 not in result.residuals["source_id"]


def test_a_dropped_blunder_is_kept_from_the_tin_too():
    survey = points(np.vstack([scattered(200), [[250, 250]]]))
    survey.xyz[-1, 2] -= 300
    result = run([survey], ValidationOptions(compare=True), [points(scattered(5, 1, 245, 255))], drop_blunders=True)
    assert result.comparison["tin"].max_error < 5


def test_max_distance_does_not_spare_the_hard_points():
    survey = [points(scattered(200))]
    assert run(survey, max_distance=10).count == run(survey).count


def test_large_data_is_sampled_and_said_to_be(monkeypatch):
    monkeypatch.setattr(validation, "MAX_TESTS", 30)
    monkeypatch.setattr(validation, "ENOUGH_TESTS", 40)
    seen = []
    result = run([points(scattered(600))], feedback=Feedback(seen.append))
    assert (result.count + result.outside, "sample" in result.description) == (60, True)
    assert np.diff(seen).min() > -1e-9
    assert seen[-1] == 1


def test_methods_are_compared_on_the_same_points():
    result = run([points(scattered(200))], ValidationOptions(compare=True), [points(scattered(60, 1, -50, 550))])
    assert list(result.comparison) == ["auto", "bloocv", "fixed", "tin"]
    assert len({item.count for item in result.comparison.values()}) == 1
    assert result.comparison["auto"].rmse < result.comparison["tin"].rmse
    assert result.comparison["tin"].rmse == pytest.approx(np.sqrt(np.nanmean(result.residuals["error_tin"] ** 2)))


def test_a_method_that_cannot_run_is_named_and_the_others_are_compared(monkeypatch):
    def refusing(*arguments, **keywords):
        raise LimitError("Too many points.")

    monkeypatch.setattr(validation, "plan_dem", refusing)
    result = run([points(scattered(100))], ValidationOptions(compare=True), [points(scattered(30, 1, 150, 350))])
    assert (list(result.comparison), codes(result)) == (["auto", "tin"], ["not_compared"] * 2)


def test_checkpoints_outside_the_dem_or_among_the_inputs_are_counted_and_named():
    xy = scattered(200)
    checks = points(np.vstack([scattered(30, 1, 100, 400), [[900, 900]], xy[[1]]]), "checks")
    result = run([points(xy)], checkpoints=[checks])
    assert (result.count, result.outside) == (31, 1)
    assert {notice.code: [place.label for place in notice.places] for notice in result.notices} == {
        "checkpoints_outside": ["checks row 31"],
        "checkpoints_in_inputs": ["checks row 32"],
    }


@pytest.mark.parametrize(
    ("scale", "shift", "word"),
    [(-1, 0, "sign"), (1 / 0.3048, 0, "be in feet"), (0.3048, 0, "in metres"), (1, 47, "datum")],
)
def test_a_slip_in_the_checkpoints_heights_is_suggested(scale, shift, word):
    checks = points(scattered(30, 1, 100, 400))
    checks.xyz[:, 2] = checks.xyz[:, 2] * scale + shift
    (notice,) = run([points(scattered(200))], checkpoints=[checks]).notices
    assert word in notice.message


def test_checkpoints_that_all_miss_the_dem_are_refused():
    with pytest.raises(InputError, match="None of the 5 checkpoints"):
        run([points(scattered(50))], checkpoints=[points(scattered(5, 1, 2000, 3000))])


def test_three_points_are_too_few_to_hold_any_out():
    with pytest.raises(InputError, match="--checkpoints"):
        run([points(scattered(3))])
