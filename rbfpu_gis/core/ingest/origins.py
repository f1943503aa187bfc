"""Origins: the numbers that identify each input feature among all the layers, so that a warning can name it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.features import Features
from ..runtime.notices import MAX_PLACES, Place


class Origins:
    """Numbers the points and lines of all layers consecutively, and turns such an origin into a name for the user.

    ``starts[i]`` is the origin of the first feature of layer ``i``. ``errors[origin]`` is a feature's standard error
    or NaN, and `errors` is None if no feature has one.
    """

    def __init__(self, layers: Sequence[Features]) -> None:
        self._names = [(layer.name, layer.id_label, layer.ids) for layer in layers]
        self.starts = np.cumsum([0, *(len(layer.ids) for layer in layers)])
        self.errors = None
        if any(layer.errors is not None and not np.isnan(layer.errors).all() for layer in layers):
            self.errors = np.concatenate([layer.stated_errors() for layer in layers])

    def label(self, origin: int) -> str:
        """Return the name by which the user can look up a feature, such as "survey.csv row 12"."""
        layer = int(np.searchsorted(self.starts, origin, side="right")) - 1
        name, id_label, ids = self._names[layer]
        return f"{name} {id_label} {ids[origin - self.starts[layer]]}"

    def places(self, origins: np.ndarray, xy: np.ndarray, details: Sequence[str] = ()) -> tuple[Place, ...]:
        """Return the places for a notice: the first `MAX_PLACES` features, each with its position and any detail."""
        return tuple(
            Place(self.label(origin), float(xy[k, 0]), float(xy[k, 1]), details[k] if details else "")
            for k, origin in enumerate(origins[:MAX_PLACES])
        )
