"""Measuring a DEM's errors, at checkpoints or by cross-validation.

Checkpoints are measured heights that are independent of the inputs. Without them, the inputs are divided into folds:
each fold is held out in turn, and predicted from a DEM of the rest. A test point is a checkpoint or a held-out point.
An *area* is the part of a map that is fitted at once for this. A map in memory is one area.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy  # scipy.interpolate loads on first use, which spares most jobs its import time
from scipy.spatial import QhullError

from ..dem.plan import plan_dem
from ..dem.stored import StoredDem
from ..dem.terrain import Columns, Terrain
from ..geometry.boxes import in_bounds
from ..geometry.features import Features, densified, keep_vertices, line_lengths
from ..geometry.grid import Grid, cells_around
from ..geometry.lines import Lines
from ..geometry.triangles import Triangles
from ..options import Options
from ..options.surface import METHODS
from ..runtime.errors import InputError, OptionError
from ..runtime.feedback import SILENT, Feedback
from ..runtime.messages import Message, message_of
from ..runtime.notices import Notice, due_notices
from .holdout import FOLDS, Holdout, choose_holdout
from .holdout.layout import area_weights, shuffle_keys
from .holdout.schemes import TooLittleData
from .scores import Score, Validation
from .tables import CHECKPOINT_INTERPRETATION, checkpoint_warnings, rows_of, score_of, table_of, validation_of

#: The name under which the figures of a stored DEM appear, in place of a method's.
_STORED = "raster"
#: Greatest number of held-out points that one fold predicts. More would cost time and hardly change the figures.
MAX_TESTS = 10_000
#: Number of tested points after which no further fold is fitted, so that large data needs few fits. When contour levels
#: are held out, both folds are always fitted.
ENOUGH_TESTS = 3_000


@dataclass(frozen=True)
class Area:
    """The `layers` of a part of a map, and the `grid` of the cells in it that may be tested."""

    layers: Sequence[Features]
    grid: Grid


#: Returns the terrain of an area with other options, as the job that is validated would make it.
Refit = Callable[[Area, Options, Feedback], Terrain]


def _plain_refit(area: Area, options: Options, feedback: Feedback) -> Terrain:
    return plan_dem(area.layers, options, grid=area.grid, feedback=feedback)


def validate_terrain(
    terrain: Terrain,
    layers: Iterable[Features],
    options: Options,
    *,
    checkpoints: Sequence[Features] = (),
    areas: Sequence[Area] | None = None,
    refit: Refit = _plain_refit,
    feedback: Feedback = SILENT,
) -> Validation:
    """Test the `terrain` of some `layers` against checkpoints or, without any, against data that is held out of it.

    Parameters
    ----------
    checkpoints
        Independent heights in the DEM's CRS, positive up. Lines count by their vertices.
    areas
        Where data is held out, and where other methods are compared. By default that is the whole map.

    Raises
    ------
    InputError
        If no point can be tested: the checkpoints all lie outside the DEM, or there is too little data to spare any.
    """
    own, test, is_whole = options.method.method, options.test, areas is None
    if areas is None:
        layers = list(layers)
        areas = [Area(layers, terrain.grid)]
    if labels := terrain.dropped:  # No method is fitted to the blunders that were left out, or tested against them.
        areas = [replace(at, layers=[each.select(~is_dropped(each, labels)) for each in at.layers]) for at in areas]
    others = [name for name in (*METHODS, "tin") if name != own and test.compare]
    predictor = _Predictor(options, refit, [own, *others])
    if not checkpoints:
        columns, result = _hold_out(predictor, areas, feedback)
    elif test.holdout != "auto" or test.block_size is not None:
        raise OptionError("With checkpoints nothing is held out: give them, or holdout and block_size, not both.")
    else:
        columns = predictor.run(areas, table_of(checkpoints), feedback, terrain)
        inputs = areas[0].layers if is_whole else layers
        notices = checkpoint_warnings(columns, inputs, terrain.grid)
        result = _at_checkpoints("from all the data", own, columns, checkpoints, terrain.grid.cell, notices)
    if not is_whole and (others or not checkpoints):
        where = f" The map is large, so it was fitted again only in {len(areas)} areas that are spread over it."
        result = replace(result, description=result.description + where)
    remarks: list[Notice] = []
    comparison = _compare(columns, predictor, remarks) if test.compare else {}
    residuals = result.residuals | {f"error_{method}": columns[f"dem_{method}"] - columns["z"] for method in comparison}
    feedback.report(1.0)
    return replace(result, residuals=residuals, comparison=comparison, notices=(*result.notices, *remarks))


def validate_stored(dem: StoredDem, checkpoints: Sequence[Features], feedback: Feedback = SILENT) -> Validation:
    """Test an existing `dem` against `checkpoints` in its own CRS. Raises `InputError` if none of them lies on it."""
    columns = table_of(checkpoints)
    z = dem.heights(np.column_stack([columns["x"], columns["y"]]), feedback)
    columns |= {f"dem_{_STORED}": z, f"sigma_{_STORED}": np.full(len(z), np.nan)}
    notices = checkpoint_warnings(columns, (), dem.grid) + dem.nodata_notices()
    return _at_checkpoints(dem.name, _STORED, columns, checkpoints, float(min(dem.cell_lengths())), notices)


def _at_checkpoints(
    which: str, method: str, columns: Columns, checkpoints: Sequence[Features], cell: float, notices: Sequence[Notice]
) -> Validation:
    """Return the result of a `method` whose heights at the `checkpoints` are in the table. `which` names the DEM."""
    names = ", ".join(dict.fromkeys(layer.name for layer in checkpoints))
    description = f"The DEM {which} was compared with the checkpoints in {names}."
    caveats = due_notices((caveat for layer in checkpoints for caveat in layer.caveats), cell)
    return validation_of(columns, method, "checkpoints", description, CHECKPOINT_INTERPRETATION, [*caveats, *notices])


def _hold_out(predictor: _Predictor, areas: Sequence[Area], feedback: Feedback) -> tuple[Columns, Validation]:
    """Cross-validate each of the `areas` by the scheme that suits the first. Return the table, and the result."""
    options, own = predictor.options, predictor.methods[0]
    # A held-out point is farther from the rest than the real DEM's cells are, so no option may mask it.
    predictor.options, predictor.is_held_out = options.changed(max_distance=None, hull="convex", base=None), True
    first = choose_holdout(areas[0].layers, options, options.test)
    alike = replace(options.test, holdout=first.scheme)
    tables, is_sample = [], False
    for area, step in feedback.each(areas):
        holdout = first if area is areas[0] else choose_holdout(area.layers, options, alike)
        table, is_partial = _cross_validate(predictor, holdout, area.grid, ENOUGH_TESTS / len(areas), step)
        tables.append(table)
        is_sample |= is_partial
    columns = _joined(tables)
    description = first.description + (" A random sample of the data was tested." if is_sample else "")
    result = validation_of(columns, own, first.scheme, description, first.reading, first.notices)
    if first.scheme == "points":
        squares = [_mean_square_by_area(table, own, options.grid.max_distance) for table in tables]
        sizes = [area.grid.rows * area.grid.cols for area in areas]
        result = replace(result, area_rmse=float(np.sqrt(np.average(squares, weights=sizes))))
    return columns, result


def _mean_square_by_area(columns: Columns, method: str, max_distance: float | None) -> float:
    """Return the mean square of a method's errors, each weighted by the ground around its point."""
    errors = columns[f"dem_{method}"] - columns["z"]
    inside = np.isfinite(errors)
    weights = area_weights(np.column_stack([columns["x"], columns["y"]])[inside], max_distance)
    return float(weights @ errors[inside] ** 2)


