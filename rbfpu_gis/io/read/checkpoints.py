"""Read checkpoints as the inputs are read, except where their files are plainly different."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

from ...core.geometry.boxes import in_bounds
from ...core.geometry.features import Features
from ...core.geometry.grid import Bounds
from ...core.ingest.vertical import HeightSystem
from ...core.options import flag_of
from ...core.options.inputs import Input
from ...core.options.reading import ReadOptions
from ...core.options.validation import CheckpointOptions
from ...core.runtime.errors import InputError, OptionError
from ...core.runtime.feedback import SILENT, Feedback
from ...core.runtime.messages import message_of
from ...core.runtime.notices import Notice
from ...core.validation.tables import OPTION_IGNORED, checkpoint_error_message, checkpoint_notices
from .inputs import Inputs, read_inputs

#: The reading options that checkpoints can have of their own, and the names of those.
_OWN = {
    "z_field": "checkpoint_z_field",
    "columns": "checkpoint_columns",
    "source_crs": "checkpoint_crs",
    "layer": "checkpoint_layer",
    "where": "checkpoint_where",
    "depth": "checkpoint_depth",
    "z_scale": "checkpoint_z_scale",
    "z_offset": "checkpoint_z_offset",
}
#: The same for advice in messages. Unlike --depth, --checkpoint-depth takes a value.
_OWN_IN_MESSAGES = _OWN | {"depth": "checkpoint_depth yes"}


def own_options(checks: CheckpointOptions) -> dict[str, Any]:
    """The reading options that were given for the checkpoints alone, checked."""
    own = {name: value for name, keyword in _OWN.items() if (value := getattr(checks, keyword)) is not None}
    try:
        ReadOptions(**own)
    except OptionError as error:
        raise OptionError(message_of(error).renamed(_OWN)) from None
    return own


def read_checkpoints(
    sources: Sequence[Any],
    inputs: ReadOptions,
    own: dict[str, Any],
    crs: Any,
    near: Bounds,
    feedback: Feedback = SILENT,
    heights: HeightSystem[Any] | None = None,
) -> tuple[list[Features], list[Notice]]:
    """The checkpoints in the DEM's `crs`, read with the `inputs`' options where they have none of their `own`.

    `near` is the extent of the inputs, by which a column order that does not suit the checkpoints is found out.
    `heights` is the DEM's unit and vertical datum, to which the checkpoints are converted.
    """
    if not sources:
        raise OptionError("checkpoints is empty. Give at least one file, or None to hold data out.")
    if any(isinstance(source, Input) for source in sources):
        raise OptionError("checkpoints takes no Input. Say how to read them with the keywords that start checkpoint_.")
    # The inputs' layer and condition pick out other things than checkpoints.
    options = replace(inputs, **{"layer": (), "where": None, **own})
    layers: list[Features] = []
    notices: list[Notice] = []
    for source in sources:
        try:
            found = _read(source, options, own, crs, near, feedback, heights)
        except (InputError, OptionError) as error:
            raise type(error)(checkpoint_error_message(error, _OWN_IN_MESSAGES)) from None
        layers += found.layers
        only_ones_with_crs = crs is None and found.crs is not None
        notices += checkpoint_notices(found.layers[0].name, found.notices, _OWN_IN_MESSAGES, only_ones_with_crs)
    return layers, notices


def _read(
    source: Any,
    options: ReadOptions,
    own: dict[str, Any],
    crs: Any,
    near: Bounds,
    feedback: Feedback,
    heights: HeightSystem[Any] | None,
) -> Inputs:
    far_from_inputs, failure = None, None
    for attempt, dropped in _attempts(options, own):
        try:
            found = read_inputs([source], attempt, crs, feedback, heights)
            # --source-crs overrules a stated CRS if no layer needs it, but here it was the inputs that needed it.
            if "source_crs" not in own and any(notice.code == "source_crs" for notice in found.notices):
                found = read_inputs([source], replace(attempt, source_crs=None), crs, feedback, heights)
        except InputError as error:
            failure = failure or error
            continue
        if dropped:
            flags = " and ".join(map(flag_of, dropped))
            message = f"{found.layers[0].name} is read without the inputs' {flags}, as that does not suit it."
            found = replace(found, notices=(Notice(OPTION_IGNORED, message, warning=False), *found.notices))
        if any(in_bounds(layer.xyz[:, 0], layer.xyz[:, 1], near).any() for layer in found.layers):
            return found
        far_from_inputs = far_from_inputs or found
    if far_from_inputs is None:
        assert failure is not None
        raise failure
    return far_from_inputs


def _attempts(options: ReadOptions, own: dict[str, Any]) -> Iterator[tuple[ReadOptions, tuple[str, ...]]]:
    """The options as they are, then without more and more of those that describe the inputs' files."""
    names = [name for name in ("z_field", "columns", "source_crs") if getattr(options, name) and name not in own]
    for size in range(len(names) + 1):
        for dropped in combinations(names, size):
            yield replace(options, **dict.fromkeys(dropped)), dropped  # type: ignore[arg-type]
