"""What all the blocks of a map share, and how it is learnt from a sample of the map.

A *block* is a rectangle of the map that is fitted by itself. A *piece* is a layer of the map in files of its own (see
`store`). *Probes* are a few of the map's points, around which the interpolator is calibrated (see `rbf.calibration`).
*Sites* are the points as they are fitted: where they are much denser than the cells, the mean of each cell's points.
A *survey* is a map that is mostly points and has no contours.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..constraints.assemble import make_constraints
from ..constraints.base import Scales
from ..constraints.points import noise_of
from ..dem.extent import require_area, require_dry_data
from ..dem.limits import HeightLimits
from ..dem.surface import build_surface
from ..geometry.boxes import bounds_of, box_around, meeting, widened
from ..geometry.features import Features, Polygon
from ..geometry.grid import Bounds
from ..geometry.regions import Hull
from ..ingest.dataset import Dataset, sort_features
from ..ingest.spacing import Sampling, Spacing, TinSize, default_cell, is_dense
from ..options import Options
from ..options.roles import CONTOUR_ROLES
from ..rbf.calibration import MIN_POINTS_FOR_PROBES, Calibration, Probes, choose_probes
from ..runtime.feedback import Feedback
from ..screening.points import usual_relief
from .store import Store

#: The number of sites that are read around each probe. They must hold all that the patch at the probe is fitted to.
_SITES_READ_PER_PROBE = 4500
#: About the number of vertices of contours from which the distance between them is measured.
_SAMPLED_VERTICES = 300_000
#: The most points in a block of a survey, as a multiple of those in the largest piece. Smaller sheets take less memory.
_BLOCK_PER_PIECE = 0.8
#: The range of that limit. Smaller blocks spend more of their time on their margins, and larger ones take more memory.
_BLOCK_POINTS = (60_000, 300_000)
#: The most vertices in a block of contours, as a multiple of those in the median piece. With more, a change to one
#: sheet would alter the DEMs of sheets that are not its neighbours.
_BLOCK_PER_SHEET = 0.4
#: The range of that limit.
_BLOCK_VERTICES = (1500, 150_000)
#: The longest side of a block, in cells. It bounds the memory for its heights.
_MAX_BLOCK_CELLS = 2048
#: The least longer side of a block, in distances between the data. A block with too many vertices is not split further.
_MIN_BLOCK_SPACINGS = 24
#: How far blocks reach into their neighbours, in distances between the data. More blends them more gently.
_OVERLAP_SPACINGS = 3.0
#: The least such reach, in cells.
_MIN_OVERLAP_CELLS = 4
#: An earlier run's settings are reused if the map's number of vertices has changed by less than this factor.
_MAX_GROWTH = 2.0


@dataclass(frozen=True)
class MapSettings:
    """What the blocks of a map share.

    Attributes
    ----------
    cell
        The cell size.
    square
        The side of the squares in which points are averaged, or 0 if they are not.
    usual_error
        The standard error of the points that have no stated one, if others have.
    spacing, scales
        How far apart the data lie, and the other measures that the constraints follow.
    margins
        How far the surface may go below and above the data's heights before it levels off (see `HeightLimits`).
    calibration
        What the patches share. It is None for a map with contours, where each block follows its own ground.
    origin, length
        The south-west corner and the side of the square that is halved again and again into blocks.
    block_sides, block_vertices
        The range of a block's longer side, and the most vertices in one.
    overlap
        How far a block reaches into its neighbours, at least.
    vertices
        The number of the map's vertices when all this was learnt.
    """

    cell: float
    square: float
    usual_error: float | None
    spacing: Spacing
    scales: Scales
    margins: tuple[float, float]
    calibration: Calibration | None
    origin: tuple[float, ...]
    length: float
    block_sides: tuple[float, float]
    block_vertices: float
    overlap: float
    vertices: int

    def as_record(self) -> dict[str, Any]:
        """Return the settings in JSON's types."""
        return asdict(self) | {
            "spacing": [each if math.isfinite(each) else None for each in asdict(self.spacing).values()]
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> MapSettings:
        """Return the settings of which `as_record` made the `record`."""

        def with_tuples(values: Mapping[str, Any]) -> dict[str, Any]:
            return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}

        parts: dict[str, Any] = {
            "spacing": Spacing(*(math.inf if each is None else each for each in record["spacing"])),
            "scales": Scales(**{**record["scales"], "sampling": Sampling(**record["scales"]["sampling"])}),
            "calibration": record["calibration"] and Calibration(**with_tuples(record["calibration"])),
        }
        return cls(**with_tuples(record) | parts)

    def suits(self, store: Store) -> bool:
        """Return whether these settings can still serve the map in the `store`, which may have changed since."""
        growth = store.vertex_count / self.vertices
        kind = self.calibration is not None, self.usual_error is not None
        return 1 / _MAX_GROWTH < growth < _MAX_GROWTH and kind == (is_survey(store), store.has_mixed_errors)

    def options_for_sites(self, options: Options) -> Options:
        """Return the `options` with ``smoothing`` reduced to the error of a square's mean, if points are averaged."""
        if not (self.square and options.method.smoothing):
            return options
        smoothing = options.method.smoothing * _sites_per_point(self.spacing, self.square) ** 0.5
        return replace(options, method=replace(options.method, smoothing=smoothing))


