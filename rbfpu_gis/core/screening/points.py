"""Checks on the positions and heights of single points and vertices.

A *stray* is a feature far from all the others. A *conflict* is one position with different heights. A *blunder* is a
point far above or below all its neighbours. The *relief* is the data's range of heights. *Sites* are the points as the
interpolator holds them: merged, scaled to run from 0 to 1, and sorted in Z-order, which keeps neighbours close in the
array. Each check returns a list with one finding, or with none.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..ingest.dataset import Dataset
from ..ingest.origins import Origins
from ..rbf.interpolant import Interpolant
from ..rbf.sites import Frame, Sites, z_order
from ..runtime.arrays import bounding_box
from ..runtime.feedback import Feedback
from ..runtime.messages import as_height, as_length
from ..runtime.notices import MAX_PLACES
from ..runtime.parallel import chunks, ordered_map
from .finding import Finding

#: The greatest fraction of the vertices that can be strays. A larger cluster is taken for real data.
_STRAY_FRACTION = 0.1
#: Strays are at least this many times as far from the data's median position as all the other vertices.
_STRAY_GAP = 4.0
#: A position that holds this fraction of the vertices, as a placeholder may, counts once in the search for strays.
_CROWDED = 0.005
#: The number of vertices among which such positions are sought.
_CROWD_SAMPLE = 4000
#: Heights at one position conflict if they differ by more than this fraction of the relief.
_CONFLICT = 0.002
#: The number of neighbours to which a plane is fitted to test a point.
_NEIGHBOURS = 14
#: The number of those that fit the plane worst and are left out, since they may be blunders too.
_TRIMMED = 2
#: A blunder misses that plane by at least this many standard errors. With less for this limit or the next two, real
#: pits, boulders and kerbs would be reported.
_BLUNDER_SCATTERS = 16.0
#: A blunder also misses the plane by at least this fraction of the relief.
_BLUNDER_RELIEF = 0.06
#: It also misses by this many metres, if the unit is known. Less is a tussock, a stone or a kerb on level ground.
_BLUNDER_METRES = 0.3
#: Among contours, a blunder also misses the plane by at least this many contour intervals.
_BLUNDER_INTERVALS = 2.5
#: A point is the top of a real knoll or pit if its nearest neighbour misses the plane by this fraction of its own miss.
_FLANK = 0.25
#: The number of directions in which a suspected blunder looks for data beyond its neighbours.
_SECTORS = 8
#: Up to this multiple of the distance to its nearest neighbour, such data speaks fully for a suspected blunder, and
#: beyond it in inverse proportion to the distance. More would let a neighbouring track excuse a spike.
_SUPPORT_DISTANCE = 4.0
#: The multiple of that same distance at which the search ends.
_SUPPORT_REACH = 16.0
#: A site within this fraction of the range of heights of the water level counts as a sample of the shore.
_ON_SHORE = 1e-6
#: A blunder is gross if it misses by this fraction of the relief. It is then no real feature, and the fit keeps it from
#: bending the surface around it.
_GROSS = 0.5
#: The most points that get the full test, which bounds its time. In larger data sets `_spike_scores` selects them.
_MAX_TESTED = 30_000


def strays(data: Dataset) -> list[Finding]:
    """Find the features that a wide empty ring separates from the rest of the data."""
    xyz = data.vertices()
    middle, radius = body_of(xyz)
    if np.isinf(radius):
        return []
    is_stray = np.sqrt((xyz[:, 0] - middle[0]) ** 2 + (xyz[:, 1] - middle[1]) ** 2) > radius
    origins = data.vertex_origins()[is_stray]
    if np.isin(origins, data.faces.origins).any():  # A TIN has few outer edges, however much ground it covers.
        return []
    return [stray_finding(radius, data.origins, origins, xyz[is_stray], middle)]


def stray_finding(radius: float, names: Origins, origins: np.ndarray, xyz: np.ndarray, middle: np.ndarray) -> Finding:
    """Return the finding on the vertices `xyz` with these `origins`, around data within `radius` of its `middle`."""
    origins, first = np.unique(origins, return_index=True)
    distances = np.hypot(*(xyz[first[:MAX_PLACES], :2] - middle).T)
    details = [as_length(distance, ".4g") + " from the middle of the data" for distance in distances]
    rest = " far from the rest of the data, which is within " + as_length(radius, ".4g") + " of its middle."
    places = names.places(origins, xyz[first], details)
    return Finding("strays", ("stray lies", "strays lie"), rest, places, len(origins), origins)


def body_of(xyz: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the middle (2,) of the vertices, and the radius around it beyond which any others are strays.

    The radius is infinite if there are no strays.
    """
    once = _without_crowds(xyz)
    middle = np.array([np.median(xyz[once, 0]), np.median(xyz[once, 1])])
    distances = np.sqrt((xyz[once, 0] - middle[0]) ** 2 + (xyz[once, 1] - middle[1]) ** 2)
    most = max(int(_STRAY_FRACTION * len(distances)), len(distances) >= 8)
    outermost = np.sort(np.partition(distances, -most - 1)[-most - 1 :])
    gaps = np.flatnonzero((outermost[1:] > _STRAY_GAP * outermost[:-1]) & (outermost[:-1] > 0))
    return middle, float(outermost[gaps[0]]) if len(gaps) else np.inf


