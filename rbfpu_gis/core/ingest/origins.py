"""Origins: the numbers that identify each input feature among all the layers, so that a warning can name it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..geometry.features import Features
from ..geometry.lines import Lines
from ..runtime.arrays import take_rows
from ..runtime.notices import MAX_PLACES, Place


class Origins:
    """Numbers the points and lines of all layers consecutively, and turns such an origin into a name for the user.

    ``starts[i]`` is the origin of the first feature of layer ``i``. ``errors[origin]`` is a feature's standard error
    or NaN, and `errors` is None if no feature has one. `metre` is one metre in the unit of the heights, or 0 if that is
    unknown. A point cloud that states no unit is taken to be in metres.
    """

    def __init__(self, layers: Sequence[Features]) -> None:
        # Only what names the features is kept, so that their coordinates can be freed.
        self._layers = [replace(layer, xyz=np.empty((0, 3)), offsets=None, errors=None) for layer in layers]
        self.starts = np.cumsum([0, *(len(layer.ids) for layer in layers)])
        self.metre = max((layer.source.metre or float(layer.id_label == "point") for layer in layers), default=0.0)
        self.errors = None
        if any(layer.errors is not None and not np.isnan(layer.errors).all() for layer in layers):
            self.errors = np.concatenate([layer.stated_errors() for layer in layers])

    def label(self, origin: int) -> str:
        """Return the name by which the user can look up a feature, such as "survey.csv row 12"."""
        number = int(np.searchsorted(self.starts, origin, side="right")) - 1
        layer = self._layers[number]
        return f"{layer.name} {layer.id_label} {layer.ids[origin - self.starts[number]]}"

    def as_breaklines(self, lines: Lines) -> list[Features]:
        """Return `lines` that were made from the features as breaklines, in layers that are named like their own."""
        layers = []
        for layer, start, stop in zip(self._layers, self.starts, self.starts[1:], strict=False):
            if len(own := lines.take((lines.origins >= start) & (lines.origins < stop))):
                ids, errors = layer.ids[own.origins - start], take_rows([self.errors], own.origins)[0]
                layer = replace(layer, xyz=own.xyz, offsets=own.offsets, ids=ids, errors=errors)
                layers.append(replace(layer, role="breaklines", part_kinds=None))
        return layers

    def places(self, origins: np.ndarray, xy: np.ndarray, details: Sequence[str] = ()) -> tuple[Place, ...]:
        """Return the places for a notice: the first `MAX_PLACES` features, each with its position and any detail."""
        return tuple(
            Place(self.label(origin), float(xy[k, 0]), float(xy[k, 1]), details[k] if details else "")
            for k, origin in enumerate(origins[:MAX_PLACES])
        )