def is_survey(store: Store) -> bool:
    """Return whether a map has no contours, and more points than vertices of lines with heights."""
    return store.is_mostly_points and not store.with_roles(*CONTOUR_ROLES).pieces


def learn_settings(
    store: Store,
    hull: Hull,
    lakes: Sequence[Polygon],
    cell: float | None,
    tin: TinSize | None,
    options: Options,
    feedback: Feedback,
) -> MapSettings:
    """Return the settings for the map in the `store`, with this `hull` and any `tin`.

    `cell` is the cell size, if that is given.
    """
    require_area(hull, options.grid)
    sample = np.concatenate([piece.sample for piece in store.pieces])
    if tin is None:
        require_dry_data(sample[:, :2], lakes, hull)
    count, vertices = store.point_count, store.vertex_count
    length = sum(piece.length for piece in store.pieces)
    probes = _probes_of(store)
    boxes = _sampled_boxes(store, hull, probes, 0.0, feedback)
    lines = list(store.lines(boxes if is_survey(store) else _boxes_of_some_lines(store)))
    data = sort_features([*store.points(boxes), *lines], "auto")[0]
    spacing = Spacing.of(data.points, data.lines, hull, (count, length))
    cell = cell or default_cell(spacing, hull, vertices, tin)
    square = cell if options.method.smoothing != 0 and is_dense(count, spacing.points, cell) else 0.0
    usual_error = _usual_error(data, options) if store.has_mixed_errors else None
    store, z = Store(store.pieces, usual_error), sample[:, 2]
    is_complete = probes is None and is_survey(store)
    scales = Scales(
        Sampling.of(spacing, hull, length, cell),
        float(np.ptp(z)),
        usual_relief(data.points[:, 2] if is_complete else z),
    )
    sites = vertices - count * (1 - _sites_per_point(spacing, square))
    limits = HeightLimits.around(z, np.unique(data.contours.levels), options.grid.extrapolate, sites)
    sides, most = _block_size(store, spacing, cell, square)
    overlap = max(_MIN_OVERLAP_CELLS * cell, min(_OVERLAP_SPACINGS * spacing.least, sides[1] / 8))
    origin, margins = tuple(hull.box[0].tolist()), (limits.below, limits.above)
    settings = MapSettings(
        cell, square, usual_error, spacing, scales, margins, None, origin, hull.extent, sides, most, overlap, vertices
    )
    if not is_survey(store):
        return settings
    if square and probes is not None:
        boxes = _sampled_boxes(store, hull, probes, square, feedback)
    lakes = [lake for lake in lakes if meeting(boxes, bounds_of(lake.rings[:1])).any()]
    return _calibrated(settings, [*store.points(boxes, square), *lines], lakes, hull, probes, options, feedback)


