"""Tables of test points, the figures that they give, and the warnings about checkpoints among them.

Each method adds the columns ``dem_<method>`` and ``sigma_<method>`` to such a table.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace

import numpy as np

from ..dem.terrain import Columns
from ..geometry.features import Features, line_of_vertex
from ..geometry.grid import Grid
from ..runtime.errors import InputError
from ..runtime.messages import Mention, Message, join, message_of
from ..runtime.notices import MAX_PLACES, Notice, Place
from ..screening.mistakes import likely_mistake
from .holdout.layout import shuffle_keys
from .scores import Score, Validation, score

#: Number of tested points below which the user is warned. The RMSE is then uncertain by more than about a sixth.
MIN_RELIABLE_TESTS = 20
#: Precision, as a fraction of a cell, to which a checkpoint and an input point are compared to see if they coincide.
SAME_POSITION = 1e-3

#: What the user is told about how to interpret errors at checkpoints.
CHECKPOINT_INTERPRETATION = (
    "These are the errors of the DEM itself, as far as the checkpoints are true, independent of the inputs and spread "
    "over all kinds of ground. They are read between its cells bilinearly, so they depend on the resolution too."
)


def validation_of(
    columns: Columns, method: str, scheme: str, description: str, reading: str, notices: Sequence[Notice]
) -> Validation:
    """Return the figures and residuals of one `method`, whose heights are in the table, with the texts on the test."""
    dem = columns[f"dem_{method}"]
    figures = score_of(columns, method, np.isfinite(dem))
    if figures.count < MIN_RELIABLE_TESTS:
        message = f"The figures are rough: they rest on fewer than {MIN_RELIABLE_TESTS} points, here {figures.count}."
        notices = [*notices, Notice("few_tests", message, count=figures.count)]
    residuals = {name: columns[name] for name in ("x", "y", "source", "source_id", "z")}
    return Validation(
        **asdict(figures),
        outside=len(dem) - figures.count,
        area_rmse=None,
        method=method,
        scheme=scheme,
        description=description,
        reading=reading,
        residuals=residuals | {"dem": dem, "error": dem - columns["z"], "sigma": columns[f"sigma_{method}"]},
        comparison={},
        notices=tuple(notices),
    )


def table_of(layers: Sequence[Features]) -> Columns:
    """Return the vertices of `layers` as a table, sorted by position so that the order of the input does not matter."""
    x, y, z = np.concatenate([layer.xyz for layer in layers]).T
    sizes = [len(layer.xyz) for layer in layers]
    columns = {"x": x, "y": y, "z": z, "source_id": np.concatenate([layer.vertex_ids() for layer in layers])}
    columns["stated_error"] = np.concatenate(
        [np.full(len(f.xyz), np.nan) if f.errors is None else f.errors[line_of_vertex(f)] for f in layers]
    )
    columns["source"] = np.repeat(np.array([layer.name for layer in layers], object), sizes)
    columns["id_label"] = np.repeat(np.array([layer.id_label for layer in layers], object), sizes)
    return rows_of(columns, np.lexsort((z, y, x)))


def rows_of(columns: Columns, rows: np.ndarray) -> Columns:
    """Return the rows of a table that `rows` selects, by index or by a boolean mask."""
    return {name: column[rows] for name, column in columns.items()}


def score_of(columns: Columns, method: str, rows: np.ndarray) -> Score:
    """Return the error statistics of one method over the selected rows."""
    return score(columns["z"][rows], columns[f"dem_{method}"][rows], columns[f"sigma_{method}"][rows])


def checkpoint_warnings(columns: Columns, layers: Iterable[Features], grid: Grid) -> list[Notice]:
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
    keys, shared = _position_keys(columns["x"], columns["y"], grid), np.zeros(total, bool)
    for layer in layers:
        x, y, z = layer.xyz.T
        shared |= np.isin(keys, _position_keys(x, y, grid)[~np.isnan(z)])
    if shared.any():
        message = (
            f"The inputs have a point at {shared.sum():,} of the {total:,} checkpoints. Those flatter the DEM: "
            "take them out of the inputs."
        )
        notices.append(_notice("checkpoints_in_inputs", message, columns, shared))
    z, dem = columns["z"][inside], dem[inside]
    if len(z) > 2 and not np.allclose(dem, z) and (mistake := likely_mistake(z, dem)):
        key = "z_offset" if mistake.scale == 1 else "depth" if mistake.scale == -1 else "z_scale"
        text = "The checkpoints' heights seem " + mistake.meaning("the DEM") + ": see "
        notices.append(Notice("checkpoint_heights", join("", [text, Mention(f"checkpoint_{key}"), "."])))
    return notices


def _position_keys(x: np.ndarray, y: np.ndarray, grid: Grid) -> np.ndarray:
    """Return a hash of each position, rounded to `SAME_POSITION` of a cell, so that coincident points share one."""
    return shuffle_keys(np.round(np.column_stack([x - grid.west, y - grid.north]) / (SAME_POSITION * grid.cell)), 0)


def _notice(code: str, message: str, columns: Columns, which: np.ndarray) -> Notice:
    """Return a notice whose places are the test points marked in `which`."""
    rows = rows_of(columns, np.flatnonzero(which)[:MAX_PLACES])
    named = zip(*(rows[name].tolist() for name in ("source", "id_label", "source_id", "x", "y")), strict=True)
    places = tuple(Place(f"{source} {label} {number}", x, y) for source, label, number, x, y in named)
    return Notice(code, message, places, int(which.sum()))


# The errors and notices from reading checkpoints.
#
# Checkpoints are read by the same code as the inputs, so its messages advise the inputs' options. The functions here
# put the checkpoints' own options in their place. `own_keys` is the mapping between the two, for `Message.renamed`.

#: The code of the notice that checkpoints were read without an option of the inputs. It keeps the inputs' keys.
OPTION_IGNORED = "checkpoint_reading"


def checkpoint_error_message(error: Exception, own_keys: Mapping[str, str]) -> Message:
    """Return the message for an `error` from reading the checkpoints."""
    return "The checkpoints cannot be used. " + message_of(error).renamed(own_keys)


def checkpoint_notices(
    name: str, found: Iterable[Notice], own_keys: Mapping[str, str], only_checkpoints_have_crs: bool
) -> list[Notice]:
    """Return the notices that were `found` in reading the layer `name`, reworded to be about checkpoints.

    A notice that the layer has no CRS is dropped. One is added if it has a CRS and the inputs have none.
    """
    notices = []
    for notice in found:
        if notice.code != "no_crs":
            message = message_of(notice.message).renamed({} if notice.code == OPTION_IGNORED else own_keys)
            notices.append(replace(notice, message="Checkpoints: " + message))
    if only_checkpoints_have_crs:
        message = Message(
            "The checkpoints in {name} have a CRS and the inputs have none, so the inputs are taken to be in the "
            "same. Give [[source_crs]] if they are not.",
            name=name,
        )
        notices.append(Notice("assumed_crs", message))
    return notices
