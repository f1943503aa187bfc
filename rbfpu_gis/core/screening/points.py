"""Checks on positions and single heights."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..ingest.dataset import Dataset
from ..rbf.interpolant import Interpolant
from ..rbf.sites import Frame, Sites, z_order
from ..runtime.arrays import bounding_box
from ..runtime.feedback import Feedback
from ..runtime.notices import MAX_PLACES
from ..runtime.parallel import chunks, ordered_map
from .finding import Finding, counted

#: Strays are at most this share of the data, and this many times farther from its middle than all the rest.
_STRAY_SHARE, _STRAY_GAP = 0.1, 4.0
#: Heights at one position conflict if they differ by more than this share of the data's relief.
_CONFLICT = 0.002
#: A blunder is judged against the plane through this many neighbours, less the worst few, who may be blunders too.
_NEIGHBOURS, _DISTRUSTED = 14, 2
#: It misses that plane by this many times their scatter, and by this share of the relief or this many contour
#: intervals. Less would name real pits, boulders and kerbs.
_BLUNDER_SCATTERS, _BLUNDER_RELIEF, _BLUNDER_INTERVALS = 16.0, 0.06, 2.5
#: One that misses by this share of the relief is no real feature, and is kept from bending the surface around it.
_GROSS = 0.5
#: In larger data sets only the points that stand out most from their neighbours in Z-order are judged in full.
_MOST_JUDGED = 30_000


def strays(data: Dataset) -> list[Finding]:
    """Features that a wide empty ring parts from the rest."""
    xyz = data.vertices()
    distances = np.sqrt((xyz[:, 0] - np.median(xyz[:, 0])) ** 2 + (xyz[:, 1] - np.median(xyz[:, 1])) ** 2)
    most = max(int(_STRAY_SHARE * len(xyz)), len(xyz) >= 8)
    outermost = np.sort(np.partition(distances, -most - 1)[-most - 1 :])
    gaps = np.flatnonzero((outermost[1:] > _STRAY_GAP * outermost[:-1]) & (outermost[:-1] > 0))
    if not len(gaps):
        return []
    far = np.flatnonzero(distances > outermost[gaps[0]])
    origins, first = np.unique(data.vertex_origins()[far], return_index=True)
    far = far[first]
    details = [f"{distance:.4g} from the middle of the data" for distance in distances[far[:MAX_PLACES]]]
    message = (
        f"{counted(len(far), 'stray lies', 'strays lie')} far from the rest of the data, which is within "
        f"{outermost[gaps[0]]:.4g} of its middle."
    )
    return [Finding("strays", message, data.origins.places(origins, xyz[far], details), len(far), origins)]


def conflicts(data: Dataset) -> list[Finding]:
    """Positions that are given with different heights."""
    xyz = data.vertices()
    codes = z_order(Frame.around(*bounding_box(xyz[:, :2])).to_unit(xyz[:, :2]))
    order = np.argsort(codes)
    twin = np.diff(codes[order]) == 0
    rows = order[np.append(twin, False) | np.insert(twin, 0, False)]
    rows = rows[np.lexsort((xyz[rows, 2], codes[rows]))]
    lowest, highest = rows[np.diff(codes[rows], prepend=-1) != 0], rows[np.diff(codes[rows], append=-1) != 0]
    difference = xyz[highest, 2] - xyz[lowest, 2]
    worst = np.argsort(-difference, kind="stable")[: np.sum(difference > _CONFLICT * np.ptp(xyz[:, 2]))]
    if not len(worst):
        return []
    origins = data.vertex_origins()
    details = [
        f"{xyz[highest[k], 2]:.6g}, but {xyz[lowest[k], 2]:.6g} in {data.origins.label(origins[lowest[k]])}"
        for k in worst[:MAX_PLACES]
    ]
    message = f"{counted(len(worst), 'position has', 'positions have')} conflicting heights. Their mean is used."
    places = data.origins.places(origins[highest[worst]], xyz[highest[worst]], details)
    return [Finding("conflict", message, places, len(worst))]


def blunders(
    data: Dataset,
    fit: Interpolant,
    group: int,
    averaged: float,
    interval: float,
    threads: int | None,
    feedback: Feedback,
) -> tuple[list[Finding], np.ndarray]:
    """Points far above or below all their neighbours, and the positions (k, 2) of the gross ones.

    The `fit`'s sites are means over squares of side `averaged`, unless that is zero.
    """
    sites = fit.sites
    judged = np.flatnonzero(sites.groups == group)
    if not len(judged) or len(sites.values) <= _NEIGHBOURS:
        return [], np.empty((0, 2))
    low, high = np.quantile(sites.values, [0.02, 0.98], method="nearest")
    least = max(_BLUNDER_RELIEF * (high - low), _BLUNDER_INTERVALS * interval / fit.units.span, 1e-9)
    if len(judged) > _MOST_JUDGED:
        standing = _standing_out(sites.values, least)[judged]
        judged = judged[standing >= max(np.partition(standing, -_MOST_JUDGED)[-_MOST_JUDGED], 1e-9)]

    def judge(part: slice) -> tuple[np.ndarray, np.ndarray]:
        feedback.check()
        expected, wrong = _judge(sites, judged[part], least)
        return judged[part][wrong], expected[wrong]

    found = list(ordered_map(judge, chunks(len(judged), 2_500), threads))
    if not any(len(wrong) for wrong, _ in found):
        return [], np.empty((0, 2))
    wrong, expected = map(np.concatenate, zip(*found, strict=True))
    gross = np.abs(sites.values[wrong] - expected) > _GROSS * (high - low)
    positions = fit.frame.from_unit(sites.points[wrong])
    rows, expected = _worst_points(
        data.points,
        positions,
        expected * fit.units.span + fit.units.offset,
        max(1.5 * averaged, 1e-7 * fit.frame.length),
    )
    details = [
        f"{z:.6g} where its neighbours suggest {usual:.6g}"
        for z, usual in zip(data.points[rows[:MAX_PLACES], 2], expected, strict=False)
    ]
    message = f"{counted(len(rows), 'point is a likely blunder', 'points are likely blunders')}."
    origins = data.point_origins[rows]
    places = data.origins.places(origins, data.points[rows], details)
    return [Finding("blunder", message, places, len(rows), origins)], positions[gross]


def _standing_out(values: np.ndarray, least: float) -> np.ndarray:
    """How far each value is from the two before it, or the two after, over their difference; 0 if not `least` far."""
    padded = np.pad(values.astype(np.float32), 2, mode="reflect")
    own, scores = padded[2:-2], []
    for near, far in ((padded[1:-3], padded[:-4]), (padded[3:-1], padded[4:])):
        miss = np.abs(own - near)
        scores.append((miss > least / 2) * miss / (np.abs(near - far) + np.float32(least / 4)))
    return scores[0] + scores[1]


def _judge(sites: Sites, judged: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The height that each one's neighbours suggest, and whether it is a blunder."""
    distances, found = (array[:, 1:] for array in sites.tree.query(sites.tree.data[judged], _NEIGHBOURS + 1))
    offsets = (sites.points[found] - sites.points[judged, None]) / distances[:, -1:, None]
    basis, heights = np.insert(offsets, 0, 1.0, axis=2), sites.values[found]
    middle = np.median(heights, axis=1)
    heights, trusted = heights - middle[:, None], np.ones(found.shape, bool)
    for distrusted in range(_DISTRUSTED + 1):
        weighted = (basis * trusted[:, :, None]).transpose(0, 2, 1)
        inverse = np.linalg.inv(weighted @ basis + np.diag([0, 1e-3, 1e-3]))
        plane = inverse @ (weighted @ heights[:, :, None])
        residuals = (heights - (basis @ plane)[:, :, 0]) * trusted
        if distrusted < _DISTRUSTED:
            trusted[np.arange(len(judged)), np.abs(residuals).argmax(axis=1)] = False
    scatter = np.sqrt((residuals**2).sum(axis=1) / (_NEIGHBOURS - _DISTRUSTED - 3))
    expected = plane[:, 0, 0] + middle
    miss = sites.values[judged] - expected
    # A point that stands apart from its neighbours is judged by extrapolation, which the ground need not follow.
    apart = np.maximum(1.0, distances[:, 0] / (offsets.std(axis=1).max(axis=1) * distances[:, -1] + 1e-30))
    wrong = np.abs(miss) > np.maximum(least, _BLUNDER_SCATTERS * scatter * np.sqrt(1 + inverse[:, 0, 0])) * apart
    # On the edge of a cliff or a ditch, the neighbours include one at a like height.
    like = np.abs(sites.values[found] - sites.values[judged, None]).min(axis=1)
    return expected, wrong & (like > np.abs(miss) / 2)


def _worst_points(
    points: np.ndarray, places: np.ndarray, expected: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Within `radius` of each place, the point that is farthest from the height `expected` there; the worst first."""
    place = cKDTree(places).query(points[:, :2], distance_upper_bound=radius)[1]
    rows = np.flatnonzero(place < len(places))
    rows = rows[np.argsort(-np.abs(points[rows, 2] - expected[place[rows]]), kind="stable")]
    first = np.unique(place[rows], return_index=True)[1]
    # Repeats of a wrong row are all wrong.
    worst = np.full(len(places), np.nan)
    worst[place[rows[first]]] = points[rows[first], 2]
    rows = rows[points[rows, 2] == worst[place[rows]]]
    return rows, expected[place[rows]]