@dataclass
class _Predictor:
    """Predicts the heights at test points with each of the methods that are compared.

    Attributes
    ----------
    options, refit
        The options of the DEM that is validated, and what makes others like it.
    methods
        The names of the methods, with the user's own first.
    is_held_out
        Whether the test points are held-out inputs, and not checkpoints.
    failures
        For each of the other methods that could not be fitted, the reason.
    """

    options: Options
    refit: Refit
    methods: list[str]
    is_held_out: bool = False
    failures: dict[str, str] = field(default_factory=dict)

    def run(self, areas: Sequence[Area], tests: Columns, feedback: Feedback, own: Terrain | None = None) -> Columns:
        """Fit each method to the `areas`, and return `tests` with the columns ``dem_<method>`` and ``sigma_<method>``.

        These hold the heights and their standard errors, or NaN. `own` is the first method's terrain of the whole map,
        if it has been made already.
        """
        columns = dict(tests)
        for method, step in feedback.each(self.methods):
            z, sigma = np.full((2, len(tests["z"])), np.nan)
            columns |= {f"dem_{method}": z, f"sigma_{method}": sigma}
            is_own = method == self.methods[0]
            made = own if is_own else None
            for area, part in step.each(areas if made is None else [Area((), made.grid)]):
                part.report(0.0)
                inside = _within(tests, area.grid)
                try:
                    if inside.any() and method not in self.failures:
                        z[inside], sigma[inside] = self._predict(method, area, rows_of(tests, inside), made, part)
                except InputError as error:
                    if is_own:
                        raise
                    self.failures[method] = message_of(error)
        return columns

    def _predict(
        self, method: str, area: Area, tests: Columns, terrain: Terrain | None, feedback: Feedback
    ) -> np.ndarray:
        """Return one method's heights at the `tests` and their standard errors, or NaN if it gives none, as (2, k)."""
        fitting, evaluating = feedback.split(fitting=3 * (terrain is None), evaluating=7)
        if terrain is None and method != "tin":
            own = self.options.method
            kernel = own.kernel if (method == "auto") == (own.method == "auto") else None
            terrain = self.refit(area, self.options.changed(method=method, kernel=kernel), fitting)

        def surface(xy: np.ndarray) -> np.ndarray:
            if terrain is None:
                return np.array(
                    [tin_heights(area.layers, xy, self.options.terrain.water_level), np.full(len(xy), np.nan)]
                )
            return np.array(terrain.heights(xy, with_std=True, feedback=evaluating))

        xy = np.column_stack([tests["x"], tests["y"]])
        if not self.is_held_out:
            return _read_as_raster(surface, area.grid, xy)
        z, sigma = surface(xy)
        # The standard error describes the true ground, from which a held-out height differs by its own noise.
        noise = (terrain.summary.get("noise") if terrain else None) or 0.0
        return np.array([z, np.hypot(sigma, np.nan_to_num(tests["stated_error"], nan=noise))])


