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
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from ..dem.plan import DemPlan, plan_dem
from ..geometry.boxes import in_bounds
from ..geometry.features import Features, Polygon, line_of_vertex
from ..geometry.grid import Grid
from ..options import Options
from ..options.surface import METHODS
from ..options.validation import ValidationOptions
from ..runtime.errors import InputError, OptionError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Message, message_of
from ..runtime.notices import MAX_PLACES, Notice, Place, due_notices
from .cells import read_cells
from .holdout import FOLDS, Holdout, choose_holdout
from .holdout.layout import area_weights, shuffle_keys
from .scores import Score, Validation, score
from .tin import tin_heights

__all__ = ["Score", "Validation", "ValidationOptions", "validate_plan"]

#: Greatest number of held-out points that one fold predicts. More would cost time and hardly change the figures.
MAX_TESTS = 10_000
#: Number of tested points after which no further fold is fitted, so that large data needs few fits. When contour levels
#: are held out, both folds are always fitted.
ENOUGH_TESTS = 3_000
#: Number of tested points below which the user is warned. The RMSE is then uncertain by more than about a sixth.
MIN_RELIABLE_TESTS = 20
#: Precision, as a fraction of a cell, to which a checkpoint and an input point are compared to see if they coincide.
SAME_POSITION = 1e-3
#: A mistake in the sign, unit or datum of the checkpoints is suggested if correcting it leaves less than this fraction
#: of the RMSE.
MAX_CORRECTED_RMSE = 0.25

#: What the user is told about how to interpret errors at checkpoints.
_CHECKPOINT_INTERPRETATION = (
    "These are the errors of the DEM itself, as far as the checkpoints are true, independent of the inputs and spread "
    "over all kinds of ground. They are read between its cells bilinearly, so they depend on the resolution too."
)
#: A table of test points, as an array for each column. `_columns` makes it, and `_Predictor.run` adds to it.
_Columns = dict[str, np.ndarray]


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
        columns = predictor.run(layers, _columns(checkpoints), feedback, plan)
        names = ", ".join(dict.fromkeys(layer.name for layer in checkpoints))
        scheme, reading = "checkpoints", _CHECKPOINT_INTERPRETATION
        description = f"The DEM from all the data was compared with the checkpoints in {names}."
        notices = due_notices((caveat for layer in checkpoints for caveat in layer.caveats), plan.grid.cell)
        notices += _checkpoint_notices(columns, layers, plan.grid)
    else:
        holdout = choose_holdout(layers, options, settings)
        # A held-out point is farther from the rest than the real DEM's cells are, so neither option may mask it.
        unmasked = replace(options.grid, max_distance=None, hull="convex")
        predictor = replace(predictor, options=replace(options, grid=unmasked), held_out=True)
        columns, is_sample = _cross_validate(predictor, holdout, settings.seed, feedback)
        scheme, reading, notices = holdout.scheme, holdout.reading, list(holdout.notices)
        description = holdout.description + (" A random sample of the data was tested." if is_sample else "")
    inside = np.isfinite(columns[f"dem_{own}"])
    figures = _score(columns, own, inside)
    if figures.count < MIN_RELIABLE_TESTS:
        message = f"The figures are rough: they rest on fewer than {MIN_RELIABLE_TESTS} points, here {figures.count}."
        notices.append(Notice("few_tests", message, count=figures.count))
    comparison = _compare(columns, predictor, notices) if settings.compare else {}
    residuals = {name: columns[name] for name in ("x", "y", "source", "source_id", "z")}
    residuals |= {"dem": columns[f"dem_{own}"], "error": columns[f"dem_{own}"] - columns["z"]}
    residuals["sigma"] = columns[f"sigma_{own}"]
    residuals |= {f"error_{method}": columns[f"dem_{method}"] - columns["z"] for method in comparison}
    area_rmse = None
    if scheme == "points":
        weights = area_weights(np.column_stack([columns["x"], columns["y"]])[inside], options.grid.max_distance)
        area_rmse = float(np.sqrt(weights @ residuals["error"][inside] ** 2))
    feedback.report(1.0)
    return Validation(
        **asdict(figures),
        outside=int((~inside).sum()),
        area_rmse=area_rmse,
        method=own,
        scheme=scheme,
        description=description,
        reading=reading,
        residuals=residuals,
        comparison=comparison,
        notices=tuple(notices),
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
        self, layers: Sequence[Features], tests: _Columns, feedback: Feedback, plan: DemPlan | None = None
    ) -> _Columns:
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


def _cross_validate(predictor: _Predictor, holdout: Holdout, seed: int, feedback: Feedback) -> tuple[_Columns, bool]:
    """Return the predictions of the folds as one table, and whether only a sample of the data was tested."""
    results: list[_Columns] = []
    tested, done, is_sample = 0, 0.0, False
    for fold in holdout.folds():
        if tested >= ENOUGH_TESTS and holdout.scheme != "levels":
            is_sample = True
            break
        tests = _columns(fold.tests)
        tests = _rows(tests, _within(tests, predictor.grid))
        if len(tests["z"]) > MAX_TESTS:
            keys = shuffle_keys(np.round(np.column_stack([tests["x"], tests["y"]]), 4), seed + 1)
            tests, is_sample = _rows(tests, np.sort(np.argsort(keys, kind="stable")[:MAX_TESTS])), True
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