def _without_crowds(xyz: np.ndarray) -> np.ndarray | slice:
    """Return an index of the vertices in which a position that very many of them share comes only once."""
    rows = np.random.default_rng(0).choice(len(xyz), min(len(xyz), _CROWD_SAMPLE), replace=False)
    positions, counts = np.unique(xyz[rows, 0] + 1j * xyz[rows, 1], return_counts=True)
    crowded = positions[counts > max(_CROWDED * len(rows), 2)]
    if not len(crowded):
        return slice(None)
    everywhere = xyz[:, 0] + 1j * xyz[:, 1]
    crowd = np.flatnonzero(np.isin(everywhere, crowded))
    keep = np.ones(len(xyz), bool)
    keep[np.delete(crowd, np.unique(everywhere[crowd], return_index=True)[1])] = False
    return keep


def conflicts(data: Dataset, relief: float | None = None) -> list[Finding]:
    """Find the positions that are given with different heights. `relief` is the map's, if `data` is only a part."""
    xyz = data.vertices()
    codes = z_order(Frame.around(*bounding_box(xyz[:, :2])).to_unit(xyz[:, :2]))
    order = np.argsort(codes)
    repeated = np.diff(codes[order]) == 0
    rows = order[np.append(repeated, False) | np.insert(repeated, 0, False)]
    rows = rows[np.lexsort((xyz[rows, 2], codes[rows]))]
    lowest, highest = rows[np.diff(codes[rows], prepend=-1) != 0], rows[np.diff(codes[rows], append=-1) != 0]
    difference = xyz[highest, 2] - xyz[lowest, 2]
    worst = np.argsort(-difference, kind="stable")[: np.sum(difference > _CONFLICT * (relief or np.ptp(xyz[:, 2])))]
    if not len(worst):
        return []
    origins = data.vertex_origins()
    details = [
        as_height(xyz[highest[k], 2])
        + ", but "
        + as_height(xyz[lowest[k], 2])
        + f" in {data.origins.label(origins[lowest[k]])}"
        for k in worst[:MAX_PLACES]
    ]
    subject, rest = ("position has", "positions have"), " conflicting heights. Their mean is used."
    places = data.origins.places(origins[highest[worst]], xyz[highest[worst]], details)
    return [Finding("conflict", subject, rest, places, len(worst))]


def usual_relief(z: np.ndarray) -> float:
    """Return the range of the heights `z` without the highest and the lowest few, which may be blunders."""
    return float(np.ptp(np.quantile(z, [0.02, 0.98], method="nearest")))