def _read_as_raster(surface: Callable[[np.ndarray], np.ndarray], grid: Grid, xy: np.ndarray) -> np.ndarray:
    """Return the values (m, k) at the points `xy` (k, 2) as a user would read them: between the cells of the `grid`.

    `surface` returns m values for each of some points, the first of which is the height or NaN. Beside nodata and the
    grid's edge, where a point lacks one of its four cells, it is read at the point itself.
    """
    cells, weights = cells_around(grid.position(xy))
    distinct, index = np.unique(cells.reshape(-1, 2), axis=0, return_inverse=True)
    values = surface(np.concatenate([xy, grid.centres(distinct[:, 1], distinct[:, 0])]))
    at_points, at_cells = values[:, : len(xy)], values[:, len(xy) :]
    between = (at_cells[:, index.reshape(4, -1)] * weights).sum(axis=1)
    is_on_grid = ((cells[0] >= 0) & (cells[3] < (grid.cols, grid.rows))).all(axis=1)
    return np.where(is_on_grid & ~np.isnan(between[0]), between, at_points)


def is_dropped(layer: Features, labels: frozenset[str]) -> np.ndarray:
    """Return a mask of the features of a `layer` that were left out as blunders, which the `labels` name."""
    named = (label.rpartition(" ") for label in labels)
    return np.isin(layer.ids, [int(number) for name, _, number in named if name == f"{layer.name} {layer.id_label}"])