def _columns(layers: Sequence[Features]) -> _Columns:
    """Return the vertices of `layers` as a table, sorted by position so that the order of the input does not matter."""
    x, y, z = np.concatenate([layer.xyz for layer in layers]).T
    sizes = [len(layer.xyz) for layer in layers]
    columns = {"x": x, "y": y, "z": z, "source_id": np.concatenate([layer.vertex_ids() for layer in layers])}
    columns["stated_error"] = np.concatenate(
        [np.full(len(f.xyz), np.nan) if f.errors is None else f.errors[line_of_vertex(f)] for f in layers]
    )
    columns["source"] = np.repeat(np.array([layer.name for layer in layers], object), sizes)
    columns["id_label"] = np.repeat(np.array([layer.id_label for layer in layers], object), sizes)
    return _rows(columns, np.lexsort((z, y, x)))


def _rows(columns: _Columns, rows: np.ndarray) -> _Columns:
    """Return the rows of a table that `rows` selects, by index or by a boolean mask."""
    return {name: column[rows] for name, column in columns.items()}


def _within(columns: _Columns, grid: Grid) -> np.ndarray:
    """Return a mask of the rows of a table that lie within the grid's bounds."""
    return in_bounds(columns["x"], columns["y"], grid.bounds)


def _score(columns: _Columns, method: str, rows: np.ndarray) -> Score:
    """Return the error statistics of one method over the selected rows."""
    return score(columns["z"][rows], columns[f"dem_{method}"][rows], columns[f"sigma_{method}"][rows])


def _compare(columns: _Columns, predictor: _Predictor, notices: list[Notice]) -> dict[str, Score]:
    """Return each method's statistics over the points that all could predict, and add a notice for each that failed."""
    common = np.ones(len(columns["z"]), bool)
    for method in predictor.methods:
        shared = common & np.isfinite(columns[f"dem_{method}"])
        if method in predictor.failures or not shared.any():
            reason = predictor.failures.setdefault(method, "It gives no height at the points that were tested.")
            notices.append(Notice("not_compared", f"{method} is left out of the comparison. " + reason))
        else:
            common = shared
    return {method: _score(columns, method, common) for method in (*METHODS, "tin") if method not in predictor.failures}


def _checkpoint_notices(columns: _Columns, layers: Sequence[Features], grid: Grid) -> list[Notice]:
    """Return warnings about the checkpoints, or raise an error if none lies on the DEM.

    The warnings name checkpoints that lie outside the DEM or coincide with an input point, and a likely mistake in the
    sign, unit or vertical datum of their heights.
    """
    dem = next(column for name, column in columns.items() if name.startswith("dem_"))
    inside, total, notices = np.isfinite(dem), len(dem), []
    if not inside.any():
        west, south, east, north = grid.bounds
        raise InputError(
            Message(
                "None of the {total:,} checkpoints lies on the DEM. They are near ({x:.10g}, {y:.10g}), and it spans "
                "x {west:.10g} to {east:.10g}, y {south:.10g} to {north:.10g}. Check their CRS ([[checkpoint_crs]]) "
                "and column order ([[checkpoint_columns]]).",
                total=total,
                x=np.median(columns["x"]),
                y=np.median(columns["y"]),
                west=west,
                east=east,
                south=south,
                north=north,
            )
        )
    if not inside.all():
        message = f"The DEM has no height at {(~inside).sum():,} of the {total:,} checkpoints; the figures omit those."
        notices.append(_notice("checkpoints_outside", message, columns, ~inside))
    known = np.concatenate([_position_keys(f.xyz[:, 0], f.xyz[:, 1], grid)[~np.isnan(f.xyz[:, 2])] for f in layers])
    if (shared := np.isin(_position_keys(columns["x"], columns["y"], grid), known)).any():
        message = (
            f"The inputs have a point at {shared.sum():,} of the {total:,} checkpoints. Those flatter the DEM: "
            "take them out of the inputs."
        )
        notices.append(_notice("checkpoints_in_inputs", message, columns, shared))
    z, dem = columns["z"][inside], dem[inside]
    corrections = {
        Message("have the opposite sign: see [[checkpoint_depth]]"): -z,
        Message("are in feet, and the DEM in metres: see [[checkpoint_z_scale]]"): z * 0.3048,
        Message("are in metres, and the DEM in feet: see [[checkpoint_z_scale]]"): z / 0.3048,
        f"are on another vertical datum, {abs(np.mean(dem - z)):.3g} apart": z + np.mean(dem - z),
    }
    remaining = {mistake: np.linalg.norm(dem - corrected) for mistake, corrected in corrections.items()}
    mistake = min(remaining, key=remaining.__getitem__)
    if len(z) > 2 and remaining[mistake] < MAX_CORRECTED_RMSE * np.linalg.norm(dem - z) and not np.allclose(dem, z):
        notices.append(Notice("checkpoint_heights", "The checkpoints' heights look as if they " + mistake + "."))
    return notices


def _position_keys(x: np.ndarray, y: np.ndarray, grid: Grid) -> np.ndarray:
    """Return a hash of each position, rounded to `SAME_POSITION` of a cell, so that coincident points share one."""
    return shuffle_keys(np.round(np.column_stack([x - grid.west, y - grid.north]) / (SAME_POSITION * grid.cell)), 0)


def _notice(code: str, message: str, columns: _Columns, which: np.ndarray) -> Notice:
    """Return a notice whose places are the test points marked in `which`."""
    rows = _rows(columns, np.flatnonzero(which)[:MAX_PLACES])
    named = zip(*(rows[name].tolist() for name in ("source", "id_label", "source_id", "x", "y")), strict=True)
    places = tuple(Place(f"{source} {label} {number}", x, y) for source, label, number, x, y in named)
    return Notice(code, message, places, int(which.sum()))
