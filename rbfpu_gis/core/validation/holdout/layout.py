"""What kind of data covers the ground, and how wide its gaps are. Nothing here depends on the features' order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, QhullError, cKDTree

from ...geometry.boxes import bounds_of, longer_side
from ...geometry.features import Features, densified, line_lengths, line_of_vertex
from ...ingest.chaining import chain_contours

#: Random places, and data points, at which distances are measured; medians of this many are good to a few percent.
PROBES = 2000
#: Lines are measured through about this many samples besides their vertices.
LINE_SAMPLES = 50_000
#: Strays lie farther from the box around all but this share of the data, on each side, than that box is long.
STRAY_SHARE = 0.05
#: Five neighbours are in a row when they spread less than this across, for their spread along ...
IN_A_ROW = 0.2
#: ... and the data is tracks, however they cross, if this share of it is in rows; about 0.04 if scattered.
TRACK_SHARE = 0.2
#: Data is bunched once the ground lies this many times farther from it than a point from the next; 1 if scattered.
BUNCHED = 2.0
#: Neighbours line up when they spread less than this across, for their spread along; about 0.7 if scattered.
LINED_UP = 0.4
#: Points repeat when the nearest is within this share of the distance to the eighth; about 0.3 if scattered.
REPEATED = 0.1
#: Blocks across the surveyed area, at the least, so that one large void cannot make every block as large.
MIN_BLOCKS_ACROSS = 8


@dataclass(frozen=True)
class Part:
    """The features of one layer that are of one kind: "contours" (lines or loose vertices), "lines" or "points"."""

    kind: str
    features: Features


@dataclass(frozen=True)
class Layout:
    """How the data lies.

    Attributes
    ----------
    main
        The kind of data that is nearest to most of the ground.
    gap
        The typical width of the gaps that the DEM bridges; for parallel tracks, their spacing.
    on_tracks
        The main data is bunched along tracks or at repeated stations.
    """

    main: str
    gap: float
    on_tracks: bool


def shuffle_keys(columns: np.ndarray, seed: int) -> np.ndarray:
    """A well-mixed 64-bit number for each row, which depends on the row's values and `seed` alone (SplitMix64)."""
    keys = np.full(len(columns), np.random.SeedSequence(int(seed)).generate_state(1, np.uint64)[0])
    for column in np.asarray(columns, float).T:
        keys = keys + (column + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
        keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        keys ^= keys >> np.uint64(31)
    return keys


def sort_by_kind(layers: Sequence[Features], contours: str = "auto") -> list[Part]:
    """Split the layers into parts of one kind each. `contours` is the option of that name."""
    parts = []
    for layer in layers:
        if contours == "no" or layer.breaklines or not len(layer.xyz):
            is_contour = np.zeros(len(layer.ids), bool)
        elif layer.offsets is None:
            chained, others = chain_contours(layer, contours)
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
    """Probe the ground between the data, as far from it as the DEM reaches."""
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
    low, high = np.quantile(xy, (STRAY_SHARE, 1 - STRAY_SHARE), axis=0)
    margin = (high - low).max() or np.inf
    return xy[((xy >= low - margin) & (xy <= high + margin)).all(axis=1)]


def ground_shares(xy: np.ndarray, max_distance: float | None = None) -> np.ndarray:
    """The share of the surveyed ground that is nearer to each point than to the others."""
    distances, nearest = cKDTree(xy).query(_probes(xy, 25 * PROBES)[0])
    if max_distance is not None and (near := distances <= max_distance).any():
        nearest = nearest[near]
    return np.bincount(nearest, minlength=len(xy)) / len(nearest)


def _probes(sites: np.ndarray, count: int = PROBES) -> tuple[np.ndarray, float]:
    """Random places in the convex hull of the bulk of `sites`, and the length of its longer side."""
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
    if tree.n < 33:
        return False
    distances, neighbours = tree.query(tree.data[:: max(1, tree.n // PROBES)], 33)

    def widths(count: int) -> np.ndarray:
        around = tree.data[neighbours[:, :count]]
        along, across = np.linalg.svd(around - around.mean(axis=1, keepdims=True), compute_uv=False).T
        return across / along

    if np.mean(widths(5) < IN_A_ROW) > TRACK_SHARE:
        return True
    # Wider views see a track through the jitter of its fixes. A river's bend also leaves wide gaps between dense
    # points, but there a point's neighbours lie all round it.
    nearest = np.median(distances[:, 1])
    is_lined_up = min(np.median(widths(9)), np.median(widths(33))) < LINED_UP
    return bool(reach >= BUNCHED * nearest and (is_lined_up or nearest < REPEATED * np.median(distances[:, 8])))