def _probes_of(store: Store) -> Probes | None:
    """Return the probes of a map, or None if it has so few points that all of them are read."""
    if store.point_count <= MIN_POINTS_FOR_PROBES:
        return None
    pieces = [piece for piece in store.pieces if piece.is_points]
    box = np.reshape(box_around([piece.box for piece in pieces]), (2, 2))
    return Probes(choose_probes(np.concatenate([piece.probes for piece in pieces])), box)


def _calibrated(
    settings: MapSettings,
    layers: Sequence[Features],
    lakes: Sequence[Polygon],
    hull: Hull,
    probes: Probes | None,
    options: Options,
    feedback: Feedback,
) -> MapSettings:
    """Return the `settings` with the calibration of a fit to the `layers`."""
    data, options = sort_features(layers, "auto")[0], settings.options_for_sites(options)
    constraints = make_constraints(
        data, lakes, hull, settings.spacing, settings.cell, options, feedback, settings.scales
    )
    calibration = build_surface(data, constraints, options, 0, feedback, probes).interpolant.calibration()
    return replace(settings, calibration=calibration)


def _usual_error(data: Dataset, options: Options) -> float:
    """Estimate the noise of the points in `data` that have no stated error, or of all its points if each has one."""
    unstated = data.points[np.isnan(data.errors_of(data.point_origins))]
    return noise_of(unstated if len(unstated) else data.points, options.method, options.run.threads)


def _sites_per_point(spacing: Spacing, square: float) -> float:
    """Return the expected share of the points that is left once those in each square are averaged into one."""
    crowding = (square / spacing.points) ** 2
    return -math.expm1(-crowding) / crowding if crowding else 1.0


def _sampled_boxes(store: Store, hull: Hull, probes: Probes | None, square: float, feedback: Feedback) -> list[Bounds]:
    """Return a box of `_SITES_READ_PER_PROBE` sites around each of the `probes`, or else one around all the map."""
    if probes is None:
        return [box_around(store.boxes)]
    boxes, half = [], max(square, math.sqrt(hull.area / store.point_count)) * math.sqrt(_SITES_READ_PER_PROBE) / 2
    half = half or hull.extent
    for x, y in probes.xy.tolist():
        while True:
            feedback.check()
            layers = store.points(widened((x, y, x, y), half := 1.25 * half), square)
            distances = np.concatenate(
                [np.empty(0), *(np.abs(layer.xyz[:, :2] - (x, y)).max(axis=1) for layer in layers)]
            )
            if len(distances) > _SITES_READ_PER_PROBE or half > hull.extent:
                break
        # The next probe starts from this size, which is likely to suit it too.
        half = float(np.sort(distances)[:_SITES_READ_PER_PROBE][-1]) or half
        boxes.append(widened((x, y, x, y), half))
    return boxes


def _boxes_of_some_lines(store: Store) -> list[Bounds]:
    """Return the boxes of evenly chosen pieces of lines, which together have about `_SAMPLED_VERTICES` vertices."""
    pieces = [piece for piece in store.pieces if piece.length]
    step = math.ceil(sum(piece.vertices for piece in pieces) / _SAMPLED_VERTICES)
    return [piece.box for piece in pieces[min(step, len(pieces)) // 2 :: max(1, step)]]


def _block_size(store: Store, spacing: Spacing, cell: float, square: float) -> tuple[tuple[float, float], float]:
    """Return the range of a block's longer side, and the most vertices in one."""
    share = _sites_per_point(spacing, square)
    largest = max((piece.vertices for piece in store.pieces if piece.is_points), default=0)
    points = float(np.clip(_BLOCK_PER_PIECE * largest * share, *_BLOCK_POINTS))
    # A block of averaged points has no more sites than cells, however many points there are.
    longest = cell * (math.sqrt(points) if square else _MAX_BLOCK_CELLS)
    sides = min(longest, _MIN_BLOCK_SPACINGS * max(spacing.least, cell)), longest
    if store.is_mostly_points:
        return sides, points / share
    usual = np.median([piece.vertices for piece in store.pieces if len(piece.sample) and not piece.is_points])
    return sides, float(np.clip(_BLOCK_PER_SHEET * usual, *_BLOCK_VERTICES))
