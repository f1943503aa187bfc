"""Measuring a DEM's errors, at checkpoints or by cross-validation.

Checkpoints are measured heights that are independent of the inputs. Without them, the inputs are divided into folds:
each fold is held out in turn, and predicted from a DEM of the rest. A test point is a checkpoint or a held-out point.

The command line and the plugin both do this::

    plan = plan_dem(layers, options, lakes=lakes, boundary=boundary, feedback=feedback.part(0, 0.1))
    result = validate_plan(plan, layers, options, ValidationOptions(compare=True), checkpoints=checkpoints,
                           lakes=lakes, boundary=boundary, feedback=feedback.part(0.1, 1))

``str(result)`` is the text to show, ``result.summary`` the figures, ``result.residuals`` the columns of a point layer,
and ``result.notices`` what to warn of besides ``plan.notices``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..dem.plan import DemPlan, plan_dem
from ..geometry.boxes import in_bounds
from ..geometry.features import Features, Polygon
from ..geometry.grid import Grid
from ..options import Options
from ..options.surface import METHODS
from ..options.validation import ValidationOptions
from ..runtime.errors import InputError, OptionError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Message, message_of
from ..runtime.notices import Notice, due_notices
from .cells import read_cells
from .holdout import FOLDS, Holdout, choose_holdout
from .holdout.layout import area_weights, shuffle_keys
from .scores import Score, Validation
from .tables import CHECKPOINT_INTERPRETATION, Columns, checkpoint_warnings, rows_of, score_of, table_of, validation_of
from .tin import tin_heights

__all__ = ["Score", "Validation", "ValidationOptions", "validate_plan"]

#: Greatest number of held-out points that one fold predicts. More would cost time and hardly change the figures.
MAX_TESTS = 10_000
#: Number of tested points after which no further fold is fitted, so that large data needs few fits. When contour levels
#: are held out, both folds are always fitted.
ENOUGH_TESTS = 3_000


def validate_plan(
    plan: DemPlan,
    layers: Sequence[Features],
    options: Options,
    settings: ValidationOptions | None = None,
    *,
    checkpoints: Sequence[Features] = (),
    lakes: Sequence[Polygon] = (),
    boundary: Sequence[Polygon] = (),
    feedback: Feedback = SILENT,
) -> Validation:
    """Test a DEM against checkpoints or, without any, against data that is held out of it.

    Parameters
    ----------
    plan
        What ``plan_dem(layers, options, lakes=lakes, boundary=boundary)`` returned.
    settings
        What to hold out, the seed, and whether to compare methods.
    checkpoints
        Independent heights in the DEM's CRS, positive up. Lines count by their vertices.

    Raises
    ------
    InputError
        If no point can be tested: the checkpoints all lie outside the DEM, or there is too little data to spare any.
    """
    settings = settings or ValidationOptions()
    own, layers = options.method.method, _without_dropped(layers, plan.dropped)
    methods = [own, *(name for name in (*METHODS, "tin") if name != own and settings.compare)]
    predictor = _Predictor(options, plan.grid, lakes, boundary, methods)
    if checkpoints:
        if settings.holdout != "auto" or settings.block_size is not None:
            raise OptionError("With checkpoints nothing is held out: give them, or holdout and block_size, not both.")
        columns = predictor.run(layers, table_of(checkpoints), feedback, plan)
        names = ", ".join(dict.fromkeys(layer.name for layer in checkpoints))
        scheme, reading = "checkpoints", CHECKPOINT_INTERPRETATION
        description = f"The DEM from all the data was compared with the checkpoints in {names}."
        notices = due_notices((caveat for layer in checkpoints for caveat in layer.caveats), plan.grid.cell)
        notices += checkpoint_warnings(columns, layers, plan.grid)
    else:
        holdout = choose_holdout(layers, options, settings)
        # A held-out point is farther from the rest than the real DEM's cells are, so neither option may mask it.
        unmasked = replace(options.grid, max_distance=None, hull="convex")
        predictor = replace(predictor, options=replace(options, grid=unmasked), held_out=True)
        columns, is_sample = _cross_validate(predictor, holdout, settings.seed, feedback)
        scheme, reading, notices = holdout.scheme, holdout.reading, list(holdout.notices)
        description = holdout.description + (" A random sample of the data was tested." if is_sample else "")
    result, remarks = validation_of(columns, own, scheme, description, reading, notices), list[Notice]()
    comparison = _compare(columns, predictor, remarks) if settings.compare else {}
    residuals = result.residuals | {f"error_{method}": columns[f"dem_{method}"] - columns["z"] for method in comparison}
    area_rmse = None
    if scheme == "points":
        inside = np.isfinite(residuals["dem"])
        weights = area_weights(np.column_stack([columns["x"], columns["y"]])[inside], options.grid.max_distance)
        area_rmse = float(np.sqrt(weights @ residuals["error"][inside] ** 2))
    feedback.report(1.0)
    return replace(
        result, area_rmse=area_rmse, residuals=residuals, comparison=comparison, notices=(*result.notices, *remarks)
    )


@dataclass
class _Predictor:
    """Predicts the heights at test points with each of the methods that are compared.

    Attributes
    ----------
    options, grid, lakes, boundary
        The settings of the DEM that is validated.
    methods
        The names of the methods, with the user's own first.
    held_out
        Whether the test points are held-out inputs, and not checkpoints.
    failures
        For each of the other methods that could not be fitted, the reason.
    """

    options: Options
    grid: Grid
    lakes: Sequence[Polygon]
    boundary: Sequence[Polygon]
    methods: list[str]
    held_out: bool = False
    failures: dict[str, str] = field(default_factory=dict)

    def run(
        self, layers: Sequence[Features], tests: Columns, feedback: Feedback, plan: DemPlan | None = None
    ) -> Columns:
        """Fit each method to `layers`, and return `tests` with the columns ``dem_<method>`` and ``sigma_<method>``.

        These hold the heights and their standard errors, or NaN. `plan` is the first method's fit, if it has been made
        already.
        """
        xy, inside, columns = np.column_stack([tests["x"], tests["y"]]), _within(tests, self.grid), dict(tests)
        for index, method in enumerate(self.methods):
            z, sigma = np.full((2, len(xy)), np.nan)
            columns |= {f"dem_{method}": z, f"sigma_{method}": sigma}
            step = feedback.part(index / len(self.methods), (index + 1) / len(self.methods))
            step.report(0.0)
            if method in self.failures or not inside.any():
                continue
            try:
                z[inside], sigma[inside] = self._predict(
                    method, layers, xy[inside], tests["stated_error"][inside], step, None if index else plan
                )
            except InputError as error:
                if index == 0:
                    raise
                self.failures[method] = message_of(error)
        return columns

    def _predict(
        self,
        method: str,
        layers: Sequence[Features],
        xy: np.ndarray,
        stated_errors: np.ndarray,
        feedback: Feedback,
        plan: DemPlan | None,
    ) -> np.ndarray:
        """Return one method's heights at `xy` and their standard errors, NaN if it gives none, as a (2, k) array.

        Checkpoints are read from the cells. `stated_errors` are those of held-out points, or NaN.
        """
        if plan is None and method != "tin":
            own = self.options.method
            kernel = own.kernel if (method == "auto") == (own.method == "auto") else None
            options = replace(self.options, method=replace(own, method=method, kernel=kernel))
            step = feedback.part(0, 0.3)
            plan = plan_dem(layers, options, lakes=self.lakes, boundary=self.boundary, grid=self.grid, feedback=step)

        def surface(at: np.ndarray) -> np.ndarray:
            if plan is None:
                return np.array([tin_heights(layers, at, self.options.terrain.water_level), np.full(len(at), np.nan)])
            return np.array(plan.heights(at, with_std=True, feedback=feedback.part(0.3, 1)))

        if not self.held_out:
            return read_cells(surface, self.grid, xy)
        z, sigma = surface(xy)
        # The standard error describes the true ground, from which a held-out height differs by its own noise.
        noise = (plan.summary.get("noise") if plan else None) or 0.0
        return np.array([z, np.hypot(sigma, np.where(np.isnan(stated_errors), noise, stated_errors))])


def _without_dropped(layers: Sequence[Features], labels: frozenset[str]) -> Sequence[Features]:
    """Return the layers without the blunders that the plan removed, which `labels` names.

    No method is then fitted to those features, or tested against them.
    """
    if not labels:
        return layers
    named = [label.rpartition(" ") for label in labels]
    return [
        layer.select(
            ~np.isin(layer.ids, [int(id_) for name, _, id_ in named if name == f"{layer.name} {layer.id_label}"])
        )
        for layer in layers
    ]


def _cross_validate(predictor: _Predictor, holdout: Holdout, seed: int, feedback: Feedback) -> tuple[Columns, bool]:
    """Return the predictions of the folds as one table, and whether only a sample of the data was tested."""
    results: list[Columns] = []
    tested, done, is_sample = 0, 0.0, False
    for fold in holdout.folds():
        if tested >= ENOUGH_TESTS and holdout.scheme != "levels":
            is_sample = True
            break
        tests = table_of(fold.tests)
        tests = rows_of(tests, _within(tests, predictor.grid))
        if len(tests["z"]) > MAX_TESTS:
            keys = shuffle_keys(np.round(np.column_stack([tests["x"], tests["y"]]), 4), seed + 1)
            tests, is_sample = rows_of(tests, np.sort(np.argsort(keys, kind="stable")[:MAX_TESTS])), True
        share = 0.5 if holdout.scheme == "levels" else max(1 / FOLDS, len(tests["z"]) / ENOUGH_TESTS)
        step, done = feedback.part(done, min(1.0, done + share)), min(1.0, done + share)
        try:
            if not fold.kept:
                raise InputError(Message("All of it went at once, as it does in a large [[block_size]]."))
            results.append(predictor.run(fold.kept, tests, step))
        except InputError as error:
            raise InputError(
                Message(
                    "Too little data is left once {scheme} are held out. {error} Give [[checkpoints]], or another "
                    "[[holdout]].",
                    scheme=holdout.scheme,
                    error=error,
                )
            ) from None
        tested += int(np.isfinite(results[-1][f"dem_{predictor.methods[0]}"]).sum())
    if not tested:
        raise InputError(
            Message(
                "None of the held-out {scheme} lie inside the DEM of the rest, so nothing can be tested. Give "
                "[[checkpoints]], another [[holdout]], or [[extrapolate]].",
                scheme=holdout.scheme,
            )
        )
    return {name: np.concatenate([result[name] for result in results]) for name in results[0]}, is_sample


def _within(columns: Columns, grid: Grid) -> np.ndarray:
    """Return a mask of the rows of a table that lie within the grid's bounds."""
    return in_bounds(columns["x"], columns["y"], grid.bounds)


def _compare(columns: Columns, predictor: _Predictor, notices: list[Notice]) -> dict[str, Score]:
    """Return each method's statistics over the points that all could predict, and add a notice for each that failed."""
    common = np.ones(len(columns["z"]), bool)
    for method in predictor.methods:
        shared = common & np.isfinite(columns[f"dem_{method}"])
        if method in predictor.failures or not shared.any():
            reason = predictor.failures.setdefault(method, "It gives no height at the points that were tested.")
            notices.append(Notice("not_compared", f"{method} is left out of the comparison. " + reason))
        else:
            common = shared
    return {
        method: score_of(columns, method, common) for method in (*METHODS, "tin") if method not in predictor.failures
    }
