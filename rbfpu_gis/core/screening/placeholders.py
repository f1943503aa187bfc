"""Finding heights that only stand in for unknown ones.

A *placeholder* is a value of 0 or -1 that was typed or exported for lack of a height. Unlike the codes such as -9999
that `ingest.heights.numerals` knows, it may be real, as at a shore, so it is judged by the heights around it. A *spike*
is a single vertex of a line that lies far above or below all the rest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.features import Features
from .ground import Ground, Sample

#: The values that may be placeholders, as they stand in a file.
_PLACEHOLDERS = (0.0, -1.0)
#: A placeholder lies this many times as far from the nearest heights as they lie from each other.
_SPREADS = 3.0
#: Where other data reaches the placeholder's height, it must also lie this many metres from the nearest heights,
_WALL_METRES = 10.0
#: and that must hold for this share of the vertices that have it.
_MOST = 0.75
#: No shore lies this many metres below all the other data.
_CLIFF_METRES = 50.0
#: A spike stands out from its neighbours by at least this many metres.
_SPIKE_METRES = 20.0


def suspects_of(layer: Features) -> tuple[float, ...]:
    """Return the heights that the values which may be placeholders have become in a `layer`."""
    source = layer.source
    if source.trust == "confirmed":
        return ()
    return tuple(source.offset + source.factor * value for value in _PLACEHOLDERS if value or not source.keeps_zero)


def find_placeholders(samples: Sequence[Sample]) -> list[tuple[float, ...]]:
    """Return the heights that are placeholders in each of the `samples`, all of whose vertices have heights."""
    are_suspect = [np.isin(sample.xyz[:, 2], suspects_of(sample.points)) for sample in samples]
    others = [sample.select(~rows) for sample, rows in zip(samples, are_suspect, strict=True) if not rows.all()]
    if not others or not any(rows.any() for rows in are_suspect):
        return [()] * len(samples)
    ground = Ground(others)
    return [
        tuple(height for height in suspects_of(sample.points) if _is_placeholder(sample, height, ground))
        for sample in samples
    ]


def _is_placeholder(sample: Sample, height: float, ground: Ground) -> bool:
    """Return whether those vertices of a `sample` that have this `height` cannot lie on the `ground` of the rest."""
    xy, metre = sample.xyz[sample.xyz[:, 2] == height, :2], sample.points.source.metre or 1.0
    low, high = ground.xyz[:, 2].min(), ground.xyz[:, 2].max()
    if not len(xy):
        return False
    around = ground.at(xy)
    is_inside = around.is_inside
    drop = np.abs(around.nearest - height).min(axis=1)
    # Outside the other data it may be a shore, unless the ground would rise from it at over 45 degrees.
    is_no_shore = is_inside | ((drop > around.distance) & (around.z > height))
    gap = max(low - height, height - high)
    if gap > max(high - low, float(np.median(around.leeway))) and (high > low or not sample.is_lines):
        is_steep = (is_no_shore & ~is_inside).any()
        return bool(is_inside.mean() > 0.5 or is_steep or low - height > _CLIFF_METRES * metre)
    is_wall = drop > np.maximum(_SPREADS * np.ptp(around.nearest, axis=1) + around.leeway, _WALL_METRES * metre)
    return bool(np.mean(is_wall & is_no_shore) > _MOST)


def find_spikes(layer: Features) -> np.ndarray:
    """Return a mask of the spikes among the vertices of a layer of lines.

    A spike rises steeply from each of its neighbours, or falls from each, and lies farther beyond the layer's other
    heights than those lie apart. A possible placeholder between two neighbours need only be far below both.
    """
    lines, z, metre = layer.as_lines(), layer.xyz[:, 2], layer.source.metre or 1.0
    rises = np.diff(z)[lines.segments]
    if layer.source.trust == "confirmed" or not (np.abs(rises) > _WALL_METRES * metre).any():
        return np.zeros(len(z), bool)
    ends, steps = np.concatenate([lines.segments + 1, lines.segments]), np.concatenate([rises, -rises])
    neighbours = np.bincount(ends, minlength=len(z))

    def stands_out(least: np.ndarray | float) -> np.ndarray:
        sides = np.bincount(ends, np.where(np.abs(steps) > least, np.sign(steps), 0), len(z))
        return (np.abs(sides) == neighbours) & (sides != 0)

    is_placeholder = np.isin(z, suspects_of(layer)) & (neighbours == 2) & stands_out(_WALL_METRES * metre)
    is_steep = stands_out(np.maximum(np.tile(lines.lengths, 2), _SPIKE_METRES * metre))
    others = z[~is_steep & ~np.isnan(z)]
    if not len(others):
        return is_placeholder
    return is_placeholder | (is_steep & (np.maximum(others.min() - z, z - others.max()) > np.ptp(others)))