def blunders(
    data: Dataset,
    fit: Interpolant,
    group: int,
    averaged: float,
    interval: float,
    relief: float | None,
    threads: int | None,
    feedback: Feedback,
) -> tuple[list[Finding], np.ndarray]:
    """Find the blunders among the `fit`'s sites of this `group`. Also return the positions (k, 2) of the gross ones.

    The sites are means over squares of side `averaged`, unless that is 0. `interval` is the contour interval, or 0.
    `relief` is the `usual_relief` of the whole map, if the `data` is only a part of it.
    """
    sites = fit.sites
    tested = np.flatnonzero(sites.groups == group)
    if not len(tested) or len(sites.values) <= _NEIGHBOURS:
        return [], np.empty((0, 2))
    relief = usual_relief(sites.values) if relief is None else relief / fit.units.span
    height = max(_BLUNDER_INTERVALS * interval, _BLUNDER_METRES * data.origins.metre)
    least = max(_BLUNDER_RELIEF * relief, height / fit.units.span, 1e-9)
    if len(tested) > _MAX_TESTED:
        scores = _spike_scores(sites.values, least)[tested]
        # Most scores are 0, and so many equal values make a partition slow.
        tested, scores = tested[scores >= 1e-9], scores[scores >= 1e-9]
        if len(tested) > _MAX_TESTED:
            tested = tested[scores >= np.partition(scores, -_MAX_TESTED)[-_MAX_TESTED]]

    def test(part: slice) -> tuple[np.ndarray, np.ndarray]:
        feedback.check()
        expected, wrong = _test_against_plane(sites, tested[part], least)
        return tested[part][wrong], expected[wrong]

    found = list(ordered_map(test, chunks(len(tested), 2_500), threads))
    wrong, expected = map(np.concatenate, zip(*found, strict=True)) if found else (tested, np.empty(0))
    if len(wrong) and len(shore := data.breaklines.take(np.isin(data.breaklines.origins, data.shores.origins))):
        level = (shore.levels[0] - fit.units.offset) / fit.units.span
        confirmed = _confirmed_without_shore(sites, wrong, level, least)
        wrong, expected = wrong[confirmed], expected[confirmed]
    if not len(wrong):
        return [], np.empty((0, 2))
    gross = np.abs(sites.values[wrong] - expected) > _GROSS * relief
    positions = fit.frame.from_unit(sites.points[wrong])
    rows, expected = _worst_points(
        data.points,
        positions,
        expected * fit.units.span + fit.units.offset,
        max(1.5 * averaged, 1e-7 * fit.frame.length),
    )
    details = [
        as_height(z) + " where its neighbours suggest " + as_height(usual)
        for z, usual in zip(data.points[rows[:MAX_PLACES], 2], expected, strict=False)
    ]
    subject = "point is a likely blunder", "points are likely blunders"
    origins = data.point_origins[rows]
    places = data.origins.places(origins, data.points[rows], details)
    return [Finding("blunder", subject, ".", places, len(rows), origins)], positions[gross]


def _confirmed_without_shore(sites: Sites, suspects: np.ndarray, level: float, least: float) -> np.ndarray:
    """Return a mask of the `suspects` that remain blunders once the shore, at the water `level`, is set aside.

    A shore is level however deep the water is. So a sounding that has its samples for neighbours is tested again, among
    the data under water alone, and is spared if there is too little of that.
    """
    depths = level - sites.values
    neighbours = sites.tree.query(sites.tree.data[suspects], _NEIGHBOURS + 1)[1]
    again = (depths[suspects] > _ON_SHORE) & (np.abs(depths[neighbours]) <= _ON_SHORE).any(axis=1)
    confirmed, wet = ~again, np.flatnonzero(depths > _ON_SHORE)
    if again.any() and len(wet) > _NEIGHBOURS:
        under_water = Sites(sites.points[wet], sites.values[wet], sites.groups[wet], sites.codes[wet])
        confirmed[again] = _test_against_plane(under_water, np.searchsorted(wet, suspects[again]), least)[1]
    return confirmed


def _spike_scores(values: np.ndarray, least: float) -> np.ndarray:
    """Return a quick score (n,) of how much each of the `values`, in Z-order, looks like a spike.

    It is the value's difference from the previous one, relative to the difference between the previous two, plus the
    same for the next ones. A difference of under half of `least` counts as 0.
    """
    padded = np.pad(values.astype(np.float32), 2, mode="reflect")
    own, scores = padded[2:-2], []
    for near, far in ((padded[1:-3], padded[:-4]), (padded[3:-1], padded[4:])):
        miss = np.abs(own - near)
        scores.append((miss > least / 2) * miss / (np.abs(near - far) + np.float32(least / 4)))
    return scores[0] + scores[1]


