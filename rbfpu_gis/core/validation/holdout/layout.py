"""Measuring what kind of data covers the ground and how wide its gaps are, from which a hold-out scheme is chosen.

A probe is a random position within the data's convex hull. A track is a row of closely spaced points, such as a boat's
soundings. The width ratio of a group of neighbouring points is their spread across their principal axis divided by
their spread along it. No result here depends on the order of the features.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, QhullError, cKDTree

from ...geometry.boxes import bounds_of, longer_side
from ...geometry.features import Features, densified, line_lengths, line_of_vertex
from ...ingest.chaining import chain_contours
from ...ingest.dataset import contour_mode

#: Number of probes, and of data points, at which distances are measured. A median of this many is good to a few
#: percent.
PROBES = 2000
#: Approximate number of points that are added along lines, so that the distance to a point is that to its line.
LINE_SAMPLES = 50_000
#: Fraction of the points on each side that is left out of the box by which `without_strays` finds outliers.
STRAY_SHARE = 0.05
#: Width ratio below which five neighbouring points count as collinear.
COLLINEAR_RATIO = 0.2
#: Fraction of the points with collinear neighbours above which the data lies on tracks, even if the tracks cross. For
#: scattered points the fraction is about 0.04.
TRACK_SHARE = 0.2
#: Ratio of the median distance from a probe to the data, to that from a point to its nearest neighbour, from which the
#: data counts as clustered. For scattered points it is 1.
CLUSTERED_RATIO = 2.0
#: Median width ratio of larger neighbourhoods below which clustered data lies on tracks. For scattered points it is
#: about 0.7.
ELONGATED_RATIO = 0.4
#: Ratio of the distance to the nearest neighbour, to that to the eighth nearest, below which points are repeated
#: measurements at stations. For scattered points it is about 0.3.
REPEATED_RATIO = 0.1
#: Least number of hold-out blocks across the surveyed area. It caps the measured gap, which sets their size, so that
#: one large void cannot make every block as large.
MIN_BLOCKS_ACROSS = 8


@dataclass(frozen=True)
class Part:
    """The features of one layer that are of one `kind`.

    The kind is "contours" (as lines, or as points that are their vertices), "lines" (any other lines) or "points".
    """

    kind: str
    features: Features


@dataclass(frozen=True)
class Layout:
    """How the data is distributed over the ground.

    Attributes
    ----------
    main
        The kind of data that is nearest to most of the ground.
    gap
        The typical width of the gaps that the DEM bridges; for parallel tracks, their spacing.
    on_tracks
        Whether the main data is clustered along tracks or at repeated stations.
    """

    main: str
    gap: float
    on_tracks: bool


def shuffle_keys(columns: np.ndarray, seed: int) -> np.ndarray:
    """Return a 64-bit hash (SplitMix64) of each row's values and `seed`.

    Sorting by it shuffles the rows in a way that does not depend on their order.
    """
    keys = np.full(len(columns), np.random.SeedSequence(int(seed)).generate_state(1, np.uint64)[0])
    for column in np.asarray(columns, float).T:
        keys = keys + (column + 0.0).view(np.uint64)  # Adding zero turns -0.0 into 0.0.
        keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        keys ^= keys >> np.uint64(31)
    return keys


def sort_by_kind(layers: Sequence[Features], contours: str = "auto") -> list[Part]:
    """Split the layers into parts of one kind each. `contours` is the option of that name."""
    parts = []
    for layer in layers:
        mode = contour_mode(layer, contours)
        if mode == "no" or not len(layer.xyz):
            is_contour = np.zeros(len(layer.ids), bool)
        elif layer.offsets is None:
            chained, others = chain_contours(layer, mode)
            is_contour = np.zeros(len(layer.ids), bool)
            if chained is not None:
                is_contour = ~np.isin(shuffle_keys(layer.xyz, 0), shuffle_keys(others.xyz, 0))
        else:
            z, line = layer.xyz[:, 2], line_of_vertex(layer)
            is_contour = np.bincount(line, ~np.isclose(z, z[layer.offsets[line]], 1e-7, 1e-9), len(layer.ids)) == 0
        for kind, keep in (("contours", is_contour), ("points" if layer.offsets is None else "lines", ~is_contour)):
            if keep.any():
                parts.append(Part(kind, layer if keep.all() else layer.select(keep)))
    return parts


def measure_layout(parts: Sequence[Part], max_distance: float | None = None) -> Layout:
    """Measure the layout from the distances between probes and the data.

    Probes farther than `max_distance` from the data are ignored, because the DEM has no heights there.
    """
    step = sum(line_lengths(part.features).sum() for part in parts) / LINE_SAMPLES
    trees = {}
    for kind in sorted({part.kind for part in parts}):
        xyz = np.concatenate([densified(part.features, step).xyz for part in parts if part.kind == kind])
        positions = np.unique(xyz[:, 0] + 1j * xyz[:, 1])
        trees[kind] = cKDTree(np.column_stack([positions.real, positions.imag]), balanced_tree=False)
    sites = np.concatenate([tree.data for tree in trees.values()])
    probes, size = _probes(sites)
    distances = np.array([tree.query(probes)[0] for tree in trees.values()])
    if max_distance is not None and (near := distances.min(axis=0) <= max_distance).any():
        distances = distances[:, near]
    main = list(trees)[np.bincount(distances.argmin(axis=0)).argmax()]
    reach = float(np.median(distances.min(axis=0)))
    # Between parallel tracks, half of the ground lies within a quarter of their spacing.
    gap = min(4 * reach or np.inf, size / MIN_BLOCKS_ACROSS) or 1.0
    return Layout(main, gap, _on_tracks(trees[main], reach))


def without_strays(xy: np.ndarray) -> np.ndarray:
    """Return the (n, 2) points without those that lie far from the rest.

    A box is drawn around all but `STRAY_SHARE` of the points on each side. A point is left out if it lies farther
    outside that box than the box is long.
    """
    low, high = np.quantile(xy, (STRAY_SHARE, 1 - STRAY_SHARE), axis=0)
    margin = (high - low).max() or np.inf
    return xy[((xy >= low - margin) & (xy <= high + margin)).all(axis=1)]


def area_weights(xy: np.ndarray, max_distance: float | None = None) -> np.ndarray:
    """Return the fraction of the surveyed area that is nearer to each point than to any other, estimated by probes.

    Ground farther than `max_distance` from every point does not count.
    """
    distances, nearest = cKDTree(xy).query(_probes(xy, 25 * PROBES)[0])
    if max_distance is not None and (near := distances <= max_distance).any():
        nearest = nearest[near]
    return np.bincount(nearest, minlength=len(xy)) / len(nearest)


def _probes(sites: np.ndarray, count: int = PROBES) -> tuple[np.ndarray, float]:
    """Return `count` probes in the convex hull of `sites` without outliers, and the longer side of its bounding box.

    If the sites enclose no area, the first of them serve as the probes.
    """
    bulk = without_strays(sites)
    bounds = bounds_of([bulk])
    low, size = bounds[:2], longer_side(bounds)
    try:
        corners = bulk[ConvexHull(bulk - low).vertices]
    except (QhullError, ValueError):
        return sites[:count], size
    left, right = corners[1:-1] - corners[0], corners[2:] - corners[0]
    areas = np.abs(left[:, 0] * right[:, 1] - left[:, 1] * right[:, 0])
    generator = np.random.default_rng(0)
    triangle = generator.choice(len(areas), count, p=areas / areas.sum())
    weights = generator.dirichlet(np.ones(3), count)
    return corners[0] + weights[:, :1] * left[triangle] + weights[:, 1:2] * right[triangle], size


def _on_tracks(tree: cKDTree, reach: float) -> bool:
    """Return whether the points in `tree` lie along tracks or at repeated stations, and are not scattered.

    `reach` is the median distance from a probe to the data.
    """
    if tree.n < 33:
        return False
    distances, neighbours = tree.query(tree.data[:: max(1, tree.n // PROBES)], 33)

    def width_ratios(count: int) -> np.ndarray:
        around = tree.data[neighbours[:, :count]]
        along, across = np.linalg.svd(around - around.mean(axis=1, keepdims=True), compute_uv=False).T
        return across / along

    if np.mean(width_ratios(5) < COLLINEAR_RATIO) > TRACK_SHARE:
        return True
    # Larger neighbourhoods reveal a track whose positions are noisy. Clustering alone is not enough: the survey of a
    # winding river also leaves wide gaps between dense points, but there a point's neighbours lie all around it.
    nearest = np.median(distances[:, 1])
    is_elongated = min(np.median(width_ratios(9)), np.median(width_ratios(33))) < ELONGATED_RATIO
    return bool(
        reach >= CLUSTERED_RATIO * nearest and (is_elongated or nearest < REPEATED_RATIO * np.median(distances[:, 8]))
    )