def _cross_validate(
    predictor: _Predictor, holdout: Holdout, grid: Grid, enough: float, feedback: Feedback
) -> tuple[Columns, bool]:
    """Return the predictions of the folds on a `grid` as one table, and whether only a sample of the data was tested.

    No further fold is fitted once `enough` points are tested.
    """
    results: list[Columns] = []
    tested, is_sample, is_by_levels = 0, False, holdout.scheme == "levels"
    for number, fold in enumerate(holdout.folds()):
        if tested >= enough and not is_by_levels:
            is_sample = True
            break
        tests = table_of(fold.tests)
        tests = rows_of(tests, _within(tests, grid))
        if len(tests["z"]) > MAX_TESTS:
            keys = shuffle_keys(np.round(np.column_stack([tests["x"], tests["y"]]), 4), predictor.options.test.seed + 1)
            tests, is_sample = rows_of(tests, np.sort(np.argsort(keys, kind="stable")[:MAX_TESTS])), True
        if number == 0:
            expected = 2 if is_by_levels else min(FOLDS, math.ceil(enough / max(1, len(tests["z"]))))
        try:
            if not fold.kept:
                raise InputError(Message("All of it went at once, as it does in a large [[block_size]]."))
            results.append(predictor.run([Area(fold.kept, grid)], tests, feedback.share(number, expected)))
        except InputError as error:
            cause = Message(
                "Too little data is left once {kind} are held out. {error}", kind=holdout.scheme, error=error
            )
            raise TooLittleData(cause, Message("Give [[checkpoints]], or another [[holdout]].")) from None
        tested += int(np.isfinite(results[-1][f"dem_{predictor.methods[0]}"]).sum())
    if not tested:
        text = f"None of the held-out {holdout.scheme} lie inside the DEM of the rest, so nothing can be tested."
        raise TooLittleData(text, Message("Give [[checkpoints]], another [[holdout]], or [[extrapolate]]."))
    return _joined(results), is_sample


def _joined(tables: Sequence[Columns]) -> Columns:
    """Return the rows of several tables as one."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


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


# Linear interpolation on a triangulated irregular network (TIN), the baseline with which validation compares a DEM.


def tin_heights(layers: Sequence[Features], xy: np.ndarray, water_level: float = 0.0) -> np.ndarray:
    """Return the heights at the (k, 2) points `xy` on the Delaunay triangulation of `layers`, or NaN outside it.

    Shorelines lie at the `water_level`. Cliffs and vertices without a height are left out. A TIN among the layers keeps
    its own triangles, and the rest is joined to its outer edges.
    """
    faces = Lines.concatenate([layer.as_lines() for layer in layers if layer.role == "tin"])
    layers = [
        layer.with_lines(layer.as_lines().at_height(water_level)) if layer.role == "shoreline" else layer
        for layer in layers
        if layer.role not in ("tin", "cliffs", "sinks")
    ]
    layers = [keep_vertices(layer, ~np.isnan(layer.xyz[:, 2])) for layer in layers]
    if not len(faces):
        return _delaunay_heights(layers, xy)
    given = Triangles(faces)
    z, edges = given.heights(xy), given.outer_edges()
    layers = [keep_vertices(layer, np.isnan(given.heights(layer.xyz[:, :2]))) for layer in layers]
    around = _delaunay_heights([*layers, Features("", edges.xyz, edges.origins, edges.offsets)], xy)
    return np.where(np.isnan(z), around, z)


def _delaunay_heights(layers: Sequence[Features], xy: np.ndarray) -> np.ndarray:
    """Return `tin_heights` for layers of plain points and lines.

    Long segments of lines get more vertices, so that the triangles follow the lines. Heights at one position are
    averaged.
    """
    lines = [layer for layer in layers if layer.offsets is not None]
    step = sum(line_lengths(layer).sum() for layer in lines) / max(1, sum(len(layer.xyz) for layer in lines))
    xyz = np.concatenate([densified(layer, step).xyz for layer in layers])
    positions, index = np.unique(xyz[:, 0] + 1j * xyz[:, 1], return_inverse=True)
    z = np.bincount(index, xyz[:, 2]) / np.bincount(index)
    sites = np.column_stack([positions.real, positions.imag])
    origin = sites[len(sites) // 2].copy()  # Qhull loses points if their coordinates are in the millions.
    try:
        return scipy.interpolate.LinearNDInterpolator(sites - origin, z)(xy - origin)
    except (QhullError, ValueError):
        raise InputError("A TIN needs three points that are not in a line.") from None
