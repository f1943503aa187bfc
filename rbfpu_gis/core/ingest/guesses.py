"""Comparing the layers whose heights are in doubt with the surer layers, once all are in the DEM's CRS.

`heights.plausibility` says which fields are in doubt, and has the measure.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.features import Features
from ..runtime.errors import InputError
from ..runtime.messages import Message
from ..runtime.notices import Notice
from .heights import Reading
from .heights.names import is_height_name, is_object_layer
from .heights.plausibility import misfit, thinned

#: Margin around the sure data within which a layer counts as lying on it, as a fraction of the data's extent.
MARGIN = 0.1
#: Least misfit of a field called HEIGHT, as a fraction of its values, for it to be the height of objects. A smaller one
#: is rather another datum or another year's ground.
OBJECT_MISFIT = 0.5
#: How many times as many vertices a doubtful layer must have for the sure data to be judged by it instead.
DENSER = 10


def without_implausible(readings: Sequence[Reading], layers: Sequence[Features]) -> tuple[list[Features], list[Notice]]:
    """Return the `layers` without those whose guessed heights do not fit the surer ones, and a warning for each.

    `layers` holds the reprojected layers of all the `readings`, in their order. Only a reading that `is_optional` is
    left out. For any other an `InputError` is raised, since the user asked for it.
    """
    if len(readings) < 2 or not any(reading.is_in_doubt for reading in readings):
        return list(layers), []
    remaining = iter(layers)
    groups = [[next(remaining) for _ in reading.layers] for reading in readings]
    accepted: list[int] = []
    notices = []
    for index in sorted(range(len(readings)), key=lambda at: _sureness(readings[at], groups[at])):
        reading, sure = readings[index], [layer for at in accepted for layer in groups[at]]
        is_series = any(readings[at].field == reading.field for at in accepted)
        if reading.is_in_doubt and sure and (difference := _difference(reading, groups[index], sure, is_series)):
            notices.append(_rejection(reading, groups[index], difference))
        else:
            accepted.append(index)
    return [layer for at in sorted(accepted) for layer in groups[at]], notices


def _sureness(reading: Reading, layers: list[Features]) -> tuple[int, int, int]:
    """Return a key that sorts the surest first: by the field's name, lines before points before polygons, by size."""
    if reading.is_in_doubt and is_object_layer(reading.name):
        return 3, 0, 0
    doubt = reading.is_in_doubt + (reading.is_in_doubt and not is_height_name(reading.field or ""))
    shape = min(1 if layer.offsets is None else 0 if layer.part_kinds is None else 2 for layer in layers)
    return doubt, shape, -sum(len(layer.xyz) for layer in layers)


def _difference(reading: Reading, layers: list[Features], sure_layers: list[Features], is_series: bool) -> float:
    """Return by how much a doubtful layer typically differs from the sure ones, or 0 if it is plausible.

    `is_series` says that a sure layer has a field of the same name, as the next sheet of a map has.
    """
    own, sure = thinned([layer.xyz for layer in layers]), thinned([layer.xyz for layer in sure_layers])
    if not (len(own) and len(sure)):
        return 0.0
    is_named = is_height_name(reading.field or "")
    low, high = sure[:, :2].min(axis=0), sure[:, :2].max(axis=0)
    margin = MARGIN * (high - low).max()
    on_sure = own[((own[:, :2] >= low - margin) & (own[:, :2] <= high + margin)).all(axis=1)]
    if (is_named or is_series) and 2 * len(on_sure) < len(own):
        return 0.0  # It covers other ground, which may be quite different.
    difference, is_plausible = misfit(own, sure, _has_lines(sure_layers))
    # A few spot heights on summits say little about the ground between them, so the denser layer is asked too.
    if not is_plausible and len(own) > DENSER * len(sure) and np.ptp(own[:, 2]) > 0:
        is_plausible = misfit(sure, own, _has_lines(layers))[1]
    if is_named:
        is_slight = difference < OBJECT_MISFIT * np.median(np.abs(own[:, 2]))
        is_plausible = is_slight or (is_plausible and not is_object_layer(reading.name))
    return 0.0 if is_plausible else difference


def _has_lines(layers: list[Features]) -> bool:
    """Return whether most vertices of the layers lie on lines."""
    return sum(len(layer.xyz) * (-1 if layer.offsets is None else 1) for layer in layers) > 0


def _rejection(reading: Reading, layers: list[Features], difference: float) -> Notice:
    """Return the warning that an optional layer is left out, or raise the error for another."""
    z = np.concatenate([layer.xyz[:, 2] for layer in layers])
    reason = Message(
        "its field {field} runs from {low:.6g} to {high:.6g}, which is about {difference:.3g} off the ground of the "
        "other data. If it does hold heights, name it with [[z_field {field}]].",
        field=reading.field,
        low=np.nanmin(z),
        high=np.nanmax(z),
        difference=difference,
    )
    if reading.is_optional:
        return Notice("layers", f"{reading.name} is not used: " + reason, count=1)
    lines = (
        Message(", or give it as [[streams]] or [[breaklines]], which need no heights") if _has_lines(layers) else ""
    )
    raise InputError(f"{reading.name} seems to hold no heights: " + reason + " Otherwise leave it out" + lines + ".")