def _test_against_plane(sites: Sites, tested: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the height that its neighbours' plane predicts for each `tested` site, and whether the site is a blunder.

    A site that misses the plane by less than `least` is never one.
    """
    distances, found = (array[:, 1:] for array in sites.tree.query(sites.tree.data[tested], _NEIGHBOURS + 1))
    offsets = (sites.points[found] - sites.points[tested, None]) / distances[:, -1:, None]
    basis, heights = np.insert(offsets, 0, 1.0, axis=2), sites.values[found]
    middle = np.median(heights, axis=1)
    heights, used = heights - middle[:, None], np.ones(found.shape, bool)
    for trimmed in range(_TRIMMED + 1):
        weighted = (basis * used[:, :, None]).transpose(0, 2, 1)
        inverse = np.linalg.inv(weighted @ basis + np.diag([0, 1e-3, 1e-3]))
        plane = inverse @ (weighted @ heights[:, :, None])
        residuals = (heights - (basis @ plane)[:, :, 0]) * used
        if trimmed < _TRIMMED:
            used[np.arange(len(tested)), np.abs(residuals).argmax(axis=1)] = False
    scatter = np.sqrt((residuals**2).sum(axis=1) / (_NEIGHBOURS - _TRIMMED - 3))
    expected = plane[:, 0, 0] + middle
    miss = sites.values[tested] - expected
    # A point that stands apart from its neighbours is tested by extrapolation, so it is allowed a larger miss.
    isolation = np.maximum(1.0, distances[:, 0] / (offsets.std(axis=1).max(axis=1) * distances[:, -1] + 1e-30))
    wrong = np.abs(miss) > np.maximum(least, _BLUNDER_SCATTERS * scatter * np.sqrt(1 + inverse[:, 0, 0])) * isolation
    # On the edge of a cliff or a ditch, the neighbours include one at a similar height.
    closest_height = np.abs(sites.values[found] - sites.values[tested, None]).min(axis=1)
    wrong &= closest_height > np.abs(miss) / 2
    flank = heights[:, 0] - (basis @ plane)[:, 0, 0]
    wrong &= flank * np.sign(miss) < _FLANK * np.abs(miss)
    for k in np.flatnonzero(wrong):
        gradient = plane[k, 1:, 0] / distances[k, -1]
        wrong[k] = not _is_supported(sites, tested[k], found[k], expected[k], gradient)
    return expected, wrong


def _is_supported(sites: Sites, site: int, neighbours: np.ndarray, expected: float, gradient: np.ndarray) -> bool:
    """Return whether the data in a direction where a site has no `neighbours` leaves their plane as the site does.

    The neighbours of a sounding beyond the deepest contour are all vertices on one side of it, and their plane, which
    has the height `expected` at the site, says nothing of the slope on the other side.
    """

    def polar(others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = (sites.points[others] - sites.points[site]).T
        return np.hypot(x, y), np.floor(np.arctan2(y, x) / (2 * np.pi) * _SECTORS) % _SECTORS

    near, taken = polar(neighbours)
    others = np.array(sites.tree.query_ball_point(sites.tree.data[site], _SUPPORT_REACH * near.min()), int)
    distances, sectors = polar(others)
    free = np.flatnonzero(~np.isin(sectors, taken) & (distances > 0))
    free = free[np.argsort(distances[free], kind="stable")]
    nearest = free[np.unique(sectors[free], return_index=True)[1]]
    misses = sites.values[others[nearest]] - expected - (sites.points[others[nearest]] - sites.points[site]) @ gradient
    weights = np.minimum(1.0, _SUPPORT_DISTANCE * near.min() / distances[nearest])
    return bool((weights * misses / (sites.values[site] - expected) > 0.5).any())


def _worst_points(
    points: np.ndarray, places: np.ndarray, expected: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the input `points` (n, 3) behind the blunders at `places` (k, 2), and their expected
    heights.

    Within `radius` of each place, that is the point farthest from the height `expected` there. The worst come first.
    """
    place = cKDTree(places).query(points[:, :2], distance_upper_bound=radius)[1]
    rows = np.flatnonzero(place < len(places))
    rows = rows[np.argsort(-np.abs(points[rows, 2] - expected[place[rows]]), kind="stable")]
    first = np.unique(place[rows], return_index=True)[1]
    # Points that repeat the worst one's height are reported with it.
    worst = np.full(len(places), np.nan)
    worst[place[rows[first]]] = points[rows[first], 2]
    rows = rows[points[rows, 2] == worst[place[rows]]]
    return rows, expected[place[rows]]
