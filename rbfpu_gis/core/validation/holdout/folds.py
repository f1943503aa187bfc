"""The folds of a cross-validation.

Each fold holds out a part of the data. A DEM is fitted to the rest, and predicts the heights that were held out.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...geometry.features import Features, line_lengths, line_of_vertex
from ...geometry.lines import Lines
from ...geometry.resample import points_along
from ...runtime.errors import InputError
from ...runtime.messages import join
from ...runtime.notices import Notice

#: Number of folds. More folds leave the remaining data nearer to its true density, but each costs a fit.
FOLDS = 5


class TooLittleData(InputError):
    """No data can be held out, for the `cause` that a sentence gives. Another gives the `cure` in a validation."""

    def __init__(self, cause: str, cure: str = "") -> None:
        super().__init__(join(" ", filter(None, [cause, cure])))
        self.cause = cause


@dataclass(frozen=True)
class Fold:
    """One fold: the layers that are `kept` for the fit, and the points to predict from them.

    Each point of `tests` has the id and the error of the feature that it was taken from.
    """

    kept: list[Features]
    tests: list[Features]


@dataclass(frozen=True)
class Holdout:
    """A division of the data into folds.

    Attributes
    ----------
    scheme
        What is held out: contour "levels", whole "lines", square "blocks" or single "points".
    description, reading
        Sentences for the user that say what is held out, and how to interpret the errors.
    layers
        The data.
    labels
        For each layer, the number of the fold that holds out each vertex, or -1 if the vertex is in every fit.
    notices
        Warnings that the scheme does not suit the data.
    """

    scheme: str
    description: str
    reading: str
    layers: Sequence[Features]
    labels: Sequence[np.ndarray]
    notices: tuple[Notice, ...] = ()

    def folds(self) -> Iterator[Fold]:
        """Yield the folds that hold something out. They are made one at a time, because each is a copy of the data."""
        vertices = sum(len(layer.xyz) for layer in self.layers if layer.offsets is not None)
        step = sum(line_lengths(layer).sum() for layer in self.layers) / max(vertices, 1000) or 1.0
        for number in range(FOLDS):
            kept, tests = [], []
            for layer, label in zip(self.layers, self.labels, strict=True):
                drop = label == number
                kept.append(without_vertices(layer, drop, cut=self.scheme != "points") if drop.any() else layer)
                if drop.any() and self.scheme == "levels":
                    tests.append(evenly_spaced(without_vertices(layer, ~drop, cut=True), step))
                elif drop.any():
                    tests.append(_as_points(layer).select(drop))
            if tests:
                yield Fold([layer for layer in kept if len(layer.xyz)], tests)


def without_vertices(layer: Features, drop: np.ndarray, *, cut: bool) -> Features:
    """Return the layer without the vertices marked in `drop`, and without any line that has fewer than two left.

    With `cut`, a line ends at each gap. Without it, the line runs straight across.
    """
    if layer.offsets is None:
        return layer.select(~drop)
    lines = layer.as_lines().split_at_gaps(~drop) if cut else layer.as_lines().with_vertices(~drop)
    return layer.with_lines(lines.take(lines.sizes > 1))


def evenly_spaced(layer: Features, step: float) -> Features:
    """Return points about `step` apart along the layer's lines, so that each line is tested by its length."""
    if layer.offsets is None:
        return layer
    xyz, ids = points_along(layer.as_lines(), step)
    return _as_points(layer.with_lines(Lines(xyz, np.arange(len(xyz) + 1), ids)))


def _as_points(layer: Features) -> Features:
    """Return each vertex of the layer as a point."""
    errors = None if layer.errors is None else layer.errors[line_of_vertex(layer)]
    return Features(layer.name, layer.xyz, layer.vertex_ids(), None, layer.id_label, errors=errors)
