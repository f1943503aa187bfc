"""The hold-out schemes, which divide the data into folds for cross-validation, and the choice among them.

A scheme holds out every second contour level ("levels"), whole lines ("lines"), square blocks of ground ("blocks") or
single points ("points"). A `Part` is the features of one layer that are of one kind: contours, other lines or points.
The `Layout` says which kind covers most of the ground, and how wide its gaps are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ...geometry.boxes import bounds_of
from ...geometry.features import Features, densified, line_lengths, line_of_vertex
from ...geometry.lines import Lines
from ...geometry.resample import points_along
from ...options import Options
from ...options.roles import ROLES
from ...options.validation import ValidationOptions
from ...runtime.errors import InputError
from ...runtime.messages import Message, as_length, join
from ...runtime.notices import Notice
from .layout import Layout, Part, measure_layout, shuffle_keys, sort_by_kind

#: Least number of contour levels for the scheme "levels". With fewer, one of the two folds would keep a single level.
MIN_LEVELS = 4
#: Precision to which lines are cut at the edges of blocks, as a fraction of a block's side.
CUT_PRECISION = 1 / 8
#: Ratio of a block's side to the width of the gaps in the data below which the user is warned.
MIN_BLOCK_TO_GAP = 0.25
#: Greatest number of vertices that are added to lines in order to cut them, however small the blocks are.
MAX_ADDED_VERTICES = 2_000_000

#: What the description of a scheme calls each kind of data.
_KIND_NAMES = {"contours": "The contours", "lines": "The breaklines", "points": "The other points"}
#: What the user is told about how to interpret the errors of each scheme.
_INTERPRETATION = {
    "levels": "The test has half the contours, so the DEM from all of them is usually better than these figures. "
    "Errors that the contours themselves carry do not show.",
    "lines": "Each gap is at least twice as wide as in the real DEM, and is tested along its middle, so the DEM "
    "from all the lines is usually better than these figures.",
    "blocks": "The figures describe ground that is up to half a block from the data. Nearer to it the DEM is better, "
    "and in wider gaps worse. They include the noise of the held-out heights.",
    "points": "The figures count each point once, so they speak mostly of where the points are dense. The RMSE by "
    "area weights each by the ground around it, and is the better guide to the whole DEM. All the figures "
    "include the noise of the held-out heights.",
}


def choose_holdout(layers: Sequence[Features], options: Options, settings: ValidationOptions) -> Holdout:
    """Divide the data into folds by the scheme that `settings` ask for, or else by the one that suits the data.

    The folds depend on the seed, but not on the order of the features.
    """
    layers, fixed = _testable(layers)
    parts = sort_by_kind(layers, options.terrain.contours)
    if not parts:
        cause = (
            "Nothing can be held out: a TIN is reproduced exactly, and cliffs, streams, sinks, shorelines and lines "
            "without heights are never tested."
        )
        raise TooLittleData(cause, Message("Give [[checkpoints]]."))
    layout = measure_layout(parts, options.grid.max_distance)
    scheme = "blocks" if settings.block_size is not None else settings.holdout
    if scheme == "auto":
        scheme = _default_scheme(parts, layout)
    split = {"levels": _by_levels, "lines": _by_lines, "blocks": _by_blocks, "points": _by_points}[scheme]
    features, labels, description = split(parts, layout, settings)
    tested = {part.kind for part, label in zip(parts, labels, strict=True) if (label >= 0).any()}
    for kind in sorted({part.kind for part in parts} - tested):
        count = sum(len(part.features.ids) for part in parts if part.kind == kind)
        description += f" {_KIND_NAMES[kind]} ({count:,}) stayed in every fit."
    if fixed:
        description += (
            " TINs, cliffs, streams, sinks, shorelines and lines without heights stay in every fit, and are not tested."
        )
    return Holdout(
        scheme,
        description,
        _INTERPRETATION[scheme],
        [*features, *fixed],
        [*labels, *map(_never_held_out, fixed)],
        _scheme_warnings(scheme, tested, layout, settings),
    )


def _testable(layers: Sequence[Features]) -> tuple[list[Features], list[Features]]:
    """Return the features that may be held out, and those that stay in every fit and are never tested.

    The latter have a role that is not tested, or are lines that lack any of their heights.
    """
    testable, fixed = [], []
    for layer in layers:
        if not ROLES[layer.role].is_tested:
            fixed.append(layer)
        elif (unknown := np.isnan(layer.xyz[:, 2])).any():
            lacking = np.bincount(line_of_vertex(layer), unknown, len(layer.ids)) > 0
            testable.append(layer.select(~lacking))
            fixed.append(layer.select(lacking))
        else:
            testable.append(layer)
    return testable, fixed


def _default_scheme(parts: Sequence[Part], layout: Layout) -> str:
    """Return the name of the scheme that suits the kind of data that covers most of the ground."""
    main = [part.features for part in parts if part.kind == layout.main]
    if layout.main == "contours":
        return "levels" if level_folds(main)[1] >= MIN_LEVELS else "blocks"
    if layout.main == "points":
        return "blocks" if layout.on_tracks else "points"
    lengths = np.concatenate([line_lengths(layer) for layer in main])
    # A track that is stored as many short lines would be predicted from its own continuation.
    return "lines" if len(lengths) >= 2 * FOLDS and np.median(lengths) > 2 * layout.gap else "blocks"


#: The result of a scheme: the layers, the fold of each vertex of each layer or -1, and a description for the user.
_Split = tuple[list[Features], list[np.ndarray], str]


def _by_levels(parts: Sequence[Part], layout: Layout, settings: ValidationOptions) -> _Split:
    """Hold out every second contour level, in two folds."""
    contours = [part.features for part in parts if part.kind == "contours"]
    folds, count = level_folds(contours) if contours else ([], 0)
    if count < MIN_LEVELS:
        raise InputError(
            Message(
                "[[holdout levels]] needs contours at {least} levels or more, and the data has {count}. Use "
                "[[holdout blocks]], or [[contours yes]] if the points are the vertices of contours.",
                least=MIN_LEVELS,
                count=count or "none",
            )
        )
    each = iter(folds)
    labels = [
        next(each)[line_of_vertex(p.features)] if p.kind == "contours" else _never_held_out(p.features) for p in parts
    ]
    description = f"Every second one of the {count} contour levels was held out and predicted, then the other half."
    return [part.features for part in parts], labels, description


def _by_lines(parts: Sequence[Part], layout: Layout, settings: ValidationOptions) -> _Split:
    """Hold out whole lines at random. Contours are held out only if there are no other lines."""

    def keys(layer: Features) -> np.ndarray:
        lines = line_of_vertex(layer)
        starts = np.flatnonzero(np.diff(lines, prepend=-1))
        return np.add.reduceat(shuffle_keys(layer.xyz, settings.seed), starts)[lines]

    chosen = [part.features.offsets is not None for part in parts]
    if any(part.kind == "lines" for part in parts):
        chosen = [part.kind == "lines" for part in parts]
    if not any(chosen):
        raise InputError(
            Message("[[holdout lines]] needs lines, and the data is all points. For tracks use [[holdout blocks]].")
        )
    description = "Whole lines were held out, a fifth of them at a time, and predicted from the rest."
    return [part.features for part in parts], _assign_folds(parts, chosen, keys), description


def _by_points(parts: Sequence[Part], layout: Layout, settings: ValidationOptions) -> _Split:
    """Hold out single points at random, or single vertices of the lines if there are no points."""
    has_points = any(part.kind == "points" for part in parts)
    chosen = [part.kind == "points" or not has_points for part in parts]
    # The fold depends on position alone, so that a point is never predicted from its own duplicate.
    labels = _assign_folds(parts, chosen, lambda layer: shuffle_keys(layer.xyz[:, :2], settings.seed))
    what = "points" if has_points else "vertices"
    description = f"Single {what} were held out, a fifth of them at a time, and predicted from the rest."
    return [part.features for part in parts], labels, description


def _by_blocks(parts: Sequence[Part], layout: Layout, settings: ValidationOptions) -> _Split:
    """Hold out square blocks of all the data. By default they are about as wide as the gaps in it."""
    side = settings.block_size or float(f"{layout.gap:.2g}")
    step = max(CUT_PRECISION * side, sum(line_lengths(part.features).sum() for part in parts) / MAX_ADDED_VERTICES)
    layers = [densified(part.features, step) for part in parts]
    corner = bounds_of(layer.xyz for layer in layers)[:2]
    shift = np.random.default_rng(settings.seed).uniform(0, FOLDS, 2)
    # The blocks of one fold are a knight's move apart and never touch, so no hole is wider than a block.
    labels = [(np.floor((f.xyz[:, :2] - corner) / side + shift) @ (1, 3) % FOLDS).astype(int) for f in layers]
    reason = "" if settings.block_size else ", about as wide as the gaps in the data,"
    description = Message(
        "Square blocks of side {side}{reason} were held out, a fifth of them at a time, and predicted from the rest.",
        side=as_length(side),
        reason=reason,
    )
    return layers, labels, description


def _assign_folds(
    parts: Sequence[Part], chosen: Sequence[bool], keys: Callable[[Features], np.ndarray]
) -> list[np.ndarray]:
    """Return the fold of each vertex of each part, or -1 in the parts that are not `chosen`.

    `keys` gives each vertex of a layer a hash. Vertices with the same hash share a fold, and every fold gets about the
    same number of distinct hashes.
    """
    found = [keys(part.features) for part, wanted in zip(parts, chosen, strict=True) if wanted]
    ranks = np.unique(np.concatenate(found), return_inverse=True)[1]
    each = iter(np.split(ranks % FOLDS, np.cumsum([len(item) for item in found])[:-1]))
    return [
        next(each) if wanted else _never_held_out(part.features) for part, wanted in zip(parts, chosen, strict=True)
    ]


def _never_held_out(layer: Features) -> np.ndarray:
    """Return the fold -1 for every vertex of the layer, which keeps it in every fit."""
    return np.full(len(layer.xyz), -1)


def _scheme_warnings(scheme: str, tested: set[str], layout: Layout, settings: ValidationOptions) -> tuple[Notice, ...]:
    """Return a warning if the scheme makes the DEM look better or worse than it is.

    `tested` holds the kinds of data that were held out.
    """
    if settings.block_size is not None and settings.block_size < MIN_BLOCK_TO_GAP * layout.gap:
        message = Message(
            "The gaps in the data are about {gap} wide, so blocks this small flatter the DEM.",
            gap=as_length(layout.gap, ".2g"),
        )
        return (Notice("flattering_holdout", message),)
    if scheme == "points" and ("points" not in tested or (layout.main == "points" and layout.on_tracks)):
        message = Message(
            "A single point of a contour or track is predicted from its neighbours along the line, so these "
            "figures flatter the DEM and say little about the ground between the lines. Leave out [[holdout]] to "
            "test that."
        )
        return (Notice("flattering_holdout", message),)
    if scheme == "lines" and "contours" in tested:
        message = Message(
            "A map that lacks single contours says that the ground does not reach their level there, so these "
            "figures are too harsh on the auto method. [[holdout levels]] leaves a true map."
        )
        return (Notice("harsh_holdout", message),)
    return ()


# The folds of a cross-validation.
#
# Each fold holds out a part of the data. A DEM is fitted to the rest, and predicts the heights that were held out.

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


# Splitting a contour map into two folds for cross-validation, each a map of twice the contour interval.
#
# A level is the height of a contour. A minor level has very little line, because it is a supplementary contour or a
# mistyped height. The rank of any other level is its position among them, counted from the lowest.
#
# Single contours cannot be held out at random: a map with one line missing says that the ground does not cross that
# level there, and the default method relies on that. A map with every second level missing is still true.

#: Difference within which two heights are one level, as a fraction of the range of heights. It allows for float32.
SAME_LEVEL = 1e-5
#: A level is minor if the total length of its lines is below this fraction of that of each neighbouring level.
MINOR_LEVEL_SHARE = 0.2
#: The adjacent levels count as missing at a vertex if they are this many times as far away as the nearest contour two
#: levels up or down.
MISSING_LEVEL_RATIO = 1.5
#: Fraction of a line's vertices at which they must be missing for the line to count as part of a coarser map.
MISSING_LEVEL_SHARE = 0.6
#: Approximate number of vertices at which that is tested. The first vertex of each line is always among them.
SAMPLE_SIZE = 50_000


def level_folds(contours: Sequence[Features]) -> tuple[list[np.ndarray], int]:
    """Return, for each layer, the fold of each of its lines or points, and the number of levels that were split.

    The fold is 0 or 1, or -1 for a minor level, which stays in both maps. A layer of points holds contour vertices that
    are not joined into lines.
    """
    heights = np.concatenate([f.xyz[slice(None) if f.offsets is None else f.offsets[:-1], 2] for f in contours])
    values = np.unique(heights)
    firsts = values[np.diff(values, prepend=-np.inf) > SAME_LEVEL * np.ptp(values)]
    level = np.searchsorted(firsts, heights, "right") - 1
    amount = np.bincount(level, np.concatenate([_amounts(layer) for layer in contours]))
    is_main = np.ones(len(amount), bool)
    is_main[1:-1] = amount[1:-1] >= MINOR_LEVEL_SHARE * np.minimum(amount[:-2], amount[2:])
    rank = np.where(is_main, np.cumsum(is_main) - 1, -1)[level]
    starts = np.cumsum([0, *(len(layer.ids) for layer in contours)])
    line = np.concatenate([line_of_vertex(layer) + start for layer, start in zip(contours, starts, strict=False)])
    coarse = _lacks_neighbours(np.concatenate([layer.xyz[:, :2] for layer in contours]), line, rank)
    # Where a sheet has twice the interval of the rest, one fold would otherwise take all of its lines.
    folds = np.where(rank < 0, -1, np.where(coarse, rank // 2, rank) % 2)
    return np.split(folds, starts[1:-1]), int(is_main.sum())


def _amounts(layer: Features) -> np.ndarray:
    """Return how much contour each feature holds: the length of a line, or 1 for a point."""
    return np.ones(len(layer.ids)) if layer.offsets is None else line_lengths(layer)


def _lacks_neighbours(xy: np.ndarray, line: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Return a mask of the lines whose nearest contours are two levels away and not one, as on a coarser sheet.

    `xy` holds all the vertices, `line` the line of each vertex, and `rank` the rank of each line's level, or -1.
    """
    rank_mod_4 = np.where(rank < 0, -1, rank % 4)[line]
    if not all((rank_mod_4 == number).any() for number in range(4)):
        return np.zeros(len(rank), bool)
    number = np.arange(len(line)) - np.searchsorted(line, line)
    sample = np.flatnonzero(number % max(1, len(line) // SAMPLE_SIZE) == 0)
    trees = (cKDTree(xy[rank_mod_4 == number], balanced_tree=False) for number in range(4))
    distances = np.array([tree.query(xy[sample])[0] for tree in trees])
    above, beyond, below = (distances[(rank_mod_4[sample] + step) % 4, np.arange(len(sample))] for step in (1, 2, 3))
    lacking = np.minimum(above, below) > MISSING_LEVEL_RATIO * beyond
    return np.bincount(line[sample], lacking, len(rank)) > MISSING_LEVEL_SHARE * np.bincount(
        line[sample], minlength=len(rank)
    )
